"""Time each method, warm and on one thread, against R's recorded seconds and installed peers.

r_seconds.csv holds R's mean CPU seconds a fit on replications 1 to 3 of the authors' data, clean
and contaminated (R 4.2.2, RMBC 0.1.0, tclust 1.4-2, otrimle 2.0, mclust 5.4.8).
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from competitors import OTRIMLE, ContaminatedMixture, MClust, TClust, TMixture
from rmbc import RMBC, RefinedRMBC, RobustMixture
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.run.jobs import hardware

ROOT = Path(__file__).resolve().parents[1]
METHODS: dict[str, Callable[[int, float], Any]] = {
    "RMBC": lambda k, share: RMBC(k, random_state=0),
    "otrimle_svd": lambda k, share: OTRIMLE(k, start="svd"),
    "otrimle_raw": lambda k, share: OTRIMLE(k),
    "mclust": lambda k, share: MClust(k),
    "tclust": lambda k, share: TClust(k, random_state=0),
    "tclustoracle": lambda k, share: TClust(k, alpha=share, random_state=0),
    "RefinedRMBC": lambda k, share: RefinedRMBC(k, random_state=0),
    "RobustMixture": lambda k, share: RobustMixture(k, random_state=0),
    "RobustMixture_auto": lambda k, share: RobustMixture(random_state=0),
    "TMixture": lambda k, share: TMixture(k, random_state=0),
    "ContaminatedMixture": lambda k, share: ContaminatedMixture(k, random_state=0),
    "tclust2": lambda k, share: TClust(k, search="two-stage", random_state=0),
    "mclustnoise": lambda k, share: MClust(k, noise=True),
    "GaussianMixture": lambda k, share: GaussianMixture(k, random_state=0),
}
_R_PROGRAM = """
suppressMessages(library(mclust)); a <- commandArgs(TRUE)
x <- as.matrix(read.csv(a[1], header = FALSE))
invisible(Mclust(x[1:100, 1:2], G = 2, verbose = FALSE))
cat(sum(system.time(Mclust(x, G = as.integer(a[2]), verbose = FALSE))[1:2]))
"""

Problem = tuple[str, np.ndarray, int, float]


def problems(folder: Path) -> list[Problem]:
    """Give the authors' 36 data sets if they are in `folder`, and else 36 of ours."""
    print("Data:", "the authors'" if folder.is_dir() else "generated")
    found = []
    for setting in load_study(ROOT, {}).settings:
        for replication in (1, 2, 3):
            path = folder / f"{setting.scenario}_{setting.condition}_{replication}.npz"
            X = np.load(path)["X"] if folder.is_dir() else generate(setting, replication).X
            found.append(
                (setting.scenario, X, len(setting.definition["means"]), setting.contamination)
            )
    return found


def seconds(method: str, problem: Problem) -> float:
    """Give the CPU seconds of one fit."""
    _, X, k, share = problem
    estimator, began = METHODS[method](k, share), time.process_time()
    estimator.fit(X)
    return time.process_time() - began


def r_mclust_seconds(problem: Problem) -> float:
    """Give the CPU seconds of R's mclust, or NaN if it is not installed."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/x.csv", problem[1], delimiter=",")
        command = ["Rscript", "-e", _R_PROGRAM, f"{folder}/x.csv", str(problem[2])]
        return float(subprocess.run(command, capture_output=True, check=False).stdout or "nan")


def main() -> None:
    """Print milliseconds a fit by scenario, and the ratio of the sums."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/reference/datasets")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    cases = problems(options.data)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for method in METHODS:
            seconds(method, cases[0])
        timed = [
            (turn, case[0], method, seconds(method, case))
            for turn in range(options.rounds)
            for case in cases
            for method in METHODS
        ]
    timed += [(0, case[0], "R's mclust, now", r_mclust_seconds(case)) for case in cases]
    times = pd.DataFrame(timed, columns=["round", "scenario", "method", "seconds"]).dropna()
    table = times.pivot_table("seconds", "method", "scenario", sort=False)
    sums = times.groupby(["method", "round", "scenario"])["seconds"].mean().unstack().sum(axis=1)
    r_sums = pd.read_csv(ROOT / "benchmarks/r_seconds.csv").groupby("method")["cpu_seconds"].sum()
    table = (1000 * table).assign(
        sum=1000 * table.sum(axis=1),
        times_faster=r_sums / table.sum(axis=1),
        worst_round=r_sums / sums.groupby("method").max(),
        best_round=r_sums / sums.groupby("method").min(),
        over_refined=table.sum(axis=1) / table.loc["RefinedRMBC"].sum(),
    )
    print(f"Milliseconds a fit on {hardware()}", table.round(1).to_string(na_rep=""), sep="\n")


if __name__ == "__main__":
    main()
