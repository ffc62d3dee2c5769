"""The authors' own data sets, drawn from R's stream in the order of their programs."""

import math
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._r_sampling import sample
from rmbc.mixture import OUTLIER, Mixture
from rmbc.study.data.r_stream import RStream
from rmbc.study.data.synthetic import REDRAW_LEVEL, fixed_count, outlier_box, true_mixture
from rmbc.study.setting import Setting

# A replication's seed is its number, with these exceptions in the small-sample study.
_SMALL_STUDY_SEEDS = {236: 1001, 596: 1002, 597: 1003, 598: 1004}


def _scaled(shares: list[float]) -> list[float]:
    return [share / math.fsum(shares) for share in shares]


def _labels(stream: RStream, n: int, shares: list[float]) -> Integers:
    return np.repeat(np.arange(len(shares)), stream.multinomial(n, shares))[sample(stream, n, n)]


def _clusters(stream: RStream, truth: Mixture, labels: Integers, p: int) -> Floats:
    """Draw the first p features of the regular rows, using symmetric matrix square roots."""
    X = np.zeros((len(labels), truth.n_features))
    values, vectors = np.linalg.eigh(truth.covariances[:, :p, :p])
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT
    for k, root in enumerate(roots):
        rows = np.flatnonzero(labels == k)
        X[rows, :p] = stream.normals(len(rows), p) @ root + truth.means[k, :p]
    return X


def _outliers(
    stream: RStream, definition: dict[str, Any], truth: Mixture, clean: Floats, count: int
) -> Floats:
    low, high = outlier_box(definition, clean)
    points = low + (high - low) * stream.random(len(low) * count).reshape(len(low), count).T
    if definition["outliers"].get("redraw"):
        for row in np.flatnonzero(~truth.outside(points, REDRAW_LEVEL)):
            while not truth.outside(points[[row]], REDRAW_LEVEL)[0]:
                points[row] = low + (high - low) * stream.random(len(low))
    return points


def _skip_t_clusters(stream: RStream, n: int, p: int, shares: list[float]) -> None:
    """Skip the random numbers of the t clusters that the authors' program draws and discards."""
    n_outliers, *sizes = np.bincount(_labels(stream, n, shares), minlength=len(shares)).tolist()
    for size in sizes:
        stream.random(2 * size * p)
        stream.skip_gammas(size)
    stream.random(n_outliers * p)


def draw(setting: Setting, replication: int) -> tuple[Floats, Integers, Mixture, RStream]:
    """Return X, the labels, the truth, and the stream from which methods draw their starts."""
    other_seeds = _SMALL_STUDY_SEEDS if setting.authors_study == "small" else {}
    stream = RStream(other_seeds.get(replication, replication))
    definition, share = setting.definition, setting.contamination
    n, p = definition["n"], len(definition["means"][0])
    truth = true_mixture(definition, stream.random)
    regular_shares = ((1 - share) * truth.weights).tolist()
    if definition["outliers"].get("count") == "fixed":
        labels = _labels(stream, n, _scaled(regular_shares))
        X = _clusters(stream, truth, labels, p)
        if share > 0:
            outliers = _outliers(stream, definition, truth, X, fixed_count(share, n))
            rows = sample(stream, n, len(outliers))
            X[rows], labels[rows] = outliers, OUTLIER
        return X, labels, truth, stream
    if setting.base_name == "SideNoise3":
        _skip_t_clusters(stream, n, p, [share, *regular_shares])
    labels = _labels(stream, n, _scaled([share, *regular_shares])) - 1
    X, rows = _clusters(stream, truth, labels, p), np.flatnonzero(labels == OUTLIER)
    X[rows, :p] = _outliers(stream, definition, truth, X, len(rows))
    X[:, p:] = stream.normals(n, truth.n_features - p)
    return X, labels, truth, stream
