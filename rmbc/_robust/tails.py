"""The components' common tails: normal, or those of a t distribution."""

import math

import numpy as np
from scipy import special

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.jit import Floats
from rmbc.mixture import squared_radius

NORMAL_DF = math.inf
DF_CHOICES = (NORMAL_DF, 16.0, 8.0, 4.0)


def fill_deviances(
    distances: Floats, log_determinants: Floats, df: float, p: int, out: Floats
) -> float:
    """Fill `out` with -2 log density at squared distances, less a constant; give the constant."""
    if df == NORMAL_DF:
        np.add(distances, log_determinants, out=out)
        return p * LOG_2PI
    np.log(np.add(distances, df, out=out), out=out)
    out *= df + p
    out += log_determinants
    gammas = math.lgamma(df / 2) - math.lgamma((df + p) / 2)
    return 2 * gammas + p * math.log(math.pi) - df * math.log(df)


def t_weights(distances: Floats, df: float, p: int) -> Floats:
    """Give the weights that points at these squared distances have in a t's mean and scatter."""
    return (df + p) / (df + distances)


def best_scale(distances: Floats, df: float, p: int) -> float:
    """Give the factor for the scatter under which these squared distances are most likely."""
    if df == NORMAL_DF:
        return max(float(distances.mean()) / p, 1e-6)
    scale = 1.0
    for _ in range(3):
        weights = t_weights(distances / scale, df, p)
        scale = max(float(weights @ distances / (p * weights.sum())), 1e-6)
    return scale


def variance_factor(df: float) -> float:
    """Give the covariance over the scatter."""
    return 1.0 if df == NORMAL_DF else df / (df - 2)


def squared_extent(df: float, p: int) -> float:
    """Give the squared distance, by the covariance, within which a component's own points lie."""
    t_extent = 0.0 if df == NORMAL_DF else p * special.fdtri(p, df, 0.99) / variance_factor(df)
    return max(squared_radius(p), float(t_extent))


def tail_penalty(df: float, n: int) -> float:
    """Give the nats that heavy tails must gain, so that a few near outliers do not bring them."""
    return 0.0 if df == NORMAL_DF else math.log(n)
