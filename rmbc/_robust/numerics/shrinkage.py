"""Covariances shrunk towards one of three targets."""

import math

import numpy as np

from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats, kernel
from rmbc._robust.numerics.held_out import leave_one_out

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
