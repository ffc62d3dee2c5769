"""Tied values, onto which a normal component could collapse.

Each tied value stands for an interval around it. EM adds that interval's variance to the cell, so
the fit is the average over all ways of spreading the ties, and equal rows stay together.
"""

from typing import NamedTuple

import numpy as np

from rmbc._kernels.jit import Floats, Integers

_GAPS_TRIED = 8
# A pile lies within this fraction of the column's range, and its quartiles differ by this factor.
_PILE_REACH, _PILE_RATIO = 0.01, 3
_PILE_WIDTH = 0.4  # in standard deviations
_MIN_SPIKE_ROWS, _SPIKE_FRACTION, _MIN_OTHER_VALUES = 10, 0.05, 20
# A spike has a gap beside it if its width is under this many gaps. The zeros of a log-normal amount
# have 3 to 20, and a detection limit about 70.
_MAX_WIDTH_IN_GAPS = 27


def _neighbour_distance(
    ordered: Floats, first: Integers, count: Integers, rank: Integers
) -> Floats:
    """Return the distance from each run of equal values to its rank-th nearest other value.

    A run is the `count` equal values that begin at index `first` of the sorted column `ordered`.
    """
    value, after = ordered[first], first + count
    # Bisect for how many of the nearest values lie below the run.
    low, high = np.maximum(rank - (len(ordered) - after), 0), np.minimum(rank, first)
    while (undecided := low < high).any():
        below = (low + high) // 2
        next_below = value - ordered[first - below - 1]
        last_above = ordered.take(after + rank - below - 1, mode="clip") - value
        more = next_below < last_above
        low = np.where(undecided & more, below + 1, low)
        high = np.where(undecided & ~more, below, high)
    return np.maximum(value - ordered[first - low], ordered[after + rank - low - 1] - value)


def _tie_widths(ordered: Floats, first: Integers, count: Integers) -> tuple[Floats, Floats]:
    """Return each run of equal values' gap to other values, and the width that it stands for.

    Both are estimated from the distances to the nearest other values, as many as the run is long.
    The gap is their 2 % quantile. Spread over three times their median, the run is about as dense
    as they are. The width is less where a gap sets the run apart, but never less than the gap.
    """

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
    return gap, np.maximum(gap, 3 * (median - 2 * gap))


def _grid_step(gaps: Floats) -> float:
    """Return the step of which the smallest gaps between values are multiples, or 0 if none."""
    if len(gaps) < 2 * _GAPS_TRIED:
        return 0.0
    smallest = np.sort(np.partition(gaps, _GAPS_TRIED)[:_GAPS_TRIED])
    with np.errstate(all="ignore"):
        multiples = np.arange(1, 1000)[:, None] * (smallest / smallest[0])
        integral = np.flatnonzero((np.abs(multiples - multiples.round()) < 1e-3).all(axis=1))
    return smallest[0] / (integral[0] + 1) if len(integral) else 0.0


def with_piles_tied(column: Floats) -> Floats:
    """Return the column with the values that pile up against one of its ends moved onto that end.

    Probabilities do that, at distances such as 1e-5 and 1e-20. A normal fit would take those
    orders of magnitude for clusters.
    """
    ordered = np.sort(column[~np.isnan(column)])
    cut = len(ordered) // 20
    reach = _PILE_REACH * (ordered[-1 - cut] - ordered[cut])
    for end in ordered[[0, -1]]:
        distances = np.abs(ordered - end)
        near = distances[(distances > 0) & (distances < reach)]
        if len(near) >= max(_MIN_SPIKE_ROWS, cut):
            lower, median, upper = np.quantile(near, [0.25, 0.5, 0.75])
            if min(median / lower, upper / median) > _PILE_RATIO:
                column = np.where(np.abs(column - end) < reach, end, column)
    return column


class Spike(NamedTuple):
    """A value at one end of a column that many rows share, such as the zeros of an amount.

    `gap` is its distance from the nearest 2 % of the other values. `rows` is a mask of the rows
    that have it.
    """

    column: int
    rows: np.ndarray
    gap: float


def tie_variances(points: Floats) -> tuple[Floats | None, list[Spike]]:
    """Return the variance (p, n) to add to each cell, or None if all are 0, and the lone spikes.

    The variance is that of a uniform distribution on an interval, whose width depends on the data:

    - On a grid it is one step, even for a value that occurs once. Otherwise a column that is a
      rounded sum of others would put the rows on a few exact planes.
    - For an isolated value it is about the gap to the next value.
    - For a spike among other values it is so wide that the spike is no denser than they are.
    """
    variances, spikes = np.zeros_like(points), []
    for j, column in enumerate(points):
        observed = ~np.isnan(column)
        ordered = np.sort(column[observed])
        first = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        step, count = _grid_step(np.diff(ordered[first])), np.diff(first, append=len(ordered))
        if (moved := with_piles_tied(column)) is not column:
            variances[j, np.isin(moved, moved[moved != column])] = _PILE_WIDTH**2 / 12
        if len(first) == 1 or (count.max() == 1 and not step):
            continue
        tied, (gap, width) = count > 1, np.full((2, len(first)), step)
        gap[tied], width[tied] = _tie_widths(ordered, first[tied], count[tied])
        widths = width[ordered[first].searchsorted(column[observed])]
        variances[j, observed] = np.maximum(variances[j, observed], widths**2 / 12)
        for end, inner in ((0, 1), (-1, -2)):
            is_spike = count[end] >= max(
                _MIN_SPIKE_ROWS, _SPIKE_FRACTION * len(ordered), 5 * count[inner]
            )
            if (
                is_spike
                and len(first) >= _MIN_OTHER_VALUES
                and width[end] / gap[end] < _MAX_WIDTH_IN_GAPS
            ):
                spikes.append(Spike(j, column == ordered[first[end]], gap[end]))
    return (variances if variances.any() else None), spikes


def narrowed(variances: Floats, spikes: list[Spike], fraction: float) -> Floats:
    """Return the variances with each of these spikes as wide as this fraction of its gap."""
    result = variances.copy()
    for spike in spikes:
        result[spike.column, spike.rows] = (fraction * spike.gap) ** 2 / 12
    return result
