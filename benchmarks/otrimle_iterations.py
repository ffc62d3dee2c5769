"""Count otrimle's iterations, and hold the cost of one against the machine's arithmetic limit."""

import time
import timeit
import warnings
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from competitors import OTRIMLE
from competitors.numerics.rimle import run_ecm
from rmbc.io.files import SHIPPED
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import Dataset, generate

REPLICATIONS = 10


def peak_rate() -> float:
    """Give the operations a second of the best large matrix product."""
    size = 1000
    matrix = np.ones((size, size))
    other = matrix.copy()
    return 2 * size**3 / min(timeit.repeat(lambda: matrix @ other, number=1, repeat=20))


def operations(dataset: Dataset) -> float:
    """Give the least additions and multiplications of an iteration that visits every row."""
    n, p = dataset.X.shape
    moments, distances, density = p * (p + 1) + 4 * p, p * (p + 1) + 3 * p, 30
    return n * dataset.n_clusters * (moments + distances + density)


def measure(dataset: Dataset) -> tuple[int, float, float]:
    """Give a fit's iterations, their seconds, and the seconds of the whole fit."""
    iterations, seconds = 0, 0.0

    def counted(*arguments: Any) -> Any:
        nonlocal iterations, seconds
        began, outcome, done = time.process_time(), run_ecm(*arguments), arguments[3]
        iterations, seconds = iterations + outcome[1] - done, seconds + time.process_time() - began
        return outcome

    with mock.patch("competitors._otrimle_grid.run_ecm", counted):
        began = time.process_time()
        OTRIMLE(dataset.n_clusters, start="svd").fit(dataset.X)
    return iterations, seconds, time.process_time() - began


def main() -> None:
    """Print a line for each scenario, over its clean and contaminated data."""
    by_scenario: dict[str, list[Dataset]] = {}
    for setting in load_study(SHIPPED, {}).settings:
        drawn = [generate(setting, r + 1) for r in range(REPLICATIONS)]
        by_scenario.setdefault(setting.scenario, []).extend(drawn)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        rate = peak_rate()
        print(f"A matrix product reaches {rate / 1e9:.1f} GFLOPS.")
        for scenario, datasets in by_scenario.items():
            measure(datasets[0])  # loads the compiled code
            iterations, iterating, fitting = np.array([measure(each) for each in datasets]).T
            least = iterations @ [operations(each) for each in datasets] / rate
            print(
                f"{scenario:15}{iterations.mean():6.0f} iterations a fit, "
                f"{1e6 * iterating.sum() / iterations.sum():5.0f} µs each, "
                f"{iterating.sum() / least:.1f} times the limit; "
                f"{iterating.sum() / fitting.sum():.0%} of the fit"
            )


if __name__ == "__main__":
    main()
