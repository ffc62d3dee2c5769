"""EM for shrunk components and a uniform background, in which no point votes for itself."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from rmbc._kernels.densities import LOG_2PI, posteriors
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.moments import component_moments
from rmbc._robust.kernels.shrinkage import (
    DIAGONAL,
    POOLED,
    RESIZED,
    TARGETS,
    fill_targets,
    fit_shrunk,
)
from rmbc._robust.sample import Sample
from rmbc.mixture import Mixture, squared_radius

NORMAL_DF = math.inf
DF_CHOICES = (NORMAL_DF, 16.0, 8.0, 4.0)


def fill_deviances(
    distances: Floats, log_determinants: Floats, df: float, p: int, out: Floats
) -> float:
    """Fill `out` with -2 log density at squared distances, less a constant; give the constant."""
    if df == NORMAL_DF:
        np.add(distances, log_determinants, out=out)
        return p * LOG_2PI
    np.log(np.add(distances, df, out=out), out=out)
    out *= df + p
    out += log_determinants
    gammas = math.lgamma(df / 2) - math.lgamma((df + p) / 2)
    return 2 * gammas + p * math.log(math.pi) - df * math.log(df)


def t_weights(distances: Floats, df: float, p: int) -> Floats:
    """Give the weights that points at these squared distances have in a t's mean and scatter."""
    return (df + p) / (df + distances)


def best_scale(distances: Floats, df: float, p: int) -> float:
    """Give the factor for the scatter under which these squared distances are most likely."""
    if df == NORMAL_DF:
        return max(float(distances.mean()) / p, 1e-6)
    scale = 1.0
    for _ in range(3):
        weights = t_weights(distances / scale, df, p)
        scale = max(float(weights @ distances / (p * weights.sum())), 1e-6)
    return scale


def variance_factor(df: float) -> float:
    """Give the covariance over the scatter."""
    return 1.0 if df == NORMAL_DF else df / (df - 2)


def squared_extent(df: float, p: int) -> float:
    """Give the squared distance, by the covariance, within which a component's own points lie."""
    t_extent = 0.0 if df == NORMAL_DF else p * special.fdtri(p, df, 0.99) / variance_factor(df)
    return max(squared_radius(p), float(t_extent))


def tail_penalty(df: float, n: int) -> float:
    """Give the nats that heavy tails must gain, so that a few near outliers do not bring them."""
    return 0.0 if df == NORMAL_DF else math.log(n)


# The weight of the target, in rows for each feature. The least leaves a thin cluster thin.
STRENGTHS = (1e-9, 1e-4, 0.003, 0.03, 0.25, 1.0, 2.0, 4.0, 8.0, 16.0, 64.0, 256.0)
# In nats. Real clusters are not normal, and free covariances would follow that instead of them.
PARAMETER_PENALTY = 0.5


class Shrinkage(NamedTuple):
    """The target in use, and for each target the place in `STRENGTHS` that last suited it."""

    target: int = RESIZED
    levels: tuple[int, ...] = (4, 4, 4)

    def strength(self, p: int) -> float:
        """Give the target's weight in rows."""
        return STRENGTHS[self.levels[self.target]] * p

    def retuned(self, objective: Callable[[int, float], float], p: int) -> "Shrinkage":
        """Climb to each target's best strength by `worth(target, strength)`, and take the best."""
        optima = [_hill_climb(objective, target, self.levels[target], p) for target in TARGETS]
        values, levels = zip(*optima, strict=True)
        return Shrinkage(values.index(max(values)), levels)


def _hill_climb(
    objective: Callable[[int, float], float], target: int, start: int, p: int
) -> tuple[float, int]:
    level, best = start, objective(target, STRENGTHS[start] * p)
    for step in (1, -1):
        while 0 <= level + step < len(STRENGTHS):
            value = objective(target, STRENGTHS[level + step] * p)
            if value < best - step * 1e-3:  # on level ground, go up
                break
            best, level = value, level + step
        if level != start:
            break
    return round(best, 6), level


def covariance_penalty(
    target: int, strength: float, size: float, p: int, has_others: bool
) -> float:
    """Give the price of a covariance's parameters, and of a target that has seen the points."""
    n_fitted = p if target == DIAGONAL or not has_others else int(target != POOLED)
    intensity = strength / (size + strength)
    n_effective = (1 - intensity) * p * (p + 1) / 2 + intensity * n_fitted
    return intensity * n_fitted * size / max(size - 3, 1) + PARAMETER_PENALTY * n_effective


