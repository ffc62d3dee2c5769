import warnings

import numpy as np
import pytest
import threadpoolctl
from everyday import TABLES, groups
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.base import clone
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from support import PHYTOPLANKTON, ROOT, SCENARIOS, blobs, mcr, needs_r_data, setting

from rmbc import RobustMixture
from rmbc.exceptions import FitWarning
from rmbc.study.data.dataset import generate
from rmbc.study.phytoplankton import read_data

pytestmark = pytest.mark.filterwarnings("error")
ASSUMPTIONS = ROOT / "config/studies/assumptions.yaml"


@pytest.mark.parametrize("name", TABLES)
def test_everyday_tables(name):
    for seed in range(5):
        X, labels = TABLES[name](np.random.default_rng(seed))
        found = RobustMixture(labels.max() + 1, random_state=seed).fit_predict(X)
        assert adjusted_rand_score(labels, found) >= 0.95
        assert np.mean(found == -1) <= 0.03


@pytest.mark.parametrize("name", [name for name in TABLES if name != "small_counts"])
def test_auto_finds_the_number_of_clusters_in_everyday_tables(name):
    X, labels = TABLES[name](np.random.default_rng(5))
    model = RobustMixture(random_state=0).fit(X)
    assert (
        model.n_components_ == labels.max() + 1 == max(model.criterion_, key=model.criterion_.get)
    )


def assert_like_the_truth(dataset, model):
    true, outliers = dataset.truth.classify(dataset.X), dataset.labels == -1
    assert mcr(dataset.labels, model.labels_) < mcr(dataset.labels, true) + 1.5
    assert np.sum(model.labels_[outliers] >= 0) <= np.sum(true[outliers] >= 0) + 4


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("condition", ["clean", "contaminated"])
def test_the_papers_scenarios_without_their_number_of_clusters(scenario, condition):
    dataset = generate(setting(scenario, condition, seed=5), 1)
    model = RobustMixture(random_state=0).fit(dataset.X)
    assert model.n_components_ == len(dataset.truth.weights)
    assert_like_the_truth(dataset, model)


@pytest.mark.parametrize(
    ("scenario", "overrides"),
    [
        *((name, {"study": ASSUMPTIONS}) for name in ("TightClump", "SmallCluster", "OneSided")),
        *((name, {"sweep": {"contamination": [0.4]}}) for name in ("SideNoise3", "RandomScatter")),
    ],
)
def test_where_other_methods_break(scenario, overrides):
    for replication in (1, 2, 3):
        dataset = generate(setting(scenario, seed=5, **overrides), replication)
        model = RobustMixture(len(dataset.truth.weights), random_state=0).fit(dataset.X)
        assert_like_the_truth(dataset, model)


@pytest.mark.parametrize(("load", "least"), [(load_iris, 0.88), (load_wine, 0.8)])
def test_real_data_in_their_original_units_with_and_without_outliers(load, least):
    X, classes = load(return_X_y=True)
    low, high = X.min(axis=0), X.max(axis=0)
    added = np.random.default_rng(0).uniform(2 * low - high, 2 * high - low, (16, X.shape[1]))
    for data in (X, np.vstack([X, added])):
        found = RobustMixture(3, random_state=0).fit_predict(data)
        assert adjusted_rand_score(classes, found[: len(X)]) > least
        assert (found[len(X) :] == -1).all()


@needs_r_data
def test_the_phytoplankton_outliers():
    found = RobustMixture(2, random_state=0).fit_predict(read_data(PHYTOPLANKTON))
    assert np.mean(found[::5] == -1) >= 0.9


@pytest.mark.parametrize(("n", "p"), [(25, 2), (60, 8), (400, 1), (3000, 3), (200, 25)])
def test_one_normal_is_one_cluster(n, p):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, p)) @ rng.normal(size=(p, p))
    assert RobustMixture(random_state=0).fit(X).n_components_ == 1


def test_skewed_and_heavy_tailed_clusters_stay_whole():
    warnings.filterwarnings("ignore", ". clusters would fit better than 2, but they overlap")
    rng = np.random.default_rng(0)
    centres = 30.0 * np.repeat(np.eye(3)[:2], 400, axis=0)
    for noise in (
        rng.gamma(3, 1, (800, 3)),
        rng.normal(size=(800, 3)) / np.sqrt(rng.chisquare(3, (800, 1)) / 3),
    ):
        assert RobustMixture(random_state=0).fit(centres + noise).n_components_ == 2


