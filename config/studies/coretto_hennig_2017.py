"""The two designs of Coretto and Hennig (2017), JMLR 18(142), section 7."""

import numpy as np

P = 20
# For each cluster of AsyNoise: its share, its degrees of freedom, and for the first two features
# their means, their variance and their covariance.
ASYNOISE = [
    (0.1005, 10, (0, 3), 1, 0.5),
    (0.2010, 11, (7, 1), 2, -1.5),
    (0.0670, 12, (5, 9), 2, 1.3),
    (0.1005, 13, (-11, 11), 0.5, 0),
    (0.2010, 14, (-7, 5), 2.5, 0),
]


def _normal(rng: np.random.Generator, n: int, covariance: np.ndarray) -> np.ndarray:
    return rng.standard_normal((n, P)) @ np.linalg.cholesky(covariance).T


def _t(rng: np.random.Generator, n: int, covariance: np.ndarray, df: int) -> np.ndarray:
    """Draw from the t distribution that has this covariance, not this scale matrix."""
    return _normal(rng, n, covariance) * np.sqrt((df - 2) / rng.chisquare(df, (n, 1)))


def _correlations(rho: float) -> np.ndarray:
    return rho ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))


def asynoise(rng: np.random.Generator, n: int = 500) -> tuple[np.ndarray, np.ndarray]:
    """Draw five t clusters, and 33 % of noise that is uniform in two features and else skewed."""
    labels = rng.choice(6, n, p=[0.33, *(cluster[0] for cluster in ASYNOISE)]) - 1
    X = rng.chisquare(1, (n, P))
    X[:, [0, 2]] = rng.uniform(-25, 25, (n, 2))
    for k, (_, df, mean, variance, covariance) in enumerate(ASYNOISE):
        matrix = np.eye(P)
        matrix[:2, :2] = [[variance, covariance], [covariance, variance]]
        X[labels == k] = _t(rng, np.sum(labels == k), matrix, df) + np.pad(mean, (0, P - 2))
    return X, labels


def gem(rng: np.random.Generator, n: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Draw a thin and a round normal cluster, and 2 % of far outliers that lie nearly on a line."""
    labels = rng.choice(3, n, p=[0.02, 0.294, 0.686]) - 1
    X = _t(rng, n, _correlations(0.9999), 3) + np.r_[0, 0, np.full(P - 2, -7)]
    X[labels == 0] = _normal(rng, np.sum(labels == 0), _correlations(0.99))
    X[labels == 1] = _normal(rng, np.sum(labels == 1), np.eye(P)) + 4
    return X, labels
