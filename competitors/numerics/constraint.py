"""The bound on the ratio of the largest eigenvalue to the smallest, over all clusters."""

import numpy as np

from competitors.numerics.small_matrices import compose
from rmbc._kernels.distances import whiten
from rmbc._kernels.jit import Floats, helper, kernel


@helper
def _clipped_sums(values: Floats, sizes: Floats, ratio: float, floor: float) -> tuple[float, float]:
    """Give the weighted sum and count of what lies outside [floor, ratio floor], scaled to it."""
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
    """Give the m for which eigenvalues (K, p) clipped to [m, ratio m] are the most likely.

    m minimises sum_k sizes_k sum_j (log clipped_kj + values_kj / clipped_kj). Clusters of size 0
    do not count. If all eigenvalues are 0, so is m.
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
    # The derivative has the sign of m count - outside, which is piecewise linear and rising in m.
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
    """Rebuild a covariance with eigenvalues in [floor, ratio floor]; give its log determinant."""
    clipped = np.empty(len(values))
    for j in range(len(values)):
        clipped[j] = min(max(values[j], floor), ratio * floor)
    compose(clipped, vectors, covariance)
    return whiten(covariance, 0.0, whitener)
