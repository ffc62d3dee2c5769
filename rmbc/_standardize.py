"""Robust column scales, and the `Standardizer` that maps data to an algorithm's coordinates.

Working in those coordinates protects an algorithm from a large offset, an extreme unit, and
constant or collinear columns. `X` has the shape (n, p), and `points` the shape (p, n).
"""

from dataclasses import dataclass, replace

import numpy as np

from rmbc._findings import Finding, Remedy
from rmbc._kernels.jit import Floats
from rmbc.mixture import Mixture, feature_major

_CLIPPED_FRACTION = 0.1
# A standard deviation of more than this many spreads measures outliers, not the clusters.
_MAX_STD_RATIO = 1000
# Standardized values are clipped here. That is as good as infinite, but keeps their squares finite.
_MAX_COORDINATE = 1e110
# The data do not vary in a direction whose eigenvalue is below this fraction of the largest.
_FLAT_EIGENVALUE = 1e-13
# How far a row may lie off the data's subspace, as a fraction of each feature's spread.
_SLACK = 1e-4


def medians(points: Floats) -> Floats:
    """Return each feature's upper median, which is always one of its values."""
    return np.sort(points, axis=1)[:, points.shape[1] // 2].copy()


def spreads(points: Floats) -> Floats:
    """Return each feature's median non-zero distance from its median, or 0 if it is constant.

    This is the MAD without the zeros, so it stays positive when most values are tied.
    """
    n = points.shape[1]
    deviations = np.abs(points - medians(points)[:, None])
    deviations.sort(axis=1)
    zeros = n - np.count_nonzero(deviations, axis=1)
    return deviations[np.arange(len(points)), (zeros + n - 1) // 2]


def variance_floors(points: Floats) -> Floats:
    """Return the smallest variance that a component may have in each feature."""
    return np.maximum(1e-18 * spreads(points) ** 2, 1e-100)


def column_scales(points: Floats) -> Floats:
    """Return each feature's standard deviation after winsorizing 10 % at each end.

    Unlike the MAD, this reflects both of two clusters of unequal size, and it survives many tied
    values. A constant feature gets 0. Missing values are left out.
    """
    if np.isnan(points).any():
        observed = (feature[None, ~np.isnan(feature)] for feature in points)
        return np.array([column_scales(each)[0] if each.size else 0.0 for each in observed])
    ordered, spread = np.sort(points, axis=1), spreads(points)
    cut, unit = int(_CLIPPED_FRACTION * points.shape[1]), np.where(spread > 0, spread, 1.0)[:, None]
    np.clip(ordered, ordered[:, [cut]], ordered[:, [-1 - cut]], out=ordered)
    ordered -= ordered[:, [points.shape[1] // 2]]
    with np.errstate(over="ignore"):
        relative = np.clip(ordered / unit, -1e100, 1e100).std(axis=1)
    return spread * np.where(
        (relative > 1 / _MAX_STD_RATIO) & (relative < _MAX_STD_RATIO), relative, 1.0
    )


@dataclass(frozen=True, eq=False)
class Standardizer:
    """The map x -> basis' (x - origin) / unit, which preserves angles and ratios of distances.

    Attributes
    ----------
    origin : ndarray of shape (p,)
        The point that is mapped to 0.
    unit : float
        One scale for all features.
    basis : ndarray of shape (p, rank) or None
        An orthonormal basis of the subspace in which the data lie. None keeps all p directions.
    slack : ndarray of shape (p,) or None
        How far a row may lie off that subspace in each feature, after division by `unit`.
    """

    origin: Floats
    unit: float = 1.0
    basis: Floats | None = None
    slack: Floats | None = None

    @classmethod
    def scaled(cls, X: Floats) -> "Standardizer":
        """Centre at the medians, and divide by the spread of the widest feature."""
        points = feature_major(X)
        return cls(medians(points), _power_of_two(spreads(points).max()))

    @classmethod
    def centred(cls, X: Floats) -> "Standardizer":
        """Centre without scaling, for a method whose result depends on the unit."""
        return replace(cls.scaled(X), unit=1.0)

    @classmethod
    def spanned(cls, X: Floats) -> "Standardizer":
        """Centre and scale, and also drop the directions in which the rows do not vary."""
        points = feature_major(X)
        spread = spreads(points)
        standardizer = cls(medians(points), _power_of_two(spread.max()))
        varying = np.flatnonzero(spread)
        with np.errstate(over="ignore"):
            offsets = (points[varying] - standardizer.origin[varying, None]) / spread[varying, None]
        np.clip(offsets, -1e150, 1e150, out=offsets)
        # The median need not lie in the subspace, so the most central row is the origin.
        central = np.abs(offsets).max(axis=0).argmin()
        offsets -= offsets[:, [central]]
        # Shrink far rows, so that they do not dominate the eigenvalues.
        offsets /= np.maximum(np.abs(offsets).max(axis=0), 1.0)
        eigenvalues, directions = np.linalg.eigh(offsets @ offsets.T)
        nonzero = eigenvalues > _FLAT_EIGENVALUE * eigenvalues[-1]
        if nonzero.sum() == X.shape[1]:
            return standardizer
        basis = np.zeros((X.shape[1], nonzero.sum()))
        if nonzero.all():
            basis[varying] = np.eye(len(varying))
        else:
            basis[varying] = np.linalg.qr(spread[varying, None] * directions[:, nonzero])[0]
        return cls(X[central].copy(), standardizer.unit, basis, _SLACK * spread / standardizer.unit)

    @classmethod
    def spanned_by_mixture(cls, mixture: Mixture) -> "Standardizer":
        """Recover the subspace of the training data from a fitted mixture, without the data.

        The mixture's features must have similar spreads. The unit stays 1.
        """
        offsets = mixture.means - mixture.means[0]
        directions = offsets / np.maximum(np.abs(offsets).max(axis=1, keepdims=True), 1.0)
        scatter = mixture.covariances.sum(0) + directions.T @ directions
        eigenvalues, vectors = np.linalg.eigh(scatter)
        nonzero = eigenvalues > _FLAT_EIGENVALUE * eigenvalues[-1]
        if nonzero.all():
            return cls(mixture.means[0])
        spread = np.sqrt(mixture.weights @ (offsets**2 + mixture.covariances.diagonal(0, 1, 2)))
        return cls(mixture.means[0], basis=vectors[:, nonzero], slack=_SLACK * spread)

    @property
    def log_volume(self) -> float:
        """The log Jacobian: subtract it from a standardized log density to get the data's."""
        rank = len(self.origin) if self.basis is None else self.basis.shape[1]
        return float(rank * np.log(self.unit))

    def log_volumes(self, coordinates: Floats) -> Floats | float:
        """Return `log_volume` for each of these standardized rows."""
        return self.log_volume

    def _shift(self, X: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip((X - self.origin) / self.unit, -_MAX_COORDINATE, _MAX_COORDINATE)

    def transform(self, X: Floats) -> Floats:
        """Return the standardized coordinates (n, rank) of the rows X."""
        return self._shift(X) if self.basis is None else self._shift(X) @ self.basis

    def off_subspace(self, X: Floats) -> np.ndarray:
        """Return a mask of the rows that break a constancy or collinearity of the training data."""
        if self.basis is None or self.slack is None:
            return np.zeros(len(X), bool)
        shifted = self._shift(X)
        residuals = np.abs(shifted - shifted @ self.basis @ self.basis.T)
        rounding = 1e-12 * np.abs(shifted).max(axis=1, keepdims=True)
        return np.any(residuals > self.slack + rounding, axis=1)

    def inverse_transform_means(self, means: Floats) -> Floats:
        """Convert locations back to the data's coordinates."""
        if np.abs(means).max() > 1e-6 * _MAX_COORDINATE:
            text = "A cluster lies more than 1e104 spreads from the others, too far for a float."
            raise ValueError(Finding(text, "drop those rows", Remedy.LOWER_K))
        return self.origin + self.unit * (means if self.basis is None else means @ self.basis.T)

    def inverse_transform_covariances(self, covariances: Floats) -> Floats:
        """Convert covariances back to the data's coordinates. They are singular if rank < p."""
        if self.basis is not None:
            covariances = self.basis @ covariances @ self.basis.T
        return self.unit**2 * covariances

    def inverse_transform(self, mixture: Mixture) -> Mixture:
        """Convert a mixture back to the data's coordinates."""
        covariances = self.inverse_transform_covariances(mixture.covariances)
        return Mixture(mixture.weights, self.inverse_transform_means(mixture.means), covariances)


def _power_of_two(spread: float) -> float:
    """Round a spread to a power of two, so that dividing by it is exact."""
    if not 1e-90 < spread < 1e90:
        raise ValueError(
            f"The data's spread is {spread:.3g}, too extreme to hold their variances in floating "
            "point. Rescale the data."
        )
    return float(2.0 ** np.round(np.log2(spread)))
