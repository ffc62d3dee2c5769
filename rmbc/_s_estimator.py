"""The S-estimator of multivariate location and scatter, with breakdown point 1/2.

`SEstimator` and RMBC's start both use `random_start` and `iterate`. An S-estimate can collapse onto
the ties in rounded data, so the functions with which RMBC detects and avoids that are here too.
`points` are the standardized data with the shape (p, n), and `floors` their `variance_floors`.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rmbc import _diagnostics, _validation
from rmbc._compat import LoadsOldPickles
from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats
from rmbc._kernels.loss import LOSSES, Loss, tuning_constant
from rmbc._kernels.scatter import concentrate, s_step
from rmbc._kernels.selection import random_subsets
from rmbc._standardize import Standardizer, variance_floors
from rmbc.mixture import Mixture, feature_major


class Scatter(NamedTuple):
    """An S-estimate, with the points' squared Mahalanobis distances from it."""

    mean: Floats
    covariance: Floats
    squared_distances: Floats
    n_iter: int
    converged: bool


def random_start(
    points: Floats, floors: Floats, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return an initial mean and covariance, chosen from `n_draws` random sets of p + 1 points.

    Each set's estimate is refitted to the half of the points nearest to it. The one whose half has
    the smallest ellipsoid wins.
    """
    p, n = points.shape
    means, covariances = np.empty((n_draws, p)), np.empty((n_draws, p, p))
    sizes = [
        concentrate(points, rows, floors, means[draw], covariances[draw])
        for draw, rows in enumerate(random_subsets(rng, n, p + 1, n_draws))
    ]
    best = np.argmin(sizes)
    return means[best], covariances[best]


def iterate(
    points: Floats,
    weights: Floats,
    loss: Loss,
    floors: Floats,
    start: tuple[Floats, Floats],
    max_iter: int,
    tol: float,
) -> Scatter:
    """Take S-estimator steps until the relative change of det(covariance)^(1/p) is below `tol`."""
    p, n = points.shape
    mean, covariance = start[0].copy(), start[1].copy()
    whitener, distances = np.empty((p, p)), np.empty(n)
    whiten_singular(covariance, floors, whitener)
    mahalanobis(points, mean, whitener, distances)
    constant, previous = tuning_constant(p, loss) ** 2, np.inf
    for iteration in range(1, max_iter + 1):
        log_determinant = s_step(
            points, weights, loss, constant, floors, mean, covariance, whitener, distances
        )
        if abs(log_determinant - previous) < p * tol:
            return Scatter(mean, covariance, distances, iteration, True)
        previous = log_determinant
    return Scatter(mean, covariance, distances, max_iter, False)


def rounding_steps(X: Floats) -> Floats:
    """Return the step to which each feature was rounded, or 0 if it does not look rounded."""
    steps = np.zeros(X.shape[1])
    for j, gaps in enumerate(np.diff(np.sort(X.T, axis=1), axis=1)):
        smallest = gaps.min(where=gaps > 0, initial=np.inf)
        # A feature looks rounded if it has a tie, or if its smallest gap occurs twice.
        if smallest < np.inf and np.count_nonzero(gaps <= smallest * (1 + 1e-6)) > 1:
            steps[j] = smallest
    return steps


def narrower_than_rounding(mixture: Mixture, standardizer: Standardizer, steps: Floats) -> bool:
    """Return whether any component is narrower than the rounding error in some direction."""
    if not steps.any():
        return False
    # The rounding error is uniform, with variance step^2 / 12 in each feature.
    error = np.diag(steps / standardizer.unit / np.sqrt(12))
    if standardizer.basis is not None:
        error = standardizer.basis.T @ error
    return bool(np.linalg.norm(mixture.factors[0] @ error, ord=2, axis=(1, 2)).max() > 1)


def jitter(X: Floats, steps: Floats, rng: np.random.Generator) -> Floats:
    """Move each rounded value to a uniformly random position within its rounding interval."""
    return X + steps * rng.uniform(-0.5, 0.5, X.shape)


class SEstimator(LoadsOldPickles, BaseEstimator):
    """Robust location and scatter: the smallest ellipsoid whose distances have M-scale 1.

    Up to half of the weight may lie on outliers. The scatter is consistent for the covariance
    of a normal distribution. If half of the weight lies on a hyperplane, so does the estimate.

    Parameters
    ----------
    loss : {"optimal", "bisquare"}, default="optimal"
        The loss function of the M-scale: the paper's, or Tukey's bisquare.
    n_starts : int, default=100
        The number of random sets of `n_features + 1` rows from which the start is chosen.
    max_iter : int, default=500
        The maximum number of iterations.
    tol : float, default=1e-10
        The iteration stops when the relative change of `det(covariance) ** (1 / n_features)` is
        below this.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the random starts. Pass an int for a reproducible fit.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The robust mean.
    covariance_ : ndarray of shape (n_features, n_features)
        The robust covariance matrix.
    n_iter_ : int
        The number of iterations run.
    converged_ : bool
        Whether the iteration met `tol` within `max_iter` iterations.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`. Set only if they are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from rmbc import SEstimator
    >>> X = np.random.default_rng(0).normal(5, 1, size=(500, 2))
    >>> X[:100] = 1000
    >>> SEstimator(random_state=0).fit(X).location_.round().tolist()
    [5.0, 5.0]
    """

    _nanoseconds = 20  # see MixtureEstimator

    def __init__(
        self,
        loss: str = "optimal",
        *,
        n_starts: int = 100,
        max_iter: int = 500,
        tol: float = 1e-10,
        random_state: _validation.Seed = None,
    ) -> None:
        self.loss = loss
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the location and scatter.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training data. All values must be finite, and there must be more rows than features.
        y : None, default=None
            Ignored. It is there for scikit-learn's interface.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights of the rows. A weight of 2 counts a row twice, and 0 leaves it
            out. None gives all rows the same weight.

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
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {self.loss!r}.")
        _validation.check_counts(self, "n_starts", "max_iter")
        _validation.check_number(self, "tol", 0)
        rows = _validation.training_data(self, X, 1)
        weights = _validation.check_weights(sample_weight, len(rows))
        rows, weights = rows[weights > 0], weights[weights > 0] / weights.max()
        _validation.require_more_rows_than_features(*rows.shape)
        self._standardizer = Standardizer.spanned(rows)
        points = feature_major(self._standardizer.transform(rows))
        floors = variance_floors(points)
        # random_start takes no weights, so resample the rows in proportion to theirs.
        ticks = (np.arange(len(rows)) + 0.5) * weights.mean()
        resampled = points.take(np.searchsorted(weights.cumsum(), ticks), axis=1)
        start = random_start(
            resampled, floors, self.n_starts, _validation.generator(self.random_state)
        )
        fit = iterate(points, weights, LOSSES[self.loss], floors, start, self.max_iter, self.tol)
        self._normal = Mixture(np.ones(1), fit.mean[None], fit.covariance[None])
        self.location_ = self._standardizer.inverse_transform_means(fit.mean)
        self.covariance_ = self._standardizer.inverse_transform_covariances(fit.covariance)
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged
        labels = self._normal.classify(points.T)
        problems = _diagnostics.diagnose(
            self, rows, labels, _diagnostics.SINGLE_SCATTER_CHECKS, self.covariance_[None]
        )
        _diagnostics.warn(self, problems)
        return self

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Compute each row's squared Mahalanobis distance from the location.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to measure.

        Returns
        -------
        squared_distances : ndarray of shape (n_samples,)
            The squared distances. If a column was constant or collinear in the training data, the
            distance of a row that breaks this relation is infinite.
        """
        rows = _validation.new_data(self, X)
        distances = self._normal.squared_distances(self._standardizer.transform(rows))[0]
        return np.where(self._standardizer.off_subspace(rows), np.inf, distances)
