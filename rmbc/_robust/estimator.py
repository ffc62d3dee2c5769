"""The RobustMixture estimator: its parameters, its attributes, and how it treats new rows."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from rmbc import _diagnostics, _validation
from rmbc._base import GivenStart, MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows, with_medians
from rmbc._robust.components import one_thread_if_wide
from rmbc._robust.core import CoreFit, Start, fit_core
from rmbc._robust.preprocessing import ColumnStandardizer, canonical_order, weighted_rows
from rmbc._robust.trials import Trials
from rmbc._screening.bad_cells import BAD_SHARE
from rmbc._screening.codes import Codes
from rmbc._screening.derived import find_relations
from rmbc._screening.log_scale import LogScale
from rmbc._screening.screen import Screen, least_values
from rmbc.mixture import OUTLIER, Mixture

AUTO = "auto"


class RobustMixture(MixtureEstimator):
    """Clustering of data with outliers, with no tuning parameters.

    The model is a mixture of normal or t clusters with shrunk covariances, plus a learned
    background for the outliers. Fits are compared by their leave-one-out likelihood, which also
    chooses the number of clusters. The labels do not depend on the order of the rows or on the unit
    of any column.

    The fit also cleans the table. It takes codes such as -999 for missing values, sets aside
    columns that follow from others, takes logarithms of skewed columns, and finds single wrong
    cells. Every method that takes rows does the same to them.

    Missing values (NaN) are allowed in `fit` and in every method that takes rows. A row is judged
    by the marginal distribution of the cells that it has, and must have at least one.

    The method is this package's, and is not in the RMBC paper. docs/robust-mixture.md describes it.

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
    log : "auto", False or list of int or str, default="auto"
        The columns to fit on a logarithmic scale, by their numbers from 0 or by their names. "auto"
        chooses among the columns with hardly any negative values, and False takes none.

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
        The mean of each cluster, in the data's units. In a logarithmic column it lies above the
        cluster's median.
    covariances_ : ndarray of shape (n_components_, n_features, n_features)
        The covariance of each cluster, in the data's units. It is singular if a column is constant
        or collinear with others.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable cluster, or -1 if it lies outside every cluster's 0.999 ellipsoid.
    nearest_labels_ : ndarray of shape (n_samples,)
        Each row's most probable cluster, judged by its sound cells. It is never -1.
    bad_cells_ : ndarray of shape (n_samples, n_features)
        True for a single wrong cell, which makes its row an outlier. An outlier that has none is
        outlying as a whole. Missing cells and codes are not marked.
    log_columns_ : ndarray of int
        The numbers, from 0, of the columns that were fitted on a logarithmic scale.
    derived_columns_ : ndarray of int
        Those of the columns that follow from others, which are checked but not fitted.
    missing_codes_ : dict of float to list of int
        Each value that was taken for missing, with the numbers of the columns that had it.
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
    >>> X[299, 1] = 80
    >>> model.fit(X).bad_cells_[299].tolist(), int(model.nearest_labels_[299])
    ([False, True], 1)
    """

    _checks = _diagnostics.GENERAL_CHECKS
    # What holds for a fit that was stored before there was a screen.
    _screen, _judges_cells = Screen(), False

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
        log: Sequence[int | str] | bool | Literal["auto"] = "auto",
    ) -> None:
        self.n_components = n_components
        self.random_state = random_state
        self.means_init = means_init
        self.log = log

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
        original = self._training_data(X)
        rows, weights = original, None
        if sample_weight is not None:
            rows, weights = weighted_rows(rows, _validation.check_weights(sample_weight, len(rows)))
            _validation.require_values_in_each_column(X, rows)
            _validation.require_distinct_rows(with_medians(rows), self._min_components())
        with one_thread_if_wide(rows.shape[1]):
            self._screen, core = self._fit_best_version(rows, weights)
        self._mixture, self._standardizer = core.fit.mixture, core.standardizer
        self._judges_cells = True
        labels = self._classify(rows)
        if self.means_init is None:
            # Equal clusters go by their first rows. Otherwise the seed would decide their order.
            first_rows = [np.argmax(labels == k) for k in range(core.n_clusters)]
            order = np.lexsort((first_rows, -self._mixture.weights))
            self._mixture = self._mixture.select(order)
            labels = np.append(order.argsort(), OUTLIER)[labels]
        nearest, bad = self._examine(rows, labels)
        # The checks see the clusters' sound cells, and only the rows that lie out as a whole.
        sound = self._screen.codes.as_missing(np.where(bad, np.nan, rows) if bad.any() else rows)
        self._screen = replace(self._screen, least=least_values(sound, labels))
        members = np.where(bad.any(axis=1), nearest, labels)
        fit = core.fit._replace(mixture=self._mixture, labels=members)
        self._set_fitted(fit, core.standardizer, sound)
        if rows is not original:
            nearest, bad = self._examine(original, labels := self._classify(original))
        self.labels_, self.nearest_labels_, self.bad_cells_ = labels, nearest, bad
        self.n_components_, self.model_ = core.n_clusters, core.model
        self.criterion_ = core.criteria
        self.log_columns_ = np.array(sorted(self._screen.log.offsets), int)
        self.derived_columns_ = np.array(self._screen.derived, int)
        self.missing_codes_ = self._screen.codes.found_in(original)
        return self

    def _fixed_log_scale(self, X: Floats, derived: list[int]) -> LogScale:
        """Return the scale that `log` asks for, which for "auto" is at first the data's own."""
        if self.log is None or self.log is False or self._chooses_scales:
            return LogScale({})
        names, places = list(getattr(self, "feature_names_in_", [])), set()
        given: Any = self.log
        for column in given if np.iterable(given) and not isinstance(given, str) else [given]:
            is_number = isinstance(column, Integral) and not isinstance(column, bool | np.bool_)
            if not (column in range(X.shape[1]) if is_number else column in names):
                raise ValueError(
                    f"log must be 'auto', False or a list of columns, but there is no column "
                    f"{column!r}. Give numbers from 0 to {X.shape[1] - 1}, or names."
                )
            places.add(j := int(column) if is_number else names.index(column))
            if (least := np.nanmin(X[:, j])) < 0:
                raise ValueError(
                    f"Column {column!r} has {least:g}, but log takes no negative values."
                )
        return LogScale.of(X, list(places - set(derived)))

    @property
    def _chooses_scales(self) -> bool:
        return isinstance(self.log, str) and self.log == AUTO

    def _fit_best_version(self, X: Floats, weights: Floats | None) -> tuple[Screen, CoreFit]:
        """Screen the rows, and fit the version of them that the objective prefers."""
        rng, codes = _validation.generator(self.random_state), Codes.of(X)
        X = codes.as_missing(X)
        order = canonical_order(X)
        order = order[np.sum(~np.isnan(X), axis=1)[order] > 0]  # a row may have nothing but codes
        X, weights = X[order], None if weights is None else weights[order]
        screen = Screen(relations=find_relations(X))
        screen = replace(screen, log=self._fixed_log_scale(X, screen.derived))
        means = None
        if self.means_init is not None:
            means = GivenStart.checked(self.means_init, self._min_components(), X.shape[1])

        def fit(rows: Floats, screen: Screen, start: Start | None, is_thorough: bool) -> CoreFit:
            seen = screen.forward(rows)
            if start is None and means is not None:
                given = screen.forward(means), len(means), seen, ColumnStandardizer.of(seen)
                start = Start(GivenStart.of(*given).cores())
            return fit_core(seen, weights, self._k_values(), rng, start, is_thorough)

        best = Trials(X, weights, fit, screen).best(self._chooses_scales)
        share = max(float(best.bad.mean()), BAD_SHARE)
        return replace(best.screen, codes=codes, bad_share=share), best.core

    @property
    def _seen_mixture(self) -> Mixture:
        """The clusters in the columns that the screen shows, and on its scale."""
        return self._standardizer.inverse_transform(self._mixture)

    def _in_data_units(self, X: Floats) -> tuple[Floats, Floats]:
        mixture = self._screen.moments(self._seen_mixture, X)
        return mixture.means, mixture.covariances

    def _coordinates(self, rows: Floats) -> tuple[Floats, Floats]:
        coordinates, excess = super()._coordinates(self._screen.forward(rows))
        return coordinates, excess + self._screen.excess(rows)

    def _posteriors(self, rows: Floats) -> Floats:
        coordinates = self._standardizer.transform(self._screen.forward(rows))
        return for_rows(self._mixture, coordinates).posteriors(coordinates).T

    def _judge(self, outliers: Floats) -> tuple[np.ndarray, Floats]:
        """Return the outliers' bad cells, and the clusters' probabilities given the other cells."""
        found = self._screen.judge(self._seen_mixture, outliers)
        return found.bad, self._posteriors(np.where(found.ignored, np.nan, outliers))

    def _examine(self, rows: Floats, labels: Integers) -> tuple[Integers, np.ndarray]:
        """Return the nearest clusters and the bad cells of labelled rows."""
        bad = np.zeros(rows.shape, bool)
        nearest, outliers = labels.copy(), np.flatnonzero(labels == OUTLIER)
        if len(outliers):
            bad[outliers], probabilities = self._judge(rows[outliers])
            nearest[outliers] = probabilities.argmax(axis=1)
        return nearest, bad

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Compute each cluster's posterior probability, given the row's sound cells.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate. The bad cells of an outlier are taken for missing.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            The probability of each cluster. Each row sums to 1.
        """
        rows = _validation.new_data(self, X)
        probabilities = self._posteriors(rows)
        if self._judges_cells and len(outliers := np.flatnonzero(self._classify(rows) == OUTLIER)):
            probabilities[outliers] = self._judge(rows[outliers])[1]
        return probabilities

    def _log_jacobians(self, rows: Floats) -> Floats:
        return self._screen.log.log_jacobians(self._screen.codes.as_missing(rows))

    def _drawn_rows(self, coordinates: Floats, rng: np.random.Generator) -> Floats:
        return self._screen.back(super()._drawn_rows(coordinates, rng), rng)
