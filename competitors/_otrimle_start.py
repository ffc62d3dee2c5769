"""otrimle's first partition: the sparser half is noise, and the rest is agglomerated."""

from collections.abc import Iterator

import numpy as np

from competitors import _partition
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import nearest_neighbours
from rmbc._validation import count_distinct
from rmbc.mixture import OUTLIER, feature_major

_LINKAGE_SAMPLE = 4000


def _regular_rows(X: Floats, n_components: int) -> np.ndarray:
    n = len(X)
    shape = n, min(3, n - 1)
    distances = np.empty(shape)
    nearest_neighbours(feature_major(X), np.empty(shape, np.int64), distances)
    noise_fraction = min(0.5, max(0, n - 2 * n_components) / n)
    return np.flatnonzero(
        distances[:, -1] <= np.sort(distances[:, -1])[n - int(n * noise_fraction) - 1]
    )


def _candidate_partitions(
    X: Floats, n_components: int, start: str, rng: np.random.Generator
) -> Iterator[Integers | None]:
    """Yield partitions of the regular rows, the preferred first."""
    n = len(X)
    if n > n_components and np.ptp(X, axis=0).any():
        transformed = _partition.svd_transform(X) if start == "svd" else X
        yield _partition.model_based(transformed, n_components)
        sample = np.sort(rng.permutation(n)[:_LINKAGE_SAMPLE])
        groups = np.full(n, OUTLIER)
        groups[sample] = _partition.by_linkage(X[sample], n_components, "average", "cityblock")
        yield groups
    for _ in range(10):
        yield rng.permutation(np.arange(n) % n_components)


def _can_start(group: Floats) -> bool:
    """Tell whether a group has two distinct rows. R counts a lone row's values as rows."""
    return count_distinct(group.T if len(group) == 1 else group, 2) >= 2


def starting_labels(X: Floats, n_components: int, start: str, rng: np.random.Generator) -> Integers:
    """Give each row a group, or -1 for noise."""
    regular = _regular_rows(X, n_components)
    for groups in _candidate_partitions(X[regular], n_components, start, rng):
        if groups is not None and all(
            _can_start(X[regular[groups == k]]) for k in range(n_components)
        ):
            labels = np.full(len(X), OUTLIER)
            labels[regular] = groups
            return labels
    raise ValueError(
        f"The denser half of the rows cannot be cut into {n_components} groups of two distinct "
        "rows each. Lower n_components."
    )
