"""The Gaussian mixture: a scenario's truth, and every method's result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.distances import component_distances, whiten
from rmbc._kernels.jit import Floats, Integers

OUTLIER = -1
OUTLIER_LEVEL = 0.999
_FARTHEST = 1e300


def squared_radius(p: int, level: float = OUTLIER_LEVEL) -> float:
    """Give the squared radius of the ellipsoid that holds `level` of a p-variate normal."""
    return float(special.chdtri(p, 1 - level))


def feature_major(X: ArrayLike) -> Floats:
    """Copy rows (n, p) into the layout (p, n) that the kernels take, aligned to a cache line."""
    columns = np.transpose(X)
    spare = np.empty(columns.size + 8)
    first = -spare.ctypes.data % 64 // 8
    points = spare[first : first + columns.size].reshape(columns.shape)
    points[...] = columns
    return points


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of K normal distributions in p dimensions.

    Parameters
    ----------
    weights : array of shape (K,)
    means : array of shape (K, p)
    covariances : array of shape (K, p, p)
    """

    weights: Floats
    means: Floats
    covariances: Floats

    def __post_init__(self) -> None:
        for name in ("weights", "means", "covariances"):
            values = np.array(getattr(self, name), dtype=np.float64, order="C")
            if not np.isfinite(values).all():
                raise ValueError(f"the {name} are not all finite")
            object.__setattr__(self, name, values)
        shapes = self.weights.shape, self.means.shape, self.covariances.shape
        if (
            self.means.ndim != 2
            or shapes[0] != shapes[1][:1]
            or shapes[2] != (*shapes[1], shapes[1][1])
        ):
            raise ValueError(
                "weights, means and covariances must have the shapes (K,), (K, p) and (K, p, p), "
                f"not {shapes[0]}, {shapes[1]} and {shapes[2]}"
            )
        if (self.weights < 0).any() or abs(self.weights.sum() - 1) > 1e-6:
            raise ValueError(
                f"the weights must be at least 0 and sum to 1, not to {self.weights.sum():.7g}"
            )

    @property
    def n_features(self) -> int:
        """The dimension p."""
        return self.means.shape[1]

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """The inverse Cholesky factors (K, p, p) and the log determinants (K,)."""
        whiteners, log_determinants = np.empty_like(self.covariances), np.empty_like(self.weights)
        for k, covariance in enumerate(np.array(self.covariances)):
            log_determinants[k] = whiten(covariance, 0.0, whiteners[k])
            lopsided = np.abs(covariance - covariance.T).max() > 1e-6 * np.abs(covariance).max()
            if lopsided or np.isnan(log_determinants[k]):
                raise ValueError(f"covariance {k + 1} is not symmetric and positive definite")
        return whiteners, log_determinants

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Draw n rows, each from a component drawn by the weights; give rows and components."""
        labels = rng.choice(len(self.weights), size=n, p=self.weights / self.weights.sum())
        X = rng.standard_normal((n, self.n_features))
        for k, factor in enumerate(np.linalg.cholesky(self.covariances)):
            rows = np.flatnonzero(labels == k)
            X[rows] = X[rows] @ factor.T + self.means[k]
        return X, labels

    def squared_distances(self, X: ArrayLike) -> Floats:
        """Give the squared Mahalanobis distances (K, n) of the rows of X from each component."""
        points = feature_major(X)
        if points.ndim != 2 or len(points) != self.n_features:
            raise ValueError(f"X must have the shape (n, {self.n_features}), not {np.shape(X)}")
        distances = np.empty((len(self.weights), points.shape[1]))
        component_distances(points, np.array(self.means), np.array(self.factors[0]), distances)
        return np.fmin(distances, _FARTHEST, out=distances)

    def log_joint(self, squared_distances: Floats) -> Floats:
        """Give log(weight times density), of shape (K, n), at these squared distances."""
        with np.errstate(divide="ignore"):
            peaks = np.log(self.weights) - 0.5 * (self.factors[1] + self.n_features * LOG_2PI)
        return peaks[:, None] - 0.5 * squared_distances

    def log_density(self, X: ArrayLike) -> Floats:
        """Give the log density at each row of X."""
        joint = self.log_joint(self.squared_distances(X))
        top = joint.max(axis=0)
        return top + np.log(np.exp(np.maximum(joint - top, -50)).sum(axis=0))

    def outside(self, X: ArrayLike, level: float = OUTLIER_LEVEL) -> np.ndarray:
        """Tell which rows lie outside every component's ellipsoid of probability `level`."""
        return self.squared_distances(X).min(axis=0) > squared_radius(self.n_features, level)

    def classify(self, X: ArrayLike, level: float = OUTLIER_LEVEL) -> Integers:
        """Give each row its most probable component, or -1 outside every ellipsoid of `level`."""
        distances = self.squared_distances(X)
        labels = self.log_joint(distances).argmax(axis=0)
        labels[distances.min(axis=0) > squared_radius(self.n_features, level)] = OUTLIER
        return labels

    def select(self, components: ArrayLike) -> "Mixture":
        """Give the mixture of these components, in this order."""
        index = np.asarray(components)
        weights = self.weights[index]
        return Mixture(weights / weights.sum(), self.means[index], self.covariances[index])

    def largest_first(self) -> "Mixture":
        """Give the components by falling weight."""
        return self.select(np.argsort(-self.weights.round(9), kind="stable"))
