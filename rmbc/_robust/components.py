"""One component's moments and leave-one-out distances, allowing for tied and missing cells."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

from rmbc._kernels.distances import SINGULAR_PIVOT, mahalanobis, whiten_singular
from rmbc._kernels.jit import Floats
from rmbc._kernels.marginals import condition
from rmbc._kernels.moments import weighted_moments
from rmbc._missing import marginal_distances
from rmbc._robust.kernels.shrinkage import fit_shrunk, leave_one_out
from rmbc._robust.sample import Sample

# From this many features on, LAPACK and BLAS are faster than our kernels.
WIDE = 48


def one_thread_if_wide(n_features: int) -> AbstractContextManager[object]:
    """Return a context that holds BLAS to one thread, if the fit will use it.

    The search makes thousands of short calls, for which waking further threads costs more than it
    saves.
    """
    return threadpool_limits(1, user_api="blas") if n_features >= WIDE else nullcontext()


def whitener_of(covariance: Floats, floors: Floats) -> tuple[Floats, float]:
    """Return the results of `whiten_singular`, which may add a ridge to `covariance`."""
    variances = covariance.diagonal()
    if len(covariance) >= WIDE and (variances >= floors).all():
        # LAPACK's upper triangles, in its order of storage, are our lower ones.
        factor, failed = lapack.dpotrf(covariance.T)
        if not failed and (factor.diagonal() ** 2 > SINGULAR_PIVOT * variances).all():
            log_determinant = 2 * float(np.log(factor.diagonal()).sum())
            return lapack.dtrtri(factor, overwrite_c=True)[0].T, log_determinant
    whitener = np.empty_like(covariance)
    return whitener, whiten_singular(covariance, floors, whitener)


def distances_from(sample: Sample, mean: Floats, whitener: Floats) -> tuple[Floats, Floats | float]:
    """Return the points' squared distances, and how missing cells change the log determinant."""
    if sample.missing is not None:
        return marginal_distances(sample.points, sample.missing, mean, whitener)
    if sample.p >= WIDE:
        offsets = (sample.points - mean[:, None]).T
        whitened = blas.dtrmm(1.0, whitener.T, offsets, side=1, overwrite_b=True)
        return np.einsum("ij,ij->i", whitened, whitened), 0.0
    distances = np.empty(sample.n)
    mahalanobis(sample.points, mean, whitener, distances)
    return distances, 0.0


def tie_distances(sample: Sample, whitener: Floats) -> Floats | float:
    """Return what spreading its tied cells adds, on average, to each point's squared distance."""
    if sample.tie_variances is None:
        return 0.0
    return np.vecdot(whitener.T, whitener.T) @ sample.tie_variances


def observed_moments(sample: Sample, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the diagonal covariance of the observed cells, to start EM from."""
    # A trace of the whole column's 0 and 1, in case the component has no observed cell in it.
    counts = ~np.isnan(sample.rows.T) * weights
    totals = counts.sum(axis=1) + 1e-9
    mean = np.sum(counts * sample.points, axis=1) / totals
    squares = np.sum(counts * (sample.points - mean[:, None]) ** 2, axis=1)
    return mean, np.diag((squares + 1e-9) / totals + 1e-4)


def expected_moments(
    sample: Sample, weights: Floats, previous: tuple[Floats, Floats], mean: Floats, moment: Floats
) -> float:
    """Fill the moments that the `previous` mean and scatter expect; return the total weight."""
    completed, unexplained = sample.points.copy(), np.zeros_like(moment)
    whitener, _ = whitener_of(previous[1], sample.floors)
    precision, unused = whitener.T @ whitener, np.empty(sample.n)
    condition(
        completed, np.asarray(sample.missing), previous[0], precision, weights, unused, unexplained
    )
    mass = weighted_moments(completed, weights, mean, moment)
    moment += unexplained / max(mass, 1e-100)
    return mass


class Component(NamedTuple):
    """A component before shrinkage.

    The points have `weights` in it, and `pooled_weights` in all pooled components together.
    """

    sample: Sample
    weights: Floats
    pooled_weights: Floats
    mass: float
    mean: Floats
    moment: Floats

    def shrink(
        self,
        target: Floats,
        target_factor: float,
        strength: float,
        scatter: Floats,
        distances: Floats,
        log_determinants: Floats,
    ) -> None:
        """Fill the shrunk scatter, and each point's leave-one-out distance and log determinant."""
        sample, weights, pooled_weights, mass, mean, moment = self
        if sample.p < WIDE and sample.missing is None:
            ties = sample.points[:0] if sample.tie_variances is None else sample.tie_variances
            statistics = weights, pooled_weights, mass, mean, moment, sample.floors, ties
            shrinkage, results = (target, target_factor, strength), (distances, log_determinants)
            fit_shrunk(sample.points, *statistics, *shrinkage, scatter, *results)
            return
        intensity = strength / (mass + strength)
        np.multiply(moment, 1 - intensity, out=scatter)
        scatter += intensity * target
        whitener, log_determinant = whitener_of(scatter, sample.floors)
        fitted, changes = distances_from(sample, mean, whitener)
        shrunk = intensity * target_factor, mass, strength, log_determinant, sample.p
        leave_one_out(fitted, weights, pooled_weights, *shrunk, distances, log_determinants)
        log_determinants += changes
        distances += tie_distances(sample, whitener)