def test_clumps_are_outliers_if_the_number_is_given_and_else_clusters():
    X, _ = blobs(600)
    clumps = np.repeat([[60.0, 20], [-30, -40]], 40, axis=0)
    data = np.vstack([X, clumps + np.random.default_rng(0).normal(0, 0.1, (80, 2))])
    assert (RobustMixture(3, random_state=0).fit_predict(data)[600:] == -1).all()
    assert RobustMixture(random_state=0).fit(data).n_components_ == 5


def test_a_missing_value_code_and_a_wild_value_do_not_hide_nearer_outliers():
    X, labels = blobs(600, outliers=30)
    X[30:70, 1], X[70] = -9999, 1e50
    found = RobustMixture(3, random_state=0).fit_predict(X)
    assert (found[:30] == -1).all()
    assert found[70] == -1
    assert (found[30:70] != -1).mean() > 0.95
    assert mcr(labels[71:], found[71:]) < 1


@pytest.mark.parametrize("n_components", [3, "auto"])
@pytest.mark.parametrize("name", ["mostly zeros", "few rows", "long_and_parallel", "iris"])
def test_no_columns_origin_unit_or_direction_matters(name, n_components):
    rng = np.random.default_rng(1)
    X = load_iris().data if name == "iris" else TABLES[name](rng)[0]
    factors = rng.choice([-1, 1], X.shape[1]) * 10 ** rng.uniform(-8, 8, X.shape[1])
    moved = (X + rng.normal(0, 1000, X.shape[1])) * factors
    model = RobustMixture(n_components, random_state=0, log=False)  # a logarithm needs an origin
    first, second = (clone(model).fit(data) for data in (X, moved))
    assert_array_equal(first.labels_, second.labels_)
    assert_allclose(second.covariances_ / np.outer(factors, factors), first.covariances_, atol=1e-5)


def test_a_list_is_searched_and_choosing_its_largest_number_warns():
    X, _ = groups(np.random.default_rng(0), [100] * 4, 2, 8)
    model = RobustMixture(range(2, 7), random_state=0).fit(X)
    assert (model.n_components_, list(model.criterion_)) == (4, [2, 3, 4, 5, 6])
    with pytest.warns(UserWarning, match="3, is the largest that was tried"):
        RobustMixture([3, 1, 2], random_state=0).fit(X)


@pytest.mark.parametrize("n_components", [3, "auto"])
def test_a_large_table_is_finished_on_all_rows_and_keeps_a_cluster_of_one_in_a_thousand(
    n_components,
):
    X, labels = groups(np.random.default_rng(0), [40_000, 20_000, 60], 3, 8)
    model = RobustMixture(n_components, random_state=0).fit(X)
    assert_allclose(model.means_, [X[labels == k].mean(axis=0) for k in range(3)], atol=2e-3)


