"""The estimator: its parameters, and a search on some of the rows that is finished on all."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from rmbc import _diagnostics, _validation
from rmbc._base import Fit, GivenStart, MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._robust import choosing
from rmbc._robust.preprocessing import ColumnStandardizer
from rmbc._robust.reading import Reading
from rmbc._robust.sample import Sample
from rmbc._robust.search import Search
from rmbc._robust.strays import FEW_ROWS
from rmbc._robust.ties import spread_ties, without_copies
from rmbc._robust.weights import drawn_by_weight, in_own_order, weighted_rows
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, feature_major

AUTO = "auto"
# The search sees so many rows, or more where the features or the clusters are many.
SEARCH_ROWS, ROWS_PER_FEATURE, ROWS_PER_CLUSTER = 2000, 50, 40
LAST_STEPS, LAST_TOLERANCE = 1000, 1e-5  # in nats for each row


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

    def _counts(self) -> list[int]:
        """Give the numbers of clusters asked for, in rising order; none for any number."""
        asked = self.n_components
        if isinstance(asked, str) and asked == AUTO:
            return [] if self.means_init is None else [len(np.atleast_1d(self.means_init))]
        counts = list(asked) if isinstance(asked, Iterable) else [asked]
        whole = (isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in counts)
        if not (counts and all(whole) and min(counts) >= 1):
            raise ValueError(
                "n_components must be 'auto', a whole number from 1 or a list of those, "
                f"not {asked!r}."
            )
        return sorted(set(map(int, counts)))

    def _least_components(self) -> int:
        return min(self._counts(), default=1)

    def _check_parameters(self) -> None:
        if self.means_init is not None and len(self._counts()) > 1:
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
        rows = in_own_order(rows) if weights is None else rows
        standardizer = self._choose_standardizer(rows)
        self._adopt(self._fit(rows, standardizer, weights), standardizer, rows)
        if rows is not given:
            self.labels_ = self._classify(given)
        return self

    def _fit(self, X: Floats, standardizer: Standardizer, weights: Floats | None = None) -> Fit:
        rng, coordinates = _validation.generator(self.random_state), standardizer.transform(X)
        points = feature_major(coordinates)
        points += spread_ties(points, rng)
        sample, counts, start = (
            Sample.of(points),
            self._counts(),
            self._given_start(X, standardizer),
        )
        if counts:
            distinct = _validation.count_distinct(X, counts[-1])
            counts = [count for count in counts if count <= distinct]
        if start:
            readings = _from_means(sample, start)
        else:
            pool = np.arange(len(X)) if weights is None else drawn_by_weight(weights, rng)
            pool = pool if len(pool) >= max(counts, default=1) else np.arange(len(X))
            readings = _search_among(sample, coordinates, pool, counts, rng)
        chosen = _best(readings)
        self.n_components_ = len(chosen.clusters)
        self.criterion_ = {count: float(each.criterion) for count, each in readings.items()}
        fit = chosen.candidate.extended_to(points, weights)
        fit.pooling[:] = ~chosen.stray
        total = sample.n if weights is None else weights.sum()
        fit.run(LAST_STEPS, LAST_TOLERANCE * total, tune_every=LAST_STEPS)
        mixture = fit.mixture().select(chosen.clusters)
        mixture = mixture if start else mixture.largest_first()
        remarks: tuple[str, ...] = ()
        if len(readings) > 1 and self.n_components_ == max(readings):
            remarks = (
                f"The best number of clusters, {self.n_components_}, is the largest that was "
                "tried, so there may be more. Give n_components a list with larger numbers.",
            )
        return Fit(mixture, mixture.classify(coordinates), fit.n_iter, fit.converged, remarks)


def _from_means(sample: Sample, start: GivenStart) -> dict[int, Reading]:
    count, cores = len(start.means), start.cores()
    return {count: choosing.from_labels(sample, np.where(cores == OUTLIER, count, cores), count)}


def _search_among(
    sample: Sample, coordinates: Floats, pool: Integers, counts: list[int], rng: np.random.Generator
) -> dict[int, Reading]:
    """Search on some of the rows in `pool`, and again with more if those may hide a cluster."""
    if len(pool) < sample.n:
        sample, coordinates = sample.take(pool), coordinates[pool]
    rows = _search_rows(coordinates, max(counts, default=1), rng)
    readings = _search(sample.take(rows), counts, rng)
    if len(extra := _overlooked(sample, _best(readings), rows, rng)):
        return _search(sample.take(np.union1d(rows, extra)), counts, rng)
    return readings


def _search_rows(coordinates: Floats, most_clusters: int, rng: np.random.Generator) -> Integers:
    n, p = coordinates.shape
    rows = without_copies(coordinates)
    rows = rows if len(rows) >= choosing.FEWEST_ROWS_EACH * most_clusters else np.arange(n)
    most = max(SEARCH_ROWS, ROWS_PER_FEATURE * p, ROWS_PER_CLUSTER * most_clusters)
    return rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))


def _search(sample: Sample, counts: list[int], rng: np.random.Generator) -> dict[int, Reading]:
    search = Search(sample, rng)
    if len(counts) == 1:
        return {counts[0]: choosing.given(search, counts[0])}
    return choosing.among(search, counts) if counts else choosing.any_number(search)


def _best(readings: dict[int, Reading]) -> Reading:
    return max(readings.values(), key=lambda reading: reading.criterion)


def _overlooked(
    sample: Sample, reading: Reading, searched: Integers, rng: np.random.Generator
) -> Integers:
    """Give some rows that no cluster explains, if the search saw too few to find one among them."""
    if len(searched) < SEARCH_ROWS or len(searched) == sample.n:
        return searched[:0]
    unexplained = ~np.isin(reading.candidate.extended_to(sample.points).labels(), reading.clusters)
    rows, seen = np.flatnonzero(unexplained), int(unexplained[searched].sum())
    if len(rows) < max(FEW_ROWS, 2 * seen) or seen > 3 * FEW_ROWS:
        return rows[:0]
    return rng.choice(rows, min(len(rows), len(searched) // 10), replace=False)
