"""The authors' data sets and starts. Expected values are from their programs under R 4.2.2."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import ROOT, needs_r_data, r_cases, r_dataset, r_fit, setting

from competitors import OTRIMLE
from rmbc._r_sampling import sample
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.data.r_stream import RStream
from rmbc.study.run import methods, replication

SMALL = ROOT / "config/studies/small.yaml"


def sample_plainly(stream, n, size):
    pool, chosen = list(range(n)), []
    while len(chosen) < size:
        bits, index = int(np.ceil(np.log2(len(pool)))), 0
        for _ in range(bits // 16 + 1):
            index = 65536 * index + int(65536 * stream.uniform())
        if (index := index % 2**bits) < len(pool):
            chosen.append(pool[index])
            pool[index] = pool[-1]
            pool.pop()
    return chosen


@pytest.mark.parametrize(("n", "size"), [(1, 1), (257, 257), (32800, 90), (100000, 9), (5, 0)])
def test_a_sample_uses_the_uniforms_that_the_plain_one_does(n, size):
    fast, plain = RStream(n), RStream(n)
    assert list(sample(fast, n, size)) == sample_plainly(plain, n, size)
    assert fast.uniform() == plain.uniform()


@pytest.mark.parametrize(("n", "p"), [(1000, 0.005), (100, 0.9), (1000, 0.1), (2000, 0.6)])
def test_binomials_have_their_distribution(n, p):
    stream, law = RStream(3), stats.binom(n, p)
    counts = np.array([stream.binomial(n, p) for _ in range(5000)])
    smoothed = law.cdf(counts) - np.random.default_rng(0).random(5000) * law.pmf(counts)
    assert stats.kstest(smoothed, "uniform").pvalue > 0.001


def test_exponentials_and_gammas_have_their_distributions():
    stream = RStream(4)
    for draw, law in (
        (stream.exponential, stats.expon),
        (stream.gamma_three_halves, stats.gamma(1.5)),
    ):
        assert stats.kstest([draw() for _ in range(20000)], law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("scenario", "last_outlier", "its_first_value", "last_value"),
    [
        ("SunSpot5", 836, 34.768275777, 3.516197694),
        ("SideNoise2", 999, -31.263040124, -5.88051354),
        ("SideNoise2H", 1998, 4.80677121, 0.096039747),
        ("SideNoise3", 988, 7.858956661, 0.597316893),
        ("RandomScatter", 1191, 2.993687982, 8.216181384),
        ("RandomScatterH", 1179, 18.081408673, -0.129602324),
    ],
)
def test_single_values_of_replication_7(scenario, last_outlier, its_first_value, last_value):
    dataset = generate(setting(scenario), 7)
    assert np.flatnonzero(dataset.labels == -1)[-1] == last_outlier
    found = dataset.X[last_outlier, 0], dataset.X[-1, -1]
    assert found == pytest.approx((its_first_value, last_value), abs=1e-9)


@needs_r_data
def test_all_stored_data_sets():
    settings = {(s.scenario, s.condition): s for s in load_study(ROOT, {}).settings}
    for case in r_cases(10):
        ours, theirs = generate(settings[case[:2]], case[2]), r_dataset(case)
        assert_array_equal(ours.labels, theirs["labels"])
        assert_allclose(ours.X, theirs["X"], rtol=0, atol=1e-11)
        for key in ("weights", "means", "covariances"):
            assert_allclose(getattr(ours.truth, key), theirs[key], atol=1e-12)


@pytest.mark.parametrize(
    ("overrides", "method", "cell", "authors_mcr"),
    [
        ({}, "RMBC", ("RandomScatter", "contaminated"), {1: 2.3705004, 2: 0.52677788}),
        ({}, "tclust", ("RandomScatter", "contaminated"), {1: 1.9315189, 3: 9.5697981}),
        ({"study": SMALL}, "RMBC", ("SunSpot5", "clean"), {236: 2, 596: 1.6, 597: 3.6, 598: 1.6}),
    ],
)
def test_fits_from_the_stream_have_the_authors_mcr(overrides, method, cell, authors_mcr):
    configured, chosen = load_study(ROOT, overrides).method(method), setting(*cell, **overrides)
    ours = {r: replication.run(configured, generate(chosen, r))["mcr"] for r in authors_mcr}
    assert ours == pytest.approx(authors_mcr)


@needs_r_data
@pytest.mark.parametrize("name", ["tclust", "tclustoracle"])
def test_tclust_ends_where_r_does_in_the_plane(name):
    study = load_study(ROOT, {"only_scenarios": "SunSpot5,SideNoise2,SideNoise3,RandomScatter"})
    for chosen in study.settings:
        dataset = generate(chosen, 2)
        fitted = methods.build(study.method(name).definition, dataset).fit(dataset.X)
        r = r_fit((chosen.scenario, chosen.condition, 2))[name]
        assert fitted.objective_ == pytest.approx(r["objective"], rel=1e-8)


def test_each_method_gets_the_stream_from_the_same_place():
    dataset, definition = (
        generate(setting("SideNoise2"), 1),
        load_study(ROOT, {}).method("RMBC").definition,
    )
    first, second = (methods.build(definition, dataset).start_stream.uniform() for _ in range(2))
    assert first == second


def test_otrimle_starts_from_a_group_of_one_row_as_r_does():
    model = OTRIMLE(2, start="svd").fit(generate(setting("SideNoise2", "clean"), 25).X)
    assert list(np.bincount(model.start_labels_ + 1)) == [500, 499, 1]
    assert (list(np.bincount(model.labels_ + 1)), model.log_density_) == ([0, 751, 249], -6)


@pytest.mark.parametrize(
    "change",
    [{"scenarios": {"SideNoise3": {"n": 999}}}, {"sweep": {"contamination": [0.1]}}],
    ids=["changed", "swept"],
)
def test_what_the_authors_did_not_have_is_drawn_as_under_seed_2021(change):
    ours, other = (generate(setting("SideNoise3", **change, seed=s), 1) for s in ("authors", 2021))
    assert (ours.checksum, ours.method_seed) == (other.checksum, other.method_seed)
    definition = load_study(ROOT, {}).method("RMBC").definition
    assert methods.build(definition, ours).start_stream is None


@pytest.mark.parametrize("count", [0, 1, 7, 400, 5000])
def test_skipping_gammas_leaves_the_stream_where_drawing_them_does(count):
    for seed in range(20):
        quick, plain = RStream(seed), RStream(seed)
        quick.skip_gammas(count)
        for _ in range(count):
            plain.gamma_three_halves()
        assert quick.random(3).tolist() == plain.random(3).tolist()
