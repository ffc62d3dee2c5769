"""MCLUST: EM for each of 14 covariance models from one hierarchical start, chosen by BIC."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from competitors import _partition
from competitors._covariance_models import (
    DIAGONAL,
    MULTIVARIATE,
    UNIVARIATE,
    BudgetExhausted,
    CovarianceModel,
    DegenerateModel,
    Moments,
    count_parameters,
    require_above,
)
from competitors.kernels.mclust import SQRT_EPSILON, e_step
from rmbc import _diagnostics, _validation
from rmbc._base import Fit, MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.moments import component_moments
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, Mixture, feature_major

_START_SAMPLE = 2000
# As in mclust, these models get no final M-step when they win.
_NO_FINAL_M_STEP = ("VEE", "EVE", "VVE", "VEV")

Parameters = tuple[Floats, Floats, Floats]


class _Run(NamedTuple):
    """The result of EM for one covariance model."""

    parameters: Parameters
    responsibilities: Floats
    log_likelihood: float
    n_iter: int
    converged: bool


def _m_step(points: Floats, responsibilities: Floats, model: CovarianceModel) -> Parameters:
    n_components, p = len(responsibilities), len(points)
    sizes, means = np.empty(n_components), np.empty((n_components, p))
    scatters = np.empty((n_components, p, p))
    component_moments(points, responsibilities, sizes, means, scatters)
    require_above(SQRT_EPSILON, sizes)
    scatters *= sizes[:, None, None]
    covariances = model.covariances(Moments(points, responsibilities, sizes, means, scatters))
    return sizes / sizes.sum(), means, covariances


def _e_step(points: Floats, parameters: Parameters, responsibilities: Floats) -> float:
    log_likelihood = e_step(points, *parameters, responsibilities)
    if not math.isfinite(log_likelihood):
        raise DegenerateModel
    return log_likelihood


def _run_em(points: Floats, start: Floats, name: str, max_iter: int, tol: float) -> _Run:
    """Run EM from the indicators `start` (K, n), which are all 0 for rows outside the subsample."""
    responsibilities, (p, n) = start.copy(), points.shape
    if start.sum() < n:
        _e_step(points, _m_step(points, start, CovarianceModel(name, p)), responsibilities)
    model, previous = CovarianceModel(name, p), np.inf
    for iteration in range(1, max_iter + 1):
        parameters = _m_step(points, responsibilities, model)
        log_likelihood = _e_step(points, parameters, responsibilities)
        if abs(log_likelihood - previous) <= tol * (1 + abs(log_likelihood)):
            return _Run(parameters, responsibilities, log_likelihood, iteration, True)
        previous = log_likelihood
    return _Run(parameters, responsibilities, log_likelihood, max_iter, False)


def _starting_groups(X: Floats, n_components: int) -> Integers | None:
    """Return mclust's starting partition, or None if these rows have none."""
    n, p = X.shape
    if n_components == 1:
        return np.zeros(n, np.int64)
    if not np.ptp(X, axis=0).any():
        return None
    if p == 1:
        return _partition.by_quantiles(X[:, 0], n_components)
    transformed = _partition.svd_transform(X)
    if n <= p:
        return _partition.by_linkage(transformed, n_components, "ward", "euclidean")
    return _partition.model_based(transformed, n_components)


def _describe_unconverged(names: list[str]) -> str:
    return (
        f"MClust dropped {' and '.join(names)}, whose M-step did not converge. That happens with "
        "many columns on different scales: standardise them, or use RobustMixture."
    )


