"""Each point's distance from a shrunk component, had that been fitted without the point."""

import math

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
