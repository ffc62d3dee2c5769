"""Weighted means and covariances."""

import numpy as np

from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, Integers, helper, kernel
from rmbc._kernels.simd import (
    WIDTH,
    any_less,
    broadcast,
    horizontal_sum,
    load,
    load_whole,
    sqrt,
    store_whole,
)

# A point with less than this share of the weight is lost in rounding.
_NEGLIGIBLE = 1e-22
# Runs of eight points in a block: with 20 features, it stays in the first-level cache.
_RUNS_IN_BLOCK = 17


@helper
def _moments_in_plane(points: Floats, weights: Floats, mean: Floats, covariance: Floats) -> float:
    mass = sum_x = sum_y = broadcast(0.0)
    for start in range(0, len(weights), WIDTH):
        weight = load(weights, start, 0.0)
        mass += weight
        sum_x += weight * load(points, (0, start), 0.0)
        sum_y += weight * load(points, (1, start), 0.0)
    total_weight = horizontal_sum(mass)
    if not total_weight > 0.0:
        return total_weight
    mean_x, mean_y = horizontal_sum(sum_x) / total_weight, horizontal_sum(sum_y) / total_weight
    xx = xy = yy = broadcast(0.0)
    for start in range(0, len(weights), WIDTH):
        weight = load(weights, start, 0.0)
        x = load(points, (0, start), 0.0) - mean_x
        y = load(points, (1, start), 0.0) - mean_y
        xx += weight * x * x
        xy += weight * x * y
        yy += weight * y * y
    mean[0], mean[1] = mean_x, mean_y
    covariance[0, 0], covariance[1, 1] = (
        horizontal_sum(xx) / total_weight,
        horizontal_sum(yy) / total_weight,
    )
    covariance[0, 1] = covariance[1, 0] = horizontal_sum(xy) / total_weight
    return total_weight


@helper
def _add_products(block: Floats, length: int, products: Floats) -> None:
    """Add the lower triangle of block block' to `products`, two rows by two at a time."""
    for row in range(0, len(block), 2):
        for column in range(0, row + 1, 2):
            top_left = top_right = bottom_left = bottom_right = broadcast(0.0)
            for start in range(0, length, WIDTH):
                top, bottom = load_whole(block, (row, start)), load_whole(block, (row + 1, start))
                left = load_whole(block, (column, start))
                top_left += top * left
                bottom_left += bottom * left
                right = load_whole(block, (column + 1, start))
                top_right += top * right
                bottom_right += bottom * right
            products[row, column] += horizontal_sum(top_left)
            products[row, column + 1] += horizontal_sum(top_right)
            products[row + 1, column] += horizontal_sum(bottom_left)
            products[row + 1, column + 1] += horizontal_sum(bottom_right)


@helper
def _runs_with_weight(weights: Floats, total_weight: float, runs: Integers) -> tuple[int, int]:
    """List the runs of eight points whose weight is not negligible.

    Returns their count, and a point that has more than half the average weight.
    """
    count, heavy = 0, -1
    half_average = 0.5 * total_weight / len(weights)
    for start in range(0, len(weights), WIDTH):
        weight = load(weights, start, 0.0)
        runs[count] = start
        count += any_less(_NEGLIGIBLE * total_weight, weight)
        if heavy < 0 and any_less(half_average, weight):
            heavy = start
            while weights[heavy] <= half_average:
                heavy += 1
    return count, heavy


@kernel
def weighted_moments(points: Floats, weights: Floats, mean: Floats, covariance: Floats) -> float:
    """Fill `mean` and `covariance` from the first len(weights) points; return the total weight.

    The divisor is the total weight. If that is not positive, nothing is written.
    """
    p, n = len(points), len(weights)
    if p == 2:
        return _moments_in_plane(points, weights, mean, covariance)
    total_weight = 0.0
    for i in range(n):
        total_weight += weights[i]
    if not 0.0 < total_weight < np.inf:
        return total_weight
    runs = np.empty(n // WIDTH + 1, np.int64)
    # Centred on a heavy point, which cannot lie far from the mean, one pass is accurate.
    n_runs, origin = _runs_with_weight(weights, total_weight, runs)
    even_p = p + p % 2
    block = np.empty((even_p, _RUNS_IN_BLOCK * WIDTH))
    roots = np.empty(_RUNS_IN_BLOCK * WIDTH)
    products, sums = np.empty((even_p, even_p)), np.empty(p)
    products[:], sums[:], block[even_p - 1] = 0.0, 0.0, 0.0
    for first in range(0, n_runs, _RUNS_IN_BLOCK):
        count = min(_RUNS_IN_BLOCK, n_runs - first)
        for run in range(count):
            store_whole(roots, run * WIDTH, sqrt(load(weights, runs[first + run], 0.0)))
        for j in range(p):
            shift, weighted = points[j, origin], broadcast(0.0)
            for run in range(count):
                factor = load_whole(roots, run * WIDTH)
                scaled = (load(points, (j, runs[first + run]), 0.0) - shift) * factor
                store_whole(block, (j, run * WIDTH), scaled)
                weighted += scaled * factor
            sums[j] += horizontal_sum(weighted)
        _add_products(block, count * WIDTH, products)
    for row in range(p):
        sums[row] /= total_weight
        mean[row] = points[row, origin] + sums[row]
        for column in range(row + 1):
            entry = products[row, column] / total_weight - sums[row] * sums[column]
            covariance[row, column] = covariance[column, row] = entry
    return total_weight


@kernel
def subset_moments(points: Floats, rows: Integers, mean: Floats, covariance: Floats) -> None:
    """Fill `mean` and `covariance` from the points `rows`, with their number as divisor."""
    subset, ones = np.empty((len(points), len(rows))), np.empty(len(rows))
    ones[:] = 1.0
    for j in range(len(points)):
        for i in range(len(rows)):
            subset[j, i] = points[j, np.uint64(rows[i])]
    weighted_moments(subset, ones, mean, covariance)


@kernel
def component_moments(
    points: Floats, responsibilities: Floats, sizes: Floats, means: Floats, covariances: Floats
) -> None:
    """Fill each component's total weight, mean and covariance."""
    for k in range(len(means)):
        allow_interrupt(k, points.size * len(points))
        sizes[k] = weighted_moments(points, responsibilities[k], means[k], covariances[k])
