"""RefinedRMBC: RMBC from several starts, each refined by EM within the clusters' ellipsoids."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rmbc import _validation
from rmbc._kernels.distances import mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.moments import weighted_moments
from rmbc._ktau import (
    Solution,
    densest_first,
    in_row_order,
    nearest_centre,
    solve,
    usual_starts,
)
from rmbc._rmbc import RMBC, Normals, SStep, iterate, starting_mixture
from rmbc._standardize import variance_floors
from rmbc.framework import fit_mixture
from rmbc.mixture import OUTLIER_LEVEL, Mixture, feature_major, squared_radius

# The k-means++ starts are drawn from this fraction of the points, the densest.
DENSE_FRACTION = 0.8
N_KMEANS_PLUSPLUS_STARTS = 10
N_CANDIDATES = 4
# Two partitions count as the same if they agree on this fraction of the points.
MIN_AGREEMENT = 0.97
# Each stage fits the candidates only roughly. The best one is then run to convergence.
ROUGH_ITERATIONS, ROUGH_TOLERANCE = 10, 1e-3


def kmeans_plusplus_starts(
    ranked: Floats, n_components: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield k-means++ starts from the densest points only, so that outliers are not chosen."""
    dense = feature_major(ranked[: max(int(DENSE_FRACTION * len(ranked)), n_components)])
    for _ in range(N_KMEANS_PLUSPLUS_STARTS):
        chosen = [int(rng.integers(dense.shape[1]))]
        while len(chosen) < n_components:
            cumulative = nearest_centre(dense, dense.T[chosen])[1].cumsum()
            chosen.append(int(np.searchsorted(cumulative, rng.random() * cumulative[-1])))
        yield dense.T[chosen]


def _same_partition(first: Integers, second: Integers, n_components: int) -> bool:
    table = np.bincount(first * n_components + second, minlength=n_components**2)
    table = table.reshape(n_components, n_components)
    return bool(min(table.max(axis=0).sum(), table.max(axis=1).sum()) >= MIN_AGREEMENT * len(first))


def distinct_centres(points: Floats, solutions: list[Solution]) -> Iterator[Floats]:
    """Yield each solution's centres, unless it partitions the points like an earlier solution."""
    seen: list[Integers] = []
    for solution in solutions:
        labels, _ = nearest_centre(points, solution.centres)
        if not any(_same_partition(labels, other, len(solution.centres)) for other in seen):
            seen.append(labels)
            yield solution.centres


class TruncatedEMStep(SStep):
    """An EM step in which each component ignores the points outside its 0.999 ellipsoid.

    An extra last component takes the points outside every ellipsoid, so that they do not count in
    the clusters' weights.
    """

    def log_densities(self, components: Normals) -> Floats:
        """Return the normal log densities, with an extra last row for the outliers."""
        outside = components.squared_distances.min(axis=0) > squared_radius(len(self.points))
        normal = super().log_densities(components)
        normal[:, outside] = -np.inf
        return np.vstack([normal, np.where(outside, 0.0, -np.inf)])

    def update(self, components: Normals, responsibilities: Floats) -> Normals:
        """Take the weighted moments within each ellipsoid, corrected for the truncated tail."""
        p, new = len(self.points), components.copy()
        radius = squared_radius(p)
        weights = responsibilities[:-1] * (components.squared_distances <= radius)
        # A component with too few points for a covariance is left as it is.
        for k in np.flatnonzero(weights.sum(axis=1) > p + 1):
            weighted_moments(self.points, weights[k], new.means[k], new.covariances[k])
            new.covariances[k] *= OUTLIER_LEVEL / special.chdtr(p + 2, radius)
            new.log_determinants[k] = whiten_singular(
                new.covariances[k], self.floors, new.whiteners[k]
            )
            mahalanobis(self.points, new.means[k], new.whiteners[k], new.squared_distances[k])
        return new


