"""cellGMM: a normal mixture that takes suspect cells for missing."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import Tags, check_array

from competitors._cellgmm_start import Starts, constrained
from rmbc import _diagnostics, _validation
from rmbc._base import Fit, GivenStart, MixtureEstimator
from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.marginals import cell_residuals, condition
from rmbc._missing import for_rows, with_medians
from rmbc._screening.bad_cells import judge
from rmbc._standardize import Standardizer
from rmbc.mixture import Mixture

TRUSTED_SHARE = 0.75  # of each column, at least
CUT_OFF = special.chdtri(1, 0.01)
LEAST_PROBABILITY = math.sqrt(np.finfo(float).eps)


def _precisions(mixture: Mixture) -> Floats:
    whiteners = mixture.factors[0]
    return whiteners.mT @ whiteners


def _log_sum(joint: Floats) -> Floats:
    return np.logaddexp.reduce(joint, axis=0)


class _Cells:
    """The cells of X under a mixture, given which of them are `trusted`. It updates that mask.

    `joint` (K, n) is log(weight * density) of each row's trusted cells. `cells` (K, n, p) is each
    cell's log density, given the row's other trusted cells. X is standardized, but both are in the
    data's own unit.
    """

    def __init__(
        self, X: Floats, trusted: np.ndarray, mixture: Mixture, standardizer: Standardizer
    ) -> None:
        self.X, self.trusted, self.mixture = X, trusted, mixture
        self.log_unit, self.shift = (
            math.log(standardizer.unit),
            standardizer.origin / standardizer.unit,
        )
        self.precisions = _precisions(mixture)
        self.joint, self.cells = self.evaluate(X, trusted)

    def evaluate(self, X: Floats, trusted: np.ndarray) -> tuple[Floats, Floats]:
        """Return `joint` and `cells` for some rows."""
        k, mixture = len(self.precisions), self.mixture
        (residuals, variances), joint = np.empty((2, k, *X.shape)), np.empty((k, len(X)))
        for mean, *rest in zip(
            mixture.means, self.precisions, residuals, variances, joint, strict=True
        ):
            cell_residuals(X - mean, trusted, *rest)
        joint += (np.log(mixture.weights) - mixture.factors[1] / 2)[:, None]
        cells = -(LOG_2PI + np.log(variances) + residuals**2 / variances) / 2
        return joint - trusted.sum(axis=1) * self.log_unit, cells - self.log_unit

    def probabilities(self) -> Floats:
        """Return the clusters' posterior probabilities (K, n)."""
        return np.maximum(np.exp(self.joint - _log_sum(self.joint)), LEAST_PROBABILITY)

    def log_likelihood(self, recycles: bool) -> float:
        """Return the log likelihood of the trusted cells."""
        joint, is_empty = self.joint.copy(), ~self.trusted.any(axis=1)
        if recycles:
            joint[:, is_empty] = np.log(np.resize(self.mixture.weights, joint[:, is_empty].shape))
        return float(_log_sum(joint).sum())

    def _gains(self, j: int) -> Floats:
        """Return what each row's log likelihood gains by trusting its cell j."""
        cells, trusted = np.nan_to_num(self.cells[:, :, j]), self.trusted[:, j]
        without = _log_sum(self.joint - cells * trusted)
        # Where no other cell is trusted, the authors' code takes the density of the whole row.
        if (is_alone := self.trusted.sum(axis=1) == trusted).any():
            rows = self.X[is_alone]
            without[is_alone] = _log_sum(self.evaluate(rows, ~np.isnan(rows))[0])
        return _log_sum(self.joint + cells * ~trusted) - without

    def choose(self, penalties: Floats | None, probabilities: Floats) -> None:
        """Choose the trusted cells, one column after the other."""
        for j, is_observed in enumerate(~np.isnan(self.X.T)):
            if penalties is None:
                merits = self._gains(j)
            else:
                densities = self.cells[:, :, j] + LOG_2PI / 2
                merits = penalties[:, j] + np.sum(probabilities * densities, axis=0)
            n_trusted = math.ceil(TRUSTED_SHARE * is_observed.sum())
            least = np.sort(merits[is_observed])[-n_trusted]
            trusted = is_observed & (merits >= (least if penalties is None else min(least, 0)))
            if len(rows := np.flatnonzero(trusted != self.trusted[:, j])):
                self.trusted[:, j] = trusted
                self.joint[:, rows], self.cells[:, rows] = self.evaluate(
                    self.X[rows], self.trusted[rows]
                )

    def maximised(self, probabilities: Floats, ratio: float, recycles: bool) -> Mixture:
        """Return the mixture after an M-step, in which the other cells are missing."""
        (n, p), sizes, means, covariances = self.X.shape, probabilities.sum(axis=1), [], []
        missing = np.ascontiguousarray(~self.trusted.T)
        for k, weights in enumerate(probabilities):
            points, scatter = self.X.T.copy(), np.zeros((p, p))
            mean = self.mixture.means[k].copy()
            condition(points, missing, mean, self.precisions[k], weights, np.empty(n), scatter)
            if recycles:  # R fills a matrix column by column
                is_empty = missing.all(axis=0)
                points[:, is_empty] = (
                    np.resize(mean + self.shift, (p, is_empty.sum())) - self.shift[:, None]
                )
            means.append(points @ weights / sizes[k])
            offsets = points - means[k][:, None]
            covariances.append((offsets * weights @ offsets.T + scatter) / sizes[k])
        return constrained(sizes, np.array(means), np.array(covariances), ratio)


