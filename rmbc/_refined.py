"""RefinedRMBC: RMBC from several starts, each polished by EM within the clusters' ellipsoids."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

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
from rmbc._rmbc import RMBC, Normals, SStep, _validation, iterate, starting_mixture
from rmbc._standardize import variance_floors
from rmbc.framework import fit_mixture
from rmbc.mixture import OUTLIER_LEVEL, Mixture, feature_major, squared_radius

DENSE_SHARE = 0.8
N_SPREAD_STARTS = 10
N_CANDIDATES = 4
SAME_SPLIT = 0.97
# A candidate need only come near, in each stage: the winner is finished afterwards.
ROUGH_ITERATIONS, ROUGH_TOLERANCE = 10, 1e-3


def spread_starts(ranked: Floats, n_components: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield k-means++ starts among the densest points, where outliers cannot attract them."""
    dense = feature_major(ranked[: max(int(DENSE_SHARE * len(ranked)), n_components)])
    for _ in range(N_SPREAD_STARTS):
        chosen = [int(rng.integers(dense.shape[1]))]
        while len(chosen) < n_components:
            reach = nearest_centre(dense, dense.T[chosen])[1].cumsum()
            chosen.append(int(np.searchsorted(reach, rng.random() * reach[-1])))
        yield dense.T[chosen]


def _same_split(first: Integers, second: Integers, n_components: int) -> bool:
    table = np.bincount(first * n_components + second, minlength=n_components**2)
    table = table.reshape(n_components, n_components)
    return bool(min(table.max(axis=0).sum(), table.max(axis=1).sum()) >= SAME_SPLIT * len(first))


def distinct_centres(points: Floats, solutions: list[Solution]) -> Iterator[Floats]:
    """Yield the solutions' centres, but for those that split the points like an earlier one."""
    seen: list[Integers] = []
    for solution in solutions:
        labels, _ = nearest_centre(points, solution.centres)
        if not any(_same_split(labels, other, len(solution.centres)) for other in seen):
            seen.append(labels)
            yield solution.centres


class CutStep(SStep):
    """EM's step, with each component blind outside its 0.999 ellipsoid.

    One more, last, component takes the points outside every ellipsoid, so that they do not count
    in the clusters' weights.
    """

    def log_densities(self, components: Normals) -> Floats:
        """Give the normal log densities, and a last row for the outliers."""
        outside = components.squared_distances.min(axis=0) > squared_radius(len(self.points))
        normal = super().log_densities(components)
        normal[:, outside] = -np.inf
        return np.vstack([normal, np.where(outside, 0.0, -np.inf)])

    def update(self, components: Normals, responsibilities: Floats) -> Normals:
        """Take the weighted moments within each ellipsoid, corrected for the tail cut off."""
        p, new = len(self.points), components.copy()
        radius = squared_radius(p)
        weights = responsibilities[:-1] * (components.squared_distances <= radius)
        # A component with too few points for a covariance keeps RMBC's.
        for k in np.flatnonzero(weights.sum(axis=1) > p + 1):
            weighted_moments(self.points, weights[k], new.means[k], new.covariances[k])
            new.covariances[k] *= OUTLIER_LEVEL / special.chdtr(p + 2, radius)
            new.log_determinants[k] = whiten_singular(
                new.covariances[k], self.floors, new.whiteners[k]
            )
            mahalanobis(self.points, new.means[k], new.whiteners[k], new.squared_distances[k])
        return new


def polish(base: CutStep, start: Mixture, max_iter: int, tol: float) -> tuple[Mixture, int, bool]:
    """Run the cut EM from `start`; give the mixture, the iterations and convergence."""
    weights, components = np.append(start.weights, 1.0), Normals.of(start, base.points)
    fit = fit_mixture(base, weights, components, max_iter=max_iter, tol=tol)
    clusters = fit.weights[:-1] / fit.weights[:-1].sum()
    return Mixture(clusters, *fit.components[:2]), fit.n_iter, fit.converged


def most_likely(points: Floats, mixtures: list[Mixture]) -> Mixture:
    """Choose by the likelihood in which no point counts below one common floor.

    The floor is the typical density on a cluster's 0.999 ellipsoid. Taking the median matters: a
    lower floor rewards a component that swallows the outliers, a higher one a needle. For the
    same reason a component of at most 3p points, which can be thin by chance, earns nothing.
    """
    p, n = points.shape
    edge = np.full((1, 1), squared_radius(p))
    floor = np.median([mixture.log_joint(edge) for mixture in mixtures])
    likelihoods = []
    for mixture in mixtures:
        joint = mixture.log_joint(mixture.squared_distances(points.T))
        earning = np.logaddexp.reduce(joint[mixture.weights * n > 3 * p], initial=-np.inf)
        likelihoods.append(np.maximum(earning, floor).sum())
    return mixtures[np.argmax(likelihoods)]


class RefinedRMBC(RMBC):
    """RMBC with more starts and an efficient last stage. It is not in the paper.

    RMBC runs from the four best distinct K-Tau solutions of 22 starts. Each result is polished by
    EM steps in which a cluster ignores the points outside its 0.999 ellipsoid, and the fit with
    the best floored likelihood is kept. On normal clusters this is nearly as accurate as knowing
    the outliers. But where the outliers are a tight clump, outnumber a cluster, or exceed about
    a fifth of the data, it is readier than RMBC to give them a cluster of their own.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters K.
    max_iter : int, default=200
        The most EM steps.
    tol : float, default=1e-4
        Bounds the last relative change of the weights, and the components' last KL divergence.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    means_init : array-like of shape (K, p) or None, default=None
        Start from these means alone, and keep the clusters in their order.

    Attributes
    ----------
    weights_, means_, covariances_, labels_
        As for `RMBC`.
    n_iter_ : int
    converged_ : bool
        Both of the chosen fit's EM stage.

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
        ranked = densest_first(points, rng)
        starts = usual_starts(points, ranked, self.n_components, rng)
        solutions = solve(points, [*starts, *spread_starts(ranked, self.n_components, rng)])
        best = itertools.islice(distinct_centres(points, solutions), N_CANDIDATES)
        return [in_row_order(points, centres) for centres in best]

    def _fit_points(
        self, points: Floats, centres: Floats | None, rng: np.random.Generator
    ) -> tuple[Mixture, int, bool]:
        floors = variance_floors(points)
        cut, candidates = CutStep(points, floors), []
        for each in self._candidate_centres(points, rng) if centres is None else [centres]:
            start = starting_mixture(points, each, floors, rng)
            rough, _, _ = iterate(SStep(points, floors), start, ROUGH_ITERATIONS, ROUGH_TOLERANCE)
            candidates.append(polish(cut, rough, ROUGH_ITERATIONS, ROUGH_TOLERANCE)[0])
        return polish(cut, most_likely(points, candidates), self.max_iter, self.tol)
