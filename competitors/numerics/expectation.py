"""The E-step of a Gaussian mixture."""

import math

import numpy as np

from rmbc._kernels.densities import LOG_2PI, posteriors
from rmbc._kernels.distances import mahalanobis, whiten
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, kernel


@kernel
def e_step(
    points: Floats, weights: Floats, means: Floats, covariances: Floats, responsibilities: Floats
) -> float:
    """Fill the responsibilities (K, n); give the log likelihood, NaN for a singular covariance."""
    p = len(points)
    whitener, log_peaks = np.empty((p, p)), np.empty(len(weights))
    for k in range(len(weights)):
        allow_interrupt(k, points.size * p)
        log_determinant = whiten(covariances[k], 0.0, whitener)
        if math.isnan(log_determinant):
            return np.nan
        log_peaks[k] = math.log(weights[k]) - 0.5 * (log_determinant + p * LOG_2PI)
        mahalanobis(points, means[k], whitener, responsibilities[k])
    return posteriors(responsibilities, -0.5, log_peaks, responsibilities)
