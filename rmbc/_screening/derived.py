"""Columns that follow from others, such as a total, a ratio or an area.

Such a column puts the rows on a thin curved sheet, which a mixture would pave with many clusters.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc._screening.bad_cells import quantiles, wild_cells
from rmbc._screening.log_scale import logarithm

# A column is derived if its error is below this fraction of its own spread. Measurements of size
# often follow each other closely, so a plain linear relation must be closer than a curved one.
_CLOSE, _CLOSE_IF_LINEAR = 0.1, 0.015
_PROMISING = 0.6  # the same fraction for a first, linear guess
_MAX_ROWS, _ROWS_PER_TERM, _MIN_ROWS = 400, 4, 30
_MAX_CURVED_INPUTS = 4
_MIN_DISTINCT_VALUES = 10
_TRIMMED, _REACH = 0.2, 6.0
_STRAY_ZEROS = 0.02  # of a column's cells, which do not rule out its logarithm


def _spreads(columns: Floats) -> Floats:
    """Return the width that typically holds a tenth of each column's values.

    Unlike the standard deviation, it does not grow with the distance between clusters.
    """
    ordered, step = np.sort(columns.T), len(columns) // 10
    return np.sort(ordered[..., step:] - ordered[..., :-step])[..., (len(columns) - step) // 2]


def _scaled(columns: Floats, is_log: Any) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(is_log, np.log(np.where(columns > 0, columns, np.nan)), columns)


def _terms(inputs: Floats, is_quadratic: bool) -> Floats:
    first, second = np.nonzero(np.tri(inputs.shape[1] if is_quadratic else 0).T)
    return np.column_stack([np.ones(len(inputs)), inputs, inputs[:, first] * inputs[:, second]])


@dataclass(frozen=True)
class Relation:
    """A `column` as a polynomial of degree 1 or 2 in its standardised `inputs`.

    The columns in `logs` enter as logarithms. A row that misses the result by more than the
    `tolerance` breaks the relation. If there is an `offset`, errors are those of the logarithm.
    `noise` is the standard deviation of the errors that are tolerated, and `ends` has the least
    and the largest value in those rows, on the same scale.
    """

    column: int
    inputs: list[int]
    logs: list[int]
    centres: list[float]
    scales: list[float]
    coefficients: list[float]
    tolerance: float = 1.0
    offset: float | None = None
    noise: float = 0.0
    ends: list[float] | None = None

    @property
    def is_quadratic(self) -> bool:
        """Whether the polynomial has squares and products."""
        return len(self.coefficients) > len(self.inputs) + 1

    def expected(self, X: Floats, reach: float | None = None) -> Floats:
        """Return the column as its inputs give it, or NaN where they are missing or have no log.

        With a `reach`, each input is moved to within so many of its scales, so none lacks a log.
        """
        inputs = _scaled(X[:, self.inputs], np.isin(self.inputs, self.logs))
        with np.errstate(over="ignore"):
            inputs = np.clip((inputs - self.centres) / self.scales, -1e50, 1e50)
        if reach and self.logs:
            inputs = np.clip(np.nan_to_num(inputs, nan=-reach), -reach, reach)
        values = _terms(inputs, self.is_quadratic) @ self.coefficients
        return np.exp(np.minimum(values, 300)) if self.column in self.logs else values

    def sample(self, X: Floats, rng: np.random.Generator) -> Floats:
        """Draw the column for rows that were drawn themselves, and may have impossible inputs."""
        values, errors = self.expected(X, _REACH), rng.normal(0, self.noise, len(X))
        return values * np.exp(errors) if self.offset else values + errors

    def errors(self, X: Floats) -> Floats:
        """Return each row's error in tolerances, or NaN if the column's cell is missing.

        Where an input is missing, the value may exceed the `ends` by their own distance.
        """
        pair = np.array([X[:, self.column], self.expected(X)])
        given, expected = logarithm(pair, self.offset) if self.offset else pair
        with np.errstate(over="ignore"):
            errors = np.abs(given - expected) / self.tolerance
            if self.ends:
                beyond = np.abs(given - np.clip(given, self.ends[0], self.ends[1])) / np.ptp(
                    self.ends
                )
                errors = np.where(np.isnan(expected), beyond, errors)
        return np.minimum(errors, 1e100)


def _regress(terms: Floats, target: Floats) -> tuple[Floats, float]:
    """Fit by trimmed least squares; return the coefficients and the relative spread of errors."""
    rows, kept = np.arange(len(target)), len(target) - int(_TRIMMED * len(target))
    for _ in range(3):
        used = terms[rows]
        gram = used.T @ used + 1e-11 * np.eye(used.shape[1])
        coefficients: Floats = np.linalg.solve(gram, used.T @ target[rows]).astype(float)
        errors = target - terms @ coefficients
        rows = np.argpartition(np.abs(errors), kept - 1)[:kept]
    of_errors, of_target = _spreads(np.column_stack([errors, target]))
    # Errors in the rows that were fitted are smaller than those of new rows.
    return coefficients, of_errors / max(of_target, 1e-300) * kept / (kept - terms.shape[1])


class _Regressions:
    """Complete rows, with the columns as they are or, where they are positive, as logarithms."""

    def __init__(self, rows: Floats, is_log: np.ndarray) -> None:
        self.is_log, self.values = is_log, _scaled(rows, is_log)
        self.centres, self.scales = self.values.mean(axis=0), self.values.std(axis=0)
        self.points = (self.values - self.centres) / self.scales

    def promising(self, columns: list[int]) -> dict[int, list[int]]:
        """Return the columns that the others predict well, with those in order of their use."""
        points = self.points[:, columns]
        precision = np.linalg.inv(points.T @ points / len(points) + 1e-9 * np.eye(len(columns)))
        errors = _spreads(points @ precision / precision.diagonal())
        uses = np.abs(precision) / np.sqrt(precision.diagonal())
        return {
            columns[j]: [columns[i] for i in np.argsort(-uses[j]) if i != j]
            for j in np.flatnonzero(errors < _PROMISING * _spreads(points))
        }

    def fit(self, column: int, inputs: list[int], is_quadratic: bool) -> tuple[Floats, float]:
        """Return the results of `_regress`."""
        terms = _terms(self.points[:, inputs], is_quadratic)
        if len(terms) < _ROWS_PER_TERM * terms.shape[1]:
            return np.zeros(0), np.inf
        return _regress(terms, self.values[:, column] - self.centres[column])

    def relation(self, column: int, inputs: list[int], is_quadratic: bool) -> Relation:
        """Return the relation with only the inputs that it needs."""
        limit = 1.3 * self.fit(column, inputs, is_quadratic)[1] + 1e-9
        for spare in inputs[:0:-1]:
            fewer = [j for j in inputs if j != spare]
            inputs = fewer if self.fit(column, fewer, is_quadratic)[1] < limit else inputs
        coefficients = self.fit(column, inputs, is_quadratic)[0]
        coefficients[0] += self.centres[column]
        logs = [j for j in (column, *inputs) if self.is_log[j]]
        centres, scales = self.centres[inputs].tolist(), self.scales[inputs].tolist()
        return Relation(column, inputs, logs, centres, scales, coefficients.tolist())


def _relation_of(
    column: int, forms: list[_Regressions], inputs: list[list[int] | None]
) -> Relation | None:
    """Return the simplest relation that gives this column closely enough, if there is one."""
    errors = {}
    for is_quadratic in (False, True):
        for form, ranked in zip(forms, inputs, strict=True):
            if ranked:
                used = ranked[:_MAX_CURVED_INPUTS] if is_quadratic else ranked
                errors[form, tuple(used), is_quadratic] = form.fit(column, used, is_quadratic)[1]
    least = min(errors.values())
    form, chosen, is_quadratic = next(key for key in errors if errors[key] <= 2 * least + 1e-9)
    is_linear = form is forms[0] and not is_quadratic
    if least > (_CLOSE_IF_LINEAR if is_linear else _CLOSE):
        return None
    return form.relation(column, list(chosen), is_quadratic)


def _with_tolerance(relation: Relation, X: Floats) -> Relation:
    """Allow five times the usual error, and any larger ones that follow on without a gap."""
    values = X[:, relation.column]
    if relation.column in relation.logs:  # the offset allows for the rounding of small values
        relation = replace(relation, offset=(least := float(values[values > 0].min())))
        values = logarithm(values, least)
    of_rows, [[low], [high]] = relation.errors(X), quantiles(values[:, None], 0.15, 0.85)
    errors, spread = np.sort(of_rows[np.isfinite(of_rows)]), (high - low) / 2
    usual, small = errors[int((1 - _TRIMMED) * len(errors))], errors[errors <= spread / 10]
    # A total of rounded parts is exact in most rows, and off by a step in some.
    rounding = small[int(0.97 * len(small))] if len(small) else 0.0
    tolerance = max(5 * usual, 3 * rounding, 1e-4 * spread)
    for error in errors[errors > tolerance / 3]:
        if error < min(tolerance, spread):
            tolerance = 3 * error
    noise = float(np.sqrt(np.mean(errors[errors <= tolerance] ** 2)))
    ends = np.quantile(values[of_rows <= tolerance], [0, 1]).tolist()
    return replace(relation, tolerance=float(tolerance), noise=noise, ends=ends)


def find_relations(X: Floats) -> list[Relation]:
    """Find the derived columns. A relation's inputs may be derived by later ones.

    Of columns that determine each other, that with most gaps, or else the last, is the derived one.
    """
    rows = X[:: len(X) // (5 * _MAX_ROWS) + 1]
    gaps, rows = np.isnan(rows).mean(axis=0).round(1), np.where(wild_cells(rows), np.nan, rows)
    full = np.flatnonzero(np.isnan(rows).mean(axis=0) < 0.5)
    complete = rows[~np.isnan(rows[:, full]).any(axis=1)]
    complete = complete[:: len(complete) // _MAX_ROWS + 1]
    if len(complete) < _MIN_ROWS:
        return []
    is_log = np.mean(complete <= 0, axis=0) <= _STRAY_ZEROS
    complete = complete[~(complete[:, is_log] <= 0).any(axis=1)]
    n_values = 1 + np.count_nonzero(np.diff(np.sort(complete[:, full].T)), axis=1)
    columns = full[n_values > 1].tolist()
    if len(columns) < 2 or len(complete) < _ROWS_PER_TERM * len(columns):
        return []
    with np.errstate(all="ignore"):
        forms = [_Regressions(complete, is_log & use) for use in (False, True)[: 1 + is_log.any()]]
    relations: list[Relation] = []
    promising = [form.promising(columns) for form in forms]
    varied = full[n_values >= _MIN_DISTINCT_VALUES][::-1].tolist()
    for column in sorted(varied, key=lambda j: -gaps[j]):
        inputs = [each.get(column) for each in promising]
        if any(inputs) and (relation := _relation_of(column, forms, inputs)):
            relations.append(_with_tolerance(relation, X))
            columns.remove(column)
            promising = [form.promising(columns) for form in forms]
    return relations
