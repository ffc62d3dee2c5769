"""Squared Euclidean and Mahalanobis distances."""

import math

import numpy as np

from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, borrowed, helper, kernel
from rmbc._kernels.simd import WIDTH, broadcast, load_whole, store_whole

# A pivot this small against its diagonal entry is rounding error.
SINGULAR_PIVOT = 1e-12
_BLOCK = 3 * WIDTH


@kernel
def whiten(covariance: Floats, tolerance: float, whitener: Floats) -> float:
    """Fill `whitener` with the inverse of the lower Cholesky factor; return the log determinant.

    Returns NaN if a pivot is not above `tolerance` times its diagonal entry.
    """
    p = len(covariance)
    log_determinant = 0.0
    for row in range(p):
        for column in range(row + 1):
            rest = covariance[row, column]
            for j in range(column):
                rest -= whitener[row, j] * whitener[column, j]
            if column < row:
                whitener[row, column] = rest * whitener[column, column]
                whitener[column, row] = 0.0
            elif tolerance * covariance[row, row] < rest < np.inf and rest > 0.0:
                whitener[row, row] = 1.0 / math.sqrt(rest)
                log_determinant += math.log(rest)
            else:
                return np.nan
    for row in range(p):
        for column in range(row):
            entry = 0.0
            for j in range(column, row):
                entry -= whitener[row, j] * whitener[j, column]
            whitener[row, column] = entry * whitener[row, row]
    return log_determinant


@kernel
def whiten_singular(covariance: Floats, floors: Floats, whitener: Floats) -> float:
    """Do as `whiten`, but first add a tiny ridge to `covariance` if it is singular.

    This is the generalised distance: unchanged within the subspace that the matrix spans, and
    enormous off it. No variance ends below its entry of `floors`.
    """
    p = len(covariance)
    for j in range(p):
        covariance[j, j] = max(covariance[j, j], floors[j])
    ridge = 10 * SINGULAR_PIVOT
    while True:
        log_determinant = whiten(covariance, SINGULAR_PIVOT, whitener)
        if not (math.isnan(log_determinant) and ridge < 10):
            return log_determinant
        for j in range(p):
            covariance[j, j] *= 1 + ridge
        ridge *= 10


@helper
def _mahalanobis_in_plane(points: Floats, mean: Floats, whitener: Floats, out: Floats) -> None:
    mean_x, mean_y = mean[0], mean[1]
    xx, yx, yy = whitener[0, 0], whitener[1, 0], whitener[1, 1]
    for run in range(0, len(out), WIDTH):
        start = min(run, len(out) - WIDTH)
        x = load_whole(points, (0, start)) - mean_x
        y = load_whole(points, (1, start)) - mean_y
        first, second = x * xx, x * yx + y * yy
        store_whole(out, start, first * first + second * second)


@helper
def _whitened_squares(
    points: Floats, start: int, whitener: Floats, shift: Floats, out: Floats
) -> None:
    """Fill three runs of `out`. Two rows of the whitener at a time share each load."""
    p, second, third = len(points), start + WIDTH, start + 2 * WIDTH
    sum_1 = sum_2 = sum_3 = broadcast(0.0)
    # With an odd number of rows, the first has no partner.
    for row in range(-(p % 2), p, 2):
        # Unsigned indices spare the test for a negative one.
        a, b = np.uint64(max(row, 0)), np.uint64(row + 1)
        a_1 = a_2 = a_3 = broadcast(shift[a] if row >= 0 else 0.0)
        b_1 = load_whole(points, (row + 1, start)) * whitener[b, b] + shift[b]
        b_2 = load_whole(points, (row + 1, second)) * whitener[b, b] + shift[b]
        b_3 = load_whole(points, (row + 1, third)) * whitener[b, b] + shift[b]
        for j in range(row + 1):
            for_a, for_b = whitener[a, j], whitener[b, j]
            x = load_whole(points, (j, start))
            a_1, b_1 = a_1 + x * for_a, b_1 + x * for_b
            x = load_whole(points, (j, second))
            a_2, b_2 = a_2 + x * for_a, b_2 + x * for_b
            x = load_whole(points, (j, third))
            a_3, b_3 = a_3 + x * for_a, b_3 + x * for_b
        sum_1 = sum_1 + a_1 * a_1 + b_1 * b_1
        sum_2 = sum_2 + a_2 * a_2 + b_2 * b_2
        sum_3 = sum_3 + a_3 * a_3 + b_3 * b_3
    store_whole(out, start, sum_1)
    store_whole(out, second, sum_2)
    store_whole(out, third, sum_3)


@kernel
def mahalanobis(points: Floats, mean: Floats, whitener: Floats, out: Floats) -> None:
    """Fill `out` with |whitener (x - mean)|^2 for the first len(out) points."""
    points, mean, whitener, out = borrowed((points, mean, whitener, out))
    p, n = len(points), len(out)
    if p == 2 and n >= WIDTH:
        _mahalanobis_in_plane(points, mean, whitener, out)
        return
    if n < _BLOCK:
        for i in range(n):
            out[i] = 0.0
            for row in range(p):
                whitened = 0.0
                for j in range(row + 1):
                    whitened += whitener[row, j] * (points[j, i] - mean[j])
                out[i] += whitened * whitened
        return
    # Whitening the mean apart costs no more accuracy than the points' own last digit.
    shift = np.empty(p)
    for row in range(p):
        whitened = 0.0
        for j in range(row + 1):
            whitened -= whitener[row, j] * mean[j]
        shift[row] = whitened
    for start in range(0, n, _BLOCK):  # the last block overlaps the one before
        _whitened_squares(points, min(start, n - _BLOCK), whitener, shift, out)


@kernel
def component_distances(points: Floats, means: Floats, whiteners: Floats, out: Floats) -> None:
    """Fill `out` (K, n) with the squared Mahalanobis distances from every component."""
    for k in range(len(means)):
        allow_interrupt(k, points.size * len(points))
        mahalanobis(points, means[k], whiteners[k], out[k])


@kernel
def euclidean(points: Floats, centre: Floats, out: Floats) -> None:
    """Fill `out` with |x - centre|^2 for the first len(out) points."""
    p, n = len(points), len(out)
    paired = n - n % (2 * WIDTH)
    for start in range(0, paired, 2 * WIDTH):
        low = high = broadcast(0.0)
        for j in range(p):
            low_offset = load_whole(points, (j, start)) - centre[j]
            high_offset = load_whole(points, (j, start + WIDTH)) - centre[j]
            low += low_offset * low_offset
            high += high_offset * high_offset
        store_whole(out, start, low)
        store_whole(out, start + WIDTH, high)
    for i in range(paired, n):
        out[i] = 0.0
        for j in range(p):
            out[i] += (points[j, i] - centre[j]) ** 2