@pytest.mark.parametrize("seed", range(30))
def test_any_small_table_gets_the_clusters_asked_for(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_cauchy((rng.integers(4, 25), rng.integers(1, 7))).round(seed % 3)
    count = int(rng.integers(1, min(len(np.unique(X, axis=0)), 6) + 1))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = RobustMixture(count, random_state=seed).fit(X)
    assert len(model.weights_) == count
    assert np.isfinite(model.score_samples(X)).all()


def test_the_search_finds_every_cluster_of_a_lattice():
    labels = np.repeat(np.arange(25), 60)
    X = 9.0 * np.c_[np.divmod(labels, 5)] + np.random.default_rng(1).normal(size=(1500, 2))
    assert RobustMixture(random_state=1).fit(X).n_components_ == 25


def amounts(rng, n_columns, sigma):
    """Give a group for each pattern of zeros and positive amounts, beside an idle column."""
    labels = np.repeat(np.arange(2**n_columns), 160)
    buys = labels[:, None] >> np.arange(n_columns) & 1
    spent = np.exp(rng.normal(rng.uniform(0, 8), sigma, buys.shape)).round(2) * buys
    return np.c_[rng.normal(size=len(labels)), spent], labels


def with_total(rng):
    X, labels = amounts(rng, 2, 0.5)
    return np.c_[X, X[:, 1:].sum(axis=1) + (np.arange(len(X)) > len(X) - 3)], labels


def with_probabilities(rng):
    X, labels = groups(rng, [100, 120, 80], 3, 5)
    centres = np.array([X[labels == k].mean(axis=0) for k in range(3)])
    return np.c_[X, special.softmax(-((X[:, None] - centres) ** 2).sum(2) / 2, axis=1)], labels


TIED = {
    "one amount": lambda rng: amounts(rng, 1, 0.7),
    "two amounts": lambda rng: amounts(rng, 2, 0.6),
    "with their total": with_total,
    "probabilities": with_probabilities,
}


@pytest.mark.parametrize("name", TIED)
@pytest.mark.parametrize("seed", range(3))
def test_groups_defined_by_ties_are_found_with_their_sizes_and_means(name, seed):
    X, labels = TIED[name](np.random.default_rng(seed))
    # The amounts are skewed, so more normal clusters may truly fit better, and the fit may say so.
    warnings.filterwarnings("ignore", ". clusters would fit better than 4, but they overlap")
    model = RobustMixture("auto" if seed else labels.max() + 1, random_state=seed).fit(X)
    found = model.labels_
    assert adjusted_rand_score(labels, found) > 0.85
    assert_allclose(np.bincount(found[found >= 0]) / np.sum(found >= 0), model.weights_, atol=0.03)
    assert ((X.min(axis=0) - 1e-9 <= model.means_) & (model.means_ <= X.max(axis=0) + 1e-9)).all()


@pytest.mark.parametrize("data_seed", range(4))
def test_equal_clusters_are_numbered_alike_for_every_seed(data_seed):
    X, _ = groups(np.random.default_rng(data_seed), [80] * 4, 3, 8)
    first, *others = (RobustMixture(random_state=s).fit(X.round(data_seed + 1)) for s in range(4))
    assert (np.diff(first.weights_) <= 0).all()
    for other in others:
        assert_allclose(other.means_, first.means_, atol=0.1)


@pytest.mark.parametrize("n", [12, 20, 40])
def test_one_far_row_among_few_is_an_outlier_and_no_cluster(n):
    X = np.random.default_rng(n).normal(size=(n, 3))
    X[4] += 100
    model = RobustMixture(random_state=0).fit(X)
    assert (model.n_components_, model.labels_[4]) == (1, -1)


def test_peaked_clusters_are_not_a_core_and_a_halo_but_crossing_ones_stay():
    rng, labels = np.random.default_rng(0), np.arange(1000) % 2
    peaked = rng.normal(size=(1000, 6)) * abs(rng.normal(size=(1000, 1))) + labels[:, None]
    crossing = rng.normal(size=(1000, 2)) * np.where(labels[:, None], [4, 0.4], [0.4, 4])
    with pytest.warns(FitWarning, match="the clusters of k-means instead"):
        replaced = RobustMixture(2, random_state=0).fit(peaked)
    kept = RobustMixture(2, random_state=0).fit(crossing)
    assert (replaced.model_, kept.model_) == ("k-means", "normal")
    assert min(adjusted_rand_score(labels, each.labels_) for each in (replaced, kept)) > 0.55


def test_a_cut_that_could_lie_anywhere_gets_a_warning():
    X = np.random.default_rng(0).normal(size=(400, 4))
    angles = np.linspace(0, 2 * np.pi, 400)
    ring = np.c_[np.cos(angles), np.sin(angles)] * 10 + X[:, :2]
    with pytest.warns(UserWarning, match="may depend on the seed"):
        RobustMixture(3, random_state=0).fit(ring)


def test_a_wide_fit_gives_blas_its_threads_back():
    X, labels = groups(np.random.default_rng(0), [80, 80], 50, 12)
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before = threadpoolctl.threadpool_info()
        found = RobustMixture(2, random_state=0).fit_predict(X)
        assert threadpoolctl.threadpool_info() == before
    assert adjusted_rand_score(labels, found) > 0.9
