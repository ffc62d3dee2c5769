"""The estimator: its parameters, and a search on some of the rows that is finished on all."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from rmbc import _diagnostics, _validation
from rmbc._base import Fit, GivenStart, MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._robust import model_selection
from rmbc._robust.preprocessing import (
    ColumnStandardizer,
    deduplicated_rows,
    drawn_by_weight,
    in_canonical_order,
    spread_ties,
    weighted_rows,
)
from rmbc._robust.sample import Sample
from rmbc._robust.scored_fit import MIN_CLUSTER_ROWS, ScoredFit
from rmbc._robust.search import Search
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, feature_major

AUTO = "auto"
# The search sees so many rows, or more where the features or the clusters are many.
SEARCH_ROWS, ROWS_PER_FEATURE, ROWS_PER_CLUSTER = 2000, 50, 40
FINAL_STEPS, FINAL_TOLERANCE = 1000, 1e-5  # in nats for each row


class RobustMixture(MixtureEstimator):
    """Clusters among outliers, with nothing to tune. It is ours, and not in the paper.

    The model is a mixture of normal or t clusters with shrunk covariances, and a background for
    the outliers. Fits are compared by how well they predict each row from the others. The labels
    depend on no column's origin or unit. docs/robust-mixture.md states the algorithm.

    Parameters
    ----------
    n_components : "auto", int or list of int, default="auto"
        The number of clusters K, or the numbers to choose among. "auto" tries up to 50. Given one
        number, a further small and isolated group is outliers; otherwise it is a cluster.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts, the subsample and the spreading of tied values.
    means_init : array-like of shape (K, p) or None, default=None
        Start from these means alone, and keep the clusters in their order. It also gives K.

    Attributes
    ----------
    n_components_ : int
        The number of clusters found, or given.
    criterion_ : dict of int to float
        The criterion for each K that was tried. Larger is better, and only differences matter.
    weights_ : ndarray of shape (K,)
        The clusters' shares of the regular rows, the largest first.
    means_ : ndarray of shape (K, p)
    covariances_ : ndarray of shape (K, p, p)
        Singular if a column is constant or collinear with others.
    labels_ : ndarray of shape (n,)
        The most probable cluster, or -1 outside every cluster's 0.999 ellipsoid.
    n_iter_ : int
    converged_ : bool
        Both of the last run of EM, on all rows.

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

    _symptoms = _diagnostics.OF_ANY_METHOD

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

    def _k_values(self) -> list[int]:
        """Give the numbers of clusters asked for, in rising order; none for any number."""
        requested = self.n_components
        if isinstance(requested, str) and requested == AUTO:
            return [] if self.means_init is None else [len(np.atleast_1d(self.means_init))]
        k_values = list(requested) if isinstance(requested, Iterable) else [requested]
        is_integer = (isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in k_values)
        if not (k_values and all(is_integer) and min(k_values) >= 1):
            raise ValueError(
                "n_components must be 'auto', a whole number from 1 or a list of those, "
                f"not {requested!r}."
            )
        return sorted(set(map(int, k_values)))

    def _least_components(self) -> int:
        return min(self._k_values(), default=1)

    def _check_parameters(self) -> None:
        if self.means_init is not None and len(self._k_values()) > 1:
            raise ValueError("means_init fixes the number of clusters. Leave out n_components.")

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        return ColumnStandardizer.of(X)

    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture to the rows of X, of shape (n, p). `y` is ignored.

        Whole numbers in `sample_weight` are counts: a weight of 2 is a repeated row, and 0 leaves
        the row out. Other weights are relative, and the data count as their effective number.
        """
        given = rows = self._training_data(X)
        weights = None
        if sample_weight is not None:
            rows, weights = weighted_rows(rows, _validation.check_weights(sample_weight, len(rows)))
            _validation.require_distinct_rows(rows, self._least_components())
        rows = in_canonical_order(rows) if weights is None else rows
        standardizer = self._choose_standardizer(rows)
        self._adopt(self._fit(rows, standardizer, weights), standardizer, rows)
        if rows is not given:
            self.labels_ = self._classify(given)
        return self

    def _fit(self, X: Floats, standardizer: Standardizer, weights: Floats | None = None) -> Fit:
        rng, coordinates = _validation.generator(self.random_state), standardizer.transform(X)
        points = feature_major(coordinates)
        points += spread_ties(points, rng)
        sample, k_values, start = (
            Sample.of(points),
            self._k_values(),
            self._given_start(X, standardizer),
        )
        if k_values:
            distinct = _validation.count_distinct(X, k_values[-1])
            k_values = [k for k in k_values if k <= distinct]
        if start:
            fits = _from_means(sample, start)
        else:
            eligible = np.arange(len(X)) if weights is None else drawn_by_weight(weights, rng)
            eligible = eligible if len(eligible) >= max(k_values, default=1) else np.arange(len(X))
            fits = _search_among(sample, coordinates, eligible, k_values, rng)
        chosen = _best(fits)
        self.n_components_ = len(chosen.clusters)
        self.criterion_ = {k: float(each.criterion) for k, each in fits.items()}
        candidate = chosen.candidate.extended_to(points, weights)
        candidate.in_pool[:] = ~chosen.is_noise
        total = sample.n if weights is None else weights.sum()
        candidate.run(FINAL_STEPS, FINAL_TOLERANCE * total, tune_every=FINAL_STEPS)
        mixture = candidate.mixture().select(chosen.clusters)
        mixture = mixture if start else mixture.largest_first()
        remarks: tuple[str, ...] = ()
        if len(fits) > 1 and self.n_components_ == max(fits):
            remarks = (
                f"The best number of clusters, {self.n_components_}, is the largest that was "
                "tried, so there may be more. Give n_components a list with larger numbers.",
            )
        return Fit(
            mixture, mixture.classify(coordinates), candidate.n_iter, candidate.converged, remarks
        )


def _from_means(sample: Sample, start: GivenStart) -> dict[int, ScoredFit]:
    k, cores = len(start.means), start.cores()
    return {k: model_selection.from_labels(sample, np.where(cores == OUTLIER, k, cores), k)}


def _search_among(
    sample: Sample,
    coordinates: Floats,
    eligible: Integers,
    k_values: list[int],
    rng: np.random.Generator,
) -> dict[int, ScoredFit]:
    """Search on some of the rows in `pool`, and again with more if those may hide a cluster."""
    if len(eligible) < sample.n:
        sample, coordinates = sample.take(eligible), coordinates[eligible]
    rows = _search_rows(coordinates, max(k_values, default=1), rng)
    fits = _search(sample.take(rows), k_values, rng)
    if len(extra := _overlooked_rows(sample, _best(fits), rows, rng)):
        return _search(sample.take(np.union1d(rows, extra)), k_values, rng)
    return fits


def _search_rows(coordinates: Floats, max_k: int, rng: np.random.Generator) -> Integers:
    n, p = coordinates.shape
    rows = deduplicated_rows(coordinates)
    rows = rows if len(rows) >= model_selection.MIN_ROWS_PER_CLUSTER * max_k else np.arange(n)
    max_rows = max(SEARCH_ROWS, ROWS_PER_FEATURE * p, ROWS_PER_CLUSTER * max_k)
    return rows if len(rows) <= max_rows else np.sort(rng.choice(rows, max_rows, replace=False))


def _search(sample: Sample, k_values: list[int], rng: np.random.Generator) -> dict[int, ScoredFit]:
    search = Search(sample, rng)
    if len(k_values) == 1:
        return {k_values[0]: model_selection.fit_fixed_k(search, k_values[0])}
    return (
        model_selection.fit_each_k(search, k_values)
        if k_values
        else model_selection.fit_auto_k(search)
    )


def _best(fits: dict[int, ScoredFit]) -> ScoredFit:
    return max(fits.values(), key=lambda fit: fit.criterion)


def _overlooked_rows(
    sample: Sample, fit: ScoredFit, searched: Integers, rng: np.random.Generator
) -> Integers:
    """Give some rows that no cluster explains, if the search saw too few to find one among them."""
    if len(searched) < SEARCH_ROWS or len(searched) == sample.n:
        return searched[:0]
    unexplained = ~np.isin(fit.candidate.extended_to(sample.points).labels(), fit.clusters)
    rows, n_searched = np.flatnonzero(unexplained), int(unexplained[searched].sum())
    if len(rows) < max(MIN_CLUSTER_ROWS, 2 * n_searched) or n_searched > 3 * MIN_CLUSTER_ROWS:
        return rows[:0]
    return rng.choice(rows, min(len(rows), len(searched) // 10), replace=False)
