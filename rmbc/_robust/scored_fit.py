"""A finished fit: which of its components are clusters and which are noise, and its criterion.

A component is noise if it has too few rows, or if it is diffuse: much wider than the clusters,
outside them, and either small, flat or surrounding one of them.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats, Integers
from rmbc._robust.em import Candidate, squared_extent
from rmbc._robust.split_merge import gains_over_background
from rmbc.mixture import Mixture, squared_radius

MAX_NOISE_COMPONENTS = 6
MIN_REGULAR_FRACTION = 0.5  # of the rows, which diffuse components must leave to the clusters
ISOLATED_FRACTION = 0.8  # of a component's rows, which must lie outside the others
# Beyond this ratio of variances, a component is much wider or much narrower than others.
VARIANCE_RATIO = 16
SMALL_FRACTION = 0.15
FLAT_KURTOSIS = 2.3  # a uniform has 1.8, and a normal 3
DENSITY_RATIO = 8  # within this ratio, two components are about equally dense
MIN_CLUSTER_ROWS = 15


class ComponentGeometry:
    """Compares the widths and positions of a finished candidate's components."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate, self.mixture = candidate, candidate.mixture()

    @cached_property
    def _inside(self) -> np.ndarray:
        """Whether each point lies inside each component's ellipsoid, with the shape (M, n)."""
        sample = self.candidate.sample
        distances = self.mixture.squared_distances(sample.points.T)
        return distances <= squared_extent(self.candidate.df, sample.p)

    def pooled(self, components: Integers) -> Floats:
        """Return the mean covariance of these components, weighted by their sizes."""
        sizes = self.candidate.sizes[components]
        return np.einsum("k,kij->ij", sizes / sizes.sum(), self.mixture.covariances[components])

    def _variance_ratios(self, k: int, others: Integers) -> Floats:
        """Return the others' variance divided by k's, in each principal direction, ascending."""
        whitener = self.mixture.factors[0][k]
        return np.linalg.eigvalsh(whitener @ self.pooled(others) @ whitener.T)

    def _is_wide(self, k: int, others: Integers, ratio: float) -> bool:
        """Return whether k has at least `ratio` times the others' variance in two directions."""
        return bool(self._variance_ratios(k, others)[:2].max() <= 1 / ratio)

    def is_isolated(self, k: int, others: Integers) -> bool:
        """Return whether most of k's points lie outside the ellipsoids of the others."""
        resp = self.candidate.responsibilities[k]
        return bool(resp @ self._inside[others].any(axis=0) <= (1 - ISOLATED_FRACTION) * resp.sum())

    def is_tight(self, k: int, others: Integers) -> bool:
        """Return whether k is much narrower than the others in most directions."""
        return bool(np.median(self._variance_ratios(k, others)) > VARIANCE_RATIO)

    def surrounds(self, k: int, others: Integers) -> bool:
        """Return whether k is much wider in most directions, with another's mean in its core."""
        means, whitener = self.candidate.means, self.mixture.factors[0][k]
        offsets = (means[others] - means[k]) @ whitener.T
        in_core = np.sum(offsets**2, axis=1).min() < squared_radius(self.candidate.sample.p, 0.5)
        return bool(in_core and np.median(self._variance_ratios(k, others)) < 1 / VARIANCE_RATIO)

    def _is_flat(self, k: int, others: Integers) -> bool:
        """Return whether k is closer to uniform than to normal in its two widest columns."""
        candidate = self.candidate
        wide = np.argsort(np.diag(self.pooled(others)) / np.diag(candidate.scatters[k]))[:2]
        rows = np.flatnonzero(candidate.responsibilities[k] > 0.01)
        squares = (candidate.sample.points[wide][:, rows] - candidate.means[k, wide, None]) ** 2
        resp = candidate.responsibilities[k, rows] / candidate.responsibilities[k, rows].sum()
        squares /= np.maximum(squares @ resp, 1e-300)[:, None]
        return bool(np.mean(squares**2 @ resp) < FLAT_KURTOSIS)

    def _is_diffuse(self, k: int, others: Integers) -> bool:
        """Return whether k describes scattered outliers.

        A real cluster can be wide and isolated too, so k must also be small, surround a cluster, or
        be flat.
        """
        if not (self._is_wide(k, others, VARIANCE_RATIO) and self.is_isolated(k, others)):
            return False
        sizes = self.candidate.sizes
        small = sizes[k] < SMALL_FRACTION * min(self.candidate.sample.n, 4 * sizes[others].mean())
        return bool(small or self.surrounds(k, others) or self._is_flat(k, others))

    def find_noise(self) -> np.ndarray:
        """Return a mask of the noise components: the diffuse ones, and those with too few rows."""
        sizes, is_noise = self.candidate.sizes, np.zeros(self.candidate.n_components, bool)
        widest = np.argsort(-self.mixture.factors[1])
        remaining = sizes.sum() - sizes[widest].cumsum()
        max_noise = int(np.sum(remaining > MIN_REGULAR_FRACTION * self.candidate.sample.n))
        for n_noise in range(min(max_noise, MAX_NOISE_COMPONENTS), 0, -1):
            if all(self._is_diffuse(k, widest[n_noise:]) for k in widest[n_noise - 1 :: -1]):
                is_noise[widest[:n_noise]] = True
                break
        # Diffuse noise may be fitted by several normals, so add wide ones of similar density.
        log_peaks = np.log(sizes) - 0.5 * self.mixture.factors[1]
        ceiling = log_peaks[is_noise].max(initial=-np.inf) + math.log(DENSITY_RATIO)
        for rank in range(is_noise.sum(), max_noise):
            k, narrower = widest[rank], widest[rank + 1 :]
            if log_peaks[k] > ceiling or not self._is_wide(k, narrower, VARIANCE_RATIO / 4):
                break
            is_noise[k] = True
        return is_noise | (sizes < min(MIN_CLUSTER_ROWS, 0.1 * sizes[~is_noise].mean()))


