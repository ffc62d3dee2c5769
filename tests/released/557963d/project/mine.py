import numpy as np


def draw(rng, n, gap):
    labels = rng.integers(2, size=n)
    return rng.normal(size=(n, 2)) + [[gap, 0]] * labels[:, None], labels


class Halves:
    """A mixture with labels of its own, which flag fewer rows than its ellipsoids do."""

    def fit(self, X):
        side = (X[:, 0] > np.median(X[:, 0])).astype(int)
        self.weights_ = np.array([0.5, 0.5])
        self.means_ = np.array([np.median(X[side == k], axis=0) for k in (0, 1)])
        self.covariances_ = np.array([np.eye(2)] * 2)
        self.scores_ = np.linalg.norm(X - self.means_[side], axis=1)
        self.labels_ = np.where(self.scores_ > 6, -1, side)
        return self


def largest_score(dataset, result):
    return result.kept["scores_"].max()
