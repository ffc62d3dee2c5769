"""RMBC: the general framework with the S-estimator as its base."""

import numpy as np
from numpy.typing import ArrayLike

from rmbc import _diagnostics, _validation
from rmbc._base import Fit, MixtureEstimator
from rmbc._kernels.jit import Floats
from rmbc._r_sampling import Uniforms, check_stream
from rmbc._standardize import Frame
from rmbc.core.scales import variance_floors
from rmbc.mixture import Mixture, feature_major
from rmbc.stages import rounding
from rmbc.stages.centres import (
    START_SAMPLE,
    densest_first,
    in_row_order,
    solve,
    subsample,
    usual_starts,
)
from rmbc.stages.iteration import SStep, iterate, starting_mixture


class RMBC(MixtureEstimator):
    """Robust model-based clustering (González, Maronna, Yohai and Zamar).

    A Gaussian mixture fitted like EM, with S-estimators in place of means and covariances, from
    a K-Tau start. The share of outliers need not be known. The start depends on the features'
    relative scales, so standardise features that have different units.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters K.
    max_iter : int, default=79
        The authors' limit.
    tol : float, default=1e-4
        Bounds the last relative change of the weights, and the components' last KL divergence.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    start_stream : object with a method random(size), or None, default=None
        Uniform numbers from which K-Tau's starts are drawn as in R, so that R's numbers give R's
        starts. A fit uses them up. The S-estimator's starts still come from `random_state`.
    means_init : array-like of shape (K, p) or None, default=None
        Start from these means alone, and keep the clusters in their order.

    Attributes
    ----------
    weights_ : ndarray of shape (K,)
        In decreasing order.
    means_ : ndarray of shape (K, p)
    covariances_ : ndarray of shape (K, p, p)
        Singular if a column is constant or collinear with others.
    labels_ : ndarray of shape (n,)
        The most probable cluster, or -1 outside every cluster's 0.999 ellipsoid.
    n_iter_ : int
    converged_ : bool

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

    _symptoms = _diagnostics.OF_S_ESTIMATES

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

    def _choose_frame(self, X: Floats) -> Frame:
        _validation.require_more_rows_than_features(*X.shape)
        return Frame.spanned(X)

    def _fit_points(
        self, points: Floats, centres: Floats | None, rng: np.random.Generator
    ) -> tuple[Mixture, int, bool]:
        # R draws its starts among all rows.
        some = points if self.start_stream is not None else subsample(points, START_SAMPLE, rng)
        if centres is None:
            ranked = densest_first(some, rng)
            starts = usual_starts(some, ranked, self.n_components, rng, self.start_stream)
            centres = in_row_order(points, solve(some, starts)[0].centres)
        floors = variance_floors(points)
        start = starting_mixture(some, centres, floors, rng)
        return iterate(SStep(points, floors), start, self.max_iter, self.tol)

    def _fit(self, X: Floats, frame: Frame) -> Fit:
        rng, given = _validation.generator(self.random_state), self._given_start(X, frame)
        coordinates, centres = frame.enter(X), given.means if given else None
        mixture, n_iter, converged = self._fit_points(feature_major(coordinates), centres, rng)
        steps = rounding.grid_steps(X)
        if rounding.collapsed(mixture, frame, steps):
            dithered = feature_major(frame.enter(rounding.dither(X, steps, rng)))
            mixture, n_iter, converged = self._fit_points(dithered, centres, rng)
        mixture = mixture if given else mixture.largest_first()
        return Fit(mixture, mixture.classify(coordinates), n_iter, converged)
