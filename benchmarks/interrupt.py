"""The longest that Ctrl-C has to wait during a warm fit, and the time of the slowest known fit."""

import signal
import time
import warnings
from typing import Any

import numpy as np
from sklearn.datasets import load_breast_cancer

from competitors import OTRIMLE, ContaminatedMixture, MClust, TClust, TMixture
from rmbc import RMBC, KTau, RefinedRMBC, RobustMixture, SEstimator

SHAPES = [(1_000_000, 5), (50_000, 50), (3000, 300)]
WATCHED_SECONDS = 4


def longest_wait(model: Any, X: np.ndarray) -> float:
    """Signal every 20 ms for a few seconds of a fit; give the longest gap between two handlings."""
    times = [time.monotonic()]

    def handle(*_: object) -> None:
        times.append(time.monotonic())
        if times[-1] - times[0] > WATCHED_SECONDS:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, handle)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        model.fit(X)
    except KeyboardInterrupt:
        pass
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.diff([*times, time.monotonic()]).max())


def main() -> None:
    """Print the waits by method and shape."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    tables = [rng.normal(size=shape) + rng.integers(3, size=(shape[0], 1)) for shape in SHAPES]
    methods: tuple[Any, ...] = RMBC, RefinedRMBC, RobustMixture, KTau, TClust, OTRIMLE, MClust
    methods += TMixture, ContaminatedMixture
    print(f"{'':20}", *(f"{n:>9} x {p:<3}" for n, p in SHAPES))
    for model in [*(method(3) for method in methods), SEstimator()]:
        model.fit(tables[0][:300])
        print(f"{type(model).__name__:20}", *(f"{longest_wait(model, X):13.2f} s" for X in tables))
    began = time.monotonic()
    MClust(2).fit(load_breast_cancer().data)
    print(f"MClust(2) on the raw breast cancer data: {time.monotonic() - began:.1f} s")


if __name__ == "__main__":
    main()
