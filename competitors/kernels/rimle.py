"""The constrained ECM algorithm of RIMLE: a Gaussian mixture plus a constant noise density delta.

The noise level is the noise weight times delta. The noise cap lowers it whenever the noise would
take more than half of the total responsibility.

Densities are plain numbers, not logarithms, because otrimle discards a fit when one underflows. All
are multiplied by exp(_LOG_SCALE), which keeps that threshold out of the subnormal range.
"""

import math
from typing import NamedTuple

import numpy as np

from competitors.kernels.linalg import clip_and_whiten, eigenvalue_floor, symmetric_eigen
from rmbc._kernels.densities import LOG2_E, LOG_2PI, exp2, sum_of_logs
from rmbc._kernels.distances import mahalanobis, whiten
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, Integers, aligned, borrowed, helper, kernel
from rmbc._kernels.moments import weighted_moments
from rmbc._kernels.simd import (
    WIDTH,
    any_less,
    broadcast,
    horizontal_sum,
    load,
    load_whole,
    store,
    store_whole,
)

_LOG_SCALE = 40.0
_UNDERFLOW = math.exp(_LOG_SCALE) / np.finfo(float).max
_ROUNDING = 2.0**-54


class RimleState(NamedTuple):
    """The arrays of one fit, which `run_ecm` fills."""

    weights: Floats  # (K,); with the noise weight they sum to 1
    means: Floats
    covariances: Floats
    whiteners: Floats
    responsibilities: Floats  # (K, n); on entry, those of the start
    # For each iteration, the noise level t set by the cap (NaN where it did not act), and the
    # sum of log(t + the mixture's density), from which any larger delta's likelihood follows.
    cap_levels: Floats
    cap_likelihoods: Floats


@helper
def _frobenius_distance(covariance: Floats, reference: Floats) -> float:
    squares = 0.0
    for row in range(len(reference)):
        for column in range(len(reference)):
            squares += (covariance[row, column] - reference[row, column]) ** 2
    return math.sqrt(squares)


@helper
def _surely_within_bound(
    covariances: Floats, references: Floats, values: Floats, ratio: float
) -> bool:
    """Return whether the eigenvalue ratio is certain to hold, without an eigendecomposition.

    It applies Weyl's inequality to `values`, the eigenvalues of the earlier covariances
    `references`.
    """
    least, most = np.inf, 0.0
    for k in range(len(values)):
        drift = _frobenius_distance(covariances[k], references[k])
        for j in range(values.shape[1]):
            least, most = min(least, values[k, j] - drift), max(most, values[k, j] + drift)
    return least > 0.0 and most <= ratio * least


@helper
def _densities(
    points: Floats, mean: Floats, whitener: Floats, log_peak: float, out: Floats, mixture: Floats
) -> None:
    """Fill `out` with one cluster's weighted densities, and add them to `mixture`."""
    mahalanobis(points, mean, whitener, out)
    whole = len(out) - len(out) % WIDTH  # these runs need no test for the end
    for start in range(0, whole, WIDTH):
        density = exp2(LOG2_E * log_peak - 0.5 * LOG2_E * load_whole(out, start))
        store_whole(out, start, density)
        store_whole(mixture, start, load_whole(mixture, start) + density)
    density = exp2(LOG2_E * log_peak - 0.5 * LOG2_E * load(out, whole, 0.0))
    store(out, whole, density)
    store(mixture, whole, load(mixture, whole, 0.0) + density)


@helper
def _moments_in_plane(
    points: Floats, densities: Floats, inverses: Floats, mean: Floats, covariance: Floats
) -> float:
    """Update the moments for the weights `densities * inverses`, and return their sum.

    The sums are taken around the previous mean, so one pass is accurate unless that moves far.
    """
    size = 0.0
    for _ in range(3):
        mean_x, mean_y = mean[0], mean[1]
        size = sum_x = sum_y = xx = xy = yy = 0.0
        for i in range(len(densities)):  # six vectors of ours would not fit AVX2's registers
            weight, x, y = densities[i] * inverses[i], points[0, i] - mean_x, points[1, i] - mean_y
            weighted_x, weighted_y = weight * x, weight * y
            size, sum_x, sum_y = size + weight, sum_x + weighted_x, sum_y + weighted_y
            xx, xy, yy = xx + weighted_x * x, xy + weighted_x * y, yy + weighted_y * y
        if not size > 0.0:
            break
        move_x, move_y = sum_x / size, sum_y / size
        mean[0], mean[1] = mean_x + move_x, mean_y + move_y
        covariance[0, 0], covariance[1, 1] = xx / size - move_x**2, yy / size - move_y**2
        covariance[0, 1] = covariance[1, 0] = xy / size - move_x * move_y
        if move_x * move_x <= covariance[0, 0] and move_y * move_y <= covariance[1, 1]:
            break
    return size


