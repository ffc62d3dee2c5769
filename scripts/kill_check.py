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


def stored_fits(folder: Path) -> set[bytes]:
    """Give the whole lines of a run's journals."""
    lines = (
        line for path in folder.glob("fits/*/*.rows") for line in path.read_bytes().split(b"\n")
    )
    return {line for line in lines if line.endswith(b"}}}")}


def run_with_kills(
    project: Path, outdir: str, kills: int, longest: float, rng: random.Random
) -> int:
    """Run a study to its end, with at most `kills` kills; give their number."""
    for done in range(kills + 1):
        process, delay = start(project, outdir), rng.uniform(0, longest)
        with contextlib.suppress(subprocess.TimeoutExpired):
            if process.wait(delay if done < kills else None) != 0:
                sys.exit((project / f"{outdir}.log").read_text()[-3000:])
            break
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        count = len(stored_fits(project / outdir))
        print(f"{outdir}: killed after {delay:.1f} s, with {count} fits stored", flush=True)
    again = len(stored_fits(project / outdir)) - len(stored_fits(project / "undisturbed"))
    rows = check_same_rows(project / "undisturbed", project / outdir)
    print(f"{outdir}: {done} kills, {rows} identical rows, {again} stored fits made again")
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
