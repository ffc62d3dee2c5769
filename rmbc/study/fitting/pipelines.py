"""Carry a mixture, or its density, back through the steps of a scikit-learn Pipeline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.mixture import Mixture

_TOLERANCE = 1e-6  # as a share of a column's range
_STEP = 1e-6  # of a central difference, likewise


def _ranges(X: Floats) -> Floats:
    ranges = np.ptp(X, axis=0)
    return np.where(ranges > 0, ranges, 1.0)


def _agree(values: Floats, wanted: Floats) -> bool:
    close = values.shape == wanted.shape and np.abs(values - wanted) <= _TOLERANCE * _ranges(wanted)
    return bool(np.all(close))


@dataclass(frozen=True)
class Transform:
    """The fitted steps before a Pipeline's last. With none, it is the identity."""

    steps: list[Any]

    @classmethod
    def split(cls, estimator: Any) -> tuple["Transform", Any]:
        """Give an estimator's transform and its last step."""
        steps = []
        while hasattr(estimator, "named_steps"):
            *before, estimator = (step for _, step in estimator.steps)
            steps += [step for step in before if step is not None and not isinstance(step, str)]
        return cls(steps), estimator

    def __call__(self, X: Floats) -> Any:
        """Give the rows as the last step sees them."""
        rows = X.copy()
        for step in self.steps:
            rows = step.transform(rows)
        return rows

    def values(self, X: Floats) -> Floats:
        """Give the transformed rows as an array."""
        return np.asarray(self(X), dtype=np.float64)

    def affine(self, X: Floats) -> tuple[Floats, Floats] | None:
        """Give A and b if the transform is x A + b on these rows, with an invertible A."""
        try:
            Z = self.values(X)
        except ValueError:  # some rows are outside its domain
            return None
        if Z.shape != X.shape or not np.isfinite(Z).all():
            return None
        offsets, images = (X - X.mean(axis=0)) / _ranges(X), (Z - Z.mean(axis=0)) / _ranges(Z)
        slopes = np.linalg.lstsq(offsets, images)[0]
        if not _agree(offsets @ slopes, images) or np.linalg.cond(slopes) > 1e10:
            return None
        matrix = slopes / _ranges(X)[:, None] * _ranges(Z)
        return matrix, Z.mean(axis=0) - X.mean(axis=0) @ matrix

    def _is_undone(self, X: Floats) -> bool:
        rows = self(X)
        if np.shape(rows) != X.shape:
            return False
        for step in reversed(self.steps):
            rows = step.inverse_transform(rows)
        return _agree(np.asarray(rows, dtype=np.float64), X)

    def log_stretch(self, X: Floats) -> Floats | None:
        """Give log |Jacobian| at each row, or None unless `inverse_transform` gives them back."""
        try:
            if not self._is_undone(X):
                return None
            moves = np.diag(_STEP * _ranges(X))
            slopes = [(self.values(X + h) - self.values(X - h)) / (2 * h.sum()) for h in moves]
        except (AttributeError, ValueError):  # no inverse, or rows outside its domain
            return None
        logs = np.linalg.slogdet(np.stack(slopes, axis=1))[1]
        return logs if np.isfinite(logs).all() else None


def pulled_back(mixture: Mixture, matrix: Floats, shift: Floats) -> Mixture:
    """Give the mixture of x, from that of x matrix + shift."""
    inverse = np.linalg.inv(matrix)
    covariances = inverse.T @ mixture.covariances @ inverse
    return Mixture(mixture.weights, (mixture.means - shift) @ inverse, covariances)
