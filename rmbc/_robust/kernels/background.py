"""The background's histograms. `bins` (p, n) has each cell's bin, or B if the cell is missing."""

import math

import numpy as np

from rmbc._kernels.jit import Floats, Integers, kernel

# The prior weighs as much as this many rows, or a multiple. It is uniform, but for very wide bins.
_PRIOR_ROWS, _MAX_DOUBLINGS, _MAX_PRIOR_WIDTH = 10.0, 12, 10.0


@kernel
def fit_histograms(
    bins: Integers, weights: Floats, widths: Floats, min_entropy: float, out: Floats
) -> float:
    """Fill `out` (p, B) with the bins' shares, flattened; return their total weight."""
    p, n_bins = out.shape
    counts, spans, total = np.zeros((p, n_bins + 1)), np.zeros(p), weights.sum()
    for j in range(p):
        for i in range(len(weights)):
            counts[j, bins[j, i]] += weights[i]
        for b in range(n_bins):
            spans[j] += min(widths[j, b], _MAX_PRIOR_WIDTH)
    for doublings in range(_MAX_DOUBLINGS):
        strength, entropy = _PRIOR_ROWS * 2**doublings, 0.0
        for j in range(p):
            for b in range(n_bins):
                prior = strength * min(widths[j, b], _MAX_PRIOR_WIDTH) / spans[j]
                out[j, b] = (counts[j, b] + prior) / (total - counts[j, n_bins] + strength)
            for b in range(n_bins):
                entropy -= out[j, b] * math.log(out[j, b] / widths[j, b]) if out[j, b] else 0.0
        if entropy >= min_entropy or total == 0:
            break
    return total + strength


@kernel
def add_deviances(bins: Integers, own: Floats, shares: Floats, out: Floats) -> None:
    """Add -2 log of the product of each point's shares, without the point's `own` part in them."""
    (p, n_bins), products, rescaled = shares.shape, np.ones(len(out)), 1 / (1 - own)
    for j in range(p):
        for i in range(len(out)):
            if bins[j, i] < n_bins:
                products[i] *= max(shares[j, bins[j, i]] - own[i], 1e-9) * rescaled[i]
        if j % 30 == 29 or j == p - 1:  # before the products underflow
            for i in range(len(out)):
                out[i] -= 2 * math.log(products[i])
                products[i] = 1.0
