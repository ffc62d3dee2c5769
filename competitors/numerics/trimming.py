"""One start of tclust: constrain, assign, trim and update until the labels repeat."""

import math

import numpy as np

from competitors.numerics.constraint import clip_and_whiten, eigenvalue_floor
from competitors.numerics.small_matrices import symmetric_eigen
from rmbc.numerics.densities import LOG_2PI
from rmbc.numerics.distances import mahalanobis
from rmbc.numerics.jit import Floats, Integers, helper, kernel
from rmbc.numerics.moments import subset_moments
from rmbc.numerics.selection import order_statistic

# Against data of spread 1, a variance this small means that the kept rows lie on K points.
_COLLAPSED = 1e-30


@helper
def _assign(distances: Floats, peaks: Floats, labels: Integers, scores: Floats) -> None:
    """Give each point the cluster of largest log(weight times density), and that score."""
    scores[:], labels[:] = -np.inf, 0
    for k in range(len(peaks)):
        peak = peaks[k]
        if peak > -np.inf:
            for i in range(len(scores)):
                score, best = peak - 0.5 * distances[k, i], scores[i]
                labels[i] = max(labels[i], k * (score > best))
                scores[i] = max(score, best)


@helper
def _trim(scores: Floats, n_trimmed: int, labels: Integers) -> float:
    """Label the lowest scores -1, the earliest on ties; return the sum of the others."""
    cut = order_statistic(scores, n_trimmed - 1) if n_trimmed else -np.inf
    ties_to_trim, kept = n_trimmed, 0.0
    for i in range(len(scores)):
        trimmed = scores[i] < cut
        labels[i] |= -np.int64(trimmed)
        ties_to_trim -= trimmed
        kept += 0.0 if trimmed else scores[i]
    for i in range(len(scores)):
        if ties_to_trim == 0:
            break
        if scores[i] == cut:
            labels[i], ties_to_trim, kept = -1, ties_to_trim - 1, kept - cut
    return kept


@helper
def _count_changes(labels: Integers, previous: Integers, k: int) -> tuple[int, int]:
    size = changes = 0
    for i in range(len(labels)):
        size += labels[i] == k
        changes += (labels[i] == k) != (previous[i] == k)
    return size, changes


@helper
def _members(labels: Integers, k: int, rows: Integers) -> Integers:
    count = 0
    for i in range(len(labels)):
        rows[np.uint64(count)] = i
        count += labels[i] == k
    return rows[:count]


@kernel
def run_start(
    points: Floats,
    seeds: Integers,
    n_kept: int,
    ratio: float,
    max_iter: int,
    sizes: Floats,
    means: Floats,
    covariances: Floats,
    labels: Integers,
) -> tuple[float, int, bool]:
    """Run from the rows `seeds` (K, p + 1) and the cluster `sizes`, and fill the result.

    Returns the objective, the number of updates and whether the labels repeated. The objective
    is infinite if the kept rows lie on at most K points.
    """
    (p, n), n_components = points.shape, len(sizes)
    values, vectors = np.empty((n_components, p)), np.empty((n_components, p, p))
    scatter, whitener = np.empty((p, p)), np.empty((p, p))
    distances, scores = np.empty((n_components, n)), np.empty(n)
    peaks, log_determinants = np.empty(n_components), np.empty(n_components)
    previous, rows = np.empty(n, np.int64), np.empty(n, np.int64)
    # The floor under which a cluster's distances were computed: NaN once it has moved, and 0 if
    # the floor did not touch it. Distances that would come out the same are not computed again.
    floors_used = np.empty(n_components)
    floors_used[:], previous[:] = np.nan, -2
    for k in range(n_components):
        subset_moments(points, seeds[k], means[k], scatter)
        symmetric_eigen(scatter, values[k], vectors[k])
    objective, update, settled = 0.0, 0, False
    for update in range(max_iter + 1):
        floor = eigenvalue_floor(values, sizes, ratio)
        if floor <= _COLLAPSED:
            if update > 0:
                return np.inf, update, False
            values[:], floor = 1.0, 1.0
        peaks[:] = -np.inf
        for k in range(n_components):
            if sizes[k] == 0.0:
                continue
            binding = 0.0
            for j in range(p):
                binding = binding if floor <= values[k, j] <= ratio * floor else floor
            if floors_used[k] != binding:
                floors_used[k] = binding
                log_determinants[k] = clip_and_whiten(
                    values[k], vectors[k], floor, ratio, covariances[k], whitener
                )
                mahalanobis(points, means[k], whitener, distances[k])
            peaks[k] = math.log(sizes[k] / n_kept) - 0.5 * (log_determinants[k] + p * LOG_2PI)
        _assign(distances, peaks, labels, scores)
        objective, settled = _trim(scores, n - n_kept, labels), True
        for k in range(n_components):
            size, changes = _count_changes(labels, previous, k)
            if size > 0:
                objective += size * math.log(size / sizes[k])
            sizes[k], settled = size, settled and changes == 0
            if size > 0 and changes > 0 and update < max_iter:
                subset_moments(points, _members(labels, k, rows), means[k], scatter)
                symmetric_eigen(scatter, values[k], vectors[k])
                floors_used[k] = np.nan
        if settled:
            break
        for i in range(n):
            previous[i] = labels[i]
    return objective, update, settled
