"""Products and eigenvectors of small matrices, and the bound on the eigenvalue ratio.

These run thousands of times in a fit, at sizes where a call to LAPACK is mostly overhead. TClust
and OTRIMLE bound the ratio of the largest eigenvalue to the smallest, over all clusters.
"""

import math

import numpy as np

from rmbc._kernels.distances import whiten
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, helper, kernel
from rmbc._kernels.simd import WIDTH, broadcast, load_whole, store_whole

# Relative to a largest variance of 1, an off-diagonal entry this small is rounding error.
_DEFLATION = 1e-15


@kernel
def multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Fill `out` with the product of two square matrices. `left` may be a transposed view."""
    p = len(out)
    # One of the two loops is empty. Around a branch, numba would count references to the arrays,
    # which takes longer than a small product.
    for row in range(p if p < WIDTH else 0):
        for column in range(p):
            entry = 0.0
            for j in range(p):
                entry += left[row, j] * right[j, column]
            out[row, column] = entry
    # The last tile of a row or column overlaps the one before it, so there is no ragged edge.
    for tile_row in range(0, p if p >= WIDTH else 0, 5):
        row = min(tile_row, p - 5)
        for tile_column in range(0, p, WIDTH):
            column = min(tile_column, p - WIDTH)
            first = second = third = fourth = fifth = broadcast(0.0)
            for j in range(p):
                entries = load_whole(right, (j, column))
                first += entries * left[np.uint64(row), j]
                second += entries * left[np.uint64(row + 1), j]
                third += entries * left[np.uint64(row + 2), j]
                fourth += entries * left[np.uint64(row + 3), j]
                fifth += entries * left[np.uint64(row + 4), j]
            store_whole(out, (row, column), first)
            store_whole(out, (row + 1, column), second)
            store_whole(out, (row + 2, column), third)
            store_whole(out, (row + 3, column), fourth)
            store_whole(out, (row + 4, column), fifth)


@kernel
def compose(values: Floats, vectors: Floats, out: Floats) -> None:
    """Fill `out` with the symmetric matrix of these eigenvalues and eigenvectors (rows)."""
    p = len(values)
    scaled = np.empty((p, p))
    for row in range(p):
        for column in range(p):
            scaled[row, column] = vectors[row, column] * values[row]
    multiply(scaled.T, vectors, out)


@helper
def _combine_rows(matrix: Floats, coefficients: Floats, first: int, out: Floats) -> None:
    """Fill `out` with a linear combination of the matrix's rows from `first` on."""
    for column in range(0, matrix.shape[1], WIDTH):
        combination = broadcast(0.0)
        for row in range(first, len(matrix)):
            combination += load_whole(matrix, (row, column)) * coefficients[np.uint64(row)]
        store_whole(out, column, combination)


@helper
def _subtract_outer(matrix: Floats, left: Floats, right: Floats, first: int) -> None:
    """Subtract the outer product of `left` and `right` from the rows from `first` on."""
    for column in range(0, matrix.shape[1], WIDTH):
        entries = load_whole(right, column)
        for row in range(first, len(matrix)):
            reduced = load_whole(matrix, (row, column)) - entries * left[np.uint64(row)]
            store_whole(matrix, (row, column), reduced)


@helper
def _tridiagonalise(matrix: Floats, basis: Floats, diagonal: Floats, off_diagonal: Floats) -> None:
    """Reduce `matrix` by Householder reflections, which are also applied to the rows of `basis`."""
    p, width = matrix.shape
    normal, image = np.empty(width), np.empty(width)
    normal[:] = 0.0
    for step in range(p):
        diagonal[step], off_diagonal[step], normal[step] = matrix[step, step], 0.0, 0.0
        squares = 0.0
        for j in range(step + 1, p):
            normal[j] = matrix[step, j]
        for j in range(step + 1, p):
            squares += normal[j] * normal[j]
        if squares < 1e-100:
            continue
        off_diagonal[step] = -math.copysign(math.sqrt(squares), normal[step + 1])
        scale = 1.0 / math.sqrt(squares - off_diagonal[step] * normal[step + 1])
        normal[step + 1] -= off_diagonal[step]
        for j in range(step + 1, p):
            normal[j] *= scale
        _combine_rows(matrix, normal, step + 1, image)
        overlap = 0.0
        for j in range(step + 1, p):
            overlap += 0.5 * image[j] * normal[j]
        for j in range(step + 1, p):
            image[j] -= overlap * normal[j]
        _subtract_outer(matrix, normal, image, step + 1)
        _subtract_outer(matrix, image, normal, step + 1)
        _combine_rows(basis, normal, step + 1, image)
        _subtract_outer(basis, normal, image, step + 1)


@helper
def _rotate_rows(matrix: Floats, row: int, cosine: float, sine: float) -> None:
    for column in range(0, matrix.shape[1], WIDTH):
        upper, lower = load_whole(matrix, (row, column)), load_whole(matrix, (row + 1, column))
        store_whole(matrix, (row, column), upper * cosine + lower * sine)
        store_whole(matrix, (row + 1, column), lower * cosine - upper * sine)


