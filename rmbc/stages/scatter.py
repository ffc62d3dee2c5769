"""The S-estimate of one group's location and scatter: its random start and its iteration."""

from typing import NamedTuple

import numpy as np

from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats
from rmbc._kernels.loss import Loss, tuning_constant
from rmbc._kernels.scatter import concentrate, s_step
from rmbc._kernels.selection import random_subsets


class Scatter(NamedTuple):
    """An S-estimate, and the points' squared distances under it."""

    mean: Floats
    covariance: Floats
    squared_distances: Floats
    n_iter: int
    converged: bool


def random_start(
    points: Floats, floors: Floats, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Give the mean and covariance of the tightest half found from random sets of p + 1 points."""
    p, n = points.shape
    means, covariances = np.empty((n_draws, p)), np.empty((n_draws, p, p))
    sizes = [
        concentrate(points, rows, floors, means[draw], covariances[draw])
        for draw, rows in enumerate(random_subsets(rng, n, p + 1, n_draws))
    ]
    best = np.argmin(sizes)
    return means[best], covariances[best]


def iterate(
    points: Floats,
    weights: Floats,
    loss: Loss,
    floors: Floats,
    start: tuple[Floats, Floats],
    max_iter: int,
    tol: float,
) -> Scatter:
    """Take S steps until det(covariance)^(1/p) changes by less than `tol` of itself."""
    p, n = points.shape
    mean, covariance = start[0].copy(), start[1].copy()
    whitener, distances = np.empty((p, p)), np.empty(n)
    whiten_singular(covariance, floors, whitener)
    mahalanobis(points, mean, whitener, distances)
    constant, previous = tuning_constant(p, loss) ** 2, np.inf
    for iteration in range(1, max_iter + 1):
        log_determinant = s_step(
            points, weights, loss, constant, floors, mean, covariance, whitener, distances
        )
        if abs(log_determinant - previous) < p * tol:
            return Scatter(mean, covariance, distances, iteration, True)
        previous = log_determinant
    return Scatter(mean, covariance, distances, max_iter, False)