# A valley this deep, as a fraction of the lower peak, fully separates two clusters.
SEPARATING_DEPTH = 0.25
_MIN_OVERLAP = 0.005
_RIDGELINE_GRID = special.expit(np.linspace(-8, 8, 33))[:, None, None]


def valley_depth(pair: Mixture) -> float:
    """Return the relative dip in the density of two normals between its modes; 0 if unimodal.

    The density is evaluated on the ridgeline, a curve between the means that contains every mode.
    """
    whiteners = pair.factors[0]
    precisions = whiteners.transpose(0, 2, 1) @ whiteners
    natural_means = precisions @ pair.means[:, :, None]
    ridge = np.linalg.solve(
        _RIDGELINE_GRID * precisions[0] + (1 - _RIDGELINE_GRID) * precisions[1],
        _RIDGELINE_GRID * natural_means[0] + (1 - _RIDGELINE_GRID) * natural_means[1],
    )
    log_densities = pair.log_density(ridge[:, :, 0])
    lower_peaks = np.minimum(
        np.maximum.accumulate(log_densities), np.maximum.accumulate(log_densities[::-1])[::-1]
    )
    return float(-np.expm1(np.min(log_densities - lower_peaks)))


def _entropy(counts: Floats) -> float:
    return float(special.entr(counts).sum() - special.entr(counts.sum(axis=0)).sum())


def overlap_penalty(clusters: Mixture, resp: Floats) -> float:
    """Return the penalty for clusters that are hard to tell apart.

    It is half the entropy of the responsibilities, plus the entropy of the labels of each pair that
    has no valley between them. The second term keeps a skewed or flat cluster whole, although two
    normals would fit it better.
    """
    sizes, overlaps = resp.sum(axis=1), np.triu(resp @ resp.T, 1)
    overlapping = np.argwhere(overlaps > _MIN_OVERLAP * np.minimum.outer(sizes, sizes))
    penalty = 0.5 * _entropy(resp)
    for pair in overlapping:
        shallowness = max(1 - valley_depth(clusters.select(pair)) / SEPARATING_DEPTH, 0)
        penalty += shallowness * _entropy(sizes[pair])
    return penalty


MAX_DEMOTED_FRACTION = 0.3
_N_BINS, _MIN_ROWS_PER_BIN = 20, 6


@dataclass(frozen=True, eq=False)
class ScoredFit:
    """A finished candidate, with a mask of its noise components and the scores that rank it."""

    geometry: ComponentGeometry
    is_noise: np.ndarray

    @classmethod
    def of(cls, candidate: Candidate) -> "ScoredFit":
        """Find a candidate's noise components, without assuming a number of clusters."""
        geometry = ComponentGeometry(candidate)
        return cls(geometry, geometry.find_noise())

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

    @property
    def penalised_score(self) -> float:
        """The candidate's score, less the penalty for its components."""
        return self.candidate.score - self.candidate.n_components * self.component_penalty

    @cached_property
    def criterion(self) -> float:
        """The penalised score, less the penalty for clusters that overlap."""
        clusters = self.geometry.mixture.select(self.clusters)
        resp = self.candidate.responsibilities
        return self.penalised_score - overlap_penalty(clusters, resp[self.clusters])

    @property
    def separation(self) -> float:
        """The sum over the columns of log(1 + between-cluster / within-cluster variance)."""
        clusters = self.geometry.mixture.select(self.clusters)
        between = clusters.weights @ (clusters.means - clusters.weights @ clusters.means) ** 2
        return float(np.log1p(between / np.diag(self.geometry.pooled(self.clusters))).sum())

    @cached_property
    def n_modes(self) -> int:
        """The number of clusters, plus the number of gaps along their main axes.

        Several clusters in a line can be fitted as one long component. Splitting it once may not
        raise the score, although splitting it at every gap would.
        """
        candidate, n_modes = self.candidate, len(self.clusters)
        labels = candidate.labels()
        for k in self.clusters:
            main_axis = np.linalg.eigh(candidate.scatters[k])[1][:, -1]
            projections = main_axis @ candidate.sample.points[:, labels == k]
            if len(projections) >= _N_BINS * _MIN_ROWS_PER_BIN:
                projections -= np.median(projections)
                limits = tuple(np.quantile(projections, [0.05, 0.95]))
                counts = np.histogram(projections, _N_BINS, limits)[0]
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

        Return None unless those clusters are isolated and hold few of the rows.
        """
        candidate, is_noise, ranked = self.candidate, self.is_noise.copy(), self._weakest_first()
        surplus = ranked[~is_noise[ranked]][: len(self.clusters) - n_clusters]
        is_noise[surplus] = True
        kept = np.flatnonzero(~is_noise)
        is_small = candidate.sizes[surplus].sum() <= MAX_DEMOTED_FRACTION * candidate.sample.n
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
