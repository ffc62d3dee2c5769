"""The estimators whose clusters have heavy tails: the t, and the contaminated normal."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from competitors._tailed_em import EMRun, best_run
from competitors._tailed_starts import robust_starts, standardised_starts
from competitors._tails import ContaminatedNormals, StudentMixture, TailedMixture
from rmbc import _diagnostics, _validation
from rmbc._base import Fit, MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._rmbc import starting_mixture
from rmbc._standardize import Standardizer, variance_floors
from rmbc.mixture import OUTLIER, Mixture, feature_major


class _HeavyTailed(MixtureEstimator):
    """A mixture by maximum likelihood, from robust starts."""

    _symptoms = (_diagnostics.few_rows_for_covariance, *_diagnostics.OF_MAXIMUM_LIKELIHOOD)
    _mixture: Any

    def __init__(
        self,
        n_components: int = 2,
        *,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: _validation.Seed = None,
        means_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.means_init = means_init

    @abstractmethod
    def _with_tails(self, start: Mixture) -> TailedMixture:
        """Give a start tails that are heavy enough for outliers to leave it where it is."""

    @abstractmethod
    def _set_tail_attributes(self) -> None:
        """Set the attributes of the fitted tails."""

    def _check_parameters(self) -> None:
        _validation.check_counts(self, "max_iter")
        _validation.check_number(self, "tol", 0)

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        _validation.require_more_rows_than_features(*X.shape)
        return Standardizer.spanned(X)

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        rng, coordinates = _validation.generator(self.random_state), standardizer.transform(X)
        points = feature_major(coordinates)
        floors = variance_floors(points)
        if given := self._given_start(X, standardizer):
            searches = [iter([starting_mixture(points, given.means, floors, rng)])]
        else:
            strategies = robust_starts, standardised_starts
            searches = [starts(points, self.n_components, floors, rng) for starts in strategies]
        runs: list[Iterator[EMRun]] = [
            (EMRun(points, floors, self._with_tails(start)) for start in starts)
            for starts in searches
        ]
        best = best_run(runs, self.max_iter, self.tol)
        self._mixture = best.mixture
        self.log_likelihood_ = best.log_likelihood - len(X) * standardizer.log_volume
        self._set_tail_attributes()
        return Fit(best.mixture, self._label(coordinates), best.n_iter, best.converged)


class TMixture(_HeavyTailed):
    """A mixture of t distributions (Peel and McLachlan, 2000).

    Each cluster has a free scatter matrix and its own degrees of freedom. `score_samples` is the
    t mixture's density. The R package teigen fits the same model, but holds the degrees of freedom
    above 2.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters K.
    max_iter : int, default=500
    tol : float, default=1e-5
        EM stops when a step gains less log likelihood than this for each row.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    means_init : array-like of shape (K, p) or None, default=None
        Start from these means alone, and keep the clusters in their order.
    outlier_rule : {"t", "chi2"}, default="t"
        With "t", an outlier lies outside the 0.999 region of every fitted t distribution. That
        flags few rows, because outliers make the fitted tails heavy. With "chi2", an outlier's
        squared distance from its most probable cluster exceeds the 0.999 quantile of chi-squared,
        which is the rule of Peel and McLachlan. The fitted parameters are the same.

    Attributes
    ----------
    weights_, means_ : ndarray of shapes (K,), (K, p)
    covariances_ : ndarray of shape (K, p, p)
        The scatter matrices. A cluster's covariance is df / (df - 2) times that, if df > 2.
    degrees_of_freedom_ : ndarray of shape (K,)
        From 1 to 200.
    labels_ : ndarray of shape (n,)
        The most probable cluster, or -1 for an outlier by `outlier_rule`.
    log_likelihood_ : float
    n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> import numpy as np
    >>> from competitors import TMixture
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> labels = TMixture(n_components=2, random_state=0).fit(X).labels_
    >>> int(labels[0]), sorted(labels[[1, 299]].tolist())
    (-1, [0, 1])
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: _validation.Seed = None,
        means_init: ArrayLike | None = None,
        outlier_rule: str = "t",
    ) -> None:
        super().__init__(
            n_components,
            max_iter=max_iter,
            tol=tol,
            random_state=random_state,
            means_init=means_init,
        )
        self.outlier_rule = outlier_rule

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.outlier_rule not in ("t", "chi2"):
            raise ValueError(f"outlier_rule must be 't' or 'chi2', not {self.outlier_rule!r}.")

    def _with_tails(self, start: Mixture) -> TailedMixture:
        df, by_chi2 = np.full((len(start.weights), 1), 4.0), self.outlier_rule == "chi2"
        return StudentMixture(start.weights, start.means, start.covariances, df, by_chi2)

    def _set_tail_attributes(self) -> None:
        self.degrees_of_freedom_ = self._mixture.df[:, 0].copy()

    def _n_parameters(self) -> int:
        return super()._n_parameters() + len(self.weights_)


class ContaminatedMixture(_HeavyTailed):
    """A mixture of contaminated normal distributions (Punzo and McNicholas, 2016).

    Each cluster is alpha N(mean, S) + (1 - alpha) N(mean, eta S), with a free S. `score_samples`
    is that mixture's density. The R package ContaminatedMixt fits the same model.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters K.
    max_iter : int, default=500
    tol : float, default=1e-5
        EM stops when a step gains less log likelihood than this for each row.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    means_init : array-like of shape (K, p) or None, default=None
        Start from these means alone, and keep the clusters in their order.

    Attributes
    ----------
    weights_, means_ : ndarray of shapes (K,), (K, p)
    covariances_ : ndarray of shape (K, p, p)
        S, the covariance of each cluster's good rows.
    good_shares_, inflations_ : ndarray of shape (K,)
        alpha, from 1/2, and eta, above 1.
    labels_ : ndarray of shape (n,)
        The most probable cluster, or -1 where that cluster's wide part is the more probable.
    log_likelihood_ : float
    n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> import numpy as np
    >>> from competitors import ContaminatedMixture
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> labels = ContaminatedMixture(n_components=2, random_state=0).fit(X).labels_
    >>> int(labels[0]), sorted(labels[[1, 299]].tolist())
    (-1, [0, 1])
    """

    def _with_tails(self, start: Mixture) -> TailedMixture:
        good, inflation = (np.full((len(start.weights), 1), value) for value in (0.95, 50.0))
        return ContaminatedNormals(start.weights, start.means, start.covariances, good, inflation)

    def _set_tail_attributes(self) -> None:
        self.good_shares_ = self._mixture.good[:, 0].copy()
        self.inflations_ = self._mixture.inflation[:, 0].copy()

    def _n_parameters(self) -> int:
        return super()._n_parameters() + 2 * len(self.weights_)

    def _label(self, coordinates: Floats) -> Integers:
        distances = self._mixture.squared_distances(coordinates)
        labels = self._mixture.log_joint(distances).argmax(axis=0)
        odds = self._mixture.wide_log_odds(distances)[labels, np.arange(len(labels))]
        return np.where(odds > 0, OUTLIER, labels)
