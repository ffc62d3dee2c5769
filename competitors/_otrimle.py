"""OTRIMLE: the optimally tuned robust improper maximum likelihood estimator."""

import math

import numpy as np
from numpy.typing import ArrayLike

from competitors._otrimle_grid import GRID, RimleFit, RimleProblem
from competitors._otrimle_start import starting_labels
from rmbc import _diagnostics, _validation
from rmbc._base import Fit, MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, Mixture, feature_major

_RESCALE_ADVICE = (
    "The grid ignores the data's unit: rescale them so that a cluster's spread is about 1."
)


def _order_by_cluster(X: Floats, labels: Integers) -> Integers:
    """Order rows so that runs of them share a cluster, and can be skipped by the others."""
    groups = [X[labels == k] for k in range(labels.max() + 1)]
    distances = [((X - group.mean(axis=0)) ** 2).sum(axis=1) for group in groups]
    return np.argsort(np.argmin(distances, axis=0), kind="stable")


class OTRIMLE(MixtureEstimator):
    """A Gaussian mixture plus a constant noise density (Coretto and Hennig).

    Fits the model for each of 50 noise densities from 0 to 1, and keeps the fit whose clusters
    look most normal, as the R package otrimle 2.0 does. At most half of the data are noise. The
    grid is fixed, so the result depends on the data's unit; a warning tells when an end of
    the grid has cut the search short.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters K.
    eigenvalue_ratio : float, default=20
        The bound on the largest eigenvalue over the smallest, across all covariances.
    start : {"raw", "svd"}, default="raw"
        The coordinates in which the first partition is agglomerated. "raw" is what the package
        does today. "svd" is what it did when the paper was run, and is mostly worse.
    log_density : float or None, default=None
        Fix the log of the noise density, which gives RIMLE.
    max_iter : int, default=500
    tol : float, default=1e-6
        A fit stops when its log likelihood changes by less than this.
    random_state : int, RandomState, Generator or None, default=0
        Used only by the fallback starts, when a group's rows are all equal.
    means_init : array-like of shape (K, p) or None, default=None
        Start from these means alone, and keep the clusters in their order.

    Attributes
    ----------
    weights_ : ndarray of shape (K,)
        Scaled to sum to 1 without the noise.
    means_, covariances_ : ndarray of shapes (K, p), (K, p, p)
    labels_ : ndarray of shape (n,)
        The most probable component; -1 is the noise.
    noise_weight_, log_density_ : float
        The noise component's weight and log density.
    criterion_ : float
        The clusters' distance from normality.
    start_labels_ : ndarray of shape (n,)
    n_iter_ : int
    converged_ : bool
        Both of the chosen fit.

    Examples
    --------
    >>> import numpy as np
    >>> from competitors import OTRIMLE
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[150:] += 8
    >>> X[0] = 100
    >>> labels = OTRIMLE(n_components=2).fit(X).labels_
    >>> int(labels[0]), sorted(labels[[1, 299]].tolist())
    (-1, [0, 1])
    """

    _symptoms = _diagnostics.OF_BOUNDED_EIGENVALUES

    def __init__(
        self,
        n_components: int = 2,
        *,
        eigenvalue_ratio: float = 20.0,
        start: str = "raw",
        log_density: float | None = None,
        max_iter: int = 500,
        tol: float = 1e-6,
        random_state: _validation.Seed = 0,
        means_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.eigenvalue_ratio = eigenvalue_ratio
        self.start = start
        self.log_density = log_density
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.means_init = means_init

    def _check_parameters(self) -> None:
        if self.start not in ("raw", "svd"):
            raise ValueError(f"start must be 'raw' or 'svd', not {self.start!r}.")
        _validation.check_counts(self, "max_iter")
        _validation.check_number(self, "tol", 0)
        _validation.check_number(self, "eigenvalue_ratio", 1, below=1e12)
        if self.log_density is not None:
            _validation.check_number(self, "log_density", -np.inf, below=600)

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        return Standardizer.centred(X)

    def _tune(self, problem: RimleProblem) -> tuple[RimleFit | None, tuple[str, ...]]:
        """Give the best fit of the grid, and a warning if its end has cut the search short."""
        best, capped = None, False
        for fit in problem.grid_fits():
            capped = capped or bool(np.isfinite(fit.state.cap_levels).any())
            # The margin gives a tie to the smaller density, whatever the rounding.
            margin = 1e-12 if best is not None and fit.log_density < best.log_density else -1e-12
            if best is None or fit.criterion < best.criterion + margin:
                best = fit
        if best is None:
            return None, ()
        # Ties go to the low end, so a choice there is sound if the grid spans the data's
        # densities: the noise cap acts further up, but not yet here.
        spanned = capped and not best.always_capped
        if best.log_density == GRID[-1] or (best.log_density <= GRID[1] and not spanned):
            choice = f"OTRIMLE chose the log density {best.log_density:g}, at an end of its grid."
            return best, (f"{choice} {_RESCALE_ADVICE}",)
        return best, ()

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        coordinates = standardizer.transform(X)
        needed = self.n_components + math.ceil(len(X) / 2) + 1
        if _validation.count_distinct(X, needed) < needed:
            raise ValueError(
                f"Half of the n_samples={len(X)} rows may be noise, so {self.n_components} "
                f"clusters need {needed} distinct rows. Lower n_components, or use RMBC."
            )
        if given := self._given_start(X, standardizer):
            self.start_labels_ = given.cores()
        else:
            rng = _validation.generator(self.random_state)
            self.start_labels_ = starting_labels(coordinates, self.n_components, self.start, rng)
        order = _order_by_cluster(coordinates, self.start_labels_)
        settings = float(self.eigenvalue_ratio), int(self.max_iter), float(self.tol)
        problem = RimleProblem(
            feature_major(coordinates[order]), self.start_labels_[order], *settings
        )
        if self.log_density is None:
            fit, remarks = self._tune(problem)
        else:
            fit, remarks = problem.fit(float(self.log_density)), ()
        if fit is None:
            raise ValueError(
                "No noise density gave a fit: a cluster emptied, or the densities left the range "
                "of floating point. Lower n_components, or rescale the data."
            )
        self.noise_weight_, self.log_density_ = fit.noise_weight, float(fit.log_density)
        self.criterion_ = fit.criterion
        state = fit.state
        self._mixture = Mixture(state.weights / state.weights.sum(), state.means, state.covariances)
        return Fit(self._mixture, self._label(coordinates), fit.n_iter, fit.converged, remarks)

    def _label(self, coordinates: Floats) -> Integers:
        joint = self._mixture.log_joint(self._mixture.squared_distances(coordinates))
        with np.errstate(divide="ignore"):
            noise = np.log(self.noise_weight_ / (1 - self.noise_weight_)) + self.log_density_
        return np.where(joint.max(axis=0) < noise, OUTLIER, joint.argmax(axis=0))
