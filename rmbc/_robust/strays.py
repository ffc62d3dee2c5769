"""Components that describe outliers, and not a cluster."""

import math
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._robust import tails
from rmbc._robust.em import Candidate
from rmbc.mixture import squared_radius

MAX_NOISE_COMPONENTS = 6
MIN_REGULAR_FRACTION = 0.5
ISOLATED_FRACTION = 0.8
# A ratio of variances, beyond which one component is much wider or tighter than others.
VARIANCE_RATIO = 16
SMALL_FRACTION = 0.15
FLAT_KURTOSIS = 2.3  # a uniform has 1.8, and a normal 3
DENSITY_RATIO = 8  # a ratio of densities
MIN_CLUSTER_ROWS = 15


class ComponentGeometry:
    """How a finished candidate's components compare with each other."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate, self.mixture = candidate, candidate.mixture()

    @cached_property
    def _inside(self) -> np.ndarray:
        sample = self.candidate.sample
        return self.mixture.squared_distances(sample.points.T) <= tails.squared_extent(
            self.candidate.df, sample.p
        )

    def pooled(self, components: Integers) -> Floats:
        """Give the mean covariance of these components."""
        sizes = self.candidate.sizes[components]
        return np.einsum("k,kij->ij", sizes / sizes.sum(), self.mixture.covariances[components])

    def _variance_ratios(self, k: int, others: Integers) -> Floats:
        """Give the others' variances over this component's, in rising order of direction."""
        whitener = self.mixture.factors[0][k]
        return np.linalg.eigvalsh(whitener @ self.pooled(others) @ whitener.T)

    def _is_wide(self, k: int, others: Integers, ratio: float) -> bool:
        """Tell whether a component's variance is `ratio` times the others' in two directions."""
        return bool(self._variance_ratios(k, others)[:2].max() <= 1 / ratio)

    def is_isolated(self, k: int, others: Integers) -> bool:
        """Tell whether a component's points lie outside the ellipsoids of these others."""
        resp = self.candidate.responsibilities[k]
        return bool(resp @ self._inside[others].any(axis=0) <= (1 - ISOLATED_FRACTION) * resp.sum())

    def is_tight(self, k: int, others: Integers) -> bool:
        """Tell whether a component is much tighter than the others in most directions."""
        return bool(np.median(self._variance_ratios(k, others)) > VARIANCE_RATIO)

    def surrounds(self, k: int, others: Integers) -> bool:
        """Tell whether a component is much wider in most directions, with another in its core."""
        offsets = (self.candidate.means[others] - self.candidate.means[k]) @ self.mixture.factors[
            0
        ][k].T
        in_core = np.sum(offsets**2, axis=1).min() < squared_radius(self.candidate.sample.p, 0.5)
        return bool(in_core and np.median(self._variance_ratios(k, others)) < 1 / VARIANCE_RATIO)

    def _is_flat(self, k: int, others: Integers) -> bool:
        """Tell whether a component is more uniform than normal in its two widest columns."""
        candidate = self.candidate
        wide = np.argsort(np.diag(self.pooled(others)) / np.diag(candidate.scatters[k]))[:2]
        rows = np.flatnonzero(candidate.responsibilities[k] > 0.01)
        squares = (candidate.sample.points[wide][:, rows] - candidate.means[k, wide, None]) ** 2
        resp = candidate.responsibilities[k, rows] / candidate.responsibilities[k, rows].sum()
        squares /= np.maximum(squares @ resp, 1e-300)[:, None]
        return bool(np.mean(squares**2 @ resp) < FLAT_KURTOSIS)

    def _is_diffuse(self, k: int, others: Integers) -> bool:
        """Tell scattered outliers from a wide cluster: they are also sparse, all around or flat."""
        if not (self._is_wide(k, others, VARIANCE_RATIO) and self.is_isolated(k, others)):
            return False
        sizes = self.candidate.sizes
        small = sizes[k] < SMALL_FRACTION * min(self.candidate.sample.n, 4 * sizes[others].mean())
        return bool(small or self.surrounds(k, others) or self._is_flat(k, others))

    def find_noise(self) -> np.ndarray:
        """Mark the clouds of outliers, and the components with too few rows to be a cluster."""
        sizes, is_noise = self.candidate.sizes, np.zeros(self.candidate.n_components, bool)
        widest = np.argsort(-self.mixture.factors[1])
        remaining = sizes.sum() - sizes[widest].cumsum()
        max_noise = int(np.sum(remaining > MIN_REGULAR_FRACTION * self.candidate.sample.n))
        for n_noise in range(min(max_noise, MAX_NOISE_COMPONENTS), 0, -1):
            if all(self._is_diffuse(k, widest[n_noise:]) for k in widest[n_noise - 1 :: -1]):
                is_noise[widest[:n_noise]] = True
                break
        # A cloud that two normals fit better than one has a piece that is no denser than the rest.
        log_peaks = np.log(sizes) - 0.5 * self.mixture.factors[1]
        ceiling = log_peaks[is_noise].max(initial=-np.inf) + math.log(DENSITY_RATIO)
        for rank in range(is_noise.sum(), max_noise):
            k = widest[rank]
            if log_peaks[k] > ceiling or not self._is_wide(
                k, widest[rank + 1 :], VARIANCE_RATIO / 4
            ):
                break
            is_noise[k] = True
        return is_noise | (sizes < min(MIN_CLUSTER_ROWS, 0.1 * sizes[~is_noise].mean()))
