"""The price of clusters that are hard to tell apart."""

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats
from rmbc.mixture import Mixture

# A valley this deep, as a share of the lower peak, fully separates two clusters.
CLEAR_DEPTH = 0.25
_TOUCHING = 0.005
_ALONG = special.expit(np.linspace(-8, 8, 33))[:, None, None]


def valley_depth(pair: Mixture) -> float:
    """Give the share by which two normals' density dips on their ridgeline, where its modes lie."""
    whiteners = pair.factors[0]
    precisions = whiteners.transpose(0, 2, 1) @ whiteners
    pulls = precisions @ pair.means[:, :, None]
    ridge = np.linalg.solve(
        _ALONG * precisions[0] + (1 - _ALONG) * precisions[1],
        _ALONG * pulls[0] + (1 - _ALONG) * pulls[1],
    )
    heights = pair.log_density(ridge[:, :, 0])
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return float(-np.expm1(np.min(heights - rims)))


def _entropy(counts: Floats) -> float:
    return float(special.entr(counts).sum() - special.entr(counts.sum(axis=0)).sum())


def overlap_price(clusters: Mixture, shares: Floats) -> float:
    """Give half the shares' entropy, and for each pair without a valley that of its labels.

    The second part keeps a skewed or flat cluster whole, although two normals would fit it better.
    """
    sizes, overlaps = shares.sum(axis=1), np.triu(shares @ shares.T, 1)
    touching = np.argwhere(overlaps > _TOUCHING * np.minimum.outer(sizes, sizes))
    price = 0.5 * _entropy(shares)
    for pair in touching:
        shallowness = max(1 - valley_depth(clusters.select(pair)) / CLEAR_DEPTH, 0)
        price += shallowness * _entropy(sizes[pair])
    return price
