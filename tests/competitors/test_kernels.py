import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.linalg import polar
from support import blobs, random_covariance

from competitors import _partition
from competitors.kernels import linalg, mclust


@pytest.mark.parametrize("p", [1, 2, 3, 8, 10, 21])
@pytest.mark.parametrize("rank", [0, 1, 3, 30])
def test_eigen_and_product(p, rank):
    rng = np.random.default_rng(p + rank)
    factor, other = rng.normal(size=(p, rank)), rng.normal(size=(p, p))
    matrix, values, vectors, out = (
        factor @ factor.T,
        np.empty(p),
        np.empty((p, p)),
        np.empty((p, p)),
    )
    linalg.symmetric_eigen(matrix, values, vectors)
    assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), atol=1e-11)
    assert_allclose(vectors @ vectors.T, np.eye(p), atol=1e-13)
    linalg.compose(values, vectors, out)
    assert_allclose(out, matrix, atol=1e-11)
    linalg.multiply(other, matrix, out)
    assert_allclose(out, other @ matrix, atol=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_the_floor_minimises_the_constraints_objective(seed):
    rng = np.random.default_rng(seed)
    values, sizes = rng.lognormal(0, 1 + seed % 4, (4, 3)), rng.integers(0, 50, 4) + np.eye(4)[0]
    values[0, 0] *= seed % 2

    def objective(log_floor):
        clipped = np.clip(values, np.exp(log_floor), 12 * np.exp(log_floor))
        return sizes @ (np.log(clipped) + values / clipped).sum(axis=1)

    best = optimize.minimize_scalar(objective, bounds=(-20, 20), options={"xatol": 1e-10})
    assert objective(np.log(linalg.eigenvalue_floor(values, sizes, 12.0))) <= best.fun + 1e-9


def agglomerate_plainly(X, n_groups):
    """Keep the cost of every pair, and search them all at each merge."""
    n, p = X.shape
    ridge = X.var(axis=0).mean()
    zero, ranks = np.zeros((p, p)), np.minimum.outer(*[np.arange(1, p + 1)] * 2)
    living = {i: {"rows": [i], "T": np.log(ridge), "F": zero, "S": zero} for i in range(n)}

    def between(a, b):
        gap = X[a["rows"]].mean(axis=0) - X[b["rows"]].mean(axis=0)
        return np.outer(gap, gap) / (1 / len(a["rows"]) + 1 / len(b["rows"]))

    def cost(old, young):
        rows = X[old["rows"] + young["rows"]]
        size, scatter = len(rows), young["F"] + old["S"] + between(old, young)
        volume = max(np.linalg.det(scatter / size), 0) if size > p else 0
        return size * np.log(volume + rows.var(axis=0).sum() + ridge / size) - old["T"] - young["T"]

    costs = {(i, j): cost(living[i], living[j]) for i, j in itertools.combinations(range(n), 2)}
    for union in range(n, 2 * n - n_groups):
        i, j = min(costs, key=costs.get)
        old, young = living.pop(i), living.pop(j)
        rows = old["rows"] + young["rows"]
        scatter = young["F" if j == union - 1 else "S"] + old["S"] + between(old, young)
        stored = np.outer(scatter[0], scatter[0]) / scatter[0, 0] * np.minimum(ranks, len(rows) - 1)
        merged = {"rows": rows, "T": costs[i, j] + old["T"] + young["T"], "F": scatter, "S": stored}
        costs = {pair: value for pair, value in costs.items() if not {i, j} & set(pair)}
        costs |= {(k, union): cost(other, merged) for k, other in living.items()}
        living[union] = merged
    labels = np.empty(n, int)
    for label, cluster in enumerate(sorted(living.values(), key=lambda c: min(c["rows"]))):
        labels[cluster["rows"]] = label
    return labels


@pytest.mark.parametrize("p", [1, 2, 3, 6])
@pytest.mark.parametrize("unit", [0.01, 1, 30])
def test_agglomeration_makes_the_merges_of_a_full_search(p, unit):
    X = unit * blobs(70, p, spread=5, seed=p)[0]
    assert_array_equal(_partition.model_based(X, 5), agglomerate_plainly(X, 5))


@pytest.mark.parametrize("p", [2, 5, 9])
def test_shared_axes_by_rotations_are_those_by_true_svds(p):
    rng = np.random.default_rng(p)
    scatters = np.array([100 * random_covariance(rng, p) for _ in range(3)])
    largest = np.linalg.eigvalsh(scatters)[:, -1].copy()
    axes, shapes, previous = np.eye(p), np.ones((3, p)), np.inf
    for turn in itertools.count():
        if turn:
            pulled = (scatters - largest[:, None, None] * np.eye(p)) @ axes / shapes[:, None]
            axes = polar(pulled.sum(axis=0))[0]
            factors = 1 / shapes - 1 / shapes.min(axis=1, keepdims=True)
            axes = polar((scatters @ axes * factors[:, None]).sum(axis=0))[0]
        spectra = np.einsum("ij,kil,lj->kj", axes, scatters, axes)
        volumes = stats.gmean(spectra, axis=1)
        shapes, objective = spectra / volumes[:, None], p * volumes.sum()
        if abs(objective - previous) <= 2.0**-26 * (1 + objective):
            break
        previous = objective
    found = np.eye(p), np.ones((3, p)), np.empty(3)
    problem = scatters, largest, np.zeros(3), True
    assert 0 < mclust.shared_axes(*problem, 10**5, *found, np.empty((13, p, p))) <= 10**5
    assert_allclose(np.abs(found[0]), np.abs(axes), atol=1e-5)
    assert_allclose(found[2], volumes, rtol=1e-6)
