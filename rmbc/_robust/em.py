"""EM for a mixture of normal or t components with shrunk covariances, plus a background.

Each point's density is computed with that point left out of the component. So a component that
collapses onto a few points gains no likelihood.

`Candidate` is the algorithm. The functions above it handle the tails and the shrinkage.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from rmbc._kernels.densities import LOG_2PI, posteriors
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.moments import component_moments
from rmbc._robust import components
from rmbc._robust.components import Component
from rmbc._robust.kernels import background
from rmbc._robust.kernels.shrinkage import DIAGONAL, POOLED, RESIZED, TARGETS, fill_targets
from rmbc._robust.sample import Sample
from rmbc._validation import MAX_FEATURES
from rmbc.mixture import OUTLIER_LEVEL, Mixture

NORMAL_DF = math.inf
DF_CHOICES = (NORMAL_DF, 16.0, 8.0, 4.0)


def fill_deviances(
    distances: Floats, log_determinants: Floats, df: float, p: Integers | int, out: Floats
) -> float:
    """Fill `out` with the deviances at these squared distances; return the omitted constant.

    A deviance is -2 log density, less a constant that depends only on `df` and the number of
    features `p`. If each point has its own `p`, nothing is omitted.
    """
    if df == NORMAL_DF:
        np.add(distances, log_determinants, out=out)
    else:
        np.log(np.add(distances, df, out=out), out=out)
        out *= df + p
        out += log_determinants
    if isinstance(p, int):
        return _constant(df, p)
    out += _constants(df)[p]
    return 0.0


def _constant(df: float, p: int) -> float:
    if df == NORMAL_DF:
        return p * LOG_2PI
    gammas = math.lgamma(df / 2) - math.lgamma((df + p) / 2)
    return 2 * gammas + p * math.log(math.pi) - df * math.log(df)


@functools.cache
def _constants(df: float) -> Floats:
    return np.array([_constant(df, p) for p in range(MAX_FEATURES + 1)])


def t_weights(distances: Floats, df: float, p: Integers | int) -> Floats:
    """Return the weight of each squared distance in a t component's mean and scatter."""
    return (df + p) / (df + distances)


def best_scale(distances: Floats, df: float, p: Integers | int) -> float:
    """Return the multiple of the scatter under which these squared distances are most likely."""
    if df == NORMAL_DF:
        return max(float(distances.mean() / np.mean(p)), 1e-6)
    scale = 1.0
    for _ in range(3):
        weights = t_weights(distances / scale, df, p)
        scale = max(float(weights @ distances / np.sum(p * weights)), 1e-6)
    return scale


def variance_factor(df: float) -> float:
    """Return the factor that turns a scatter matrix into a covariance."""
    return 1.0 if df == NORMAL_DF else df / (df - 2)


def squared_extent(df: float, p: Integers) -> Floats:
    """Return the squared Mahalanobis distance that contains nearly all of a component's points.

    The distance is measured with the covariance, not with the scatter matrix.
    """
    t_extent = 0.0 if df == NORMAL_DF else p * special.fdtri(p, df, 0.99) / variance_factor(df)
    return np.maximum(special.chdtri(p, 1 - OUTLIER_LEVEL), t_extent)


def tail_penalty(df: float, n: int) -> float:
    """Return the log-likelihood penalty for t components.

    It stops a few mild outliers from making the whole model heavy-tailed.
    """
    return 0.0 if df == NORMAL_DF else math.log(n)


# The target's weight, in rows per feature. The smallest leaves even a very thin cluster unchanged.
STRENGTHS = (1e-9, 1e-4, 0.003, 0.03, 0.25, 1.0, 2.0, 4.0, 8.0, 16.0, 64.0, 256.0)
# Log likelihood per covariance parameter. Without it, free covariances would fit the ways in which
# real clusters depart from normality, and not the clusters themselves.
PARAMETER_PENALTY = 0.3


class Shrinkage(NamedTuple):
    """How one component's covariance is shrunk.

    `target` is the target in use. `levels` holds, for each target, the index in `STRENGTHS` that
    was best at the last tuning.
    """

    target: int = RESIZED
    levels: tuple[int, ...] = (4, 4, 4)

    def strength(self, p: int) -> float:
        """Return the target's weight, as a number of rows."""
        return STRENGTHS[self.levels[self.target]] * p

    def retuned(self, objective: Callable[[int, float], float], p: int) -> "Shrinkage":
        """Return the shrinkage that maximises `objective(target, strength)`, by hill climbing."""
        optima = [_hill_climb(objective, target, self.levels[target], p) for target in TARGETS]
        values, levels = zip(*optima, strict=True)
        return Shrinkage(values.index(max(values)), levels)


