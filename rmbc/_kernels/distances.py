"""Squared Euclidean and Mahalanobis distances."""

import math

import numpy as np

from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, helper, kernel
from rmbc._kernels.simd import WIDTH, Vector, broadcast, load, load_whole, store, store_whole

# A pivot this small against its diagonal entry is rounding error.
SINGULAR_PIVOT = 1e-12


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
    log_determinant = whiten(covariance, SINGULAR_PIVOT, whitener)
    ridge = 10 * SINGULAR_PIVOT
    while math.isnan(log_determinant) and ridge < 10:
        for j in range(p):
            covariance[j, j] *= 1 + ridge
        log_determinant = whiten(covariance, SINGULAR_PIVOT, whitener)
        ridge *= 10
    return log_determinant


@helper
def _mahalanobis_in_plane(points: Floats, mean: Floats, whitener: Floats, out: Floats) -> None:
    mean_x, mean_y = mean[0], mean[1]
    xx, yx, yy = whitener[0, 0], whitener[1, 0], whitener[1, 1]
    for start in range(0, len(out), WIDTH):
        x = load(points, (0, start), 0.0) - mean_x
        y = load(points, (1, start), 0.0) - mean_y
        first, second = x * xx, x * yx + y * yy
        store(out, start, first * first + second * second)


@helper
def _whitened_squares(points: Floats, start: int, whitener: Floats, shift: Floats) -> Vector:
    p = len(points)
    squares = broadcast(0.0)
    for row in range(p % 4):
        whitened = broadcast(shift[row])
        for j in range(row + 1):
            whitened += load_whole(points, (j, start)) * whitener[row, j]
        squares += whitened * whitened
    # Four rows at a time share each load. Unsigned indices spare the test for a negative one.
    for top in range(p % 4, p, 4):
        a, b, c, d = np.uint64(top), np.uint64(top + 1), np.uint64(top + 2), np.uint64(top + 3)
        at_b, at_c = load_whole(points, (top + 1, start)), load_whole(points, (top + 2, start))
        first = broadcast(shift[a])
        second = at_b * whitener[b, b] + shift[b]
        third = at_b * whitener[c, b] + shift[c] + at_c * whitener[c, c]
        fourth = at_b * whitener[d, b] + shift[d] + at_c * whitener[d, c]
        fourth += load_whole(points, (top + 3, start)) * whitener[d, d]
        for j in range(top + 1):
            coordinate = load_whole(points, (j, start))
            first += coordinate * whitener[a, j]
            second += coordinate * whitener[b, j]
            third += coordinate * whitener[c, j]
            fourth += coordinate * whitener[d, j]
        squares += (first * first + second * second) + (third * third + fourth * fourth)
    return squares


@kernel
def mahalanobis(points: Floats, mean: Floats, whitener: Floats, out: Floats) -> None:
    """Fill `out` with |whitener (x - mean)|^2 for the first len(out) points."""
    p, n = len(points), len(out)
    if p == 2:
        _mahalanobis_in_plane(points, mean, whitener, out)
        return
    if n < WIDTH:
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
    for run in range(0, n, WIDTH):
        start = min(run, n - WIDTH)  # the last run overlaps the one before
        store_whole(out, start, _whitened_squares(points, start, whitener, shift))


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
