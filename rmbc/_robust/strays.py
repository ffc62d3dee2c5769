"""Components that describe outliers, and not a cluster."""

import math
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._robust import tails
from rmbc._robust.em import Candidate
from rmbc.mixture import squared_radius

MOST_STRAYS = 6
LEAST_REGULAR = 0.5
ISOLATED = 0.8
# A ratio of variances, beyond which one component is much wider or tighter than others.
UNLIKE = 16
SPARSE_SHARE = 0.15
FLAT_KURTOSIS = 2.3  # a uniform has 1.8, and a normal 3
AS_THIN = 8  # a ratio of densities
FEW_ROWS = 15


class Shapes:
    """How a finished candidate's components compare with each other."""

    def __init__(self, fit: Candidate) -> None:
        self.fit, self.mixture = fit, fit.mixture()

    @cached_property
    def _inside(self) -> np.ndarray:
        sample = self.fit.sample
        return self.mixture.squared_distances(sample.points.T) <= tails.reach(self.fit.df, sample.p)

    def pooled(self, components: Integers) -> Floats:
        """Give the mean covariance of these components."""
        sizes = self.fit.sizes[components]
        return np.einsum("k,kij->ij", sizes / sizes.sum(), self.mixture.covariances[components])

    def _narrowness(self, k: int, others: Integers) -> Floats:
        """Give the others' variances over this component's, in rising order of direction."""
        whitener = self.mixture.factors[0][k]
        return np.linalg.eigvalsh(whitener @ self.pooled(others) @ whitener.T)

    def _is_wide(self, k: int, others: Integers, ratio: float) -> bool:
        """Tell whether a component's variance is `ratio` times the others' in two directions."""
        return bool(self._narrowness(k, others)[:2].max() <= 1 / ratio)

    def is_isolated(self, k: int, others: Integers) -> bool:
        """Tell whether a component's points lie outside the ellipsoids of these others."""
        shares = self.fit.shares[k]
        return bool(shares @ self._inside[others].any(axis=0) <= (1 - ISOLATED) * shares.sum())

    def is_tight(self, k: int, others: Integers) -> bool:
        """Tell whether a component is much tighter than the others in most directions."""
        return bool(np.median(self._narrowness(k, others)) > UNLIKE)

    def envelops(self, k: int, others: Integers) -> bool:
        """Tell whether a component is much wider in most directions, with another in its core."""
        offsets = (self.fit.means[others] - self.fit.means[k]) @ self.mixture.factors[0][k].T
        around = np.sum(offsets**2, axis=1).min() < squared_radius(self.fit.sample.p, 0.5)
        return bool(around and np.median(self._narrowness(k, others)) < 1 / UNLIKE)

    def _is_flat(self, k: int, others: Integers) -> bool:
        """Tell whether a component is more uniform than normal in its two widest columns."""
        fit = self.fit
        wide = np.argsort(np.diag(self.pooled(others)) / np.diag(fit.scatters[k]))[:2]
        rows = np.flatnonzero(fit.shares[k] > 0.01)
        squares = (fit.sample.points[wide][:, rows] - fit.means[k, wide, None]) ** 2
        shares = fit.shares[k, rows] / fit.shares[k, rows].sum()
        squares /= np.maximum(squares @ shares, 1e-300)[:, None]
        return bool(np.mean(squares**2 @ shares) < FLAT_KURTOSIS)

    def _is_cloud(self, k: int, others: Integers) -> bool:
        """Tell scattered outliers from a wide cluster: they are also sparse, all around or flat."""
        if not (self._is_wide(k, others, UNLIKE) and self.is_isolated(k, others)):
            return False
        sizes = self.fit.sizes
        sparse = sizes[k] < SPARSE_SHARE * min(self.fit.sample.n, 4 * sizes[others].mean())
        return bool(sparse or self.envelops(k, others) or self._is_flat(k, others))

    def strays(self) -> np.ndarray:
        """Mark the clouds of outliers, and the components with too few rows to be a cluster."""
        sizes, stray = self.fit.sizes, np.zeros(self.fit.count, bool)
        widest = np.argsort(-self.mixture.factors[1])
        left = sizes.sum() - sizes[widest].cumsum()
        minority = int(np.sum(left > LEAST_REGULAR * self.fit.sample.n))
        for count in range(min(minority, MOST_STRAYS), 0, -1):
            if all(self._is_cloud(k, widest[count:]) for k in widest[count - 1 :: -1]):
                stray[widest[:count]] = True
                break
        # A cloud that two normals fit better than one has a piece that is no denser than the rest.
        heights = np.log(sizes) - 0.5 * self.mixture.factors[1]
        ceiling = heights[stray].max(initial=-np.inf) + math.log(AS_THIN)
        for place in range(stray.sum(), minority):
            k = widest[place]
            if heights[k] > ceiling or not self._is_wide(k, widest[place + 1 :], UNLIKE / 4):
                break
            stray[k] = True
        return stray | (sizes < min(FEW_ROWS, 0.1 * sizes[~stray].mean()))
