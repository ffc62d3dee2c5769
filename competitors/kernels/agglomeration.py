"""Model-based agglomeration with the VVV criterion, in O(n p^2) memory.

Clusters are numbered in order of creation: first the single rows, then one for each merge. A group
is a cluster of two or more rows, and a cluster is active until it is merged.

The cost of merging two clusters never changes, so each cluster records only its cheapest older
partner. If that partner has been merged by the time the record is the cheapest, the record was
still a lower bound, and only that one cluster is scanned again.
"""

import math
from typing import NamedTuple

import numpy as np

from rmbc._kernels.distances import euclidean, mahalanobis, whiten
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, Integers, aligned, borrowed, helper, kernel
from rmbc._kernels.simd import WIDTH, any_less, load


class Pool(NamedTuple):
    """The active single rows, or the active groups, stored contiguously so distances vectorise."""

    means: Floats  # (p, capacity)
    members: Integers  # the cluster in each slot
    filled: Integers  # (1,): how many slots are in use


class Forest(NamedTuple):
    """All clusters created so far, indexed by their numbers."""

    singles: Pool
    groups: Pool
    slot: Integers  # the position in its pool; -1 once merged
    size: Integers
    within: Floats  # the within-cluster sum of squares
    score: Floats  # T, the cluster's term in the criterion
    volume: Floats  # size exp(T / size), for a bound without a logarithm
    first_row: Floats  # (2n, p): r, from which the stored scatter S is rebuilt
    scatter: Floats  # by slot among the groups: the working scatter F
    ridge: float  # alpha, which keeps the score of a tiny cluster finite


@helper
def _add_stored_scatter(forest: Forest, cluster: int, out: Floats) -> None:
    # As in mclust, every row of a stored cluster's triangular factor is filled from the first row.
    rank = forest.size[cluster] - 1
    first_row = forest.first_row
    if rank > 0:
        for row in range(len(out)):
            for column in range(len(out)):
                repeats = min(min(row, column) + 1, rank)
                out[row, column] += first_row[cluster, row] * first_row[cluster, column] * repeats


@helper
def _score(size: int, log_determinant: float, spread: float, p: int) -> float:
    """Return size * log(det(W / size) + spread). A NaN determinant means that W is singular."""
    log_volume, log_spread = log_determinant - p * math.log(size), math.log(spread)
    if math.isnan(log_volume):
        return size * log_spread
    return size * (
        max(log_volume, log_spread) + math.log1p(math.exp(-abs(log_volume - log_spread)))
    )


@helper
def _negligible(trace: float, size: int, spread: float, p: int) -> bool:
    """Return whether det(W / size) is 0, or by its trace too small to change the score."""
    return size <= p or p * math.log(trace / (size * p)) < math.log(1e-17 * spread)


@helper
def _argmin(values: Floats) -> int:
    index, least = 0, np.inf
    for start in range(0, len(values), WIDTH):
        if any_less(load(values, start, np.inf), least):
            for i in range(start, min(start + WIDTH, len(values))):
                if values[i] < least:
                    index, least = i, values[i]
    return index


@helper
def _scan_row_to_rows(forest: Forest, row: int, centre: Floats, work: Floats) -> tuple[float, int]:
    """Return the cost and partner of a row's cheapest merge with an earlier single row."""
    members = forest.singles.members
    # Until the first merge, the rows are in their original order.
    untouched = forest.singles.filled[0] == len(members)
    distances = work[: row if untouched else forest.singles.filled[0]]
    euclidean(forest.singles.means, centre, distances)
    partner, least = -1, np.inf
    for start in range(0, len(distances), WIDTH):
        if any_less(load(distances, start, np.inf), least):
            for i in range(start, min(start + WIDTH, len(distances))):
                if distances[i] < least and members[i] < row:
                    partner, least = members[i], distances[i]
    return 2 * math.log(0.25 * least / forest.ridge + 0.5), partner


