"""Order statistics, nearest neighbours and random subsets."""

import numpy as np

from rmbc._kernels.distances import euclidean
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, Integers, helper, kernel
from rmbc._kernels.simd import WIDTH, any_less, load


@kernel
def order_statistic(values: Floats, rank: int) -> float:
    """Return sorted(values)[rank], by a quickselect with no branch in its passes."""
    count = len(values)
    source, kept = values, np.empty(count)
    while True:
        first, middle, last = source[0], source[count // 2], source[count - 1]
        pivot = max(min(first, middle), min(max(first, middle), last))
        below = above = 0
        for i in range(count):
            below += source[i] < pivot
            above += source[i] > pivot
        if below <= rank < count - above:
            return pivot
        side = -1.0 if rank < below else 1.0
        if rank >= below:
            rank -= count - above
        filled = 0
        for i in range(count):
            value = source[i]
            kept[np.uint64(filled)] = value
            filled += side * value > side * pivot
        source, count = kept, filled


@kernel
def median(values: Floats) -> float:
    """Return the median, as NumPy defines it."""
    n = len(values)
    return 0.5 * (order_statistic(values, (n - 1) // 2) + order_statistic(values, n // 2))


@helper
def _insert(
    neighbours: Integers, distances: Floats, row: int, other: int, distance: float
) -> float:
    """Put `other` in its place in a row's list; return the distance that now ends the list."""
    place = last = distances.shape[1] - 1
    while place > 0 and distance < distances[row, place - 1]:
        distances[row, place] = distances[row, place - 1]
        neighbours[row, place] = neighbours[row, place - 1]
        place -= 1
    distances[row, place], neighbours[row, place] = distance, other
    return distances[row, last]


@kernel
def nearest_neighbours(points: Floats, neighbours: Integers, squared_distances: Floats) -> None:
    """Fill, for each point, its nearest other points and their distances, nearest first.

    The search meets every pair once, in O(n) memory. At a few thousand points it beats a tree.
    """
    p, n = points.shape
    centre, work, reach = np.empty(p), np.empty(n), np.empty(n)
    neighbours[:], squared_distances[:], reach[:] = 0, np.inf, np.inf
    for i in range(n):
        allow_interrupt(i, points.size)
        for j in range(p):
            centre[j] = points[j, i]
        distances = work[:i]
        euclidean(points, centre, distances)
        for start in range(0, i, WIDTH):
            run = load(distances, start, np.inf)
            if not (any_less(run, reach[i]) or any_less(run, load(reach, start, 0.0))):
                continue
            for other in range(start, min(start + WIDTH, i)):
                distance = distances[other]
                if distance < reach[i]:
                    reach[i] = _insert(neighbours, squared_distances, i, other, distance)
                if distance < reach[other]:
                    reach[other] = _insert(neighbours, squared_distances, other, i, distance)


@kernel
def _floyd_subsets(n: int, uniforms: Floats, out: Integers) -> None:
    size = out.shape[1]
    for subset in range(len(out)):
        for place in range(size):
            newest = n - size + place
            row = int(uniforms[subset, place] * (newest + 1))
            for earlier in range(place):
                if out[subset, earlier] == row:
                    row = newest
            out[subset, place] = row


def random_subsets(rng: np.random.Generator, n: int, size: int, count: int) -> Integers:
    """Draw `count` uniform subsets of `size` distinct numbers below n, by Floyd's method."""
    subsets = np.empty((count, size), np.int64)
    _floyd_subsets(n, rng.random((count, size)), subsets)
    return subsets


@kernel
def draw_by_rejection(candidates: Integers, pool: Integers, left: int) -> int:
    """Draw from pool[:left] by each candidate's low bits, where they name a place in it.

    What is drawn changes places with the last entry. Returns the number of entries left.
    """
    for candidate in candidates:
        mask = 0
        while mask < left - 1:
            mask = 2 * mask + 1
        place = candidate & mask
        if place < left:
            left -= 1
            pool[place], pool[left] = pool[left], pool[place]
    return left
