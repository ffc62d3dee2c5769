"""A finished fit: which of its components are clusters and which are noise, and its criterion.

A component is noise if it has too few rows, or if it lies outside the clusters and is far wider. If
the number of clusters is known, so is one that is far narrower.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows
from rmbc._robust.em import Candidate, squared_extent
from rmbc._robust.overlap import overlap_penalty, unseparated_groups
from rmbc._robust.sample import Sample

MAX_NOISE_COMPONENTS = 6
MIN_REGULAR_FRACTION = 0.63  # of the rows, which noise components must leave to the clusters
ISOLATED_FRACTION = 0.8  # of a component's rows, which must lie outside the others
# Beyond these ratios of variances, a component is much wider and much narrower than others.
VARIANCE_RATIO, TIGHT_RATIO = 16, 8
MIN_LOG_VOLUME_RATIO = 1.5
SMALL_FRACTION = 0.15
MOSTLY_NOISE = 0.5  # of the rows; a fit with more noise has probably lost a cluster
MIN_CLUSTER_ROWS, TINY_ROWS = 15, 2.5
PENALISED_COLUMNS = 8


class ComponentGeometry:
    """Compares the widths and positions of a finished candidate's components."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate, self.mixture = candidate, candidate.mixture()

    @cached_property
    def _distances(self) -> Floats:
        rows = self.candidate.sample.rows
        return for_rows(self.mixture, rows).squared_distances(rows)

    @cached_property
    def inside(self) -> np.ndarray:
        """Whether each point lies inside each component's ellipsoid, with the shape (M, n)."""
        n_observed = np.maximum(self.candidate.sample.n_observed, 1)
        return self._distances <= squared_extent(self.candidate.df, n_observed)

    def kurtoses(self) -> Floats:
        """Return each component's excess kurtosis (Mardia's) per feature: -1.2 if it is uniform."""
        resp, distances = self.candidate.responsibilities[:-1], np.minimum(self._distances, 1e50)
        p = np.broadcast_to(self.candidate.sample.n_observed, resp.shape[1])
        n_cells, sums = np.maximum(resp @ p, 1e-50), np.vecdot(resp, distances)
        squares = np.vecdot(resp, distances**2) / np.maximum(sums / n_cells, 1e-50) ** 2
        return (squares - resp @ (p * (p + 2))) / n_cells

    def pooled(self, components: Integers) -> Floats:
        """Return the mean covariance of these components, weighted by their sizes."""
        sizes = self.candidate.sizes[components]
        return np.einsum("k,kij->ij", sizes / sizes.sum(), self.mixture.covariances[components])

    def is_wide(self, k: int, others: Integers) -> bool:
        """Return whether k is much wider than the others in one direction, and wider in all."""
        whitener = self.mixture.factors[0][k]
        ratios = np.linalg.eigvalsh(whitener @ self.pooled(others) @ whitener.T)
        log_volume_ratio = -np.log(np.maximum(ratios, 1e-300)).sum() / 2
        return bool(ratios[0] <= 1 / VARIANCE_RATIO and log_volume_ratio > MIN_LOG_VOLUME_RATIO)

    def volume_ratio(self, k: int, others: Integers) -> float:
        """Return the geometric mean of the ratios of k's variances to those of the others."""
        difference = self.mixture.factors[1][k] - np.linalg.slogdet(self.pooled(others))[1]
        return math.exp(difference / self.candidate.sample.p)

    def is_isolated(self, k: int, others: Integers) -> bool:
        """Return whether most of k's points lie outside the ellipsoids of the others."""
        resp = self.candidate.responsibilities[k]
        return bool(resp @ self.inside[others].any(axis=0) <= (1 - ISOLATED_FRACTION) * resp.sum())

    def find_noise(self, knows_k: bool) -> np.ndarray:
        """Return a mask of the noise components."""
        sizes, (p, n) = self.candidate.sizes, self.candidate.sample.points.shape
        volumes, is_noise = self.mixture.factors[1], np.zeros(len(sizes), bool)
        is_broad = volumes >= self.candidate.typical(volumes) - p * math.log(TIGHT_RATIO)
        if knows_k and sizes[is_broad].sum() > MIN_REGULAR_FRACTION * n:
            for k in np.flatnonzero(~is_broad).tolist():
                is_noise[k] = self.is_isolated(k, np.flatnonzero(is_broad))
        widest = np.flatnonzero(~is_noise)[np.argsort(-volumes[~is_noise])]
        max_noise = np.sum(sizes[widest].sum() - sizes[widest].cumsum() > MIN_REGULAR_FRACTION * n)
        for n_noise in range(min(max_noise, MAX_NOISE_COMPONENTS), 0, -1):
            wide, rest = widest[:n_noise], widest[n_noise:]
            # Without K, nothing would bring back a real cluster, or several that are fitted as one.
            is_small = sizes[wide].max() < SMALL_FRACTION * min(n, 4 * sizes[rest].mean())
            if (knows_k or is_small) and all(
                self.is_wide(k, rest) and self.is_isolated(k, rest) for k in wide[::-1]
            ):
                is_noise[wide] = True
                break
        tiny = max(0.1 * sizes[~is_noise].mean(), TINY_ROWS)
        return is_noise | (sizes < min(MIN_CLUSTER_ROWS, tiny, sizes[~is_noise].max()))


