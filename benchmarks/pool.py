"""Find how many workers the one coordinating process can keep busy, with workers that only sleep.

It runs the paper's study through the real pool and journals. In place of drawing or fitting, each
worker sleeps and then sends a row that was computed beforehand, so two cores can stand for many.
"""

import argparse
import contextlib
import functools
import io
import os
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path
from unittest import mock

from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.run import jobs, pool, replication
from rmbc.study.types import Row

ROOT = Path(__file__).resolve().parents[1]


def sleep(row: Row, seconds: float, connection: Connection, *_: object) -> None:
    """Stand in for a worker."""
    os.setpgid(0, 0)
    drawn = {"status": "ok", "data_checksum": "0", "truth": row, "dataset": (250_000, 0)}
    while (kind := connection.recv()[0]) != "exit":
        time.sleep(seconds if kind == "fit" else 0)
        connection.send({"fit": row, "draw": drawn}.get(kind, {}))


def start(team: pool.Team, *_: object) -> None:
    """Start a team's processes before the first fit. Two cores are slow to start so many."""
    for worker in (team._data, team._builtin):
        worker.ask(("load",))


def measure(workers: int, seconds: float, replications: int) -> tuple[float, float]:
    """Return the fits in a second, and the coordinator's CPU milliseconds for each."""
    with tempfile.TemporaryDirectory() as folder:
        study = load_study(ROOT, {"outdir": folder, "replications": replications})
        row = replication.run(study.method("RMBC"), generate(study.settings[0], 1))
        moments: list[tuple[float, float]] = []

        def count(is_fit: int) -> None:
            moments.extend([(time.monotonic(), time.process_time())] * is_fit)

        with (
            mock.patch.object(pool, "_serve", functools.partial(sleep, row, seconds)),
            mock.patch.object(pool.Team, "compile", start),
            mock.patch.object(jobs.joblib, "cpu_count", return_value=workers),
            mock.patch.object(jobs.Meter, "add", staticmethod(count)),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            jobs.run_batch(study, study.all_replications, workers)
    middle = moments[len(moments) // 4 : -len(moments) // 4]  # when all workers are running
    wall, cpu = (last - first for first, last in zip(middle[0], middle[-1], strict=True))
    return len(middle) / wall, 1000 * cpu / len(middle)


def main() -> None:
    """Print a line for each number of workers and length of a fit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", nargs="+", type=int, default=[16, 64])
    parser.add_argument("--milliseconds", nargs="+", type=float, default=[30, 0])
    options = parser.parse_args()
    print("workers  ms a fit  fits a second  workers busy  coordinator's ms a fit")
    for workers in options.workers:
        for milliseconds in options.milliseconds:
            replications = min(3 * workers, 500) if milliseconds else 300
            rate, cpu = measure(workers, milliseconds / 1000, replications)
            busy = rate * milliseconds / 1000 / workers
            print(f"{workers:7}{milliseconds:10g}{rate:15,.0f}{busy:14.0%}{cpu:24.2f}", flush=True)


if __name__ == "__main__":
    main()
