"""Put a project through random edits, runs and kills, and compare it with a fresh one.

Each history starts from a finished run, and ends with one. Its rows must then be those of a fresh
project in the same final state. No fit that was stored at a kill may be lost, and no file that the
user has put into the output folder.
"""

import argparse
import contextlib
import functools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import yaml
from same_rows import check_same_rows

from rmbc import cli

METHOD = """
import sys, time
class Cut:
    def __init__(self, shift):
        self.shift = shift
    def fit(self, X):
        sys.path.insert(0, "lib")
        time.sleep(0.1)
        tuned = float(open("tuning.txt").read())
        self.labels_ = X[:, 0] > {code} + __import__("helper").OFFSET + self.shift + tuned
"""
GENERATOR = """
import numpy as np
def draw(rng):
    labels = rng.integers(2, size=200)
    return rng.normal(5, 1, (200, 2)) + np.loadtxt("gap.txt") * labels[:, None], labels
"""
FOREIGN = ["notes.md", "figures/drawn.png", "tables/mine.tex", "logs/mine.log", "fits/mine.txt"]
IN_THE_WAY = ["summary.csv", "report.html", "figures/overview.pdf", "tables/overall.tex"]
EVENTS = ["run", "kill", "interrupt", "edit"]
FLAGS = [[], ["--no-hooks"], ["--rerun-triggers", "mtime"]]


class State(NamedTuple):
    """What a user can change, each between two choices. All but the last alter the rows."""

    code: bool = False
    helper: bool = False
    parameter: bool = False
    data: bool = False
    methods_file: bool = False
    generators_file: bool = False
    replications: bool = False
    batch_size: bool = False

    def write(self, project: Path) -> None:
        """Write the project's method and configuration."""
        method = {"class": "cut.py:Cut", "params": {"shift": 0.25 * self.parameter}}
        configuration = {
            "seed": 1 + self.data,
            "replications": 3 + self.replications,
            "batch_size": 2 if self.batch_size else 4,
            "outdir": "out",
            "only_scenarios": ["SideNoise3", "Drawn"],
            "scenarios": {"Drawn": {"generator": "draw.py:draw"}},
            "methods": {"cut": method},
        }
        (project / "cut.py").write_text(METHOD.format(code=5.0 + self.code))
        (project / "draw.py").write_text(GENERATOR)
        (project / "tuning.txt").write_text(str(0.3 * self.methods_file))
        (project / "gap.txt").write_text(str(2 + self.generators_file))
        (project / "lib").mkdir(exist_ok=True)
        (project / "lib/helper.py").write_text(f"OFFSET = {0.5 * self.helper}")
        (project / "config/config.yaml").write_text(yaml.safe_dump(configuration))


def start(project: Path, flags: list[str]) -> subprocess.Popen[bytes]:
    """Start a run, in a process group of its own."""
    command = [sys.executable, "-m", "snakemake", "out/summary.csv", "--cores", "2"]
    with (project / "log").open("wb") as log:
        return subprocess.Popen(
            [*command, "--rerun-incomplete", "--nolock", *flags],
            cwd=project,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )


def finish(project: Path, process: subprocess.Popen[bytes], may_refuse: bool = False) -> bool:
    """Wait for a run, which may only fail by refusing changed code. Tell whether it did."""
    failed = process.wait() != 0
    log = (project / "log").read_text(errors="replace")
    if failed and not (may_refuse and "changed after the run began" in log):
        sys.exit(log[-3000:])
    return failed


@functools.cache
def fresh(scratch: Path, state: State) -> tuple[Path, float]:
    """Give a new project that has run once in this state, and the seconds that took."""
    project = Path(tempfile.mkdtemp(dir=scratch))
    with contextlib.redirect_stdout(None):
        cli.main(["init", str(project)])
    state.write(project)
    began = time.monotonic()
    finish(project, start(project, []))
    return project, time.monotonic() - began


def stored_fits(project: Path) -> set[bytes]:
    """Give the whole lines of a project's journals. The truth's go when their data change."""
    journals = (p for p in project.glob("out/fits/**/*.rows") if "truth-" not in p.parent.name)
    return {line for path in journals for line in path.read_bytes().split(b"\n")[:-1]}


def check_refusal(project: Path, name: str) -> None:
    """Put a file in a run's way. The run must name it and leave it, and then it is taken away."""
    path = project / "out" / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("the user's")
    failed = start(project, []).wait()
    if not (
        failed and name in (project / "log").read_text() and path.read_bytes() == b"the user's"
    ):
        sys.exit(f"{name} was in the way, and the run did not stop for it.")
    path.unlink()


def live(
    project: Path, longest: float, choices: list[str], rng: random.Random
) -> tuple[State, list[str]]:
    """Go through one history; give its final state and its events."""
    state, events, survivors, foreign = State(), [], set(), set()

    def change(state: State, when: str = "") -> State:
        name = rng.choice(State._fields)
        state = state._replace(**{name: not getattr(state, name)})
        state.write(project)
        events.append(f"change {name}{when}")
        return state

    for _ in range(rng.choice([1, 1, 2])):
        for _ in range(rng.choice([1, 2])):
            state = change(state)
        if rng.random() < 0.5:
            foreign.add(path := project / "out" / rng.choice(FOREIGN))
            path.write_text("the user's")
            events.append("foreign file")
        if rng.random() < 0.2:
            check_refusal(project, rng.choice(IN_THE_WAY))
            events.append("file in the way")
        event = rng.choice(choices)
        process = start(project, rng.choice(FLAGS))
        if event != "run":
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(rng.uniform(0.25, 0.75) * longest)
        if event == "run" or process.poll() is not None:
            finish(project, process)
            events.append("run")
        elif event == "edit":
            state = change(state, " during a run")
            if finish(project, process, may_refuse=True):
                events.append("refused")
        else:
            os.killpg(process.pid, signal.SIGKILL if event == "kill" else signal.SIGINT)
            process.wait()
            events.append(event)
            survivors |= stored_fits(project)
        if rng.random() < 0.5:
            state = change(state)
    finish(project, start(project, rng.choice(FLAGS)))
    if lost := survivors - stored_fits(project):
        sys.exit(f"{len(lost)} stored fits were lost after: {', '.join(events)}")
    if gone := [p for p in foreign if not p.is_file() or p.read_bytes() != b"the user's"]:
        sys.exit(f"{gone[0]} was lost after: {', '.join(events)}")
    return state, events


def main() -> None:
    """Run the check."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=50)
    parser.add_argument("--events", nargs="+", choices=EVENTS, default=EVENTS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job's runs ignore it
    seen: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        first, longest = fresh(scratch, State())
        for number in range(1, options.histories + 1):
            project = shutil.copytree(first, scratch / f"history {number}")
            rng = random.Random(f"{options.seed} {number}")
            state, events = live(project, longest, options.events, rng)
            print(f"{number}: {', '.join(events)}", flush=True)
            expected, _ = fresh(scratch, state._replace(batch_size=False))
            check_same_rows(project / "out", expected / "out")
            seen.update(events)
    print(f"{number} of {options.histories} histories end in the rows of a fresh run.")
    print(", ".join(f"{count} {event}" for event, count in sorted(seen.items())))


if __name__ == "__main__":
    main()
