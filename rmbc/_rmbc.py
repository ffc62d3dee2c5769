"""RMBC, the paper's method: the general framework with the S-estimator as its base estimator.

A fit finds centres with K-Tau, builds a `starting_mixture` around them, and then iterates `SStep`.
`points` are the standardized data with the shape (p, n), and `floors` their `variance_floors`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmbc import _diagnostics, _s_estimator, _validation
from rmbc._base import Fit, MixtureEstimator
from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.distances import whiten_singular
from rmbc._kernels.jit import Floats
from rmbc._kernels.loss import BISQUARE, OPTIMAL, tuning_constant
from rmbc._kernels.scatter import s_step
from rmbc._ktau import (
    START_SAMPLE,
    densest_first,
    in_row_order,
    nearest_centre,
    solve,
    subsample,
    usual_starts,
)
from rmbc._r_sampling import Uniforms, check_stream
from rmbc._standardize import Standardizer, variance_floors
from rmbc.framework import fit_mixture
from rmbc.mixture import Mixture, feature_major, squared_radius

# The number of random subsets from which each cluster's initial S-estimate is chosen.
N_SCATTER_DRAWS = 20


class Normals(NamedTuple):
    """The state of the iteration: K normal components, and the points' distances from them.

    `whiteners` are the inverse Cholesky factors. `squared_distances` has the shape (K, n).
    """

    means: Floats
    covariances: Floats
    whiteners: Floats
    log_determinants: Floats
    squared_distances: Floats

    @classmethod
    def of(cls, mixture: Mixture, points: Floats) -> "Normals":
        """Take the components of a mixture, and compute the points' distances from them."""
        distances = mixture.squared_distances(points.T)
        return cls(mixture.means, mixture.covariances, *mixture.factors, distances)

    def copy(self) -> "Normals":
        """Return a copy whose arrays may be changed in place."""
        return Normals(*(array.copy() for array in self))


class SStep:
    """RMBC's `BaseStep`: normal densities, updated by a step of the S-estimator."""

    def __init__(self, points: Floats, floors: Floats) -> None:
        self.points, self.floors = points, floors

    def log_densities(self, components: Normals) -> Floats:
        """Return the normal log densities (K, n)."""
        constants = components.log_determinants + len(self.points) * LOG_2PI
        return -0.5 * (components.squared_distances + constants[:, None])

    def update(self, components: Normals, responsibilities: Floats) -> Normals:
        """Take one S-estimator step for each component whose responsibilities are not all zero."""
        new = components.copy()
        constant = tuning_constant(len(self.points)) ** 2
        for k in np.flatnonzero(responsibilities.max(axis=1) > 1e-100):
            state = new.means[k], new.covariances[k], new.whiteners[k], new.squared_distances[k]
            new.log_determinants[k] = s_step(
                self.points, responsibilities[k], OPTIMAL, constant, self.floors, *state
            )
        return new

    def divergence(self, new: Normals, old: Normals) -> float:
        """Return the sum of KL(new || old) over the components."""
        shifts = old.whiteners @ (new.means - old.means)[:, :, None]
        traces = np.sum(old.whiteners @ new.covariances * old.whiteners)
        log_ratios = np.sum(old.log_determinants - new.log_determinants)
        return float(0.5 * (traces + np.sum(shifts**2) - new.means.size + log_ratios))


def starting_mixture(
    points: Floats, centres: Floats, floors: Floats, rng: np.random.Generator
) -> Mixture:
    """Build a start by fitting a bisquare S-estimator to the points nearest to each centre.

    A group of at most 3p points is too small for that, and gets a spherical covariance. The weights
    count only the points inside some 0.999 ellipsoid.
    """
    n_components, p = centres.shape
    means = centres.copy()
    labels, nearest = nearest_centre(points, means)
    median_radius = squared_radius(p, 0.5)
    covariances = np.empty((n_components, p, p))
    for k in range(n_components):
        group = points.compress(labels == k, axis=1)
        if group.shape[1] > 3 * p:
            start = _s_estimator.random_start(group, floors, N_SCATTER_DRAWS, rng)
            ones = np.ones(group.shape[1])
            fit = _s_estimator.iterate(group, ones, BISQUARE, floors, start, 150, 1e-4)
            means[k] = fit.mean
            covariances[k] = fit.covariance * np.median(fit.squared_distances) / median_radius
        else:
            covariances[k] = np.eye(p) * np.median(nearest) / median_radius
        whiten_singular(covariances[k], floors, np.empty((p, p)))
    equal = np.full(n_components, 1 / n_components)
    distances = Mixture(equal, means, covariances).squared_distances(points.T)
    regular = distances.min(axis=0) <= squared_radius(p)
    counts = np.maximum(np.bincount(distances.argmin(axis=0)[regular], minlength=n_components), 1)
    return Mixture(counts / counts.sum(), means, covariances)


