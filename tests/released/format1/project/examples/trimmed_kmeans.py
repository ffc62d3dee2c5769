"""An example of a method in its own file."""

from typing import Self

import numpy as np
from sklearn.cluster import KMeans


class TrimmedKMeans:
    """k-means, then a normal distribution for the nearer rows of each group."""

    def __init__(self, n_clusters: int, trim: float = 0.1, seed: int = 0) -> None:
        self.n_clusters, self.trim, self.seed = n_clusters, trim, seed

    def fit(self, X: np.ndarray) -> Self:
        """Set weights_, means_ and covariances_; the harness derives the labels."""
        kmeans = KMeans(self.n_clusters, n_init=3, random_state=self.seed).fit(X)
        distances = kmeans.transform(X).min(axis=1)
        groups = []
        for k in range(self.n_clusters):
            own = kmeans.labels_ == k
            groups.append(X[own & (distances <= np.quantile(distances[own], 1 - self.trim))])
        sizes = np.array([len(group) for group in groups])
        ridge = 1e-3 * np.eye(X.shape[1])
        self.weights_ = sizes / sizes.sum()
        self.means_ = np.array([group.mean(axis=0) for group in groups])
        self.covariances_ = np.array([np.cov(group.T, bias=True) + ridge for group in groups])
        return self
