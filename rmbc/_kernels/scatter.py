"""The S-estimator of location and scatter: its random start and its fixed-point step."""

import numpy as np

from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats, Integers, kernel
from rmbc._kernels.loss import Loss, rho_slope, squared_m_scale
from rmbc._kernels.moments import subset_moments, weighted_moments
from rmbc._kernels.selection import median, order_statistic


@kernel
def concentrate(
    points: Floats, rows: Integers, floors: Floats, mean: Floats, covariance: Floats
) -> float:
    """Fit to `rows`, then to the half of the points nearest to that fit.

    Returns the logarithm of median(d^2) det(covariance)^(1/p), the size of the half's ellipsoid.
    """
    p, n = points.shape
    whitener, distances, inside = np.empty((p, p)), np.empty(n), np.empty(n)
    subset_moments(points, rows, mean, covariance)
    log_determinant = 0.0
    for turn in range(2):  # a loop, so that these calls are compiled once
        log_determinant = whiten_singular(covariance, floors, whitener)
        mahalanobis(points, mean, whitener, distances)
        if turn == 0:
            # The margin takes in the rows drawn, which are equally far but for rounding.
            radius = order_statistic(distances, n // 2 - 1) * (1 + 1e-9)
            for i in range(n):
                inside[i] = distances[i] <= radius
            weighted_moments(points, inside, mean, covariance)
    return np.log(median(distances)) + log_determinant / p


@kernel
def s_step(
    points: Floats,
    weights: Floats,
    loss: Loss,
    squared_constant: float,
    floors: Floats,
    mean: Floats,
    covariance: Floats,
    whitener: Floats,
    squared_distances: Floats,
) -> float:
    """Take one weighted fixed-point step, in place; return the new log determinant.

    `squared_distances` holds those under the current estimate, and then those under the new one,
    whose M-scale is the tuning constant c. These are steps (c) to (f) of the paper's section 4.
    """
    p, n = points.shape
    inverse = 1.0 / squared_m_scale(squared_distances, weights, loss, squared_constant)
    damped = np.empty(n)
    for i in range(n):
        damped[i] = weights[i] * rho_slope(min(squared_distances[i] * inverse, 1.0), loss)
    weighted_moments(points, damped, mean, covariance)
    log_determinant = whiten_singular(covariance, floors, whitener)
    mahalanobis(points, mean, whitener, squared_distances)
    factor = squared_m_scale(squared_distances, weights, loss, squared_constant) / squared_constant
    for j in range(p):
        factor = max(factor, floors[j] / covariance[j, j])
    shrink, root_shrink = 1.0 / factor, factor**-0.5
    for row in range(p):
        for column in range(p):
            covariance[row, column] *= factor
            whitener[row, column] *= root_shrink
    for i in range(n):
        squared_distances[i] *= shrink
    return log_determinant + p * np.log(factor)
