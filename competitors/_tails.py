"""The distributions that TMixture and ContaminatedMixture fit.

`covariances` holds the scatter matrices. Squared distances and responsibilities (`resp`) have the
shape (K, n), and tail parameters the shape (K, 1).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, Mixture, squared_radius

MIN_DF, MAX_DF = 1.0, 200.0
MIN_GOOD, MAX_GOOD = 0.5, 1 - 1e-6
MIN_INFLATION = 1.001


def _weighted_mean(values: Floats, resp: Floats) -> Floats:
    return (np.vecdot(values, resp) / np.maximum(resp.sum(axis=1), 1e-300))[:, None]


@dataclass(frozen=True, eq=False)
class TailedMixture(Mixture, ABC):
    """A mixture whose clusters are scale mixtures of normals: each row draws a random scale."""

    @abstractmethod
    def _log_unit_density(self, distances: Floats) -> Floats:
        """Return the log densities for scatter matrices of determinant 1."""

    @abstractmethod
    def _tail_probability(self, distances: Floats) -> Floats:
        """Return each cluster's probability of a larger squared distance."""

    @abstractmethod
    def _draw_scales(self, labels: Integers, rng: np.random.Generator) -> Floats:
        """Draw the factors that turn normal offsets from the means into heavy-tailed ones."""

    @abstractmethod
    def influence(self, distances: Floats) -> Floats:
        """Return each point's expected precision: its weight in a cluster's mean and scatter."""

    @abstractmethod
    def with_updated_tails(self, distances: Floats, resp: Floats) -> Self:
        """Return a copy with updated tail parameters, which never lower the likelihood."""

    def log_joint(self, squared_distances: Floats) -> Floats:
        """Return log(weight * density) at these squared distances."""
        log_peaks = np.log(self.weights) - self.factors[1] / 2
        return log_peaks[:, None] + self._log_unit_density(squared_distances)

    def classify(self, X: ArrayLike, level: float = OUTLIER_LEVEL) -> Integers:
        """Return each row's most probable cluster, or -1 outside every region of `level`."""
        distances = self.squared_distances(X)
        outside = np.all(self._tail_probability(distances) < 1 - level, axis=0)
        return np.where(outside, OUTLIER, self.log_joint(distances).argmax(axis=0))

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Draw n rows; return them and their clusters."""
        X, labels = super().sample(n, rng)
        offsets = self._draw_scales(labels, rng)[:, None] * (X - self.means[labels])
        return self.means[labels] + offsets, labels


@dataclass(frozen=True, eq=False)
class StudentMixture(TailedMixture):
    """A mixture of t distributions. `by_chi2` selects TMixture's outlier rule "chi2"."""

    df: Floats
    by_chi2: bool = False

    def classify(self, X: ArrayLike, level: float = OUTLIER_LEVEL) -> Integers:
        """Return each row's most probable cluster, or -1 for an outlier at `level`."""
        if not self.by_chi2:
            return super().classify(X, level)
        distances = self.squared_distances(X)
        labels = self.log_joint(distances).argmax(axis=0)
        assigned_distances = distances[labels, np.arange(len(labels))]
        return np.where(
            assigned_distances > squared_radius(self.n_features, level), OUTLIER, labels
        )

    def _log_unit_density(self, distances: Floats) -> Floats:
        df, p = self.df, self.n_features
        gammas = special.gammaln((df + p) / 2) - special.gammaln(df / 2)
        return gammas - p / 2 * np.log(math.pi * df) - (df + p) / 2 * np.log(1 + distances / df)

    def _tail_probability(self, distances: Floats) -> Floats:
        return special.fdtrc(self.n_features, self.df, distances / self.n_features)

    def _draw_scales(self, labels: Integers, rng: np.random.Generator) -> Floats:
        df = self.df[labels, 0]
        return np.sqrt(df / rng.chisquare(df))

    def influence(self, distances: Floats) -> Floats:
        """Return (df + p) / (df + squared distance)."""
        return (self.df + self.n_features) / (self.df + distances)

    def with_updated_tails(self, distances: Floats, resp: Floats) -> Self:
        """Take a Newton step in log df, for each cluster whose likelihood it raises.

        The usual EM update of the degrees of freedom needs hundreds of steps on light tails.
        """
        df, p = self.df, self.n_features
        halves, excess = np.array([df + p, df]) / 2, (distances - p) / (df + distances)
        slope = np.subtract(*special.digamma(halves))
        slope += _weighted_mean(excess - np.log(1 + distances / df), resp)
        curvature = np.subtract(*special.zeta(2, halves)) / 2
        curvature += _weighted_mean((distances / df - excess) / (df + distances), resp)
        step = np.clip(slope / np.maximum(-slope - df * curvature, 1e-100), -0.7, 0.7)
        proposal = replace(self, df=np.clip(df * np.exp(step), MIN_DF, MAX_DF))
        gains = _weighted_mean(
            proposal._log_unit_density(distances) - self._log_unit_density(distances), resp
        )
        return replace(self, df=np.where(gains > 0, proposal.df, df))


@dataclass(frozen=True, eq=False)
class ContaminatedNormals(TailedMixture):
    """A mixture of contaminated normals.

    In each cluster, a proportion `good` of the points is normal. The others form the wide part,
    whose covariance is `inflation` times as large.
    """

    good: Floats
    inflation: Floats

    def wide_log_odds(self, distances: Floats) -> Floats:
        """Return the log odds that a point of a cluster belongs to its wide part."""
        prior = -special.logit(self.good) - self.n_features / 2 * np.log(self.inflation)
        return prior + (1 - 1 / self.inflation) / 2 * distances

    def _wide_probability(self, distances: Floats) -> Floats:
        return 1 / (1 + np.exp(-np.clip(self.wide_log_odds(distances), -700, 50)))

    def _log_unit_density(self, distances: Floats) -> Floats:
        log_peaks = np.log1p(-self.good) - self.n_features / 2 * (np.log(self.inflation) + LOG_2PI)
        odds = self.wide_log_odds(distances)
        narrow = np.maximum(-odds, 0) + np.log(1 + np.exp(-np.minimum(np.abs(odds), 50)))
        return log_peaks - distances / (2 * self.inflation) + narrow

    def _tail_probability(self, distances: Floats) -> Floats:
        narrow, wide = (
            special.chdtrc(self.n_features, distances / by) for by in (1, self.inflation)
        )
        return self.good * narrow + (1 - self.good) * wide

    def _draw_scales(self, labels: Integers, rng: np.random.Generator) -> Floats:
        is_good = rng.random(len(labels)) < self.good[labels, 0]
        return np.sqrt(np.where(is_good, 1.0, self.inflation[labels, 0]))

    def influence(self, distances: Floats) -> Floats:
        """Return the expectation of 1 for a good point and 1 / inflation for a wide one."""
        wide = self._wide_probability(distances)
        return 1 - wide + wide / self.inflation

    def with_updated_tails(self, distances: Floats, resp: Floats) -> Self:
        """Estimate `good` and `inflation` from each point's probability of being wide."""
        wide = self._wide_probability(distances)
        good = np.clip(1 - _weighted_mean(wide, resp), MIN_GOOD, MAX_GOOD)
        inflation = np.maximum(
            _weighted_mean(distances, wide * resp) / self.n_features, MIN_INFLATION
        )
        return replace(self, good=good, inflation=inflation)
