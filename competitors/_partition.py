"""The starting partitions of MClust and OTRIMLE."""

import numpy as np
from scipy.cluster import hierarchy

from competitors.kernels.agglomeration import agglomerate
from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import feature_major


def in_order_of_appearance(groups: np.ndarray) -> Integers:
    """Renumber the groups from 0, in the order in which they first occur."""
    _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def svd_transform(X: Floats) -> Floats:
    """Return U sqrt(d) from the SVD of the standardised columns. This is not whitening."""
    varying = X[:, np.ptp(X, axis=0) > 0]
    standardised = (varying - varying.mean(axis=0)) / varying.std(axis=0, ddof=1)
    left, singular_values, _ = np.linalg.svd(standardised, full_matrices=False)
    return left * np.sqrt(singular_values)


def model_based(X: Floats, n_groups: int) -> Integers | None:
    """Agglomerate the rows by the VVV criterion; return None if its costs overflow."""
    groups = agglomerate(feature_major(X), n_groups)
    return None if groups is None else in_order_of_appearance(groups)


def by_linkage(X: Floats, n_groups: int, method: str, metric: str) -> Integers:
    """Cut a hierarchical clustering. It stores all pairwise distances, so use it on few rows."""
    tree = hierarchy.linkage(X, method=method, metric=metric)
    tree[:, 2] = np.arange(len(tree))  # equal heights would leave fewer groups
    return in_order_of_appearance(hierarchy.fcluster(tree, n_groups, criterion="maxclust"))


def by_quantiles(values: Floats, n_groups: int) -> Integers:
    """Cut one feature at its quantiles; a value on a cut goes to the group above."""
    cuts = np.empty(0)
    n_levels = n_groups
    while len(cuts) <= n_groups:
        # Single steps are mclust's rule; doubling only bounds the time on heavily tied data.
        n_levels += 1 if n_levels < 1000 + n_groups else n_levels
        cuts = np.unique(np.quantile(values, np.linspace(0, 1, n_levels)))
    surplus = np.argsort(np.diff(cuts), kind="stable")[: len(cuts) - n_groups - 1]
    return np.searchsorted(np.delete(cuts, surplus)[1:-1], values, side="right")
