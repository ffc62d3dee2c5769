"""The core: fit a mixture to rows as they are. It searches on a subsample, and finishes on all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmbc import _validation
from rmbc._base import Fit
from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows
from rmbc._robust import model_selection, remarks
from rmbc._robust.em import NORMAL_DF, Candidate
from rmbc._robust.overlap import kmeans_if_nested, number_for_kmeans, unseparated_groups
from rmbc._robust.preprocessing import (
    ColumnStandardizer,
    deduplicated_rows,
    drawn_by_weight,
    without_near_copies,
)
from rmbc._robust.sample import Sample
from rmbc._robust.scored_fit import MIN_CLUSTER_ROWS, ScoredFit, least_gain
from rmbc._robust.ties import Spike, narrowed, tie_variances
from rmbc.mixture import OUTLIER, Mixture, feature_major

# The search sees at most SEARCH_ROWS rows, or more if there are many features or clusters.
SEARCH_ROWS, ROWS_PER_FEATURE, ROWS_PER_CLUSTER = 2000, 50, 40
FINAL_STEPS, FINAL_TOLERANCE = 1000, 1e-5  # the tolerance is in log likelihood per row
SPIKE_SEARCH_ROWS = 600
# Without K, near copies are looked for if a search finds this many clusters of so few rows.
MANY_CLUSTERS, FEW_ROWS = 6, 64
FINAL_SPIKE_WIDTH = 0.05  # as a fraction of its gap, for a spike that may define clusters


class Start(NamedTuple):
    """A partition to run EM from, in which outliers start in the background. That may be flat."""

    labels: Integers
    learns: bool = True


class CoreFit(NamedTuple):
    """A fit in the coordinates of its standardizer.

    `criteria` has the search's criterion for each K. On all rows, and in their units, the chosen
    fit's criterion is the sum of their leave-one-out `log_densities`, less the `penalty`. `margin`
    is what another fit must gain to be preferred. Its background is flat unless it `learns`.
    """

    fit: Fit
    standardizer: ColumnStandardizer
    model: str
    criteria: dict[int, float]
    log_densities: Floats
    penalty: float
    margin: float
    learns: bool

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.fit.mixture.weights)

    @property
    def mixture(self) -> Mixture:
        """The clusters in the units of the rows."""
        return self.standardizer.inverse_transform(self.fit.mixture)


def fit_core(
    X: Floats,
    weights: Floats | None,
    k_values: list[int],
    rng: np.random.Generator,
    start: Start | None = None,
    is_thorough: bool = False,
) -> CoreFit:
    """Fit the best of these numbers of clusters, or of any if none is given, or from a start."""
    standardizer = ColumnStandardizer.of(X)
    coordinates = standardizer.transform(X)
    points = feature_major(coordinates)
    variances, spikes = tie_variances(points)
    sample = replace(Sample.of(points, variances), is_thorough=is_thorough)
    if k_values:
        _validation.require_distinct_rows(sample.points.T, k_values[0])
        distinct = _validation.count_distinct(sample.points.T, k_values[-1])
        k_values = [k for k in k_values if k <= distinct]
    if start:
        fits = _from_labels(replace(sample, learns=start.learns), start.labels, len(k_values) == 1)
    else:
        eligible = np.arange(len(X)) if weights is None else drawn_by_weight(weights, rng)
        eligible = eligible if len(eligible) >= max(k_values, default=1) else np.arange(len(X))
        searched = sample
        if variances is not None and (grouping := _grouping_spikes(spikes, sample, rng)):
            searched = replace(sample, tie_variances=narrowed(variances, grouping, 1))
            # With the groups known, a spike can be nearly as narrow as it really is.
            sample = replace(sample, tie_variances=narrowed(variances, grouping, FINAL_SPIKE_WIDTH))
        fits = _search_among(searched, eligible, k_values, rng)
    while True:
        chosen = model_selection.best(fits)
        fit, model, final = _finish(chosen, replace(sample, weights=weights), bool(start), rng)
        k = len(chosen.clusters)
        if len(fits) == 1 or np.isin(range(k), fit.labels).all():
            break
        del fits[k]  # one of its clusters has no row
    if model == "k-means" and len(fewer := [each for each in fits if 1 < each <= k]) > 1:
        # The mixture has counted the layers of a core and its halos, not the groups side by side.
        chosen = fits[number_for_kmeans(final, chosen.clusters, fewer, rng)]
        fit, model, final = _finish(chosen, replace(sample, weights=weights), False, rng)
    findings = remarks.on_number_of_clusters(fits, chosen, is_auto=not k_values)
    counts = np.ones(len(X)) if weights is None else weights
    log_densities, searched = final.log_densities(), chosen.candidate.sample
    # The search's penalties are those of the rows that it saw.
    factor = float(counts.sum()) / searched.n
    penalty = counts @ log_densities - final.score
    penalty += factor * (chosen.candidate.score - chosen.criterion)
    # A few rows that nearly repeat each other can have any density. That must not decide a version.
    is_tiny = np.append(final.sizes <= MIN_CLUSTER_ROWS, False)[final.labels()]
    if not is_tiny.all():
        log_densities = np.minimum(log_densities, log_densities[~is_tiny].max())
    log_densities -= ~np.isnan(coordinates) @ np.log(np.abs(standardizer.units[standardizer.kept]))
    fit = fit._replace(remarks=(*findings, *fit.remarks))
    criteria = {k: float(each.criterion) for k, each in fits.items()}
    margin = factor * least_gain(searched.n, searched.p)
    value = log_densities, float(penalty), margin
    return CoreFit(fit, standardizer, model, criteria, *value, searched.learns)


def _finish(
    chosen: ScoredFit, sample: Sample, is_given: bool, rng: np.random.Generator
) -> tuple[Fit, str, Candidate]:
    """Run EM on all rows; return the fit, the name of its model and the finished candidate."""
    candidate = chosen.candidate.extended_to(sample)
    candidate.in_pool[:] = ~chosen.is_noise
    total = sample.n if sample.weights is None else sample.weights.sum()
    candidate.run(FINAL_STEPS, FINAL_TOLERANCE * total, tune_every=FINAL_STEPS)
    by_kmeans = None if is_given else kmeans_if_nested(candidate, chosen.clusters, rng)
    tails = "normal" if candidate.df == NORMAL_DF else "t"
    mixture = by_kmeans or candidate.final_mixture().select(chosen.clusters)
    mixture = _with_final_weights(mixture, sample.rows, sample.weights)
    findings = [remarks.K_MEANS] if by_kmeans else remarks.on_rivals(chosen)
    labels = for_rows(mixture, sample.rows).classify(sample.rows)
    fit = Fit(mixture, labels, candidate.n_iter, candidate.converged, tuple(findings))
    return fit, "k-means" if by_kmeans else tails, candidate


def _with_final_weights(mixture: Mixture, coordinates: Floats, weights: Floats | None) -> Mixture:
    """Set the weights to the clusters' expected numbers of regular rows.

    The numbers are rounded, so that the last digits, and so the seed, do not order the clusters.
    """
    marginal = for_rows(mixture, coordinates)
    counts = (marginal.classify(coordinates) != OUTLIER) * (1.0 if weights is None else weights)
    sizes = np.maximum(np.round(marginal.posteriors(coordinates) @ counts), 1)
    return Mixture(sizes / sizes.sum(), mixture.means, mixture.covariances)


def _grouping_spikes(spikes: list[Spike], sample: Sample, rng: np.random.Generator) -> list[Spike]:
    """Return the spikes that may define groups, because they do not cut across other clusters.

    A spike cuts across clusters if it is common but not the rule in two of them, which a short
    search finds in the columns without a spike.
    """
    others = np.setdiff1d(np.arange(sample.p), [spike.column for spike in spikes])
    if not (spikes and len(others)) or sample.tie_variances is None:
        return spikes
    rows = np.sort(rng.permutation(sample.n)[:SPIKE_SEARCH_ROWS])
    cells, ties = (feature_major(x[rows][:, others]) for x in (sample.rows, sample.tie_variances.T))
    if np.isnan(cells).all(axis=1).any() or not np.nanstd(cells, axis=1).all():
        return spikes
    fit = model_selection.best(model_selection.search(Sample.of(cells, ties), [], rng))
    groups = unseparated_groups(fit.geometry.mixture.select(fit.clusters), len(rows))
    members = (groups == np.unique(groups)[:, None]) @ fit.candidate.responsibilities[fit.clusters]

    def cuts_across(spike: Spike) -> bool:
        shares = members @ spike.rows[rows] / np.maximum(members.sum(axis=1), 1)
        return bool(np.sum((shares > 0.02) & (shares < 0.98)) > 1)

    return [spike for spike in spikes if not cuts_across(spike)]


def _from_labels(sample: Sample, labels: Integers, knows_k: bool) -> dict[int, ScoredFit]:
    """Fit from one partition, in which the outliers start in the background."""
    numbers, labels = np.unique(
        np.where(labels == OUTLIER, len(labels), labels), return_inverse=True
    )
    k = int(np.sum(numbers < len(labels)))
    return {k: replace(model_selection.from_labels(sample, labels, k), knows_k=knows_k)}


def _search_among(
    sample: Sample,
    eligible: Integers,
    k_values: list[int],
    rng: np.random.Generator,
) -> dict[int, ScoredFit]:
    """Search on a subsample of the `eligible` rows; return the best fit for each K.

    If the subsample may have missed a rare cluster, the search is repeated with more rows.
    """
    if len(eligible) < sample.n:
        sample = sample.take(eligible)
    rows = _search_rows(sample.points.T, max(k_values, default=1), rng)
    if len(k_values) == 1 and (thinned := _thinned(sample, rows, k_values)):
        return model_selection.search(thinned, k_values, rng)
    fits = model_selection.search(sample.take(rows), k_values, rng)
    found = model_selection.best(fits)
    sizes = found.candidate.sizes[found.clusters]
    has_many = len(k_values) != 1 and len(sizes) >= MANY_CLUSTERS and np.median(sizes) <= FEW_ROWS
    if has_many and (thinned := _thinned(sample, rows, k_values)):
        return model_selection.search(thinned, k_values, rng)
    if len(extra := _overlooked_rows(sample, found, rows, rng)):
        return model_selection.search(sample.take(np.union1d(rows, extra)), k_values, rng)
    return fits


def _thinned(sample: Sample, rows: Integers, k_values: list[int]) -> Sample | None:
    """Return one of these rows from each group of near copies, if there are enough such groups."""
    needed = model_selection.MIN_ROWS_PER_CLUSTER * max(k_values, default=1)
    kept = rows[without_near_copies(sample.points.T[rows], needed)]
    return replace(sample.take(kept), is_thinned=True) if len(kept) < len(rows) else None


def _search_rows(coordinates: Floats, max_k: int, rng: np.random.Generator) -> Integers:
    """Return the rows that the search sees: without wholesale duplicates, and not too many."""
    n, p = coordinates.shape
    rows = deduplicated_rows(coordinates)
    rows = rows if len(rows) >= model_selection.MIN_ROWS_PER_CLUSTER * max_k else np.arange(n)
    max_rows = max(SEARCH_ROWS, ROWS_PER_FEATURE * p, ROWS_PER_CLUSTER * max_k)
    return rows if len(rows) <= max_rows else np.sort(rng.choice(rows, max_rows, replace=False))


def _overlooked_rows(
    sample: Sample, fit: ScoredFit, searched: Integers, rng: np.random.Generator
) -> Integers:
    """Return rows to add to the search, or none if it need not be repeated.

    They are drawn from the rows that no cluster explains, if the search saw too few of those to
    find a cluster among them.
    """
    if len(searched) < SEARCH_ROWS or len(searched) == sample.n:
        return searched[:0]
    unexplained = ~np.isin(fit.candidate.extended_to(sample).labels(), fit.clusters)
    rows, n_searched = np.flatnonzero(unexplained), int(unexplained[searched].sum())
    if len(rows) < max(MIN_CLUSTER_ROWS, 3 * n_searched) or n_searched > 3 * MIN_CLUSTER_ROWS:
        return rows[:0]
    return rng.choice(rows, min(len(rows), len(searched) // 10), replace=False)