@helper
def _noise_mass(mixture: Floats, level: float, inverses: Floats) -> tuple[float, float]:
    """Fill 1 / (level + mixture); return the sums of the noise probabilities z and of z (1 - z)."""
    mass = variance = broadcast(0.0)
    for start in range(0, len(mixture), WIDTH):
        inverse = 1.0 / (load(mixture, start, np.inf) + level)
        store(inverses, start, inverse)
        probability = inverse * level
        mass += probability
        variance += probability * (1.0 - probability)
    return horizontal_sum(mass), horizontal_sum(variance)


@helper
def _capped_level(mixture: Floats, ceiling: float, guess: float, inverses: Floats) -> float:
    """Return the noise level below `ceiling` at which half of the mass is noise, or NaN."""
    low, high, max_step = math.log(_UNDERFLOW), math.log(ceiling), 1.0
    log_level = min(math.log(guess), high)
    for _ in range(200):
        mass, variance = _noise_mass(mixture, math.exp(log_level), inverses)
        excess = mass - 0.5 * len(mixture)
        if abs(excess) <= 1e-7 * variance:
            # The error after this last step is its square.
            return math.exp(log_level - (excess / variance if variance > 0.0 else 0.0))
        if excess > 0.0:
            high = log_level
        else:
            low = log_level
        if abs(excess) < max_step * variance:
            log_level -= excess / variance
        else:
            log_level, max_step = log_level - math.copysign(max_step, excess), 2 * max_step
        if not low < log_level < high:
            log_level = 0.5 * (low + high)
        if high - low < 1e-12:
            break
    return np.nan


@helper
def _mostly_noise(densities: Floats, level: float, largest: Floats) -> bool:
    """Return whether noise is the most probable component for over 51 % of the points."""
    largest[:] = 0.0
    for k in range(len(densities)):
        for i in range(len(largest)):
            largest[i] = max(largest[i], densities[k, i])
    count = 0
    for i in range(len(largest)):
        count += largest[i] <= level
    return count > 0.51 * len(largest)


@helper
def _any_below(values: Floats, bound: float) -> bool:
    for start in range(0, len(values), WIDTH):
        if any_less(load(values, start, np.inf), bound):
            return True
    return False


def ecm_scratch(n_components: int, p: int, n: int) -> tuple[Floats, ...]:
    """Return the arrays in which `run_ecm` works."""
    spectra, matrices = (n_components, p), (n_components, p, p)
    return tuple(map(aligned, [(n_components,), spectra, matrices, matrices, (n,), (n,)]))


