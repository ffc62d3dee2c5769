"""Scenario 1 of Zaccaria, García-Escudero, Greselin and Mayo-Iscar (2025), and their measures."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

SIZES = np.array([60, 140])
# The authors drew the second mean once. These are the values that their seed gives.
MEANS = np.array([[0, 0, 0, 0, 0], [3, 2.752820, 5.234133, 2.019968, 6.895622]])
COVARIANCE = 0.9 ** np.abs(np.subtract.outer(range(5), range(5)))


def scenario1(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, tuple[Any, ...]]:
    """Draw two normal clusters of fixed sizes."""
    labels = np.repeat([0, 1], SIZES)
    X = MEANS[labels] + rng.multivariate_normal(np.zeros(5), COVARIANCE, 200, method="cholesky")
    return X, labels, (SIZES / 200, MEANS, [COVARIANCE, COVARIANCE])


def _match(dataset: Any, result: Any, cluster: int) -> int:
    """Return the fitted cluster that stands for a true one, by the rows that they share."""
    fitted = range(len(result.mixture.weights))
    shared = [[np.sum(result.labels[dataset.labels == i] == k) for k in fitted] for i in (0, 1)]
    return linear_sum_assignment(shared, maximize=True)[1][min(cluster, len(fitted) - 1)]


def _mse(dataset: Any, result: Any, cluster: int) -> float:
    return np.mean((result.mixture.means[_match(dataset, result, cluster)] - MEANS[cluster]) ** 2)


def _kl(dataset: Any, result: Any, cluster: int) -> float:
    ratio = np.linalg.solve(
        COVARIANCE, result.mixture.covariances[_match(dataset, result, cluster)]
    )
    return np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(ratio)


def mse_mean1(dataset: Any, result: Any) -> float:
    """Give the mean squared error of the first cluster's mean."""
    return _mse(dataset, result, 0)


def mse_mean2(dataset: Any, result: Any) -> float:
    """Give the mean squared error of the second cluster's mean."""
    return _mse(dataset, result, 1)


def kl_covariance1(dataset: Any, result: Any) -> float:
    """Give the Kullback-Leibler discrepancy of the first cluster's covariance."""
    return _kl(dataset, result, 0)


def kl_covariance2(dataset: Any, result: Any) -> float:
    """Give the Kullback-Leibler discrepancy of the second cluster's covariance."""
    return _kl(dataset, result, 1)
