"""Search strategies for a fixed number of clusters K, for a list of them, and for "auto"."""

import logging
from dataclasses import replace

import numpy as np

from rmbc._kernels.jit import Integers
from rmbc._robust.em import NORMAL_DF, Candidate
from rmbc._robust.sample import Sample
from rmbc._robust.scored_fit import (
    MAX_NOISE_COMPONENTS,
    MOSTLY_NOISE,
    TIGHT_RATIO,
    ComponentGeometry,
    ScoredFit,
)
from rmbc._robust.search import FULL_STEPS, FULL_TOLERANCE, NEAR_TIE, TUNE_EVERY, Search

_LOG = logging.getLogger("rmbc.search")
MAX_CLUSTERS = 50
MIN_ROWS_PER_CLUSTER = 5


def _from_slices(search: Search, n_clusters: int) -> ScoredFit:
    """Fit from equal slices of the first column. This last resort works on any data."""
    sample = search.sample
    labels = np.empty(sample.n, np.int64)
    labels[np.argsort(sample.points[0])] = np.arange(sample.n) * n_clusters // sample.n
    return from_labels(sample, labels, n_clusters)


def from_labels(sample: Sample, labels: Integers, n_clusters: int) -> ScoredFit:
    """Run EM from one partition, in which the label `n_clusters` is the background."""
    candidate = Candidate.from_labels(sample, labels, n_clusters, NORMAL_DF)
    candidate.run(FULL_STEPS, FULL_TOLERANCE, TUNE_EVERY)
    return ScoredFit(ComponentGeometry(candidate), np.zeros(n_clusters, bool))


def _best_without_demotion(search: Search, n_clusters: int) -> ScoredFit:
    """Return the best fit with `n_clusters` clusters that relabels no cluster as noise.

    It may be a fit with fewer clusters, some of whose noise components are promoted to clusters.
    """
    scores = {}
    for fit in (fit for k, fit in search.best_by_k.items() if k < n_clusters):
        if promoted := fit.relabelled_to(n_clusters):
            # Promote a small component only if adding another gains almost nothing.
            is_small = fit.noise_fraction - promoted.noise_fraction < 0.5 / n_clusters
            handicap = NEAR_TIE / 2 * fit.component_penalty if is_small else 0.0
            scores[promoted] = promoted.penalised_score - handicap
    if n_clusters in search.best_by_k:
        scores[search.best_separated(n_clusters)] = search.best_by_k[n_clusters].penalised_score
    return max(scores, key=scores.__getitem__) if scores else _from_slices(search, n_clusters)


