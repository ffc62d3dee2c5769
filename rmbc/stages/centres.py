"""K-Tau's search for robust centres: its starts, and the runs from them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rmbc._kernels.centres import assign_nearest, run_kmeans, run_ktau
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import nearest_neighbours, random_subsets
from rmbc._r_sampling import Uniforms, sample
from rmbc.mixture import feature_major

N_KMEANS_RUNS = 20
N_RANDOM_STARTS = 10
N_NEIGHBOURS = 10
MAX_STEPS = 100
TOLERANCE = 1e-6
# The neighbour search is quadratic, so above this many points it takes a random subsample.
NEIGHBOUR_SAMPLE = 4000
# A start needs no more points than this, and they stay in the cache.
START_SAMPLE = 50_000


class Solution(NamedTuple):
    """Where one run of K-Tau ended."""

    centres: Floats
    tau: float
    n_iter: int
    converged: bool


def nearest_centre(points: Floats, centres: Floats) -> tuple[Integers, Floats]:
    """Give each point's nearest centre and its squared distance."""
    labels, distances = np.empty(points.shape[1], np.int64), np.empty(points.shape[1])
    assign_nearest(points, np.array(centres, order="C"), labels, distances)
    return labels, distances


def subsample(points: Floats, most: int, rng: np.random.Generator) -> Floats:
    """Give the points, or if there are more, so many at random."""
    n = points.shape[1]
    return points if n <= most else points.take(rng.choice(n, most, replace=False), axis=1)


def densest_first(points: Floats, rng: np.random.Generator) -> Floats:
    """Give the points (or a subsample) as rows, by rising mean reachability distance."""
    points = subsample(points, NEIGHBOUR_SAMPLE, rng)
    shape = points.shape[1], min(N_NEIGHBOURS, points.shape[1] - 1)
    neighbours, distances = np.empty(shape, np.int64), np.empty(shape)
    nearest_neighbours(points, neighbours, distances)
    sparsity = np.sqrt(np.maximum(distances, distances[neighbours, -1])).mean(axis=1)
    # Points with the same neighbours tie, and rounding must not order them.
    ranks = np.round(sparsity / max(np.median(sparsity), 1e-100), 9)
    return points.T[np.argsort(ranks, kind="stable")]


def density_guided_start(ranked: Floats, n_components: int) -> Floats:
    """Pick dense points that are far from each other."""
    share = max(0.5, 0.96 * (1 - 1.5 / n_components))
    dense = feature_major(ranked[: max(int(share * len(ranked)), n_components)])
    chosen = [nearest_centre(dense, ranked[:1])[1].argmax()]
    while len(chosen) < n_components:
        chosen.append(nearest_centre(dense, dense.T[chosen])[1].argmax())
    return dense.T[chosen]


def usual_starts(
    points: Floats,
    ranked: Floats,
    n_components: int,
    rng: np.random.Generator,
    stream: Uniforms | None = None,
) -> list[Floats]:
    """Give the twelve starts: the best k-means solution, ten random ones, a density-guided one."""
    n, n_draws = points.shape[1], N_KMEANS_RUNS + N_RANDOM_STARTS
    if stream is None:
        rows = random_subsets(rng, n, n_components, n_draws)
    else:
        rows = np.array([sample(stream, n, n_components) for _ in range(n_draws)])
    drawn = np.ascontiguousarray(points.T[rows])
    within = [run_kmeans(points, centres, MAX_STEPS) for centres in drawn[:N_KMEANS_RUNS]]
    best = drawn[np.argmin(within)]
    return [best, *drawn[N_KMEANS_RUNS:], density_guided_start(ranked, n_components)]


def solve(
    points: Floats, starts: Iterable[Floats], max_iter: int = MAX_STEPS, tol: float = TOLERANCE
) -> list[Solution]:
    """Run K-Tau from each start; give the solutions by rising tau."""
    solutions = []
    for start in starts:
        centres = np.array(start, order="C")
        solutions.append(Solution(centres, *run_ktau(points, centres, max_iter, tol)))
    return sorted(solutions, key=lambda solution: solution.tau)


def in_row_order(points: Floats, centres: Floats) -> Floats:
    """Order centres by their first point, so that it is no matter which equal run won."""
    labels, _ = nearest_centre(points, centres)
    first = [np.argmax(np.append(labels == k, True)) for k in range(len(centres))]
    return centres[np.argsort(first, kind="stable")]
