"""A finished fit: which of its components are clusters and which are noise, and its criterion.

A component is noise if it has too few rows, or if it lies outside the clusters and is far wider. If
the number of clusters is known, so is one that is far narrower.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows
from rmbc._robust.em import Candidate, squared_extent
from rmbc._robust.overlap import overlap_penalty, unseparated_groups
from rmbc._robust.split_merge import gains_over_background
from rmbc.mixture import squared_radius

MAX_NOISE_COMPONENTS = 6
MIN_REGULAR_FRACTION = 0.63  # of the rows, which noise components must leave to the clusters
ISOLATED_FRACTION = 0.8  # of a component's rows, which must lie outside the others
# Beyond these ratios of variances, a component is much wider and much narrower than others.
VARIANCE_RATIO, TIGHT_RATIO = 16, 8
MIN_LOG_VOLUME_RATIO = 1.5
SMALL_FRACTION = 0.15
MIN_CLUSTER_ROWS, TINY_ROWS = 15, 2.5


class ComponentGeometry:
    """Compares the widths and positions of a finished candidate's components."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate, self.mixture = candidate, candidate.mixture()

    @cached_property
    def inside(self) -> np.ndarray:
        """Whether each point lies inside each component's ellipsoid, with the shape (M, n)."""
        sample = self.candidate.sample
        distances = for_rows(self.mixture, sample.rows).squared_distances(sample.rows)
        return distances <= squared_extent(self.candidate.df, np.maximum(sample.n_observed, 1))

    def pooled(self, components: Integers) -> Floats:
        """Return the mean covariance of these components, weighted by their sizes."""
        sizes = self.candidate.sizes[components]
        return np.einsum("k,kij->ij", sizes / sizes.sum(), self.mixture.covariances[components])

    def _variance_ratios(self, k: int, others: Integers) -> Floats:
        """Return the others' variance divided by k's, in each principal direction, ascending."""
        whitener = self.mixture.factors[0][k]
        return np.linalg.eigvalsh(whitener @ self.pooled(others) @ whitener.T)

    def _is_wide(self, k: int, others: Integers) -> bool:
        """Return whether k is much wider than the others in one direction, and in all."""
        ratios = self._variance_ratios(k, others)
        log_volume_ratio = -np.log(np.maximum(ratios, 1e-300)).sum() / 2
        return bool(ratios[0] <= 1 / VARIANCE_RATIO and log_volume_ratio > MIN_LOG_VOLUME_RATIO)

    def is_isolated(self, k: int, others: Integers) -> bool:
        """Return whether most of k's points lie outside the ellipsoids of the others."""
        resp = self.candidate.responsibilities[k]
        return bool(resp @ self.inside[others].any(axis=0) <= (1 - ISOLATED_FRACTION) * resp.sum())

    @cached_property
    def is_tight(self) -> np.ndarray:
        """Whether each component is much narrower than the typical one, over all axes."""
        volumes = self.mixture.factors[1] / self.candidate.sample.p
        return volumes < self.candidate.typical(volumes) - math.log(TIGHT_RATIO)

    def surrounds(self, k: int, others: Integers) -> bool:
        """Return whether k is much wider in most directions, with another's mean in its core."""
        means, whitener = self.candidate.means, self.mixture.factors[0][k]
        offsets = (means[others] - means[k]) @ whitener.T
        in_core = np.sum(offsets**2, axis=1).min() < squared_radius(self.candidate.sample.p, 0.5)
        return bool(in_core and np.median(self._variance_ratios(k, others)) < 1 / VARIANCE_RATIO)

    def _is_diffuse(self, k: int, others: Integers) -> bool:
        """Return whether k is wide, and also small or around a cluster, as a real one seldom is."""
        sizes = self.candidate.sizes
        small = sizes[k] < SMALL_FRACTION * min(self.candidate.sample.n, 4 * sizes[others].mean())
        return self._is_wide(k, others) and bool(small or self.surrounds(k, others))

    def find_noise(self, knows_k: bool) -> np.ndarray:
        """Return a mask of the noise components."""
        sizes, is_noise = self.candidate.sizes, np.zeros(self.candidate.n_components, bool)
        least, broad = MIN_REGULAR_FRACTION * self.candidate.sample.n, ~self.is_tight
        if knows_k and sizes[broad].sum() > least:
            for k in np.flatnonzero(self.is_tight).tolist():
                is_noise[k] = self.is_isolated(k, np.flatnonzero(broad))
        widest = np.argsort(-self.mixture.factors[1])
        widest = widest[~is_noise[widest]]
        is_odd = self._is_wide if knows_k else self._is_diffuse
        remaining = sizes[widest].sum() - sizes[widest].cumsum()
        max_noise = int(np.sum(remaining > least))
        for n_noise in range(min(max_noise, MAX_NOISE_COMPONENTS), 0, -1):
            odd, rest = widest[:n_noise], widest[n_noise:]
            if all(is_odd(k, rest) and self.is_isolated(k, rest) for k in odd[::-1]):
                is_noise[odd] = True
                break
        tiny = max(0.1 * sizes[~is_noise].mean(), TINY_ROWS)
        return is_noise | (sizes < min(MIN_CLUSTER_ROWS, tiny, sizes[~is_noise].max()))


_FEW_ROWS, MUCH_NOISE = 0.03, 0.08  # as fractions of all rows
_MIN_BINS, _ROWS_PER_BIN = 12, 10


