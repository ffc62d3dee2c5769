import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.datasets import load_iris, load_wine
from support import ROOT, blobs, mcr, random_covariance, setting

from competitors import ContaminatedMixture, TMixture
from competitors._heavy_tailed import EMRun
from rmbc._standardize import variance_floors
from rmbc.mixture import Mixture, feature_major
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate

BOTH = [TMixture, ContaminatedMixture]
WEIGHTS, MEANS = np.array([0.6, 0.4]), np.array([[0.0, 0, 0], [40, 10, -20]])
SCATTERS = np.array([random_covariance(np.random.default_rng(k), 3) for k in (1, 2)])
DF, GOOD, INFLATION = [3, 8], [0.9, 0.75], [25, 9]


def draw(method, n):
    rng, parts = np.random.default_rng(0), []
    for k, size in enumerate((n * WEIGHTS).astype(int)):
        if method is TMixture:
            parts.append(stats.multivariate_t(MEANS[k], SCATTERS[k], DF[k]).rvs(size, rng))
        else:
            stretch = np.where(rng.random((size, 1)) < GOOD[k], 1, INFLATION[k] ** 0.5)
            parts.append(MEANS[k] + stretch * rng.multivariate_normal([0] * 3, SCATTERS[k], size))
    return np.vstack(parts)


def log_parts(model, X):
    """Give SciPy's weighted log densities (K, parts, n)."""
    clusters = zip(model.weights_, model.means_, model.covariances_, strict=True)
    parts = []
    for k, (weight, mean, scatter) in enumerate(clusters):
        if isinstance(model, TMixture):
            densities = [
                stats.multivariate_t(mean, scatter, model.degrees_of_freedom_[k]).logpdf(X)
            ]
        else:
            good, wide = model.good_shares_[k], model.inflations_[k] * scatter
            densities = [
                np.log(good) + stats.multivariate_normal(mean, scatter).logpdf(X),
                np.log1p(-good) + stats.multivariate_normal(mean, wide).logpdf(X),
            ]
        parts.append(np.log(weight) + np.array(densities))
    return np.array(parts)


@pytest.mark.parametrize("method", BOTH)
def test_densities_probabilities_and_outliers_are_scipys(method):
    X = 50 * draw(method, 4000) + 1000
    model = method(2, random_state=0).fit(X)
    parts = log_parts(model, X)
    joint = special.logsumexp(parts, axis=1)
    assert_allclose(model.score_samples(X), special.logsumexp(joint, axis=0))
    assert_allclose(model.predict_proba(X), special.softmax(joint.T, axis=1), atol=1e-10)
    assert model.log_likelihood_ == pytest.approx(model.score_samples(X).sum())
    count = 19 + (2 if method is TMixture else 4)
    assert model.aic(X) == pytest.approx(2 * count - 2 * model.log_likelihood_)
    nearest = joint.argmax(axis=0)
    if method is TMixture:
        radii = 3 * stats.f.ppf(0.999, 3, model.degrees_of_freedom_)
        outlying = np.all(model.mahalanobis(X) > radii, axis=1)
    else:
        outlying = parts[nearest, :, np.arange(len(X))].argmax(axis=1) == 1
    assert outlying.any()
    assert_array_equal(model.labels_, np.where(outlying, -1, nearest))
    assert np.mean(model.predict(X, level=0.9) == -1) == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("seed", range(8))
def test_no_step_lowers_the_likelihood(method, seed):
    rng, p = np.random.default_rng(seed), 1 + seed % 4
    X, _ = blobs(240, p, spread=3, seed=seed, outliers=12 * (seed % 3))
    points = feature_major(X)
    start = Mixture(np.full(3, 1 / 3), X[rng.choice(240, 3)], np.tile(30 * np.eye(p), (3, 1, 1)))
    run = EMRun(points, variance_floors(points), method()._with_tails(start))
    likelihoods = [run.log_likelihood]
    for _ in range(60):
        run.step()
        likelihoods.append(run.log_likelihood)
    assert np.diff(likelihoods).min() > -1e-8 * abs(likelihoods[-1])
    assert likelihoods[-1] > likelihoods[0] + 10


@pytest.mark.parametrize("method", BOTH)
def test_a_large_sample_and_a_sample_from_the_fit_recover_the_parameters(method):
    X = draw(method, 40_000)
    for _ in range(2):
        model = method(2, tol=1e-7, random_state=0).fit(X)
        order = np.argsort(-model.weights_)
        assert_allclose(model.weights_[order], WEIGHTS, atol=0.01)
        assert_allclose(model.means_[order], MEANS, atol=0.06)
        assert_allclose(model.covariances_[order], SCATTERS, atol=0.08, rtol=0.05)
        if method is TMixture:
            assert_allclose(model.degrees_of_freedom_[order], DF, rtol=0.12)
        else:
            assert_allclose(model.good_shares_[order], GOOD, atol=0.02)
            assert_allclose(model.inflations_[order], INFLATION, rtol=0.08)
        X, _ = model.sample(40_000)


@pytest.mark.parametrize("method", BOTH)
def test_the_start_gives_outliers_no_cluster_and_finds_a_small_one(method):
    small = setting("SideNoise3", scenarios={"SideNoise3": {"weights": [0.03, 0.45, 0.52]}})
    for dataset in (generate(s, r) for s in (setting("SideNoise2H"), small) for r in (1, 2, 3)):
        labels = method(dataset.n_clusters, random_state=0).fit_predict(dataset.X)
        assert mcr(dataset.labels, labels) < 2


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("seed", range(5))
def test_no_cluster_settles_on_the_tied_petal_widths_of_iris(method, seed):
    X, species = load_iris(return_X_y=True)
    model = method(3, random_state=seed).fit(X / X.std(axis=0))
    assert np.linalg.eigvalsh(model.covariances_).min() > 1e-3
    assert mcr(species, model.labels_) < 5


@pytest.mark.parametrize("method", BOTH)
def test_columns_in_unlike_units_do_not_mislead_the_start(method):
    X, cultivars = load_wine(return_X_y=True)
    assert mcr(cultivars, method(3, random_state=0).fit_predict(X)) < 10


def test_the_chi2_rule_changes_the_labels_alone_and_the_study_uses_it():
    dataset = generate(setting("SideNoise3"), 1)
    X, params = dataset.X, load_study(ROOT, {}).method("TMixture").definition["params"]
    usual = TMixture(3, random_state=0).fit(X)
    model = TMixture(**params | {"n_components": 3, "random_state": 0}).fit(X)
    assert_array_equal(model.covariances_, usual.covariances_)
    nearest = log_parts(model, X)[:, 0].argmax(axis=0)
    distances = model.mahalanobis(X)[np.arange(len(X)), nearest]
    for level, labels in ((0.999, model.labels_), (0.9, model.predict(X, level=0.9))):
        assert_array_equal(labels, np.where(distances > stats.chi2.ppf(level, 2), -1, nearest))
    found = [np.mean(each.predict(X)[dataset.labels == -1] == -1) for each in (usual, model)]
    assert found[0] < 0.1 < 0.9 < found[1]
