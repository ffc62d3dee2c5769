"""Clusters that overlap: the valleys between them, their penalty, and when k-means decides."""

import itertools

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from rmbc._kernels.jit import Floats, Integers
from rmbc._robust.em import Candidate
from rmbc._robust.starts import best_kmeans
from rmbc.mixture import Mixture

# A valley this deep, as a fraction of the lower peak, fully separates two clusters.
SEPARATING_DEPTH = 0.25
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


def overlap_penalty(clusters: Mixture, resp: Floats) -> float:
    """Return the penalty for clusters that are hard to tell apart.

    It is half the entropy of the responsibilities, and of the labels of each pair that has no
    valley between them, or a shallow one. The second term keeps a skewed or flat cluster whole,
    although two normals would fit it better.
    """
    sizes, overlaps = resp.sum(axis=1), np.triu(resp @ resp.T, 1)
    overlapping = np.argwhere(overlaps > _MIN_OVERLAP * np.minimum.outer(sizes, sizes))
    penalty = _entropy(resp)
    for pair in overlapping:
        shallowness = max(1 - valley_depth(clusters.select(pair)) / SEPARATING_DEPTH, 0)
        penalty += shallowness * _entropy(sizes[pair])
    return penalty / 2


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
    members = sample.take(rng.choice(rows, min(len(rows), KMEANS_ROWS), replace=False))
    if sample.missing is not None:
        members = members.with_better_guesses()
    centre = members.points.mean(axis=1)
    scales = np.sqrt(members.points.var(axis=1) + members.mean_tie_variances + sample.floors)
    current = (candidate.means[components] - centre) / scales
    centres = best_kmeans((members.points - centre[:, None]) / scales[:, None], current, rng)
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
