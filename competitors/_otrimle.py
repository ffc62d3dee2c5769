"""OTRIMLE: the optimally tuned robust improper maximum likelihood estimator.

Every fit starts from one partition, in which the sparser half of the rows is noise and the denser
half is clustered by agglomeration.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from competitors import _partition
from competitors._rimle import GRID, RimleFit, RimleProblem
from rmbc import _diagnostics, _validation
from rmbc._base import Fit, MixtureEstimator
from rmbc._findings import Finding, Remedy
from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import Standardizer
from rmbc.mixture import Mixture, feature_major, label_with_noise

_RESCALE_ADVICE = "The grid is fixed, so rescale the data until a cluster's spread is about 1."


def _order_by_cluster(X: Floats, labels: Integers) -> Integers:
    """Return an order that puts each cluster's rows together, so that others can skip them."""
    groups = [X[labels == k] for k in range(labels.max() + 1)]
    distances = [((X - group.mean(axis=0)) ** 2).sum(axis=1) for group in groups]
    return np.argsort(np.argmin(distances, axis=0), kind="stable")


class OTRIMLE(MixtureEstimator):
    """A Gaussian mixture plus a constant noise density (Coretto and Hennig).

    Fits the model for each of 50 noise densities from 0 to 1, and keeps the fit whose clusters look
    most normal, as the R package otrimle 2.0 does. At most half of the data can be noise. The grid
    of densities is fixed, so the result depends on the data's unit. A warning is issued if the best
    density may lie beyond an end of the grid.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    eigenvalue_ratio : float, default=20
        The upper bound on the ratio of the largest eigenvalue to the smallest, over all
        covariances. With `numpy.inf` only the limit of the arithmetic is left, a ratio of 1e12.
    start : {"raw", "svd"}, default="raw"
        The coordinates in which the starting partition is computed. "raw" is what the R package
        does today. "svd" is what it did when the paper's study was run, and is usually worse.
    log_density : float or None, default=None
        The log of the noise density. If given, the grid is not searched, which gives RIMLE.
    max_iter : int, default=500
        The maximum number of iterations for each noise density.
    tol : float, default=1e-6
        A fit stops when its log likelihood changes by less than this.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the fallback starts, which are used only if all rows of a starting group are equal.
    means_init : array-like of shape (n_components, n_features) or None, default=None
        Initial means. If given, they are the only start, and the clusters keep their order.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing proportion of each cluster, scaled to sum to 1 without the noise.
    means_ : ndarray of shape (n_components, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components, n_features, n_features)
        The covariance of each cluster.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable component, with -1 for the noise.
    noise_weight_ : float
        The mixing proportion of the noise.
    log_density_ : float
        The log of the noise density, as chosen or as given.
    criterion_ : float
        The clusters' weighted mean distance from normality. Smaller is better.
    start_labels_ : ndarray of shape (n_samples,)
        The starting partition, with -1 for the noise.
    n_iter_ : int
        The number of iterations of the chosen fit.
    converged_ : bool
        Whether the chosen fit converged.
    n_features_in_ : int
        The number of features seen during `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features. It is set only if `X` has column names that are all strings.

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

    _checks = _diagnostics.BOUNDED_EIGENVALUE_CHECKS
    _nanoseconds = 80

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
        _validation.eigenvalue_bound(self)
        if self.log_density is not None:
            _validation.check_number(self, "log_density", -np.inf, below=600)

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        return Standardizer.centred(X)

    def _tune(self, problem: RimleProblem) -> tuple[RimleFit | None, tuple[Finding, ...]]:
        """Return the best fit on the grid, and a warning if a better one may lie beyond it."""
        best, capped = None, False
        for fit in problem.grid_fits():
            capped = capped or bool(np.isfinite(fit.state.cap_levels).any())
            # With this margin the smaller density wins a tie, regardless of rounding.
            margin = 1e-12 if best is not None and fit.log_density < best.log_density else -1e-12
            if best is None or fit.criterion < best.criterion + margin:
                best = fit
        if best is None:
            return None, ()
        # Ties go to the low end. A choice there needs no warning if the grid spans the data's
        # densities, that is, if the noise cap acts at a larger density but not throughout this fit.
        spanned = capped and not best.always_capped
        if best.log_density == GRID[-1] or (best.log_density <= GRID[1] and not spanned):
            choice = f"OTRIMLE chose the log density {best.log_density:g}, at an end of its grid."
            return best, (Finding(f"{choice} {_RESCALE_ADVICE}"),)
        return best, ()

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        coordinates = standardizer.transform(X)
        needed = self.n_components + math.ceil(len(X) / 2) + 1
        if _validation.count_distinct(X, needed) < needed:
            text = (
                f"Half of the {len(X)} rows may be noise, so {self.n_components} clusters need "
                f"{needed} distinct rows."
            )
            raise ValueError(Finding(text, Remedy.LOWER_K, Remedy.USE_RMBC))
        if given := self._given_start(X, standardizer):
            self.start_labels_ = given.cores()
        else:
            rng = _validation.generator(self.random_state)
            self.start_labels_ = _partition.with_noise(
                coordinates, self.n_components, self.start, rng
            )
        order = _order_by_cluster(coordinates, self.start_labels_)
        settings = _validation.eigenvalue_bound(self), int(self.max_iter), float(self.tol)
        problem = RimleProblem(
            feature_major(coordinates[order]), self.start_labels_[order], *settings
        )
        if self.log_density is None:
            fit, remarks = self._tune(problem)
        else:
            fit, remarks = problem.fit(float(self.log_density)), ()
        if fit is None:
            text = (
                "No noise density gave a fit: a cluster emptied, or the densities left the range "
                "of floating point."
            )
            raise ValueError(Finding(text, Remedy.LOWER_K, "rescale the data"))
        self.noise_weight_, self.log_density_ = fit.noise_weight, float(fit.log_density)
        self.criterion_ = fit.criterion
        state = fit.state
        self._mixture = Mixture(state.weights / state.weights.sum(), state.means, state.covariances)
        return Fit(self._mixture, self._label(coordinates), fit.n_iter, fit.converged, remarks)

    def _label(self, coordinates: Floats) -> Integers:
        return label_with_noise(self._mixture, coordinates, self.noise_weight_, self.log_density_)
