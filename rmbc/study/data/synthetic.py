"""A scenario's true mixture and its outliers, shared by all sources of data."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import Mixture

# With `redraw`, an outlier is drawn again while it is inside a cluster's ellipsoid of this level.
REDRAW_LEVEL = 0.99
MAX_REDRAWS = 20_000


def true_mixture(definition: dict[str, Any], random: Callable[[int], Floats]) -> Mixture:
    """Return a scenario's mixture. `random(size)` supplies uniforms for random covariances."""
    means = np.array(definition["means"], float)
    n_components, p = means.shape
    extra = definition.get("noise_features", 0)
    covariances = np.tile(np.eye(p + extra), (n_components, 1, 1))
    if definition["covariances"] == "random":
        factors = (2 * random(n_components * p * p) - 1).reshape(n_components, p, p)
        covariances[:, :p, :p] = factors @ factors.transpose(0, 2, 1)
    else:
        for k, given in enumerate(definition["covariances"]):
            covariances[k, :p, :p] = given if isinstance(given, list) else given * np.eye(p)
    equal = definition["weights"] == "equal"
    weights = np.full(n_components, 1 / n_components) if equal else definition["weights"]
    return Mixture(weights, np.pad(means, ((0, 0), (0, extra))), covariances)


def outlier_box(definition: dict[str, Any], clean: Floats) -> tuple[Floats, Floats]:
    """Return the box's lowest and highest corner, without the noise features."""
    p, box = clean.shape[1] - definition.get("noise_features", 0), definition["outliers"]["box"]
    if box != "doubled":
        low, high = np.array(box, float).T
        return low, high
    low, high = clean[:, :p].min(axis=0), clean[:, :p].max(axis=0)
    return low - (high - low) / 2, high + (high - low) / 2


def fixed_count(contamination: float, n: int) -> int:
    """Return the number of outliers under `count: fixed`."""
    return math.floor(contamination * n + 1e-9) + 1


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
    for _ in range(MAX_REDRAWS):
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
    """Return the number of outliers that make up `share` of all, once they are added to n rows."""
    if definition["outliers"].get("count") == "fixed":
        return max(round(n * share / (1 - share)), 1)
    return int(rng.negative_binomial(n, 1 - share))


def has_room_for_outliers(definition: dict[str, Any]) -> bool:
    """Return whether enough of the outlier box is outside the clusters for `redraw` to end."""
    rng = np.random.default_rng(0)
    truth = true_mixture(definition, rng.random)
    clean, _ = truth.sample(min(definition["n"], 2000), rng)
    return bool(
        truth.outside(_candidates(definition, clean, 2000, rng), REDRAW_LEVEL).mean() > 0.002
    )
