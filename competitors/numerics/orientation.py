"""The inner loop of mclust's models EVE and VVE, whose clusters share their axes D.

Each pass takes two polar factors. D moves little from pass to pass, so a polar factor is found
by small rotations in the singular vectors of the last true SVD.
"""

import math

import numpy as np

from competitors.numerics.shapes import MAX_PASSES, ROOT_EPSILON
from competitors.numerics.small_matrices import multiply, transpose
from rmbc.numerics.jit import Floats, helper, kernel



@helper
def _polar_by_svd(target: Floats, axes: Floats, basis: Floats, work: Floats) -> None:
    """Set `axes` to the polar factor, with its old signs; keep the right singular vectors."""
    left, _, right = np.linalg.svd(target)
    polar = work[0]
    multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), polar)
    for column in range(len(axes)):
        agreement = 0.0
        for row in range(len(axes)):
            agreement += polar[row, column] * axes[row, column]
        sign = -1.0 if agreement < 0.0 else 1.0
        for row in range(len(axes)):
            axes[row, column] = sign * polar[row, column]
            basis[0, column, row] = basis[1, row, column] = sign * right[row, column]


@helper
def _small_rotation(overlap: Floats, skew: Floats, out: Floats) -> float:
    """Fill the transposed rotation that makes `overlap` nearly symmetric; give its squared size."""
    p, size = len(out), 0.0
    for row in range(p):
        skew[row, row] = 0.0
        for column in range(row):
            angle = overlap[row, column] - overlap[column, row]
            angle /= overlap[row, row] + overlap[column, column]
            skew[row, column], skew[column, row] = angle, -angle
            size += angle * angle
    flat_out, flat_skew = out.reshape(p * p), skew.reshape(p * p)
    if size > 1e-16:
        multiply(skew, skew, out)
    else:
        flat_out[:] = 0.0
    for i in range(p * p):
        flat_out[i] = 0.5 * flat_out[i] - flat_skew[i]
    for j in range(p):
        out[j, j] += 1.0
    return size


@helper
def _polar_by_rotation(target: Floats, axes: Floats, basis: Floats, work: Floats) -> bool:
    """Set `axes` to the polar factor if it is near; `basis` holds V and V' of an earlier SVD."""
    frame, overlap, spare, skew, rotation = work[0], work[1], work[2], work[3], work[4]
    multiply(axes, basis[0], spare)
    transpose(spare, frame)
    multiply(target, basis[0], spare)
    multiply(frame, spare, overlap)
    for _ in range(6):
        size = _small_rotation(overlap, skew, rotation)
        if not size < 1e-4:
            return False
        multiply(rotation, frame, spare)
        frame, spare = spare, frame
        if size < 1e-16:
            # One Newton-Schulz step removes what the rotations lost of orthogonality.
            multiply(basis[0], frame, spare)
            transpose(spare, frame)
            multiply(spare, frame, overlap)
            flat = overlap.reshape(overlap.size)
            for i in range(len(flat)):
                flat[i] *= -0.5
            for j in range(len(axes)):
                overlap[j, j] += 1.5
            multiply(frame, overlap, axes)
            return True
        multiply(rotation, overlap, spare)
        overlap, spare = spare, overlap
    return False


@helper
def _fill_target(
    step: int, images: Floats, axes: Floats, shapes: Floats, largest: Floats, out: Floats
) -> None:
    """Fill the negated matrix whose polar factor is the next D; `images` holds each W_k D."""
    p = len(axes)
    factors = np.empty(p)
    out[:] = 0.0
    for k in range(len(shapes)):
        steepest = 0.0
        for j in range(p):
            factors[j] = 1.0 / shapes[k, j]
            steepest = max(steepest, factors[j])
        pull, offset = (largest[k], 0.0) if step == 0 else (0.0, steepest)
        for row in range(p):
            for j in range(p):
                out[row, j] += (pull * axes[row, j] - images[k, row, j]) * (factors[j] - offset)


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
    least_volumes: Floats,
    fresh: bool,
    axes: Floats,
    shapes: Floats,
    volumes: Floats,
) -> bool:
    """Improve `axes` (columns) and `shapes` (K, p) in place; fill the `volumes`. False on failure.

    `largest` holds the largest eigenvalue of each scatter W_k. As in mclust, the volumes play
    no part in the choice of axes, so for VVE they are not the most likely ones.
    """
    n_components, p = shapes.shape
    images, target = np.empty((n_components, p, p)), np.empty((p, p))
    bases, work = np.empty((2, 2, p, p)), np.empty((5, p, p))
    for k in range(n_components):
        multiply(scatters[k], axes, images[k])
    previous, have_bases = np.nan, False
    for turn in range(MAX_PASSES):
        if turn > 0 or not fresh:
            for step in range(2):
                _fill_target(step, images, axes, shapes, largest, target)
                if not (have_bases and _polar_by_rotation(target, axes, bases[step], work)):
                    _polar_by_svd(target, axes, bases[step], work)
                for k in range(n_components):
                    multiply(scatters[k], axes, images[k])
            have_bases = True
        least_shape = _split_volumes(images, axes, shapes, volumes)
        objective = 0.0
        for k in range(n_components):
            if not (least_shape >= ROOT_EPSILON and least_volumes[k] <= volumes[k] < np.inf):
                return False
            objective += p * volumes[k]
        if abs(objective - previous) <= ROOT_EPSILON * (1 + objective):
            break
        previous = objective
    return True
