"""A fit read as clusters and outliers, and how good those clusters are."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Integers
from rmbc._robust.em import Candidate
from rmbc._robust.moves import gains_over_background
from rmbc._robust.overlap import overlap_penalty
from rmbc._robust.strays import ComponentGeometry

MAX_DEMOTED_FRACTION = 0.3
_N_BINS, _MIN_ROWS_PER_BIN = 20, 6


@dataclass(frozen=True, eq=False)
class ScoredFit:
    """A finished candidate, of whose components those marked `stray` are outliers."""

    geometry: ComponentGeometry
    is_noise: np.ndarray

    @classmethod
    def of(cls, candidate: Candidate) -> "ScoredFit":
        """Read a candidate without knowing the number of clusters."""
        geometry = ComponentGeometry(candidate)
        return cls(geometry, geometry.find_noise())

    @property
    def candidate(self) -> Candidate:
        """The fit that is read."""
        return self.geometry.candidate

    @cached_property
    def clusters(self) -> Integers:
        """The components that are clusters."""
        return np.flatnonzero(~self.is_noise)

    @property
    def component_penalty(self) -> float:
        """The nats that one more component must gain."""
        sample = self.candidate.sample
        return (sample.p + 3) * math.log(sample.n) / 2

    @property
    def penalised_score(self) -> float:
        """The held-out log likelihood, less the price of the components."""
        return self.candidate.score - self.candidate.n_components * self.component_penalty

    @cached_property
    def criterion(self) -> float:
        """The penalised fit, less the price of clusters that overlap."""
        clusters, resp = (
            self.geometry.mixture.select(self.clusters),
            self.candidate.responsibilities,
        )
        return self.penalised_score - overlap_penalty(clusters, resp[self.clusters])

    @property
    def separation(self) -> float:
        """How far the clusters' means lie apart, column by column."""
        clusters = self.geometry.mixture.select(self.clusters)
        between = clusters.weights @ (clusters.means - clusters.weights @ clusters.means) ** 2
        return float(np.log1p(between / np.diag(self.geometry.pooled(self.clusters))).sum())

    @cached_property
    def n_modes(self) -> int:
        """The number of clusters, if each were cut at the gaps along its longest axis.

        No single split pays on a row of blobs, though cutting it at every gap does.
        """
        candidate, n_modes = self.candidate, len(self.clusters)
        labels = candidate.labels()
        for k in self.clusters:
            projections = (
                np.linalg.eigh(candidate.scatters[k])[1][:, -1]
                @ candidate.sample.points[:, labels == k]
            )
            if len(projections) >= _N_BINS * _MIN_ROWS_PER_BIN:
                projections -= np.median(projections)
                counts = np.histogram(
                    projections, _N_BINS, tuple(np.quantile(projections, [0.05, 0.95]))
                )[0]
                empty = counts < 0.1 * counts.mean()
                n_modes += int(np.sum(empty[1:] & ~empty[:-1]))
        return n_modes

    def _weakest_first(self) -> Integers:
        """Rank the components by what their points would lose in the background."""
        candidate = self.candidate
        gains = gains_over_background(candidate, self.geometry.mixture.factors[1])
        gains = np.maximum(gains + np.log(candidate.sizes / candidate.sample.n), 0.1)
        # A tight clump counts for no more than a typical cluster of as many rows.
        return np.argsort(candidate.sizes * np.minimum(gains, np.median(gains[self.clusters])))

    def demoted_to(self, n_clusters: int) -> "ScoredFit | None":
        """Call the slightest clusters outliers until `count` remain, if they are few and apart."""
        candidate, is_noise, ranked = self.candidate, self.is_noise.copy(), self._weakest_first()
        surplus = ranked[~is_noise[ranked]][: len(self.clusters) - n_clusters]
        is_noise[surplus] = True
        kept = np.flatnonzero(~is_noise)
        is_small = candidate.sizes[surplus].sum() <= MAX_DEMOTED_FRACTION * candidate.sample.n
        can_demote = is_small and all(self.geometry.is_isolated(k, kept) for k in surplus)
        return ScoredFit(self.geometry, is_noise) if can_demote else None

    def promoted_to(self, n_clusters: int) -> "ScoredFit | None":
        """Call the weightiest strays clusters until there are `count`, if enough could be one."""
        noise = (k for k in self._weakest_first()[::-1] if self.is_noise[k])
        eligible = [k for k in noise if not self.geometry.surrounds(k, self.clusters)]
        missing, is_noise = n_clusters - len(self.clusters), self.is_noise.copy()
        is_noise[eligible[:missing]] = False
        return ScoredFit(self.geometry, is_noise) if len(eligible) >= missing else None
