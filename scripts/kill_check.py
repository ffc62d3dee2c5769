"""Kill a small study at random moments, resume it, and compare it with an undisturbed run.

A study is killed again and again until it gets through; then the next one begins.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from same_rows import check_same_rows

from rmbc.cli.init import init

SMALL = [
    "replications=60",
    "batch_size=30",
    "only_scenarios=SunSpot5,RandomScatter",
    "only_methods=RMBC,tclust",
]


def start(project: Path, outdir: str) -> subprocess.Popen[bytes]:
    """Start or resume a run, as the documentation says, in a process group of its own."""
    command = [sys.executable, "-m", "snakemake", "--cores", "2", "--rerun-incomplete", "--nolock"]
    with (project / f"{outdir}.log").open("ab") as log:
        arguments = [*command, "--config", *SMALL, f"outdir={outdir}"]
        return subprocess.Popen(
            arguments, cwd=project, stdout=log, stderr=log, start_new_session=True
        )


def finished_batches(folder: Path) -> dict[Path, int]:
    """Give each batch file with the time at which it was written."""
    return {path: path.stat().st_mtime_ns for path in folder.glob("fits/*/[0-9]*.rows")}


def run_with_kills(
    project: Path, outdir: str, kills: int, longest: float, rng: random.Random
) -> int:
    """Run a study to its end, with at most `kills` kills; give their number."""
    finished: dict[Path, int] = {}
    for done in range(kills + 1):
        process, delay = start(project, outdir), rng.uniform(0, longest)
        with contextlib.suppress(subprocess.TimeoutExpired):
            if process.wait(delay if done < kills else None) != 0:
                sys.exit((project / f"{outdir}.log").read_text()[-3000:])
            break
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        finished = finished_batches(project / outdir) | finished
        print(
            f"{outdir}: killed after {delay:.1f} s, with {len(finished)} batches finished",
            flush=True,
        )
    now = finished_batches(project / outdir)
    redone = sum(now[path] != written for path, written in finished.items())
    rows = check_same_rows(project / "undisturbed", project / outdir)
    print(f"{outdir}: {done} kills, {rows} identical rows, {redone} batches written again")
    return done


def main() -> None:
    """Run the check."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    with tempfile.TemporaryDirectory() as scratch:
        project, began = Path(scratch), time.monotonic()
        init(project)
        if start(project, "undisturbed").wait() != 0:
            sys.exit((project / "undisturbed.log").read_text()[-3000:])
        longest, left = (time.monotonic() - began) / 3, options.kills
        while left:
            left -= run_with_kills(project, f"killed{time.time_ns()}", left, longest, rng)


if __name__ == "__main__":
    main()
