"""EM for clusters with heavy tails, and the choice among its runs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from competitors._tails import TailedMixture
from rmbc._diagnostics import Evidence
from rmbc._kernels.densities import posteriors
from rmbc._kernels.distances import whiten_singular
from rmbc._kernels.jit import Floats
from rmbc._kernels.moments import weighted_moments
from rmbc.mixture import Mixture

SHORT_STEPS = 10
_COLLAPSED_VARIANCE = 1e8  # floors: a width of 1e-5 of the features' spread


class EMRun:
    """One run of EM, from a mixture."""

    def __init__(self, points: Floats, floors: Floats, mixture: TailedMixture) -> None:
        self.points, self.floors, self.mixture = points, floors, mixture
        self.distances = mixture.squared_distances(points.T)
        self.responsibilities = np.empty_like(self.distances)
        self.n_iter, self.converged = 0, False
        self._e_step()

    def _e_step(self) -> None:
        joint = self.mixture.log_joint(self.distances)
        self.log_likelihood = posteriors(joint, 1.0, np.zeros(len(joint)), self.responsibilities)

    def step(self) -> None:
        """Improve each cluster for the present shares: mean and scatter, and then the tails."""
        p, sizes = len(self.points), np.maximum(self.responsibilities.sum(axis=1), 1e-100)
        weights = self.responsibilities * self.mixture.influence(self.distances)
        means, scatters = self.mixture.means.copy(), self.mixture.covariances.copy()
        # With fewer points the likelihood has no bound, so such a cluster stays as it is.
        for k in np.flatnonzero(sizes > p + 1):
            mass = weighted_moments(self.points, weights[k], means[k], scatters[k])
            scatters[k] *= mass / sizes[k]
            whiten_singular(scatters[k], self.floors, np.empty((p, p)))
        updated = replace(
            self.mixture, weights=sizes / sizes.sum(), means=means, covariances=scatters
        )
        self.distances = updated.squared_distances(self.points.T)
        self.mixture = updated.with_updated_tails(self.distances, self.responsibilities)
        self._e_step()
        self.n_iter += 1

    def advance(self, max_iter: int, tol: float) -> Self:
        """Step until a step gains less than `tol` for each point, or `max_iter` are taken."""
        while self.n_iter < max_iter and not self.converged:
            before = self.log_likelihood
            self.step()
            self.converged = self.log_likelihood - before < tol * self.points.shape[1]
        return self

    @property
    def has_enough_rows(self) -> bool:
        """Whether no cluster has so few points that it could be thin by chance."""
        return bool(self.responsibilities.sum(axis=1).min() > 3 * len(self.points))

    @property
    def has_collapsed(self) -> bool:
        """Whether a cluster lies flat on tied values, where the likelihood has no bound."""
        units = np.sqrt(self.floors)
        scatters = self.mixture.covariances / units[:, None] / units
        return bool(np.linalg.eigvalsh(scatters).min() < _COLLAPSED_VARIANCE)

    @property
    def has_split_a_cluster(self) -> bool:
        """Whether the cores of two clusters have no valley between them."""
        mixture, X = self.mixture, self.points.T
        labels = Mixture(mixture.weights, mixture.means, mixture.covariances).classify(X)
        return Evidence.of(X, labels, len(mixture.weights), [], None).unseparated is not None


def _finish(runs: list[EMRun], max_iter: int, tol: float) -> EMRun:
    """Take the best run to its end; if a cluster then collapses, the next best."""
    ranked = sorted(runs, key=lambda run: (run.has_enough_rows, run.log_likelihood), reverse=True)
    intact = (run for run in ranked if not run.advance(max_iter, tol).has_collapsed)
    return next(intact, ranked[0])


def best_run(searches: list[Iterator[EMRun]], max_iter: int, tol: float) -> EMRun:
    """Choose among the searches' first runs that look sound, and failing that among all runs.

    The likelihood alone would often merge two clusters, to give the outliers one of their own.
    """
    steps = min(SHORT_STEPS, max_iter)
    firsts = [next(search).advance(steps, tol) for search in searches]
    plausible = [run for run in firsts if run.has_enough_rows and not run.has_split_a_cluster]
    if plausible and not (best := _finish(plausible, max_iter, tol)).has_collapsed:
        return best
    others = [run.advance(steps, tol) for search in searches for run in search]
    return _finish(firsts + others, max_iter, tol)