@kernel
def run_ecm(
    points: Floats,
    log_delta: float,
    noise_weight: float,
    n_done: int,
    previous: float,
    ratio: float,
    max_iter: int,
    tol: float,
    state: RimleState,
    scratch: tuple[Floats, ...],
) -> tuple[float, int, bool, bool]:
    """Fit for one delta, from the responsibilities in `state` and the given noise weight.

    To resume a fit, pass its number of iterations as `n_done` and its last log likelihood as
    `previous`.

    Return the noise weight (NaN if the fit is discarded), the number of iterations, whether they
    converged, and whether the noise weight was below rounding error throughout.
    """
    points, state, scratch = borrowed((points, state, scratch))
    (p, n), n_components = points.shape, len(state.weights)
    # Until the end, a responsibility is a density times its row's entry of `inverses`.
    weights, means, covariances, whiteners, densities, cap_levels, cap_likelihoods = state
    sizes, values, vectors, references, mixture, inverses = scratch
    values[:], references[:], inverses[:], cap_levels[n_done:] = 0.0, 0.0, 1.0, np.nan
    delta = math.exp(log_delta + _LOG_SCALE)
    cap, negligible, converged, iteration = np.inf, n_done == 0, False, n_done
    next_noise_weight = noise_weight
    while iteration < max_iter and not converged:
        iteration += 1
        noise_weight = next_noise_weight
        for k in range(n_components):
            if p == 2:
                sizes[k] = _moments_in_plane(
                    points, densities[k], inverses, means[k], covariances[k]
                )
            else:
                for i in range(n):
                    densities[k, i] *= inverses[i]
                sizes[k] = weighted_moments(points, densities[k], means[k], covariances[k])
        within_bound = _surely_within_bound(covariances, references, values, ratio)
        floor = 0.0
        if not within_bound:
            for k in range(n_components):
                symmetric_eigen(covariances[k], values[k], vectors[k])
                for row in range(p):
                    for column in range(p):
                        references[k, row, column] = covariances[k, row, column]
            floor = eigenvalue_floor(values, sizes, ratio)
        mixture[:] = 0.0
        for k in range(n_components):
            allow_interrupt(iteration * n_components + k, (n + p) * p * p)
            whitener = whiteners[k]
            if within_bound:
                log_determinant = whiten(covariances[k], 0.0, whitener)
            else:
                log_determinant = clip_and_whiten(
                    values[k], vectors[k], floor, ratio, covariances[k], whitener
                )
            weights[k] = sizes[k] / n
            log_peak = math.log(weights[k]) - 0.5 * (log_determinant + p * LOG_2PI) + _LOG_SCALE
            if not -np.inf < log_peak < 700.0:
                return np.nan, iteration, False, False
            _densities(points, means[k], whitener, log_peak, densities[k], mixture)
        level = noise_weight * delta
        if level < _UNDERFLOW and _any_below(mixture, _UNDERFLOW - level):
            return np.nan, iteration, False, False
        mass, _ = _noise_mass(mixture, level, inverses)
        negligible = negligible and mass < n * _ROUNDING
        rescale = 1.0
        if mass > 0.5 * n:
            level = cap = _capped_level(mixture, level, cap, inverses)
            if math.isnan(level) or _mostly_noise(densities, level, inverses):
                return np.nan, iteration, False, False
            mass, _ = _noise_mass(mixture, level, inverses)
            # Lower the noise weight until its odds against the clusters' give that level.
            cap_levels[iteration - 1] = level / (1.0 - noise_weight) / math.exp(_LOG_SCALE)
            rescale = delta / (level + (1.0 - noise_weight) * delta)
            noise_weight = rescale * level / delta
        for k in range(n_components):
            weights[k] *= rescale
        likelihood = n * math.log(rescale) - sum_of_logs(inverses)
        cap_likelihoods[iteration - 1] = likelihood - n * math.log1p(-noise_weight)
        converged, previous = abs(likelihood - previous) < tol, likelihood
        next_noise_weight = mass / n
    for k in range(n_components):
        for i in range(n):
            densities[k, i] *= inverses[i]
    return noise_weight, iteration, converged, negligible


@kernel
def mark_candidates(
    squared_distances: Floats,
    weights: Floats,
    per_unit: float,
    expected: Floats,
    cumulative: Floats,
    bins: Integers,
) -> Floats:
    """Find the bins of distances that may hold a cluster's largest gap from the CDF `expected`.

    Fill the empirical CDF at the bins' ends (K, bins), and each distance's place in that array, or
    -1 if its bin is ruled out. Return each cluster's total weight.
    """
    (n_components, n), n_bins = weights.shape, cumulative.shape[1]
    totals, masses, places = np.empty(n_components), np.empty(n_bins), np.empty(n_bins, np.int64)
    for k in range(n_components):
        for i in range(n):
            scaled = math.sqrt(squared_distances[k, i]) * per_unit
            bins[k, i] = int(scaled if scaled < n_bins - 1 else n_bins - 1)
        masses[:], total, at_least, below = 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            if weights[k, i] > 0.0:
                masses[np.uint64(bins[k, i])] += weights[k, i]
        for j in range(n_bins):
            total += masses[j]
            cumulative[k, j] = total
        for j in range(n_bins):
            upto = cumulative[k, j] = cumulative[k, j] / total
            if masses[j] > 0.0:
                at_least = max(at_least, max(upto - expected[j + 1], expected[j] - upto))
        for j in range(n_bins):
            at_most = max(cumulative[k, j] - expected[j], expected[j + 1] - below)
            places[j] = k * n_bins + j if at_most >= at_least - 1e-12 else -1
            below = cumulative[k, j]
        for i in range(n):
            bins[k, i] = places[np.uint64(bins[k, i])]
        totals[k] = total
    return totals
