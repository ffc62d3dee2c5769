"""Columns on a logarithmic scale, and the choice of those columns."""

import math
from dataclasses import dataclass

import numpy as np

from rmbc._kernels.jit import Floats, Integers

_MIN_DISTINCT_VALUES = 15
_MAX_NEGATIVE = 0.05  # of a column's cells, which are then taken for errors
# Offsets to try besides the smallest, as multiples of the median. They weaken the logarithm.
_OFFSETS = (1 / 16, 1 / 4, 1)
_ROWS_PER_PREDICTOR = 5
_LEAST_GAIN = 1.0  # of log likelihood. In a narrow column the logarithm is nearly straight


def _smallest_offset(values: Floats) -> float:
    """Return the least number to add before the logarithm. It scales with the column's unit.

    For counts with zeros it is 1. Without zeros it is negligible, but lets new rows have them.
    """
    positive = values[values > 0]
    smallest = float(positive.min()) if len(positive) else 1.0
    return smallest if (values == 0).any() else smallest / 100


def logarithm(values: Floats, offset: Floats | float) -> Floats:
    """Return log(values + offset), continued below 0 by its tangent."""
    with np.errstate(over="ignore"):
        below = np.maximum(np.minimum(values, 0) / offset, -1e100)
    return np.log(np.maximum(values, 0) + offset) + below


def _log_slopes(values: Floats, offset: float, zeros_reach: float = 0.0) -> Floats:
    """Return the logarithm's log slope at each value, or 0 for NaN.

    Zeros that stand for the interval up to `zeros_reach` get the mean slope over it.
    """
    slopes = np.nan_to_num(-np.log(np.maximum(values, 0) + offset))
    if zeros_reach:
        slopes[values == 0] = math.log(math.log1p(zeros_reach / offset) / zeros_reach)
    return slopes


def _reach_of_zeros(values: Floats) -> float:
    """Return the width over which tied zeros would be as dense as their neighbours."""
    positive, n_zeros = np.sort(values[values > 0]), int(np.sum(values == 0))
    return positive[min(n_zeros, len(positive)) // 2] if n_zeros > 1 and len(positive) else 0.0


@dataclass(frozen=True)
class LogScale:
    """The map x -> log(x + offset) of some columns. `offsets` is keyed by a column's place."""

    offsets: dict[int, float]

    @classmethod
    def of(cls, X: Floats, places: list[int]) -> "LogScale":
        """Take the plain logarithm of these columns of X."""
        return cls({j: _smallest_offset(X[:, j]) for j in sorted(places)})

    def forward(self, X: Floats) -> Floats:
        """Convert rows from the data's units."""
        converted = X.copy() if self.offsets else X
        for j, offset in self.offsets.items():
            converted[:, j] = logarithm(X[:, j], offset)
        return converted

    def back(self, values: Floats) -> Floats:
        """Convert values (..., p) to the data's units."""
        converted = values.copy() if self.offsets else values
        for j, offset in self.offsets.items():
            above_zero = np.clip(values[..., j] - np.log(offset), 0, 300)  # so 0 comes back exactly
            converted[..., j] = offset * np.expm1(above_zero)
        return converted

    def log_jacobians(self, X: Floats, with_ties: bool = False) -> Floats:
        """Return what turns each row's log density on this scale into that in the data's units.

        In a fit `with_ties`, tied zeros stand for an interval.
        """
        total = np.zeros(len(X))
        for j, offset in self.offsets.items():
            total += _log_slopes(X[:, j], offset, _reach_of_zeros(X[:, j]) if with_ties else 0.0)
        return total


def candidates(X: Floats) -> list[int]:
    """Return the columns that could be fitted on a logarithmic scale. Scores from 1 to 10 not."""
    n_negative, n_positive = np.sum(X < 0, axis=0), np.sum(X > 0, axis=0)
    positive = np.flatnonzero(n_negative <= _MAX_NEGATIVE * n_positive).tolist()
    return [j for j in positive if len(np.unique(X[X[:, j] > 0, j])) >= _MIN_DISTINCT_VALUES]


def choose(X: Floats, labels: Integers, places: list[int]) -> tuple[LogScale, float]:
    """Choose the scale of these columns on which the groups are most nearly normal.

    Also return its gain in log likelihood. Each column is judged given the others, since a
    logarithm may straighten a relation. All start as logarithms, which may do so only together.
    """
    X = np.clip(X, -1e140, 1e140)  # so that squares are finite
    (n, p), members = X.shape, (labels == np.unique(labels)[:, None]).astype(float)

    def centred(columns: Floats) -> Floats:
        filled, counts = np.nan_to_num(columns), members @ ~np.isnan(columns)
        return np.nan_to_num(columns - members.T @ (members @ filled / np.maximum(counts, 1)))

    def likelihoods(j: int, offsets: list[float], others: Floats) -> Floats:
        """Return column j's log likelihood as it is, and then with each offset."""
        values, observed = X[:, j], ~np.isnan(X[:, j])
        residuals = centred(np.column_stack([values, *(logarithm(values, c) for c in offsets)]))
        if n >= _ROWS_PER_PREDICTOR * p:
            gram = others.T @ others + 1e-6 * np.eye(others.shape[1])
            residuals -= others @ np.linalg.solve(gram, others.T @ residuals)
        counts, squares = members @ observed, (members * observed) @ residuals**2
        variances = (squares + 5 * squares.sum(axis=0) / counts.sum()) / (counts[:, None] + 5)
        reach = _reach_of_zeros(values)
        jacobians = [0.0, *(_log_slopes(values, c, reach).sum() for c in offsets)]
        return jacobians - counts @ np.log(variances + 1e-300) / 2

    def of_unit_length(columns: Floats) -> Floats:
        return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)

    offsets, cost = LogScale.of(X, places).offsets, math.log(n) / 2
    raw = of_unit_length(centred(X))
    current = of_unit_length(centred(LogScale(offsets).forward(X)))
    for j in places:
        middle = np.median(X[X[:, j] > 0, j])
        tried = [offsets[j], *(max(middle * factor, offsets[j]) for factor in _OFFSETS)]
        found = likelihoods(j, tried, np.delete(current, j, axis=1))
        best = int(np.argmax(found - [0, _LEAST_GAIN, *[_LEAST_GAIN + cost] * len(_OFFSETS)]))
        offsets[j] = float(tried[best - 1])
        if not best:
            del offsets[j]
        column = logarithm(X[:, [j]], offsets[j]) if best else X[:, [j]]
        current[:, [j]] = of_unit_length(centred(column))
    # By the chain rule: each column given those before it, which the unchanged ones all are.
    gain, before = 0.0, [j for j in range(p) if j not in offsets]
    for j, offset in offsets.items():
        gain += likelihoods(j, [offset], current[:, before])[1] - cost
        gain -= likelihoods(j, [], raw[:, before])[0]
        before.append(j)
    return LogScale(offsets), gain
