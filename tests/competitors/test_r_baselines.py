"""The further baselines against teigen 2.2.2, ContaminatedMixt 1.3.8 and tclust 2.1-2."""

import functools
import json
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import R_DATA, needs_r_data, r_cases

from competitors import ContaminatedMixture, TClust, _tails
from competitors._heavy_tailed import EMRun
from competitors._tails import ContaminatedNormals, StudentMixture
from competitors.kernels.tclust import run_start, start_scratch
from rmbc._standardize import variance_floors
from rmbc.mixture import Mixture, feature_major

pytestmark = needs_r_data

REAL = ["iris", "wine", "banknote", "penguins", "thyroid", "M5"]
ALL = ["{}_{}_{}".format(*case) for case in r_cases(2)] + REAL
WITH_TEIGEN = [name for name in ALL if not name.endswith("_2")]


@functools.cache
def stored():
    return json.loads((R_DATA / "r_baselines.json").read_text())["data"]


def rows_of(name):
    if name in REAL:
        return pd.read_csv(R_DATA / "real" / f"{name}.csv").drop(columns="class").to_numpy(float)
    return np.load(R_DATA / "datasets" / f"{name}.npz")["X"]


def labels_of(text):
    return np.array([-1 if character == "." else int(character) for character in text])


def mixture_of(fit):
    weights = np.divide(fit["weights"], sum(fit["weights"]))
    normals = weights, fit["means"], fit["covariances"]
    if "df" in fit:
        return StudentMixture(*normals, np.c_[fit["df"]].astype(float))
    good = np.minimum(np.c_[fit["alpha"]], 1 - 1e-15)  # R's eight digits may round it to 1
    return ContaminatedNormals(*normals, good, np.c_[fit["eta"]].astype(float))


def run_from(X, mixture):
    points = feature_major(X)
    return EMRun(points, variance_floors(points), mixture)


def start_of(name):
    X, labels = rows_of(name), labels_of(stored()[name]["start"])
    groups = [X[labels == k] for k in range(labels.max() + 1)]
    return Mixture(
        np.bincount(labels) / len(labels),
        [group.mean(axis=0) for group in groups],
        [np.cov(group.T, bias=True) for group in groups],
    )


@pytest.fixture
def teigens_bound(monkeypatch):
    """teigen holds the degrees of freedom above 2, where we hold them above 1."""
    monkeypatch.setattr(_tails, "MIN_DF", 2.0)


@pytest.mark.parametrize("name", ALL)
def test_the_densities_at_rs_parameters_give_rs_likelihood(name):
    fits = [
        fit
        for package in ("teigen", "ContaminatedMixt", "ContaminatedMixt_patched")
        for fit in stored()[name].get(package, {}).values()
        if "error" not in fit
    ]
    assert fits
    for fit in fits:
        ours = mixture_of(fit).log_density(rows_of(name)).sum()
        assert ours == pytest.approx(fit["loglik"], rel=1e-6)


@pytest.mark.parametrize(
    ("package", "name"),
    [("teigen", name) for name in WITH_TEIGEN]
    + [("ContaminatedMixt_patched", name) for name in ALL],
)
def test_a_step_of_ours_leaves_rs_solution_where_it_is(teigens_bound, package, name):
    fit = stored()[name][package]["given_start"]
    run = run_from(rows_of(name), mixture_of(fit))
    run.step()
    assert run.log_likelihood == pytest.approx(fit["loglik"], abs=0.02)
    assert_allclose(run.mixture.means, fit["means"], atol=1e-3 * rows_of(name).std(axis=0).max())


def test_from_teigens_start_we_mostly_reach_its_likelihood_and_labels(teigens_bound):
    same = 0
    for name in WITH_TEIGEN:
        fit, start = stored()[name]["teigen"]["given_start"], start_of(name)
        df = np.full((len(start.weights), 1), 50.0)
        tailed = StudentMixture(start.weights, start.means, start.covariances, df)
        run = run_from(rows_of(name), tailed).advance(1500, 1e-9)
        labels = np.array_equal(run.responsibilities.argmax(axis=0), labels_of(fit["labels"]))
        same += labels and abs(run.log_likelihood - fit["loglik"]) < 0.02
        assert run.log_likelihood > fit["loglik"] - 2
    assert same >= 15  # of 18; the others end in another local maximum


@pytest.mark.slow
def test_from_contaminatedmixts_start_we_mostly_reach_its_likelihood():
    same = 0
    for name in ALL:
        fit = stored()[name]["ContaminatedMixt_patched"]["given_start"]
        tailed = ContaminatedMixture()._with_tails(start_of(name))
        run = run_from(rows_of(name), tailed).advance(1000, 1e-9)
        same += abs(run.log_likelihood - fit["loglik"]) < 0.02
        assert run.log_likelihood > fit["loglik"] - 2
    assert same >= 22  # of 30


@pytest.mark.parametrize("name", ALL)
def test_from_tclusts_start_we_have_its_labels_and_parameters(name):
    X, fit = rows_of(name), stored()[name]["tclust"]["given_start"]
    seeds, n_kept = labels_of(stored()[name]["tclust_start"]), math.floor(0.95 * len(X))
    count = seeds.max() + 1
    rows = np.array([np.flatnonzero(seeds == k) for k in range(count)])
    p, ratio, labels = X.shape[1], TClust().eigenvalue_ratio, np.empty(len(X))
    means, covariances = np.empty((count, p)), np.empty((count, p, p))
    arrays = np.ones(count), means, covariances, labels, start_scratch(count, p, len(X))
    objective, _, _ = run_start(feature_major(X), rows, False, n_kept, ratio, 99, *arrays)
    assert_array_equal(labels, labels_of(fit["labels"]))
    assert objective == pytest.approx(fit["objective"], rel=1e-10)
    assert_allclose(covariances, fit["covariances"], rtol=1e-6, atol=1e-8)


def test_the_two_stage_search_is_no_worse_than_tclusts():
    gains = []
    for name in ALL:
        fit = stored()[name]["tclust"]["default"]
        count = labels_of(stored()[name]["start"]).max() + 1
        model = TClust(count, search="two-stage", random_state=0).fit(rows_of(name))
        gains.append(round(model.objective_ - fit["objective"], 4))
    better, worse = sum(gain > 0 for gain in gains), sum(gain < 0 for gain in gains)
    print(f"The objective is better on {better} and worse on {worse} of {len(gains)}")
    assert min(gains) > -2
    assert stats.binomtest(worse, better + worse, alternative="greater").pvalue > 0.05
