"""Covariances shrunk towards one of three targets, and leave-one-out distances under them."""

import math

import numpy as np

from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats, helper, kernel

# Above this value, the series in _log is accurate to 1e-9.
_NEAR_ONE = 0.8
# A point enters the pooled target by its offset from another component's mean. We approximate that
# by its offset from this mean, capped at a typical squared distance per feature.
_MAX_TARGET_DISTANCE, _MAX_TARGET_LEVERAGE = 2.0, 0.7


@helper
def _log(value: float, near_one: bool) -> float:
    """Return log(value). With `near_one` it uses a series, which the compiler can vectorise."""
    if not near_one:
        return math.log(value)
    ratio = (value - 1.0) / (value + 1.0)
    square = ratio * ratio
    return ratio * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@helper
def _downdate(
    distance: float,
    weight: float,
    target_weight: float,
    size: float,
    strength: float,
    p: int,
    near_one: bool,
) -> tuple[float, float]:
    """Remove one point from a component, by a rank-one downdate.

    Return the point's new squared distance, and the change in the log determinant. `weight` is its
    weight in the component, and `target_weight` its weight through the pooled target.
    """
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
    """Fill each point's squared distance and log determinant under the fit without that point.

    The component's covariance is (scatter + strength * target) / (size + strength), and the points
    have `weights` in it. A point also enters through the target, with `target_factor` times its
    weight in the other components.

    The first loop uses the series for the logarithm. The second computes it exactly for the few
    points that are too influential for the series.
    """
    limit = (1.0 - _NEAR_ONE - _MAX_TARGET_DISTANCE * p * target_factor) * max(size - 1.0, 1e-3)
    n_influential = 0
    for i in range(len(distances)):
        distance, weight = distances[i], weights[i]
        target_weight = target_factor * max(pooled_weights[i] - weight, 0.0)
        loo_distance, change = _downdate(distance, weight, target_weight, size, strength, p, True)
        loo_distances[i], log_determinants[i] = loo_distance, log_determinant + change
        n_influential += weight * max(distance, 1.0) > limit
    if not n_influential:
        return
    for i in range(len(distances)):
        distance, weight = distances[i], weights[i]
        if weight * max(distance, 1.0) > limit:
            target_weight = target_factor * max(pooled_weights[i] - weight, 0.0)
            change = _downdate(distance, weight, target_weight, size, strength, p, False)[1]
            log_determinants[i] = log_determinant + change


# The targets: the component's variances, the other components' pooled covariance, and that pooled
# covariance times one number, so that the product of its variances is the component's.
DIAGONAL, POOLED, RESIZED = TARGETS = range(3)


@kernel
def fill_targets(k: int, sizes: Floats, moments: Floats, in_pool: Floats, out: Floats) -> float:
    """Fill `out` (3, p, p) with component k's targets; return one row's weight in the pooled ones.

    `in_pool` is 1 for a component that is part of the pooled covariance, and 0 otherwise.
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
        # One row's worth of pooled variance stops a collapse onto a few close points.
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
    tie_variances: Floats,
    target: Floats,
    target_factor: float,
    strength: float,
    covariance: Floats,
    loo_distances: Floats,
    log_determinants: Floats,
) -> None:
    """Fill a component's shrunk covariance, and the results of `leave_one_out` under it.

    `tie_variances` has the shape of `points`, or no rows if there are no ties.
    """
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
    for j in range(len(tie_variances)):
        precision = 0.0
        for row in range(j, p):
            precision += whitener[row, j] ** 2
        for i in range(len(weights)):
            loo_distances[i] += precision * tie_variances[j, i]
