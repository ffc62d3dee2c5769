"""Robust measures of each feature's centre and width. All take points (p, n)."""

import numpy as np

from rmbc._kernels.jit import Floats

_CLIPPED_SHARE = 0.1
# A wider standard deviation than this many spreads measures wild values, and not the clusters.
_WIDEST = 1000


def medians(points: Floats) -> Floats:
    """Give each feature's upper median, which is one of its values."""
    return np.sort(points, axis=1)[:, points.shape[1] // 2].copy()


def spreads(points: Floats) -> Floats:
    """Give each feature's median non-zero distance from its median; 0 if it is constant."""
    n = points.shape[1]
    deviations = np.abs(points - medians(points)[:, None])
    deviations.sort(axis=1)
    zeros = n - np.count_nonzero(deviations, axis=1)
    return deviations[np.arange(len(points)), (zeros + n - 1) // 2]


def variance_floors(points: Floats) -> Floats:
    """Give the least variance of each feature that a component may have."""
    return np.maximum(1e-18 * spreads(points) ** 2, 1e-100)


def column_scales(points: Floats) -> Floats:
    """Give each feature's standard deviation after clipping a tenth at each end; 0 if constant.

    Unlike the MAD, it sees both of two unequal clusters, and survives a spike of tied values.
    """
    ordered, spread = np.sort(points, axis=1), spreads(points)
    cut, unit = int(_CLIPPED_SHARE * points.shape[1]), np.where(spread > 0, spread, 1.0)[:, None]
    np.clip(ordered, ordered[:, [cut]], ordered[:, [-1 - cut]], out=ordered)
    ordered -= ordered[:, [points.shape[1] // 2]]
    with np.errstate(over="ignore"):
        relative = np.clip(ordered / unit, -1e100, 1e100).std(axis=1)
    return spread * np.where((relative > 1 / _WIDEST) & (relative < _WIDEST), relative, 1.0)
