"""How far the distances within weighted clusters are from those of normal ones."""

import functools

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats

_N_BINS = 256


@functools.cache
def _bins(p: int) -> tuple[float, Floats]:
    """Give the bins to a unit of distance, and chi-squared's distribution at their edges."""
    per_unit = _N_BINS / np.sqrt(special.chdtri(p, 1e-6))
    return per_unit, special.chdtr(p, np.append(np.arange(_N_BINS) / per_unit, np.inf) ** 2)


def largest_gaps(squared_distances: Floats, weights: Floats, p: int) -> Floats:
    """Give each cluster's largest gap, at its jumps, between its distribution and chi-squared.

    Both curves rise, so a histogram bounds the gap in each bin. Only the few bins that may hold
    the largest are sorted.
    """
    per_unit, expected = _bins(p)
    n_components, distances, weights = len(weights), squared_distances.ravel(), weights.ravel()
    bins = np.fmin(np.sqrt(squared_distances) * per_unit, _N_BINS - 1).astype(np.intp)
    bins = (bins + _N_BINS * np.arange(n_components)[:, None]).ravel()
    masses = np.bincount(bins, weights, n_components * _N_BINS).reshape(n_components, _N_BINS)
    totals = masses.sum(axis=1)
    masses = masses / totals[:, None]
    cumulative = masses.cumsum(axis=1)
    lower_bounds = np.maximum(cumulative - expected[1:], expected[:-1] - cumulative) * (masses > 0)
    upper_bounds = np.maximum(cumulative - expected[:-1], expected[1:] - cumulative + masses)
    may_hold_maximum = upper_bounds >= lower_bounds.max(axis=1, keepdims=True) - 1e-12

    rows = np.flatnonzero(may_hold_maximum.ravel()[bins])
    rows = rows[np.lexsort((distances[rows], bins[rows]))]
    bins, distances = bins[rows], distances[rows]
    clusters = bins // _N_BINS
    running = np.cumsum(weights[rows] / totals[clusters])
    # Count back from the end of a row's bin to the last of its ties.
    ends = np.searchsorted(bins, bins, side="right") - 1
    gaps = np.abs(
        cumulative.ravel()[bins] - (running[ends] - running) - special.chdtr(p, distances)
    )
    gaps[:-1][(distances[:-1] == distances[1:]) & (bins[:-1] == bins[1:])] = 0.0
    return np.maximum.reduceat(gaps, np.searchsorted(clusters, np.arange(n_components)))
