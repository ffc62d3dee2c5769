"""What all estimators share: validation, seeding, the convergence warning and prediction."""

import numbers
import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from rmbc._frame import Frame
from rmbc.mixture import OUTLIER, Mixture
from rmbc.numerics.jit import Floats, Integers

Seed = int | np.random.RandomState | np.random.Generator | None


def generator(random_state: Seed) -> np.random.Generator:
    """Make a generator from anything that scikit-learn takes as `random_state`."""
    if isinstance(random_state, np.random.Generator | numbers.Integral):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))


def check_counts(estimator: Any, *names: str) -> None:
    """Refuse parameters that are not whole numbers of at least 1."""
    for name in names:
        check_scalar(getattr(estimator, name), name, numbers.Integral, min_val=1)


def check_number(estimator: Any, name: str, low: float, below: float = np.inf) -> None:
    """Refuse a parameter outside [low, below)."""
    value = getattr(estimator, name)
    if not low <= check_scalar(value, name, numbers.Real) < below:
        raise ValueError(f"{name} must be at least {low} and below {below}, not {value}.")


def count_distinct(X: Floats, enough: int) -> int:
    """Count the distinct rows, exactly if there are fewer than `enough`."""
    in_first_column = len(np.unique(X[:, 0]))
    return in_first_column if in_first_column >= enough else len(np.unique(X, axis=0))


def training_data(estimator: BaseEstimator, X: ArrayLike, n_components: int) -> Floats:
    """Validate the data of a fit, and give them as float64 rows."""
    rows = validate_data(estimator, X, dtype=np.float64, order="C", ensure_min_samples=2)
    distinct = count_distinct(rows, max(n_components, 2))
    if distinct == 1:
        raise ValueError("All rows are equal, so there is nothing to fit. Check the data.")
    if distinct < n_components:
        raise ValueError(
            f"The data have {distinct} distinct rows (n_samples={len(rows)}), fewer than "
            f"n_components={n_components}. Lower n_components."
        )
    return rows


def new_data(estimator: BaseEstimator, X: ArrayLike) -> Floats:
    """Validate the data given to a fitted estimator."""
    check_is_fitted(estimator)
    return validate_data(estimator, X, dtype=np.float64, order="C", reset=False)


def require_more_rows_than_features(n: int, p: int) -> None:
    """Refuse data too few for any covariance matrix."""
    if n <= p:
        raise ValueError(
            f"A covariance matrix needs more rows than features, but n_samples={n} and "
            f"n_features={p}. Use more rows or fewer features."
        )


def warn_unless_converged(estimator: Any) -> None:
    """Raise the ConvergenceWarning of a fit that ran out of iterations."""
    if not estimator.converged_:
        warnings.warn(
            f"{type(estimator).__name__} did not converge in {estimator.n_iter_} iterations. "
            "Raise max_iter, or check that the data hold as many groups as the model.",
            ConvergenceWarning,
            stacklevel=3,
        )


class Fit(NamedTuple):
    """A method's result, in the coordinates of its frame."""

    mixture: Mixture
    labels: Integers
    n_iter: int
    converged: bool


class MixtureEstimator(ClusterMixin, BaseEstimator, ABC):
    """A clustering method whose result is a Gaussian mixture."""

    n_components: Any

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters that were added since.
        for home in reversed(type(self).__mro__):
            self.__dict__.update(getattr(vars(home).get("__init__"), "__kwdefaults__", None) or {})
        super().__setstate__(state)

    @abstractmethod
    def _check_parameters(self) -> None:
        """Refuse wrong values of the method's own parameters."""

    @abstractmethod
    def _choose_frame(self, X: Floats) -> Frame:
        """Give the coordinates to work in."""

    @abstractmethod
    def _fit(self, X: Floats, frame: Frame) -> Fit:
        """Fit to `frame.enter(X)`."""

    def _least_components(self) -> int:
        """Check `n_components`, and give the fewest clusters that it asks for."""
        check_counts(self, "n_components")
        return self.n_components

    def _label(self, coordinates: Floats) -> Integers:
        return self._mixture.classify(coordinates)

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit the mixture to the rows of X, of shape (n, p). `y` is ignored."""
        least_components = self._least_components()
        self._check_parameters()
        rows = training_data(self, X, least_components)
        frame = self._choose_frame(rows)
        self._mixture, self.labels_, self.n_iter_, self.converged_ = self._fit(rows, frame)
        self._frame = frame
        self.weights_ = self._mixture.weights.copy()
        self.means_ = frame.restore_means(self._mixture.means)
        self.covariances_ = frame.restore_covariances(self._mixture.covariances)
        warn_unless_converged(self)
        return self

    def _enter(self, X: ArrayLike) -> tuple[Floats, np.ndarray]:
        rows = new_data(self, X)
        return self._frame.enter(rows), self._frame.off_subspace(rows)

    def predict(self, X: ArrayLike) -> Integers:
        """Give each row's cluster, or -1 for an outlier."""
        coordinates, astray = self._enter(X)
        return np.where(astray, OUTLIER, self._label(coordinates))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Give the clusters' probabilities (n, K) for each row, were it no outlier."""
        coordinates, _ = self._enter(X)
        joint = self._mixture.log_joint(self._mixture.squared_distances(coordinates))
        return special.softmax(joint.T, axis=1)

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Give each row's squared Mahalanobis distance (n, K) from each cluster."""
        coordinates, astray = self._enter(X)
        return np.where(astray, np.inf, self._mixture.squared_distances(coordinates)).T

    def score_samples(self, X: ArrayLike) -> Floats:
        """Give the log density of the fitted mixture at each row."""
        coordinates, astray = self._enter(X)
        log_volume = self._frame.log_volume
        return np.where(astray, -np.inf, self._mixture.log_density(coordinates) - log_volume)

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Give the mean log density of the rows. `y` is ignored."""
        return float(self.score_samples(X).mean())
