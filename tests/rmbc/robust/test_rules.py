"""Tables that need one of RobustMixture's rules, for the rules that no other test needs.

`python benchmarks/ablation.py --tests` shows which test fails without each rule.
"""

import runpy

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from support import ROOT, mcr

from rmbc import RobustMixture
from rmbc._robust.overlap import overlap_penalty
from rmbc.mixture import Mixture
from rmbc.study import generate

pytestmark = pytest.mark.filterwarnings("ignore::rmbc.exceptions.FitWarning")
draw_clean = runpy.run_path(ROOT / "config/studies/random_designs.py")["clean"]


def assert_found(X, labels):
    found = RobustMixture(int(labels.max()) + 1, random_state=0).fit_predict(X)
    assert adjusted_rand_score(labels, found) > 0.88
    assert np.mean((labels == -1) != (found == -1)) < 0.06


def two_clusters_and(size, sd, label):
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], [200, 200, size])
    X = rng.normal(size=(len(groups), 3)) * np.c_[[1, 1, sd]][groups] + np.c_[[0, 9, 50]][groups]
    return X, np.array([0, 1, label])[groups]


def with_noise(seed, draw_noise):
    rng = np.random.default_rng([seed, 99])
    X, labels, truth = draw_clean(rng)
    count = int(len(X) * rng.choice([0.1, 0.25, 0.4]))
    noise = draw_noise(rng, X, 20 * count)
    noise = noise[Mixture(*truth).outside(noise)][:count]
    return np.r_[X, noise], np.r_[labels, np.full(len(noise), -1)]


def test_a_small_wide_group_is_a_cluster_if_k_needs_it():
    assert_found(*two_clusters_and(40, 6, label=2))


def test_several_clumps_beyond_k_are_outliers():
    def clumps(rng, X, n):
        centres = X.mean(axis=0) + X.std(axis=0) * rng.normal(0, 4, (4, X.shape[1]))
        return centres[rng.integers(4, size=n)] + rng.normal(0, 0.4, (n, X.shape[1]))

    assert_found(*with_noise(7, clumps))


def test_noise_along_a_line_is_no_cluster():
    def line(rng, X, n):
        along = np.outer(rng.normal(0, 5, n), rng.normal(size=X.shape[1]))
        return X.mean(axis=0) + X.std(axis=0) * along + rng.normal(size=along.shape)

    assert_found(*with_noise(2, line))


def test_a_cluster_that_typing_errors_had_split_is_merged():
    def mistyped(rng, X, n):
        rows = X[rng.integers(len(X), size=n)]
        return rows * np.where(
            np.arange(X.shape[1]) == rng.integers(X.shape[1], size=(n, 1)), 10, 1
        )

    assert_found(*with_noise(11, mistyped))


def test_a_small_cluster_is_nearly_always_won_back_from_the_background():
    labels, found = np.repeat([0, 1, 2], [400, 350, 20]), 0
    centres = np.array([[4, 14, 0, 0], [9, 0, 0, 0], [0, 0, 0, 0]])
    for rng in map(np.random.default_rng, range(20)):
        X = np.r_[rng.normal(centres[labels]), rng.normal(-5, 10, (250, 4))]
        found += np.linalg.norm(RobustMixture(3, random_state=0).fit(X).means_[-1]) < 1.5
    assert found >= 18


def flanked(seed, sds, signs):
    """Draw a tight class between two small, wide ones."""
    rng, labels = np.random.default_rng(seed), np.repeat([0, 1, 2], [150, 35, 30])
    X = rng.normal(size=(215, 5)) * np.c_[sds][labels] + np.c_[[0, 4, -5]][labels] * signs
    return X, labels


def test_the_background_seldom_swallows_a_small_skewed_class():
    tables = [flanked(seed, [1, 2, 2], [1, 1, 1, -1, -1]) for seed in range(25)]
    fit_predict = RobustMixture(3, random_state=0).fit_predict
    assert sum(mcr(labels, fit_predict(np.exp(X / 4))) > 10 for X, labels in tables) <= 3


def test_a_needless_component_is_dropped():
    X, labels = flanked(11, [1, 3, 4], 1)
    assert mcr(labels, RobustMixture(3, random_state=0).fit_predict(X)) < 5


def test_tails_that_are_heavier_than_any_t_widen_the_ellipsoids():
    rng, labels = np.random.default_rng(0), np.arange(400) % 2
    X = rng.normal(size=(400, 8)) / np.sqrt(rng.chisquare(2, (400, 1)) / 2) + 12 * labels[:, None]
    assert np.mean(RobustMixture(2, random_state=0).fit_predict(X) == -1) < 0.11