def _hill_climb(
    objective: Callable[[int, float], float], target: int, start: int, p: int
) -> tuple[float, int]:
    """Move along `STRENGTHS` from `start` to a local maximum; return its value and index."""
    level, best = start, objective(target, STRENGTHS[start] * p)
    for step in (1, -1):
        while 0 <= level + step < len(STRENGTHS):
            value = objective(target, STRENGTHS[level + step] * p)
            if value < best - step * 1e-3:  # a tie goes to the stronger shrinkage
                break
            best, level = value, level + step
        if level != start:
            break
    return round(best, 6), level


def covariance_penalty(
    target: int, strength: float, size: float, p: int, has_others: bool
) -> float:
    """Return the log-likelihood penalty for one component's shrunk covariance.

    One term counts the effective parameters. The other corrects for the `n_fitted` parameters of
    the target that were estimated from the component's points, with no point left out.
    """
    n_fitted = p if target == DIAGONAL or not has_others else int(target != POOLED)
    intensity = strength / (size + strength)
    n_effective = (1 - intensity) * p * (p + 1) / 2 + intensity * n_fitted
    return intensity * n_fitted * size / max(size - 3, 1) + PARAMETER_PENALTY * n_effective


# The histograms' log density is on average this much below a cluster's, or they would fit one.
BACKGROUND_MARGIN = 3.0
MIN_COMPONENT_SIZE = 1.5
# Below this many rows per feature and component, no default shrinkage is good enough to start with.
SCARCE_ROWS = 12
# A leave-one-out step can lower the score, so a run stops after this many without a new best.
PATIENCE = 10