class MClust(MixtureEstimator):
    """A Gaussian mixture by maximum likelihood, as the R package mclust 5.4.8 fits it.

    EM runs for each covariance model from the same model-based agglomeration, and the model with
    the largest BIC wins (Fraley and Raftery). The method is not robust, and labels no row as an
    outlier. Unlike in R, a model whose M-step does not converge is dropped, with a `FitWarning`.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    models : list of str or None, default=None
        The covariance models to try, such as `["VVV"]` for plain EM. The default is all 14, or
        the six diagonal ones if n_samples <= n_features, or "E" and "V" for one feature.
    max_iter : int, default=100000
        The maximum number of EM iterations for each model.
    tol : float, default=1e-5
        EM stops when the log likelihood `l` changes by at most `tol * (1 + abs(l))`.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the subsample of 2000 rows on which the start is computed. It is used only if there
        are more rows than that.
    means_init : array-like of shape (n_components, n_features) or None, default=None
        Initial means. If given, they are the only start, and the clusters keep their order.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing proportion of each cluster.
    means_ : ndarray of shape (n_components, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components, n_features, n_features)
        The covariance of each cluster.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable cluster at the last E-step. A final M-step may follow it, so
        `predict` can differ on a few borderline rows.
    model_ : str
        The name of the covariance model with the largest BIC.
    bic_ : dict of str to float
        Each model's BIC with R's sign: larger is better, unlike for the method `bic`. It is NaN
        for a model that failed or was dropped.
    log_likelihood_ : float
        The log likelihood of the chosen model.
    start_labels_ : ndarray of shape (n_samples,)
        The starting partition, with -1 for a row outside the subsample.
    n_iter_ : int
        The number of EM iterations of the chosen model.
    converged_ : bool
        Whether EM converged for the chosen model.
    n_features_in_ : int
        The number of features seen during `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features. It is set only if `X` has column names that are all strings.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from competitors import MClust
    >>> model = MClust(n_components=3).fit(load_iris().data)
    >>> model.model_, round(model.bic_["VEV"], 1)
    ('VEV', -562.6)
    """

    _checks = _diagnostics.MAXIMUM_LIKELIHOOD_CHECKS

    def __init__(
        self,
        n_components: int = 2,
        *,
        models: Sequence[str] | None = None,
        max_iter: int = 100_000,
        tol: float = 1e-5,
        random_state: _validation.Seed = 0,
        means_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.models = models
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.means_init = means_init

    def _check_parameters(self) -> None:
        _validation.check_counts(self, "max_iter")
        _validation.check_number(self, "tol", 0)

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        return Standardizer.centred(X)

    def _model_names(self, n: int, p: int) -> list[str]:
        allowed = UNIVARIATE if p == 1 else DIAGONAL if n <= p else MULTIVARIATE
        if self.models is None:
            return list(allowed)
        chosen = [self.models] if isinstance(self.models, str) else list(self.models)
        if p == 1:
            chosen = [name[0] if name in MULTIVARIATE else name for name in chosen]
        if not chosen or not set(chosen) <= set(allowed):
            raise ValueError(
                f"For n_samples={n} and n_features={p}, models must be among "
                f"{', '.join(allowed)}, not {self.models!r}."
            )
        return list(dict.fromkeys(chosen))

    def _start(self, X: Floats) -> Integers:
        rows = np.arange(len(X))
        if len(X) > _START_SAMPLE and self.n_components > 1:
            rows = _validation.generator(self.random_state).choice(
                rows, _START_SAMPLE, replace=False
            )
        groups = _starting_groups(X[rows], self.n_components)
        if groups is None:
            raise ValueError("Nearly all rows are equal, so MClust has no start. Drop duplicates.")
        labels = np.full(len(X), OUTLIER)
        labels[rows] = groups
        return labels

    def _best_run(self, points: Floats, start: Floats) -> tuple[_Run, tuple[str, ...]]:
        """Run every model, and set `bic_` and `model_`; return the best run and any warning."""
        (p, n), best, unconverged = points.shape, None, []
        for name in sorted(self.bic_):
            try:
                with np.errstate(all="ignore"):
                    run = _run_em(points, start, name, self.max_iter, self.tol)
            except (DegenerateModel, np.linalg.LinAlgError):
                continue
            except BudgetExhausted:
                unconverged.append(name)
                continue
            penalty = count_parameters(name, self.n_components, p) * math.log(n)
            self.bic_[name] = 2 * run.log_likelihood - penalty
            # With this margin the alphabetically first name wins a tie, regardless of rounding.
            if best is None or self.bic_[name] > self.bic_[self.model_] + 1e-10 * n:
                best, self.model_ = run, name
        if best is None and unconverged:
            raise ValueError(f"No model is left. {_describe_unconverged(unconverged)}")
        if best is None:
            raise ValueError(
                "In every covariance model a cluster emptied or collapsed. Lower n_components, "
                "drop constant columns, or rescale data whose spread is below 1e-7."
            )
        return best, (_describe_unconverged(unconverged),) if unconverged else ()

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        n, p = X.shape
        coordinates = standardizer.transform(X)
        self.bic_ = dict.fromkeys(self._model_names(n, p), math.nan)
        given = self._given_start(X, standardizer)
        self.start_labels_ = given.labels if given else self._start(coordinates)
        # When a cluster's rows are adjacent, the other clusters can skip them in blocks.
        order = np.argsort(self.start_labels_, kind="stable")
        points = feature_major(coordinates[order])
        start = (self.start_labels_[order] == np.arange(self.n_components)[:, None]).astype(float)
        best, remarks = self._best_run(points, start)
        self.log_likelihood_ = best.log_likelihood
        parameters = best.parameters
        drift = np.sum((parameters[0] - best.responsibilities.mean(axis=1)) ** 2)
        if (drift > SQRT_EPSILON or n > _START_SAMPLE) and self.model_ not in _NO_FINAL_M_STEP:
            model = CovarianceModel(self.model_, p)
            with contextlib.suppress(DegenerateModel, BudgetExhausted), np.errstate(all="ignore"):
                parameters = _m_step(points, best.responsibilities, model)
        labels = best.responsibilities.argmax(axis=0)[np.argsort(order)]
        return Fit(Mixture(*parameters), labels, best.n_iter, best.converged, remarks)

    def _n_parameters(self) -> int:
        return count_parameters(self.model_, *self.means_.shape)

    def _label(self, coordinates: Floats) -> Integers:
        return self._mixture.log_joint(self._mixture.squared_distances(coordinates)).argmax(axis=0)
