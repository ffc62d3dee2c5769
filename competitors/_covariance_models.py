"""The M-steps of mclust's covariance models: Sigma_k = volume_k D_k diag(shape_k) D_k'.

A name's three letters tell whether the volume, the shape and the axes D are Equal across the
clusters, Vary, or are the Identity. The thresholds at which a model fails are mclust's. They are
absolute, so data in a tiny unit fail them.
"""

from dataclasses import dataclass

import numpy as np

from competitors._passes import IterationBudget
from competitors.numerics.orientation import shared_axes
from competitors.numerics.shapes import (
    EPSILON,
    FAILED,
    SQRT_EPSILON,
    all_above,
    pivot_ratio,
    shared_matrix,
    shared_shape,
    split_spectra,
)
from rmbc._kernels.jit import Floats

UNIVARIATE = ("E", "V")
DIAGONAL = ("EII", "VII", "EEI", "VEI", "EVI", "VVI")
MULTIVARIATE = (*DIAGONAL, "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")

# Below this ratio of its extremes, a factor of the scatter matrix is too noisy to judge by.
_ILL_CONDITIONED = 1e-6


class DegenerateModel(Exception):
    """A model's cluster has emptied or collapsed."""


def require_above(threshold: float, *arrays: Floats) -> None:
    """Fail the model unless every entry is above the threshold."""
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


@dataclass(frozen=True)
class Moments:
    """The weighted sample behind an M-step."""

    points: Floats
    responsibilities: Floats
    sizes: Floats
    means: Floats
    scatters: Floats

    def qr_factor(self, k: int) -> Floats:
        """Give R with R'R the k-th scatter, by QR of the rows, which is exact to rounding."""
        rows = (self.points.T - self.means[k]) * np.sqrt(self.responsibilities[k])[:, None]
        return _qr_factor(rows)

    def spectra(self) -> tuple[Floats, Floats]:
        """Give each scatter's eigenvalues, rising, and its eigenvectors as columns."""
        values, vectors = np.linalg.eigh(self.scatters)
        for k in np.flatnonzero(values[:, 0] < _ILL_CONDITIONED**2 * values[:, -1]).tolist():
            _, singular_values, right = np.linalg.svd(self.qr_factor(k))
            values[k], vectors[k] = singular_values[::-1] ** 2, right[::-1].T
        return values, vectors


class CovarianceModel:
    """One model's M-step, with the inner state that it carries from one to the next."""

    def __init__(self, name: str, p: int) -> None:
        self.name, self._budget = name.ljust(3, "I"), IterationBudget(p)
        self._warm_start: tuple[Floats, Floats] | None = None

    def covariances(self, moments: Moments) -> Floats:
        """Give the covariances (K, p, p), or raise DegenerateModel or UnsettledModel."""
        if self.name in ("EEE", "VVV"):
            return self._unconstrained(moments)
        if self.name == "VEE":
            return self._proportional(moments)
        if self.name in ("EVE", "VVE"):
            variances, axes = self._common_axes(moments)
        elif self.name.endswith("V"):
            spectra, axes = moments.spectra()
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
        """Give the variances (K, p) from the sums of squares along each cluster's own axes."""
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
        if self._warm_start is None:
            # VEI starts from unit volumes and a spherical shape, VEV from the solution of EEV.
            shapes = np.empty_like(spectra)
            pooled = split_spectra(spectra, self.name == "VEI", True, shapes)[:, 0] / sizes.mean()
            self._warm_start = pooled if self.name == "VEV" else np.ones_like(sizes), shapes[0]
        volumes, shape = self._warm_start
        self._charge(shared_shape(spectra, sizes, self._budget.left, volumes, shape))
        return volumes[:, None] * shape

    def _common_axes(self, moments: Moments) -> tuple[Floats, Floats]:
        n_components, p = moments.means.shape
        values = np.asarray(np.linalg.eigvalsh(moments.scatters), np.float64)
        require_above(SQRT_EPSILON, values)
        first_step = self._warm_start is None
        axes, shapes = self._warm_start = self._warm_start or (
            np.eye(p),
            np.ones((n_components, p)),
        )
        min_volumes = moments.sizes * (SQRT_EPSILON if self.name == "VVE" else 0.0)
        volumes, largest = np.empty(n_components), values[:, -1].copy()
        problem = moments.scatters, largest, min_volumes, first_step
        self._charge(shared_axes(*problem, self._budget.left, axes, shapes, volumes))
        return self._volumes(volumes[:, None], moments.sizes) * shapes, axes

    def _proportional(self, moments: Moments) -> Floats:
        volumes, shared = np.empty_like(moments.sizes), np.empty_like(moments.scatters[0])
        limit = self._budget.left
        self._charge(shared_matrix(moments.scatters, moments.sizes, limit, volumes, shared))
        require_above(SQRT_EPSILON, volumes, np.asarray(np.linalg.eigvalsh(shared), np.float64))
        return volumes[:, None, None] * shared

    def _unconstrained(self, moments: Moments) -> Floats:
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
