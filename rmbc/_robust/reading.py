"""A fit read as clusters and outliers, and how good those clusters are."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Integers
from rmbc._robust.em import Candidate
from rmbc._robust.moves import gains_over_background
from rmbc._robust.overlap import overlap_price
from rmbc._robust.strays import Shapes

MOST_SURPLUS = 0.3
_BINS, _ROWS_IN_A_BIN = 20, 6


@dataclass(frozen=True, eq=False)
class Reading:
    """A finished candidate, of whose components those marked `stray` are outliers."""

    shapes: Shapes
    stray: np.ndarray

    @classmethod
    def of(cls, candidate: Candidate) -> "Reading":
        """Read a candidate without knowing the number of clusters."""
        shapes = Shapes(candidate)
        return cls(shapes, shapes.strays())

    @property
    def candidate(self) -> Candidate:
        """The fit that is read."""
        return self.shapes.fit

    @cached_property
    def clusters(self) -> Integers:
        """The components that are clusters."""
        return np.flatnonzero(~self.stray)

    @property
    def component_price(self) -> float:
        """The nats that one more component must gain."""
        sample = self.candidate.sample
        return (sample.p + 3) * math.log(sample.n) / 2

    @property
    def penalised(self) -> float:
        """The held-out log likelihood, less the price of the components."""
        return self.candidate.fit - self.candidate.count * self.component_price

    @cached_property
    def criterion(self) -> float:
        """The penalised fit, less the price of clusters that overlap."""
        clusters, shares = self.shapes.mixture.select(self.clusters), self.candidate.shares
        return self.penalised - overlap_price(clusters, shares[self.clusters])

    @property
    def separation(self) -> float:
        """How far the clusters' means lie apart, column by column."""
        clusters = self.shapes.mixture.select(self.clusters)
        between = clusters.weights @ (clusters.means - clusters.weights @ clusters.means) ** 2
        return float(np.log1p(between / np.diag(self.shapes.pooled(self.clusters))).sum())

    @cached_property
    def lumps(self) -> int:
        """The number of clusters, if each were cut at the gaps along its longest axis.

        No single split pays on a row of blobs, though cutting it at every gap does.
        """
        fit, count = self.candidate, len(self.clusters)
        labels = fit.labels()
        for k in self.clusters:
            places = np.linalg.eigh(fit.scatters[k])[1][:, -1] @ fit.sample.points[:, labels == k]
            if len(places) >= _BINS * _ROWS_IN_A_BIN:
                places -= np.median(places)
                counts = np.histogram(places, _BINS, tuple(np.quantile(places, [0.05, 0.95])))[0]
                empty = counts < 0.1 * counts.mean()
                count += int(np.sum(empty[1:] & ~empty[:-1]))
        return count

    def _slightest_first(self) -> Integers:
        """Rank the components by what their points would lose in the background."""
        fit = self.candidate
        gains = gains_over_background(fit, self.shapes.mixture.factors[1])
        gains = np.maximum(gains + np.log(fit.sizes / fit.sample.n), 0.1)
        # A tight clump counts for no more than a typical cluster of as many rows.
        return np.argsort(fit.sizes * np.minimum(gains, np.median(gains[self.clusters])))

    def demoted_to(self, count: int) -> "Reading | None":
        """Call the slightest clusters outliers until `count` remain, if they are few and apart."""
        fit, stray, ranked = self.candidate, self.stray.copy(), self._slightest_first()
        surplus = ranked[~stray[ranked]][: len(self.clusters) - count]
        stray[surplus] = True
        kept = np.flatnonzero(~stray)
        few = fit.sizes[surplus].sum() <= MOST_SURPLUS * fit.sample.n
        apart = few and all(self.shapes.is_isolated(k, kept) for k in surplus)
        return Reading(self.shapes, stray) if apart else None

    def promoted_to(self, count: int) -> "Reading | None":
        """Call the weightiest strays clusters until there are `count`, if enough could be one."""
        strays = (k for k in self._slightest_first()[::-1] if self.stray[k])
        eligible = [k for k in strays if not self.shapes.envelops(k, self.clusters)]
        missing, stray = count - len(self.clusters), self.stray.copy()
        stray[eligible[:missing]] = False
        return Reading(self.shapes, stray) if len(eligible) >= missing else None
