"""What a scikit-learn user expects of a mixture: criteria, samples, starts, weights and levels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.mixture import GaussianMixture
from support import blobs, mcr

from competitors import OTRIMLE, MClust, TClust
from rmbc import RMBC, RefinedRMBC, RobustMixture

MIXTURES = [RMBC, RefinedRMBC, TClust, OTRIMLE, MClust, RobustMixture]
X, LABELS = blobs(600, 3, outliers=24)
CENTRES = 10.0 * np.outer([0, 1, 2], [1, -1, 1])


def as_scikit_learns(model, kind="full"):
    twin = GaussianMixture(len(model.weights_), covariance_type=kind)
    twin.weights_, twin.means_ = model.weights_, model.means_
    roots = np.linalg.cholesky(np.linalg.inv(model.covariances_))
    twin.precisions_cholesky_ = roots if kind == "full" else roots[:, 0, 0]
    return twin


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        *((method(3, random_state=0), "full") for method in MIXTURES if method is not MClust),
        (MClust(3, models=["VVV"]), "full"),
        (MClust(3, models=["VII"]), "spherical"),
    ],
)
def test_bic_and_aic_are_scikit_learns(model, kind):
    twin = as_scikit_learns(model.fit(X), kind)
    assert (model.bic(X), model.aic(X[:99])) == pytest.approx((twin.bic(X), twin.aic(X[:99])))


@pytest.mark.parametrize("method", MIXTURES)
def test_a_sample_has_the_fitted_parameters(method):
    model = method(3, random_state=0).fit(X[24:] * [1, 2, 0.5] + 50)
    drawn, labels = model.sample(60_000)
    assert_allclose(np.bincount(labels) / len(labels), model.weights_, atol=0.01)
    for k in range(3):
        assert_allclose(drawn[labels == k].mean(axis=0), model.means_[k], atol=0.06)
        assert_allclose(np.cov(drawn[labels == k].T), model.covariances_[k], atol=0.15)
    assert_array_equal(model.sample(5)[0], model.sample(5)[0])
    with pytest.raises(ValueError, match="n_samples"):
        model.sample(0)


@pytest.mark.parametrize("method", [RMBC, RobustMixture])
def test_a_sample_keeps_a_collinearity(method):
    drawn, _ = method(3, random_state=0).fit(np.c_[X, X[:, 0] - X[:, 1]]).sample(50)
    assert_allclose(drawn[:, 3], drawn[:, 0] - drawn[:, 1], atol=1e-8)


@pytest.mark.parametrize("method", MIXTURES)
@pytest.mark.parametrize("order", [[2, 0, 1], [1, 2, 0]])
def test_the_clusters_follow_their_starting_means(method, order):
    first = 24 if method is MClust else 0
    model = method(3, means_init=CENTRES[order] + 1.5, random_state=0).fit(X[first:])
    assert_allclose(model.means_, CENTRES[order], atol=0.4)
    assert np.mean(model.labels_[-576:] == np.argsort(order)[LABELS[24:]]) > 0.97


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", MIXTURES)
def test_starting_means_choose_between_equally_good_fits(method):
    corners = 9.0 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]).repeat(100, axis=0)
    data = corners + np.random.default_rng(0).normal(size=(400, 2))
    for axis, means in enumerate(([[0, 4.5], [9, 4.5]], [[4.5, 0], [4.5, 9]])):
        labels = method(2, means_init=means, random_state=0).fit_predict(data)
        assert np.mean(labels[labels >= 0] == (corners[labels >= 0, axis] > 0)) > 0.98


@pytest.mark.parametrize("method", MIXTURES)
@pytest.mark.parametrize(
    "means", [CENTRES[:2], CENTRES[:, :2], CENTRES * np.nan, CENTRES[[0, 1, 1]], [1, 2, 3]]
)
def test_wrong_starting_means_are_named(method, means):
    with pytest.raises(ValueError, match="means_init"):
        method(3, means_init=means).fit(X)


def test_starting_means_give_robust_mixture_its_number_of_clusters():
    assert RobustMixture(means_init=CENTRES[:2], random_state=0).fit(X).n_components_ == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_whole_weight_is_so_many_repeated_rows(seed):
    counts = np.random.default_rng(seed).integers(4, size=len(X))
    weighted = RobustMixture(random_state=0).fit(X, sample_weight=counts)
    repeated = RobustMixture(random_state=0).fit(X.repeat(counts, axis=0))
    assert_array_equal(weighted.covariances_, repeated.covariances_)
    assert_array_equal(weighted.labels_, repeated.predict(X))
    assert mcr(LABELS, weighted.labels_) < 1.5


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1234.5])
def test_other_weights_give_the_weighted_moments(unit):
    data, labels = blobs(3000, 2)
    weights = unit * np.exp(0.5 * (data[:, 0] - 10 * labels)) * np.array([1, 3, 1e-9])[labels]
    model = RobustMixture(random_state=0).fit(data, sample_weight=weights)
    parts = [(data[labels == k], weights[labels == k]) for k in (1, 0)]
    assert_allclose(model.weights_, [w.sum() / weights.sum() for _, w in parts], atol=0.005)
    assert_allclose(model.means_, [np.average(x, 0, w) for x, w in parts], atol=0.02)
    assert (model.labels_[labels == 2] == -1).all()


def test_huge_counts_keep_their_proportions(monkeypatch):
    monkeypatch.setattr("rmbc._robust.preprocessing.MAX_REPEATED_ROWS", 5000)
    counts = np.array([5e9, 3e9, 2e9, 0])[LABELS]
    model = RobustMixture(3, random_state=0).fit(X, sample_weight=counts)
    assert_allclose(model.weights_, [0.5, 0.3, 0.2], atol=0.01)


@pytest.mark.parametrize(
    "weights", [-np.ones(600), np.zeros(600), np.ones(5), np.full(600, np.nan)]
)
def test_wrong_weights_are_named(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        RobustMixture().fit(X, sample_weight=weights)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", MIXTURES)
def test_outlyingness_and_a_level_without_a_refit(method):
    model = method(3, random_state=0).fit(X[24:])
    offsets = X[:, None] - model.means_
    squared = np.einsum("nki,kij,nkj->nk", offsets, np.linalg.inv(model.covariances_), offsets)
    assert_allclose(model.outlyingness(X), squared.min(axis=1))
    assert set(np.argsort(-model.outlyingness(X))[:24]) == set(range(24))
    for level in (0.5, 0.95, 1):
        outside = squared.min(axis=1) > stats.chi2.ppf(level, 3)
        assert_array_equal(model.predict(X, level=level) == -1, outside)
    with pytest.raises(ValueError, match="level must be"):
        model.predict(X, level=95)
