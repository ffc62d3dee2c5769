"""What a scenario's definition says, whichever generator draws from it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.mixture import Mixture

REDRAW_LEVEL = 0.99


def true_mixture(definition: dict[str, Any], random: Callable[[int], Floats]) -> Mixture:
    """Give the clusters. `random` gives the uniforms behind random covariances."""
    means = np.array(definition["means"], float)
    n_components, p = means.shape
    extra = definition.get("noise_features", 0)
    covariances = np.tile(np.eye(p + extra), (n_components, 1, 1))
    if definition["covariances"] == "random":
        factors = (2 * random(n_components * p * p) - 1).reshape(n_components, p, p)
        covariances[:, :p, :p] = factors @ factors.transpose(0, 2, 1)
    else:
        for k, given in enumerate(definition["covariances"]):
            covariances[k, :p, :p] = given if isinstance(given, list) else given * np.eye(p)
    equal = definition["weights"] == "equal"
    weights = np.full(n_components, 1 / n_components) if equal else definition["weights"]
    return Mixture(weights, np.pad(means, ((0, 0), (0, extra))), covariances)


def outlier_box(definition: dict[str, Any], clean: Floats) -> tuple[Floats, Floats]:
    """Give the box's lowest and highest corner, without the noise features."""
    p, box = clean.shape[1] - definition.get("noise_features", 0), definition["outliers"]["box"]
    if box != "doubled":
        low, high = np.array(box, float).T
        return low, high
    low, high = clean[:, :p].min(axis=0), clean[:, :p].max(axis=0)
    return low - (high - low) / 2, high + (high - low) / 2


def fixed_count(contamination: float, n: int) -> int:
    """Give the number of outliers under `count: fixed`."""
    return math.floor(contamination * n + 1e-9) + 1
