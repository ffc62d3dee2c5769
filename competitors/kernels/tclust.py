"""One start of TClust: constrain, assign, trim and update until the labels repeat.

Labels are stored as floats, so that they fit in the same SIMD vectors as the scores.
"""

import math

import numpy as np

from competitors.kernels.linalg import clip_and_whiten, eigenvalue_floor, symmetric_eigen
from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.distances import mahalanobis
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, Integers, aligned, borrowed, helper, kernel
from rmbc._kernels.moments import subset_moments
from rmbc._kernels.selection import order_statistic
from rmbc._kernels.simd import WIDTH, any_less, broadcast, horizontal_sum, load, store, where_less

# For data of spread 1, a variance this small means that the kept rows lie on K points.
_COLLAPSED = 1e-30


@helper
def _assign(distances: Floats, log_peaks: Floats, labels: Floats, scores: Floats) -> None:
    """Fill each point's cluster of largest log(weight * density), and that score."""
    for start in range(0, len(scores), WIDTH):
        best, label = broadcast(-np.inf), broadcast(0.0)
        for k in range(len(log_peaks)):
            if log_peaks[k] > -np.inf:
                score = log_peaks[k] - 0.5 * load(distances, (k, start), 0.0)
                label, best = (
                    where_less(best, score, k, label),
                    where_less(best, score, score, best),
                )
        store(labels, start, label)
        store(scores, start, best)


@helper
def _trim(scores: Floats, n_trimmed: int, labels: Floats) -> None:
    """Label the `n_trimmed` lowest scores -1. Among ties, the earliest rows are trimmed."""
    cut = order_statistic(scores, n_trimmed - 1)
    below = broadcast(0.0)
    for start in range(0, len(scores), WIDTH):
        score = load(scores, start, np.inf)
        store(labels, start, where_less(score, cut, -1.0, load(labels, start, 0.0)))
        below += where_less(score, cut, 1.0, 0.0)
    ties = n_trimmed - horizontal_sum(below)
    for i in range(len(scores)):
        if scores[i] == cut:
            labels[i], ties = -1.0, ties - 1
            if ties == 0:
                break


@helper
def _list_moves(labels: Floats, previous: Floats, moves: Integers, counts: Integers) -> int:
    """List the rows that joined (side 0) and left (side 1) each cluster; return how many moved."""
    counts[:], moved = 0, 0
    for start in range(0, len(labels), WIDTH):
        change = load(labels, start, 0.0) - load(previous, start, 0.0)
        if any_less(0.0, change * change):
            for i in range(start, min(start + WIDTH, len(labels))):
                if labels[i] != previous[i]:
                    moved += 1
                    for side, k in enumerate((int(labels[i]), int(previous[i]))):
                        if k >= 0:
                            moves[k, side, counts[k, side]] = i
                            counts[k, side] += 1
                    previous[i] = labels[i]
    return moved


@helper
def _merge_moments(
    fraction: float, rows_mean: Floats, rows_scatter: Floats, mean: Floats, scatter: Floats
) -> bool:
    """Take in rows that make up this fraction of a cluster, or remove them if it is negative.

    Return False if cancellation may have made the result inaccurate.
    """
    p, gap = len(mean), rows_mean
    before = after = 0.0
    for j in range(p):
        gap[j] -= mean[j]
        mean[j] += fraction * gap[j]
    for j in range(p):
        before += scatter[j, j]
    for row in range(p):
        for column in range(p):
            rows_term = rows_scatter[row, column] + (1 - fraction) * gap[row] * gap[column]
            scatter[row, column] = (1 - fraction) * scatter[row, column] + fraction * rows_term
        after += scatter[row, row]
    return after > 0.5 * before


@helper
def _update_cluster(
    points: Floats,
    labels: Floats,
    k: int,
    joined: Integers,
    left: Integers,
    size: float,
    mean: Floats,
    scatter: Floats,
) -> None:
    """Update cluster k's moments: incrementally if few rows moved, and otherwise from scratch.

    `size` is the cluster's size after the moves. If all of its rows have joined, `labels` is not
    read. The three cases share one call of `subset_moments`, which is slow to compile.
    """
    p, current_size = len(mean), size - len(joined) + len(left)
    rows_mean, rows_scatter = np.empty(p), np.empty((p, p))
    accurate = len(joined) + len(left) < 0.5 * size
    for step in range(3):
        rows, sign, is_anew = (left, -1.0, False) if step == 0 else (joined, 1.0, step == 2)
        if accurate == is_anew or (len(rows) == 0 and not is_anew):
            continue
        if is_anew and len(joined) < size:
            members, count = np.empty(len(labels), np.int64), 0
            for i in range(len(labels)):
                members[np.uint64(count)] = i
                count += labels[i] == k
            rows = members[:count]
        target = (mean, scatter) if is_anew else (rows_mean, rows_scatter)
        subset_moments(points, rows, target[0], target[1])
        if not is_anew:
            current_size += sign * len(rows)
            fraction = sign * len(rows) / current_size
            accurate = _merge_moments(fraction, rows_mean, rows_scatter, mean, scatter)


