"""The coordinates in which a method works, so that origin, unit and collinearity do no harm."""

from dataclasses import dataclass, replace

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.mixture import Mixture, feature_major

_CLIPPED_SHARE = 0.1
# A wider standard deviation than this many spreads measures wild values, and not the clusters.
_WIDEST = 1000


def medians(points: Floats) -> Floats:
    """Give each feature's upper median, which is one of its values."""
    return np.sort(points, axis=1)[:, points.shape[1] // 2].copy()


def spreads(points: Floats) -> Floats:
    """Give each feature's median non-zero distance from its median; 0 if it is constant."""
    n = points.shape[1]
    deviations = np.abs(points - medians(points)[:, None])
    deviations.sort(axis=1)
    zeros = n - np.count_nonzero(deviations, axis=1)
    return deviations[np.arange(len(points)), (zeros + n - 1) // 2]


def variance_floors(points: Floats) -> Floats:
    """Give the least variance of each feature that a component may have."""
    return np.maximum(1e-18 * spreads(points) ** 2, 1e-100)


def column_scales(points: Floats) -> Floats:
    """Give each feature's standard deviation after clipping a tenth at each end; 0 if constant.

    Unlike the MAD, it sees both of two unequal clusters, and survives a spike of tied values.
    """
    ordered, spread = np.sort(points, axis=1), spreads(points)
    cut, unit = int(_CLIPPED_SHARE * points.shape[1]), np.where(spread > 0, spread, 1.0)[:, None]
    np.clip(ordered, ordered[:, [cut]], ordered[:, [-1 - cut]], out=ordered)
    ordered -= ordered[:, [points.shape[1] // 2]]
    with np.errstate(over="ignore"):
        relative = np.clip(ordered / unit, -1e100, 1e100).std(axis=1)
    return spread * np.where((relative > 1 / _WIDEST) & (relative < _WIDEST), relative, 1.0)


# Farther than this, in units of the data's spread, a value is as good as infinite. Clipping it
# keeps every square finite.
_HORIZON = 1e110
_FLAT_EIGENVALUE = 1e-13
_SLACK = 1e-4


@dataclass(frozen=True, eq=False)
class Standardizer:
    """The map x -> basis' (x - origin) / unit. It keeps Euclidean geometry.

    `basis` (p, rank) is orthonormal, and None where the data fill their space. A row that lies
    farther than `slack` from the subspace, in some feature, is not in it.
    """

    origin: Floats
    unit: float = 1.0
    basis: Floats | None = None
    slack: Floats | None = None

    @classmethod
    def scaled(cls, X: Floats) -> "Standardizer":
        """Move the origin to the median, and divide by the widest feature's spread."""
        points = feature_major(X)
        return cls(medians(points), _power_of_two(spreads(points).max()))

    @classmethod
    def centred(cls, X: Floats) -> "Standardizer":
        """Move the origin only, for a method that depends on the unit."""
        return replace(cls.scaled(X), unit=1.0)

    @classmethod
    def spanned(cls, X: Floats) -> "Standardizer":
        """Scale, and also drop the directions in which no row varies."""
        points = feature_major(X)
        spread = spreads(points)
        standardizer = cls(medians(points), _power_of_two(spread.max()))
        varying = np.flatnonzero(spread)
        with np.errstate(over="ignore"):
            offsets = (points[varying] - standardizer.origin[varying, None]) / spread[varying, None]
        np.clip(offsets, -1e150, 1e150, out=offsets)
        # The median need not lie in the subspace, but a row does.
        central = np.abs(offsets).max(axis=0).argmin()
        offsets -= offsets[:, [central]]
        offsets /= np.maximum(np.abs(offsets).max(axis=0), 1.0)  # far rows must not drown the rest
        eigenvalues, directions = np.linalg.eigh(offsets @ offsets.T)
        filled = eigenvalues > _FLAT_EIGENVALUE * eigenvalues[-1]
        if filled.sum() == X.shape[1]:
            return standardizer
        basis = np.zeros((X.shape[1], filled.sum()))
        if filled.all():
            basis[varying] = np.eye(len(varying))
        else:
            basis[varying] = np.linalg.qr(spread[varying, None] * directions[:, filled])[0]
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
        filled = eigenvalues > _FLAT_EIGENVALUE * eigenvalues[-1]
        if filled.all():
            return cls(mixture.means[0])
        spread = np.sqrt(mixture.weights @ (offsets**2 + mixture.covariances.diagonal(0, 1, 2)))
        return cls(mixture.means[0], basis=vectors[:, filled], slack=_SLACK * spread)

    @property
    def log_volume(self) -> float:
        """The log volume, among the data, of the coordinates' unit cube."""
        rank = len(self.origin) if self.basis is None else self.basis.shape[1]
        return float(rank * np.log(self.unit))

    def _shift(self, X: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip((X - self.origin) / self.unit, -_HORIZON, _HORIZON)

    def transform(self, X: Floats) -> Floats:
        """Give the coordinates (n, rank) of rows."""
        return self._shift(X) if self.basis is None else self._shift(X) @ self.basis

    def off_subspace(self, X: Floats) -> np.ndarray:
        """Tell which rows break a constancy or collinearity that held in the fitted data."""
        if self.basis is None or self.slack is None:
            return np.zeros(len(X), bool)
        shifted = self._shift(X)
        residuals = np.abs(shifted - shifted @ self.basis @ self.basis.T)
        rounding = 1e-12 * np.abs(shifted).max(axis=1, keepdims=True)
        return np.any(residuals > self.slack + rounding, axis=1)

    def inverse_transform_means(self, means: Floats) -> Floats:
        """Give locations in the data's own coordinates."""
        if np.abs(means).max() > 1e-6 * _HORIZON:
            raise ValueError(
                "A cluster lies more than 1e104 spreads from the others, too far to hold in "
                "floating point. Drop those rows, or lower n_components."
            )
        return self.origin + self.unit * (means if self.basis is None else means @ self.basis.T)

    def inverse_transform_covariances(self, covariances: Floats) -> Floats:
        """Give covariances in the data's own coordinates; singular where the data are."""
        if self.basis is not None:
            covariances = self.basis @ covariances @ self.basis.T
        return self.unit**2 * covariances


def _power_of_two(spread: float) -> float:
    if not 1e-90 < spread < 1e90:
        raise ValueError(
            f"The data's spread is {spread:.3g}, too extreme to hold their variances in floating "
            "point. Rescale the data."
        )
    return float(2.0 ** np.round(np.log2(spread)))  # dividing by it is exact
