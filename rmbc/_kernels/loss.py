"""Bounded loss functions and the M-scale.

Everything is written in u = t^2, in which both losses are piecewise polynomials, so squared
distances need no root. The paper's weight W(t) is twice the derivative in u.
"""

import functools
import math

import numpy as np
from scipy import optimize, special

from rmbc._kernels.jit import Floats, helper, kernel

# (knot, slope, c0, ..., c4): slope u up to the knot, then a quartic up to u = 1, then 1.
Loss = tuple[float, float, float, float, float, float, float]

# The paper prints these rounded to two places, which leaves psi(1) != 0.
OPTIMAL: Loss = (
    4 / 9,
    9 / 6.5,
    1.792 / 3.25,
    -0.972 * 9 / 3.25,
    0.432 * 9**2 / 3.25,
    -0.052 * 9**3 / 3.25,
    0.002 * 9**4 / 3.25,
)
BISQUARE: Loss = (0.0, 3.0, 0.0, 3.0, -3.0, 1.0, 0.0)
LOSSES = {"optimal": OPTIMAL, "bisquare": BISQUARE}

# Stands for a squared scale of 0, so that it can divide.
ZERO_SCALE = 1e-150


@helper
def rho(u: float, loss: Loss) -> float:
    """Return the loss at t = sqrt(u)."""
    knot, slope, c0, c1, c2, c3, c4 = loss
    u = min(u, 1.0)
    quartic = (((c4 * u + c3) * u + c2) * u + c1) * u + c0
    return slope * u if u <= knot else quartic


@helper
def rho_slope(u: float, loss: Loss) -> float:
    """Return the derivative of the loss in u, which is W(t) / 2."""
    knot, slope, _, c1, c2, c3, c4 = loss
    cubic = max(((4 * c4 * u + 3 * c3) * u + 2 * c2) * u + c1, 0.0)
    inner = slope if u <= knot else cubic
    return inner if u < 1.0 else 0.0


@functools.cache
def tuning_constant(p: int, loss: Loss = OPTIMAL) -> float:
    """Solve E rho(sqrt(Y) / c) = 1/2 for c, with Y chi-squared on p degrees of freedom."""
    knot, slope, *quartic = loss

    def excess(squared: float) -> float:
        def moment(power: int, low: float, high: float) -> float:
            below = special.chdtr(p + 2 * power, squared * np.array([low, high]))
            return special.poch(p / 2, power) * (2 / squared) ** power * (below[1] - below[0])

        middle = sum(c * moment(power, knot, 1.0) for power, c in enumerate(quartic))
        return slope * moment(1, 0.0, knot) + middle + special.chdtrc(p, squared) - 0.5

    return math.sqrt(optimize.brentq(excess, 0.1 * p, 20.0 * p, xtol=1e-14))


@kernel
def squared_m_scale(squared_distances: Floats, weights: Floats, loss: Loss, guess: float) -> float:
    """Solve mean rho(d / s) = 1/2 for s^2, by safeguarded Newton steps in log s^2."""
    total_weight = at_zero = 0.0
    for i in range(len(weights)):
        total_weight += weights[i]
        at_zero += weights[i] if squared_distances[i] == 0.0 else 0.0
    if at_zero >= 0.5 * total_weight:
        return ZERO_SCALE
    log_scale, low, high, reach = math.log(guess), -np.inf, np.inf, 1.0
    for _ in range(200):
        inverse = math.exp(-log_scale)
        mass = steepness = 0.0
        for i in range(len(weights)):
            u = min(squared_distances[i] * inverse, 1.0)
            mass += weights[i] * rho(u, loss)
            steepness += weights[i] * u * rho_slope(u, loss)
        excess = mass - 0.5 * total_weight
        if abs(excess) <= 1e-6 * steepness:
            # The error after this last step is its square.
            log_scale += excess / steepness if steepness > 0.0 else 0.0
            break
        if excess > 0.0:
            low = log_scale
        else:
            high = log_scale
        if abs(excess) < reach * steepness:
            log_scale += excess / steepness
        else:
            log_scale += math.copysign(reach, excess)
            reach *= 2
        if not low < log_scale < high:
            log_scale = 0.5 * (low + high)
        if high - low < 1e-12:
            break
        log_scale = min(max(log_scale, -700.0), 700.0)
    return max(math.exp(log_scale), ZERO_SCALE)