@helper
def _scan_group_to_rows(
    forest: Forest, group: int, centre: Floats, trace: float, work: Floats
) -> tuple[float, int]:
    """Return the cost and partner of a group's cheapest merge with a single row."""
    count, p, size = forest.singles.filled[0], len(centre), forest.size[group] + 1
    if count == 0:
        return np.inf, -1
    shrink, base = (size - 1) / size, forest.within[group] + forest.ridge
    distances = work[:count]
    euclidean(forest.singles.means, centre, distances)
    best = _argmin(distances)
    log_determinant = np.nan
    nearest = shrink * distances[best]
    if not _negligible(trace + nearest, size, (base + nearest) / size, p):
        # det(F + v v') = det(F) (1 + v' F^-1 v). A ridge at the level of rounding keeps this
        # true where F is singular, as it is for a group of p rows.
        scatter, whitener = forest.scatter[forest.slot[group]], np.empty((p, p))
        padded, log_base, ridge = np.empty((p, p)), np.nan, 0.0
        while math.isnan(log_base) and ridge < 1.0:
            for row in range(p):
                for column in range(p):
                    padded[row, column] = scatter[row, column]
                padded[row, row] += ridge * max(scatter[row, row], 1e-3 * (trace + nearest) / p)
            log_base = whiten(padded, 1e-15 if ridge else 1e-14, whitener)
            ridge = max(100 * ridge, 1e-14)
        if not math.isnan(log_base):
            whitened, arguments = work[count : 2 * count], work[2 * count : 3 * count]
            mahalanobis(forest.singles.means, centre, whitener, whitened)
            volume = math.exp(min(log_base - (p - 1) * math.log(size) - math.log(base), 400.0))
            for i in range(count):
                arguments[i] = volume * whitened[i] + distances[i] / base
            best = _argmin(arguments)
            log_determinant = log_base + math.log1p(shrink * whitened[best])
    score = _score(size, log_determinant, (base + shrink * distances[best]) / size, p)
    return score - forest.score[group] - math.log(forest.ridge), forest.singles.members[best]


@helper
def _add_separation(forest: Forest, first: int, second: int, out: Floats) -> float:
    """Add v v' to `out`, where v is the scaled difference of the two means; return |v|^2."""
    first_means = forest.groups.means if forest.size[first] > 1 else forest.singles.means
    second_means = forest.groups.means if forest.size[second] > 1 else forest.singles.means
    shrink = forest.size[first] * forest.size[second] / (forest.size[first] + forest.size[second])
    gap = np.empty(len(out))
    for j in range(len(out)):
        gap[j] = first_means[j, forest.slot[first]] - second_means[j, forest.slot[second]]
    squared = 0.0
    for row in range(len(out)):
        squared += shrink * gap[row] * gap[row]
        for column in range(len(out)):
            out[row, column] += shrink * gap[row] * gap[column]
    return squared


@helper
def _copy_scatter(source: Floats, target: Floats) -> None:
    for row in range(len(target)):
        for column in range(len(target)):
            target[row, column] = source[row, column]


@helper
def _scan_group_to_groups(
    forest: Forest, group: int, centre: Floats, trace: float, cost: float, work: Floats
) -> tuple[float, int]:
    """Return the cost and partner of the cheapest merge with an older group, or `cost` and -1."""
    p, partner = len(centre), -1
    members, sizes, within, volume = (
        forest.groups.members,
        forest.size,
        forest.within,
        forest.volume,
    )
    distances = work[: forest.groups.filled[0]]
    euclidean(forest.groups.means, centre, distances)
    merged, whitener = np.empty((p, p)), np.empty((p, p))
    for i in range(len(distances)):
        other = members[i]
        size = sizes[group] + sizes[other]
        separation = sizes[group] * sizes[other] / size * distances[i]
        spread = (within[group] + within[other] + separation + forest.ridge) / size
        # Ever tighter lower bounds: the first rules out most groups, and few need a determinant.
        if other >= group or (size - cost) * spread > volume[group] + volume[other]:
            continue
        parts = forest.score[group] + forest.score[other]
        candidate = size * math.log(spread) - parts
        if candidate >= cost:
            continue
        merged_trace = trace + separation
        for j in range(p):
            merged_trace += forest.first_row[other, j] ** 2 * min(j + 1, sizes[other] - 1)
        if not _negligible(merged_trace, size, spread, p):
            _copy_scatter(forest.scatter[forest.slot[group]], merged)
            _add_stored_scatter(forest, other, merged)
            _add_separation(forest, group, other, merged)
            candidate = _score(size, whiten(merged, 0.0, whitener), spread, p) - parts
        if candidate < cost:
            cost, partner = candidate, other
    return cost, partner


@helper
def _remove(forest: Forest, cluster: int, mean_sum: Floats) -> None:
    """Remove a cluster from its pool, and add the sum of its rows to `mean_sum`."""
    pool = forest.groups if forest.size[cluster] > 1 else forest.singles
    pool.filled[0] -= 1
    slot, last = forest.slot[cluster], pool.filled[0]
    for j in range(len(mean_sum)):
        mean_sum[j] += forest.size[cluster] * pool.means[j, slot]
        pool.means[j, slot] = pool.means[j, last]
    if forest.size[cluster] > 1:
        _copy_scatter(forest.scatter[last], forest.scatter[slot])
    pool.members[slot] = pool.members[last]
    forest.slot[pool.members[last]] = slot
    forest.slot[cluster] = -1


