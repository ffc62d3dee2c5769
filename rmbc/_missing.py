"""Rows with missing cells, which are evaluated by the marginal distribution of the other cells."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.marginals import marginal_mahalanobis
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, Mixture, feature_major


def with_medians(X: Floats) -> Floats:
    """Return the rows with each column's median in place of NaN, or X itself if it has none."""
    missing = np.isnan(X)
    return np.where(missing, np.nanmedian(X, axis=0), X) if missing.any() else X


def marginal_distances(
    points: Floats, missing: np.ndarray, mean: Floats, whitener: Floats
) -> tuple[Floats, Floats]:
    """Return the squared Mahalanobis distances of the observed cells of `points` (p, n).

    The second array turns the covariance's log determinant into each point's marginal one.
    """
    out = np.empty((2, points.shape[1]))
    marginal_mahalanobis(points, missing, mean, whitener, out)
    return out[0], out[1]


class MarginalMixture(Mixture):
    """A normal mixture whose methods accept rows with NaN."""

    @classmethod
    def of(cls, mixture: Mixture) -> "MarginalMixture":
        """Return the same mixture."""
        return cls(mixture.weights, mixture.means, mixture.covariances)

    def _evaluate(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Return the squared distances and log(weight * density), both of the shape (K, n)."""
        points = feature_major(X)
        missing = np.isnan(points)
        components = zip(self.means, self.factors[0], strict=True)
        distances, changes = np.stack(
            [marginal_distances(points, missing, *each) for each in components], axis=1
        )
        distances = np.fmin(distances, 1e300)
        return distances, self.log_joint(distances) + (missing.sum(axis=0) * LOG_2PI - changes) / 2

    def squared_distances(self, X: ArrayLike) -> Floats:
        return self._evaluate(X)[0]

    def posteriors(self, X: ArrayLike) -> Floats:
        return special.softmax(self._evaluate(X)[1], axis=0)

    def log_density(self, X: ArrayLike) -> Floats:
        return special.logsumexp(self._evaluate(X)[1], axis=0)

    def classify(self, X: ArrayLike, level: float = OUTLIER_LEVEL) -> Integers:
        distances, joint = self._evaluate(X)
        radii = special.chdtri(np.arange(self.n_features + 1), 1 - level)
        outside = distances.min(axis=0) > radii[np.isfinite(X).sum(axis=1)]
        return np.where(outside, OUTLIER, joint.argmax(axis=0))


def for_rows(mixture: Mixture, X: Floats) -> Mixture:
    """Return the mixture in the form that can evaluate these rows."""
    return MarginalMixture.of(mixture) if np.isnan(X).any() else mixture
