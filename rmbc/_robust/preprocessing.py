"""Preparing the data: column scales, duplicate rows and sample weights.

No step depends on the origin, unit or sign of any column.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rmbc._kernels.distances import euclidean
from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import with_medians
from rmbc._robust.ties import with_piles_tied
from rmbc._standardize import Standardizer, column_scales
from rmbc.mixture import feature_major

_AMPLE_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class ColumnStandardizer(Standardizer):
    """Scales each column separately, and drops constant and collinear columns.

    It never rotates, because ties, bins and diagonal matrices only have a meaning in the original
    columns. `units` holds each column's signed scale, `kept` the indices of the columns that
    remain, and `basis` the map from those back to all columns.
    """

    units: Floats = field(kw_only=True)
    kept: Integers = field(kw_only=True)

    @classmethod
    def of(cls, X: Floats) -> "ColumnStandardizer":
        """Fit a standardizer to these rows."""
        if len(X) > 2 * _AMPLE_ROWS:  # a part will do, unless it misses a column's variation
            part = X[:: len(X) // _AMPLE_ROWS]
            if column_scales(part.T).all() and (found := cls.of(part)).basis is None:
                return found
        X = np.apply_along_axis(with_piles_tied, 0, X)
        p, scales, filled = X.shape[1], column_scales(feature_major(X)), with_medians(X)
        points = feature_major(filled)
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
        # Collinear columns show only in the complete rows, and all rows must bear them out.
        complete = X[~np.isnan(X).any(axis=1)]
        if len(complete) > len(varying) + 1 and np.ptp(complete[:, varying], axis=0).all():
            span = Standardizer.spanned(all_columns.transform(complete)).basis
            reduced = all_columns._within(span, complete, scales, np.isnan(X).sum(axis=0))
            if not reduced.off_subspace(X).any():
                return reduced
        return all_columns._within(np.eye(p)[:, varying], filled, scales, np.zeros(p))

    def _within(
        self, span: Floats | None, X: Floats, scales: Floats, gaps: np.ndarray
    ) -> "ColumnStandardizer":
        """Keep columns with few `gaps` that determine the others, for rows X in the `span`."""
        if span is None or span.shape[1] == len(span):
            return self
        origin = X[np.abs(self.transform(X)).max(axis=1).argmin()].copy()  # so in the subspace
        flat = self.spanning(origin, span, np.where(scales > 0, 1e-4, 0.0), self.units, gaps)
        centre = flat.transform(self.origin[None])  # the background's bins lie around the medians
        return replace(flat, origin=flat.inverse_transform_means(centre)[0])

    @classmethod
    def spanning(
        cls, origin: Floats, span: Floats, slack: Floats | None, units: Floats, costs: np.ndarray
    ) -> "ColumnStandardizer":
        """Return the standardizer of the subspace through `origin` with the orthonormal `span`.

        Of columns that determine each other, it keeps the first with the lowest cost.
        """
        order = np.argsort(costs, kind="stable")
        kept = np.sort(order[_independent_rows(span[order])])
        basis = np.asarray(np.linalg.solve(span[kept].T, span.T).T, float)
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

    def log_volumes(self, coordinates: Floats) -> Floats:
        """Return `log_volume` for each of these standardized rows, without its missing cells."""
        return self.log_volume - np.isnan(coordinates) @ np.log(np.abs(self.units[self.kept]))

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
        missing, shifted = np.isnan(shifted), np.nan_to_num(shifted)
        residuals = np.abs(shifted - shifted[:, self.kept] @ self.basis.T)
        if missing.any():  # a relation with a missing cell cannot be checked
            residuals[missing | (missing[:, self.kept] @ (np.abs(self.basis.T) > 1e-9))] = 0.0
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
    return np.array(kept)


_MIN_DISTINCT_VALUES = 20


def deduplicated_rows(X: Floats) -> Integers:
    """Return the indices of the rows to keep if most rows are duplicates, as in a repeated export.

    Leaving one row out has no effect while its duplicates stay in. A row that is repeated more
    often than the others keeps its extra weight. If all columns are discrete, or fill a grid, equal
    rows arise by chance, and all are kept.
    """
    steps = max((np.diff(np.unique(column[~np.isnan(column)])) for column in X.T), key=len)
    max_distinct = len(steps) + 1
    if not _MIN_DISTINCT_VALUES <= max_distinct <= 0.75 * len(X):
        return np.arange(len(X))
    # Sorting one hash per row is much faster than sorting the rows.
    hashes = sum(column * np.log(j + np.pi) for j, column in enumerate(X.T))
    _, groups, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    if max_distinct < 0.5 * len(counts) or np.median(steps) < 1.5 * steps.min():
        return np.arange(len(X))
    rows = np.argsort(groups, kind="stable")
    copy_numbers = np.arange(len(X)) - (counts.cumsum() - counts).repeat(counts)
    return np.sort(rows[copy_numbers % int(np.median(counts)) == 0])


_PROBES, _MAX_COPIES = 64, 32
# Without copies, a row's largest jump is about 6 typical ones, and no rank's median exceeds 2.
_CLEAR_JUMP, _COMMON_JUMP = 9.5, 2.5

_MIN_GROUPS, _GROUPS_PER_COPY = 20, 2


def without_near_copies(X: Floats, min_groups: int) -> Integers:
    """Return the indices of one row from each group of near copies, or of all if there are none.

    Such groups, as from repeated visits, show as a jump in the distances to a row's nearest
    neighbours. Groups that are large, or fewer than `min_groups`, are clusters instead.
    """
    n, everything, rng = len(X), np.arange(len(X)), np.random.default_rng(0)
    if n < 2 * _MAX_COPIES:
        return everything
    min_groups = max(min_groups, _MIN_GROUPS)
    # On a grid all distances jump, so each value is spread over its step.
    steps = np.diff(np.sort(X.T))
    steps = np.where(steps > 0, steps, np.inf).min(axis=1)
    points = feature_major(X + np.nan_to_num(steps, posinf=0) * rng.random(X.shape))
    probes, distances = points.T[:: n // _PROBES].copy(), np.empty(n)
    nearest = np.empty((len(probes), _MAX_COPIES + 2))
    for probe, row in zip(probes, nearest, strict=True):
        euclidean(points, probe, distances)
        row[:] = np.partition(distances, len(row))[: len(row)]
    logs = np.log(np.sort(nearest)[:, 1:] + 1e-300)
    # In a smooth density, all of these have the same exponential distribution.
    jumps = np.diff(logs) * np.arange(1, _MAX_COPIES + 1)
    by_rank = np.median(jumps, axis=0)
    largest = max(2 * n // min_groups, 1)  # a later jump leads out of a cluster
    has_jumps = jumps[:, :largest].max(axis=1).mean() > _CLEAR_JUMP * np.median(jumps)
    if not (has_jumps or by_rank[:largest].max() > _COMMON_JUMP * np.median(by_rank)):
        return everything
    last = jumps[:, :largest].argmax(axis=1)[:, None]
    reach = np.exp(np.median(np.take_along_axis(logs, last + np.arange(2), axis=1), axis=0).mean())
    kept, is_free = [], np.ones(n, bool)
    for i in rng.permutation(n):
        if is_free[i]:
            euclidean(points, points[:, i].copy(), distances)
            kept.append(i)
            is_free &= distances > reach
    # Each outlier is a group of its own, so the size that counts is that of a typical row's group.
    size = np.median(np.sum(nearest <= reach, axis=1))
    is_many = min(len(kept), n / size) >= max(min_groups, _GROUPS_PER_COPY * size)
    return np.sort(kept) if is_many else everything


MAX_REPEATED_ROWS = 2_000_000
_MIN_DRAWN_ROWS = 20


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


def canonical_order(X: Floats) -> Integers:
    """Return an order of the rows that depends only on their values.

    It does not depend on any column's origin, unit or sign either.
    """
    keys = np.zeros(len(X))
    for j, column in enumerate(feature_major(X)):
        ordered = np.sort(column)
        last = ordered.searchsorted(np.nan) - 1
        middle, cut = ordered[last // 2] / 2 + ordered[last - last // 2] / 2, last // 10
        with np.errstate(all="ignore"):
            offsets = np.arctan((column - middle) / (ordered[last - cut] - ordered[cut]))
        offsets *= math.copysign(1.0, np.nansum(offsets))
        offsets[np.isnan(offsets)] = 2.0
        keys += offsets * math.log(j + math.pi)
    return np.argsort(keys)