class Candidate:
    """A mixture of M components and a background, which EM improves in place.

    Attributes
    ----------
    responsibilities : ndarray of shape (M + 1, n)
        Each point's posterior probabilities. The last row is the background's.
    df : float
        The degrees of freedom that all components have; `NORMAL_DF` if they are normal.
    sizes, means, scatters : ndarray of shapes (M,), (M, p), (M, p, p)
        Each component's total responsibility, mean and shrunk scatter matrix.
    distances, log_determinants : ndarray of shape (M, n)
        Each point's squared Mahalanobis distance, and the scatter's log determinant, when the
        component is fitted without that point.
    in_pool : ndarray of shape (M,)
        1 if a component is part of the other components' pooled target, and 0 if it is noise.
    score : float
        The leave-one-out log likelihood, less the penalties for the covariances and the tails.
    """

    def __init__(self, sample: Sample, responsibilities: Floats, df: float) -> None:
        self.sample, self.responsibilities, self.df = sample, responsibilities, df
        self.n_components = n_components = len(responsibilities) - 1
        p, n = sample.points.shape
        self.sizes, self.means = np.empty(n_components), np.zeros((n_components, p))
        self.scatters = np.empty((n_components, p, p))
        self.distances = np.zeros((n_components, n)) + sample.n_observed
        self.log_determinants = np.empty((n_components, n))
        # With fewer rows than features the best shrinkage is strong, so tuning starts there.
        self.shrinkages = [Shrinkage(levels=(10, 10, 10)) if n < p * n_components else Shrinkage()]
        self.shrinkages *= n_components
        self.in_pool = np.ones(n_components)
        self.score, self.n_iter, self.converged = -math.inf, 0, False
        self._has_parameters = False
        self._masses, self._moments = np.empty(n_components), np.zeros((n_components, p, p))
        self._deviances = np.empty_like(responsibilities)
        self._shares = np.empty_like(sample.bin_widths)
        self._log_weights, self._intercepts = np.empty((2, len(responsibilities)))

    @classmethod
    def from_labels(
        cls, sample: Sample, labels: Integers, n_components: int, df: float
    ) -> "Candidate":
        """Start from a partition, in which the label `n_components` is the background."""
        return cls(sample, (labels == np.arange(n_components + 1)[:, None]).astype(float), df)

    def extended_to(self, sample: Sample) -> "Candidate":
        """Return the same components and background, with responsibilities for another sample."""
        sample = replace(sample, learns=self.sample.learns)
        extended = Candidate(sample, np.empty((len(self.responsibilities), sample.n)), self.df)
        extended.shrinkages, extended.in_pool = list(self.shrinkages), self.in_pool.copy()
        extended.means[:], extended.scatters[:] = self.means, self.scatters
        extended._log_weights, extended._has_parameters = self._log_weights, True
        for k, (mean, scatter) in enumerate(zip(self.means, self.scatters, strict=True)):
            whitener, log_determinant = components.whitener_of(scatter, sample.floors)
            distances, changes = components.distances_from(sample, mean, whitener)
            distances += components.tie_distances(sample, whitener)
            extended.distances[k] = np.fmin(distances, 1e300)
            extended.log_determinants[k] = log_determinant + changes
        extended._shares = self._shares.copy()
        extended._evaluate_histograms(np.zeros(sample.n))
        densities = extended.distances, extended.log_determinants, self.df
        extended._e_step(*densities, extended.responsibilities)
        return extended

    def mixture(self) -> Mixture:
        """Return the components as a normal mixture, without the background."""
        covariances = self.scatters * variance_factor(self.df)
        return Mixture(self.sizes / self.sizes.sum(), self.means, covariances)

    def final_mixture(self) -> Mixture:
        """Return `mixture`, widened where the points have heavier tails than the t."""
        mixture, sample = self.mixture(), self.sample
        resp = sample.weighted(self.responsibilities[: self.n_components])
        covariances = mixture.covariances.copy()
        if self.df != NORMAL_DF:
            squares = np.sum(resp * np.minimum(self.distances, 1e100), axis=1)
            expected = np.sum(resp * sample.n_observed, axis=1) * variance_factor(self.df)
            covariances *= np.maximum(squares / np.maximum(expected, 1e-100), 1)[:, None, None]
        return Mixture(mixture.weights, mixture.means, covariances)

    def labels(self) -> Integers:
        """Return each point's most probable component, or `n_components` for the background."""
        return self.responsibilities.argmax(axis=0)

    def smallest_size(self) -> float:
        """Return the smallest sum of responsibilities among the components."""
        return float(self.responsibilities[: self.n_components].sum(axis=1).min())

    def log_densities(self, resp: Floats | None = None) -> Floats:
        """Return each point's leave-one-out log density, as of the E-step that gave `resp`."""
        largest = (self._intercepts[:, None] - 0.5 * self._deviances).max(axis=0)
        return largest - np.log((self.responsibilities if resp is None else resp).max(axis=0))

    def _covariance_penalty(self, k: int, target: int, strength: float) -> float:
        return covariance_penalty(
            target, strength, self.sizes.item(k), self.sample.p, self.n_components > 1
        )

    def _tune_shrinkage(
        self, k: int, whole: Component, targets: Floats, pool_factor: float
    ) -> None:
        """Choose component k's shrinkage by its penalised leave-one-out likelihood."""
        rows, p = np.flatnonzero(self.responsibilities[k] > 0.01), self.sample.p
        resp = self.sample.weighted(self.responsibilities[k])[rows]
        (distances, log_dets, deviances), scatter = np.empty((3, len(rows))), np.empty((p, p))
        members = self.sample.take(rows)
        component = Component(members, whole.weights[rows], whole.pooled_weights[rows], *whole[3:])

        def objective(target: int, strength: float) -> float:
            target_factor = 0.0 if target == DIAGONAL else pool_factor
            component.shrink(targets[target], target_factor, strength, scatter, distances, log_dets)
            fill_deviances(distances, log_dets, self.df, members.n_observed, deviances)
            return -0.5 * float(resp @ deviances) - self._covariance_penalty(k, target, strength)

        self.shrinkages[k] = self.shrinkages[k].retuned(objective, p)

    def _update_moments(self, weights: Floats) -> None:
        sample = self.sample
        if sample.missing is None:
            component_moments(sample.points, weights, self._masses, self.means, self._moments)
        else:
            for k, own in enumerate(weights):
                previous = self.means[k].copy(), self.scatters[k]
                if not self._has_parameters:
                    previous = components.observed_moments(sample, own)
                results = self.means[k], self._moments[k]
                self._masses[k] = components.expected_moments(sample, own, previous, *results)
        if sample.tie_variances is not None:
            added = weights @ sample.tie_variances.T / np.maximum(self._masses, 1e-100)[:, None]
            self._moments.reshape(self.n_components, -1)[:, :: sample.p + 1] += added
        self._has_parameters = True

    def _learn_background(self, weights: Floats) -> None:
        """Fit the histograms to these weights, and flatten them if as dense as a cluster."""
        sample = self.sample
        typical = self.typical(self.log_determinants[:, np.argmax(sample.n_observed)])
        least = (typical + sample.p * (LOG_2PI + 1)) / 2 + BACKGROUND_MARGIN
        bins = sample.cells[0], weights, sample.bin_widths
        total = background.fit_histograms(*bins, least, self._shares)
        self._evaluate_histograms(weights / total)

    def _evaluate_histograms(self, own: Floats) -> None:
        bins, log_volumes = self.sample.cells
        self._deviances[-1] = 2 * log_volumes
        background.add_deviances(bins, own, self._shares, self._deviances[-1])

    def typical(self, values: Floats) -> float:
        """Return the median of the components' values, weighted by their rows unless noise."""
        order = values.argsort()
        counts = (self.sizes * self.in_pool)[order].cumsum()
        return values[order[counts.searchsorted(counts[-1] / 2)]]

    def _m_step(self, tune: bool) -> float:
        """Estimate the components from the responsibilities; return the covariance penalty."""
        sample, p = self.sample, self.sample.p
        resp = sample.weighted(self.responsibilities)
        totals = resp.sum(axis=1)
        self.sizes = np.maximum(totals[: self.n_components], 1e-9)
        weights = resp[: self.n_components]
        self._log_weights = np.log(np.maximum(totals, 0.5) / sample.n)
        if self.df != NORMAL_DF:
            weights = weights * t_weights(self.distances, self.df, sample.n_observed)
        self._update_moments(weights)
        targets = np.empty((len(TARGETS), p, p))
        pooled_weights = self.in_pool @ weights
        penalty = 0.0
        for k in range(self.n_components):
            pool_factor = fill_targets(k, self._masses, self._moments, self.in_pool, targets)
            statistics = self._masses[k], self.means[k], self._moments[k]
            component = Component(sample, weights[k], pooled_weights, *statistics)
            if tune:
                self._tune_shrinkage(k, component, targets, pool_factor)
            target, strength = self.shrinkages[k].target, self.shrinkages[k].strength(p)
            results = self.scatters[k], self.distances[k], self.log_determinants[k]
            target_factor = 0.0 if target == DIAGONAL else pool_factor
            component.shrink(targets[target], target_factor, strength, *results)
            penalty += self._covariance_penalty(k, target, strength)
        if not self.n_iter or (sample.learns and totals[-1] > 1):
            self._learn_background(resp[-1] * sample.learns)
        return penalty

    def _e_step(self, distances: Floats, log_dets: Floats, df: float, resp: Floats) -> float:
        """Fill `resp`; return the log likelihood less the tail penalty."""
        intercepts, component_deviances = self._intercepts, self._deviances[: self.n_components]
        intercepts[:] = self._log_weights
        constant = fill_deviances(
            distances, log_dets, df, self.sample.n_observed, component_deviances
        )
        intercepts[: self.n_components] -= 0.5 * constant
        likelihood = posteriors(self._deviances, -0.5, intercepts, resp)
        if self.sample.weights is not None:
            likelihood = float(self.sample.weights @ self.log_densities(resp))
        return float(likelihood) - tail_penalty(df, self.sample.n)

    def _tune_tails(self) -> None:
        """Choose `df` by the leave-one-out likelihood, with the best scale for each choice."""
        is_member, p = self.responsibilities[: self.n_components] > 0.5, self.sample.n_observed
        member_distances = self.distances[is_member]
        member_p = p if isinstance(p, int) else p[np.nonzero(is_member)[1]]
        if not len(member_distances):
            return
        scratch, scores = np.empty_like(self.responsibilities), {}
        for df in DF_CHOICES:
            scale = best_scale(member_distances, df, member_p)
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
        """Take one EM step. With `tune`, also choose the shrinkage and the tails again."""
        penalty = self._m_step(tune)
        if tune and self.n_iter:
            self._tune_tails()
        resp = self.responsibilities
        self.score = self._e_step(self.distances, self.log_determinants, self.df, resp) - penalty
        self.n_iter += 1

    def run(self, max_iter: int, tol: float, tune_every: int = 0) -> "Candidate":
        """Step until the score changes by less than `tol` or stalls, or a component empties.

        Every `tune_every`-th step tunes. If that is 0, only the first step tunes, and only when
        rows are scarce.
        """
        scarce = self.sample.n < SCARCE_ROWS * self.n_components * self.sample.p
        best_score, best_iteration = -math.inf, 0
        self.converged = True
        for iteration in range(max_iter):
            if self.n_iter and self.smallest_size() < MIN_COMPONENT_SIZE:
                return self
            previous_score = self.score
            self.step(iteration % tune_every == 0 if tune_every else scarce and iteration == 0)
            if self.score > best_score + tol:
                best_score, best_iteration = self.score, iteration
            if abs(self.score - previous_score) < tol or iteration >= best_iteration + PATIENCE:
                return self
        self.converged = False
        return self
