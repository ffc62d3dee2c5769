"""The searches for a given number of clusters, for the best of several, and for any number."""

import numpy as np

from rmbc._kernels.jit import Integers
from rmbc._robust import tails
from rmbc._robust.em import Candidate
from rmbc._robust.reading import Reading
from rmbc._robust.sample import Sample
from rmbc._robust.search import AS_GOOD, FINE_STEPS, FINE_TOLERANCE, TUNE_EVERY, Search
from rmbc._robust.strays import MOST_STRAYS, Shapes

MOST_CLUSTERS = 50
FEWEST_ROWS_EACH = 5


def _slices(search: Search, count: int) -> Reading:
    """Give `count` clusters whatever the data look like, from equal slices of one column."""
    sample = search.sample
    labels = np.empty(sample.n, np.int64)
    labels[np.argsort(sample.points[0])] = np.arange(sample.n) * count // sample.n
    return from_labels(sample, labels, count)


def from_labels(sample: Sample, labels: Integers, count: int) -> Reading:
    """Give the clusters that EM reaches from one partition, whose label `count` is background."""
    candidate = Candidate.from_labels(sample, labels, count, tails.NORMAL)
    candidate.run(FINE_STEPS, FINE_TOLERANCE, TUNE_EVERY)
    return Reading(Shapes(candidate), np.zeros(count, bool))


def _at_most(search: Search, count: int) -> Reading:
    """Give the best `count` clusters of a fit that has no further groups."""
    fewer = (leader.promoted_to(count) for known, leader in search.leaders.items() if known < count)
    # A stray is a cluster only if one more component finds next to nothing.
    worths = {each: each.penalised - AS_GOOD * each.component_price for each in fewer if each}
    if count in search.leaders:
        worths[search.clearest(count)] = search.leaders[count].penalised
    return max(worths, key=worths.__getitem__) if worths else _slices(search, count)


def _prefers_surplus(plain: Reading, leader: Reading, demoted: Reading) -> bool:
    """Tell whether to call whole groups outliers.

    Halving a skewed cluster must not cost a rare one its place, so the clusters that remain must
    be distinct. Only a tight clump gives way to any split that fits.
    """
    surplus = np.flatnonzero(demoted.stray & ~leader.stray).tolist()
    if all(demoted.shapes.is_tight(k, demoted.clusters) for k in surplus):
        return demoted.penalised > plain.penalised
    return demoted.criterion > plain.criterion and demoted.penalised > plain.penalised


def given(search: Search, count: int) -> Reading:
    """Find `count` clusters. Further groups that are few and isolated are outliers."""
    for size in (count, count, count + 1):
        search.start(size)
    search.settle(count)
    chosen = _at_most(search, count)
    for more in range(count + 1, count + MOST_STRAYS):
        leader = search.leaders.get(more)
        if leader is None or leader.penalised < chosen.penalised:
            break
        if (demoted := search.clearest(more).demoted_to(count)) is None:
            break
        if _prefers_surplus(chosen, search.clearest(more), demoted):
            chosen = demoted
        search.grow(more)
    return chosen


def among(search: Search, counts: list[int]) -> dict[int, Reading]:
    """Find the best fit for each of these numbers of clusters."""
    for count in counts:
        search.start(count)
        search.settle(count)
    for count in reversed(counts):
        search.settle(count)
    return {count: _at_most(search, count) for count in counts}


def any_number(search: Search) -> dict[int, Reading]:
    """Add clusters until two in a row do not pay their price; give the best fit for each number."""
    leaders, most = search.leaders, min(MOST_CLUSTERS, max(search.sample.n // FEWEST_ROWS_EACH, 1))
    for count in range(1, most + 1):
        search.start(count)
        for _ in range(MOST_STRAYS):
            if not search.grow(count - 1):
                break
        for lower in range(count, 1, -1):
            search.reduce(lower)
        # Not by the criterion, which a grid of many clusters can fail until most are found.
        best = max(leaders, key=lambda known: leaders[known].penalised, default=1)
        if count >= best + 2 and not (leaders and count < leaders[best].lumps + 2):
            break
    if not leaders:
        return {1: _slices(search, 1)}
    search.settle(max(leaders, key=lambda known: leaders[known].criterion))
    return {count: search.clearest(count) for count in sorted(leaders) if count <= most}