def _with_cluster_from_background(search: Search, fewer: ScoredFit) -> ScoredFit | None:
    """Make one more cluster of the background's densest rows, if those look like one.

    The histograms can describe a small group better than a component that has so few rows to learn
    from. A large cluster would then be split to reach K.
    """
    labels, n_components = fewer.candidate.labels(), fewer.candidate.n_components
    rows = np.flatnonzero(labels == n_components)
    rows = rows[np.argsort(search.neighbourhoods.log_radii[rows], kind="stable")]
    flat = replace(search.sample, learns=False)
    for size in (size for size in (len(rows), len(rows) // 2) if size >= MIN_ROWS_PER_CLUSTER):
        labels[rows[size:]] = n_components + 1
        grown = from_labels(flat, labels, n_components + 1)
        new = n_components, fewer.clusters
        if (
            grown.candidate.sizes[-1] > MIN_ROWS_PER_CLUSTER - 1
            and grown.geometry.volume_ratio(*new) < TIGHT_RATIO
            and grown.geometry.is_isolated(*new)
            and not grown.geometry.is_wide(*new)
        ):
            return replace(grown, is_noise=np.append(fewer.is_noise, False))
    return None


def fit_fixed_k(search: Search, n_clusters: int) -> ScoredFit:
    """Find `n_clusters` clusters. Further groups are outliers if they are small and isolated."""
    rounds = 2 if search.sample.is_thorough and search.sample.learns else 1
    for n_components in (n_clusters, n_clusters, n_clusters + 1) * rounds:
        search.start(n_components)
    search.refine(n_clusters)
    chosen = _best_without_demotion(search, n_clusters)
    for larger_k in range(n_clusters + 1, n_clusters + MAX_NOISE_COMPONENTS):
        fit = search.best_by_k.get(larger_k)
        if fit is None or fit.penalised_score < chosen.penalised_score:
            break
        if (demoted := search.best_separated(larger_k).relabelled_to(n_clusters)) is None:
            break
        # Not by the score, which gains by splitting a skewed cluster and giving up a real one.
        if demoted.criterion > chosen.criterion:
            chosen = demoted
        search.grow(larger_k)
    fewer = search.best_by_k.get(n_clusters - 1)
    if fewer and fewer.penalised_score > chosen.penalised_score and chosen.has_overlap:
        return _with_cluster_from_background(search, fewer) or chosen
    return chosen


def fit_each_k(search: Search, k_values: list[int]) -> dict[int, ScoredFit]:
    """Return the best fit for each of these numbers of clusters."""
    for n_clusters in k_values:
        _LOG.info("trying %d clusters", n_clusters)
        search.start(n_clusters)
        search.refine(n_clusters)
    for n_clusters in reversed(k_values):
        search.refine(n_clusters)
    return {n_clusters: _best_without_demotion(search, n_clusters) for n_clusters in k_values}


def max_clusters(sample: Sample) -> int:
    """Return the largest number of clusters that "auto" tries."""
    return min(MAX_CLUSTERS, max(sample.n // MIN_ROWS_PER_CLUSTER, 1))


def fit_auto_k(search: Search) -> dict[int, ScoredFit]:
    """Raise K until two in a row do not improve the fit; return the best fit for each K."""
    best_by_k = search.best_by_k
    max_k = max_clusters(search.sample)
    for n_clusters in range(1, max_k + 1):
        _LOG.info("trying %d clusters", n_clusters)
        search.start(n_clusters)
        for _ in range(MAX_NOISE_COMPONENTS):
            if not search.grow(n_clusters - 1):
                break
        for k in range(n_clusters, 1, -1):
            search.reduce(k)
        # Not by the criterion: on a lattice of clusters it stays low until most are found.
        best_k = max(best_by_k, key=lambda k: best_by_k[k].penalised_score, default=1)
        if n_clusters >= best_k + (2 if best_k < 8 else 3):
            break
    if not best_by_k:
        return {1: _from_slices(search, 1)}
    search.refine(len(best(best_by_k).clusters))
    return {k: search.best_separated(k) for k in sorted(best_by_k) if k <= max_k}


def best(fits: dict[int, ScoredFit]) -> ScoredFit:
    """Return the fit that wins by the criterion."""
    return max(fits.values(), key=lambda fit: fit.criterion)


def _search_once(
    sample: Sample, k_values: list[int], rng: np.random.Generator
) -> dict[int, ScoredFit]:
    state = Search(sample, rng, knows_k=len(k_values) == 1)
    if len(k_values) == 1:
        return {k_values[0]: fit_fixed_k(state, k_values[0])}
    return fit_each_k(state, k_values) if k_values else fit_auto_k(state)


def search(sample: Sample, k_values: list[int], rng: np.random.Generator) -> dict[int, ScoredFit]:
    """Return the best fit for each of these numbers of clusters, or if none is given for "auto".

    A learned background can swallow a real class, or its flanks. If it seems to have, the search is
    repeated with a uniform one. The second result counts, unless it alone is mostly noise.
    """
    fits = _search_once(sample, k_values, rng)
    if not best(fits).has_eroded_clusters:
        return fits
    flat = _search_once(replace(sample, learns=False), k_values, rng)
    return fits if best(fits).noise_fraction < MOSTLY_NOISE <= best(flat).noise_fraction else flat