@helper
def _objective(
    distances: Floats, log_determinants: Floats, sizes: Floats, labels: Floats, p: int
) -> float:
    """Return the classification log likelihood of the untrimmed points."""
    objective = kept = 0.0
    for i in range(len(labels)):
        if labels[i] >= 0:
            objective -= 0.5 * distances[int(labels[i]), i]
            kept += 1
    for k in range(len(sizes)):
        if sizes[k] > 0:
            log_peak = math.log(sizes[k] / kept) - 0.5 * (log_determinants[k] + p * LOG_2PI)
            objective += sizes[k] * log_peak
    return objective


def start_scratch(n_components: int, p: int, n: int) -> tuple[np.ndarray, ...]:
    """Return the arrays in which `run_start` works."""
    matrices = n_components, p, p
    shapes = (n_components, p), matrices, matrices, (p, p), (n_components, n), (n,), (n,)
    moves, counts = np.empty((n_components, 2, n), np.int64), np.empty((n_components, 2), np.int64)
    return *map(aligned, shapes), moves, counts, *np.empty((3, n_components))


@kernel
def run_start(
    points: Floats,
    seeds: Integers,
    from_first_seed: bool,
    n_kept: int,
    ratio: float,
    max_iter: int,
    sizes: Floats,
    means: Floats,
    covariances: Floats,
    labels: Floats,
    scratch: tuple[np.ndarray, ...],
) -> tuple[float, int, bool]:
    """Run from the rows `seeds` (K, p + 1) and the cluster `sizes`; fill it and the next three.

    A cluster starts at the mean of its seeds, or at the first one if `from_first_seed`.

    Return the objective, the number of updates, and whether the labels repeated. The objective is
    infinite if the untrimmed rows lie on at most K points.
    """
    points, sizes, means, covariances, labels, scratch = borrowed(
        (points, sizes, means, covariances, labels, scratch)
    )
    (p, n), n_components = points.shape, len(sizes)
    values, vectors, scatters, whitener, distances, scores, previous, moves, counts = scratch[:9]
    log_peaks, log_determinants, floors_used = scratch[9:]
    # `floors_used` has the eigenvalue floor with which each cluster's distances were computed: 0 if
    # it clipped nothing, and NaN once the cluster has changed. Unchanged ones are not recomputed.
    floors_used[:], previous[:] = np.nan, -1.0
    update, converged = 0, False
    for update in range(max_iter + 1):
        for k in range(n_components):
            joined, left, size = seeds[k], seeds[k][:0], float(seeds.shape[1])
            if update > 0:
                joined, left = moves[k, 0][: counts[k, 0]], moves[k, 1][: counts[k, 1]]
                size = sizes[k]
            if size > 0 and len(joined) + len(left) > 0:
                _update_cluster(points, labels, k, joined, left, size, means[k], scatters[k])
                symmetric_eigen(scatters[k], values[k], vectors[k])
                floors_used[k] = np.nan
            for j in range(p if from_first_seed and update == 0 else 0):
                means[k, j] = points[j, seeds[k, 0]]
        floor = eigenvalue_floor(values, sizes, ratio)
        if floor <= _COLLAPSED:
            if update > 0:
                return np.inf, update, False
            values[:], floor = 1.0, 1.0
        log_peaks[:] = -np.inf
        for k in range(n_components):
            allow_interrupt(update * n_components + k, (n + p) * p * p)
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
            log_peaks[k] = math.log(sizes[k] / n_kept) - 0.5 * (log_determinants[k] + p * LOG_2PI)
        _assign(distances, log_peaks, labels, scores)
        if n_kept < n:
            _trim(scores, n - n_kept, labels)
        converged = _list_moves(labels, previous, moves, counts) == 0
        if converged:
            break
        for k in range(n_components):
            sizes[k] = (sizes[k] if update > 0 else 0.0) + counts[k, 0] - counts[k, 1]
    return _objective(distances, log_determinants, sizes, labels, p), update, converged
