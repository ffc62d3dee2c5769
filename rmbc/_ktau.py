"""K-Tau: robust cluster centres, and the start of RMBC."""

from typing import Self

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin

from rmbc import _diagnostics, _validation
from rmbc._kernels.jit import Integers
from rmbc._standardize import Frame
from rmbc.mixture import feature_major
from rmbc.stages.centres import (
    MAX_STEPS,
    TOLERANCE,
    densest_first,
    in_row_order,
    nearest_centre,
    solve,
    usual_starts,
)


class KTau(ClusterMixin, BaseEstimator):
    """Robust k-means: the centres that minimise a tau-scale of the distances to them.

    The distances are Euclidean, so the result depends on the features' relative scales.
    Standardise features that have different units.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters K.
    max_iter : int, default=100
        The most steps from each of the twelve starts.
    tol : float, default=1e-6
        A run stops when its centres move by at most this share of the distances' M-scale.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (K, p)
    labels_ : ndarray of shape (n,)
        Each row's nearest centre. K-Tau ignores outliers but does not label them.
    tau_ : float
        The objective, in the data's unit.
    n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> import numpy as np
    >>> from rmbc import KTau
    >>> X = np.random.default_rng(0).normal(size=(400, 1))
    >>> X[:200] += 10
    >>> X[-20:] = 1000
    >>> abs(KTau(2, random_state=0).fit(X).cluster_centers_.round()).ravel().tolist()
    [10.0, 0.0]
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        max_iter: int = MAX_STEPS,
        tol: float = TOLERANCE,
        random_state: _validation.Seed = None,
    ) -> None:
        self.n_components = n_components
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Find the centres of the rows of X, of shape (n, p). `y` is ignored."""
        _validation.check_counts(self, "n_components", "max_iter")
        _validation.check_number(self, "tol", 0)
        rows = _validation.training_data(self, X, self.n_components)
        rng = _validation.generator(self.random_state)
        self._frame = Frame.scaled(rows)
        points = feature_major(self._frame.enter(rows))
        starts = usual_starts(points, densest_first(points, rng), self.n_components, rng)
        best = solve(points, starts, int(self.max_iter), float(self.tol))[0]
        self._centres = in_row_order(points, best.centres)
        self.cluster_centers_ = self._frame.restore_means(self._centres)
        self.labels_ = nearest_centre(points, self._centres)[0]
        self.tau_ = best.tau * self._frame.unit
        self.n_iter_, self.converged_ = best.n_iter, best.converged
        _diagnostics.warn(
            self, _diagnostics.diagnose(self, rows, self.labels_, _diagnostics.OF_CENTRES)
        )
        return self

    def predict(self, X: ArrayLike) -> Integers:
        """Give each row's nearest centre."""
        rows = _validation.new_data(self, X)
        return nearest_centre(feature_major(self._frame.enter(rows)), self._centres)[0]
