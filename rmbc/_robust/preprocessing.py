"""Coordinates that depend on no column's origin, unit or direction."""

from dataclasses import dataclass, field

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import Standardizer, column_scales
from rmbc.mixture import feature_major


@dataclass(frozen=True, eq=False)
class ColumnStandardizer(Standardizer):
    """Each column on its own scale, less those that the `kept` ones determine.

    The coordinates stay columns, since ties, boxes and diagonal matrices mean nothing after a
    rotation. `basis` gives all columns from the kept ones.
    """

    units: Floats = field(kw_only=True)
    kept: Integers = field(kw_only=True)

    @classmethod
    def of(cls, X: Floats) -> "ColumnStandardizer":
        """Choose the frame of these rows."""
        (n, p), points = X.shape, feature_major(X)
        scales = column_scales(points)
        varying = np.flatnonzero(scales)
        if not 1e-140 < scales[varying].min() <= scales.max() < 1e140:
            raise ValueError(
                "A column's spread is too extreme to hold its variance in floating point. "
                "Rescale the data."
            )
        first_change = points[np.arange(p), (points != points[:, [0]]).argmax(axis=1)]
        units = np.where(scales > 0, scales, 1.0) * np.where(first_change < points[:, 0], -1, 1)
        all_columns = cls(np.median(points, axis=1), units=units, kept=np.arange(p))
        scaled = all_columns.transform(X)
        span = Standardizer.spanned(scaled).basis
        if span is None:
            return all_columns
        if span.shape[1] >= n - 1:  # so few rows are collinear by necessity
            span = np.eye(p)[:, varying]
        kept = _independent_rows(span)
        basis = np.asarray(np.linalg.solve(span[kept].T, span.T).T, float)
        origin = X[np.abs(scaled).max(axis=1).argmin()].copy()  # a row lies in the subspace
        slack = np.where(scales > 0, 1e-4, 0.0)
        return cls(origin, basis=basis, slack=slack, units=units, kept=kept)

    @property
    def _scaled(self) -> Standardizer:
        """The frame of the columns once they are centred and scaled."""
        return Standardizer(np.zeros_like(self.origin), basis=self.basis)

    @property
    def log_volume(self) -> float:
        """The log volume, among the data, of the coordinates' unit cube."""
        if self.basis is None:
            return float(np.log(np.abs(self.units)).sum())
        edges = np.linalg.qr(self.units[:, None] * self.basis, mode="r")
        return float(np.log(np.abs(np.diag(edges))).sum())

    def _shift(self, X: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._scaled._shift((X - self.origin) / self.units)

    def transform(self, X: Floats) -> Floats:
        """Give the coordinates (n, rank) of rows."""
        return self._shift(X) if self.basis is None else self._shift(X)[:, self.kept]

    def off_subspace(self, X: Floats) -> np.ndarray:
        """Tell which rows break a constancy or collinearity that held in the fitted data."""
        if self.basis is None or self.slack is None:
            return np.zeros(len(X), bool)
        shifted = self._shift(X)
        residuals = np.abs(shifted - shifted[:, self.kept] @ self.basis.T)
        rounding = 1e-12 * np.abs(shifted).max(axis=1, keepdims=True)
        return np.any(residuals > self.slack + rounding, axis=1)

    def inverse_transform_means(self, means: Floats) -> Floats:
        """Give locations in the data's own coordinates."""
        return self.origin + self.units * self._scaled.inverse_transform_means(means)

    def inverse_transform_covariances(self, covariances: Floats) -> Floats:
        """Give covariances in the data's own coordinates; singular where the data are."""
        return self._scaled.inverse_transform_covariances(covariances) * np.outer(
            self.units, self.units
        )


def _independent_rows(span: Floats) -> Integers:
    """Give the first rows of an orthonormal basis that together determine the others."""
    residuals, kept = span.copy(), []
    for _ in range(span.shape[1]):
        lengths = np.linalg.norm(residuals, axis=1)
        row = int(np.argmax(lengths > 0.01 * lengths.max()))
        residuals -= np.outer(residuals @ residuals[row], residuals[row]) / lengths[row] ** 2
        kept.append(row)
    return np.sort(kept)
