"""Clusters that overlap: the valleys between them, their penalty, and when k-means decides."""

import itertools

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from rmbc._kernels.jit import Floats, Integers
from rmbc._robust.em import Candidate
from rmbc._robust.sample import Sample
from rmbc._robust.starts import best_kmeans
from rmbc.mixture import Mixture

# A valley this deep, as a fraction of the lower peak, fully separates two clusters.
SEPARATING_DEPTH = 0.25
_VALLEY_WEIGHT, _MAX_FLATNESS = 3 / 8, 0.55
_LOG_HALO_RATIO = np.log(4)  # of variances
_MIN_OVERLAP = 0.005  # of the smaller cluster, below which a pair is not tested for a valley
_STANDARD_ERRORS = 3  # of a count of rows, which a valley must exceed
_FAR_APART = 36  # a squared distance between two means, beyond which there is surely a valley
KMEANS_ROWS = 2000
# Clusters are nested if the variance between them is below this fraction of what k-means reaches.
NESTED_VARIANCE = 0.65
DENSE_RATIO = 36  # of variances, beyond which an inner cluster is no mere peak
MAX_LOSS = 0.2  # of log likelihood per cell, for which nested clusters are given up
_RIDGELINE_GRID = special.expit(np.linspace(-8, 8, 33))[:, None, None]


def valley_depth(pair: Mixture) -> float:
    """Return the relative dip in the density of two normals between its modes; 0 if unimodal.

    The density is evaluated on the ridgeline, a curve between the means that contains every mode.
    """
    whiteners = pair.factors[0]
    precisions = whiteners.transpose(0, 2, 1) @ whiteners
    natural_means = precisions @ pair.means[:, :, None]
    ridge = np.linalg.solve(
        _RIDGELINE_GRID * precisions[0] + (1 - _RIDGELINE_GRID) * precisions[1],
        _RIDGELINE_GRID * natural_means[0] + (1 - _RIDGELINE_GRID) * natural_means[1],
    )
    log_densities = pair.log_density(ridge[:, :, 0])
    lower_peaks = np.minimum(
        np.maximum.accumulate(log_densities), np.maximum.accumulate(log_densities[::-1])[::-1]
    )
    return float(-np.expm1(np.min(log_densities - lower_peaks)))


def _entropy(counts: Floats) -> float:
    """Return the entropy of each column of counts times its total, summed over the columns."""
    return float(special.entr(counts).sum() - special.entr(counts.sum(axis=0)).sum())


def overlap_penalty(clusters: Mixture, resp: Floats, kurtosis: float) -> float:
    """Return the penalty for clusters that may be mere parts of one that is not normal.

    A skewed cluster is fitted better by two normals with no valley between them, or a shallow one.
    Such a pair costs part of the entropy of its labels. The parts of a flat cluster do have
    valleys, but they are flat too. So the entropy of the responsibilities counts as far as the
    clusters' excess `kurtosis` is negative.
    """
    sizes, overlaps = resp.sum(axis=1), np.triu(resp @ resp.T, 1)
    overlapping = np.argwhere(overlaps > _MIN_OVERLAP * np.minimum.outer(sizes, sizes))
    penalty = min(max(-kurtosis, 0), _MAX_FLATNESS) * _entropy(resp)
    for pair in overlapping:
        shallowness = max(1 - valley_depth(clusters.select(pair)) / SEPARATING_DEPTH, 0)
        # A core and its halo are less like two groups than two parts side by side are.
        nesting = min(np.ptp(clusters.factors[1][pair]) / clusters.n_features / _LOG_HALO_RATIO, 1)
        penalty += _VALLEY_WEIGHT * (1 + nesting**2) * shallowness * _entropy(sizes[pair])
    return penalty


def unseparated_groups(clusters: Mixture, n: float) -> Integers:
    """Number the groups of clusters that are linked by pairs with no valley between them.

    Among n rows, a valley counts only if it is deeper than chance would make it.
    """
    needed = np.maximum(SEPARATING_DEPTH, _STANDARD_ERRORS / np.sqrt(n * clusters.weights))
    linked = np.zeros((len(clusters.weights),) * 2, bool)
    distances = clusters.squared_distances(clusters.means)
    for i, j in itertools.combinations(range(len(linked)), 2):
        if min(distances[i, j], distances[j, i]) < _FAR_APART:
            linked[i, j] = valley_depth(clusters.select([i, j])) < max(needed[i], needed[j])
    return csgraph.connected_components(linked, directed=False)[1]


