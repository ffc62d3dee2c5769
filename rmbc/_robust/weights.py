"""What `sample_weight` means: whole numbers count rows, and other weights are relative."""

import math

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import column_scales
from rmbc._validation import count_distinct

MAX_REPEATED_ROWS = 2_000_000
_MIN_DRAWN_ROWS = 20
_MOSTLY_DISTINCT = 0.75


def effective_size(weights: Floats) -> float:
    """Give Kish's effective number of rows."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


def weighted_rows(X: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
    """Give the rows to fit: repeated, or else with weights that sum to their effective number."""
    X, weights = X[weights > 0], weights[weights > 0]
    if np.any(weights % 1):
        relative = weights / weights.max()
        if relative.min() == 1:
            return X, None
        return X, relative * effective_size(relative) / relative.sum()
    if weights.sum() > (max_rows := max(MAX_REPEATED_ROWS, 2 * len(X))):
        weights = np.diff(np.round((weights / weights.sum()).cumsum() * max_rows), prepend=0)
    return X.repeat(weights.astype(np.int64), axis=0), None


def drawn_by_weight(weights: Floats, rng: np.random.Generator) -> Integers:
    """Draw about the effective number of distinct rows, each in proportion to its weight."""
    priorities = weights / (1 - rng.random(len(weights)))
    return np.sort(np.argsort(-priorities)[: max(round(weights.sum()), _MIN_DRAWN_ROWS)])


def in_canonical_order(X: Floats) -> Floats:
    """Sort a table of many copies by its values, so that counts and copies give one fit.

    The order depends on no column's origin, unit or direction. Other tables stay as they are.
    """
    if count_distinct(X, enough := math.ceil(_MOSTLY_DISTINCT * len(X))) >= enough:
        return X
    scales, keys = column_scales(X.T), np.zeros(len(X))
    for j in np.flatnonzero(scales):
        with np.errstate(over="ignore"):
            column = np.arctan((X[:, j] - np.median(X[:, j])) / scales[j])
        keys += column * math.copysign(math.log(j + math.pi), column.sum())
    return X[np.argsort(keys)]