_FEW_ROWS, _MUCH_NOISE = 0.03, 0.08  # as fractions of all rows


# Thinning takes most rows where they are densest, which flattens clusters and lowers their gain.
# A component with very few rows gains for other reasons, and pays in full.
_THINNED_PENALTY, _MIN_THINNED_ROWS = 0.35, 9


def least_gain(n: int, p: int) -> float:
    """Return the log likelihood that a richer model must gain on n rows of p columns."""
    return (min(p, PENALISED_COLUMNS) + 3) * math.log(n) / 2


def component_penalty(sample: Sample, knows_k: bool) -> float:
    """Return the log likelihood that one more component must gain."""
    if knows_k:
        return (sample.p + 3) * math.log(sample.n) / 2
    # In choosing K, further columns cost enough through leaving rows out, and are often idle.
    return least_gain(sample.n, sample.p) * (_THINNED_PENALTY if sample.is_thinned else 1)


def penalised_score(candidate: Candidate, knows_k: bool) -> float:
    """Return the score, less the penalty for the components and for learned histograms."""
    share = candidate.responsibilities[-1].mean() if candidate.sample.learns else 0.0
    count = candidate.n_components + min(share / _MUCH_NOISE, 1)
    if candidate.sample.is_thinned and not knows_k:
        count += np.sum(candidate.sizes < _MIN_THINNED_ROWS) * (1 / _THINNED_PENALTY - 1)
    return candidate.score - count * component_penalty(candidate.sample, knows_k)


@dataclass(frozen=True, eq=False)
class ScoredFit:
    """A finished candidate, with a mask of its noise components and the scores that rank it."""

    geometry: ComponentGeometry
    is_noise: np.ndarray
    knows_k: bool = True
    # The other fits that nearly tied with this one.
    rivals: list["ScoredFit"] = field(default_factory=list)

    @classmethod
    def of(cls, candidate: Candidate, knows_k: bool) -> "ScoredFit":
        """Find a candidate's noise components. A flat background gets the rules for no K."""
        geometry = ComponentGeometry(candidate)
        return cls(geometry, geometry.find_noise(knows_k and candidate.sample.learns), knows_k)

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
        return component_penalty(self.candidate.sample, self.knows_k)

    @cached_property
    def penalised_score(self) -> float:
        """The candidate's score, less the penalty for its components and for learned histograms."""
        return penalised_score(self.candidate, self.knows_k)

    @cached_property
    def criterion(self) -> float:
        """The penalised score, less the penalty for clusters that overlap."""
        candidate, normal = self.candidate, self.geometry.mixture.select(self.clusters)
        # Near their centres, where the valleys are, t clusters are as narrow as their scatters.
        clusters = replace(normal, covariances=candidate.scatters[self.clusters])
        resp = candidate.responsibilities[self.clusters]
        kurtosis = float(normal.weights @ self.geometry.kurtoses()[self.clusters])
        return self.penalised_score - overlap_penalty(clusters, resp, kurtosis)

    @cached_property
    def has_overlap(self) -> bool:
        """Whether some two clusters have no valley between them."""
        clusters = self.geometry.mixture.select(self.clusters)
        return unseparated_groups(clusters, self.candidate.sample.n).max() + 1 < len(self.clusters)

    @property
    def noise_fraction(self) -> float:
        """The fraction of the rows that are in no cluster."""
        return float(1 - self.candidate.sizes[self.clusters].sum() / self.candidate.sample.n)

    @property
    def has_eroded_clusters(self) -> bool:
        """Whether the background holds most rows, or some of which many are inside a cluster."""
        resp = self.candidate.responsibilities[-1]
        inside = resp @ self.geometry.inside[self.clusters].any(axis=0)
        many = max((1 - ISOLATED_FRACTION) * resp.sum(), _FEW_ROWS * len(resp))
        return bool(resp.mean() > MOSTLY_NOISE or inside > many)

    @property
    def separation(self) -> float:
        """The sum over the columns of log(1 + between-cluster / within-cluster variance)."""
        clusters = self.geometry.mixture.select(self.clusters)
        between = clusters.weights @ (clusters.means - clusters.weights @ clusters.means) ** 2
        return float(np.log1p(between / np.diag(self.geometry.pooled(self.clusters))).sum())

    def relabelled_to(self, n_clusters: int) -> "ScoredFit | None":
        """Make the smallest clusters noise, or the largest noise components clusters.

        Return None if that cannot give `n_clusters`. New noise must be isolated, and a minority.
        """
        sizes, is_noise = self.candidate.sizes, np.ones_like(self.is_noise)
        kept = np.lexsort((-sizes, self.is_noise))[:n_clusters]
        is_noise[kept] = False
        demoted = np.flatnonzero(is_noise & ~self.is_noise).tolist()
        is_minority = sizes[kept].sum() > MIN_REGULAR_FRACTION * self.candidate.sample.n
        is_allowed = all(is_minority and self.geometry.is_isolated(k, kept) for k in demoted)
        relabelled = ScoredFit(self.geometry, is_noise, self.knows_k)
        return relabelled if is_allowed and len(kept) == n_clusters else None
