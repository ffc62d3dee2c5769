"""A normal distribution on rows with missing cells."""

import numpy as np

from rmbc._kernels.distances import whiten_singular
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, kernel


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
