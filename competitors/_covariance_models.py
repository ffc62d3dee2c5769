"""The M-steps of mclust's covariance models: Sigma_k = volume_k D_k diag(shape_k) D_k'.

The three letters of a model's name say whether the volume, the shape and the axes D are Equal
across the clusters, Vary, or are the Identity. The thresholds at which a model fails are mclust's.
They are absolute, so data on a tiny scale fail them.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from competitors.kernels.mclust import (
    EPSILON,
    FAILED,
    SQRT_EPSILON,
    all_above,
    pivot_ratio,
    shared_axes,
    shared_matrix,
    shared_shape,
    split_spectra,
)
from rmbc._kernels.jit import Floats, aligned

# A pass costs about p^3, so with up to 100 features a model's budget lasts a few seconds.
_WORK_LIMIT, _MIN_PASSES, _MAX_PASSES = 2_000_000_000, 2000, 1_000_000
_FREE_PASSES_PER_STEP = 20


class BudgetExhausted(Exception):
    """A model's M-step did not converge within its `IterationBudget`."""


class IterationBudget:
    """The inner-loop passes that one model has left, over all its M-steps. R has no limit."""

    def __init__(self, p: int) -> None:
        self.left = min(max(_WORK_LIMIT // p**3, _MIN_PASSES), _MAX_PASSES)

    def spend(self, taken: int) -> None:
        """Deduct the passes of one M-step, or raise BudgetExhausted."""
        if taken > self.left:
            raise BudgetExhausted
        self.left += _FREE_PASSES_PER_STEP - taken


UNIVARIATE = ("E", "V")
DIAGONAL = ("EII", "VII", "EEI", "VEI", "EVI", "VVI")
MULTIVARIATE = (*DIAGONAL, "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")

# Below this ratio of smallest to largest pivot, a factor of the scatter matrix is too inaccurate to
# test for singularity, and is recomputed from the rows.
_ILL_CONDITIONED = 1e-6


class DegenerateModel(Exception):
    """A model's cluster has emptied or collapsed."""


def require_above(threshold: float, *arrays: Floats) -> None:
    """Raise DegenerateModel unless every entry is above the threshold."""
    for values in arrays:
        if not all_above(values.ravel(), threshold):
            raise DegenerateModel


def count_parameters(model: str, n_components: int, p: int) -> int:
    """Count the free parameters of a mixture."""
    copies = {"I": 0, "E": 1, "V": n_components}
    parts = zip(model, (1, p - 1, p * (p - 1) // 2), strict=False)
    return n_components * (p + 1) - 1 + sum(copies[letter] * size for letter, size in parts)


def _qr_factor(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))


class CommonAxes(NamedTuple):
    """What `shared_axes` has found, and the passes that it took."""

    passes: int
    axes: Floats
    shapes: Floats
    volumes: Floats


@dataclass(frozen=True)
class Moments:
    """The points, responsibilities and weighted moments from which an M-step is computed."""

    points: Floats
    responsibilities: Floats
    sizes: Floats
    means: Floats
    scatters: Floats

    def qr_factor(self, k: int) -> Floats:
        """Return a triangular R with R'R the k-th scatter.

        It comes from a QR decomposition of the rows, so it is accurate even if the scatter is
        ill-conditioned.
        """
        rows = (self.points.T - self.means[k]) * np.sqrt(self.responsibilities[k])[:, None]
        return _qr_factor(rows)

    def common_axes(self, name: str, limit: int, start: tuple[Floats, Floats] | None) -> CommonAxes:
        """Iterate the axes and shapes of EVE or VVE, from those of an earlier step or else anew."""
        n_components, p = self.means.shape
        values = np.asarray(np.linalg.eigvalsh(self.scatters), np.float64)
        require_above(SQRT_EPSILON, values)
        axes, shapes = map(np.copy, start or (np.eye(p), np.ones((n_components, p))))
        min_volumes = self.sizes * (SQRT_EPSILON if name == "VVE" else 0.0)
        problem = self.scatters, values[:, -1].copy(), min_volumes, start is None, limit
        result = axes, shapes, np.empty(n_components)
        return CommonAxes(
            shared_axes(*problem, *result, aligned((n_components + 10, p, p))), *result
        )

    @functools.cached_property
    def first_axes(self) -> CommonAxes:
        """VVE's first step."""
        return self.common_axes("VVE", IterationBudget(len(self.points)).left, None)

    @functools.cached_property
    def spectra(self) -> tuple[Floats, Floats]:
        """Each scatter's eigenvalues, ascending, and its eigenvectors as columns."""
        values, vectors = np.linalg.eigh(self.scatters)
        for k in np.flatnonzero(values[:, 0] < _ILL_CONDITIONED**2 * values[:, -1]).tolist():
            _, singular_values, right = np.linalg.svd(self.qr_factor(k))
            values[k], vectors[k] = singular_values[::-1] ** 2, right[::-1].T
        return values, vectors


class CovarianceModel:
    """One model's M-step. An iterative one starts from the result of the previous M-step."""

    def __init__(self, name: str, p: int) -> None:
        self.name, self._budget = name.ljust(3, "I"), IterationBudget(p)
        self._warm_start: tuple[Floats, Floats] | None = None

    def covariances(self, moments: Moments) -> Floats:
        """Return the covariances (K, p, p), or raise DegenerateModel or BudgetExhausted."""
        if self.name in ("EEE", "VVV"):
            return self._unconstrained(moments)
        if self.name == "VEE":
            return self._proportional(moments)
        if self.name in ("EVE", "VVE"):
            variances, axes = self._common_axes(moments)
        elif self.name.endswith("V"):
            spectra, axes = moments.spectra
            variances = self._along_axes(spectra, moments.sizes)
        else:
            spectra = moments.scatters.diagonal(axis1=1, axis2=2).copy()
            return self._along_axes(spectra, moments.sizes)[:, None] * np.eye(spectra.shape[1])
        return (axes * variances[:, None]) @ axes.swapaxes(-1, -2)

    def _charge(self, passes: int) -> None:
        if passes == FAILED:
            raise DegenerateModel
        self._budget.spend(passes)

    def _along_axes(self, spectra: Floats, sizes: Floats) -> Floats:
        """Return the variances (K, p) from the sums of squares along each cluster's axes."""
        threshold = SQRT_EPSILON if self.name == "EVV" else EPSILON
        if self.name[:2] == "VE":
            return self._common_shape(spectra, sizes)
        shapes = np.empty_like(spectra)
        scatter_volumes = split_spectra(spectra, self.name[1] == "I", self.name[1] == "E", shapes)
        volumes = self._volumes(scatter_volumes, sizes)
        require_above(threshold, volumes, shapes)
        extra = {
            "EEV": volumes * shapes,
            "EVI": scatter_volumes,
            "VVI": spectra,
            "EVV": scatter_volumes[1:],  # as in mclust, which does not test the first
        }.get(self.name)
        if extra is not None:
            require_above(threshold, extra)
        return volumes * shapes

    def _volumes(self, scatter_volumes: Floats, sizes: Floats) -> Floats:
        if self.name[0] == "E":
            return scatter_volumes.sum(keepdims=True) / sizes.sum()
        return scatter_volumes / sizes[:, None]

    def _common_shape(self, spectra: Floats, sizes: Floats) -> Floats:
        """Return the variances (K, p) of VEI and VEV."""
        if self._warm_start is None:
            # VEI starts from unit volumes and a spherical shape, VEV from the solution of EEV.
            shapes = np.empty_like(spectra)
            pooled = split_spectra(spectra, self.name == "VEI", True, shapes)[:, 0] / sizes.mean()
            self._warm_start = pooled if self.name == "VEV" else np.ones_like(sizes), shapes[0]
        volumes, shape = self._warm_start
        self._charge(shared_shape(spectra, sizes, self._budget.left, volumes, shape))
        return volumes[:, None] * shape

    def _common_axes(self, moments: Moments) -> tuple[Floats, Floats]:
        """Return the variances (K, p) and the shared axes of EVE and VVE."""
        # From the same start the two models take the same first step, unless VVE's fails.
        step = moments.first_axes if self._warm_start is None else None
        if step is None or (step.passes == FAILED and self.name == "EVE"):
            step = moments.common_axes(self.name, self._budget.left, self._warm_start)
        self._charge(step.passes)
        self._warm_start = step.axes, step.shapes
        return self._volumes(step.volumes[:, None], moments.sizes) * step.shapes, step.axes

    def _proportional(self, moments: Moments) -> Floats:
        """Return the covariances of VEE, which are multiples of one matrix."""
        volumes, shared = np.empty_like(moments.sizes), np.empty_like(moments.scatters[0])
        limit = self._budget.left
        self._charge(shared_matrix(moments.scatters, moments.sizes, limit, volumes, shared))
        require_above(SQRT_EPSILON, volumes, np.asarray(np.linalg.eigvalsh(shared), np.float64))
        return volumes[:, None, None] * shared

    def _unconstrained(self, moments: Moments) -> Floats:
        """Return the covariances of EEE and VVV, after testing that they are not singular."""
        pooled = self.name == "EEE"
        covariances = moments.scatters / moments.sizes[:, None, None]
        if pooled:
            covariances[:] = moments.scatters.sum(axis=0) / moments.sizes.sum()
        for k in range(1 if pooled else len(covariances)):
            if not pivot_ratio(covariances[k]) > _ILL_CONDITIONED:
                pool = list(range(len(covariances))) if pooled else [k]
                qr_factor = _qr_factor(np.vstack([moments.qr_factor(j) for j in pool]))
                pivots = np.abs(qr_factor.diagonal()) / np.sqrt(moments.sizes[pool].sum())
                require_above(SQRT_EPSILON, pivots / (1 + pivots.max()))
        return covariances
