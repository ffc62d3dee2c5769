"""Time and peak memory of one fit as n grows, and of `rmbc fit` on a large table. Linux only."""

import multiprocessing
import os
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from checkouts import ROOT, Checkout

from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.run import methods

FIVE_CLUSTERS = {
    "weights": "equal",
    "means": (5 * np.eye(5, 10)).tolist(),
    "covariances": "random",
    "contamination": 0.05,
    "outliers": {"box": "doubled"},
}
CASES = [
    *(("RMBC", "SideNoise3", n) for n in (10**4, 10**5, 10**6)),
    *(
        (method, name, 10**e)
        for name in ("SideNoise3", "RandomScatterH", "FiveClusters")
        for e in (4, 5, 6)
        for method in ("RobustMixture", "GaussianMixture")
    ),
    *(("RMBC", "RandomScatterH", n) for n in (10**4, 10**5)),
    *(
        (method, scenario, n)
        for method in ("RefinedRMBC", "tclust", "mclust", "otrimle")
        for scenario, n in (("SideNoise3", 10_000), ("SideNoise2H", 20_000))
    ),
]


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(method: str, scenario: str, n: int) -> str:
    """Fit a small data set, which compiles or loads the code, and then one of n rows."""
    warnings.simplefilter("ignore")
    times = []
    for size in (300, n):
        entry = {"n": size} | (FIVE_CLUSTERS if scenario == "FiveClusters" else {})
        overrides = {"only_scenarios": scenario, "scenarios": {scenario: entry}}
        study = load_study(ROOT, overrides)
        dataset = generate(study.settings[1], 1)
        estimator = methods.build(study.method(method).definition, dataset)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, began = _megabytes("VmRSS"), time.process_time()
        estimator.fit(dataset.X)
        times.append(time.process_time() - began)
    peak = _megabytes("VmHWM")
    return (
        f"{method:16}{scenario:15} p = {dataset.X.shape[1]:2} n = {n:9,} {times[1]:7.2f} s "
        f"{peak - before:5.0f} MB more, {peak:4.0f} MB in all"
    )


def measure_command(scratch: Path) -> str:
    """Time `rmbc fit` with RMBC on a million rows of five columns."""
    rng, file, n = np.random.default_rng(0), scratch / "table.csv", 10**6
    X = rng.normal(size=(n, 5)) + 6 * rng.integers(3, size=(n, 1))
    X[::20] = rng.uniform(-20, 40, (n // 20, 5))
    checkout, main = Checkout.of(None, scratch), "import rmbc.cli; exit(rmbc.cli.main())"
    for rows in (X[:1000], X):  # the first compiles
        np.savetxt(file, rows, "%.6f", ",", header="a,b,c,d,e", comments="")
        seconds, _, megabytes = checkout.run("-c", main, "fit", file, "-k", 3, "--method", "rmbc")
    return f"rmbc fit on a million rows: {seconds:.0f} s, {megabytes:.0f} MB in all"


def main() -> None:
    """Run each case in a new process."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(measure, case), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        print(measure_command(Path(scratch)))


if __name__ == "__main__":
    main()
