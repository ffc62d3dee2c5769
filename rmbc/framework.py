"""The paper's general framework (section 2): a mixture fitted through any base estimator."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rmbc._kernels.densities import posteriors
from rmbc._kernels.jit import Floats

__all__ = ["BaseStep", "MixtureFit", "fit_mixture"]

Components = TypeVar("Components")

_LEAST_WEIGHT = 1e-300


class BaseStep(Protocol[Components]):
    """A kernel density and a weighted estimator of its parameters, both for one sample.

    `Components` is any value that holds the parameters of all K components.
    """

    def log_densities(self, components: Components) -> Floats:
        """Give the log density (K, n) of each point under each component."""

    def update(self, components: Components, responsibilities: Floats) -> Components:
        """Give new components: one fixed-point step each, with these weights (K, n)."""

    def divergence(self, new: Components, old: Components) -> float:
        """Tell how far the components have moved, as the sum of their KL divergences."""


@dataclass(frozen=True)
class MixtureFit(Generic[Components]):
    """The mixing weights and components at which the iteration stopped."""

    weights: Floats
    components: Components
    n_iter: int
    converged: bool


def fit_mixture(
    base: BaseStep[Components],
    weights: ArrayLike,
    components: Components,
    *,
    max_iter: int = 79,
    tol: float = 1e-4,
) -> MixtureFit[Components]:
    """Iterate the paper's fixed-point equations from the given weights and components.

    Stops when no weight changes by `tol` of itself and the divergence is at most `tol`.
    """
    current = np.array(weights, dtype=np.float64)
    for iteration in range(1, max_iter + 1):
        log_densities = np.ascontiguousarray(base.log_densities(components), dtype=np.float64)
        if log_densities.ndim != 2 or log_densities.shape[:1] != current.shape:
            raise ValueError(
                f"log_densities must have the shape ({current.size}, n), not {log_densities.shape}."
            )
        responsibilities = np.empty_like(log_densities)
        posteriors(log_densities, 1.0, np.log(current), responsibilities)
        previous, old = current, components
        current = np.maximum(responsibilities.mean(axis=1), _LEAST_WEIGHT)
        components = base.update(old, responsibilities)
        if np.abs(previous / current - 1).max() < tol and base.divergence(components, old) <= tol:
            return MixtureFit(current, components, iteration, True)
    return MixtureFit(current, components, max_iter, False)
