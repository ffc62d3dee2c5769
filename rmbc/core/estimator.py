"""What all estimators share: validation, seeding, the convergence warning and prediction."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning

from rmbc.core.frame import Frame
from rmbc.core.validation import check_counts, new_data, training_data
from rmbc.mixture import OUTLIER, Mixture
from rmbc.numerics.jit import Floats, Integers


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
