import functools
from dataclasses import replace

import numpy as np
import pytest
import support
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import SCENARIOS, needs_r_data, r_dataset

from rmbc.study.data.dataset import generate

# From the paper's section 6: n, p, weights, contamination, and the outliers' box.
PAPER = {
    "SunSpot5": (1000, 2, [0.15, 0.3, 0.1, 0.15, 0.3], 0.005, [[30, 30], [40, 40]]),
    "SideNoise2": (1000, 2, [0.75, 0.25], 0.1, [[-50, -50], [5, 5]]),
    "SideNoise2H": (2000, 20, [0.75, 0.25], 0.1, [[-50, -50], [5, 5]]),
    "SideNoise3": (1000, 2, [0.28, 0.33, 0.39], 0.1, [[-20, -50], [15, 5]]),
    "RandomScatter": (1200, 2, np.array([1, 2, 2, 2, 2, 2]) / 11, 0.05, None),
    "RandomScatterH": (1200, 10, np.array([1, 2, 2, 2, 2, 2]) / 11, 0.05, None),
}


setting = functools.partial(support.setting, seed=2021)


def draw(name, condition="contaminated", count=100):
    chosen = setting(name, condition)
    return [generate(chosen, replication) for replication in range(1, count + 1)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_clean_data_have_multinomial_groups_with_the_true_moments(name):
    n, p, weights, _, _ = PAPER[name]
    datasets, weights = draw(name, "clean"), np.array(weights)
    assert {dataset.X.shape for dataset in datasets} == {(n, p)}
    sizes = np.array([np.bincount(dataset.labels) for dataset in datasets])
    assert stats.chisquare(sizes.sum(axis=0), weights * sizes.sum()).pvalue > 0.001
    assert_allclose(sizes.std(axis=0), np.sqrt(n * weights * (1 - weights)), rtol=0.25)
    for k in range(len(weights)):
        white = np.hstack(
            [
                np.linalg.solve(
                    np.linalg.cholesky(d.truth.covariances[k]),
                    (d.X[d.labels == k] - d.truth.means[k]).T,
                )
                for d in datasets
            ]
        )
        assert_allclose(white.mean(axis=1), 0, atol=0.04)
        assert_allclose(np.cov(white), np.eye(p), atol=0.06)


@pytest.mark.parametrize("name", SCENARIOS)
def test_outliers(name):
    n, p, _, share, box = PAPER[name]
    datasets = draw(name)
    outliers = [dataset.X[dataset.labels == -1] for dataset in datasets]
    counts, pooled = np.array([len(rows) for rows in outliers]), np.vstack(outliers)
    inside = sum(
        (~d.truth.outside(rows, 0.99)).sum() for d, rows in zip(datasets, outliers, strict=True)
    )
    assert (inside > 0) == name.startswith("SideNoise2")
    if box is None:
        assert set(counts) == {61}
        regular = [dataset.X[dataset.labels >= 0] for dataset in datasets]
        ratios = [
            np.ptp(a, axis=0) / np.ptp(b, axis=0) for a, b in zip(outliers, regular, strict=True)
        ]
        assert np.mean(ratios) == pytest.approx(2 * 60 / 62, abs=0.03)
        variances = [dataset.truth.covariances.diagonal(0, 1, 2) for dataset in datasets]
        assert np.mean(variances) == pytest.approx(p / 3, rel=0.05)
        assert_allclose(datasets[0].truth.means, 3 * np.arange(-2, 4)[:, None] * np.ones(p))
    else:
        assert stats.binomtest(counts.sum(), 100 * n, share).pvalue > 0.001
        assert counts.std() == pytest.approx(np.sqrt(n * share * (1 - share)), rel=0.25)
        assert_allclose([pooled[:, :2].min(axis=0), pooled[:, :2].max(axis=0)], box, atol=0.2)
        assert_allclose(pooled[:, 2:].std(axis=0), 1, atol=0.03)


@needs_r_data
@pytest.mark.parametrize("name", SCENARIOS[:4])
def test_the_true_parameters_are_the_authors(name):
    truth, theirs = generate(setting(name), 1).truth, r_dataset((name, "contaminated", 1))
    for key in ("weights", "means", "covariances"):
        assert_allclose(getattr(truth, key), theirs[key])


def test_a_data_set_depends_on_seed_scenario_condition_and_replication_alone():
    usual = setting("SideNoise3")
    other = setting("SideNoise3", replications=7, batch_size=2, only_methods="mclust")
    assert_array_equal(generate(usual, 3).X, generate(other, 3).X)
    assert_array_equal(generate(usual, 3).fresh_draws, generate(other, 3).fresh_draws)
    changed = [
        replace(usual, seed=1),
        replace(usual, base_name="x"),
        replace(usual, condition="clean"),
    ]
    checksums = {generate(s, 3).checksum for s in [usual, *changed]} | {generate(usual, 4).checksum}
    assert len(checksums) == 5


def test_the_checksum_ignores_rounding_but_not_a_small_shift():
    dataset = generate(setting("SideNoise2H"), 1)
    assert replace(dataset, X=np.nextafter(dataset.X, 0)).checksum == dataset.checksum
    assert replace(dataset, X=dataset.X + 1e-6).checksum != dataset.checksum


def test_t_clusters_are_scipys():
    dataset = generate(
        setting("SideNoise2", "clean", scenarios={"SideNoise2": {"degrees_of_freedom": 3}}), 1
    )
    truth = dataset.truth
    clusters = [
        stats.multivariate_t(m, c / 3, df=3)
        for m, c in zip(truth.means, truth.covariances, strict=True)
    ]
    expected = truth.weights @ [cluster.pdf(dataset.fresh_draws) for cluster in clusters]
    assert_allclose(np.exp(dataset.true_log_density), expected)
    assert (
        stats.kstest(
            dataset.X[dataset.labels == 0, 0], stats.t(3, -10, np.sqrt(0.4 / 3)).cdf
        ).pvalue
        > 0.001
    )
