"""MCLUST: EM for each of 14 covariance models from one hierarchical start, chosen by BIC."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_scalar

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
from rmbc._base import Fit, GivenStart, MixtureEstimator
from rmbc._findings import Finding, Remedy
from rmbc._kernels.jit import Floats, Integers, aligned
from rmbc._kernels.moments import component_moments
from rmbc._standardize import Standardizer, column_scales
from rmbc.mixture import OUTLIER, Mixture, feature_major, label_with_noise

_START_SAMPLE = 2000
# The agglomeration adds a determinant to a trace, so it depends on the unit, and goes wrong in
# large ones. Beyond this standard deviation, or ratio of two, a fit with noise gets a second start.
_SAFE_SCALE = 20
# As in mclust, these models get no final M-step when they win, and nor does a fit with noise.
_NO_FINAL_M_STEP = ("VEE", "EVE", "VVE", "VEV")


class _Parameters(NamedTuple):
    """A mixture. With noise, the noise has the last weight and the last row of responsibilities."""

    weights: Floats
    means: Floats
    covariances: Floats


class _Problem(NamedTuple):
    """The rows (p, n), the number of clusters, and the log density of any noise component."""

    points: Floats
    n_components: int
    log_noise_density: float


class _Run(NamedTuple):
    """The result of EM for one covariance model."""

    parameters: _Parameters
    responsibilities: Floats
    log_likelihood: float
    n_iter: int
    converged: bool


class _Choice(NamedTuple):
    """The best model from one start, with the BIC of every model. `order` sorted the rows."""

    problem: _Problem
    order: Integers
    start: Integers
    run: _Run
    model: str
    bics: dict[str, float]
    remarks: tuple[Finding, ...]

    @property
    def bic(self) -> float:
        return self.bics[self.model]


def _moments(problem: _Problem, responsibilities: Floats) -> Moments:
    points, n_components, p = problem.points, problem.n_components, len(problem.points)
    sizes, means = np.empty(n_components), np.empty((n_components, p))
    scatters = np.empty((n_components, p, p))
    component_moments(points, responsibilities, sizes, means, scatters)
    require_above(SQRT_EPSILON, sizes)
    scatters *= sizes[:, None, None]
    return Moments(points, responsibilities, sizes, means, scatters)


def _m_step(moments: Moments, model: CovarianceModel) -> _Parameters:
    sizes, of_noise = moments.sizes, moments.responsibilities[len(moments.sizes) :]
    if len(of_noise):
        sizes = np.append(sizes, of_noise.sum())
    return _Parameters(sizes / sizes.sum(), moments.means, model.covariances(moments))


def _e_step(problem: _Problem, parameters: _Parameters, responsibilities: Floats) -> float:
    log_likelihood = e_step(
        problem.points, *parameters, problem.log_noise_density, responsibilities
    )
    if not math.isfinite(log_likelihood):
        raise DegenerateModel
    return log_likelihood


def _run_em(problem: _Problem, start: Moments, name: str, max_iter: int, tol: float) -> _Run:
    """Run EM from the moments of a partition, which may leave out the rows outside a subsample."""
    responsibilities, (p, n) = aligned(start.responsibilities.shape), problem.points.shape
    if start.responsibilities.sum() < n:
        _e_step(problem, _m_step(start, CovarianceModel(name, p)), responsibilities)
        start = _moments(problem, responsibilities)
    model, previous = CovarianceModel(name, p), np.inf
    for iteration in range(1, max_iter + 1):
        moments = _moments(problem, responsibilities) if iteration > 1 else start
        parameters = _m_step(moments, model)
        log_likelihood = _e_step(problem, parameters, responsibilities)
        if abs(log_likelihood - previous) <= tol * (1 + abs(log_likelihood)):
            return _Run(parameters, responsibilities, log_likelihood, iteration, True)
        previous = log_likelihood
    return _Run(parameters, responsibilities, log_likelihood, max_iter, False)


def _log_volume(X: Floats) -> float:
    """Return the log volume of the smaller bounding box: on the columns or the principal axes."""
    sides = np.ptp(X, axis=0)
    if not sides.all():
        raise ValueError(
            f"Column {sides.argmin()} is constant, so the noise has no volume to fill. Drop that "
            "column, or set noise=False."
        )
    centred = X - X.mean(axis=0)
    rotated = np.ptp(centred @ np.linalg.svd(centred, full_matrices=False)[2].T, axis=0)
    # Rows that lie in a subspace have a flat box on the principal axes.
    is_flat = len(X) <= X.shape[1] or np.linalg.matrix_rank(centred / sides) < X.shape[1]
    return float(min(np.log(sides).sum(), np.inf if is_flat else np.log(rotated).sum()))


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


@contextlib.contextmanager
def _noting(errors: list[ValueError]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        errors.append(error)


def _describe_unconverged(names: list[str], are_all: bool = False) -> Finding:
    text = (
        f"MClust dropped {' and '.join(names)}, whose M-step did not converge. That happens with "
        "many columns on different scales."
    )
    text = f"No model is left. {text}" if are_all else text
    return Finding(text, Remedy.STANDARDISE, Remedy.USE_ROBUST)


class MClust(MixtureEstimator):
    """A Gaussian mixture by maximum likelihood, as the R package mclust 5.4.8 fits it.

    EM runs for each covariance model from the same model-based agglomeration, and the model with
    the largest BIC wins (Fraley and Raftery). Without `noise` the method is not robust, and labels
    no row as an outlier. Unlike in R, a model whose M-step does not converge is dropped, with a
    `FitWarning`.

    Parameters
    ----------
    n_components : int or list of int, default=2
        The number of clusters, or a list of numbers from which BIC chooses.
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
    noise : bool, default=False
        Whether to add a noise component (Banfield and Raftery, 1993). It is uniform on the smaller
        of two bounding boxes of the data: along the columns, or along the principal axes. EM starts
        from OTRIMLE's partition, in which the sparser half of the rows is noise. If a column's
        standard deviation is above 20, or above 20 times another's, that partition is also made
        on standardised columns, and BIC chooses between the two.

    Attributes
    ----------
    n_components_ : int
        The number of clusters, as given or as chosen.
    criterion_ : dict of int to float
        The largest BIC for each number of clusters that could be fitted.
    weights_ : ndarray of shape (n_components,)
        The mixing proportion of each cluster, scaled to sum to 1 without the noise.
    means_ : ndarray of shape (n_components, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components, n_features, n_features)
        The covariance of each cluster.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable component at the last E-step, with -1 for the noise. Without
        noise a final M-step may follow it, so `predict` can differ on a few borderline rows.
    noise_weight_ : float
        The mixing proportion of the noise. It is set only with `noise`.
    log_density_ : float
        The log of the noise density, which is minus the log of the box's volume. It is set only
        with `noise`.
    model_ : str
        The name of the covariance model with the largest BIC.
    bic_ : dict of str to float
        Each model's BIC for `n_components_` clusters, with R's sign: larger is better, unlike for
        the method `bic`. It is NaN for a model that failed or was dropped.
    log_likelihood_ : float
        The log likelihood of the chosen model.
    start_labels_ : ndarray of shape (n_samples,)
        The starting partition, with -1 for the noise and for a row outside the subsample.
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
        n_components: int | Sequence[int] = 2,
        *,
        models: Sequence[str] | None = None,
        max_iter: int = 100_000,
        tol: float = 1e-5,
        random_state: _validation.Seed = 0,
        means_init: ArrayLike | None = None,
        noise: bool = False,
    ) -> None:
        self.n_components = n_components
        self.models = models
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.means_init = means_init
        self.noise = noise

    def _min_components(self) -> int:
        if np.ndim(self.n_components) == 0:
            return super()._min_components()
        return _validation.cluster_counts(self.n_components)[0]

    def _check_parameters(self) -> None:
        if self.means_init is not None and np.size(self.n_components) > 1:
            raise ValueError("means_init fixes the number of clusters. Give only that number.")
        _validation.check_counts(self, "max_iter")
        _validation.check_number(self, "tol", 0)
        check_scalar(self.noise, "noise", (bool, np.bool_))

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        return Standardizer.centred(X)

    def _model_names(self, n: int, p: int) -> list[str]:
        allowed: Sequence[str] = DIAGONAL if n <= p else MULTIVARIATE
        if p == 1:
            allowed = UNIVARIATE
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

    def _starts(self, X: Floats, k: int, given: GivenStart | None) -> Iterator[Integers]:
        """Yield each row's starting component, the noise last, or -1 outside the subsample."""
        rows, rng = np.arange(len(X)), _validation.generator(self.random_state)
        if not given and len(X) > _START_SAMPLE and (k > 1 or self.noise):
            rows = rng.choice(rows, _START_SAMPLE, replace=False)
        partitions: list[Integers | None]
        if given:
            partitions = [given.cores() if self.noise else given.labels]
        elif self.noise:
            partitions, scales = [_partition.with_noise(X[rows], k, "raw", rng)], column_scales(X.T)
            if scales.max() > _SAFE_SCALE * min(scales.min(), 1):
                partitions.append(_partition.with_noise(X[rows] / scales, k, "raw", rng))
        else:
            partitions = [_starting_groups(X[rows], k)]
        for groups in partitions:
            if groups is None:
                raise ValueError(
                    "Nearly all rows are equal, so MClust has no start. Drop duplicates."
                )
            components = np.full(len(X), -1)
            components[rows] = np.where(groups == OUTLIER, k, groups)
            yield components

    def _choose_model(self, X: Floats, k: int, components: Integers, log_noise: float) -> _Choice:
        """Run every model from one start."""
        # When a cluster's rows are adjacent, the other clusters can skip them in blocks.
        order, (n, p) = np.argsort(components, kind="stable"), X.shape
        problem = _Problem(feature_major(X[order]), k, log_noise)
        indicators = (components[order] == np.arange(k + self.noise)[:, None]).astype(float)
        start = functools.cache(lambda: _moments(problem, indicators))  # the same for all models
        bics = dict.fromkeys(self._model_names(n, p), math.nan)
        best, model, unconverged = None, "", []
        for name in sorted(bics):
            try:
                with np.errstate(all="ignore"):
                    run = _run_em(problem, start(), name, self.max_iter, self.tol)
            except (DegenerateModel, np.linalg.LinAlgError):
                continue
            except BudgetExhausted:
                unconverged.append(name)
                continue
            bics[name] = 2 * run.log_likelihood - self._count(name, k, p) * math.log(n)
            # With this margin the alphabetically first name wins a tie, regardless of rounding.
            if best is None or bics[name] > bics[model] + 1e-10 * n:
                best, model = run, name
        if best is None and unconverged:
            raise ValueError(_describe_unconverged(unconverged, are_all=True))
        if best is None:
            text = "In every covariance model a cluster emptied or collapsed."
            others = "drop constant columns", "rescale data whose spread is below 1e-7"
            raise ValueError(Finding(text, Remedy.LOWER_K, *others))
        remarks = (_describe_unconverged(unconverged),) if unconverged else ()
        return _Choice(problem, order, components, best, model, bics, remarks)

    def _choose(self, X: Floats, given: GivenStart | None, log_noise: float) -> _Choice:
        """Return the best fit over all numbers of clusters and starts, and set `criterion_`."""
        counts = _validation.cluster_counts(self.n_components)
        distinct, best = _validation.count_distinct(X, counts[-1]), None
        errors: list[ValueError] = []
        self.criterion_: dict[int, float] = {}
        for k in (k for k in counts if k == counts[0] or k <= distinct):
            # As in R, a number that cannot be fitted is passed over.
            with _noting(errors):
                for start in self._starts(X, k, given):
                    with _noting(errors):
                        choice = self._choose_model(X, k, start, log_noise)
                        self.criterion_[k] = max(choice.bic, self.criterion_.get(k, -math.inf))
                        if best is None or choice.bic > best.bic:
                            best = choice
        if best is None:
            raise errors[0]
        return best

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        n, p = X.shape
        coordinates = standardizer.transform(X)
        log_noise_density = -_log_volume(coordinates) if self.noise else -np.inf
        choice = self._choose(coordinates, self._given_start(X, standardizer), log_noise_density)
        problem, order, start, best, self.model_, self.bic_, remarks = choice
        self.n_components_ = k = problem.n_components
        self.start_labels_ = np.where(start == k, OUTLIER, start)
        self.log_likelihood_ = best.log_likelihood
        weights, means, covariances = best.parameters
        drift = np.sum((weights - best.responsibilities.mean(axis=1)) ** 2)
        is_final = self.noise or self.model_ in _NO_FINAL_M_STEP
        if not is_final and (drift > SQRT_EPSILON or n > _START_SAMPLE):
            model = CovarianceModel(self.model_, p)
            with contextlib.suppress(DegenerateModel, BudgetExhausted), np.errstate(all="ignore"):
                weights, means, covariances = _m_step(
                    _moments(problem, best.responsibilities), model
                )
        if self.noise:
            self.noise_weight_, self.log_density_ = float(weights[-1]), log_noise_density
            weights = weights[:-1] / weights[:-1].sum()
        components = best.responsibilities.argmax(axis=0)[np.argsort(order)]
        labels = np.where(components == k, OUTLIER, components)
        mixture = Mixture(weights, means, covariances)
        return Fit(mixture, labels, best.n_iter, best.converged, remarks)

    def _count(self, model: str, k: int, p: int) -> int:
        """Count a model's parameters. As in mclust, the noise has two: its weight and volume."""
        return count_parameters(model, k, p) + 2 * self.noise

    def _n_parameters(self) -> int:
        return self._count(self.model_, len(self.weights_), self.n_features_in_)

    def _label(self, coordinates: Floats) -> Integers:
        noise = (self.noise_weight_, self.log_density_) if self.noise else (0.0, -np.inf)
        return label_with_noise(self._mixture, coordinates, *noise)
