"""Preparing the data: column scales, tied values, duplicate rows and sample weights.

No step depends on the origin, unit or sign of any column.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import Standardizer, column_scales
from rmbc._validation import count_distinct
from rmbc.mixture import feature_major


@dataclass(frozen=True, eq=False)
class ColumnStandardizer(Standardizer):
    """Scales each column separately, and drops constant and collinear columns.

    It never rotates, because ties, boxes and diagonal matrices only have a meaning in the original
    columns. `units` holds each column's signed scale, `kept` the indices of the columns that
    remain, and `basis` the map from those back to all columns.
    """

    units: Floats = field(kw_only=True)
    kept: Integers = field(kw_only=True)

    @classmethod
    def of(cls, X: Floats) -> "ColumnStandardizer":
        """Fit a standardizer to these rows."""
        (n, p), points = X.shape, feature_major(X)
        scales = column_scales(points)
        varying = np.flatnonzero(scales)
        if not 1e-140 < scales[varying].min() <= scales.max() < 1e140:
            raise ValueError(
                "A column's spread is too large or too small for its variance to be a float. "
                "Rescale the data."
            )
        # Choose each column's sign so that its first change of value is upwards.
        first_change = points[np.arange(p), (points != points[:, [0]]).argmax(axis=1)]
        units = np.where(scales > 0, scales, 1.0) * np.where(first_change < points[:, 0], -1, 1)
        all_columns = cls(np.median(points, axis=1), units=units, kept=np.arange(p))
        scaled = all_columns.transform(X)
        span = Standardizer.spanned(scaled).basis
        if span is None:
            return all_columns
        if span.shape[1] >= n - 1:  # this few rows are always collinear
            span = np.eye(p)[:, varying]
        kept = _independent_rows(span)
        basis = np.asarray(np.linalg.solve(span[kept].T, span.T).T, float)
        origin = X[np.abs(scaled).max(axis=1).argmin()].copy()  # a row, so in the subspace
        slack = np.where(scales > 0, 1e-4, 0.0)
        return cls(origin, basis=basis, slack=slack, units=units, kept=kept)

    @property
    def _scaled(self) -> Standardizer:
        """The standardizer that applies after the columns are centred and scaled."""
        return Standardizer(np.zeros_like(self.origin), basis=self.basis)

    @property
    def log_volume(self) -> float:
        """The log volume, in the data's units, of the standardised unit cube."""
        if self.basis is None:
            return float(np.log(np.abs(self.units)).sum())
        edges = np.linalg.qr(self.units[:, None] * self.basis, mode="r")
        return float(np.log(np.abs(np.diag(edges))).sum())

    def _shift(self, X: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._scaled._shift((X - self.origin) / self.units)

    def transform(self, X: Floats) -> Floats:
        """Return the standardised coordinates (n, rank) of the rows."""
        return self._shift(X) if self.basis is None else self._shift(X)[:, self.kept]

    def off_subspace(self, X: Floats) -> np.ndarray:
        """Return which rows break a constancy or collinearity of the training data."""
        if self.basis is None or self.slack is None:
            return np.zeros(len(X), bool)
        shifted = self._shift(X)
        residuals = np.abs(shifted - shifted[:, self.kept] @ self.basis.T)
        rounding = 1e-12 * np.abs(shifted).max(axis=1, keepdims=True)
        return np.any(residuals > self.slack + rounding, axis=1)

    def inverse_transform_means(self, means: Floats) -> Floats:
        """Return the means in the data's original coordinates."""
        return self.origin + self.units * self._scaled.inverse_transform_means(means)

    def inverse_transform_covariances(self, covariances: Floats) -> Floats:
        """Return the covariances in the original coordinates; singular if the data are."""
        return self._scaled.inverse_transform_covariances(covariances) * np.outer(
            self.units, self.units
        )


def _independent_rows(span: Floats) -> Integers:
    """Return the indices of the first rows of an orthonormal basis that determine the others."""
    residuals, kept = span.copy(), []
    for _ in range(span.shape[1]):
        lengths = np.linalg.norm(residuals, axis=1)
        row = int(np.argmax(lengths > 0.01 * lengths.max()))
        residuals -= np.outer(residuals @ residuals[row], residuals[row]) / lengths[row] ** 2
        kept.append(row)
    return np.sort(kept)


_MIN_DISTINCT_VALUES = 20
_GAPS_TRIED = 8


def _neighbour_distance(
    ordered: Floats, first: Integers, count: Integers, rank: Integers
) -> Floats:
    """Return the distance from each run of equal values to its rank-th nearest other value.

    A run is the `count` equal values that begin at index `first` of the sorted column `ordered`.
    """
    value, after = ordered[first], first + count
    # Bisect for how many of the nearest values lie below the run.
    low, high = np.maximum(rank - (len(ordered) - after), 0), np.minimum(rank, first)
    while (undecided := low < high).any():
        below = (low + high) // 2
        next_below = value - ordered[first - below - 1]
        last_above = ordered.take(after + rank - below - 1, mode="clip") - value
        more = next_below < last_above
        low = np.where(undecided & more, below + 1, low)
        high = np.where(undecided & ~more, below, high)
    return np.maximum(value - ordered[first - low], ordered[after + rank - low - 1] - value)


def _tie_widths(ordered: Floats, first: Integers, count: Integers) -> Floats:
    """Return the width over which to spread each run of equal values.

    It is estimated from the distances to the nearest other values, as many as the run is long.
    """

    def quantiles(others: Integers) -> list[Floats]:
        return [_neighbour_distance(ordered, first, count, -(-others // part)) for part in (50, 2)]

    def within(distance: Floats) -> Integers:
        value, distance = ordered[first], distance * (1 + 1e-6)
        return (
            ordered.searchsorted(value + distance) - ordered.searchsorted(value - distance) - count
        )

    others = np.minimum(count, len(ordered) - count)
    gap, median = quantiles(others)
    inner, middle = within(median / 3), within(2 * median / 3)
    # Values beyond an empty stretch belong to another cluster.
    cut_off = (inner >= others / 50) & (middle - inner < inner / 4)
    gap, median = quantiles(np.where(cut_off, inner, others))
    return np.maximum(gap, 3 * (median - 2 * gap))


def _grid_step(gaps: Floats) -> float:
    """Return the step of which the smallest gaps between values are multiples, or 0 if none."""
    if len(gaps) < 2 * _GAPS_TRIED:
        return 0.0
    smallest = np.sort(np.partition(gaps, _GAPS_TRIED)[:_GAPS_TRIED])
    with np.errstate(all="ignore"):
        multiples = np.arange(1, 1000)[:, None] * (smallest / smallest[0])
        integral = np.flatnonzero((np.abs(multiples - multiples.round()) < 1e-3).all(axis=1))
    return smallest[0] / (integral[0] + 1) if len(integral) else 0.0


def spread_ties(points: Floats, rng: np.random.Generator) -> Floats:
    """Return offsets (p, n) that spread each tied value evenly over an interval, in random order.

    Without them, a normal component could collapse onto the ties. The interval depends on the data:

    - On a grid it is one step wide, even for a value that occurs once. Otherwise a column that is a
      rounded sum of others would put the rows on a few exact planes.
    - For an isolated value it is about the gap to the next value.
    - For a spike among other values it is so wide that the spike is no denser than they are.
    """
    offsets, n = np.zeros_like(points), points.shape[1]
    seeds = rng.integers(2**63, size=len(points))  # so that columns draw independently
    for column, offset, seed in zip(points, offsets, seeds, strict=True):
        ordered = np.sort(column)
        first = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        step, count = _grid_step(np.diff(ordered[first])), np.diff(first, append=n)
        if len(first) == 1 or (len(first) == n and not step):
            continue
        tied, width = count > 1, np.full(len(first), step)
        width[tied] = _tie_widths(ordered, first[tied], count[tied])
        column_rng = np.random.default_rng(seed)
        shuffled = column_rng.permutation(n)
        rows = shuffled[np.argsort(column[shuffled], kind="stable")]
        positions = (np.arange(n) + column_rng.random(n) - first.repeat(count)) / count.repeat(
            count
        )
        offset[rows] = (positions - 0.5) * width.repeat(count)
    return offsets


def deduplicated_rows(X: Floats) -> Integers:
    """Return the indices of the rows to keep if most rows are duplicates, as in a repeated export.

    Leaving one row out has no effect while its duplicates stay in. A row that is repeated more
    often than the others keeps its extra weight. If all columns are discrete, equal rows arise by
    chance, and all are kept.
    """
    max_distinct = max(len(np.unique(column)) for column in X.T)
    if not _MIN_DISTINCT_VALUES <= max_distinct <= 0.75 * len(X):
        return np.arange(len(X))
    # Sorting one hash per row is much faster than sorting the rows.
    hashes = sum(column * np.log(j + np.pi) for j, column in enumerate(X.T))
    _, groups, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    if max_distinct < 0.5 * len(counts):
        return np.arange(len(X))
    rows = np.argsort(groups, kind="stable")
    copy_numbers = np.arange(len(X)) - (counts.cumsum() - counts).repeat(counts)
    return np.sort(rows[copy_numbers % int(np.median(counts)) == 0])


MAX_REPEATED_ROWS = 2_000_000
_MIN_DRAWN_ROWS = 20
_MOSTLY_DISTINCT = 0.75


def effective_size(weights: Floats) -> float:
    """Return Kish's effective number of rows."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


def weighted_rows(X: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
    """Apply `sample_weight`; return the rows to fit, and their weights or None.

    Whole numbers are counts, so the rows are repeated. Other weights are relative, and are rescaled
    to sum to the effective number of rows.
    """
    X, weights = X[weights > 0], weights[weights > 0]
    if np.any(weights % 1):
        relative = weights / weights.max()
        if relative.min() == 1:
            return X, None
        return X, relative * effective_size(relative) / relative.sum()
    if weights.sum() > (max_rows := max(MAX_REPEATED_ROWS, 2 * len(X))):
        weights = np.diff(np.round((weights / weights.sum()).cumsum() * max_rows), prepend=0)
    return X.repeat(weights.astype(np.int64), axis=0), None


def drawn_by_weight(weights: Floats, rng: np.random.Generator) -> Integers:
    """Draw about the effective number of distinct rows, each in proportion to its weight."""
    priorities = weights / (1 - rng.random(len(weights)))
    return np.sort(np.argsort(-priorities)[: max(round(weights.sum()), _MIN_DRAWN_ROWS)])


def in_canonical_order(X: Floats) -> Floats:
    """Sort a table with many duplicates, so that counts and repeated rows give the same fit.

    The order does not depend on any column's origin, unit or sign. Other tables are not sorted.
    """
    if count_distinct(X, enough := math.ceil(_MOSTLY_DISTINCT * len(X))) >= enough:
        return X
    scales, keys = column_scales(X.T), np.zeros(len(X))
    for j in np.flatnonzero(scales):
        with np.errstate(over="ignore"):
            column = np.arctan((X[:, j] - np.median(X[:, j])) / scales[j])
        keys += column * math.copysign(math.log(j + math.pi), column.sum())
    return X[np.argsort(keys)]
