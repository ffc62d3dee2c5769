"""The outliers that a scenario puts among its rows."""

from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import Mixture
from rmbc.study.data.synthetic import REDRAW_LEVEL, fixed_count, outlier_box, true_mixture

_MAX_REDRAWS = 20_000


def _candidates(
    definition: dict[str, Any], clean: Floats, n: int, rng: np.random.Generator
) -> Floats:
    """Draw points uniform in the box, with standard normal noise features."""
    low, high = outlier_box(definition, clean)
    p = len(low)
    return np.hstack([rng.uniform(low, high, (n, p)), rng.standard_normal((n, clean.shape[1] - p))])


def draw_outliers(
    definition: dict[str, Any],
    clusters: Mixture | None,
    clean: Floats,
    n: int,
    rng: np.random.Generator,
) -> Floats:
    """Draw n outliers. Only `redraw` needs the clusters."""
    points = _candidates(definition, clean, n, rng)
    if clusters is None or not definition["outliers"].get("redraw"):
        return points
    pending = np.arange(n)
    for _ in range(_MAX_REDRAWS):
        pending = pending[~clusters.outside(points[pending], REDRAW_LEVEL)]
        if len(pending) == 0:
            return points
        points[pending] = _candidates(definition, clean, len(pending), rng)
    raise ValueError("the outlier box lies inside the clusters; widen it, or set redraw: false")


def rows_to_replace(
    definition: dict[str, Any], n: int, share: float, rng: np.random.Generator
) -> Integers:
    """Choose which of n rows become outliers."""
    if definition["outliers"].get("count") == "fixed":
        return rng.permutation(n)[: fixed_count(share, n)]
    return np.flatnonzero(rng.random(n) < share)


def count_to_add(definition: dict[str, Any], n: int, share: float, rng: np.random.Generator) -> int:
    """Give the number of outliers that make up `share` of all, once they are added to n rows."""
    if definition["outliers"].get("count") == "fixed":
        return max(round(n * share / (1 - share)), 1)
    return int(rng.negative_binomial(n, 1 - share))


def has_room_for_outliers(definition: dict[str, Any]) -> bool:
    """Tell whether a fair part of the outlier box lies outside the clusters."""
    rng = np.random.default_rng(0)
    truth = true_mixture(definition, rng.random)
    clean, _ = truth.sample(min(definition["n"], 2000), rng)
    return bool(
        truth.outside(_candidates(definition, clean, 2000, rng), REDRAW_LEVEL).mean() > 0.002
    )
