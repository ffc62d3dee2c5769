"""The volumes and shapes of mclust's covariance models, and the tests by which they fail."""

import math

import numpy as np

from competitors.numerics.small_matrices import multiply
from rmbc._kernels.distances import whiten
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, kernel

EPSILON = 2.0**-52
SQRT_EPSILON = 2.0**-26
# An inner loop gives the passes that it took, its limit + 1 if it did not settle, or this.
FAILED = 0


@kernel
def all_above(values: Floats, threshold: float) -> bool:
    """Tell whether every value is above the threshold, which NaN is not."""
    count = 0
    for i in range(len(values)):
        count += values[i] > threshold
    return count == len(values)


@kernel
def pivot_ratio(covariance: Floats) -> float:
    """Give min u / (1 + max u), with u the diagonal of the Cholesky factor; 0 if there is none."""
    whitener = np.empty(covariance.shape)
    if math.isnan(whiten(covariance, 0.0, whitener)):
        return 0.0
    least, most = np.inf, 0.0
    for j in range(len(whitener)):
        least, most = min(least, 1 / whitener[j, j]), max(most, 1 / whitener[j, j])
    return least / (1 + most)


@kernel
def split_spectra(spectra: Floats, spherical: bool, pooled: bool, shapes: Floats) -> Floats:
    """Split each cluster's sums of squares (K, p) into a volume and a shape; give the volumes.

    The shape has geometric mean 1. If `pooled`, every cluster takes the clusters' mean spectrum.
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
    """Alternate between the volumes (K,) and the shape (p,) of VEI and VEV; give the passes."""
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
    """Alternate between the volumes and the matrix C of VEE, from volumes 1; give the passes."""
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