def truncated_em(
    base: TruncatedEMStep, start: Mixture, max_iter: int, tol: float
) -> tuple[Mixture, int, bool]:
    """Run truncated EM from `start`. Return (mixture, n_iter, converged)."""
    weights, components = np.append(start.weights, 1.0), Normals.of(start, base.points)
    fit = fit_mixture(base, weights, components, max_iter=max_iter, tol=tol)
    clusters = fit.weights[:-1] / fit.weights[:-1].sum()
    return Mixture(clusters, *fit.components[:2]), fit.n_iter, fit.converged


def most_likely(points: Floats, mixtures: list[Mixture]) -> Mixture:
    """Return the mixture with the highest likelihood, after flooring each point's density.

    All mixtures share one floor: the median, over their components, of the weighted density on the
    0.999 ellipsoid. A lower floor would reward a wide component that covers the outliers, and a
    higher one would reward a very thin component. A component of at most 3p points can be thin by
    chance, so it adds nothing to the likelihood.
    """
    p, n = points.shape
    boundary = np.full((1, 1), squared_radius(p))
    floor = np.median([mixture.log_joint(boundary) for mixture in mixtures])
    likelihoods = []
    for mixture in mixtures:
        joint = mixture.log_joint(mixture.squared_distances(points.T))
        log_density = np.logaddexp.reduce(joint[mixture.weights * n > 3 * p], initial=-np.inf)
        likelihoods.append(np.maximum(log_density, floor).sum())
    return mixtures[np.argmax(likelihoods)]


class RefinedRMBC(RMBC):
    """RMBC with more starts and a statistically efficient last stage. It is not in the paper.

    RMBC runs from the four best distinct K-Tau solutions of 22 starts. Each result is refined by
    EM steps in which a cluster ignores the points outside its 0.999 ellipsoid. The fits are then
    compared by a likelihood in which no point's density falls below a common floor.

    On normal clusters this is nearly as accurate as knowing the outliers. But it is more likely
    than RMBC to give the outliers a cluster of their own if they are tightly grouped, outnumber a
    cluster, or exceed about a fifth of the data.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters.
    max_iter : int, default=200
        The maximum number of EM steps for the chosen fit.
    tol : float, default=1e-4
        The iteration stops when both the relative change of every weight and the sum of the
        components' Kullback-Leibler divergences from the previous step fall below this.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the random starts. Pass an int for a reproducible fit.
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
        The number of EM steps in the last stage of the chosen fit.
    converged_ : bool
        Whether that stage met `tol` within `max_iter` steps.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`. Set only if they are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from rmbc import RefinedRMBC
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> RefinedRMBC(n_components=2, random_state=0).fit(X).labels_[[0, 1, 299]].tolist()
    [-1, 0, 1]
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: _validation.Seed = None,
        means_init: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            n_components,
            max_iter=max_iter,
            tol=tol,
            random_state=random_state,
            means_init=means_init,
        )

    def _candidate_centres(self, points: Floats, rng: np.random.Generator) -> list[Floats]:
        """Return the centres of the best K-Tau solutions that partition the points differently."""
        ranked = densest_first(points, rng)
        starts = usual_starts(points, ranked, self.n_components, rng)
        solutions = solve(
            points, [*starts, *kmeans_plusplus_starts(ranked, self.n_components, rng)]
        )
        best = itertools.islice(distinct_centres(points, solutions), N_CANDIDATES)
        return [in_row_order(points, centres) for centres in best]

    def _fit_points(
        self, points: Floats, centres: Floats | None, rng: np.random.Generator
    ) -> tuple[Mixture, int, bool]:
        floors = variance_floors(points)
        em_step, candidates = TruncatedEMStep(points, floors), []
        initials = self._candidate_centres(points, rng) if centres is None else [centres]
        for initial in initials:
            start = starting_mixture(points, initial, floors, rng)
            rough, _, _ = iterate(SStep(points, floors), start, ROUGH_ITERATIONS, ROUGH_TOLERANCE)
            candidates.append(truncated_em(em_step, rough, ROUGH_ITERATIONS, ROUGH_TOLERANCE)[0])
        return truncated_em(em_step, most_likely(points, candidates), self.max_iter, self.tol)
