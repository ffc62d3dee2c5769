"""A normal distribution on rows with missing or bad cells."""

import math

import numpy as np

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, helper, kernel


@kernel
def condition(
    points: Floats,
    missing: np.ndarray,
    mean: Floats,
    precision: Floats,
    weights: Floats,
    log_determinants: Floats,
    scatter: Floats,
) -> None:
    """Replace the `missing` cells of `points` (p, n) by their conditional means, in place.

    A point's Mahalanobis distance is then that of its observed cells under their marginal
    distribution. `log_determinants` gets the log determinant of each point's marginal covariance,
    less that of the whole. The conditional covariances, times `weights`, are added to `scatter`.
    """
    p, n = points.shape
    cells, offsets, pulls, whitened = np.empty(p, np.int64), np.empty(p), np.empty(p), np.empty(p)
    blocks, floors = np.empty((2, p * p)), np.zeros(p)
    for i in range(n):
        m = 0
        for j in range(p):
            cells[m] = j
            m += missing[j, i]
            offsets[j] = 0.0 if missing[j, i] else points[j, i] - mean[j]
        log_determinants[i] = 0.0
        if m == 0:
            continue
        allow_interrupt(i, p * p)
        # The missing cells' block of the precision matrix is their conditional precision.
        block, whitener = blocks[0, : m * m].reshape(m, m), blocks[1, : m * m].reshape(m, m)
        for a in range(m):
            pull = 0.0
            for j in range(p):
                pull += precision[cells[a], j] * offsets[j]
            pulls[a] = pull
            for b in range(m):
                block[a, b] = precision[cells[a], cells[b]]
        log_determinants[i] = whiten_singular(block, floors, whitener)
        for a in range(m):
            entry = 0.0
            for b in range(a + 1):
                entry += whitener[a, b] * pulls[b]
            whitened[a] = entry
        for a in range(m):
            shift = 0.0
            for b in range(a, m):
                shift += whitener[b, a] * whitened[b]
            points[cells[a], i] = mean[cells[a]] - shift
            if not weights[i] > 0.0:
                continue
            for b in range(m):
                entry = 0.0
                for c in range(max(a, b), m):
                    entry += whitener[c, a] * whitener[c, b]
                scatter[cells[a], cells[b]] += weights[i] * entry


@kernel
def marginal_mahalanobis(
    points: Floats, missing: np.ndarray, mean: Floats, whitener: Floats, out: Floats
) -> None:
    """Fill `out` (2, n) with the squared distances, and with `condition`'s log determinants."""
    (p, n), completed = points.shape, points.copy()
    precision = np.empty((p, p))
    for a in range(p):
        for b in range(a + 1):
            entry = 0.0
            for c in range(a, p):
                entry += whitener[c, a] * whitener[c, b]
            precision[a, b] = precision[b, a] = entry
    condition(completed, missing, mean, precision, np.zeros(n), out[1], np.zeros((p, p)))
    mahalanobis(completed, mean, whitener, out[0])


@helper
def _border(precision: Floats, row: Floats, bordered: Floats) -> None:
    """Border the precision matrix by its product with the row, and by the squared distance."""
    p, distance = len(precision), 0.0
    for a in range(p):
        for b in range(p):
            bordered[a, b] = precision[a, b]
    for a in range(p):
        pull = 0.0
        for b in range(p):
            pull += precision[a, b] * row[b]
        bordered[a, p] = bordered[p, a] = pull
    for a in range(p):
        distance += bordered[p, a] * row[a]
    bordered[p, p] = distance


@helper
def _switch(swept: Floats, j: int, row: Floats) -> None:
    """Sweep the matrix on j, or undo that. It sets cell j aside, or brings it back."""
    pivot = swept[j, j]
    for a in range(len(row)):
        row[a] = swept[j, a]
    for a in range(len(row)):
        factor = row[a] / pivot
        for b in range(len(row)):
            swept[a, b] -= factor * row[b]
    for a in range(len(row)):
        swept[a, j] = swept[j, a] = row[a] / abs(pivot)
    swept[j, j] = -1 / pivot