MIN_COMPONENT_SIZE = 1.5
# With fewer rows than this for each feature and component, no fixed shrinkage is a fair guess.
SCARCE_ROWS = 12
# These steps need not raise the fit, so they end after so many without a new record.
PATIENCE = 10


class Candidate:
    """M components, improved in place from the points' `shares` (M + B, n) in them.

    The last B rows belong to the background's boxes. The components are normal, or t with `df`
    degrees of freedom. `distances` and `log_determinants` (M, n) are each point's under the
    component fitted without it, and `fit` is the log likelihood by those, less the prices.
    """

    def __init__(self, sample: Sample, responsibilities: Floats, df: float) -> None:
        self.sample, self.responsibilities, self.df = sample, responsibilities, df
        self.n_components = n_components = len(responsibilities) - len(sample.background)
        p, n = sample.points.shape
        self.sizes, self.means = np.empty(n_components), np.zeros((n_components, p))
        self.scatters = np.empty((n_components, p, p))
        self.distances, self.log_determinants = (
            np.full((n_components, n), float(p)),
            np.empty((n_components, n)),
        )
        self.shrinkages = [Shrinkage()] * n_components
        self.in_pool = np.ones(n_components)  # 0 for outliers, whose shape no cluster should borrow
        self.score, self.n_iter, self.converged = -math.inf, 0, False
        self._masses, self._moments = np.empty(n_components), np.zeros((n_components, p, p))
        self._deviances = np.empty_like(responsibilities)
        self._deviances[n_components:] = -2 * sample.background
        self._log_weights, self._intercepts = np.empty((2, len(responsibilities)))

    @classmethod
    def from_labels(
        cls, sample: Sample, labels: Integers, n_components: int, df: float
    ) -> "Candidate":
        """Start from a partition, in which the label `count` is the background."""
        resp = np.zeros((n_components + len(sample.background), sample.n))
        resp[labels, np.arange(sample.n)] = 1.0
        resp[n_components:] = resp[n_components] / len(sample.background)
        return cls(sample, resp, df)

    def extended_to(self, points: Floats, weights: Floats | None = None) -> "Candidate":
        """Give the same components with their shares of other points, in the same boxes."""
        sample = replace(self.sample, points=points, weights=weights)
        extended = Candidate(sample, np.empty((len(self.responsibilities), sample.n)), self.df)
        extended.shrinkages, extended.in_pool = list(self.shrinkages), self.in_pool.copy()
        extended.means[:], extended._log_weights = self.means, self._log_weights
        by_scatter = Mixture(self.sizes / self.sizes.sum(), self.means, self.scatters)
        extended.distances = by_scatter.squared_distances(sample.points.T)
        extended._e_step(
            extended.distances, by_scatter.factors[1][:, None], self.df, extended.responsibilities
        )
        return extended

    def mixture(self) -> Mixture:
        """Give the normals with the components' means and covariances, without the background."""
        covariances = self.scatters * variance_factor(self.df)
        return Mixture(self.sizes / self.sizes.sum(), self.means, covariances)

    def labels(self) -> Integers:
        """Give each point's most probable component, and `count` for the background."""
        return np.minimum(self.responsibilities.argmax(axis=0), self.n_components)

    def max_log_joint(self) -> Floats:
        """Give the largest of the weighted log densities at each point."""
        return (self._intercepts[:, None] - 0.5 * self._deviances).max(axis=0)

    def _covariance_penalty(self, k: int, target: int, strength: float) -> float:
        return covariance_penalty(
            target, strength, self.sizes.item(k), self.sample.p, self.n_components > 1
        )

    def _tune_shrinkage(
        self, k: int, weights: Floats, pooled_weights: Floats, targets: Floats, pool_factor: float
    ) -> None:
        """Choose the shrinkage under which a component best predicts its held-out points."""
        rows, p = np.flatnonzero(self.responsibilities[k] > 0.01), self.sample.p
        points = self.sample.points.take(rows, axis=1)
        resp = self.sample.weighted(self.responsibilities[k])[rows]
        (distances, log_dets, deviances), scatter = np.empty((3, len(rows))), np.empty((p, p))
        component = points, weights[rows], pooled_weights[rows], *self._statistics(k)

        def objective(target: int, strength: float) -> float:
            target_factor = pool_factor * (target != DIAGONAL)
            fit_shrunk(
                *component, targets[target], target_factor, strength, scatter, distances, log_dets
            )
            fill_deviances(distances, log_dets, self.df, p, deviances)
            return -0.5 * float(resp @ deviances) - self._covariance_penalty(k, target, strength)

        self.shrinkages[k] = self.shrinkages[k].retuned(objective, p)

    def _statistics(self, k: int) -> tuple[float, Floats, Floats, Floats]:
        return self._masses[k], self.means[k], self._moments[k], self.sample.floors

    def _m_step(self, tune: bool) -> float:
        """Estimate the components from the shares; give the price of their covariances."""
        points, p = self.sample.points, self.sample.p
        resp = self.sample.weighted(self.responsibilities)
        totals = resp.sum(axis=1)
        self.sizes, weights = (
            np.maximum(totals[: self.n_components], 1e-9),
            resp[: self.n_components],
        )
        self._log_weights = np.log(np.maximum(totals, 0.5) / self.sample.n)
        if self.df != NORMAL_DF:
            weights = weights * t_weights(self.distances, self.df, p)
        component_moments(points, weights, self._masses, self.means, self._moments)
        targets, pooled_weights, penalty = (
            np.empty((len(TARGETS), p, p)),
            self.in_pool @ weights,
            0.0,
        )
        for k in range(self.n_components):
            pool_factor = fill_targets(k, self._masses, self._moments, self.in_pool, targets)
            if tune:
                self._tune_shrinkage(k, weights[k], pooled_weights, targets, pool_factor)
            target, strength = self.shrinkages[k].target, self.shrinkages[k].strength(p)
            component = points, weights[k], pooled_weights, *self._statistics(k)
            target_factor = pool_factor * (target != DIAGONAL)
            results = self.scatters[k], self.distances[k], self.log_determinants[k]
            fit_shrunk(*component, targets[target], target_factor, strength, *results)
            penalty += self._covariance_penalty(k, target, strength)
        return penalty

    def _e_step(self, distances: Floats, log_dets: Floats, df: float, resp: Floats) -> float:
        """Fill the shares; give the log likelihood, less the price of heavy tails."""
        intercepts, component_deviances = self._intercepts, self._deviances[: self.n_components]
        intercepts[:] = self._log_weights
        intercepts[: self.n_components] -= 0.5 * fill_deviances(
            distances, log_dets, df, self.sample.p, component_deviances
        )
        likelihood = posteriors(self._deviances, -0.5, intercepts, resp)
        if self.sample.weights is not None:
            likelihood = self.sample.weights @ (self.max_log_joint() - np.log(resp.max(axis=0)))
        return float(likelihood) - tail_penalty(df, self.sample.n)

    def _tune_tails(self) -> None:
        """Choose the tails that, at the scale that suits them, best predict held-out points."""
        member_distances, p = (
            self.distances[self.responsibilities[: self.n_components] > 0.5],
            self.sample.p,
        )
        if not len(member_distances):
            return
        scratch, scores = np.empty_like(self.responsibilities), {}
        for df in DF_CHOICES:
            scale = best_scale(member_distances, df, p)
            log_dets = self.log_determinants + p * math.log(scale)
            scores[df, scale] = self._e_step(self.distances / scale, log_dets, df, scratch)
            if scores[df, scale] < max(scores.values()) - tail_penalty(df, self.sample.n):
                break
        df, scale = max(scores, key=scores.__getitem__)
        if df != self.df:
            self.df = df
            self.distances /= scale
            self.scatters *= scale
            self.log_determinants += p * math.log(scale)

    def step(self, tune: bool = False) -> None:
        """Take one step, and if asked choose the shrinkage and the tails anew."""
        penalty = self._m_step(tune)
        if tune and self.n_iter:
            self._tune_tails()
        self.score = (
            self._e_step(self.distances, self.log_determinants, self.df, self.responsibilities)
            - penalty
        )
        self.n_iter += 1

    def run(self, max_iter: int, tol: float, tune_every: int = 0) -> "Candidate":
        """Step until the fit changes by less than `tol`, or a component is about to vanish."""
        scarce = self.sample.n < SCARCE_ROWS * self.n_components * self.sample.p
        best_score, best_iteration = -math.inf, 0
        self.converged = True
        for iteration in range(max_iter):
            if (
                self.n_iter
                and self.responsibilities[: self.n_components].sum(axis=1).min()
                < MIN_COMPONENT_SIZE
            ):
                return self
            previous_score = self.score
            self.step(iteration % tune_every == 0 if tune_every else scarce and iteration == 0)
            if self.score > best_score + tol:
                best_score, best_iteration = self.score, iteration
            if abs(self.score - previous_score) < tol or iteration >= best_iteration + PATIENCE:
                return self
        self.converged = False
        return self
