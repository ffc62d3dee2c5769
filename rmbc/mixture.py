"""The Gaussian mixture, which is both a scenario's truth and every method's result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.distances import component_distances, whiten
from rmbc._kernels.jit import Floats, Integers, aligned

OUTLIER = -1
OUTLIER_LEVEL = 0.999
_MAX_SQUARED_DISTANCE = 1e300


def squared_radius(p: int, level: float = OUTLIER_LEVEL) -> float:
    """Return the squared radius of the ellipsoid that holds `level` of a p-variate normal."""
    return float(special.chdtri(p, 1 - level))


def feature_major(X: ArrayLike) -> Floats:
    """Copy rows (n, p) into the layout (p, n) that the kernels take, aligned to a cache line."""
    columns = np.transpose(X)
    points = aligned(columns.shape)
    points[...] = columns
    return points


def full_covariances(estimator: Any, n_components: int, p: int) -> Floats:
    """Expand scikit-learn's tied, diagonal and spherical covariances to shape (K, p, p)."""
    given = np.asarray(estimator.covariances_, float)
    kind = getattr(estimator, "covariance_type", "full")
    if kind == "tied" and given.shape == (p, p):
        return np.tile(given, (n_components, 1, 1))
    if (kind, given.shape) in (("diag", (n_components, p)), ("spherical", (n_components,))):
        return given.reshape(n_components, 1, -1) * np.eye(p)
    return given


@dataclass(frozen=True, eq=False)
class Mixture:
    """An immutable mixture of multivariate normal distributions.

    A custom measure receives one as `dataset.truth` and as `result.mixture`. The parameters are
    available as attributes of the same names.

    Parameters
    ----------
    weights : array-like of shape (n_components,)
        The mixing weights, which are non-negative and sum to 1.
    means : array-like of shape (n_components, n_features)
        The mean of each component.
    covariances : array-like of shape (n_components, n_features, n_features)
        The covariance matrix of each component. That it is symmetric and positive definite is
        checked when a distance or density is first computed.

    Raises
    ------
    ValueError
        If a value is not finite, the shapes do not match, or the weights are invalid.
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
        """The number of features."""
        return self.means.shape[1]

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """The covariances' inverse Cholesky factors and log determinants.

        Returns
        -------
        whiteners : ndarray of shape (n_components, n_features, n_features)
            The inverse of each covariance's lower Cholesky factor.
        log_determinants : ndarray of shape (n_components,)
            The log determinant of each covariance.
        """
        whiteners, log_determinants = np.empty_like(self.covariances), np.empty_like(self.weights)
        for k, covariance in enumerate(np.array(self.covariances)):
            log_determinants[k] = whiten(covariance, 0.0, whiteners[k])
            asymmetric = np.abs(covariance - covariance.T).max() > 1e-6 * np.abs(covariance).max()
            if asymmetric or np.isnan(log_determinants[k]):
                raise ValueError(f"covariance {k + 1} is not symmetric and positive definite")
        return whiteners, log_determinants

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Draw rows from the mixture.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : numpy.random.Generator
            The source of random numbers.

        Returns
        -------
        X : ndarray of shape (n, n_features)
            The rows.
        labels : ndarray of shape (n,)
            The component from which each row was drawn.
        """
        labels = rng.choice(len(self.weights), size=n, p=self.weights / self.weights.sum())
        X = rng.standard_normal((n, self.n_features))
        for k, factor in enumerate(np.linalg.cholesky(self.covariances)):
            rows = np.flatnonzero(labels == k)
            X[rows] = X[rows] @ factor.T + self.means[k]
        return X, labels

    def squared_distances(self, X: ArrayLike) -> Floats:
        """Compute the squared Mahalanobis distance of each row from each component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to measure.

        Returns
        -------
        squared_distances : ndarray of shape (n_components, n_samples)
            The squared distances, capped at 1e300.
        """
        points = feature_major(X)
        if points.ndim != 2 or len(points) != self.n_features:
            raise ValueError(f"X must have the shape (n, {self.n_features}), not {np.shape(X)}")
        distances = np.empty((len(self.weights), points.shape[1]))
        component_distances(points, np.array(self.means), np.array(self.factors[0]), distances)
        return np.fmin(distances, _MAX_SQUARED_DISTANCE, out=distances)

    def log_joint(self, squared_distances: Floats) -> Floats:
        """Compute log(weight * density) for each component, from squared distances.

        Parameters
        ----------
        squared_distances : ndarray of shape (n_components, n_samples)
            The result of `squared_distances`.

        Returns
        -------
        log_joint : ndarray of shape (n_components, n_samples)
            The log joint density of each component and row.
        """
        with np.errstate(divide="ignore"):
            peaks = np.log(self.weights) - 0.5 * (self.factors[1] + self.n_features * LOG_2PI)
        return peaks[:, None] - 0.5 * squared_distances

    def posteriors(self, X: ArrayLike) -> Floats:
        """Compute each component's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate.

        Returns
        -------
        probabilities : ndarray of shape (n_components, n_samples)
            The probabilities. Each column sums to 1.
        """
        return special.softmax(self.log_joint(self.squared_distances(X)), axis=0)

    def log_density(self, X: ArrayLike) -> Floats:
        """Compute the log density of the mixture at each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate.

        Returns
        -------
        log_density : ndarray of shape (n_samples,)
            The log densities.
        """
        joint = self.log_joint(self.squared_distances(X))
        top = joint.max(axis=0)
        return top + np.log(np.exp(np.maximum(joint - top, -50)).sum(axis=0))

    def outside(self, X: ArrayLike, level: float = OUTLIER_LEVEL) -> np.ndarray:
        """Find the rows that lie outside every component's ellipsoid.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to test.
        level : float, default=0.999
            The probability that each component's ellipsoid holds.

        Returns
        -------
        outside : ndarray of shape (n_samples,)
            True for a row outside every ellipsoid.
        """
        return self.squared_distances(X).min(axis=0) > squared_radius(self.n_features, level)

    def classify(self, X: ArrayLike, level: float = OUTLIER_LEVEL) -> Integers:
        """Assign each row to its most probable component, or label it as an outlier.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to label.
        level : float, default=0.999
            The probability that each component's ellipsoid holds.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            Each row's component, or -1 for a row outside every ellipsoid.
        """
        distances = self.squared_distances(X)
        labels = self.log_joint(distances).argmax(axis=0)
        labels[distances.min(axis=0) > squared_radius(self.n_features, level)] = OUTLIER
        return labels

    def select(self, components: ArrayLike) -> "Mixture":
        """Build the mixture of some of the components.

        Parameters
        ----------
        components : array-like of int
            The indices of the components to keep, in their new order.

        Returns
        -------
        mixture : Mixture
            Those components, with their weights rescaled to sum to 1.
        """
        index = np.asarray(components)
        weights = self.weights[index]
        return Mixture(weights / weights.sum(), self.means[index], self.covariances[index])

    def largest_first(self) -> "Mixture":
        """Sort the components by decreasing weight.

        Returns
        -------
        mixture : Mixture
            The sorted mixture. Weights that agree to nine decimals keep their order.
        """
        return self.select(np.argsort(-self.weights.round(9), kind="stable"))


def label_with_noise(clusters: Mixture, X: Floats, weight: float, log_density: float) -> Integers:
    """Return each row's most probable component, with -1 for noise of a constant density."""
    joint = clusters.log_joint(clusters.squared_distances(X))
    with np.errstate(divide="ignore"):
        noise = np.log(np.float64(weight) / (1 - weight)) + log_density
    return np.where(joint.max(axis=0) < noise, OUTLIER, joint.argmax(axis=0))
