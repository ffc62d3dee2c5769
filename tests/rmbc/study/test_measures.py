import itertools
import math

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from support import authors_rows, needs_r_data, r_cases, r_dataset, r_fit

from rmbc.mixture import Mixture
from rmbc.study.data.dataset import Dataset
from rmbc.study.run.measures import Result, score

STANDARD = Mixture([1], [[0]], [[[1]]])


def dataset(labels, X=None, truth=STANDARD, draws=1000):
    fresh, _ = truth.sample(draws, np.random.default_rng(0))
    X = np.zeros((len(labels), 1)) if X is None else np.array(X, float)
    return Dataset(X, np.array(labels), truth, 0.1, fresh, truth.log_density(fresh), 0)


@pytest.mark.parametrize("seed", range(12))
def test_mcr_is_the_best_permutations_and_ari_is_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    truth, labels = rng.integers(-1, 4, 60), rng.integers(-1, 1 + seed % 6, 60)
    row, regular = score(dataset(truth), Result(labels)), truth >= 0
    renamings = (np.array([*order, -9]) for order in itertools.permutations(range(6)))
    assert row["mcr"] == pytest.approx(
        min(100 * np.mean(r[labels][regular] != truth[regular]) for r in renamings)
    )
    keeping_outliers = (np.array([*order, -1]) for order in itertools.permutations(range(6)))
    assert row["mcr_all"] == pytest.approx(
        min(100 * np.mean(r[labels] != truth) for r in keeping_outliers)
    )
    assert row["ari"] == pytest.approx(adjusted_rand_score(truth[regular], labels[regular]))
    assert row["sensitivity"] == pytest.approx(100 * np.mean(labels[~regular] == -1))
    assert row["outliers_by"] == "labels"
    assert math.isnan(row["kld"])


def test_the_ellipsoid_measures_by_hand():
    data = dataset([0, 0, 0, 0, -1, -1, -1], [[0], [1], [3.2], [3.4], [2], [9], [-9]])
    row = score(data, Result(np.zeros(7, int), STANDARD))
    expected = {
        "mcr": 0,
        "mcr_ellipsoid": 25,
        "specificity": 75,
        "sensitivity": 200 / 3,
        "emcr": 200 / 7,
        "mcr_all": 300 / 7,
        "kld": 0,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_kld_is_the_closed_form_and_underflow_is_flagged_but_finite():
    data, labels = dataset([0], draws=400_000), np.zeros(1, int)
    row = score(data, Result(labels, Mixture([1], [[1]], [[[4]]])))
    assert row["kld"] == pytest.approx(math.log(2) + 2 / 8 - 0.5, abs=0.003)
    assert not row["kld_underflow"]
    assert math.isnan(row["sensitivity"])
    row = score(data, Result(labels, Mixture([1], [[40]], [[[1]]])))
    assert row["kld_underflow"]
    assert row["kld"] == pytest.approx(800, abs=1)


@needs_r_data
@pytest.mark.parametrize(("method", "key"), [("mclust", "mclust"), ("otrimle", "otrimle_raw")])
def test_rs_fits_get_the_authors_measures(method, key):
    authors = authors_rows(method)
    for case in r_cases(3):
        data, fit = r_dataset(case), r_fit(case)[key]
        weights = np.array(fit["weights"]) / sum(fit["weights"])
        truth = Mixture(data["weights"], data["means"], data["covariances"])
        result = Result(np.array(fit["labels"]), Mixture(weights, fit["means"], fit["covariances"]))
        row = score(dataset(data["labels"], data["X"], truth), result)
        for name in ("mcr", "mcr_ellipsoid", "emcr", "sensitivity", "specificity", "ari"):
            assert row[name] == pytest.approx(authors.loc[case, name], abs=1e-5, nan_ok=True), (
                case,
                name,
            )