def iterate(
    base: SStep, start: Mixture, max_iter: int = 79, tol: float = 1e-4
) -> tuple[Mixture, int, bool]:
    """Run `fit_mixture` from `start`. Return (mixture, n_iter, converged)."""
    components = Normals.of(start, base.points)
    fit = fit_mixture(base, start.weights, components, max_iter=max_iter, tol=tol)
    mixture = Mixture(fit.weights, fit.components.means, fit.components.covariances)
    return mixture, fit.n_iter, fit.converged


class RMBC(MixtureEstimator):
    """Robust model-based clustering (González, Maronna, Yohai and Zamar).

    A Gaussian mixture that is fitted like EM from a K-Tau start, with S-estimators in place of the
    means and covariances. The fraction of outliers need not be known. The start depends on the
    features' relative scales, so standardise features that have different units.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    max_iter : int, default=79
        The maximum number of iterations. The default is the authors' limit.
    tol : float, default=1e-4
        The iteration stops when both the relative change of every weight and the sum of the
        components' Kullback-Leibler divergences from the previous step fall below this.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the random starts. Pass an int for a reproducible fit.
    start_stream : object, default=None
        A source of uniform numbers with a method `random(size)`. K-Tau's starts are drawn from it
        as R draws them, so R's numbers give R's starts. Each fit advances the stream. The
        S-estimator's starts still come from `random_state`.
    means_init : array-like of shape (n_components, n_features), default=None
        Initial means, which replace the search for a start. The clusters keep their order.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing weights, in decreasing order unless `means_init` is given.
    means_ : ndarray of shape (n_components, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components, n_features, n_features)
        The covariance matrix of each cluster. It is singular if a column is constant or collinear
        with others.
    labels_ : ndarray of shape (n_samples,)
        Each training row's most probable cluster, or -1 for a row outside every cluster's 0.999
        ellipsoid.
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
    >>> from rmbc import RMBC
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> RMBC(n_components=2, random_state=0).fit(X).labels_[[0, 1, 299]].tolist()
    [-1, 0, 1]
    """

    _checks = _diagnostics.S_ESTIMATE_CHECKS

    def __init__(
        self,
        n_components: int = 2,
        *,
        max_iter: int = 79,
        tol: float = 1e-4,
        random_state: _validation.Seed = None,
        start_stream: Uniforms | None = None,
        means_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.means_init = means_init
        self.start_stream = start_stream

    def _check_parameters(self) -> None:
        _validation.check_counts(self, "max_iter")
        _validation.check_number(self, "tol", 0)
        check_stream(self.start_stream)

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        _validation.require_more_rows_than_features(*X.shape)
        return Standardizer.spanned(X)

    def _fit_points(
        self, points: Floats, centres: Floats | None, rng: np.random.Generator
    ) -> tuple[Mixture, int, bool]:
        """Fit from `centres`, or from K-Tau's if None. Return (mixture, n_iter, converged)."""
        # R draws its starts from all rows, so a start_stream rules out subsampling.
        subset = points if self.start_stream is not None else subsample(points, START_SAMPLE, rng)
        if centres is None:
            ranked = densest_first(subset, rng)
            starts = usual_starts(subset, ranked, self.n_components, rng, self.start_stream)
            centres = in_row_order(points, solve(subset, starts)[0].centres)
        floors = variance_floors(points)
        start = starting_mixture(subset, centres, floors, rng)
        return iterate(SStep(points, floors), start, self.max_iter, self.tol)

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        rng, given = _validation.generator(self.random_state), self._given_start(X, standardizer)
        coordinates, centres = standardizer.transform(X), given.means if given else None
        mixture, n_iter, converged = self._fit_points(feature_major(coordinates), centres, rng)
        steps = _s_estimator.rounding_steps(X)
        # Rounded data can make a cluster collapse onto tied values. If so, refit with jitter.
        if _s_estimator.narrower_than_rounding(mixture, standardizer, steps):
            jittered = feature_major(standardizer.transform(_s_estimator.jitter(X, steps, rng)))
            mixture, n_iter, converged = self._fit_points(jittered, centres, rng)
        mixture = mixture if given else mixture.largest_first()
        return Fit(mixture, mixture.classify(coordinates), n_iter, converged)