@helper
def _merge(forest: Forest, younger: int, older: int, cost: float, union: int) -> None:
    """Replace two clusters by a new one with the number `union`."""
    p = forest.first_row.shape[1]
    scatter, mean_sum = np.empty((p, p)), np.empty(p)
    scatter[:], mean_sum[:] = 0.0, 0.0
    # As in mclust, only the cluster made last still has its true working scatter.
    if younger == union - 1 and forest.size[younger] > 1:
        _copy_scatter(forest.scatter[forest.slot[younger]], scatter)
    else:
        _add_stored_scatter(forest, younger, scatter)
    _add_stored_scatter(forest, older, scatter)
    separation = _add_separation(forest, younger, older, scatter)
    size = forest.size[union] = forest.size[younger] + forest.size[older]
    forest.within[union] = forest.within[younger] + forest.within[older] + separation
    forest.score[union] = cost + forest.score[younger] + forest.score[older]
    forest.volume[union] = size * math.exp(forest.score[union] / size)
    # If the first feature is tied, a pair stores its difference, and a larger group keeps the first
    # row of its younger part.
    leading = 0
    while size == 2 and leading < p - 1 and scatter[leading, leading] == 0.0:
        leading += 1
    for j in range(p):
        if scatter[leading, leading] > 0.0:
            forest.first_row[union, j] = scatter[leading, j] / math.sqrt(scatter[leading, leading])
        else:
            forest.first_row[union, j] = forest.first_row[younger, j]
    for cluster in (younger, older):
        _remove(forest, cluster, mean_sum)
    slot = forest.slot[union] = forest.groups.filled[0]
    forest.groups.filled[0] += 1
    forest.groups.members[slot] = union
    for j in range(p):
        forest.groups.means[j, slot] = mean_sum[j] / size
    _copy_scatter(scatter, forest.scatter[slot])


@helper
def _set_cost(costs: Floats, winners: Integers, cluster: int, cost: float) -> None:
    """Set a cluster's cost in a tournament tree, whose root winners[1] is the cheapest."""
    costs[cluster] = cost
    node = (cluster + len(costs)) // 2
    while node >= 1:
        left, right = winners[2 * node], winners[2 * node + 1]
        winners[node] = left if costs[left] < costs[right] else right
        node //= 2


@kernel
def _run_merges(forest: Forest, n_groups: int, parents: Integers, work: Floats) -> bool:
    """Merge until `n_groups` remain, recording merges in `parents`; return False on overflow."""
    forest, work = borrowed((forest, work))
    p, n = forest.singles.means.shape
    costs, centre = np.empty(2 * n), np.empty(p)
    partners, winners = np.empty(2 * n, np.int64), np.empty(4 * n, np.int64)
    costs[:], winners[:] = np.inf, 0
    for cluster in range(2 * n):
        winners[2 * n + cluster] = cluster
    union, iteration = n, 0
    while union < 2 * n - n_groups:
        # First every row is scanned. After that, the cheapest merge is made or found outdated.
        cluster = iteration if iteration < n else winners[1]
        allow_interrupt(iteration, n * p if iteration < n else (n + p) * p * p)
        if iteration >= n:
            partner = partners[cluster]
            if not costs[cluster] < np.inf:
                return False
            if forest.slot[partner] >= 0:
                _merge(forest, cluster, partner, costs[cluster], union)
                for merged in (cluster, partner):
                    _set_cost(costs, winners, merged, np.inf)
                    parents[merged] = union
                cluster, union = union, union + 1
        iteration += 1
        # Find the cluster's cheapest merge with an older active one.
        slot, is_group = forest.slot[cluster], forest.size[cluster] > 1
        means = forest.groups.means if is_group else forest.singles.means
        for j in range(p):
            centre[j] = means[j, slot]
        if is_group:
            trace = 0.0
            for j in range(p):
                trace += forest.scatter[slot, j, j]
            cost, single = _scan_group_to_rows(forest, cluster, centre, trace, work)
            cost, group = _scan_group_to_groups(forest, cluster, centre, trace, cost, work)
            partners[cluster] = group if group >= 0 else single
        else:
            cost, partners[cluster] = _scan_row_to_rows(forest, cluster, centre, work)
        _set_cost(costs, winners, cluster, cost)
    return True


def agglomerate(points: Floats, n_groups: int) -> Integers | None:
    """Merge the points into `n_groups`; return each point's group id, or None on overflow."""
    p, n = points.shape
    ridge = max(2.0**-52, float(points.var(axis=1).mean()))
    capacity = n // 2 + 1
    forest = Forest(
        singles=Pool(points.copy(), np.arange(n), np.array([n])),
        groups=Pool(np.zeros((p, capacity)), np.zeros(capacity, np.int64), np.array([0])),
        slot=np.arange(2 * n),
        size=np.ones(2 * n, np.int64),
        within=np.zeros(2 * n),
        score=np.full(2 * n, math.log(ridge)),
        volume=np.full(2 * n, ridge),
        first_row=np.zeros((2 * n, p)),
        scatter=np.empty((capacity, p, p)),
        ridge=ridge,
    )
    roots = np.arange(2 * n)
    if not _run_merges(forest, int(n_groups), roots, aligned((3 * n,))):
        return None
    while (roots != roots[roots]).any():
        roots = roots[roots]
    return roots[:n]
