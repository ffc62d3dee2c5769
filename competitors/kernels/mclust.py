"""MClust's E-step, the inner loops of its M-steps, and its tests for a degenerate model.

A pass is one iteration of an inner loop. `shared_shape`, `shared_matrix` and `shared_axes` return
the number of passes taken, or `limit + 1` if they did not converge, or `FAILED`.
"""

import math

import numpy as np

from competitors.kernels.linalg import multiply, symmetric_eigen
from rmbc._kernels.densities import LOG_2PI, posteriors
from rmbc._kernels.distances import mahalanobis, whiten
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, borrowed, helper, kernel

EPSILON = 2.0**-52
SQRT_EPSILON = 2.0**-26
FAILED = 0  # a cluster has collapsed


@kernel
def all_above(values: Floats, threshold: float) -> bool:
    """Return whether every value is above the threshold. NaN is not."""
    count = 0
    for i in range(len(values)):
        count += values[i] > threshold
    return count == len(values)


@kernel
def pivot_ratio(covariance: Floats) -> float:
    """Return min u / (1 + max u) for the Cholesky factor's diagonal u, or 0 if there is none."""
    whitener = np.empty(covariance.shape)
    if math.isnan(whiten(covariance, 0.0, whitener)):
        return 0.0
    least, most = np.inf, 0.0
    for j in range(len(whitener)):
        least, most = min(least, 1 / whitener[j, j]), max(most, 1 / whitener[j, j])
    return least / (1 + most)


@kernel
def split_spectra(spectra: Floats, spherical: bool, pooled: bool, shapes: Floats) -> Floats:
    """Split each cluster's sums of squares (K, p) into a volume and a shape; return the volumes.

    The shape has geometric mean 1. If `pooled`, every cluster takes the mean spectrum of all.
    """
    n_components, p = spectra.shape
    volumes = np.empty((n_components, 1))
    for k in range(n_components):
        logs = mean = 0.0
        for j in range(p):
            shapes[k, j] = spectra[k, j]
            if pooled:
                shapes[k, j] = 0.0
                for other in range(n_components):
                    shapes[k, j] += spectra[other, j] / n_components
            logs += math.log(shapes[k, j])
            mean += shapes[k, j] / p
        volumes[k, 0] = mean if spherical else math.exp(logs / p)
        for j in range(p):
            shapes[k, j] = 1.0 if spherical else shapes[k, j] / volumes[k, 0]
    return volumes


@kernel
def shared_shape(spectra: Floats, sizes: Floats, limit: int, volumes: Floats, shape: Floats) -> int:
    """Update the volumes (K,) and the shape (p,) of VEI and VEV in turn, until they converge."""
    n_components, p = spectra.shape
    sums = np.empty(p)
    for iteration in range(limit):
        allow_interrupt(iteration, spectra.size)
        change, logs, sums[:] = 0.0, 0.0, 0.0
        for k in range(n_components):
            volume = 0.0
            for j in range(p):
                volume += spectra[k, j] / (shape[j] * p * sizes[k])
            if not EPSILON < volume < np.inf:
                return FAILED
            change, volumes[k] = max(change, abs(volume - volumes[k]) / (1 + volume)), volume
            for j in range(p):
                sums[j] += spectra[k, j] / volume
        for j in range(p):
            logs += math.log(sums[j])
        for j in range(p):
            entry = sums[j] / math.exp(logs / p)
            if not EPSILON < entry < np.inf:
                return FAILED
            change, shape[j] = max(change, abs(entry - shape[j]) / (1 + entry)), entry
        if change <= SQRT_EPSILON:
            return iteration + 1
    return limit + 1


@kernel
def shared_matrix(
    scatters: Floats, sizes: Floats, limit: int, volumes: Floats, shared: Floats
) -> int:
    """Update the volumes and the shared matrix of VEE in turn, starting from volumes of 1."""
    n_components, p, _ = scatters.shape
    whitener, inverse = np.empty((p, p)), np.empty((p, p))
    for k in range(n_components):
        if math.isnan(whiten(scatters[k], 1e-14, whitener)):
            return FAILED
    previous, volumes[:] = np.nan, 1.0
    for iteration in range(limit):
        allow_interrupt(iteration, scatters.size * p)
        shared[:] = 0.0
        for k in range(n_components):
            for row in range(p):
                for column in range(p):
                    shared[row, column] += scatters[k, row, column] / volumes[k]
        scale = math.exp(whiten(shared, 0.0, whitener) / p)
        if math.isnan(scale):
            return FAILED
        multiply(whitener.T, whitener, inverse)
        for row in range(p):
            for column in range(p):
                shared[row, column] /= scale
        objective = 0.0
        for k in range(n_components):
            trace = 0.0
            for row in range(p):
                for column in range(p):
                    trace += scatters[k, row, column] * inverse[row, column]
            volumes[k] = scale * trace / (p * sizes[k])
            objective += p * sizes[k] * (1 + math.log(volumes[k]))
        if abs(objective - previous) <= SQRT_EPSILON * (1 + abs(objective)):
            return iteration + 1
        previous = objective
    return limit + 1


