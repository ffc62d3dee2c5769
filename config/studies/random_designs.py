"""Mixtures that nobody chose: each call draws a new design, and then one data set from it."""

import itertools
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

Generator = np.random.Generator
Truth = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, means and covariances

# Each has the mean 0 and the identity as its covariance.
SHAPES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "normal": lambda rng, n, p: rng.normal(size=(n, p)),
    "t": lambda rng, n, p: rng.normal(size=(n, p)) * np.sqrt(6 / rng.chisquare(8, (n, 1))),
    "skewed": lambda rng, n, p: (rng.gamma(6, size=(n, p)) - 6) / np.sqrt(6),
}


def _mixture(rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw the clusters' sizes, means and the square roots of their covariances."""
    k, informative, idle = rng.integers(2, 8), rng.integers(2, 9), rng.integers(0, 13)
    roots = np.tile(np.eye(informative + idle), (k, 1, 1))
    for root in roots:
        axes = np.exp(rng.uniform(-0.35, 0.35) + rng.uniform(-0.55, 0.55, informative))
        rotation = np.linalg.qr(rng.normal(size=(informative, informative)))[0]
        root[:informative, :informative] = rotation * axes
    means = np.pad(rng.uniform(-1, 1, (k, informative)), ((0, 0), (0, idle)))
    covariances = roots @ roots.transpose(0, 2, 1)
    distances = []
    for i, j in itertools.combinations(range(k), 2):
        gap, average = means[i] - means[j], (covariances[i] + covariances[j]) / 2
        distances.append(np.sqrt(gap @ np.linalg.solve(average, gap)))
    return rng.integers(60, 251, k), means * rng.uniform(5, 8) / min(distances), roots


def _box(rng: Generator, X: np.ndarray) -> Callable[[int], np.ndarray]:
    margin = rng.uniform(0.1, 0.6) * np.ptp(X, axis=0)
    return lambda n: rng.uniform(X.min(axis=0) - margin, X.max(axis=0) + margin, (n, X.shape[1]))


def _wide_normal(rng: Generator, X: np.ndarray) -> Callable[[int], np.ndarray]:
    scale = rng.uniform(2, 4) * X.std(axis=0)
    return lambda n: rng.normal(X.mean(axis=0), scale, (n, X.shape[1]))


def _one_sided(rng: Generator, X: np.ndarray) -> Callable[[int], np.ndarray]:
    reach = rng.uniform(1, 2) * np.ptp(X, axis=0) * rng.choice([-1, 1], X.shape[1])
    return lambda n: X.mean(axis=0) + reach * rng.random((n, X.shape[1]))


def _clump(rng: Generator, X: np.ndarray) -> Callable[[int], np.ndarray]:
    direction = rng.normal(size=X.shape[1])
    radius = rng.uniform(1.3, 2.5) * np.linalg.norm(X - X.mean(axis=0), axis=1).max()
    centre = X.mean(axis=0) + radius * direction / np.linalg.norm(direction)
    width = rng.uniform(0.05, 0.2)
    return lambda n: rng.normal(centre, width, (n, X.shape[1]))


def _wild_columns(rng: Generator, X: np.ndarray) -> Callable[[int], np.ndarray]:
    columns = rng.permutation(X.shape[1])[: rng.integers(1, 4)]
    reach = rng.uniform(1.5, 4) * np.ptp(X[:, columns], axis=0)

    def draw(n: int) -> np.ndarray:
        rows = X[rng.integers(len(X), size=n)] + rng.normal(0, 0.5, (n, X.shape[1]))
        rows[:, columns] = X[:, columns].mean(axis=0) + rng.uniform(-reach, reach, (n, len(reach)))
        return rows

    return draw


def _skewed(rng: Generator, X: np.ndarray) -> Callable[[int], np.ndarray]:
    scale, shape = rng.uniform(1.5, 3) * X.std(axis=0), rng.uniform(0.5, 2)
    corner = np.quantile(X, 0.2, axis=0)
    return lambda n: corner + scale * rng.gamma(shape, shape**-0.5, (n, X.shape[1]))


# Each draws the noise's own parameters, and returns a function that draws n of its rows.
NOISE = {
    "box": _box,
    "wide": _wide_normal,
    "one-sided": _one_sided,
    "clump": _clump,
    "wild": _wild_columns,
    "skewed": _skewed,
}


def _outside(rows: np.ndarray, means: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Return the rows that lie outside every cluster's 0.999 ellipsoid."""
    whitened = np.linalg.solve(roots, (rows - means[:, None]).transpose(0, 2, 1))
    return rows[(whitened**2).sum(axis=1).min(axis=0) > stats.chi2.ppf(0.999, rows.shape[1])]


def clean(rng: Generator) -> tuple[np.ndarray, np.ndarray, Truth]:
    """Draw a mixture with no noise."""
    return noisy(rng, 0, "box")


def noisy(rng: Generator, noise: float, kind: str) -> tuple[np.ndarray, np.ndarray, Truth]:
    """Draw a mixture in which the share `noise` of all rows is noise of one of the kinds."""
    # The points of a sweep get the same `rng`, but here each should have mixtures of its own.
    rng = np.random.default_rng([rng.integers(2**63), zlib.crc32(f"{noise} {kind}".encode())])
    sizes, means, roots = _mixture(rng)
    shape: Any = SHAPES[rng.choice(list(SHAPES))]
    labels = np.repeat(np.arange(len(sizes)), sizes)
    standard = shape(rng, len(labels), means.shape[1])
    X = means[labels] + np.einsum("nij,nj->ni", roots[labels], standard)
    count, draw, outliers = round(len(X) * noise / (1 - noise)), NOISE[kind](rng, X), X[:0]
    while len(outliers) < count:
        found = _outside(draw(max(count, 200)), means, roots)
        outliers = np.vstack([outliers, found])[:count]
        draw = draw if len(found) else NOISE[kind](rng, X)  # a clump inside a cluster
    order = rng.permutation(len(X) + count)
    truth = sizes / sizes.sum(), means, roots @ roots.transpose(0, 2, 1)
    return np.vstack([X, outliers])[order], np.append(labels, np.full(count, -1))[order], truth
