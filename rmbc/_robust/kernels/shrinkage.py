"""Covariances shrunk towards one of three targets."""

import math

import numpy as np

from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats, inline, kernel

# Above this, the series below gives the logarithm to 1e-9.
_NEAR_ONE = 0.8
# A point enters a pooled target by its offset from another mean. That offset is taken to be the
# one from this mean, but no longer than is usual within a component: so much for each feature.
_MAX_TARGET_DISTANCE, _MAX_TARGET_LEVERAGE = 2.0, 0.7


@inline
def _log(value: float, near_one: bool) -> float:
    """Give a logarithm; near 1 by a series, which vectorises."""
    if not near_one:
        return math.log(value)
    ratio = (value - 1.0) / (value + 1.0)
    square = ratio * ratio
    return ratio * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inline
def _downdate(
    distance: float,
    weight: float,
    target_weight: float,
    size: float,
    strength: float,
    p: int,
    near_one: bool,
) -> tuple[float, float]:
    """Give the squared distance and the change of the log determinant, without the point."""
    stretch = size / max(size - weight, 1e-3)  # the mean moves away from the point
    direct_weight = weight / (size + strength)
    target_leverage = min(
        target_weight * min(distance, _MAX_TARGET_DISTANCE * p), _MAX_TARGET_LEVERAGE
    )
    det_ratio = max(1.0 - direct_weight * stretch * distance - target_leverage, 1e-12)
    remaining = max(1.0 - direct_weight - min(target_weight, _MAX_TARGET_LEVERAGE), 1e-3)
    return stretch * stretch * remaining * distance / det_ratio, _log(
        det_ratio, near_one
    ) - p * _log(remaining, near_one)


@kernel
def leave_one_out(
    distances: Floats,
    weights: Floats,
    pooled_weights: Floats,
    target_factor: float,
    size: float,
    strength: float,
    log_determinant: float,
    p: int,
    loo_distances: Floats,
    log_determinants: Floats,
) -> None:
    """Fill each point's squared distance and log determinant under the refit without it.

    The component's covariance is (scatter + strength target) / (size + strength), and the points
    had `weights` in it. Through the target, a point also had the weight `lending` times its
    weight in the other components.
    """
    limit = (1.0 - _NEAR_ONE - _MAX_TARGET_DISTANCE * p * target_factor) * max(size - 1.0, 1e-3)
    n_influential = 0
    for i in range(len(distances)):
        distance, weight = distances[i], weights[i]
        target_weight = target_factor * max(pooled_weights[i] - weight, 0.0)
        loo_distance, change = _downdate(distance, weight, target_weight, size, strength, p, True)
        loo_distances[i], log_determinants[i] = loo_distance, log_determinant + change
        n_influential += weight * max(distance, 1.0) > limit
    for i in range(len(distances) if n_influential else 0):
        distance, weight = distances[i], weights[i]
        if weight * max(distance, 1.0) > limit:
            target_weight = target_factor * max(pooled_weights[i] - weight, 0.0)
            change = _downdate(distance, weight, target_weight, size, strength, p, False)[1]
            log_determinants[i] = log_determinant + change


# The component's own variances; the others' pooled covariance; that, at this component's size.
DIAGONAL, POOLED, RESIZED = TARGETS = range(3)


@kernel
def fill_targets(k: int, sizes: Floats, moments: Floats, in_pool: Floats, out: Floats) -> float:
    """Fill `out` with component k's targets; return a row's weight in the pooled ones.

    `pooling` is 1 for a component that the others may borrow from, and else 0.
    """
    p = moments.shape[1]
    pooled, pool_size = out[POOLED], 0.0
    out[:] = 0.0
    for other in range(len(sizes)):
        weight = sizes[other] * in_pool[other] * (other != k)
        pool_size += weight
        for row in range(p):
            for column in range(p):
                pooled[row, column] += weight * moments[other, row, column]
    log_ratio, size = 0.0, sizes[k]
    # Correlations from few rows are damped, so that the pooled target is never singular.
    damping = pool_size**3 / (pool_size**3 + p**3)
    for row in range(p):
        pooled_variance = (
            pooled[row, row] / pool_size if pooled[row, row] > 0.0 else moments[k, row, row]
        )
        pooled_variance = max(pooled_variance, 1e-100)
        for column in range(p):
            pooled[row, column] *= damping / max(pool_size, 1e-100)
        pooled[row, row] = pooled_variance
        # One borrowed row keeps a few close points from making a needle.
        out[DIAGONAL, row, row] = (size * moments[k, row, row] + pooled_variance) / (size + 1.0)
        log_ratio += math.log(out[DIAGONAL, row, row] / pooled_variance)
    ratio = math.exp(log_ratio / p)
    for row in range(p):
        for column in range(p):
            out[RESIZED, row, column] = ratio * pooled[row, column]
    return damping / max(pool_size, 1e-100)


@kernel
def fit_shrunk(
    points: Floats,
    weights: Floats,
    pooled_weights: Floats,
    size: float,
    mean: Floats,
    moment: Floats,
    floors: Floats,
    target: Floats,
    target_factor: float,
    strength: float,
    covariance: Floats,
    loo_distances: Floats,
    log_determinants: Floats,
) -> None:
    """Fill a component's shrunk covariance, and then what `hold_out` gives under it."""
    p, intensity = len(mean), strength / (size + strength)
    for row in range(p):
        for column in range(p):
            covariance[row, column] = (1 - intensity) * moment[row, column] + intensity * target[
                row, column
            ]
    whitener, distances = np.empty((p, p)), np.empty(len(weights))
    log_determinant = whiten_singular(covariance, floors, whitener)
    mahalanobis(points, mean, whitener, distances)
    component = intensity * target_factor, size, strength, log_determinant, p
    leave_one_out(distances, weights, pooled_weights, *component, loo_distances, log_determinants)