def _standardised(sample: Sample, rows: Integers, rng: np.random.Generator) -> tuple[Floats, ...]:
    """Return some of these points standardised, with the columns' centres and scales."""
    members = sample.take(rng.choice(rows, min(len(rows), KMEANS_ROWS), replace=False))
    members = members.with_better_guesses()
    centre = members.points.mean(axis=1)
    scales = np.sqrt(members.points.var(axis=1) + members.mean_tie_variances + sample.floors)
    return (members.points - centre[:, None]) / scales[:, None], centre, scales


def number_for_kmeans(
    candidate: Candidate, clusters: Integers, counts: list[int], rng: np.random.Generator
) -> int:
    """Choose one of these numbers of groups, by the index of Calinski and Harabasz."""
    rows = np.flatnonzero(candidate.responsibilities[clusters].sum(axis=0) > 0.5)
    points = _standardised(candidate.sample, rows, rng)[0]

    def index(k: int) -> float:
        within = max(best_kmeans(points, k, rng)[1], 1e-100)
        return round((np.sum(points**2) / within - 1) * (points.shape[1] - k) / (k - 1), 6)

    return max(counts, key=index)


def _kmeans_start(
    candidate: Candidate, components: Integers, rng: np.random.Generator
) -> tuple[Candidate, float]:
    """Divide these components' points anew, by k-means on their standardised columns.

    Return that start, and the variance between the components as a fraction of that between the
    groups of k-means.
    """
    sample, resp = candidate.sample, candidate.responsibilities.copy()
    share = resp[components].sum(axis=0)
    rows = np.flatnonzero(share > 0.5)
    if len(rows) < 2 * len(components):
        return candidate, 1.0
    points, centre, scales = _standardised(sample, rows, rng)
    current = (candidate.means[components] - centre) / scales
    centres = best_kmeans(points, len(current), rng, current)[0]
    standardised = (sample.rows - centre) / scales
    nearest = np.argmin([np.nansum((standardised - c) ** 2, axis=1) for c in centres], axis=0)
    resp[components] = share * (nearest == np.arange(len(components))[:, None])
    before = candidate.sizes[components] @ np.sum(current**2, axis=1)
    after = sample.weighted(resp[components]).sum(axis=1) @ np.sum(centres**2, axis=1)
    start = Candidate(sample, resp, candidate.df)
    start.in_pool = candidate.in_pool.copy()
    return start, before / max(after, 1e-300)


def _fitted_to_start(start: Candidate) -> Candidate:
    """Estimate the components from a start's responsibilities, without moving any point."""
    fitted = Candidate(start.sample, start.responsibilities.copy(), start.df)
    fitted.in_pool = start.in_pool
    for iteration in range(4):
        fitted.responsibilities[:] = start.responsibilities
        fitted.step(tune=iteration == 0)
    return fitted


def kmeans_if_nested(
    candidate: Candidate, clusters: Integers, rng: np.random.Generator
) -> Mixture | None:
    """Return the clusters of k-means if those of the fit lie inside one another, or else None.

    Peaked or skewed data are fitted best by a core and a halo around it, even if they have groups
    side by side. Clusters of quite different shapes, such as two that cross, are kept, and so is a
    group that is far denser than its surroundings.
    """
    mixture = candidate.final_mixture().select(clusters)
    sizes = candidate.sizes[clusters]
    # Any few rows can be set apart from the rest, if there are more features than such rows.
    sizeable = np.flatnonzero(sizes > min(candidate.sample.p, sizes.mean() / 2))
    n_groups = unseparated_groups(mixture.select(sizeable), sizes[sizeable].sum()).max() + 1
    volumes = mixture.factors[1][sizeable] / candidate.sample.p
    if len(clusters) == 1 or n_groups > 1 or np.ptp(volumes) > np.log(DENSE_RATIO):
        return None
    start, explained = _kmeans_start(candidate, clusters, rng)
    if explained > NESTED_VARIANCE or start.smallest_size() < 2:
        return None
    fitted = _fitted_to_start(start)
    if candidate.score - fitted.score > MAX_LOSS * sizes.sum() * start.sample.p:
        return None
    cut = fitted.final_mixture().select(clusters)
    # With one covariance for all, the boundaries stay close to those of k-means.
    pooled = np.einsum("k,kij->ij", cut.weights, cut.covariances)
    return Mixture(cut.weights, cut.means, np.broadcast_to(pooled, cut.covariances.shape))
