"""RobustMixture's parts against plain computations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import blobs, random_covariance

from rmbc._robust import components, em
from rmbc._robust.em import Candidate
from rmbc._robust.kernels import background
from rmbc._robust.kernels.shrinkage import DIAGONAL, POOLED, RESIZED, fill_targets, fit_shrunk
from rmbc._robust.overlap import valley_depth
from rmbc._robust.preprocessing import (
    ColumnStandardizer,
    column_scales,
    deduplicated_rows,
)
from rmbc._robust.sample import Sample
from rmbc._robust.ties import tie_variances
from rmbc.mixture import Mixture, feature_major


def shrunk(X, weights, target, strength):
    mean = np.average(X, axis=0, weights=weights)
    scatter = (X - mean).T * weights @ (X - mean)
    return mean, (scatter + strength * target) / (weights.sum() + strength)


@pytest.mark.parametrize(("n", "p"), [(7, 1), (12, 5), (300, 2), (300, 9), (10, 20)])
@pytest.mark.parametrize("strength", [0.01, 30.0])
def test_leave_one_out_values_are_those_of_a_refit_without_the_point(n, p, strength):
    rng = np.random.default_rng(n + p)
    X, weights = rng.standard_t(3, (n, p)), rng.uniform(0.3, 1, n)
    target, covariance, (distances, logs) = (
        random_covariance(rng, p),
        np.empty((p, p)),
        np.empty((2, n)),
    )
    component = feature_major(X), weights, weights, weights.sum(), *shrunk(X, weights, target, 0)
    fit_shrunk(
        *component,
        np.zeros(p),
        np.empty((0, n)),
        target,
        0.0,
        strength,
        covariance,
        distances,
        logs,
    )
    assert_allclose(covariance, shrunk(X, weights, target, strength)[1])
    for i in range(n):
        mean, refit = shrunk(X, weights * (np.arange(n) != i), target, strength)
        assert_allclose(
            distances[i], (X[i] - mean) @ np.linalg.solve(refit, X[i] - mean), rtol=1e-7
        )
        assert_allclose(logs[i], np.linalg.slogdet(refit)[1], atol=1e-6)


def test_the_targets_pool_the_other_clusters_and_no_outliers():
    rng, out = np.random.default_rng(0), np.empty((3, 3, 3))
    moments = np.array([random_covariance(rng, 3) for _ in range(4)])
    pool_factor = fill_targets(
        0, np.array([9.0, 1e3, 3e3, 50]), moments, np.array([1.0, 1, 1, 0]), out
    )
    pooled = (moments[1] + 3 * moments[2]) / 4
    variances = 0.9 * np.diag(moments[0]) + 0.1 * np.diag(pooled)
    assert_allclose(out[POOLED], pooled, rtol=1e-6)
    assert_allclose(out[DIAGONAL], np.diag(variances))
    assert_allclose(out[RESIZED], pooled * stats.gmean(variances / np.diag(pooled)), rtol=1e-6)
    assert pool_factor == pytest.approx(1 / 4000)


@pytest.mark.parametrize("df", em.DF_CHOICES)
def test_the_densities_are_scipys(df):
    rng = np.random.default_rng(0)
    X, scatter, out = 3 * rng.normal(size=(50, 4)), random_covariance(rng, 4), np.empty(50)
    distances = np.sum(X @ np.linalg.inv(scatter) * X, axis=1)
    constant = em.fill_deviances(distances, np.linalg.slogdet(scatter)[1], df, 4, out)
    assert_allclose(-0.5 * (out + constant), stats.multivariate_t(None, scatter, df).logpdf(X))


@pytest.mark.parametrize(("drawn", "expected"), [(np.inf, np.inf), (8, 8), (3, 4)])
def test_em_finds_the_tails_and_the_fraction_of_outliers(drawn, expected):
    rng = np.random.default_rng(0)
    X = np.vstack(
        [stats.multivariate_t([0, 0, 0], df=drawn).rvs(9000, rng), rng.uniform(-90, 90, (1000, 3))]
    )
    labels = (np.linalg.norm(X, axis=1) > 5).astype(int)
    fit = Candidate.from_labels(Sample.of(feature_major(X)), labels, 1, em.NORMAL_DF).run(
        50, 0.01, 3
    )
    assert fit.df == expected
    assert fit.sizes[0] == pytest.approx(9000, abs=25)
    assert_allclose(fit.scatters[0], np.eye(3), atol=0.16)


def test_a_row_is_left_out_of_the_pooled_target_too():
    # If the pooled target kept the row, two random halves would score higher than the whole.
    rng = np.random.default_rng(0)
    sample = Sample.of(feature_major(rng.normal(size=(150, 20)) @ rng.normal(size=(20, 20))))
    halves, whole = (
        Candidate.from_labels(sample, np.arange(150) % count, count, em.NORMAL_DF).run(12, 0, 1)
        for count in (2, 1)
    )
    assert halves.score < whole.score + 60


@pytest.mark.parametrize("apart", [1.0, 2.2, 2.6, 2.9, 4.0, 30.0])
def test_a_valleys_depth_is_that_between_two_normals_on_a_line(apart):
    shear = np.array([[2.0, 0], [3, 0.5]])
    pair = Mixture([0.5, 0.5], np.array([[0, 0], [apart, 0]]) @ shear.T, [shear @ shear.T] * 2)
    along = np.linspace(0, apart, 1001)
    heights = special.logsumexp([stats.norm.logpdf(along, mean) for mean in (0, apart)], axis=0)
    assert valley_depth(pair) == pytest.approx(1 - np.exp(heights[500] - heights.max()), abs=0.01)


@pytest.mark.parametrize("seed", range(10))
def test_tied_values_stand_for_the_width_that_their_neighbours_give(seed):
    rng = np.random.default_rng(seed)
    column = rng.gamma(2, 3, 300).round(seed % 3) * (rng.random(300) > 0.09 * seed)
    [variances], _ = tie_variances(column[None])
    for value in np.unique(column):
        tied = column == value
        if tied.sum() == 1:
            continue
        distances = np.sort(np.abs(column[~tied] - value))
        nearest = distances[: tied.sum()]
        median = np.quantile(nearest, 0.5, method="inverted_cdf")
        inner, middle = np.histogram(distances, np.arange(3) * median / 3 * (1 + 1e-6))[0]
        if inner >= len(nearest) / 50 and middle < inner / 4:
            nearest = distances[:inner]
        gap, median = np.quantile(nearest, [0.02, 0.5], method="inverted_cdf")
        assert_allclose(12 * variances[tied], max(gap, 3 * median - 6 * gap) ** 2)


@pytest.mark.parametrize("decimals", [1, 3, 5, None])
def test_rounded_values_have_the_variance_of_rounding_and_others_none(decimals):
    column = np.random.default_rng(0).normal(size=400)
    variances, _ = tie_variances(np.pi * (column.round(decimals) if decimals else column)[None])
    if decimals is None:
        assert variances is None
    else:
        assert np.median(variances) == pytest.approx((np.pi * 10.0**-decimals) ** 2 / 12)


def test_only_values_that_span_orders_of_magnitude_near_an_end_count_as_tied():
    rng = np.random.default_rng(0)
    sides = np.arange(400) % 2
    untied = np.array([rng.normal(size=400) + 1e6 * sides, np.exp(rng.normal(0, 1.5, 400))])
    assert tie_variances(untied)[0] is None
    variances, _ = tie_variances(special.expit(rng.normal(30 * sides - 15, 3))[None])
    assert_allclose(variances, 0.4**2 / 12)


@pytest.mark.parametrize("p", [3, 60])
def test_the_path_for_wide_or_tied_data_gives_the_kernels_values_plus_the_ties_mean(p):
    rng = np.random.default_rng(p)
    X, weights, ties = rng.normal(size=(40, p)), rng.random(40), rng.random((p, 40))
    target, (mean, moment) = random_covariance(rng, p), shrunk(X, weights, 0, 0)
    ours, expected = ((np.empty((p, p)), *np.empty((2, 40))) for _ in range(2))
    sample, statistics = (
        Sample.of(feature_major(X), ties),
        (weights, weights, weights.sum(), mean, moment),
    )
    components.Component(sample, *statistics).shrink(target, 0.01, 5.0, *ours)
    fit_shrunk(sample.points, *statistics, sample.floors, ties[:0], target, 0.01, 5.0, *expected)
    assert_allclose(ours[0], expected[0])
    assert_allclose(ours[1], expected[1] + np.linalg.inv(ours[0]).diagonal() @ ties)
    assert_allclose(ours[2], expected[2])


def test_duplicates_are_dropped_only_if_most_rows_have_them_and_not_by_chance():
    X, _ = blobs(60)
    assert_array_equal(deduplicated_rows(X.repeat(4, axis=0)), np.arange(0, 240, 4))
    for table in (X, np.vstack([X, np.zeros((200, 2))]), (blobs(3000)[0] / 4).round()):
        assert len(deduplicated_rows(table)) == len(table)


def test_a_columns_scale_is_its_clipped_standard_deviation():
    X = np.c_[np.r_[np.zeros(70), np.arange(30)], np.random.default_rng(0).standard_cauchy(100)]
    clipped = stats.mstats.winsorize(X, (0.1, 0.1), axis=0)
    assert_allclose(column_scales(feature_major(X)), clipped.std(axis=0))


def test_the_standardizer_drops_collinear_columns_and_gives_the_density_on_the_subspace():
    X, _ = blobs()
    table = np.c_[X[:, 0], np.full(300, 2.0), -50 * X[:, 0], X[:, 1], X @ [1, 1e-2]]
    standardizer = ColumnStandardizer.of(table)
    assert_array_equal(standardizer.kept, [0, 3])
    assert_allclose(
        standardizer.inverse_transform_means(standardizer.transform(table)), table, atol=1e-9
    )
    variances = np.linalg.eigvalsh(standardizer.inverse_transform_covariances(np.eye(2)))[-2:]
    assert standardizer.log_volume == pytest.approx(0.5 * np.log(variances).sum())
    assert_array_equal(
        standardizer.off_subspace(table[:3] + np.eye(5)[[1, 2, 2]] * [[1], [1], [0]]), [1, 1, 0]
    )


def test_the_backgrounds_density_is_that_of_histograms_without_the_row():
    rng = np.random.default_rng(0)
    bins, weights, widths = rng.integers(0, 6, (40, 50)), rng.random(50), rng.uniform(1, 3, (40, 6))
    bins[::2, 0] = 6  # missing
    shares, deviances = np.empty((40, 6)), np.zeros(50)
    total = background.fit_histograms(bins, weights, widths, -np.inf, shares)
    background.add_deviances(bins, weights / total, shares, deviances)

    def histograms(weights):
        counts = np.array([np.bincount(column, weights, 7)[:6] for column in bins])
        counts += 10 * widths / widths.sum(axis=1, keepdims=True)
        return counts / counts.sum(axis=1, keepdims=True)

    np.testing.assert_allclose(shares, histograms(weights))
    for i in range(50):
        seen = np.flatnonzero(bins[:, i] < 6)
        without = histograms(weights * (np.arange(50) != i))[seen, bins[seen, i]]
        # A row's part is taken as the same in every column, although some have a missing cell.
        assert deviances[i] == pytest.approx(-2 * np.log(without).sum(), rel=0.002)
    least = 1 - np.sum(shares * np.log(shares / widths))
    background.fit_histograms(bins, weights, widths, least, shares)
    assert -np.sum(shares * np.log(shares / widths)) >= least
