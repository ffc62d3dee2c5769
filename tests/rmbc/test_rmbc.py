import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist
from support import R_FITS, blobs, count_authors_mcr, mcr, needs_r_data, psi, r_problem, rho

from rmbc import RMBC, KTau, RefinedRMBC, SEstimator, _refined
from rmbc._kernels.loss import tuning_constant
from rmbc._ktau import densest_first, usual_starts
from rmbc._rmbc import SStep, iterate
from rmbc._standardize import variance_floors
from rmbc.mixture import Mixture, feature_major


def run_from(X, start, **options):
    points = feature_major(X)
    return iterate(SStep(points, variance_floors(points)), start, **options)


def distances(X, mean, covariance):
    return cdist(X, [mean], "mahalanobis", VI=np.linalg.inv(covariance))[:, 0]


def m_scale(d, weights):
    return optimize.brentq(lambda s: np.average(rho(d / s), weights=weights) - 0.5, 1e-6, 1e6)


@pytest.mark.parametrize("p", [2, 5])
def test_one_iteration_is_the_papers(p):
    X, _ = blobs(p=p, spread=4, outliers=20)
    start = Mixture([0.2, 0.3, 0.5], X[21:24] + 0.1, [20 * np.eye(p)] * 3)
    normals = (stats.multivariate_normal(m, 20).logpdf(X) for m in start.means)
    posterior = special.softmax(np.log(start.weights)[:, None] + list(normals), axis=0)
    found, _, _ = run_from(X, start, max_iter=1)
    assert_allclose(found.weights, posterior.mean(axis=1))
    for k, r in enumerate(posterior):
        d = distances(X, start.means[k], start.covariances[k])
        weights = r * np.maximum(psi(d / m_scale(d, r)), 0) / d
        mean, shape = np.average(X, 0, weights), np.cov(X.T, aweights=weights, ddof=0)
        scale = m_scale(distances(X, mean, shape), r) / tuning_constant(p)
        assert_allclose(found.means[k], mean, atol=1e-6)
        assert_allclose(found.covariances[k], scale**2 * shape, atol=1e-5)


@pytest.mark.parametrize("method", [RMBC, RefinedRMBC])
def test_fisher_consistency_on_overlapping_clusters(method):
    truth = Mixture(
        [0.65, 0.35], [[0, 0], [4, 1]], [[[1, 0.5], [0.5, 2]], [[1.5, -0.4], [-0.4, 0.6]]]
    )
    X, _ = truth.sample(200_000, np.random.default_rng(0))
    model = method(2, max_iter=500, tol=1e-6, random_state=0).fit(X)
    assert_allclose(model.weights_, truth.weights, atol=0.005)
    assert_allclose(model.means_, truth.means, atol=0.02)
    assert_allclose(model.covariances_, truth.covariances, atol=0.035)


def test_refined_is_the_truncated_em_fixed_point_and_nearer_the_clean_moments():
    X, labels = blobs(3000, outliers=450)
    refined, plain = (
        method(3, tol=1e-9, max_iter=500, random_state=0).fit(X) for method in (RefinedRMBC, RMBC)
    )
    radius = stats.chi2.ppf(0.999, 2)
    for k in range(3):
        inside = X[distances(X, refined.means_[k], refined.covariances_[k]) ** 2 <= radius]
        assert_allclose(refined.means_[k], inside.mean(axis=0), atol=1e-8)
        expected = np.cov(inside.T, ddof=0) * 0.999 / stats.chi2.cdf(radius, 4)
        assert_allclose(refined.covariances_[k], expected, atol=1e-8)
    assert_allclose(refined.weights_, 1 / 3, atol=0.005)
    assert (
        abs(refined.covariances_ - np.eye(2)).max() < abs(plain.covariances_ - np.eye(2)).max() / 2
    )
    assert mcr(labels, refined.labels_) < 0.3


def test_refined_prefers_neither_a_collapsed_component_nor_one_of_outliers():
    X, _ = blobs(outliers=30)
    means, identity = [[0, 0], [10, -10], [20, -20]], np.eye(2)
    right = Mixture(np.full(3, 1 / 3), means, [identity] * 3)
    merged = [[26, -25], [-25, 26]]
    collapsed = Mixture(
        [0.66, 0.33, 0.01], [[5, -5], means[2], X[0]], [merged, identity, 1e-150 * identity]
    )
    swallowing = Mixture(
        [0.6, 0.3, 0.1], [[5, -5], means[2], [65, 65]], [merged, identity, 200 * identity]
    )
    assert _refined.most_likely(feature_major(X), [collapsed, swallowing, right]) is right


