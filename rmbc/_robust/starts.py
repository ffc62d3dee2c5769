"""Starting partitions: k-means on the densest points, in several metrics.

A view is one subset of the densest points in one metric. There are three subsets and three metrics.
"""

from collections.abc import Iterator

import numpy as np

from rmbc._kernels.centres import assign_nearest, run_kmeans
from rmbc._kernels.distances import euclidean
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import nearest_neighbours
from rmbc._robust.components import whitener_of
from rmbc._robust.sample import Sample

N_NEIGHBOURS = 10
DENSE_FRACTIONS = (0.88, 0.55, 1.0)
N_VIEWS = 3 * len(DENSE_FRACTIONS)
LLOYD_STEPS = 6
KMEANS_STARTS, KMEANS_STEPS = 20, 50


def whitened(points: Floats, offsets: Floats, sample: Sample) -> Floats:
    """Return the points in coordinates in which the offsets (p, m) have unit covariance."""
    p, m = offsets.shape
    covariance = offsets @ offsets.T / m + np.diag(sample.mean_tie_variances)
    # Correlations from few offsets are damped.
    covariance[np.diag_indices(p)] *= 1 + 1e-6 + (p / m) ** 3
    return whitener_of(covariance, sample.floors)[0] @ points


def _seeds(points: Floats, n_groups: int, rng: np.random.Generator) -> Floats:
    """Return starting centres, each the better of two k-means++ draws."""
    n, rows = points.shape[1], np.ascontiguousarray(points.T)
    chosen, nearest, trials = [int(rng.integers(n))], np.empty(n), np.empty((2, n))
    euclidean(points, rows[chosen[0]], nearest)
    for draws in rng.random((n_groups - 1, 2)):
        cumulative = nearest.cumsum()
        drawn = cumulative.searchsorted(draws * cumulative[-1])
        euclidean(points, rows[drawn[0]], trials[0])
        euclidean(points, rows[drawn[1]], trials[1])
        totals = np.minimum(trials, nearest, out=trials).sum(axis=1)
        better = int(totals[1] < (1 - 1e-9) * totals[0])
        chosen.append(drawn[better])
        nearest[:] = trials[better]
    return rows[chosen]


def _lloyd(points: Floats, centres: Floats, steps: int) -> tuple[Integers, float]:
    """Move the centres in place; return the labels and the sum of squares."""
    labels, nearest = np.empty(points.shape[1], np.int64), np.empty(points.shape[1])
    run_kmeans(points, centres, steps)
    assign_nearest(points, centres, labels, nearest)
    return labels, float(nearest.sum())


def kmeans(points: Floats, n_groups: int, rng: np.random.Generator) -> Integers:
    """Return the labels after a few steps of k-means from one start."""
    return _lloyd(points, _seeds(points, n_groups, rng), LLOYD_STEPS)[0]


def best_kmeans(
    points: Floats, n_groups: int, rng: np.random.Generator, *given: Floats
) -> tuple[Floats, float]:
    """Return the best centres from the `given` and from random starts, and their sum of squares."""
    starts = [*map(np.copy, given), *(_seeds(points, n_groups, rng) for _ in range(KMEANS_STARTS))]
    squares = [round(_lloyd(points, centres, KMEANS_STEPS)[1], 6) for centres in starts]
    return starts[np.argmin(squares)], min(squares)


class Neighbourhoods:
    """Each point's nearest neighbours, and the views of the sample that are built from them.

    `log_radii` holds the log distance to each point's last neighbour, which is small where the data
    are dense.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        shape = sample.n, min(N_NEIGHBOURS, max(sample.n // 5, 1))
        self.neighbours, distances = np.empty(shape, np.int64), np.empty(shape)
        # On a grid many distances tie, and the last bits would let a column's unit choose.
        nearest_neighbours(sample.points.round(9), self.neighbours, distances)
        if sample.tie_variances is not None:  # equal rows are not infinitely dense
            distances += 2 * sample.tie_variances.sum(axis=0)[:, None]
        # Two points that are each other's last neighbour tie. Rounding keeps the tie exact.
        self.log_radii = np.round(0.5 * np.log(np.maximum(distances[:, -1], 1e-300)), 7)
        ranked = np.argsort(self.log_radii, kind="stable")
        subsets = [
            np.sort(ranked[: max(round(fraction * sample.n), 2)]) for fraction in DENSE_FRACTIONS
        ]
        self._views = [view for rows in subsets for view in self._views_of(rows)]

    def _views_of(self, rows: Integers) -> Iterator[tuple[Integers, Floats]]:
        """Yield these rows unchanged, whitened by steps to neighbours, and by their covariance."""
        all_points = self.sample.points
        points = all_points.take(rows, axis=1)
        steps = points[:, :, None] - all_points[:, self.neighbours[rows, :3]]
        yield rows, points
        yield rows, whitened(points, steps.reshape(len(points), -1), self.sample)
        yield rows, whitened(points, points - points.mean(axis=1, keepdims=True), self.sample)

    def partition(self, view: int, n_groups: int, rng: np.random.Generator) -> Integers:
        """Run k-means on a view. The points outside the view get the label `n_groups`."""
        rows, points = self._views[view]
        labels = np.full(self.sample.n, n_groups)
        labels[rows] = kmeans(points, n_groups, rng)
        return labels
