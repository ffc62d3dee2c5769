"""The S-estimator of multivariate location and scatter, with breakdown point 1/2."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rmbc import _diagnostics, _validation
from rmbc._kernels.jit import Floats
from rmbc._kernels.loss import LOSSES
from rmbc._standardize import Frame
from rmbc.core.scales import variance_floors
from rmbc.mixture import Mixture, feature_major
from rmbc.stages.scatter import iterate, random_start


class SEstimator(BaseEstimator):
    """Robust location and scatter: the smallest ellipsoid whose distances have M-scale 1.

    Up to half of the weight may lie on outliers. The scatter is consistent for the covariance
    of a normal distribution. If half of the weight lies on a hyperplane, so does the estimate.

    Parameters
    ----------
    loss : {"optimal", "bisquare"}, default="optimal"
        The paper's loss, or Tukey's.
    n_starts : int, default=100
        The number of random sets of p + 1 rows from which the start is chosen.
    max_iter : int, default=500
    tol : float, default=1e-10
        Stop when det(covariance)^(1/p) changes by less than this share.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the start.

    Attributes
    ----------
    location_ : ndarray of shape (p,)
    covariance_ : ndarray of shape (p, p)
    n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> import numpy as np
    >>> from rmbc import SEstimator
    >>> X = np.random.default_rng(0).normal(5, 1, size=(500, 2))
    >>> X[:100] = 1000
    >>> SEstimator(random_state=0).fit(X).location_.round().tolist()
    [5.0, 5.0]
    """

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
        """Estimate from the rows of X. A weight of 2 counts a row twice. `y` is ignored."""
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {self.loss!r}.")
        _validation.check_counts(self, "n_starts", "max_iter")
        _validation.check_number(self, "tol", 0)
        rows = _validation.training_data(self, X, 1)
        weights = _validation.check_weights(sample_weight, len(rows))
        rows, weights = rows[weights > 0], weights[weights > 0] / weights.max()
        _validation.require_more_rows_than_features(*rows.shape)
        self._frame = Frame.spanned(rows)
        points = feature_major(self._frame.enter(rows))
        floors = variance_floors(points)
        # The start takes no weights, so it gets each row about as often as its weight says.
        ticks = (np.arange(len(rows)) + 0.5) * weights.mean()
        resampled = points.take(np.searchsorted(weights.cumsum(), ticks), axis=1)
        start = random_start(
            resampled, floors, self.n_starts, _validation.generator(self.random_state)
        )
        fit = iterate(points, weights, LOSSES[self.loss], floors, start, self.max_iter, self.tol)
        self._normal = Mixture(np.ones(1), fit.mean[None], fit.covariance[None])
        self.location_ = self._frame.restore_means(fit.mean)
        self.covariance_ = self._frame.restore_covariances(fit.covariance)
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged
        labels = self._normal.classify(points.T)
        found = _diagnostics.diagnose(
            self, rows, labels, _diagnostics.OF_ONE_SCATTER, self.covariance_[None]
        )
        _diagnostics.warn(self, found)
        return self

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """Give each row's squared Mahalanobis distance."""
        rows = _validation.new_data(self, X)
        distances = self._normal.squared_distances(self._frame.enter(rows))[0]
        return np.where(self._frame.off_subspace(rows), np.inf, distances)
