"""The price of clusters that are hard to tell apart."""

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats
from rmbc.mixture import Mixture

# A valley this deep, as a share of the lower peak, fully separates two clusters.
SEPARATING_DEPTH = 0.25
_MIN_OVERLAP = 0.005
_RIDGELINE_GRID = special.expit(np.linspace(-8, 8, 33))[:, None, None]


def valley_depth(pair: Mixture) -> float:
    """Give the share by which two normals' density dips on their ridgeline, where its modes lie."""
    whiteners = pair.factors[0]
    precisions = whiteners.transpose(0, 2, 1) @ whiteners
    natural_means = precisions @ pair.means[:, :, None]
    ridge = np.linalg.solve(
        _RIDGELINE_GRID * precisions[0] + (1 - _RIDGELINE_GRID) * precisions[1],
        _RIDGELINE_GRID * natural_means[0] + (1 - _RIDGELINE_GRID) * natural_means[1],
    )
    log_densities = pair.log_density(ridge[:, :, 0])
    lower_peaks = np.minimum(
        np.maximum.accumulate(log_densities), np.maximum.accumulate(log_densities[::-1])[::-1]
    )
    return float(-np.expm1(np.min(log_densities - lower_peaks)))


def _entropy(counts: Floats) -> float:
    return float(special.entr(counts).sum() - special.entr(counts.sum(axis=0)).sum())


def overlap_penalty(clusters: Mixture, resp: Floats) -> float:
    """Give half the shares' entropy, and for each pair without a valley that of its labels.

    The second part keeps a skewed or flat cluster whole, although two normals would fit it better.
    """
    sizes, overlaps = resp.sum(axis=1), np.triu(resp @ resp.T, 1)
    overlapping = np.argwhere(overlaps > _MIN_OVERLAP * np.minimum.outer(sizes, sizes))
    penalty = 0.5 * _entropy(resp)
    for pair in overlapping:
        shallowness = max(1 - valley_depth(clusters.select(pair)) / SEPARATING_DEPTH, 0)
        penalty += shallowness * _entropy(sizes[pair])
    return penalty
