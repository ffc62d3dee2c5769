"""Time the estimators of the working tree against those of earlier commits, in turns."""

import argparse
import contextlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from checkouts import ROOT, Checkout

from rmbc.study import generate
from rmbc.study.config.load import load_study

ESTIMATORS = [
    *("rmbc.RobustMixture", "rmbc.RMBC", "rmbc.RefinedRMBC", "rmbc.KTau", "rmbc.SEstimator"),
    *("competitors.TClust", "competitors.OTRIMLE", "competitors.MClust"),
    *("competitors.TMixture", "competitors.ContaminatedMixture"),
]
# Runs in each version, and answers a line of JSON with the CPU seconds of one fit.
_TIMER = """
import json, pkgutil, sys, time, warnings, numpy as np
warnings.simplefilter("ignore")
for line in sys.stdin:
    name, file, k = json.loads(line)
    try:
        estimator, X = pkgutil.resolve_name(name)(random_state=0), np.load(file)
    except AttributeError:  # this version lacks it
        print("nan", flush=True)
        continue
    estimator.n_components, began = k, time.process_time()
    estimator.fit(X)
    print(time.process_time() - began, flush=True)
"""
Problem = tuple[str, int]  # the file of the rows, and K


@contextlib.contextmanager
def timer(checkout: Checkout) -> Iterator[Callable[[str, Problem], float]]:
    """Yield a function that times fits, all in one process."""
    with checkout.start("-c", _TIMER, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        answers = iter(process.stdout or ())

        def seconds(name: str, problem: Problem) -> float:
            print(json.dumps([name, *problem]), file=process.stdin, flush=True)
            return float(next(answers))

        yield seconds


def problems(scratch: Path) -> dict[str, Problem]:
    """Save the first contaminated data set of each of the paper's scenarios."""
    saved = {}
    for name in dict.fromkeys(setting.scenario for setting in load_study(ROOT, {}).settings):
        dataset, file = generate(name, "contaminated", 1), scratch / f"{name}.npy"
        np.save(file, dataset.X)
        saved[name] = str(file), dataset.n_clusters
    return saved


def warm_fits(
    versions: dict[str, Checkout], cases: dict[str, Problem], names: list[str], rounds: int
) -> pd.DataFrame:
    """Return the milliseconds of the quickest of `rounds` fits, after one that compiles."""
    with contextlib.ExitStack() as stack:
        timers = {version: stack.enter_context(timer(each)) for version, each in versions.items()}
        timed = [
            (name.partition(".")[2], version, scenario, 1000 * seconds(name, problem))
            for name in names
            for scenario, problem in cases.items()
            for _ in range(rounds + 1)
            for version, seconds in timers.items()
        ]
    table = pd.DataFrame(timed, columns=["estimator", "version", "scenario", "ms"])
    best = table.pivot_table("ms", ["estimator", "version"], "scenario", "min", sort=False)
    return best.assign(sum=best.sum(axis=1))


def first_fits(versions: dict[str, Checkout], problem: Problem, names: list[str]) -> pd.DataFrame:
    """Return the seconds of each estimator's first fit, from an empty cache."""
    table = pd.DataFrame(index=names, columns=list(versions), dtype=float)
    for name in names:
        for version, checkout in versions.items():
            shutil.rmtree(checkout.folder / "cache", ignore_errors=True)
            with timer(checkout) as seconds:
                table.loc[name, version] = seconds(name, problem)
    return table


def main() -> None:
    """Print one of the two tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["warm", "first"], help="compiled fits, or first ones")
    parser.add_argument("commits", nargs="*", help="those to time beside the working tree")
    parser.add_argument("--only", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch, commits = Path(folder), [*options.commits, None]
        versions = {commit or "now": Checkout.of(commit, scratch) for commit in commits}
        cases = problems(scratch)
        if options.what == "warm":
            table = warm_fits(versions, cases, options.only, options.rounds)
        else:
            table = first_fits(versions, cases["SideNoise3"], options.only)
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
