"""Each point's distance from a shrunk component, had that been fitted without the point."""

import math

from rmbc._kernels.jit import Floats, inline, kernel

# Above this, the series below gives the logarithm to 1e-9.
_NEAR_ONE = 0.8
# A point enters a pooled target by its offset from another mean. That offset is taken to be the
# one from this mean, but no longer than is usual within a component: so much for each feature.
_LENT_DISTANCE, _MOST_LENT = 2.0, 0.7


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
    loan: float,
    size: float,
    strength: float,
    p: int,
    near_one: bool,
) -> tuple[float, float]:
    """Give the squared distance and the change of the log determinant, without the point."""
    pushed = size / max(size - weight, 1e-3)  # the mean moves away from the point
    own = weight / (size + strength)
    lent = min(loan * min(distance, _LENT_DISTANCE * p), _MOST_LENT)
    volume = max(1.0 - own * pushed * distance - lent, 1e-12)
    rest = max(1.0 - own - min(loan, _MOST_LENT), 1e-3)
    return pushed * pushed * rest * distance / volume, _log(volume, near_one) - p * _log(
        rest, near_one
    )


@kernel
def hold_out(
    distances: Floats,
    weights: Floats,
    pooled_weights: Floats,
    lending: float,
    size: float,
    strength: float,
    log_determinant: float,
    p: int,
    held_distances: Floats,
    log_determinants: Floats,
) -> None:
    """Fill each point's squared distance and log determinant under the refit without it.

    The component's covariance is (scatter + strength target) / (size + strength), and the points
    had `weights` in it. Through the target, a point also had the weight `lending` times its
    weight in the other components.
    """
    limit = (1.0 - _NEAR_ONE - _LENT_DISTANCE * p * lending) * max(size - 1.0, 1e-3)
    influential = 0
    for i in range(len(distances)):
        distance, weight = distances[i], weights[i]
        loan = lending * max(pooled_weights[i] - weight, 0.0)
        held, change = _downdate(distance, weight, loan, size, strength, p, True)
        held_distances[i], log_determinants[i] = held, log_determinant + change
        influential += weight * max(distance, 1.0) > limit
    for i in range(len(distances) if influential else 0):
        distance, weight = distances[i], weights[i]
        if weight * max(distance, 1.0) > limit:
            loan = lending * max(pooled_weights[i] - weight, 0.0)
            change = _downdate(distance, weight, loan, size, strength, p, False)[1]
            log_determinants[i] = log_determinant + change