class _Run(NamedTuple):
    """The result of one start. It is not `whole` if a cluster has lost all its rows."""

    is_whole: bool
    objective: float
    mixture: Mixture
    trusted: np.ndarray
    probabilities: Floats
    n_iter: int
    converged: bool


def _has_converged(objectives: list[float], tol: float) -> bool:
    """Apply Aitken's rule to the last three values."""
    if len(objectives) < 3:
        return False
    before, last = np.diff(objectives[-3:])
    with np.errstate(all="ignore"):
        return bool(last == 0 or 0 <= last / (1 - last / before) <= tol)


class CellGMM(MixtureEstimator):
    """Cellwise robust clustering (Zaccaria, García-Escudero, Greselin and Mayo-Iscar, 2025).

    Fits a normal mixture, and takes the cells that fit it worst for missing. The first stage flags
    a quarter of each column. Its result sets a penalty for each flag, with which the second stage
    flags only the cells that are clearly bad. Every row gets a cluster, and none is an outlier.

    Missing values (NaN) are allowed. The result depends on the columns' relative scales.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    bad_share : float, default=0.05
        The share of bad cells that the start assumes, at least 0 and below 0.25.
    eigenvalue_ratio : float, default=30
        The upper bound on the ratio of the largest eigenvalue to the smallest, over all
        covariances.
    stage : {1, 2}, default=2
        The stage whose result is returned. The paper calls them pen0 and penb.
    n_starts : int, default=20
        The number of random starts.
    n_tclust_starts : int, default=500
        The number of short starts of each TCLUST fit within a start. There is such a fit for each
        pair of columns and for up to 40 subsets in each start, so with many columns they take most
        of the time.
    empty_rows : {"mean", "recycled"}, default="mean"
        What stands in for a row whose cells are all flagged. The method calls for the cluster's
        mean. If there are several such rows, the authors' R code puts that mean's entries into the
        wrong columns, which inflates the covariances. "recycled" gives its results.
    max_iter : int, default=501
        The maximum number of iterations from each start.
    tol : float, default=1e-6
        The iteration stops when Aitken's rule expects a smaller further gain in the objective.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    means_init : array-like of shape (n_components, n_features) or None, default=None
        Initial means. If given, they are the only start, and the clusters keep their order.
    weights_init : array-like of shape (n_components,) or None, default=None
        Initial weights, to go with `means_init`.
    covariances_init : array-like of shape (n_components, n_features, n_features), default=None
        Initial covariances, to go with `means_init`.
    bad_cells_init : array-like of shape (n_samples, n_features) or None, default=None
        The cells that are flagged at the start.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing proportion of each cluster.
    means_ : ndarray of shape (n_components, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components, n_features, n_features)
        The covariance of each cluster.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable cluster, given its trusted cells. `predict` judges the cells of
        each row on its own, as `rmbc.RobustMixture` does, and so can differ on a few rows.
    bad_cells_ : ndarray of shape (n_samples, n_features)
        True for a flagged cell. Missing cells are not marked.
    objective_ : float
        The log likelihood of the trusted cells, less the penalties for the others.
    n_iter_ : int
        The number of iterations of the stage, from the best start.
    converged_ : bool
        Whether that run converged.
    n_features_in_ : int
        The number of features seen during `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features. It is set only if `X` has column names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from competitors import CellGMM
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[200:] += 8
    >>> X[0, 1] = 100
    >>> model = CellGMM(n_components=2, n_starts=2, random_state=0).fit(X)
    >>> model.bad_cells_[0].tolist(), bool(model.labels_[0] == model.labels_[1])
    ([False, True, False], True)
    """

    # The checks fill in missing cells, which would look like a spike.
    _checks = tuple(c for c in _diagnostics.BOUNDED_EIGENVALUE_CHECKS if c != _diagnostics.spike)
    _nanoseconds = 100_000

    def __init__(
        self,
        n_components: int = 2,
        *,
        bad_share: float = 0.05,
        eigenvalue_ratio: float = 30.0,
        stage: int = 2,
        n_starts: int = 20,
        n_tclust_starts: int = 500,
        empty_rows: str = "mean",
        max_iter: int = 501,
        tol: float = 1e-6,
        random_state: _validation.Seed = None,
        means_init: ArrayLike | None = None,
        weights_init: ArrayLike | None = None,
        covariances_init: ArrayLike | None = None,
        bad_cells_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.bad_share = bad_share
        self.eigenvalue_ratio = eigenvalue_ratio
        self.stage = stage
        self.n_starts = n_starts
        self.n_tclust_starts = n_tclust_starts
        self.empty_rows = empty_rows
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.means_init = means_init
        self.weights_init = weights_init
        self.covariances_init = covariances_init
        self.bad_cells_init = bad_cells_init

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _check_parameters(self) -> None:
        _validation.check_counts(self, "n_starts", "n_tclust_starts", "max_iter")
        _validation.check_number(self, "bad_share", 0, below=1 - TRUSTED_SHARE)
        _validation.check_number(self, "tol", 0)
        _validation.eigenvalue_bound(self)
        if self.stage not in (1, 2):
            raise ValueError(f"stage must be 1 or 2, not {self.stage!r}.")
        if self.empty_rows not in ("mean", "recycled"):
            raise ValueError(f"empty_rows must be 'mean' or 'recycled', not {self.empty_rows!r}.")
        has_parts = self.weights_init is not None or self.covariances_init is not None
        if has_parts and self.means_init is None:
            raise ValueError("weights_init and covariances_init need means_init too.")

    def _initial(self, name: str, shape: tuple[int, ...]) -> Floats | None:
        if (given := getattr(self, name)) is None:
            return None
        values = check_array(given, dtype=float, ensure_2d=False, allow_nd=True, input_name=name)
        if values.shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {values.shape}.")
        return values

    def _starts(self, X: Floats, standardizer: Standardizer) -> tuple[list[Mixture], np.ndarray]:
        """Return the starting mixtures, and the cells that they trust."""
        (n, p), k, ratio = X.shape, self.n_components, _validation.eigenvalue_bound(self)
        flagged = self._initial("bad_cells_init", (n, p))
        rng = _validation.generator(self.random_state)
        starts = Starts(X, k, self.bad_share, self.n_tclust_starts, rng, flagged)
        if self.means_init is None:
            return [starts.draw(ratio) for _ in range(self.n_starts)], starts.trusted
        means = standardizer.transform(GivenStart.checked(self.means_init, k, p))
        sizes, covariances = starts.around(means)
        if (weights := self._initial("weights_init", (k,))) is not None:
            sizes = weights
        if (given := self._initial("covariances_init", (k, p, p))) is not None:
            covariances = given / standardizer.unit**2
        return [constrained(sizes, means, covariances, ratio)], starts.trusted

    def _run(
        self,
        X: Floats,
        standardizer: Standardizer,
        start: Mixture,
        trusted: np.ndarray,
        penalties: Floats | None,
    ) -> _Run:
        """Iterate from a start. The first stage has no penalties."""
        ratio, is_observed = _validation.eigenvalue_bound(self), ~np.isnan(X)
        recycles = self.empty_rows == "recycled"

        def objective() -> float:
            costs = 0 if penalties is None else penalties[is_observed & ~cells.trusted].sum()
            return cells.log_likelihood(recycles) - float(costs)

        cells = _Cells(X, trusted.copy(), start, standardizer)
        probabilities, objectives = cells.probabilities(), [objective()]
        for _ in range(self.max_iter):
            cells.choose(penalties, probabilities)
            probabilities = cells.probabilities()
            mixture = cells.maximised(probabilities, ratio, recycles)
            cells = _Cells(X, cells.trusted, mixture, standardizer)
            objectives.append(objective())
            is_whole = len(np.unique(probabilities.argmax(axis=0))) == len(probabilities)
            if converged := _has_converged(objectives, self.tol) or not is_whole:
                break
        result = cells.mixture, cells.trusted, probabilities
        return _Run(is_whole, objectives[-1], *result, len(objectives) - 1, converged)

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit the mixture, flag the bad cells, and label the training rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training data. NaN marks a missing value, but no row or column may be all NaN.
        y : None, default=None
            Ignored. It is there for scikit-learn's interface.

        Returns
        -------
        self : CellGMM
            The fitted estimator.
        """
        rows = self._training_data(X)
        _validation.require_more_rows_than_features(*rows.shape)
        standardizer = Standardizer.scaled(with_medians(rows))
        points = np.ascontiguousarray(standardizer.transform(rows))
        starts, trusted = self._starts(points, standardizer)
        runs = ((self._run(points, standardizer, start, trusted, None), start) for start in starts)
        run, start = max(runs, key=lambda pair: pair[0][:2])
        if self.stage == 2:
            log_precisions = np.log(_precisions(run.mixture).diagonal(0, 1, 2))
            log_precisions -= 2 * math.log(standardizer.unit)
            penalties = (CUT_OFF - run.probabilities.T @ log_precisions) / 2
            run = self._run(points, standardizer, start, trusted, penalties)
        self.bad_cells_, self.objective_ = ~run.trusted & ~np.isnan(rows), run.objective
        fit = Fit(run.mixture, run.probabilities.argmax(axis=0), run.n_iter, run.converged)
        self._set_fitted(fit, standardizer, rows)
        return self

    def _posteriors(self, coordinates: Floats) -> Floats:
        sound = np.where(judge(self._mixture, coordinates).ignored, np.nan, coordinates)
        return for_rows(self._mixture, sound).posteriors(sound).T

    def _label(self, coordinates: Floats) -> Integers:
        return self._posteriors(coordinates).argmax(axis=1)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Compute each cluster's posterior probability, given the row's sound cells.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate. Their bad cells are taken for missing.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            The probability of each cluster. Each row sums to 1.
        """
        return self._posteriors(self._transform_new_data(X)[0])
