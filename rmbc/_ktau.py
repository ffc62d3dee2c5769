"""K-Tau, a robust k-means: its starts, the runs from them, and the `KTau` estimator.

RMBC and other mixture estimators use the functions here to find their initial centres. `points` are
the standardized data with the shape (p, n). `ranked` is the result of `densest_first`.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin

from rmbc import _diagnostics, _validation
from rmbc._compat import LoadsOldPickles
from rmbc._kernels.centres import assign_nearest, run_kmeans, run_ktau
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import nearest_neighbours, random_subsets
from rmbc._r_sampling import Uniforms, sample
from rmbc._standardize import Standardizer
from rmbc.mixture import feature_major

N_KMEANS_RUNS = 20
N_RANDOM_STARTS = 10
N_NEIGHBOURS = 10
MAX_STEPS = 100
TOLERANCE = 1e-6
# The neighbour search is quadratic, so above this many points it takes a random subsample.
NEIGHBOUR_SAMPLE = 4000
# RMBC's start uses at most this many points. That is enough, and they fit in the CPU's cache.
START_SAMPLE = 50_000


class Solution(NamedTuple):
    """The result of running K-Tau from one start."""

    centres: Floats
    tau: float
    n_iter: int
    converged: bool


def nearest_centre(points: Floats, centres: Floats) -> tuple[Integers, Floats]:
    """Return each point's nearest centre, and its squared distance from that centre."""
    labels, distances = np.empty(points.shape[1], np.int64), np.empty(points.shape[1])
    assign_nearest(points, np.array(centres, order="C"), labels, distances)
    return labels, distances


def subsample(points: Floats, max_size: int, rng: np.random.Generator) -> Floats:
    """Return a random subset of `max_size` points, or all points if there are no more."""
    n = points.shape[1]
    return points if n <= max_size else points.take(rng.choice(n, max_size, replace=False), axis=1)


def densest_first(points: Floats, rng: np.random.Generator) -> Floats:
    """Return the points as rows, sorted from the densest neighbourhood to the sparsest.

    Sparsity is the mean reachability distance to the nearest neighbours, as in the local outlier
    factor. Of more than NEIGHBOUR_SAMPLE points, only a random subset is returned.
    """
    points = subsample(points, NEIGHBOUR_SAMPLE, rng)
    shape = points.shape[1], min(N_NEIGHBOURS, points.shape[1] - 1)
    neighbours, distances = np.empty(shape, np.int64), np.empty(shape)
    nearest_neighbours(points, neighbours, distances)
    sparsity = np.sqrt(np.maximum(distances, distances[neighbours, -1])).mean(axis=1)
    # Points with the same neighbours tie. Round, so that rounding error does not break the tie.
    ranks = np.round(sparsity / max(np.median(sparsity), 1e-100), 9)
    return points.T[np.argsort(ranks, kind="stable")]


def density_guided_start(ranked: Floats, n_components: int) -> Floats:
    """Choose centres among the densest points, each as far as possible from those before it."""
    fraction = max(0.5, 0.96 * (1 - 1.5 / n_components))
    dense = feature_major(ranked[: max(int(fraction * len(ranked)), n_components)])
    chosen = [nearest_centre(dense, ranked[:1])[1].argmax()]
    while len(chosen) < n_components:
        chosen.append(nearest_centre(dense, dense.T[chosen])[1].argmax())
    return dense.T[chosen]


def usual_starts(
    points: Floats,
    ranked: Floats,
    n_components: int,
    rng: np.random.Generator,
    stream: Uniforms | None = None,
) -> list[Floats]:
    """Return twelve starts: the best k-means solution, ten random ones, and a density-guided one.

    With a `stream`, the random rows are drawn from it as R draws them.
    """
    n, n_draws = points.shape[1], N_KMEANS_RUNS + N_RANDOM_STARTS
    if stream is None:
        rows = random_subsets(rng, n, n_components, n_draws)
    else:
        rows = np.array([sample(stream, n, n_components) for _ in range(n_draws)])
    drawn = np.ascontiguousarray(points.T[rows])
    inertias = [run_kmeans(points, centres, MAX_STEPS) for centres in drawn[:N_KMEANS_RUNS]]
    best = drawn[np.argmin(inertias)]
    return [best, *drawn[N_KMEANS_RUNS:], density_guided_start(ranked, n_components)]


def solve(
    points: Floats, starts: Iterable[Floats], max_iter: int = MAX_STEPS, tol: float = TOLERANCE
) -> list[Solution]:
    """Run K-Tau from each start, and return the solutions with the best (lowest tau) first."""
    solutions = []
    for start in starts:
        centres = np.array(start, order="C")
        solutions.append(Solution(centres, *run_ktau(points, centres, max_iter, tol)))
    return sorted(solutions, key=lambda solution: solution.tau)


def in_row_order(points: Floats, centres: Floats) -> Floats:
    """Sort the centres by the first point assigned to each.

    Runs that find the same centres in a different order then give the same labels.
    """
    labels, _ = nearest_centre(points, centres)
    first = [np.argmax(np.append(labels == k, True)) for k in range(len(centres))]
    return centres[np.argsort(first, kind="stable")]


class KTau(LoadsOldPickles, ClusterMixin, BaseEstimator):
    """Robust k-means: the centres that minimise a tau-scale of the distances to them.

    The distances are Euclidean, so the result depends on the features' relative scales.
    Standardise features that have different units.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    max_iter : int, default=100
        The maximum number of iterations from each of the twelve starts.
    tol : float, default=1e-6
        A run stops when its centres move by at most this fraction of the distances' M-scale.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the random starts. Pass an int for a reproducible fit.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_components, n_features)
        The centres.
    labels_ : ndarray of shape (n_samples,)
        Each training row's nearest centre. K-Tau resists outliers, but does not label them.
    tau_ : float
        The minimised tau-scale, in the data's unit.
    n_iter_ : int
        The number of iterations of the best run.
    converged_ : bool
        Whether the best run met `tol` within `max_iter` iterations.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`. Set only if they are all strings.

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
        """Find the centres, and label the training rows.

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
        _validation.check_counts(self, "n_components", "max_iter")
        _validation.check_number(self, "tol", 0)
        rows = _validation.training_data(self, X, self.n_components)
        rng = _validation.generator(self.random_state)
        self._standardizer = Standardizer.scaled(rows)
        points = feature_major(self._standardizer.transform(rows))
        starts = usual_starts(points, densest_first(points, rng), self.n_components, rng)
        best = solve(points, starts, int(self.max_iter), float(self.tol))[0]
        self._centres = in_row_order(points, best.centres)
        self.cluster_centers_ = self._standardizer.inverse_transform_means(self._centres)
        self.labels_ = nearest_centre(points, self._centres)[0]
        self.tau_ = best.tau * self._standardizer.unit
        self.n_iter_, self.converged_ = best.n_iter, best.converged
        _diagnostics.warn(
            self, _diagnostics.diagnose(self, rows, self.labels_, _diagnostics.CENTRE_CHECKS)
        )
        return self

    def predict(self, X: ArrayLike) -> Integers:
        """Assign each row to its nearest centre.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to label.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            The index of each row's nearest centre. No row is labelled as an outlier.
        """
        rows = _validation.new_data(self, X)
        return nearest_centre(feature_major(self._standardizer.transform(rows)), self._centres)[0]