_ROUNDS_PER_REFRESH = 12
_PASSES_PER_SVD = 4


@helper
def _polar_by_svd(target: Floats, axes: Floats, work: Floats) -> None:
    """Set `axes` to the polar factor of `target`, keeping the sign of each column."""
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
    """Fill `basis` with the target's right singular vectors V, and with V'.

    Their accuracy affects only the number of rounds that `_polar_by_rotation` needs.
    """
    multiply(target.T, target, work[0])
    symmetric_eigen(work[0], work[1, 0], basis[1])
    for row in range(len(target)):
        for column in range(len(target)):
            basis[0, row, column] = basis[1, column, row]


@helper
def _small_rotation(overlap: Floats, square: Floats, out: Floats) -> float:
    """Fill `out` with the rotation that nearly symmetrises `overlap`; return its squared size."""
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
    """Rotate `axes` onto the polar factor; return the rounds needed, or 0 if it is too far."""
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
    """Restore the orthogonality that the rotations lost, by one Newton-Schulz step."""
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
    """Split the diagonals of D' W_k D into shapes and volumes; return the smallest shape entry."""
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
    scratch: Floats,
) -> int:
    """Update the shared axes D (columns) and `shapes` (K, p) of EVE and VVE; fill `volumes`.

    Each pass takes two polar factors. D moves little between passes, so a polar factor is found by
    small rotations in the right singular vectors V of an earlier pass. If that fails, an SVD is
    used, which counts as several passes.

    `largest` holds the largest eigenvalue of each scatter W_k. As in mclust, the volumes play no
    part in the choice of axes, so for VVE the axes are not the most likely ones. `scratch` has
    room for K + 10 matrices.
    """
    scatters, axes, shapes, scratch = borrowed((scatters, axes, shapes, scratch))
    n_components, p = shapes.shape
    target, work, images = scratch[0], scratch[1:6], scratch[10:]
    for k in range(n_components):
        multiply(scatters[k], axes, images[k])
    # A stale V needs more rounds. Refresh it once the rounds beyond two have cost as much as that.
    extra_rounds = np.empty(2)
    extra_rounds[:], previous, passes = np.inf, np.nan, 0
    for iteration in range(limit):
        allow_interrupt(iteration, 20 * scatters.size * p)
        passes += 1
        n_steps = 0 if first_step and iteration == 0 else 2
        for step in range(n_steps):
            basis = scratch[6 + 2 * step : 8 + 2 * step]
            _fill_target(step, images, axes, shapes, largest, target)
            if extra_rounds[step] > _ROUNDS_PER_REFRESH:
                _refresh_basis(target, basis, work)
                extra_rounds[step] = 0.0
            rounds = _polar_by_rotation(target, axes, basis, work)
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


@kernel
def e_step(
    points: Floats,
    weights: Floats,
    means: Floats,
    covariances: Floats,
    log_noise_density: float,
    responsibilities: Floats,
) -> float:
    """Fill the responsibilities; return the log likelihood, or NaN for a singular fit.

    If there is one more weight than means, the last component is noise of a constant density.
    """
    p = len(points)
    whitener, log_peaks = np.empty((p, p)), np.empty(len(weights))
    for k in range(len(means), len(weights)):
        log_peaks[k], responsibilities[k] = math.log(weights[k]) + log_noise_density, 0.0
    for k in range(len(means)):
        allow_interrupt(k, points.size * p)
        log_determinant = whiten(covariances[k], 0.0, whitener)
        if math.isnan(log_determinant):
            return np.nan
        log_peaks[k] = math.log(weights[k]) - 0.5 * (log_determinant + p * LOG_2PI)
        mahalanobis(points, means[k], whitener, responsibilities[k])
    return posteriors(responsibilities, -0.5, log_peaks, responsibilities)
