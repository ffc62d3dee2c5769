"""A method, a generator and a measure of one's own. paper.yaml makes a study of them."""

from typing import Any

import numpy as np
from scipy import stats
from sklearn.cluster import KMeans


def draw(rng: np.random.Generator, n: int, skew: float) -> tuple[np.ndarray, np.ndarray]:
    """Draw three clusters of unit variance, which are normal at skew 0."""
    labels = rng.integers(3, size=n)
    centres = np.array([[0, 0], [6, 0], [3, 5]])
    return centres[labels] + stats.pearson3.rvs(skew, size=(n, 2), random_state=rng), labels


def cluster(X: np.ndarray, k: int, seed: int, fence: float) -> np.ndarray:
    """Run k-means on the denser rows; an outlier lies `fence` median distances from its centre."""
    gaps = np.sort(np.linalg.norm(X[:, None] - X, axis=2), axis=1)[:, 10]
    kmeans = KMeans(k, n_init=3, random_state=seed).fit(X[gaps <= np.quantile(gaps, 0.7)])
    distances = kmeans.transform(X).min(axis=1)
    return np.where(distances > fence * np.median(distances), -1, kmeans.predict(X))


def false_alarms(dataset: Any, result: Any) -> float:
    """Give the percentage of regular rows that are labelled as outliers."""
    return 100 * np.mean(result.labels[dataset.labels >= 0] == -1)
