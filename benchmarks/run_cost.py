"""What the workflow adds to the fits, and how it scales with the cores."""

import argparse
import contextlib
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from rmbc.study.design.model import TRUTH
from rmbc.study.design.plan import STUDY_FILE, batches, threads_for
from rmbc.study.design.study import Study
from rmbc.study.fitting.data import generate
from rmbc.study.fitting.store import read_rows


class Job(NamedTuple):
    """A batch's seconds: those that more workers do not shorten, and those that they share."""

    serial: float
    shared: float
    fits: int


def _records(study: Study) -> list[dict]:
    """Give Snakemake's own record of each job that wrote to the study's folder."""
    files = filter(Path.is_file, Path(".snakemake/metadata").rglob("*"))
    records = [json.loads(path.read_text()) for path in files]
    own = [record for record in records if f" {study.outdir}/" in f"{record['shellcmd']}"]
    return list({record["shellcmd"]: record for record in own}.values())


def _generating_seconds(study: Study) -> float:
    """Give the mean CPU seconds that it takes to generate one of the study's data sets."""
    cases = [(setting, replication) for setting in study.settings for replication in range(1, 21)]
    for case in cases[::20]:
        generate(*case)  # loads the compiled code
    began = time.process_time()
    for case in cases:
        generate(*case)
    return (time.process_time() - began) / len(cases)


def makespan(jobs: list[Job], cores: int) -> float:
    """Start each job, in this order, as soon as its threads are free."""
    free_at = [0.0] * cores
    for job in jobs:
        threads = threads_for(job.fits, cores)
        free_at.sort()
        free_at[:threads] = [free_at[threads - 1] + job.serial + job.shared / threads] * threads
    return max(free_at)


def analyse(outdir: Path, cores: int) -> None:
    """Split a finished, uninterrupted run's time, and schedule its jobs on more cores."""
    study = Study.read(outdir / STUDY_FILE)
    records = _records(study)
    wall = max(r["endtime"] for r in records) - min(r["starttime"] for r in records)
    measured = []
    for batch in batches(study):
        [record] = [r for r in records if str(batch.path) in r["shellcmd"]]
        seconds = [row.get("seconds", 0.0) for row in read_rows(batch.path)]
        measured.append((batch.method.name, record["endtime"] - record["starttime"], seconds))
    fitting = sum(sum(seconds) for _, _, seconds in measured)
    print(f"{wall:.0f} s on {cores} cores, of which {fitting / cores:.0f} s in fits")
    print(f"outside the fits: {1 - fitting / cores / wall:.1%}")
    generating = _generating_seconds(study) * sum(len(seconds) for _, _, seconds in measured)
    print(f"generating the data sets: {generating / cores / wall:.1%}")
    for name in study.fitted:
        own = [(took, sum(seconds)) for method, took, seconds in measured if method == name]
        in_jobs, in_fits = map(sum, zip(*own, strict=True))
        print(f"  {name:13}{len(own):2} jobs, {in_jobs:5.0f} s; {in_fits:5.0f} core-s in fits")
    # The truth's job only generates and scores. All else that a job adds is taken as serial.
    scoring = min(took * cores / len(seconds) for name, took, seconds in measured if name == TRUTH)
    jobs = []
    for _, took, seconds in measured:
        shared = min(sum(seconds) + scoring * len(seconds), took * cores)
        jobs.append(Job(took - shared / cores + max(seconds) / 2, shared, len(seconds)))
    rest = wall - sum(took for _, took, _ in measured)
    print(f"trials with any compiling, summary and report: {rest:.0f} s")
    rng = random.Random(0)
    for more in (16, 64):
        spans = [makespan(rng.sample(jobs, len(jobs)), more) for _ in range(1000)]
        typical, work = statistics.median(spans), sum(job.shared for job in jobs)
        print(
            f"{more} cores: the {len(jobs)} batches take {typical:.0f} s in a random order "
            f"({min(spans):.0f} to {max(spans):.0f}), {work / more / typical:.0%} of it at work"
        )


def run(cores: int, config: list[str]) -> float:
    """Run the workflow in an empty folder; print its time and its largest worker."""
    with tempfile.TemporaryDirectory() as outdir:
        command = [sys.executable, "-m", "snakemake", "--cores", str(cores), "--quiet", "all"]
        began, largest = time.monotonic(), 0
        process = psutil.Popen(
            [*command, "--config", *config, f"outdir={outdir}"], stdout=subprocess.DEVNULL
        )
        while process.poll() is None:
            time.sleep(0.5)
            with contextlib.suppress(psutil.Error):
                for child in process.children(recursive=True):
                    if "forkserver" in " ".join(child.cmdline()):
                        largest = max(largest, child.memory_info().rss)
        took = time.monotonic() - began
    if process.returncode:
        sys.exit("The run failed.")
    print(
        f"{cores} cores: {took:.0f} s; the largest worker held {largest / 2**20:.0f} MB", flush=True
    )
    return took


def main() -> None:
    """Run one of the two measurements."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, nargs="+", default=[2])
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--analyse", type=Path, metavar="OUTDIR", help="a finished run")
    what.add_argument("--run", nargs="+", metavar="KEY=VALUE", help="time a run for each --cores")
    options = parser.parse_args()
    if options.analyse:
        analyse(options.analyse, options.cores[0])
        return
    first, *others = (run(cores, options.run) for cores in options.cores)
    for took in others:
        print(f"{first / took:.2f} times as fast")


if __name__ == "__main__":
    main()