@dataclass(frozen=True, eq=False)
class ScoredFit:
    """A finished candidate, with a mask of its noise components and the scores that rank it."""

    geometry: ComponentGeometry
    is_noise: np.ndarray
    # The other fits that nearly tied with this one.
    rivals: list["ScoredFit"] = field(default_factory=list)

    @classmethod
    def of(cls, candidate: Candidate, knows_k: bool) -> "ScoredFit":
        """Find a candidate's noise components."""
        geometry = ComponentGeometry(candidate)
        return cls(geometry, geometry.find_noise(knows_k))

    @property
    def candidate(self) -> Candidate:
        """The fitted mixture."""
        return self.geometry.candidate

    @cached_property
    def clusters(self) -> Integers:
        """The indices of the components that are clusters."""
        return np.flatnonzero(~self.is_noise)

    @property
    def component_penalty(self) -> float:
        """The log likelihood that one more component must gain."""
        sample = self.candidate.sample
        return (sample.p + 3) * math.log(sample.n) / 2

    @cached_property
    def penalised_score(self) -> float:
        """The candidate's score, less the penalty for its components and for learned histograms."""
        candidate = self.candidate
        learned = candidate.sample.learns * min(
            candidate.responsibilities[-1].mean() / MUCH_NOISE, 1
        )
        return candidate.score - (candidate.n_components + learned) * self.component_penalty

    @cached_property
    def criterion(self) -> float:
        """The penalised score, less the penalty for clusters that overlap."""
        clusters = self.geometry.mixture.select(self.clusters)
        resp = self.candidate.responsibilities
        return self.penalised_score - overlap_penalty(clusters, resp[self.clusters])

    @cached_property
    def n_separated(self) -> int:
        """The number of groups of clusters that have valleys between them."""
        clusters = self.geometry.mixture.select(self.clusters)
        return int(unseparated_groups(clusters, self.candidate.sample.n).max()) + 1

    @property
    def has_overlap(self) -> bool:
        """Whether some two clusters have no valley between them."""
        return self.n_separated < len(self.clusters)

    @property
    def noise_fraction(self) -> float:
        """The fraction of the rows that are in no cluster."""
        return float(1 - self.candidate.sizes[self.clusters].sum() / self.candidate.sample.n)

    @property
    def has_eroded_clusters(self) -> bool:
        """Whether the background holds most rows, or some of which many are inside a cluster."""
        resp = self.candidate.responsibilities[self.candidate.n_components :].sum(axis=0)
        inside = resp @ self.geometry.inside[self.clusters].any(axis=0)
        return bool(
            resp.mean() > 0.5
            or inside > max((1 - ISOLATED_FRACTION) * resp.sum(), _FEW_ROWS * len(resp))
        )

    @property
    def separation(self) -> float:
        """The sum over the columns of log(1 + between-cluster / within-cluster variance)."""
        clusters = self.geometry.mixture.select(self.clusters)
        between = clusters.weights @ (clusters.means - clusters.weights @ clusters.means) ** 2
        return float(np.log1p(between / np.diag(self.geometry.pooled(self.clusters))).sum())

    @cached_property
    def n_modes(self) -> int:
        """The number of clusters, plus the number of gaps along their main axes.

        Several clusters in a line can be fitted as one long component, or by the background.
        Splitting once may not raise the score, although splitting at every gap would.
        """
        candidate, n_modes = self.candidate, len(self.clusters)
        labels = candidate.labels()
        for k in (*self.clusters, candidate.n_components):
            points = candidate.sample.points[:, labels == k]
            if (n_bins := points.shape[1] // _ROWS_PER_BIN) >= _MIN_BINS:
                projections = np.linalg.eigh(np.atleast_2d(np.cov(points)))[1][:, -1] @ points
                projections -= np.median(projections)
                limits = tuple(np.quantile(projections, [0.05, 0.95]))
                counts = np.histogram(projections, min(n_bins, 100), limits)[0]
                empty = counts < 0.1 * counts.mean()
                n_modes += int(np.sum(empty[1:] & ~empty[:-1]))
        return n_modes

    def _weakest_first(self) -> Integers:
        """Sort the components by the likelihood that their points would lose in the background."""
        candidate = self.candidate
        gains = gains_over_background(candidate, self.geometry.mixture.factors[1])
        gains = np.maximum(gains + np.log(candidate.sizes / candidate.sample.n), 0.1)
        # A tight clump counts for no more than a typical cluster of the same size.
        return np.argsort(candidate.sizes * np.minimum(gains, np.median(gains[self.clusters])))

    def demoted_to(self, n_clusters: int) -> "ScoredFit | None":
        """Relabel the weakest clusters as noise until `n_clusters` remain.

        Return None unless those clusters are isolated, and leave most rows to the others.
        """
        candidate, is_noise, ranked = self.candidate, self.is_noise.copy(), self._weakest_first()
        surplus = ranked[~is_noise[ranked]][: len(self.clusters) - n_clusters]
        is_noise[surplus] = True
        kept = np.flatnonzero(~is_noise)
        is_small = candidate.sizes[kept].sum() > MIN_REGULAR_FRACTION * candidate.sample.n
        can_demote = is_small and all(self.geometry.is_isolated(k, kept) for k in surplus)
        return ScoredFit(self.geometry, is_noise) if can_demote else None

    def promoted_to(self, n_clusters: int) -> "ScoredFit | None":
        """Relabel the strongest noise components as clusters until there are `n_clusters`.

        A component that surrounds a cluster is not eligible. Return None if too few are.
        """
        noise = (k for k in self._weakest_first()[::-1] if self.is_noise[k])
        eligible = [k for k in noise if not self.geometry.surrounds(k, self.clusters)]
        missing, is_noise = n_clusters - len(self.clusters), self.is_noise.copy()
        is_noise[eligible[:missing]] = False
        return ScoredFit(self.geometry, is_noise) if len(eligible) >= missing else None
