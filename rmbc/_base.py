"""The base class of the mixture estimators: the steps of a fit, and all that a fit answers."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted

from rmbc import _diagnostics, _validation
from rmbc._compat import LoadsOldPickles
from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, Mixture


class GivenStart(NamedTuple):
    """The means in a frame's coordinates, and each row's nearest with its squared distance."""

    means: Floats
    labels: Integers
    distances: Floats

    @classmethod
    def of(
        cls, means_init: ArrayLike, n_components: int, X: Floats, standardizer: Standardizer
    ) -> "GivenStart":
        """Check `means_init` against the rows X."""
        given = check_array(means_init, dtype=np.float64, ensure_2d=False, input_name="means_init")
        if given.shape != (n_components, X.shape[1]):
            raise ValueError(
                f"means_init must have the shape {n_components, X.shape[1]}, a row for each of "
                f"n_components, not {given.shape}."
            )
        means, coordinates = standardizer.transform(given), standardizer.transform(X)
        distances = np.array([np.sum((coordinates - mean) ** 2, axis=1) for mean in means])
        labels = distances.argmin(axis=0)
        sizes = np.bincount(labels, minlength=n_components)
        if sizes.min() == 0:
            raise ValueError(
                f"means_init[{sizes.argmin()}] is the nearest mean of no row. Give different "
                "means that lie among the data, in the data's units."
            )
        return cls(means, labels, distances.min(axis=0))

    def members(self, k: int) -> Integers:
        """Give the rows of a mean, the nearest first."""
        rows = np.flatnonzero(self.labels == k)
        return rows[np.argsort(self.distances[rows], kind="stable")]

    def cores(self) -> Integers:
        """Label the nearer half of each mean's rows, and give the others -1."""
        labels = self.labels.copy()
        for rows in map(self.members, range(len(self.means))):
            labels[rows[max(len(rows) // 2, 2) :]] = OUTLIER
        return labels


class Fit(NamedTuple):
    """A method's result, in the coordinates of its frame, with its own warnings."""

    mixture: Mixture
    labels: Integers
    n_iter: int
    converged: bool
    remarks: tuple[str, ...] = ()


class MixtureEstimator(LoadsOldPickles, ClusterMixin, BaseEstimator, ABC):
    """A clustering method whose result is a Gaussian mixture."""

    n_components: Any
    means_init: ArrayLike | None
    random_state: _validation.Seed
    # The faults that are known to defeat the method.
    _symptoms: ClassVar[tuple[_diagnostics.Symptom, ...]]

    @abstractmethod
    def _check_parameters(self) -> None:
        """Refuse wrong values of the method's own parameters."""

    @abstractmethod
    def _choose_standardizer(self, X: Floats) -> Standardizer:
        """Give the coordinates to work in."""

    @abstractmethod
    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        """Fit to `frame.transform(X)`."""

    def _least_components(self) -> int:
        """Check `n_components`, and give the fewest clusters that it asks for."""
        _validation.check_counts(self, "n_components")
        return self.n_components

    def _label(self, coordinates: Floats) -> Integers:
        return self._mixture.classify(coordinates)

    def _given_start(self, X: Floats, standardizer: Standardizer) -> GivenStart | None:
        if self.means_init is None:
            return None
        return GivenStart.of(self.means_init, self._least_components(), X, standardizer)

    def _training_data(self, X: ArrayLike) -> Floats:
        least_components = self._least_components()
        self._check_parameters()
        return _validation.training_data(self, X, least_components)

    def _adopt(self, fit: Fit, standardizer: Standardizer, X: Floats) -> None:
        """Set the attributes of a fit to the rows X, and warn of what is wrong with it."""
        self._mixture, self.labels_, self.n_iter_, self.converged_, remarks = fit
        self._standardizer = standardizer
        self.weights_ = self._mixture.weights.copy()
        self.means_ = standardizer.inverse_transform_means(self._mixture.means)
        self.covariances_ = standardizer.inverse_transform_covariances(self._mixture.covariances)
        found = _diagnostics.diagnose(self, X, self.labels_, self._symptoms, self.covariances_)
        _diagnostics.warn(self, [*remarks, *found], stacklevel=4)

    @classmethod
    def _from_mixture(cls, mixture: Mixture, standardizer: Standardizer) -> Self:
        """Return an estimator that labels and scores new rows as if it had fitted `mixture`.

        The mixture is in the standardizer's coordinates. Attributes that describe the training
        data or the iteration, such as `labels_`, are not set.
        """
        estimator = cls()
        estimator._mixture, estimator._standardizer = mixture, standardizer
        estimator.weights_ = mixture.weights.copy()
        estimator.n_features_in_ = len(standardizer.origin)
        return estimator

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit the mixture to the rows of X, of shape (n, p). `y` is ignored."""
        rows = self._training_data(X)
        standardizer = self._choose_standardizer(rows)
        self._adopt(self._fit(rows, standardizer), standardizer, rows)
        return self

    def _enter(self, X: ArrayLike) -> tuple[Floats, np.ndarray]:
        rows = _validation.new_data(self, X)
        return self._standardizer.transform(rows), self._standardizer.off_subspace(rows)

    def _classify(self, rows: Floats) -> Integers:
        own = self._label(self._standardizer.transform(rows))
        return np.where(self._standardizer.off_subspace(rows), OUTLIER, own)

    def predict(self, X: ArrayLike, *, level: float | None = None) -> Integers:
        """Give each row's cluster, or -1 for an outlier.

        With a `level` such as 0.99, the outliers are the rows outside every cluster's ellipsoid
        of that probability, whatever the method's own rule is. At 1 there are none.
        """
        if level is None:
            return self._classify(_validation.new_data(self, X))
        if not 0 < check_scalar(level, "level", numbers.Real) <= 1:
            raise ValueError(f"level must be above 0 and at most 1, such as 0.99, not {level}.")
        coordinates, off_subspace = self._enter(X)
        return np.where(
            off_subspace & (level < 1), OUTLIER, self._mixture.classify(coordinates, level)
        )

    def outlyingness(self, X: ArrayLike) -> Floats:
        """Give each row's least squared Mahalanobis distance from a cluster, to rank rows by.

        A row is an outlier at a level where this exceeds that quantile of chi-squared.
        """
        return self.mahalanobis(X).min(axis=1)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Give the clusters' probabilities (n, K) for each row, were it no outlier."""
        coordinates, _ = self._enter(X)
        joint = self._mixture.log_joint(self._mixture.squared_distances(coordinates))
        return special.softmax(joint.T, axis=1)

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Give each row's squared Mahalanobis distance (n, K) from each cluster."""
        coordinates, off_subspace = self._enter(X)
        return np.where(off_subspace, np.inf, self._mixture.squared_distances(coordinates)).T

    def score_samples(self, X: ArrayLike) -> Floats:
        """Give the log density of the fitted mixture at each row."""
        coordinates, off_subspace = self._enter(X)
        log_volume = self._standardizer.log_volume
        return np.where(off_subspace, -np.inf, self._mixture.log_density(coordinates) - log_volume)

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Give the mean log density of the rows. `y` is ignored."""
        return float(self.score_samples(X).mean())

    def _n_parameters(self) -> int:
        p = self._mixture.n_features
        return int(np.count_nonzero(self.weights_)) * (1 + p + p * (p + 1) // 2) - 1

    def bic(self, X: ArrayLike) -> float:
        """Give -2 log likelihood + parameters x log n, as scikit-learn does. Lower is better.

        Outliers count like any row, with their density under the clusters, so a few far ones
        decide it. To compare fits to contaminated data, use `rmbc.robust_score`, or give every
        fit the same rows without the outliers.
        """
        densities = self.score_samples(X)
        return float(self._n_parameters() * math.log(len(densities)) - 2 * densities.sum())

    def aic(self, X: ArrayLike) -> float:
        """Give -2 log likelihood + 2 x parameters. Lower is better; outliers count as in `bic`."""
        return float(-2 * self.score_samples(X).sum() + 2 * self._n_parameters())

    def sample(self, n_samples: int = 1) -> tuple[Floats, Integers]:
        """Draw rows from the fitted clusters, by `random_state`; give them and their clusters."""
        check_is_fitted(self)
        check_scalar(n_samples, "n_samples", numbers.Integral, min_val=1)
        rng = _validation.generator(self.random_state)
        coordinates, labels = self._mixture.sample(n_samples, rng)
        return self._standardizer.inverse_transform_means(coordinates), labels