def test_only_flat_clusters_with_a_deep_valley_pay_for_their_doubtful_rows():
    clusters = Mixture([0.5, 0.5], [[0.0], [4.0]], np.ones((2, 1, 1)))
    probabilities = clusters.posteriors(clusters.sample(500, np.random.default_rng(0))[0])
    expected = stats.entropy(probabilities).sum() / 2
    assert overlap_penalty(clusters, probabilities, -0.5) == pytest.approx(expected)
    assert overlap_penalty(clusters, probabilities, 0.0) == 0


@pytest.mark.parametrize(("condition", "replication"), [("clean", 84), ("contaminated", 57)])
def test_a_thin_cluster_is_not_taken_for_a_clump_of_outliers(condition, replication):
    dataset = generate("RandomScatter", condition, replication, seed=2021)
    found = RobustMixture(6, random_state=dataset.method_seed).fit_predict(dataset.X)
    assert mcr(dataset.labels, found) < 2


def test_a_fit_is_not_skipped_for_one_that_left_one_of_its_clusters_to_the_background():
    dataset = generate("RandomScatterH", "clean", 157)
    found = RobustMixture(6, random_state=dataset.method_seed).fit_predict(dataset.X)
    assert adjusted_rand_score(dataset.labels, found) > 0.99


def test_idle_columns_do_not_hide_small_clusters_when_k_is_chosen():
    rng, labels = np.random.default_rng(0), np.arange(210) % 5
    X, angles = rng.normal(size=(210, 20)), 2 * np.pi * labels / 5
    X[:, :2] += 6 * np.c_[np.cos(angles), np.sin(angles)]
    noise = rng.uniform(0, 2 * np.ptp(X, axis=0), (90, 20))
    found = RobustMixture(random_state=0).fit_predict(np.r_[X, noise])
    assert adjusted_rand_score(np.r_[labels, np.full(90, -1)], found) > 0.85


def test_noise_that_lies_over_a_wide_cluster_does_not_join_clusters_when_k_is_chosen():
    rng, labels = np.random.default_rng(1), np.repeat([0, 1, 2], [360, 720, 720])
    shapes = [([0, 8], np.eye(2)), ([8, 0], np.diag([45, 30])), ([-8, -8], [[15, -10], [-10, 15]])]
    X = np.array([rng.multivariate_normal(*shapes[label]) for label in labels])
    noise = np.r_[rng.uniform(-20, 20, (200, 2)), rng.uniform(-60, 60, (200, 2))]
    model = RobustMixture(random_state=0).fit(np.r_[X, noise])
    assert adjusted_rand_score(labels, model.predict(X)) > 0.85


@pytest.mark.parametrize("n", [100, 400])
def test_dense_uniform_noise_in_the_plane_is_found(n):
    found = []
    for seed in range(5):
        rng, centres = np.random.default_rng(seed), np.array([[0, 0], [6, 0], [3, 5]])
        noise = rng.uniform(-8, 14, (n // 5, 2))
        X = np.r_[centres[np.arange(n) % 3] + rng.normal(size=(n, 2)), noise]
        is_far = np.linalg.norm(noise[:, None] - centres, axis=2).min(axis=1) > 4.5
        found.extend(RobustMixture(3, random_state=0).fit_predict(X)[n:][is_far] == -1)
    assert np.mean(found) > 0.9


def test_a_real_cluster_is_not_given_up_so_that_a_skewed_one_can_be_split():
    labels = np.repeat([0, 1], [440, 160])
    for seed in range(4):
        X = np.random.default_rng(seed).gamma(4, 0.5, (600, 6)) + 4 * labels[:, None]
        assert adjusted_rand_score(labels, RobustMixture(2, random_state=0).fit_predict(X)) > 0.9


def test_the_background_does_not_take_a_small_clean_sample():
    tables = np.random.default_rng(0).normal(size=(20, 25, 8))
    assert np.mean([RobustMixture(1, random_state=0).fit_predict(X) == -1 for X in tables]) < 0.03


def test_a_tight_clump_is_noise_even_if_it_is_larger_than_each_cluster():
    rng, labels = np.random.default_rng(0), np.r_[np.arange(320) % 4, np.full(150, -1)]
    angles = np.pi * labels / 2
    X = rng.normal(size=(470, 2)) + 4.24 * np.c_[np.cos(angles), np.sin(angles)]
    X[320:] = rng.normal(12, 0.1, (150, 2))
    found = RobustMixture(4, random_state=0).fit_predict(X)
    assert np.all(found[320:] == -1)
    assert adjusted_rand_score(labels, found) > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_one_skewed_group_is_not_split(seed):
    lognormal = np.random.default_rng(seed).lognormal(0, 0.6, (600, 3))
    exponential = np.random.default_rng(seed).exponential(size=(500, 2))
    for X in (lognormal, exponential):
        assert RobustMixture(random_state=0).fit(X).n_components_ == 1