@kernel
def cell_residuals(
    offsets: Floats,
    trusted: np.ndarray,
    precision: Floats,
    residuals: Floats,
    variances: Floats,
    scores: Floats,
) -> None:
    """Fill each cell's conditional residual and variance, given its row's other trusted cells.

    The rows of `offsets` (n, p) are normal with mean 0. `scores` gets the log density of their
    trusted cells, plus half the covariance's log determinant.
    """
    n, p = offsets.shape
    swept, row = np.empty((p + 1, p + 1)), np.empty(p + 1)
    for i in range(n):
        allow_interrupt(i, p * p * p)
        for j in range(p):
            row[j] = offsets[i, j] if trusted[i, j] else 0.0
        _border(precision, row, swept)
        scores[i] = -p * LOG_2PI / 2
        for j in range(p):
            if not trusted[i, j]:
                scores[i] += (LOG_2PI - math.log(swept[j, j])) / 2
                _switch(swept, j, row)
        scores[i] -= swept[p, p] / 2
        for j in range(p):
            variances[i, j] = 1 / swept[j, j] if trusted[i, j] else -swept[j, j]
            residuals[i, j] = (
                swept[j, p] / swept[j, j] if trusted[i, j] else swept[j, p] + offsets[i, j]
            )


@kernel
def switch_cells(
    offsets: Floats,
    as_bad: Floats,
    precision: Floats,
    max_bad: int,
    bad: np.ndarray,
    residuals: Floats,
    widths: Floats,
    scores: Floats,
    distances: Floats,
) -> None:
    """Switch each row's cells between sound and `bad`, one at a time, while its likelihood rises.

    The sound cells of `offsets` (n, p) are normal with mean 0, and a bad one has the log density
    `as_bad`. `scores` gets the rows' log densities, plus half the covariance's log determinant,
    and `distances` the squared Mahalanobis distances of their sound cells.
    For the bad cells, `residuals` and `widths` get the distance from the conditional mean, and the
    conditional standard deviation.
    """
    n, p = offsets.shape
    swept, row = np.empty((p + 1, p + 1)), np.empty(p + 1)
    for i in range(n):
        allow_interrupt(i, p * p * min(p, max_bad))
        for a in range(p):
            row[a] = 0.0 if math.isnan(offsets[i, a]) else offsets[i, a]
        _border(precision, row, swept)
        score, missing = -p * LOG_2PI / 2, 0
        for _ in range(p + min(p, max_bad) * 3 // 2):
            while missing < p and not math.isnan(offsets[i, missing]):
                missing += 1
            best, chosen, count = 1e-6, missing, 0  # the missing cells come first
            for j in range(p if missing == p else 0):
                pivot = swept[j, j]
                surprise = swept[j, p] ** 2 / pivot + math.copysign(LOG_2PI, pivot)
                gain = (surprise - math.log(abs(pivot))) / 2 + np.sign(pivot) * as_bad[i, j]
                count += pivot < 0 and not math.isnan(gain)
                if gain > best:
                    best, chosen = gain, j
            if chosen == p or count == max_bad:
                break
            missing += missing < p
            score += (math.copysign(LOG_2PI, swept[chosen, chosen])) / 2
            score -= math.log(abs(swept[chosen, chosen])) / 2
            _switch(swept, chosen, row)
        scores[i], distances[i] = score - swept[p, p] / 2, swept[p, p]
        for j in range(p):
            bad[i, j] = swept[j, j] < 0 and not math.isnan(offsets[i, j])
            if bad[i, j]:
                scores[i] += as_bad[i, j]
                residuals[i, j], widths[i, j] = swept[j, p], math.sqrt(-swept[j, j])
