"""The starting partitions of MClust and OTRIMLE."""

from collections.abc import Iterator

import numpy as np
from scipy.cluster import hierarchy

from competitors.kernels.agglomeration import agglomerate
from rmbc._findings import Finding, Remedy
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import nearest_neighbours
from rmbc._validation import count_distinct
from rmbc.mixture import OUTLIER, feature_major

_LINKAGE_SAMPLE = 4000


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


def _regular_rows(X: Floats, n_components: int) -> tuple[np.ndarray, float]:
    """Return the denser half of the rows, and the largest distance to a third neighbour in it."""
    n = len(X)
    shape = n, min(3, n - 1)
    distances = np.empty(shape)
    nearest_neighbours(feature_major(X), np.empty(shape, np.int64), distances)
    noise_fraction = min(0.5, max(0, n - 2 * n_components) / n)
    limit = np.sort(distances[:, -1])[n - int(n * noise_fraction) - 1]
    return np.flatnonzero(distances[:, -1] <= limit), limit


def _candidate_partitions(
    X: Floats, n_components: int, start: str, rng: np.random.Generator
) -> Iterator[Integers | None]:
    """Yield partitions of the regular rows: model-based, then average linkage, then random."""
    n = len(X)
    if n > n_components and np.ptp(X, axis=0).any():
        transformed = svd_transform(X) if start == "svd" else X
        yield model_based(transformed, n_components)
        sample = np.sort(rng.permutation(n)[:_LINKAGE_SAMPLE])
        groups = np.full(n, OUTLIER)
        groups[sample] = by_linkage(X[sample], n_components, "average", "cityblock")
        yield groups
    for _ in range(10):
        yield rng.permutation(np.arange(n) % n_components)


def _can_start(group: Floats) -> bool:
    """Return whether a group has two distinct rows.

    As in R, a group of one row passes if that row has two distinct values.
    """
    return count_distinct(group.T if len(group) == 1 else group, 2) >= 2


def with_noise(X: Floats, n_components: int, start: str, rng: np.random.Generator) -> Integers:
    """Label the sparser half of the rows -1 for noise, and cut the other half into groups."""
    regular, limit = _regular_rows(X, n_components)
    if limit == 0:
        # Most rows have three copies, so that distance says nothing of which rows are sparse.
        distinct, places = np.unique(X, axis=0, return_inverse=True)
        if 4 * n_components <= len(distinct) < len(X):
            return with_noise(distinct, n_components, start, rng)[places.ravel()]
    for groups in _candidate_partitions(X[regular], n_components, start, rng):
        if groups is not None and all(
            _can_start(X[regular[groups == k]]) for k in range(n_components)
        ):
            labels = np.full(len(X), OUTLIER)
            labels[regular] = groups
            return labels
    text = f"The denser half of the rows cannot be cut into {n_components} groups"
    raise ValueError(Finding(f"{text} of two distinct rows each.", Remedy.LOWER_K))
