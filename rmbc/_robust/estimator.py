"""The RobustMixture estimator. It searches on a subsample, and finishes with EM on all rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from rmbc import _diagnostics, _validation
from rmbc._base import Fit, GivenStart, MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows, with_medians
from rmbc._robust import model_selection, remarks
from rmbc._robust.components import one_thread_if_wide
from rmbc._robust.em import NORMAL_DF
from rmbc._robust.overlap import kmeans_if_nested, unseparated_groups
from rmbc._robust.preprocessing import (
    ColumnStandardizer,
    deduplicated_rows,
    drawn_by_weight,
    in_canonical_order,
    weighted_rows,
)
from rmbc._robust.sample import Sample
from rmbc._robust.scored_fit import MIN_CLUSTER_ROWS, ScoredFit
from rmbc._robust.ties import Spike, narrowed, tie_variances, with_piles_tied
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, Mixture, feature_major

AUTO = "auto"
# The search sees at most SEARCH_ROWS rows, or more if there are many features or clusters.
SEARCH_ROWS, ROWS_PER_FEATURE, ROWS_PER_CLUSTER = 2000, 50, 40
FINAL_STEPS, FINAL_TOLERANCE = 1000, 1e-5  # the tolerance is in log likelihood per row
SPIKE_SEARCH_ROWS = 600
FINAL_SPIKE_WIDTH = 0.05  # as a fraction of its gap, for a spike that may define clusters


class RobustMixture(MixtureEstimator):
    """Clustering of data with outliers, with no tuning parameters.

    The model is a mixture of normal or t clusters with shrunk covariances, plus a learned
    background for the outliers. Fits are compared by their leave-one-out likelihood, which also
    chooses the number of clusters. The labels do not depend on the origin or unit of any column.

    Missing values (NaN) are allowed in `fit` and in every method that takes rows. A row is judged
    by the marginal distribution of the cells that it has.

    The method is this package's, and is not in the RMBC paper. docs/robust-mixture.md describes the
    algorithm.

    Parameters
    ----------
    n_components : "auto", int or list of int, default="auto"
        The number of clusters, or a list of numbers to choose from. "auto" tries up to 50. If one
        number is given, any further small and isolated group is labelled as outliers. Otherwise
        such a group counts as a cluster.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts and the subsample.
    means_init : array-like of shape (n_components, n_features) or None, default=None
        Initial means. If given, they are the only start, they fix the number of clusters, and the
        clusters keep their order.

    Attributes
    ----------
    n_components_ : int
        The number of clusters, as found or as given.
    criterion_ : dict of int to float
        The model selection criterion for each number of clusters that was tried. Larger is better,
        and only differences are meaningful.
    weights_ : ndarray of shape (n_components_,)
        Each cluster's proportion of the rows that are not outliers. The largest comes first,
        and equal ones go by their first rows, unless `means_init` is given.
    means_ : ndarray of shape (n_components_, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components_, n_features, n_features)
        The covariance of each cluster. It is singular if a column is constant or collinear with
        others.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable cluster, or -1 if it lies outside every cluster's 0.999 ellipsoid.
    model_ : {"normal", "t", "k-means"}
        The clusters' distribution in the fit. With "k-means", the best mixture had its clusters
        inside one another, and was replaced by k-means. A `FitWarning` then says so.
    n_iter_ : int
        The number of iterations of the final run of EM, on all rows.
    converged_ : bool
        Whether that run converged.
    n_features_in_ : int
        The number of features seen during `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features. It is set only if `X` has column names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from rmbc import RobustMixture
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> model = RobustMixture(random_state=0).fit(X)
    >>> model.n_components_, model.labels_[[0, 1, 299]].tolist()
    (2, [-1, 0, 1])
    """

    _checks = _diagnostics.GENERAL_CHECKS

    @property
    def _nanoseconds(self) -> int:  # type: ignore[override]
        """The cost of a fit, as `MixtureEstimator` defines it. Choosing K takes far longer."""
        return 50 if len(self._k_values()) == 1 else 400

    def __init__(
        self,
        n_components: int | Sequence[int] | Literal["auto"] = "auto",
        *,
        random_state: _validation.Seed = None,
        means_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.random_state = random_state
        self.means_init = means_init

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _k_values(self) -> list[int]:
        """Return the requested numbers of clusters in ascending order, or [] for "auto"."""
        requested = self.n_components
        if isinstance(requested, str) and requested == AUTO:
            return [] if self.means_init is None else [len(np.atleast_1d(self.means_init))]
        return _validation.cluster_counts(requested, "'auto', ")

    def _min_components(self) -> int:
        return min(self._k_values(), default=1)

    def _check_parameters(self) -> None:
        if self.means_init is not None and len(self._k_values()) > 1:
            raise ValueError("means_init fixes the number of clusters. Leave out n_components.")

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        return ColumnStandardizer.of(np.apply_along_axis(with_piles_tied, 0, X))

    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training data. NaN marks a missing value, but no row or column may be all NaN.
        y : None
            Ignored. It is accepted for compatibility with scikit-learn.
        sample_weight : array-like of shape (n_samples,) or None, default=None
            Non-negative row weights. If all are whole numbers, they are counts: 2 repeats a row,
            and 0 leaves it out. Otherwise they are relative, and the data count as Kish's
            effective number of rows.

        Returns
        -------
        self : RobustMixture
            The fitted estimator.
        """
        original = rows = self._training_data(X)
        weights = None
        if sample_weight is not None:
            rows, weights = weighted_rows(rows, _validation.check_weights(sample_weight, len(rows)))
            _validation.require_values_in_each_column(X, rows)
            _validation.require_distinct_rows(with_medians(rows), self._min_components())
        rows = in_canonical_order(rows) if weights is None else rows
        standardizer = self._choose_standardizer(rows)
        with one_thread_if_wide(rows.shape[1]):
            fit = self._fit(rows, standardizer, weights)
        if rows is not original:
            self._mixture, self._standardizer = fit.mixture, standardizer
            labels = self._classify(original)
            if sample_weight is None:  # some checks need the rows in their order
                fit, rows = fit._replace(labels=labels), original
        self._set_fitted(fit, standardizer, rows)
        self.labels_ = self.labels_ if rows is original else labels
        return self

    def _fit(self, X: Floats, standardizer: Standardizer, weights: Floats | None = None) -> Fit:
        rng, coordinates = _validation.generator(self.random_state), standardizer.transform(X)
        points = feature_major(coordinates)
        variances, spikes = tie_variances(points)
        sample, k_values = Sample.of(points, variances), self._k_values()
        if k_values:
            _validation.require_distinct_rows(sample.points.T, k_values[0])
            distinct = _validation.count_distinct(sample.points.T, k_values[-1])
            k_values = [k for k in k_values if k <= distinct]
        if start := self._given_start(X, standardizer):
            fits = _from_means(sample, start)
        else:
            eligible = np.arange(len(X)) if weights is None else drawn_by_weight(weights, rng)
            eligible = eligible if len(eligible) >= max(k_values, default=1) else np.arange(len(X))
            searched = sample
            if variances is not None and (grouping := _grouping_spikes(spikes, sample, rng)):
                searched = replace(sample, tie_variances=narrowed(variances, grouping, 1))
                # With the groups known, a spike can be nearly as narrow as it really is.
                final = narrowed(variances, grouping, FINAL_SPIKE_WIDTH)
                sample = replace(sample, tie_variances=final)
            fits = _search_among(searched, eligible, k_values, rng)
        while True:
            chosen = model_selection.best(fits)
            fit = self._finish(chosen, replace(sample, weights=weights), rng)
            if len(fits) == 1 or np.isin(range(len(chosen.clusters)), fit.labels).all():
                break
            del fits[len(chosen.clusters)]  # one of its clusters has no row
        self.n_components_ = len(chosen.clusters)
        self.criterion_ = {k: float(each.criterion) for k, each in fits.items()}
        findings = remarks.on_number_of_clusters(fits, chosen, is_auto=not k_values)
        return fit._replace(remarks=(*findings, *fit.remarks))

    def _finish(self, chosen: ScoredFit, sample: Sample, rng: np.random.Generator) -> Fit:
        """Run EM on all rows, and set `model_`."""
        candidate, is_given = chosen.candidate.extended_to(sample), self.means_init is not None
        candidate.in_pool[:] = ~chosen.is_noise
        total = sample.n if sample.weights is None else sample.weights.sum()
        candidate.run(FINAL_STEPS, FINAL_TOLERANCE * total, tune_every=FINAL_STEPS)
        by_kmeans = None if is_given else kmeans_if_nested(candidate, chosen.clusters, rng)
        tails = "normal" if candidate.df == NORMAL_DF else "t"
        self.model_ = "k-means" if by_kmeans else tails
        mixture = by_kmeans or candidate.final_mixture().select(chosen.clusters)
        mixture = _with_final_weights(mixture, sample.rows, sample.weights, keep_order=is_given)
        findings = [remarks.K_MEANS] if by_kmeans else remarks.on_rivals(chosen)
        labels = for_rows(mixture, sample.rows).classify(sample.rows)
        return Fit(mixture, labels, candidate.n_iter, candidate.converged, tuple(findings))


def _with_final_weights(
    mixture: Mixture, coordinates: Floats, weights: Floats | None, keep_order: bool
) -> Mixture:
    """Set the weights to the clusters' expected numbers of regular rows, and put the largest first.

    The numbers are rounded, and equal clusters go by their first rows. Otherwise the last digits,
    and so the seed, would decide their order.
    """
    marginal = for_rows(mixture, coordinates)
    labels = marginal.classify(coordinates)
    counts = (labels != OUTLIER) * (1.0 if weights is None else weights)
    sizes = np.maximum(np.round(marginal.posteriors(coordinates) @ counts), 1)
    result = Mixture(sizes / sizes.sum(), mixture.means, mixture.covariances)
    first_rows = [np.argmax(labels == k) for k in range(len(sizes))]
    return result if keep_order else result.select(np.lexsort((first_rows, -sizes)))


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


def _from_means(sample: Sample, start: GivenStart) -> dict[int, ScoredFit]:
    """Fit from `means_init`. The farther half of each mean's rows start in the background."""
    k, cores = len(start.means), start.cores()
    return {k: model_selection.from_labels(sample, np.where(cores == OUTLIER, k, cores), k)}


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
    fits = model_selection.search(sample.take(rows), k_values, rng)
    if len(extra := _overlooked_rows(sample, model_selection.best(fits), rows, rng)):
        return model_selection.search(sample.take(np.union1d(rows, extra)), k_values, rng)
    return fits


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
