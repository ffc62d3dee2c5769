"""Time and peak memory of one fit as n grows, and the one-time cost of compiling. Linux only."""

import argparse
import multiprocessing
import os
import re
import tempfile
import time
import warnings
from pathlib import Path

from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.run import methods

ROOT = Path(__file__).resolve().parents[1]
CASES = [
    *(("RMBC", "SideNoise3", n) for n in (10**4, 10**5, 10**6)),
    *(
        ("RobustMixture", name, 10**e)
        for name in ("SideNoise3", "RandomScatterH")
        for e in (4, 5, 6)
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
        overrides = {"only_scenarios": scenario, "scenarios": {scenario: {"n": size}}}
        study = load_study(ROOT, overrides)
        dataset = generate(study.settings[1], 1)
        estimator = methods.build(study.method(method).definition, dataset)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, began = _megabytes("VmRSS"), time.process_time()
        estimator.fit(dataset.X)
        times.append(time.process_time() - began)
    peak = _megabytes("VmHWM")
    return (
        f"{method:12} p = {dataset.X.shape[1]:2} n = {n:9,} {times[1]:7.2f} s "
        f"{peak - before:5.0f} MB more, {peak:4.0f} MB in all; first small fit {times[0]:.1f} s"
    )


def main() -> None:
    """Run each case in a new process."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="each method from an empty cache")
    cold = parser.parse_args().compile
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    names = "RMBC", "RobustMixture", "tclust", "mclust", "otrimle"
    for case in [(name, "SideNoise3", 1000) for name in names] if cold else CASES:
        with tempfile.TemporaryDirectory() as cache:
            if cold:
                os.environ["RMBC_CACHE_DIR"] = cache
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(pool.apply(measure, case), flush=True)


if __name__ == "__main__":
    main()