def test_density_guided_start_by_its_definition():
    X, _ = blobs(outliers=30)
    all_distances = cdist(X, X)
    nearest = all_distances.argsort(axis=1)[:, 1:11]
    near = np.take_along_axis(all_distances, nearest, axis=1)
    sparsity = np.maximum(near, near[nearest, -1]).mean(axis=1)
    dense = X[sparsity <= np.sort(sparsity)[int(0.96 * (1 - 1.5 / 4) * 300) - 1]]
    expected = [dense[cdist(dense, X[[sparsity.argmin()]]).argmax()]]
    for _ in range(3):
        expected.append(dense[cdist(dense, expected).min(axis=1).argmax()])
    points, rng = feature_major(X), np.random.default_rng(0)
    starts = usual_starts(points, densest_first(points, rng), 4, rng)
    assert len(starts) == 12
    assert_allclose(starts[-1], expected)


def test_ktau_ignores_outliers():
    X, labels = blobs(outliers=45)
    model = KTau(3, random_state=0).fit(X)
    assert mcr(labels, model.labels_) == 0
    assert_allclose(np.sort(model.cluster_centers_[:, 0]), [0, 10, 20], atol=0.4)


@pytest.mark.parametrize("loss", ["optimal", "bisquare"])
def test_s_estimator_is_consistent_and_withstands_40_percent(loss):
    covariance = [[2, 1, 0], [1, 2, 0], [0, 0, 0.5]]
    X = np.random.default_rng(0).multivariate_normal([1, 2, 3], covariance, 30_000)
    assert_allclose(SEstimator(loss, random_state=0).fit(X).covariance_, covariance, atol=0.07)
    X[:12_000] = 100 + 20 * X[:12_000]
    assert_allclose(SEstimator(loss, random_state=0).fit(X).location_, [1, 2, 3], atol=0.05)


def test_s_estimator_weights_count_like_repeats():
    rng = np.random.default_rng(0)
    X, counts = rng.standard_t(5, size=(200, 3)), rng.integers(0, 4, 200)
    weighted = SEstimator(random_state=0).fit(X, sample_weight=counts)
    repeated = SEstimator(random_state=1).fit(X.repeat(counts, axis=0))
    assert_allclose(weighted.covariance_, repeated.covariance_, atol=1e-3)
    d = np.sqrt(weighted.mahalanobis(X))
    assert np.average(rho(d / tuning_constant(3)), weights=counts) == pytest.approx(0.5)


@needs_r_data
def test_from_rs_start_it_ends_at_rs_parameters():
    errors = []
    for case in R_FITS:
        X, _, r = r_problem(case)
        found, n_iter, _ = run_from(X, Mixture(**r["rmbc_start"]))
        assert n_iter == r["RMBC"]["n_iter"], case
        errors += [
            abs(getattr(found, k) - r["RMBC"][k]).max() for k in ("weights", "means", "covariances")
        ]
    print(f"from R's parameters: {max(errors[:-3]):.2g}; phytoplankton {max(errors[-3:]):.2g}")
    assert max(errors[:-3]) < 1e-3
    assert max(errors[-3:]) < 1e-4 * np.max(r["RMBC"]["covariances"])  # its variances reach 100


@needs_r_data
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_authors_mcr():
    assert count_authors_mcr("RMBC", lambda k: RMBC(k, random_state=0)) >= 0.9 * 120


def test_a_start_from_a_subsample_ends_where_that_from_all_rows_does(monkeypatch):
    X = blobs(6000, 3, outliers=400)[0]
    whole = RMBC(3, random_state=0, tol=1e-12).fit(X)
    monkeypatch.setattr("rmbc._rmbc.START_SAMPLE", 500)
    part = RMBC(3, random_state=0, tol=1e-12).fit(X)
    assert not np.array_equal(part.means_, whole.means_)
    np.testing.assert_allclose(part.covariances_, whole.covariances_, atol=1e-5)
    np.testing.assert_array_equal(part.labels_, whole.labels_)
