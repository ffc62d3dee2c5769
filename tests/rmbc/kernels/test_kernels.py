"""Each compiled kernel against a plain computation, at sizes around the vectors' width."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from support import psi, random_covariance, rho

from rmbc._kernels import centres, densities, distances, loss, moments, selection
from rmbc.study.published import read_published

SHAPES = [(p, n) for p in (1, 2, 3, 4, 10, 21) for n in (1, 7, 8, 17, 24, 25, 300)]


@pytest.mark.parametrize(("p", "n"), SHAPES)
def test_distances(p, n):
    rng = np.random.default_rng(p * n)
    points, mean, covariance = (
        rng.normal(size=(p, n)),
        rng.normal(size=p),
        random_covariance(rng, p),
    )
    whitener, guarded = np.empty((p, p)), np.full(n + 8, -1.0)
    assert distances.whiten(covariance, 0.0, whitener) == pytest.approx(
        np.linalg.slogdet(covariance)[1]
    )
    distances.mahalanobis(points, mean, whitener, guarded[:n])
    expected = cdist(points.T, [mean], "mahalanobis", VI=np.linalg.inv(covariance))[:, 0] ** 2
    assert_allclose(guarded[:n], expected, rtol=1e-10)
    distances.euclidean(points, mean, guarded[:n])
    assert_allclose(guarded[:n], cdist(points.T, [mean], "sqeuclidean")[:, 0])
    assert (guarded[n:] == -1).all()


def test_generalised_distance_is_the_pseudo_inverse_within_the_subspace_and_huge_off_it():
    rng = np.random.default_rng(0)
    span = rng.normal(size=(4, 2))
    covariance, points = span @ span.T, span @ rng.normal(size=(2, 20))
    expected = np.sum(points * (np.linalg.pinv(covariance) @ points), axis=0)
    points[0, 0] += 0.01
    whitener, found = np.empty((4, 4)), np.empty(20)
    assert np.isnan(distances.whiten(covariance, 1e-12, whitener))
    distances.whiten_singular(covariance, np.zeros(4), whitener)
    distances.mahalanobis(points, np.zeros(4), whitener, found)
    assert_allclose(found[1:], expected[1:], rtol=1e-6)
    assert found[0] > 1e4


@pytest.mark.parametrize(("p", "n"), SHAPES)
def test_moments_far_from_the_origin_and_with_runs_of_negligible_weight(p, n):
    rng = np.random.default_rng(p + n)
    points, weights = rng.normal(1e6, 1, size=(p, n)), rng.random(n)
    weights[n // 3 + 1 : n // 2] = 1e-40
    mean, covariance = np.empty(p), np.empty((p, p))
    assert moments.weighted_moments(points, weights, mean, covariance) == pytest.approx(
        weights.sum()
    )
    assert_allclose(mean, np.average(points, axis=1, weights=weights), rtol=1e-13)
    assert_allclose(covariance, np.cov(points, aweights=weights, ddof=0), atol=1e-11)


@pytest.mark.parametrize("n", [1, 9, 1500])
def test_posteriors_and_likelihood(n):
    rng = np.random.default_rng(n)
    terms, intercepts = (
        rng.exponential(size=(4, n)) * 10.0 ** rng.integers(0, 4, n),
        rng.normal(size=4),
    )
    found = np.empty_like(terms)
    joint = intercepts[:, None] - 0.5 * terms
    likelihood = densities.posteriors(terms, -0.5, intercepts, found)
    assert likelihood == pytest.approx(special.logsumexp(joint, axis=0).sum(), rel=1e-13)
    assert_allclose(found, special.softmax(joint, axis=0), rtol=1e-11, atol=1e-300)


def test_sum_of_logs_over_the_whole_range():
    values = np.exp(np.random.default_rng(0).uniform(-700, 700, 2000))
    assert densities.sum_of_logs(values) == pytest.approx(np.log(values).sum(), abs=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_order_statistics_with_ties(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(1, 60)).round(seed % 3)
    assert [selection.order_statistic(values, rank) for rank in range(len(values))] == sorted(
        values
    )
    assert selection.median(values) == np.median(values)


@pytest.mark.parametrize("p", [1, 2, 7])
def test_nearest_neighbours(p):
    points = np.random.default_rng(p).normal(size=(p, 203))
    neighbours, found = np.empty((203, 10), np.int64), np.empty((203, 10))
    selection.nearest_neighbours(points, neighbours, found)
    expected = cdist(points.T, points.T, "sqeuclidean")
    assert_array_equal(neighbours, expected.argsort(axis=1)[:, 1:11])
    assert_allclose(found, np.sort(expected, axis=1)[:, 1:11])


def test_random_subsets_are_uniform():
    subsets = selection.random_subsets(np.random.default_rng(0), 6, 3, 20_000)
    _, counts = np.unique(np.sort(subsets, axis=1), axis=0, return_counts=True)
    assert len(counts) == special.comb(6, 3)
    assert stats.chisquare(counts).pvalue > 0.001


def test_tuning_constant_is_the_papers_table_1():
    for row in read_published("tuning_constants"):
        assert f"{loss.tuning_constant(int(row['p'])):.2f}" == row["c"]


@pytest.mark.parametrize("p", [1, 2, 20, 400])
def test_tuning_constant_solves_its_equation(p):
    c, chi = loss.tuning_constant(p), stats.chi(p)
    inside = integrate.quad(lambda d: rho(d / c) * chi.pdf(d), 0, c, points=[2 * c / 3, chi.mean()])
    assert inside[0] + chi.sf(c) == pytest.approx(0.5, abs=1e-7)


def m_scale(d, weights=None):
    return optimize.brentq(
        lambda s: np.average(rho(d / s), weights=weights) - 0.5, 1e-9, 1e9, xtol=1e-14
    )


@pytest.mark.parametrize("guess", [1e-100, 1.0, 1e100])
def test_m_scale(guess):
    rng = np.random.default_rng(0)
    d, weights = np.abs(rng.standard_cauchy(101)), rng.random(101)
    found = loss.squared_m_scale(d**2, weights, loss.OPTIMAL, guess)
    assert found == pytest.approx(m_scale(d, weights) ** 2, rel=1e-9)
    d[:70] = 0
    assert loss.squared_m_scale(d**2, weights, loss.OPTIMAL, guess) == loss.ZERO_SCALE


@pytest.mark.parametrize("p", [2, 5])
def test_one_ktau_step(p):
    rng = np.random.default_rng(p)
    X = rng.standard_t(2, size=(150, p))
    start = np.vstack([X[:2] + 0.1, np.full(p, 1e3)])
    all_distances = cdist(X, start)
    labels, d = all_distances.argmin(axis=1), all_distances.min(axis=1)
    u, c2 = d / m_scale(d), 2.9987 * p**-0.4647
    a, b = np.mean(2 * rho(u / c2) - psi(u / c2) * u / c2), np.mean(psi(u) * u)
    weights = (a * psi(u) + b * psi(u / c2) / c2) / u
    expected = [np.average(X[labels == k], 0, weights[labels == k]) for k in range(2)]
    tau, _, _ = centres.run_ktau(X.T.copy(), start, 1, 0.0)
    assert tau == pytest.approx(m_scale(d) / 3 * np.sqrt(rho(u / c2).mean()))
    assert_allclose(start, [*expected, X[d.argmax()]], atol=1e-6)


def test_kmeans_is_lloyds():
    X = np.random.default_rng(0).normal(size=(200, 3))
    expected = KMeans(4, init=X[:4], n_init=1, tol=0).fit(X)
    found = X[:4].copy()
    assert centres.run_kmeans(X.T.copy(), found, 100) == pytest.approx(expected.inertia_)
    assert_allclose(found, expected.cluster_centers_)
