"""Skewed columns, derived columns, near copies, codes and bad cells."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from everyday import groups
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.metrics import adjusted_rand_score as ari

from rmbc import RobustMixture, describe_clusters, explain_outliers
from rmbc._robust.preprocessing import without_near_copies
from rmbc._screening.bad_cells import BAD_SHARE, judge
from rmbc._screening.codes import Codes
from rmbc._screening.derived import find_relations
from rmbc.mixture import Mixture

pytestmark = pytest.mark.filterwarnings("error")


def fit(X, k="auto", **options):
    return RobustMixture(k, random_state=0, **options).fit(X)


def firms(n=240):
    """Three groups that lie orders of magnitude apart in two columns."""
    X, labels = groups(np.random.default_rng(0), [n // 3] * 3, 3, 8)
    table = pd.DataFrame(X, columns=["sales", "debt", "margin"])
    return table.assign(sales=np.exp(0.8 * X[:, 0] - 6), debt=np.exp(X[:, 1])), labels


def plates(rng, k):
    labels = np.arange(300) % k
    return (
        rng.normal(40 + 25 * labels, 4).round(1),
        rng.normal(12 + 6 * labels, 1.5).round(2),
        labels,
    )


def test_skewed_columns_are_fitted_as_logarithms_and_reported_in_their_units():
    table, labels = firms()
    model = fit(table)
    assert model.log_columns_.tolist() == [0, 1]
    assert ari(labels, model.labels_) > 0.97
    members = table.groupby(model.nearest_labels_)
    assert_allclose(model.means_, members.mean(), rtol=0.15, atol=1e-3)
    variation = np.sqrt(model.covariances_.diagonal(0, 1, 2)[:, :2]) / model.means_[:, :2]
    assert_allclose(variation, [np.sqrt(np.expm1([0.64, 1]))] * 3, rtol=0.3)
    assert_allclose(describe_clusters(model, table)["sales"], members["sales"].median(), rtol=0.2)
    drawn = pd.DataFrame(model.sample(4000)[0], columns=table.columns)
    assert np.mean(model.predict(drawn) == -1) < 0.005
    assert stats.ks_2samp(drawn["debt"], table["debt"]).pvalue > 0.05


@pytest.mark.parametrize("seed", [101, 102, 103])
def test_negative_outliers_do_not_prevent_the_logarithm(seed):
    rng = np.random.default_rng(seed)
    X, labels = groups(rng, [150] * 3, 3, 7)
    X = np.exp(0.5 * X)
    outliers = rng.uniform(-X.max(axis=0), 2 * X.max(axis=0), (100, 3))
    model = fit(np.vstack([X, outliers]), 3)
    assert model.log_columns_.tolist() == [0, 1, 2]
    assert ari(labels, model.labels_[:450]) > 0.95
    assert np.mean(model.labels_[450:] == -1) > 0.95


def test_the_density_is_one_in_the_datas_units():
    model = fit(np.random.default_rng(0).lognormal(2, 0.7, (300, 1)), 1)
    grid = np.geomspace(1e-3, 1e4, 4000)
    assert model.log_columns_.tolist() == [0]
    assert integrate.trapezoid(np.exp(model.score_samples(grid[:, None])), grid) == pytest.approx(
        1, abs=1e-3
    )


def test_the_scales_can_be_fixed_or_left_alone():
    table = firms(90)[0]
    for log, expected in ((False, []), (["debt"], [1]), ([1, "sales"], [0, 1])):
        with warnings.catch_warnings(action="ignore"):
            assert fit(table, 3, log=log).log_columns_.tolist() == expected
    with pytest.raises(ValueError, match="no column 'profit'"):
        fit(table, log=["profit"])
    with pytest.raises(ValueError, match="Column 'margin' has -"):
        fit(table, log=["margin"])


def test_positive_normal_columns_keep_their_scale():
    assert not len(fit(groups(np.random.default_rng(0), [150, 150], 4, 6)[0] + 5).log_columns_)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    "derive",
    [
        lambda a, b: (a * b).round(),
        lambda a, b: (b / a).round(3),
        lambda a, b: (a + b).round(1),
        lambda a, b: np.hypot(a, b).round(2),
        lambda a, b: (100 * (3 * b - a) / a).round(1),
    ],
    ids=["area", "ratio", "total", "diagonal", "change"],
)
def test_a_derived_column_changes_nothing_but_is_still_checked(derive, k):
    a, b, _ = plates(np.random.default_rng(1), k)
    X = np.c_[a, b, derive(a, b)]
    model = fit(X)
    assert (model.derived_columns_.tolist(), model.n_components_) == ([2], k)
    assert np.mean(model.labels_ != fit(X[:, :2]).labels_) < 0.01
    assert_allclose(model.weights_ @ model.means_, X.mean(axis=0), atol=0.1 * X.std(axis=0).max())
    wrong = np.repeat(X[:1], 2, axis=0)
    wrong[0, 2] += 3 * X[:, 2].std()
    wrong[1, 0] *= 10
    found = explain_outliers(model, wrong)
    assert found["cause_1"].tolist() == ["x2", "x0"]
    assert found["cause_2"].isna().all()
    assert found.loc[0, "expected_1"] == pytest.approx(X[0, 2], abs=0.2 * X[:, 2].std())
    found = explain_outliers(model, [[np.nan, b[0], X[0, 2]], [np.nan, b[0], 1e9]])
    assert found["cause_1"].to_dict() == {1: "x2"}
    assert X[:, 2].min() < found.loc[1, "expected_1"] < X[:, 2].max()


@pytest.mark.parametrize("k", [2, 3, 5])
def test_clusters_far_apart_on_a_curve_are_no_relation(k):
    steps = np.arange(300) % k
    X = np.random.default_rng(0).normal(size=(300, 2)) + 1000 * np.c_[1 + steps, 1 + steps**2]
    assert find_relations(X) == []


def test_repeated_visits_are_not_each_a_cluster():
    rng = np.random.default_rng(0)
    subjects, labels = groups(rng, [20, 20], 3, 5)
    visits = rng.integers(5, 10, 40)
    X = subjects.repeat(visits, axis=0) + rng.normal(0, 0.05, (visits.sum(), 3))
    assert ari(labels.repeat(visits), fit(X).nearest_labels_) == 1


def test_repeated_visits_make_no_outliers_if_k_is_given():
    flagged = 0
    for rng in map(np.random.default_rng, range(6)):
        X = groups(rng, [20] * 3, 3, 6)[0].repeat(8, axis=0) + rng.normal(0, 0.1, (480, 3))
        flagged += np.sum(fit(X, 3).labels_ == -1)
    assert flagged <= 30


@pytest.mark.parametrize(("k", "size"), [(2, 33), (3, 30), (3, 38), (5, 20), (10, 30)])
def test_small_clusters_among_outliers_are_not_taken_for_repeated_visits(k, size):
    for rng in map(np.random.default_rng, range(5)):
        labels = np.repeat(range(k), rng.multinomial(k * size, np.ones(k) / k))
        regular = rng.normal(size=(len(labels), 2)) + 10 * np.c_[labels, labels**2 % 7]
        X = np.vstack([regular, rng.uniform([-20, -60], [10 * k, -10], (k * size // 6, 2))])
        assert len(without_near_copies(X, 5 * k)) == len(X)
    assert ari(labels, fit(X, k).nearest_labels_[: len(labels)]) == 1


def test_the_order_of_the_rows_does_not_matter():
    rng = np.random.default_rng(0)
    X, order = rng.gamma(2, size=(200, 3)).round(1), rng.permutation(200)
    with warnings.catch_warnings(action="ignore"):
        first, second = fit(X, 3), fit(X[order], 3)
    assert ari(first.labels_[order], second.labels_) == 1
    assert first.criterion_ == second.criterion_


@pytest.mark.parametrize("code", [-999, 9999, -99])
def test_a_code_gives_the_result_of_nan(code):
    rng = np.random.default_rng(0)
    X = groups(rng, [80, 70], 5, 6)[0].round(2)
    holes = rng.random(X.shape) < [0.1, 0.1, 0.05, 0.01, 0]
    model, expected = fit(coded := np.where(holes, code, X), 2), fit(np.where(holes, np.nan, X), 2)
    assert_array_equal(model.labels_, expected.labels_)
    assert_array_equal(model.means_, expected.means_)
    assert model.missing_codes_ == {code: np.flatnonzero(holes.any(axis=0)).tolist()}
    coded[0, 4], coded[1] = code, code
    assert (model.predict(coded[:2]) == -1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        (lambda x: np.minimum(95 + 4 * x, 99), []),  # a detection limit
        (lambda x: np.where(x > 1, 500, x), []),  # a spike
        (lambda x: np.where(x > 1, 0, 50 + x), []),
        (lambda x: np.select([x > 1, x > 0], [99, 19], 9), []),  # prices
        (lambda x: np.round(2 * x), []),
        (lambda x: np.exp(3 + 2 * x).round(), []),
        (lambda x: np.where(x > 1.5, -1, 40 + 5 * x), [-1]),
        (lambda x: np.where(x > 1.5, 99, np.round(50 + 30 * np.sin(9 * x))), [99]),  # ages
        (lambda x: np.where(x > 1.5, 9, np.arange(len(x)) % 3), [9]),
        (lambda x: np.select([x > 1.5, x < -1.5], [99, 98], np.round(4 + x)), [98, 99]),
    ],
)
def test_only_plain_codes_are_codes(column, codes):
    X = column(np.random.default_rng(0).normal(size=500)).astype(float)[:, None]
    assert list(Codes.of(X).found_in(X)) == codes


def test_a_code_of_one_column_can_be_a_new_rows_value_in_another():
    rows = np.arange(200)
    X = np.c_[np.where(rows < 9, 99, rows % 7), 18 + rows % 65].astype(float)
    assert Codes.of(X).cells(np.array([[99, 99]])).tolist() == [[True, False]]


@pytest.mark.parametrize(("p", "share", "k"), [(4, 0.03, "auto"), (12, 0.12, 2)])
def test_bad_cells_are_marked_and_their_rows_find_their_clusters(p, share, k):
    rng = np.random.default_rng(0)
    clean, labels = groups(rng, [120, 100], p, 4)
    bad = rng.random(clean.shape) < share
    X = clean + bad * rng.choice([-1, 1], bad.shape) * rng.uniform(12, 30, bad.shape)
    X[0], bad[0] = 60, False
    model = fit(X, k)
    assert model.bad_cells_[bad].mean() > 0.97
    assert model.bad_cells_[~bad].mean() < 0.005
    assert (model.labels_[bad.any(axis=1)] == -1).all()
    assert (model.labels_[0], model.bad_cells_[0].any()) == (-1, False)
    assert ari(labels[1:], model.nearest_labels_[1:]) > 0.97
    assert_array_equal(model.predict_proba(X).argmax(axis=1), model.nearest_labels_)
    assert_allclose(model.covariances_.diagonal(0, 1, 2), 1, atol=0.4)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), model.predict_proba(X))


def test_leaving_out_wild_cells_does_not_end_in_a_collapse_onto_equal_rows():
    X = np.random.default_rng(0).lognormal(0, 1, (1500, 5)) - 1.5
    X[:500] = -1.5
    with warnings.catch_warnings(action="ignore"):
        assert np.mean(fit(X, 1).labels_ == -1) < 0.5


def test_small_clusters_that_each_stand_out_in_one_column_are_no_bad_cells():
    labels = np.arange(400) % 8
    model = fit(np.random.default_rng(0).normal(size=(400, 8)) + 12 * np.eye(8)[labels], 8)
    assert ari(labels, model.labels_) > 0.98


def test_an_expected_value_is_possible_for_a_positive_column():
    rng = np.random.default_rng(0)
    size = rng.uniform(0, 10, 200)
    X = np.c_[size + rng.normal(0, 0.5, 200) - 5, size + 0.5, rng.normal(size=200)]
    found = explain_outliers(fit(X, 1, log=False), [[-7, 500, 0]])
    assert found.loc[0, ["cause_1", "expected_1"]].tolist() == ["x1", X[:, 1].min()]


@pytest.mark.parametrize("seed", range(3))
def test_the_verdicts_are_those_of_trying_every_set_of_cells(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, 5, 9)) / 3
    mixture = Mixture([0.4, 0.6], rng.normal(0, 2, (2, 5)), roots @ roots.transpose(0, 2, 1))
    X = mixture.sample(8, rng)[0]
    for row in X:
        row[rng.permutation(5)[:2]] += 30, rng.choice([-15, 0, np.nan])
    centre = mixture.weights @ mixture.means
    variances = mixture.covariances.diagonal(0, 1, 2) + (mixture.means - centre) ** 2
    as_bad = stats.cauchy(centre, 2.07 * np.sqrt(mixture.weights @ variances)).logpdf(X)
    as_bad += np.log(BAD_SHARE / (1 - BAD_SHARE))

    def density(i, k, bad):
        sound = ~np.array(bad) & ~np.isnan(X[i])
        normal = stats.multivariate_normal(
            mixture.means[k, sound], mixture.covariances[k][sound][:, sound]
        )
        return (
            np.log(mixture.weights[k]) + normal.logpdf(X[i, sound]) + as_bad[i][np.array(bad)].sum()
        )

    found = judge(mixture, X)
    masks = [bad for bad in itertools.product([False, True], repeat=5) if sum(bad) < 4]
    for i in range(8):
        tried = {(k, bad): density(i, k, bad) for k in (0, 1) for bad in masks}
        best = max(tried, key=lambda key: np.nan_to_num(tried[key], nan=-np.inf))
        assert (found.clusters[i], tuple(found.bad[i])) == best
        assert found.log_densities[i] == pytest.approx(tried[best], abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_group_is_a_cluster_if_k_is_given(seed):
    rng, labels = np.random.default_rng(seed), np.repeat([0, 1], [40, 8])
    X = rng.normal(size=(48, 10)) * (1 + 0.4 * labels[:, None])
    X[40:, :5] += 4
    assert ari(labels, fit(X, 2).nearest_labels_) == 1


def test_many_peaked_clusters_that_overlap_are_found():
    rng, labels = np.random.default_rng(0), np.arange(1200) % 12
    X = 6 * np.c_[labels // 4, labels % 4] + rng.normal(size=(1200, 2)) / np.sqrt(
        rng.chisquare(4, (1200, 1)) / 4
    )
    assert fit(X).n_components_ == 12
