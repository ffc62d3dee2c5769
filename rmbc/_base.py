"""`MixtureEstimator`, the base class of every estimator whose result is a mixture.

It validates the input, converts between the data's coordinates and standardized ones, and has the
public methods. A subclass supplies the algorithm, which returns a `Fit`. `GivenStart` is the user's
`means_init` in the form that the algorithms need.
"""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted

from rmbc import _diagnostics, _validation
from rmbc._compat import LoadsOldPickles
from rmbc._findings import Finding
from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, Mixture


class Fit(NamedTuple):
    """What an algorithm returns, in standardized coordinates.

    `remarks` are what the algorithm adds to the fit's FitWarning.
    """

    mixture: Mixture
    labels: Integers
    n_iter: int
    converged: bool
    remarks: tuple[Finding, ...] = ()


class GivenStart(NamedTuple):
    """The user's `means_init`, in standardized coordinates.

    `labels` holds each row's nearest mean, and `distances` its squared distance from that mean.
    """

    means: Floats
    labels: Integers
    distances: Floats

    @staticmethod
    def checked(means_init: ArrayLike, n_components: int, p: int) -> Floats:
        """Validate `means_init`, and return it as an array."""
        given = check_array(means_init, dtype=np.float64, ensure_2d=False, input_name="means_init")
        if given.shape != (n_components, p):
            raise ValueError(
                f"means_init must have the shape {n_components, p}, a row for each of "
                f"n_components, not {given.shape}."
            )
        return given

    @classmethod
    def of(
        cls, means_init: ArrayLike, n_components: int, X: Floats, standardizer: Standardizer
    ) -> "GivenStart":
        """Validate `means_init`, and assign each row of X to its nearest mean."""
        given = cls.checked(means_init, n_components, X.shape[1])
        means, coordinates = standardizer.transform(given), standardizer.transform(X)
        distances = np.array([np.nansum((coordinates - mean) ** 2, axis=1) for mean in means])
        labels = distances.argmin(axis=0)
        sizes = np.bincount(labels, minlength=n_components)
        if sizes.min() == 0:
            raise ValueError(
                f"means_init[{sizes.argmin()}] is not the nearest mean of any row. Give distinct "
                "means that lie among the data, in the data's units."
            )
        return cls(means, labels, distances.min(axis=0))

    def members(self, k: int) -> Integers:
        """Return the indices of the rows assigned to mean k, the nearest first."""
        rows = np.flatnonzero(self.labels == k)
        return rows[np.argsort(self.distances[rows], kind="stable")]

    def cores(self) -> Integers:
        """Return labels in which the farther half of each mean's rows are outliers."""
        labels = self.labels.copy()
        for rows in map(self.members, range(len(self.means))):
            labels[rows[max(len(rows) // 2, 2) :]] = OUTLIER
        return labels


class MixtureEstimator(LoadsOldPickles, ClusterMixin, BaseEstimator, ABC):
    """Base class of the clustering methods whose result is a mixture.

    A subclass sets `_checks`, and implements `_check_parameters` and either `fit`, or
    `_choose_standardizer` and `_fit`. It overrides `_label` if it has an outlier rule of its own.
    """

    n_components: Any
    means_init: ArrayLike | None
    random_state: _validation.Seed
    # Checks for the problems that are known to mislead this method.
    _checks: ClassVar[tuple[_diagnostics.Check, ...]]
    # A fit's time over K p^2 (n + p), as measured with 120 features. It sets when fit warns.
    _nanoseconds = 8

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise an error if one of the subclass's parameters is invalid."""

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        """Return the map from the rows X to the coordinates in which the algorithm works."""
        raise NotImplementedError

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        """Run the algorithm on `standardizer.transform(X)`."""
        raise NotImplementedError

    def _min_components(self) -> int:
        """Validate `n_components`, and return the smallest number of clusters that it allows."""
        _validation.check_counts(self, "n_components")
        return self.n_components

    def _label(self, coordinates: Floats) -> Integers:
        """Label standardized rows by the method's outlier rule: here, the 0.999 ellipsoids."""
        return for_rows(self._mixture, coordinates).classify(coordinates)

    def _given_start(self, X: Floats, standardizer: Standardizer) -> GivenStart | None:
        if self.means_init is None:
            return None
        return GivenStart.of(self.means_init, self._min_components(), X, standardizer)

    def _training_data(self, X: ArrayLike) -> Floats:
        """Validate the parameters and X, and return X as a float64 array."""
        min_components = self._min_components()
        self._check_parameters()
        return _validation.training_data(self, X, min_components)

    def _in_data_units(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the clusters' means and covariances in the coordinates of the rows X."""
        means = self._standardizer.inverse_transform_means(self._mixture.means)
        return means, self._standardizer.inverse_transform_covariances(self._mixture.covariances)

    def _drawn_rows(self, coordinates: Floats, rng: np.random.Generator) -> Floats:
        return self._standardizer.inverse_transform_means(coordinates)

    def _log_jacobians(self, rows: Floats) -> Floats | float:
        """Return the log Jacobian of any change of scale before the standardizer's."""
        return 0.0

    def _set_fitted(self, fit: Fit, standardizer: Standardizer, X: Floats) -> None:
        """Set the fitted attributes, and warn of any problems with this fit to the rows X."""
        self._mixture, self.labels_, self.n_iter_, self.converged_, remarks = fit
        self._standardizer = standardizer
        self.weights_ = self._mixture.weights.copy()
        self.means_, self.covariances_ = self._in_data_units(X)
        if np.isnan(X).any():  # the checks need complete rows
            X = np.where(np.isnan(X), self.means_[self.labels_], X)
        problems = _diagnostics.diagnose(self, X, self.labels_, self._checks, self.covariances_)
        _diagnostics.warn(self, [*remarks, *problems], stacklevel=4)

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

    def _coordinates(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return validated rows' standardized coordinates, and what adds to their squared distance.

        That excess is infinite for a row off the training data's subspace. Any makes an outlier.
        """
        excess = np.where(self._standardizer.off_subspace(rows), np.inf, 0.0)
        return self._standardizer.transform(rows), excess

    def _transform_new_data(self, X: ArrayLike) -> tuple[Floats, Floats]:
        return self._coordinates(_validation.new_data(self, X))

    def _classify(self, rows: Floats) -> Integers:
        """Label validated rows."""
        coordinates, excess = self._coordinates(rows)
        return np.where(excess > 0, OUTLIER, self._label(coordinates))

    def _n_parameters(self) -> int:
        """Count the free parameters, for `bic` and `aic`."""
        p = self._mixture.n_features
        return int(np.count_nonzero(self.weights_)) * (1 + p + p * (p + 1) // 2) - 1

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit the mixture, and label the training rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training data. All values must be finite.
        y : None, default=None
            Ignored. It is there for scikit-learn's interface.

        Returns
        -------
        self : object
            The fitted estimator.

        Warns
        -----
        FitWarning
            If the data or the result show a problem that is known to mislead the method.
        ConvergenceWarning
            If the iteration stops at its limit.
        """
        rows = self._training_data(X)
        standardizer = self._choose_standardizer(rows)
        self._set_fitted(self._fit(rows, standardizer), standardizer, rows)
        return self

    def predict(self, X: ArrayLike, *, level: float | None = None) -> Integers:
        """Assign each row to its most probable cluster, or label it as an outlier.

        If constant or collinear columns made the method fit within a subspace, a row off that
        subspace is an outlier, unless `level` is 1.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to label.
        level : float or None, default=None
            With None, the method's own outlier rule applies. With a probability such as 0.99, the
            outliers are the rows outside every cluster's ellipsoid of that probability. With 1
            there are no outliers.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            Each row's cluster, counted from 0, or -1 for an outlier.
        """
        if level is None:
            return self._classify(_validation.new_data(self, X))
        if not 0 < check_scalar(level, "level", numbers.Real) <= 1:
            raise ValueError(f"level must be above 0 and at most 1, such as 0.99, not {level}.")
        coordinates, excess = self._transform_new_data(X)
        labels = for_rows(self._mixture, coordinates).classify(coordinates, level)
        return np.where((excess > 0) & (level < 1), OUTLIER, labels)

    def outlyingness(self, X: ArrayLike) -> Floats:
        """Compute each row's smallest squared Mahalanobis distance from any cluster.

        Use it to rank rows. With normal clusters, `predict(X, level=level)` labels a row as an
        outlier if this value exceeds the `level` quantile of the chi-squared distribution.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to measure. A row with missing values has fewer degrees of freedom, and so
            tends to get a smaller value.

        Returns
        -------
        outlyingness : ndarray of shape (n_samples,)
            The row minima of `mahalanobis(X)`. Larger is more outlying.
        """
        return self.mahalanobis(X).min(axis=1)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Compute each cluster's posterior probability, given that the row is not an outlier.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            The probability of each cluster. Each row sums to 1.
        """
        coordinates, _ = self._transform_new_data(X)
        return for_rows(self._mixture, coordinates).posteriors(coordinates).T

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Compute the squared Mahalanobis distance of each row from each cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to measure.

        Returns
        -------
        squared_distances : ndarray of shape (n_samples, n_components)
            The squared distances. If constant or collinear columns made the method fit within a
            subspace, they are infinite for a row off that subspace.
        """
        coordinates, excess = self._transform_new_data(X)
        distances = for_rows(self._mixture, coordinates).squared_distances(coordinates)
        return (distances + excess).T

    def score_samples(self, X: ArrayLike) -> Floats:
        """Compute the log density of the fitted mixture at each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate.

        Returns
        -------
        log_density : ndarray of shape (n_samples,)
            The log densities. If constant or collinear columns made the method fit within a
            subspace, this is the density on that subspace, and `-inf` for a row off it.
        """
        coordinates, excess = self._coordinates(rows := _validation.new_data(self, X))
        densities = for_rows(self._mixture, coordinates).log_density(coordinates) - excess / 2
        return densities + self._log_jacobians(rows) - self._standardizer.log_volumes(coordinates)

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Compute the mean log density of the rows.

        A few far outliers dominate this mean. For contaminated data, use `rmbc.robust_score`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate.
        y : None, default=None
            Ignored. It is there for scikit-learn's interface.

        Returns
        -------
        score : float
            The mean of `score_samples(X)`. Larger is better.
        """
        return float(self.score_samples(X).mean())

    def bic(self, X: ArrayLike) -> float:
        """Compute the Bayesian information criterion, as scikit-learn defines it.

        Outliers count like any other row, with their density under the clusters, so a few far ones
        dominate the result. To compare fits to contaminated data, use `rmbc.robust_score`, or
        evaluate every fit on the same rows with the outliers removed.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate.

        Returns
        -------
        bic : float
            `-2 * log_likelihood + n_parameters * log(n_samples)`. Lower is better.
        """
        log_densities = self.score_samples(X)
        return float(self._n_parameters() * math.log(len(log_densities)) - 2 * log_densities.sum())

    def aic(self, X: ArrayLike) -> float:
        """Compute the Akaike information criterion, as scikit-learn defines it.

        Outliers count like any other row, as they do in `bic`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to evaluate.

        Returns
        -------
        aic : float
            `-2 * log_likelihood + 2 * n_parameters`. Lower is better.
        """
        return float(-2 * self.score_samples(X).sum() + 2 * self._n_parameters())

    def sample(self, n_samples: int = 1) -> tuple[Floats, Integers]:
        """Draw rows from the fitted clusters, without outliers.

        The draws are seeded by the estimator's `random_state`.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows to draw.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The rows.
        labels : ndarray of shape (n_samples,)
            The cluster from which each row was drawn.
        """
        check_is_fitted(self)
        check_scalar(n_samples, "n_samples", numbers.Integral, min_val=1)
        rng = _validation.generator(self.random_state)
        coordinates, labels = self._mixture.sample(n_samples, rng)
        return self._drawn_rows(coordinates, rng), labels
