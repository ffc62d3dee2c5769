"""Rounded data, on whose ties a high-breakdown estimator can collapse."""

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc._standardize import Frame
from rmbc.mixture import Mixture


def grid_steps(X: Floats) -> Floats:
    """Give the step to which each feature was rounded, or 0 if it shows no sign of that."""
    steps = np.zeros(X.shape[1])
    for j, gaps in enumerate(np.diff(np.sort(X.T, axis=1), axis=1)):
        least = gaps.min(where=gaps > 0, initial=np.inf)
        # The sign is a tie, or a smallest gap that occurs twice.
        if least < np.inf and np.count_nonzero(gaps <= least * (1 + 1e-6)) > 1:
            steps[j] = least
    return steps


def collapsed(mixture: Mixture, frame: Frame, steps: Floats) -> bool:
    """Tell whether some component is, in some direction, narrower than the rounding error."""
    if not steps.any():
        return False
    # The rounding error is uniform, with variance step^2 / 12 in each feature.
    error = np.diag(steps / frame.unit / np.sqrt(12))
    if frame.basis is not None:
        error = frame.basis.T @ error
    return bool(np.linalg.norm(mixture.factors[0] @ error, ord=2, axis=(1, 2)).max() > 1)


def dither(X: Floats, steps: Floats, rng: np.random.Generator) -> Floats:
    """Move each rounded value to a random place in the interval that it stands for."""
    return X + steps * rng.uniform(-0.5, 0.5, X.shape)
