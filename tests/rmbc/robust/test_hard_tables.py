"""Tables on which a clustering is easily wrong in silence."""

import warnings

import numpy as np
import pytest
from everyday import groups
from scipy.special import expit
from sklearn.metrics import adjusted_rand_score

from rmbc import RMBC, RobustMixture
from rmbc.exceptions import FitWarning

pytestmark = pytest.mark.filterwarnings("error")


def ring_of_clusters(rng, n, k, p):
    labels, X = np.arange(n) % k, rng.normal(size=(n, p))
    centres = np.exp(2j * np.pi * labels / k) * 3.5 / np.sin(np.pi / k)
    X[:, 0], X[:, 1] = X[:, 0] + centres.real, X[:, 1] + centres.imag
    return X, labels


@pytest.mark.parametrize("kind", ["to one side", "in two columns"])
def test_noise_takes_no_cluster(kind):
    rng = np.random.default_rng(3)
    X, labels = ring_of_clusters(rng, 400, 5, 16)
    if kind == "to one side":
        X[:120] = rng.uniform(0, 2, (120, 16)) * np.ptp(X, axis=0)
    else:
        X[:120, -2:] = rng.uniform(-30, 30, (120, 2))
    labels[:120] = -1
    assert adjusted_rand_score(labels, RobustMixture(5, random_state=0).fit_predict(X)) > 0.93


def test_a_dense_group_inside_a_broad_one_is_kept():
    rng, labels = np.random.default_rng(3), np.arange(1500) % 7 == 0
    X = rng.normal(size=(1500, 3)) * np.where(labels[:, None], 0.07, [1.5, 1, 0.5])
    model = RobustMixture(2, random_state=0).fit(X + 0.5 * labels[:, None] * [1, 1, 0])
    assert adjusted_rand_score(labels, model.labels_) > 0.9
    assert model.model_ != "k-means"


def test_one_column_of_probabilities_has_two_groups_and_a_given_k_is_honoured():
    labels = np.arange(300) % 2
    X = expit(np.random.default_rng(3).normal(28 * labels - 14, 3))[:, None]
    assert adjusted_rand_score(labels, RobustMixture(random_state=0).fit_predict(X)) > 0.95
    with warnings.catch_warnings(action="ignore"):
        assert RobustMixture(3, random_state=0).fit(X).n_components_ == 3


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2], [2, 0, 1]])
def test_an_incomplete_copy_of_a_column_does_not_displace_it(order):
    rng = np.random.default_rng(3)
    X, labels = ring_of_clusters(rng, 300, 2, 2)
    X = np.c_[np.where(rng.random(300) < 0.4, np.nan, 3 * X[:, 0]), X]
    assert adjusted_rand_score(labels, RobustMixture(2).fit_predict(X[:, order])) > 0.95


@pytest.mark.parametrize("code", [-999, 99])
def test_a_code_for_missing_is_named_by_a_method_that_cannot_leave_it_out(code):
    rng = np.random.default_rng(3)
    X = ring_of_clusters(rng, 300, 3, 4)[0].round(1)
    with pytest.warns(FitWarning, match=f"The value {code} lies far outside"):
        RMBC(3, random_state=0).fit(np.where(rng.random(X.shape) < 0.04, code, X))


def test_a_drifting_signal_is_named_but_sorted_rows_are_not():
    rng = np.random.default_rng(3)
    with pytest.warns(FitWarning, match="Successive rows are nearly equal"):
        RobustMixture(3, random_state=0).fit(rng.normal(size=(300, 3)).cumsum(0).cumsum(0))
    X, _ = groups(rng, [150, 150], 2, 8)
    RobustMixture(2, random_state=0).fit(X[np.argsort(X[:, 0])])


def test_one_rounded_column_is_not_taken_for_repeated_rows():
    rng = np.random.default_rng(3)
    minutes = np.r_[rng.normal(55, 6, 100), rng.normal(80, 6, 170)].round()
    assert RobustMixture(random_state=0).fit(minutes[:, None]).n_components_ == 2
