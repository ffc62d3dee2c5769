import numpy as np


def draw(rng, gap):
    labels = rng.integers(2, size=80)
    return rng.normal(size=(80, 2)) + gap * labels[:, None], labels


def cut(X, at):
    return (X[:, 0] > at).astype(int)


def mean_error(dataset, result):
    return np.bincount(result.labels + 1).max()
