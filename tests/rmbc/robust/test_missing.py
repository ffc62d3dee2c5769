"""Rows with missing cells, against SciPy's marginal densities and a plain EM."""

import numpy as np
import pandas as pd
import pytest
from everyday import groups
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score
from support import blobs, random_covariance

from competitors import MClust, TClust
from rmbc import RMBC, KTau, RobustMixture, SEstimator, robust_score
from rmbc._robust.components import expected_moments
from rmbc._robust.sample import Sample
from rmbc.mixture import feature_major


def with_holes(X, share, rng):
    missing = rng.random(X.shape) < share
    missing[missing.all(axis=1), 0] = False
    return np.where(missing, np.nan, X)


@pytest.mark.parametrize("constant", [False, True])
def test_every_result_for_a_row_is_that_of_the_marginal_mixture(constant):
    rng = np.random.default_rng(0)
    X = blobs(p=4, spread=4)[0] @ rng.normal(size=(4, 4)) * [1, 100, 0.01, 1]
    new = with_holes(X[:60] * rng.choice([1, 3], (60, 1)), 0.4, rng)
    if constant:
        X, new = np.c_[X, np.ones(300)], np.c_[new, rng.choice([1, np.nan], 60)]
    model = RobustMixture(3, random_state=0).fit(X)
    distances, joint = np.empty((2, 60, 3))
    for i, k in np.ndindex(60, 3):
        seen = np.flatnonzero(np.isfinite(new[i, :4]))
        offset, covariance = (
            (new[i] - model.means_[k])[seen],
            model.covariances_[k][np.ix_(seen, seen)],
        )
        distances[i, k] = offset @ np.linalg.solve(covariance, offset)
        scales = np.sqrt(covariance.diagonal())
        normal = stats.multivariate_normal(cov=covariance / np.outer(scales, scales))
        joint[i, k] = np.log(model.weights_[k] / scales.prod()) + normal.logpdf(offset / scales)
    assert_allclose(model.mahalanobis(new), distances, rtol=1e-6)
    assert_allclose(model.score_samples(new), special.logsumexp(joint, axis=1), rtol=1e-6)
    regular = model.predict(new) != -1  # an outlier's bad cells are left out too
    probabilities = special.softmax(joint, axis=1)
    assert_allclose(model.predict_proba(new)[regular], probabilities[regular], atol=1e-6)
    for level in (None, 0.9):
        radii = stats.chi2.ppf(level or 0.999, np.isfinite(new[:, :4]).sum(axis=1))
        expected = np.where(distances.min(axis=1) > radii, -1, joint.argmax(axis=1))
        assert_array_equal(model.predict(new, level=level), expected)
    assert np.isfinite(robust_score(model, new))


def test_an_m_step_has_the_moments_of_the_textbooks_em():
    rng = np.random.default_rng(0)
    X, weights = with_holes(rng.normal(size=(50, 5)), 0.3, rng), rng.random(50)
    mean, covariance = rng.normal(size=5), random_covariance(rng, 5)
    filled, unexplained = X.copy(), np.zeros((5, 5))
    for row, weight in zip(filled, weights, strict=True):
        m, o = np.isnan(row), np.isfinite(row)
        slopes = covariance[np.ix_(m, o)] @ np.linalg.inv(covariance[np.ix_(o, o)])
        row[m] = mean[m] + slopes @ (row - mean)[o]
        unexplained[np.ix_(m, m)] += weight * (covariance[m][:, m] - slopes @ covariance[o][:, m])
    ours = np.empty(5), np.empty((5, 5))
    expected_moments(Sample.of(feature_major(X)), weights, (mean, covariance), *ours)
    assert_allclose(ours[0], np.average(filled, axis=0, weights=weights))
    assert_allclose(
        ours[1], np.cov(filled.T, aweights=weights, bias=True) + unexplained / weights.sum()
    )


def test_cells_that_are_missing_at_random_leave_no_bias():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 5000)
    X[X[:, 0] > 0.3, 1] = np.nan  # the observed cells of the second column have the mean -0.5
    model = RobustMixture(random_state=0).fit(X)
    assert_allclose(model.means_, [[0, 0]], atol=0.06)
    assert_allclose(model.covariances_, [[[1, 0.8], [0.8, 1]]], atol=0.08)


@pytest.mark.parametrize("seed", range(6))
def test_clusters_and_outliers_are_found_with_a_fifth_of_the_cells_missing(seed):
    rng = np.random.default_rng(seed)
    X, labels = groups(rng, [120, 100, 80], 6, 7)
    X[:15], labels[:15] = rng.uniform(30, 90, (15, 6)), -1
    extra = [X[:, :0], X[:, :2].sum(axis=1), np.ones(300)][seed % 3]
    X = with_holes(np.c_[X, extra].round(2 + 9 * (seed < 3)), 0.2, rng)
    weights = rng.uniform(0.5, 1, 300) if seed == 5 else None
    model = RobustMixture("auto" if seed % 2 else 3, random_state=seed).fit(
        X, sample_weight=weights
    )
    assert adjusted_rand_score(labels, model.labels_) > 0.93
    assert_array_equal(model.predict(X), model.labels_)


TABLE = pd.DataFrame(blobs(p=3)[0], columns=list("abc"))


@pytest.mark.parametrize("method", [RMBC, KTau, SEstimator, TClust, MClust])
def test_the_other_estimators_name_the_column_and_the_remedy(method):
    with pytest.raises(ValueError, match=r"Column 'b' has a missing value .* RobustMixture"):
        method().fit(TABLE.mask(TABLE.b[7] == TABLE))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (TABLE.reindex(range(-2, 300)), r"Row 0 is empty.*\(2 of 302\)"),
        (TABLE.assign(b=np.nan), "Column 'b' is empty"),
        (TABLE.assign(day=pd.Timestamp("2020-01-02")), "Column 'day' has '2020-01-02"),
        (TABLE.assign(site="x"), "Column 'site' has 'x'"),
        (TABLE.assign(site=pd.Categorical(["x"] * 300)), "Column 'site' has 'x'"),
        (TABLE.assign(site="x").to_numpy(), "Column 3 has 'x'"),
        (np.ones((5, 2001)), "2,001 columns, above the limit of 2,000.*PCA"),
    ],
)
def test_what_cannot_be_fitted_is_named(X, message):
    with pytest.raises(ValueError, match=message):
        RobustMixture().fit(X)


def test_the_missing_values_of_pandas_count_as_nan():
    given = TABLE.round().mask(TABLE.b[7] == TABLE)
    first, second = (
        RobustMixture(3, random_state=0).fit(X) for X in (given, given.astype("Int64"))
    )
    assert_array_equal(first.means_, second.means_)
