"""How far the distances within weighted clusters are from those of normal ones."""

import functools

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats

_BINS = 256


@functools.cache
def _bins(p: int) -> tuple[float, Floats]:
    """Give the bins to a unit of distance, and chi-squared's distribution at their edges."""
    per_unit = _BINS / np.sqrt(special.chdtri(p, 1e-6))
    return per_unit, special.chdtr(p, np.append(np.arange(_BINS) / per_unit, np.inf) ** 2)


def largest_gaps(squared_distances: Floats, weights: Floats, p: int) -> Floats:
    """Give each cluster's largest gap, at its jumps, between its distribution and chi-squared.

    Both curves rise, so a histogram bounds the gap in each bin. Only the few bins that may hold
    the largest are sorted.
    """
    per_unit, expected = _bins(p)
    count, distances, weights = len(weights), squared_distances.ravel(), weights.ravel()
    bins = np.fmin(np.sqrt(squared_distances) * per_unit, _BINS - 1).astype(np.intp)
    bins = (bins + _BINS * np.arange(count)[:, None]).ravel()
    masses = np.bincount(bins, weights, count * _BINS).reshape(count, _BINS)
    wholes = masses.sum(axis=1)
    masses = masses / wholes[:, None]
    after = masses.cumsum(axis=1)
    least = np.maximum(after - expected[1:], expected[:-1] - after) * (masses > 0)
    most = np.maximum(after - expected[:-1], expected[1:] - after + masses)
    suspect = most >= least.max(axis=1, keepdims=True) - 1e-12

    rows = np.flatnonzero(suspect.ravel()[bins])
    rows = rows[np.lexsort((distances[rows], bins[rows]))]
    bins, distances = bins[rows], distances[rows]
    clusters = bins // _BINS
    running = np.cumsum(weights[rows] / wholes[clusters])
    # Count back from the end of a row's bin to the last of its ties.
    ends = np.searchsorted(bins, bins, side="right") - 1
    gaps = np.abs(after.ravel()[bins] - (running[ends] - running) - special.chdtr(p, distances))
    gaps[:-1][(distances[:-1] == distances[1:]) & (bins[:-1] == bins[1:])] = 0.0
    return np.maximum.reduceat(gaps, np.searchsorted(clusters, np.arange(count)))
