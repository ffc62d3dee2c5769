"""Coordinates that depend on no column's origin, unit or direction."""

import math
from dataclasses import dataclass, field

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import Standardizer, column_scales
from rmbc._validation import count_distinct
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


_MIN_DISTINCT_VALUES = 20
_GAPS_TRIED = 8


def _neighbour_distance(
    ordered: Floats, first: Integers, count: Integers, rank: Integers
) -> Floats:
    """Give the distance from each run of equal values to its rank-th nearest other value."""
    value, after = ordered[first], first + count
    # Bisect for how many of those nearest lie below the run.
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
    """Give each run's width, from the distances to as many of the nearest other values."""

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
    """Give the step that the smallest gaps between values are multiples of, or 0."""
    if len(gaps) < 2 * _GAPS_TRIED:
        return 0.0
    smallest = np.sort(np.partition(gaps, _GAPS_TRIED)[:_GAPS_TRIED])
    with np.errstate(all="ignore"):
        multiples = np.arange(1, 1000)[:, None] * (smallest / smallest[0])
        integral = np.flatnonzero((np.abs(multiples - multiples.round()) < 1e-3).all(axis=1))
    return smallest[0] / (integral[0] + 1) if len(integral) else 0.0


def spread_ties(points: Floats, rng: np.random.Generator) -> Floats:
    """Give offsets that space the rows of each tied value evenly, in a random order.

    On a grid their interval is one step wide, also for a value that occurs once: else a rounded
    total would lie on a few exact planes. For a value that stands apart it is about the gap beside
    it. A spike among other values is spread until it is no denser than they are.
    """
    offsets, n = np.zeros_like(points), points.shape[1]
    seeds = rng.integers(2**63, size=len(points))  # no column's ties change another's draws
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
    """Give the rows to keep of a table in which most rows are copies, as in a repeated export.

    Leaving one row out means nothing while its copies stay in. A row that is repeated more than
    the others stays so. Where all columns are discrete, equal rows are chance, and all are kept.
    """
    max_distinct = max(len(np.unique(column)) for column in X.T)
    if not _MIN_DISTINCT_VALUES <= max_distinct <= 0.75 * len(X):
        return np.arange(len(X))
    # One number for each row sorts far faster than the rows.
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
    """Give Kish's effective number of rows."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


def weighted_rows(X: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
    """Give the rows to fit: repeated, or else with weights that sum to their effective number."""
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
    """Sort a table of many copies by its values, so that counts and copies give one fit.

    The order depends on no column's origin, unit or direction. Other tables stay as they are.
    """
    if count_distinct(X, enough := math.ceil(_MOSTLY_DISTINCT * len(X))) >= enough:
        return X
    scales, keys = column_scales(X.T), np.zeros(len(X))
    for j in np.flatnonzero(scales):
        with np.errstate(over="ignore"):
            column = np.arctan((X[:, j] - np.median(X[:, j])) / scales[j])
        keys += column * math.copysign(math.log(j + math.pi), column.sum())
    return X[np.argsort(keys)]
