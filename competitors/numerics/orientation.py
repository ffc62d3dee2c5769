"""The inner loop of mclust's models EVE and VVE, whose clusters share their axes D.

Each pass takes two polar factors. D moves little from pass to pass, so a polar factor is found
by small rotations in the right singular vectors V of an earlier pass.
"""

import math

import numpy as np

from competitors.numerics.shapes import FAILED, SQRT_EPSILON
from competitors.numerics.small_matrices import multiply, symmetric_eigen
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, helper, kernel

_ROUNDS_PER_REFRESH = 12
_PASSES_PER_SVD = 4


@helper
def _polar_by_svd(target: Floats, axes: Floats, work: Floats) -> None:
    """Set `axes` to the polar factor, with each column's old sign."""
    left, _, right = np.linalg.svd(target)
    polar = work[0]
    multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), polar)
    for column in range(len(axes)):
        agreement = 0.0
        for row in range(len(axes)):
            agreement += polar[row, column] * axes[row, column]
        for row in range(len(axes)):
            axes[row, column] = polar[row, column] * math.copysign(1.0, agreement)


@helper
def _refresh_basis(target: Floats, basis: Floats, work: Floats) -> None:
    """Fill `basis` with V and V'. Their accuracy affects only the number of rounds."""
    multiply(target.T, target, work[0])
    symmetric_eigen(work[0], work[1, 0], basis[1])
    for row in range(len(target)):
        for column in range(len(target)):
            basis[0, row, column] = basis[1, column, row]


@helper
def _small_rotation(overlap: Floats, square: Floats, out: Floats) -> float:
    """Fill the rotation that makes `overlap` nearly symmetric; give its squared size."""
    p, size = len(out), 0.0
    for row in range(p):
        out[row, row] = 0.0
        for column in range(row):
            angle = overlap[row, column] - overlap[column, row]
            angle /= overlap[row, row] + overlap[column, column]
            out[row, column], out[column, row] = angle, -angle
    flat_out, flat_square = out.reshape(p * p), square.reshape(p * p)
    for i in range(p * p):
        size += 0.5 * flat_out[i] * flat_out[i]
    if size > 1e-10:
        multiply(out, out, square)
        for i in range(p * p):
            flat_out[i] += 0.5 * flat_square[i]
    for j in range(p):
        out[j, j] += 1.0
    return size


@helper
def _polar_by_rotation(target: Floats, axes: Floats, basis: Floats, work: Floats) -> int:
    """Set `axes` to the polar factor if it is near; give the rounds needed, or 0 if it is not."""
    rotated, overlap, spare, square, rotation = work[0], work[1], work[2], work[3], work[4]
    multiply(axes, basis[0], rotated)
    multiply(target, basis[0], spare)
    multiply(rotated.T, spare, overlap)
    previous = 0.0
    for rounds in range(1, 9):
        size = _small_rotation(overlap, square, rotation)
        if not size < 1e-3:
            break
        multiply(rotated, rotation, spare)
        rotated, spare = spare, rotated
        # Convergence is linear, so the next round's size is about size^2 / previous.
        if size < 1e-16 or size * size < 1e-16 * previous:
            multiply(rotated, basis[1], axes)
            return rounds
        multiply(rotation.T, overlap, spare)
        overlap, spare, previous = spare, overlap, size
    return 0


@helper
def _orthogonalise(axes: Floats, work: Floats) -> None:
    """Take a Newton-Schulz step, which removes what the rotations lost of orthogonality."""
    gram, product = work[0], work[1]
    multiply(axes.T, axes, gram)
    multiply(axes, gram, product)
    flat_axes, flat_pull = axes.reshape(axes.size), product.reshape(axes.size)
    for i in range(axes.size):
        flat_axes[i] = 1.5 * flat_axes[i] - 0.5 * flat_pull[i]


@helper
def _fill_target(
    step: int, images: Floats, axes: Floats, shapes: Floats, largest: Floats, out: Floats
) -> None:
    """Fill the negated matrix whose polar factor is the next D; `images` holds each W_k D."""
    p = len(axes)
    factors = np.empty(p)
    out[:] = 0.0
    for k in range(len(shapes)):
        max_factor = 0.0
        for j in range(p):
            factors[j] = 1.0 / shapes[k, j]
            max_factor = max(max_factor, factors[j])
        shift, offset = (largest[k], 0.0) if step == 0 else (0.0, max_factor)
        for row in range(p):
            for j in range(p):
                out[row, j] += (shift * axes[row, j] - images[k, row, j]) * (factors[j] - offset)


@helper
def _split_volumes(images: Floats, axes: Floats, shapes: Floats, volumes: Floats) -> float:
    """Fill the shapes and volumes of the diagonals of D' W_k D; give the least shape entry."""
    p, least = len(axes), np.inf
    shapes[:] = 0.0
    for k in range(len(shapes)):
        for row in range(p):
            for j in range(p):
                shapes[k, j] += axes[row, j] * images[k, row, j]
        logs = 0.0
        for j in range(p):
            logs += math.log(shapes[k, j])
        volumes[k] = math.exp(logs / p)
        for j in range(p):
            shapes[k, j] /= volumes[k]
            least = min(least, shapes[k, j])
    return least


@kernel
def shared_axes(
    scatters: Floats,
    largest: Floats,
    min_volumes: Floats,
    first_step: bool,
    limit: int,
    axes: Floats,
    shapes: Floats,
    volumes: Floats,
) -> int:
    """Improve `axes` (columns) and `shapes` (K, p) in place; fill the `volumes`; give the passes.

    An SVD counts as several passes.
    `largest` holds the largest eigenvalue of each scatter W_k. As in mclust, the volumes play
    no part in the choice of axes, so for VVE they are not the most likely ones.
    """
    n_components, p = shapes.shape
    images, target = np.empty((n_components, p, p)), np.empty((p, p))
    work = np.empty((5, p, p))
    for k in range(n_components):
        multiply(scatters[k], axes, images[k])
    # V goes stale and the rounds grow. A new one is due when those beyond two have cost as much.
    bases, extra_rounds = np.empty((2, 2, p, p)), np.empty(2)
    extra_rounds[:], previous, passes = np.inf, np.nan, 0
    for iteration in range(limit):
        allow_interrupt(iteration, 20 * scatters.size * p)
        passes += 1
        for step in range(2 if iteration > 0 or not first_step else 0):
            _fill_target(step, images, axes, shapes, largest, target)
            if extra_rounds[step] > _ROUNDS_PER_REFRESH:
                _refresh_basis(target, bases[step], work)
                extra_rounds[step] = 0.0
            rounds = _polar_by_rotation(target, axes, bases[step], work)
            extra_rounds[step] += max(rounds - 2, 0) if rounds else np.inf
            if rounds == 0:
                _polar_by_svd(target, axes, work)
                passes += _PASSES_PER_SVD
            elif rounds > 2 or (step == 1 and iteration % 4 == 0):
                _orthogonalise(axes, work)
            for k in range(n_components):
                multiply(scatters[k], axes, images[k])
        min_shape = _split_volumes(images, axes, shapes, volumes)
        objective = 0.0
        for k in range(n_components):
            if not (min_shape >= SQRT_EPSILON and min_volumes[k] <= volumes[k] < np.inf):
                return FAILED
            objective += p * volumes[k]
        if abs(objective - previous) <= SQRT_EPSILON * (1 + objective):
            return min(passes, limit)
        if passes >= limit:
            break
        previous = objective
    return limit + 1