@helper
def _qr_sweep(diagonal: Floats, off_diagonal: Floats, basis: Floats, first: int, last: int) -> None:
    """Take an implicit QR step with Wilkinson's shift on rows first to last of a tridiagonal."""
    half_gap, corner = 0.5 * (diagonal[last - 1] - diagonal[last]), off_diagonal[last - 1] ** 2
    shift = diagonal[last] - corner / (
        half_gap + math.copysign(math.sqrt(half_gap**2 + corner), half_gap)
    )
    lead, bulge = diagonal[first] - shift, off_diagonal[first]
    upper, between = diagonal[first], off_diagonal[first]
    for row in range(first, last):
        length = math.sqrt(lead * lead + bulge * bulge)
        cosine, sine = (lead / length, bulge / length) if length > 0.0 else (1.0, 0.0)
        if row > first:
            off_diagonal[row - 1] = length
        lower = diagonal[row + 1]
        mixed = (lower - upper) * sine + 2 * between * cosine
        diagonal[row], upper = upper + sine * mixed, lower - sine * mixed
        lead = cosine * mixed - between
        bulge, between = sine * off_diagonal[row + 1], cosine * off_diagonal[row + 1]
        _rotate_rows(basis, row, cosine, sine)
    diagonal[last], off_diagonal[last - 1] = upper, lead


@helper
def _eigen_2x2(matrix: Floats, values: Floats, vectors: Floats) -> None:
    half_gap, between = 0.5 * (matrix[1, 1] - matrix[0, 0]), matrix[0, 1]
    radius = math.hypot(half_gap, between)
    tangent = between / (half_gap + math.copysign(radius, half_gap)) if radius > 0.0 else 0.0
    values[0], values[1] = matrix[0, 0] - tangent * between, matrix[1, 1] + tangent * between
    vectors[0, 0] = vectors[1, 1] = 1.0 / math.sqrt(1.0 + tangent * tangent)
    vectors[1, 0] = tangent * vectors[0, 0]
    vectors[0, 1] = -vectors[1, 0]


@kernel
def symmetric_eigen(matrix: Floats, values: Floats, vectors: Floats) -> None:
    """Fill the eigenvalues, in no order, and eigenvectors (rows) of a covariance matrix."""
    p = len(values)
    if p == 2:
        _eigen_2x2(matrix, values, vectors)
        return
    width = -(-p // WIDTH) * WIDTH
    reduced, basis, off_diagonal = np.empty((p, width)), np.empty((p, width)), np.empty(p)
    reduced[:], basis[:] = 0.0, 0.0
    size = 1e-300
    for j in range(p):
        size = max(size, abs(matrix[j, j]))
    for row in range(p):
        basis[row, row] = 1.0
        for column in range(p):
            reduced[row, column] = matrix[row, column] / size
    _tridiagonalise(reduced, basis, values, off_diagonal)
    last = p - 1
    for sweep in range(50 * p):
        allow_interrupt(sweep, p * p)
        while last > 0 and abs(off_diagonal[last - 1]) <= _DEFLATION:
            last -= 1
        if last == 0:
            break
        first = last - 1
        while first > 0 and abs(off_diagonal[first - 1]) > _DEFLATION:
            first -= 1
        _qr_sweep(values, off_diagonal, basis, first, last)
    for row in range(p):
        values[row] *= size
        for column in range(p):
            vectors[row, column] = basis[row, column]


@helper
def _clipped_sums(values: Floats, sizes: Floats, ratio: float, floor: float) -> tuple[float, float]:
    """Return the weighted sum and count of the eigenvalues outside [floor, ratio * floor].

    Those above the interval enter the sum divided by `ratio`.
    """
    outside = count = 0.0
    for k in range(len(sizes)):
        for j in range(values.shape[1]):
            value = max(values[k, j], 0.0)
            low, high = sizes[k] * (value < floor), sizes[k] * (value > ratio * floor)
            outside += value * (low + high / ratio)
            count += low + high
    return outside, count


@kernel
def eigenvalue_floor(values: Floats, sizes: Floats, ratio: float) -> float:
    """Return the m for which the eigenvalues (K, p) clipped to [m, ratio * m] are most likely.

    m minimises sum_k sizes_k sum_j (log clipped_kj + values_kj / clipped_kj). Clusters of size 0 do
    not count. If all eigenvalues are 0, so is m.
    """
    smallest, largest = np.inf, 0.0
    for k in range(len(sizes)):
        if sizes[k] > 0.0:
            for j in range(values.shape[1]):
                smallest, largest = (
                    min(smallest, max(values[k, j], 0.0)),
                    max(largest, values[k, j]),
                )
    if largest <= ratio * smallest:
        return smallest
    # The derivative has the sign of m * count - outside, which is piecewise linear and increasing.
    # So Newton's method ends exactly on the root once it is in the right piece.
    low, high = smallest, largest / ratio
    floor = 0.5 * (low + high)
    for _ in range(200):
        outside, count = _clipped_sums(values, sizes, ratio, floor)
        candidate = outside / count
        if not abs(candidate - floor) > 1e-14 * floor:
            break
        if candidate > floor:
            low = floor
        else:
            high = floor
        floor = candidate if low < candidate < high else 0.5 * (low + high)
    return floor


@kernel
def clip_and_whiten(
    values: Floats,
    vectors: Floats,
    floor: float,
    ratio: float,
    covariance: Floats,
    whitener: Floats,
) -> float:
    """Clip the eigenvalues, and fill the covariance and whitener; return the log determinant."""
    clipped = np.empty(len(values))
    for j in range(len(values)):
        clipped[j] = min(max(values[j], floor), ratio * floor)
    compose(clipped, vectors, covariance)
    return whiten(covariance, 0.0, whitener)
