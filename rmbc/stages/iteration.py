"""From centres to a mixture: an S-estimate for each, and then the framework with S steps."""

from typing import NamedTuple

import numpy as np

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.distances import whiten_singular
from rmbc._kernels.jit import Floats
from rmbc._kernels.loss import BISQUARE, OPTIMAL, tuning_constant
from rmbc._kernels.scatter import s_step
from rmbc.framework import fit_mixture
from rmbc.mixture import Mixture, squared_radius
from rmbc.stages import scatter
from rmbc.stages.centres import nearest_centre

N_SCATTER_DRAWS = 20


class Normals(NamedTuple):
    """K normal components, and the squared distances (K, n) of the sample from them."""

    means: Floats
    covariances: Floats
    whiteners: Floats
    log_determinants: Floats
    squared_distances: Floats

    @classmethod
    def of(cls, mixture: Mixture, points: Floats) -> "Normals":
        """Take the components of a mixture."""
        distances = mixture.squared_distances(points.T)
        return cls(mixture.means, mixture.covariances, *mixture.factors, distances)

    def copy(self) -> "Normals":
        """Give components that can be changed in place."""
        return Normals(*(array.copy() for array in self))


class SStep:
    """The normal density and the S-estimator's step, for `fit_mixture`."""

    def __init__(self, points: Floats, floors: Floats) -> None:
        self.points, self.floors = points, floors

    def log_densities(self, components: Normals) -> Floats:
        """Give the normal log densities."""
        constants = components.log_determinants + len(self.points) * LOG_2PI
        return -0.5 * (components.squared_distances + constants[:, None])

    def update(self, components: Normals, responsibilities: Floats) -> Normals:
        """Take an S step for each component that has any weight."""
        new = components.copy()
        constant = tuning_constant(len(self.points)) ** 2
        for k in np.flatnonzero(responsibilities.max(axis=1) > 1e-100):
            state = new.means[k], new.covariances[k], new.whiteners[k], new.squared_distances[k]
            new.log_determinants[k] = s_step(
                self.points, responsibilities[k], OPTIMAL, constant, self.floors, *state
            )
        return new

    def divergence(self, new: Normals, old: Normals) -> float:
        """Give the sum of KL(new || old) over the components."""
        shifts = old.whiteners @ (new.means - old.means)[:, :, None]
        traces = np.sum(old.whiteners @ new.covariances * old.whiteners)
        log_ratios = np.sum(old.log_determinants - new.log_determinants)
        return float(0.5 * (traces + np.sum(shifts**2) - new.means.size + log_ratios))


def starting_mixture(
    points: Floats, centres: Floats, floors: Floats, rng: np.random.Generator
) -> Mixture:
    """Fit a bisquare S-estimator to the points nearest to each centre."""
    n_components, p = centres.shape
    means = centres.copy()
    labels, nearest = nearest_centre(points, means)
    median_radius = squared_radius(p, 0.5)
    covariances = np.empty((n_components, p, p))
    for k in range(n_components):
        group = points.compress(labels == k, axis=1)
        if group.shape[1] > 3 * p:
            start = scatter.random_start(group, floors, N_SCATTER_DRAWS, rng)
            ones = np.ones(group.shape[1])
            fit = scatter.iterate(group, ones, BISQUARE, floors, start, 150, 1e-4)
            means[k] = fit.mean
            covariances[k] = fit.covariance * np.median(fit.squared_distances) / median_radius
        else:
            covariances[k] = np.eye(p) * np.median(nearest) / median_radius
        whiten_singular(covariances[k], floors, np.empty((p, p)))
    equal = np.full(n_components, 1 / n_components)
    distances = Mixture(equal, means, covariances).squared_distances(points.T)
    regular = distances.min(axis=0) <= squared_radius(p)
    counts = np.maximum(np.bincount(distances.argmin(axis=0)[regular], minlength=n_components), 1)
    return Mixture(counts / counts.sum(), means, covariances)


def iterate(
    base: SStep, start: Mixture, max_iter: int = 79, tol: float = 1e-4
) -> tuple[Mixture, int, bool]:
    """Run the framework from `start`; give the mixture, the iterations and convergence."""
    components = Normals.of(start, base.points)
    fit = fit_mixture(base, start.weights, components, max_iter=max_iter, tol=tol)
    mixture = Mixture(fit.weights, fit.components.means, fit.components.covariances)
    return mixture, fit.n_iter, fit.converged
