"""The paper's general framework (section 2): fit a mixture with any base estimator.

`fit_mixture` alternates like EM. It computes each row's responsibilities, and then lets a
`BaseStep` update the components with those as weights. Weighted means and covariances give
ordinary EM, and a step of the S-estimator gives RMBC.
"""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rmbc._kernels.densities import posteriors
from rmbc._kernels.jit import Floats

__all__ = ["BaseStep", "MixtureFit", "fit_mixture"]

Components = TypeVar("Components")

_MIN_WEIGHT = 1e-300


class BaseStep(Protocol[Components]):
    """The interface of a base estimator: a component density, and a weighted update.

    An implementation holds the data itself. `Components` is any type that it chooses to hold the
    parameters of all components.
    """

    def log_densities(self, components: Components) -> Floats:
        """Compute the log density of each row under each component.

        Parameters
        ----------
        components : Components
            The parameters of all components.

        Returns
        -------
        log_densities : ndarray of shape (n_components, n_samples)
            The log densities, without the mixing weights.
        """

    def update(self, components: Components, responsibilities: Floats) -> Components:
        """Take one weighted fixed-point step for each component.

        Parameters
        ----------
        components : Components
            The current parameters. Do not modify them: they are passed to `divergence` afterwards.
        responsibilities : ndarray of shape (n_components, n_samples)
            Each component's posterior probability for each row, to be used as the rows' weights.

        Returns
        -------
        components : Components
            The new parameters.
        """

    def divergence(self, new: Components, old: Components) -> float:
        """Measure how far the components moved in one step.

        Parameters
        ----------
        new : Components
            The parameters after the step.
        old : Components
            The parameters before the step.

        Returns
        -------
        divergence : float
            The sum of the components' Kullback-Leibler divergences.
        """


@dataclass(frozen=True)
class MixtureFit(Generic[Components]):
    """The result of `fit_mixture`.

    Attributes
    ----------
    weights : ndarray of shape (n_components,)
        The final mixing weights.
    components : Components
        The final parameters of the components.
    n_iter : int
        The number of iterations run.
    converged : bool
        Whether the stopping rule was met within `max_iter` iterations.
    """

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
    """Iterate the paper's fixed-point equations from the given start.

    Parameters
    ----------
    base : BaseStep
        The base estimator, which holds the data.
    weights : array-like of shape (n_components,)
        The initial mixing weights.
    components : Components
        The initial parameters of the components, in the form that `base` takes.
    max_iter : int, default=79
        The maximum number of iterations. The default is the authors' limit.
    tol : float, default=1e-4
        The iteration stops when the relative change of every weight is below `tol`, and
        `base.divergence` is at most `tol`.

    Returns
    -------
    fit : MixtureFit
        The final weights and components, the number of iterations, and whether they converged.

    Raises
    ------
    ValueError
        If `base.log_densities` does not return one row for each weight.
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
        current = np.maximum(responsibilities.mean(axis=1), _MIN_WEIGHT)
        components = base.update(old, responsibilities)
        if np.abs(previous / current - 1).max() < tol and base.divergence(components, old) <= tol:
            return MixtureFit(current, components, iteration, True)
    return MixtureFit(current, components, max_iter, False)
