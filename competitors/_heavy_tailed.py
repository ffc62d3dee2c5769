"""TMixture and ContaminatedMixture, with the starts and the EM that both use."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from competitors._tails import ContaminatedNormals, StudentMixture, TailedMixture
from rmbc import _diagnostics, _ktau, _validation
from rmbc._base import Fit, MixtureEstimator
from rmbc._diagnostics import Evidence
from rmbc._kernels.densities import posteriors
from rmbc._kernels.distances import whiten_singular
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.moments import weighted_moments
from rmbc._rmbc import starting_mixture
from rmbc._standardize import Standardizer, column_scales, variance_floors
from rmbc.mixture import OUTLIER, Mixture, feature_major, squared_radius

N_SOLUTIONS = 4
_SAME_TAU = 1e-3


def _spherical_mixture(points: Floats, means: Floats) -> Mixture:
    """Return spherical clusters whose common variance matches the median distance to a mean."""
    n_components, p = means.shape
    distances = _ktau.nearest_centre(points, means)[1]
    variance = max(np.median(distances) / squared_radius(p, 0.5), variance_floors(points).max())
    return Mixture(
        np.full(n_components, 1 / n_components),
        means,
        np.tile(variance * np.eye(p), (n_components, 1, 1)),
    )


def _starting_centres(points: Floats, n_components: int, rng: np.random.Generator) -> list[Floats]:
    """Return the centres of the best distinct K-Tau solutions, and those of k-means."""
    starts = _ktau.usual_starts(points, _ktau.densest_first(points, rng), n_components, rng)
    distinct: list[_ktau.Solution] = []
    for solution in _ktau.solve(points, starts):
        if not distinct or solution.tau > (1 + _SAME_TAU) * distinct[-1].tau:
            distinct.append(solution)
    found = [*(solution.centres for solution in distinct[:N_SOLUTIONS]), starts[0]]
    return [_ktau.in_row_order(points, each) for each in found]


def robust_starts(
    points: Floats, n_components: int, floors: Floats, rng: np.random.Generator
) -> Iterator[Mixture]:
    """Yield S-estimates around each set of starting centres, which is how RMBC starts."""
    for means in _starting_centres(points, n_components, rng):
        yield starting_mixture(points, means, floors, rng)


def standardised_starts(
    points: Floats, n_components: int, floors: Floats, rng: np.random.Generator
) -> Iterator[Mixture]:
    """Yield spherical clusters in standardised features, which units and ties cannot mislead."""
    units = np.maximum(column_scales(points), np.sqrt(floors))
    scaled = points / units[:, None]
    for means in _starting_centres(scaled, n_components, rng):
        start = _spherical_mixture(scaled, means)
        yield Mixture(start.weights, means * units, start.covariances * np.outer(units, units))


SHORT_STEPS = 10
_COLLAPSED_VARIANCE = 1e8  # in variance floors: a width of 1e-5 times a feature's spread


class EMRun:
    """One run of EM from a starting mixture."""

    def __init__(self, points: Floats, floors: Floats, mixture: TailedMixture) -> None:
        self.points, self.floors, self.mixture = points, floors, mixture
        self.distances = mixture.squared_distances(points.T)
        self.responsibilities = np.empty_like(self.distances)
        self.n_iter, self.converged = 0, False
        self._e_step()

    def _e_step(self) -> None:
        joint = self.mixture.log_joint(self.distances)
        self.log_likelihood = posteriors(joint, 1.0, np.zeros(len(joint)), self.responsibilities)

    def step(self) -> None:
        """Take one step: update the means and scatters, then the tails and responsibilities."""
        p, sizes = len(self.points), np.maximum(self.responsibilities.sum(axis=1), 1e-100)
        weights = self.responsibilities * self.mixture.influence(self.distances)
        means, scatters = self.mixture.means.copy(), self.mixture.covariances.copy()
        # With fewer points the likelihood is unbounded, so such a cluster is not updated.
        for k in np.flatnonzero(sizes > p + 1):
            mass = weighted_moments(self.points, weights[k], means[k], scatters[k])
            scatters[k] *= mass / sizes[k]
            whiten_singular(scatters[k], self.floors, np.empty((p, p)))
        updated = replace(
            self.mixture, weights=sizes / sizes.sum(), means=means, covariances=scatters
        )
        self.distances = updated.squared_distances(self.points.T)
        self.mixture = updated.with_updated_tails(self.distances, self.responsibilities)
        self._e_step()
        self.n_iter += 1

    def advance(self, max_iter: int, tol: float) -> Self:
        """Step until the gain per point is below `tol`, or `max_iter` steps are taken in all."""
        while self.n_iter < max_iter and not self.converged:
            before = self.log_likelihood
            self.step()
            self.converged = self.log_likelihood - before < tol * self.points.shape[1]
        return self

    @property
    def has_enough_rows(self) -> bool:
        """Whether every cluster has too many points to be nearly singular by chance."""
        return bool(self.responsibilities.sum(axis=1).min() > 3 * len(self.points))

    @property
    def has_collapsed(self) -> bool:
        """Whether a cluster is singular on tied values, where the likelihood is unbounded."""
        units = np.sqrt(self.floors)
        scatters = self.mixture.covariances / units[:, None] / units
        return bool(np.linalg.eigvalsh(scatters).min() < _COLLAPSED_VARIANCE)

    @property
    def has_split_a_cluster(self) -> bool:
        """Whether two fitted clusters have no valley of density between their cores."""
        mixture, X = self.mixture, self.points.T
        labels = Mixture(mixture.weights, mixture.means, mixture.covariances).classify(X)
        return Evidence.of(X, labels, len(mixture.weights), [], None, X).unseparated is not None


def _finish(runs: list[EMRun], max_iter: int, tol: float) -> EMRun:
    """Return the best run, continued to convergence. If it collapses, try the next best."""
    ranked = sorted(runs, key=lambda run: (run.has_enough_rows, run.log_likelihood), reverse=True)
    intact = (run for run in ranked if not run.advance(max_iter, tol).has_collapsed)
    return next(intact, ranked[0])


def best_run(searches: list[Iterator[EMRun]], max_iter: int, tol: float) -> EMRun:
    """Return the best plausible run among the first of each search, or else the best of all runs.

    Choosing by likelihood alone would often merge two clusters and spend a component on the
    outliers.
    """
    steps = min(SHORT_STEPS, max_iter)
    firsts = [next(search).advance(steps, tol) for search in searches]
    plausible = [run for run in firsts if run.has_enough_rows and not run.has_split_a_cluster]
    if plausible and not (best := _finish(plausible, max_iter, tol)).has_collapsed:
        return best
    others = [run.advance(steps, tol) for search in searches for run in search]
    return _finish(firsts + others, max_iter, tol)


class _HeavyTailed(MixtureEstimator):
    """The base class of the heavy-tailed mixtures: maximum likelihood from robust starts."""

    _checks = (_diagnostics.few_rows_for_covariance, *_diagnostics.MAXIMUM_LIKELIHOOD_CHECKS)
    _mixture: Any

    def __init__(
        self,
        n_components: int = 2,
        *,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: _validation.Seed = None,
        means_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.means_init = means_init

    @abstractmethod
    def _with_tails(self, start: Mixture) -> TailedMixture:
        """Return the start with tails heavy enough that outliers do not pull it away."""

    @abstractmethod
    def _set_tail_attributes(self) -> None:
        """Set the public attributes that describe the fitted tails."""

    def _check_parameters(self) -> None:
        _validation.check_counts(self, "max_iter")
        _validation.check_number(self, "tol", 0)

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        _validation.require_more_rows_than_features(*X.shape)
        return Standardizer.spanned(X)

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        rng, coordinates = _validation.generator(self.random_state), standardizer.transform(X)
        points = feature_major(coordinates)
        floors = variance_floors(points)
        if given := self._given_start(X, standardizer):
            searches = [iter([starting_mixture(points, given.means, floors, rng)])]
        else:
            strategies = robust_starts, standardised_starts
            searches = [starts(points, self.n_components, floors, rng) for starts in strategies]
        runs: list[Iterator[EMRun]] = [
            (EMRun(points, floors, self._with_tails(start)) for start in starts)
            for starts in searches
        ]
        best = best_run(runs, self.max_iter, self.tol)
        self._mixture = best.mixture
        self.log_likelihood_ = best.log_likelihood - len(X) * standardizer.log_volume
        self._set_tail_attributes()
        return Fit(best.mixture, self._label(coordinates), best.n_iter, best.converged)


class TMixture(_HeavyTailed):
    """A mixture of t distributions (Peel and McLachlan, 2000).

    Each cluster has an unconstrained scatter matrix and separate degrees of freedom.
    `score_samples` returns the log density of the t mixture. The R package teigen fits the same
    model, but keeps the degrees of freedom above 2.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    max_iter : int, default=500
        The maximum number of EM iterations from each start.
    tol : float, default=1e-5
        EM stops when a step gains less than this in log likelihood per row.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    means_init : array-like of shape (n_components, n_features) or None, default=None
        Initial means. If given, they are the only start, and the clusters keep their order.
    outlier_rule : {"t", "chi2"}, default="t"
        With "t", an outlier lies outside the 0.999 region of every fitted t distribution. That
        flags few rows, because outliers make the fitted tails heavy. With "chi2", the rule of
        Peel and McLachlan, an outlier's squared distance from its most probable cluster exceeds
        the 0.999 quantile of chi-squared. The rule does not affect the fitted parameters.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing proportion of each cluster.
    means_ : ndarray of shape (n_components, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components, n_features, n_features)
        The scatter matrix of each cluster. If df > 2, the covariance is df / (df - 2) times this.
    degrees_of_freedom_ : ndarray of shape (n_components,)
        The degrees of freedom df of each cluster, from 1 to 200.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable cluster, or -1 for an outlier by `outlier_rule`.
    log_likelihood_ : float
        The log likelihood of the training data.
    n_iter_ : int
        The number of EM iterations of the chosen run.
    converged_ : bool
        Whether the chosen run converged.
    n_features_in_ : int
        The number of features seen during `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features. It is set only if `X` has column names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from competitors import TMixture
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> labels = TMixture(n_components=2, random_state=0).fit(X).labels_
    >>> int(labels[0]), sorted(labels[[1, 299]].tolist())
    (-1, [0, 1])
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: _validation.Seed = None,
        means_init: ArrayLike | None = None,
        outlier_rule: str = "t",
    ) -> None:
        super().__init__(
            n_components,
            max_iter=max_iter,
            tol=tol,
            random_state=random_state,
            means_init=means_init,
        )
        self.outlier_rule = outlier_rule

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.outlier_rule not in ("t", "chi2"):
            raise ValueError(f"outlier_rule must be 't' or 'chi2', not {self.outlier_rule!r}.")

    def _with_tails(self, start: Mixture) -> TailedMixture:
        df, by_chi2 = np.full((len(start.weights), 1), 4.0), self.outlier_rule == "chi2"
        return StudentMixture(start.weights, start.means, start.covariances, df, by_chi2)

    def _set_tail_attributes(self) -> None:
        self.degrees_of_freedom_ = self._mixture.df[:, 0].copy()

    def _n_parameters(self) -> int:
        return super()._n_parameters() + len(self.weights_)


class ContaminatedMixture(_HeavyTailed):
    """A mixture of contaminated normal distributions (Punzo and McNicholas, 2016).

    Each cluster is `alpha N(mean, S) + (1 - alpha) N(mean, eta S)`, with an unconstrained S. The
    first part holds the good rows, and the second, inflated part the outliers. `score_samples`
    returns the log density of this mixture. The R package ContaminatedMixt fits the same model.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    max_iter : int, default=500
        The maximum number of EM iterations from each start.
    tol : float, default=1e-5
        EM stops when a step gains less than this in log likelihood per row.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    means_init : array-like of shape (n_components, n_features) or None, default=None
        Initial means. If given, they are the only start, and the clusters keep their order.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing proportion of each cluster.
    means_ : ndarray of shape (n_components, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_components, n_features, n_features)
        S, the covariance of each cluster's good rows.
    good_shares_ : ndarray of shape (n_components,)
        alpha, the proportion of good rows in each cluster. It is at least 1/2.
    inflations_ : ndarray of shape (n_components,)
        eta, the factor on the covariance of each cluster's outliers. It is above 1.
    labels_ : ndarray of shape (n_samples,)
        Each row's most probable cluster, or -1 if it more probably belongs to that cluster's
        inflated part than to its good part.
    log_likelihood_ : float
        The log likelihood of the training data.
    n_iter_ : int
        The number of EM iterations of the chosen run.
    converged_ : bool
        Whether the chosen run converged.
    n_features_in_ : int
        The number of features seen during `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features. It is set only if `X` has column names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from competitors import ContaminatedMixture
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> labels = ContaminatedMixture(n_components=2, random_state=0).fit(X).labels_
    >>> int(labels[0]), sorted(labels[[1, 299]].tolist())
    (-1, [0, 1])
    """

    def _with_tails(self, start: Mixture) -> TailedMixture:
        good, inflation = (np.full((len(start.weights), 1), value) for value in (0.95, 50.0))
        return ContaminatedNormals(start.weights, start.means, start.covariances, good, inflation)

    def _set_tail_attributes(self) -> None:
        self.good_shares_ = self._mixture.good[:, 0].copy()
        self.inflations_ = self._mixture.inflation[:, 0].copy()

    def _n_parameters(self) -> int:
        return super()._n_parameters() + 2 * len(self.weights_)

    def _label(self, coordinates: Floats) -> Integers:
        distances = self._mixture.squared_distances(coordinates)
        labels = self._mixture.log_joint(distances).argmax(axis=0)
        odds = self._mixture.wide_log_odds(distances)[labels, np.arange(len(labels))]
        return np.where(odds > 0, OUTLIER, labels)
