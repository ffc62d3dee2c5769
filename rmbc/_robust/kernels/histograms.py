"""A density that is the product of one histogram for each column.

`bins` (p, n) holds each cell's bin, or for a missing cell the number of bins.
"""

import math

import numpy as np

from rmbc._kernels.jit import Floats, Integers, kernel

# The prior's weight, in rows. It is doubled at most this many times.
_PRIOR_ROWS, _MAX_DOUBLINGS = 10.0, 12


@kernel
def fit_histograms(
    bins: Integers, weights: Floats, prior: Floats, widths: Floats, min_entropy: float, out: Floats
) -> tuple[float, float]:
    """Fill `out` (p, B) with each bin's share of the weights; flatten them to this entropy.

    Return the total weight with the prior's, and the entropy, which may still be lower.
    """
    p, n_bins = out.shape
    counts, total, strength = np.zeros((p, n_bins + 1)), weights.sum(), _PRIOR_ROWS / 2
    for j in range(p):
        for i in range(len(weights)):
            counts[j, bins[j, i]] += weights[i]
    for _ in range(_MAX_DOUBLINGS):
        strength, entropy = 2 * strength, 0.0
        for j in range(p):
            observed = total - counts[j, n_bins]
            for b in range(n_bins):
                out[j, b] = (counts[j, b] + strength * prior[j, b]) / (observed + strength)
            for b in range(n_bins):
                entropy -= out[j, b] * math.log(out[j, b] / widths[j, b]) if out[j, b] else 0.0
        if entropy >= min_entropy:
            break
    return total + strength, entropy


@kernel
def add_deviances(bins: Integers, own: Floats, shares: Floats, out: Floats) -> None:
    """Add -2 log of the product of each point's shares, without the point's `own` part in them."""
    p, n_bins = shares.shape
    products, rescaled = np.ones(len(out)), 1 / (1 - own)
    for j in range(p):
        for i in range(len(out)):
            if bins[j, i] < n_bins:
                products[i] *= max(shares[j, bins[j, i]] - own[i], 1e-9) * rescaled[i]
        if j % 30 == 29 or j == p - 1:  # before the products underflow
            for i in range(len(out)):
                out[i] -= 2 * math.log(products[i])
                products[i] = 1.0
