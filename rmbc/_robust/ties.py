"""Tied values, on which a normal could collapse: each is spread over the interval it stands for."""

import numpy as np

from rmbc._kernels.jit import Floats, Integers

_MIN_DISTINCT_VALUES = 20
_GAPS_TRIED = 8


def _neighbour_distance(
    ordered: Floats, first: Integers, count: Integers, rank: Integers
) -> Floats:
    """Give the distance from each run of equal values to its rank-th nearest other value."""
    value, after = ordered[first], first + count
    # Bisect for how many of those nearest lie below the run.
    low, high = np.maximum(rank - (len(ordered) - after), 0), np.minimum(rank, first)
    while (undecided := low < high).any():
        below = (low + high) // 2
        next_below = value - ordered[first - below - 1]
        last_above = ordered.take(after + rank - below - 1, mode="clip") - value
        more = next_below < last_above
        low = np.where(undecided & more, below + 1, low)
        high = np.where(undecided & ~more, below, high)
    return np.maximum(value - ordered[first - low], ordered[after + rank - low - 1] - value)


def _tie_widths(ordered: Floats, first: Integers, count: Integers) -> Floats:
    """Give each run's width, from the distances to as many of the nearest other values."""

    def quantiles(others: Integers) -> list[Floats]:
        return [_neighbour_distance(ordered, first, count, -(-others // part)) for part in (50, 2)]

    def within(distance: Floats) -> Integers:
        value, distance = ordered[first], distance * (1 + 1e-6)
        return (
            ordered.searchsorted(value + distance) - ordered.searchsorted(value - distance) - count
        )

    others = np.minimum(count, len(ordered) - count)
    gap, median = quantiles(others)
    inner, middle = within(median / 3), within(2 * median / 3)
    # Values beyond an empty stretch belong to another cluster.
    cut_off = (inner >= others / 50) & (middle - inner < inner / 4)
    gap, median = quantiles(np.where(cut_off, inner, others))
    return np.maximum(gap, 3 * (median - 2 * gap))


def _grid_step(gaps: Floats) -> float:
    """Give the step that the smallest gaps between values are multiples of, or 0."""
    if len(gaps) < 2 * _GAPS_TRIED:
        return 0.0
    smallest = np.sort(np.partition(gaps, _GAPS_TRIED)[:_GAPS_TRIED])
    with np.errstate(all="ignore"):
        multiples = np.arange(1, 1000)[:, None] * (smallest / smallest[0])
        integral = np.flatnonzero((np.abs(multiples - multiples.round()) < 1e-3).all(axis=1))
    return smallest[0] / (integral[0] + 1) if len(integral) else 0.0


def spread_ties(points: Floats, rng: np.random.Generator) -> Floats:
    """Give offsets that space the rows of each tied value evenly, in a random order.

    On a grid their interval is one step wide, also for a value that occurs once: else a rounded
    total would lie on a few exact planes. For a value that stands apart it is about the gap beside
    it. A spike among other values is spread until it is no denser than they are.
    """
    offsets, n = np.zeros_like(points), points.shape[1]
    seeds = rng.integers(2**63, size=len(points))  # no column's ties change another's draws
    for column, offset, seed in zip(points, offsets, seeds, strict=True):
        ordered = np.sort(column)
        first = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        step, count = _grid_step(np.diff(ordered[first])), np.diff(first, append=n)
        if len(first) == 1 or (len(first) == n and not step):
            continue
        tied, width = count > 1, np.full(len(first), step)
        width[tied] = _tie_widths(ordered, first[tied], count[tied])
        column_rng = np.random.default_rng(seed)
        shuffled = column_rng.permutation(n)
        rows = shuffled[np.argsort(column[shuffled], kind="stable")]
        positions = (np.arange(n) + column_rng.random(n) - first.repeat(count)) / count.repeat(
            count
        )
        offset[rows] = (positions - 0.5) * width.repeat(count)
    return offsets


def deduplicated_rows(X: Floats) -> Integers:
    """Give the rows to keep of a table in which most rows are copies, as in a repeated export.

    Leaving one row out means nothing while its copies stay in. A row that is repeated more than
    the others stays so. Where all columns are discrete, equal rows are chance, and all are kept.
    """
    max_distinct = max(len(np.unique(column)) for column in X.T)
    if not _MIN_DISTINCT_VALUES <= max_distinct <= 0.75 * len(X):
        return np.arange(len(X))
    # One number for each row sorts far faster than the rows.
    hashes = sum(column * np.log(j + np.pi) for j, column in enumerate(X.T))
    _, groups, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    if max_distinct < 0.5 * len(counts):
        return np.arange(len(X))
    rows = np.argsort(groups, kind="stable")
    copy_numbers = np.arange(len(X)) - (counts.cumsum() - counts).repeat(counts)
    return np.sort(rows[copy_numbers % int(np.median(counts)) == 0])
