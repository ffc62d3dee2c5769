"""A bad fit warns and names the cause. A good fit to plain data does not warn."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from everyday import TABLES, groups
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from support import SCENARIOS, blobs, mcr, setting

from competitors import OTRIMLE, ContaminatedMixture, MClust, TClust, TMixture
from rmbc import RMBC, KTau, RefinedRMBC, RobustMixture, SEstimator
from rmbc._diagnostics import Evidence
from rmbc.exceptions import FitWarning
from rmbc.study.data.dataset import generate

METHODS = [RMBC, RefinedRMBC, KTau, TClust, OTRIMLE, MClust, RobustMixture]
METHODS += [TMixture, ContaminatedMixture]


def warning_text(model, X):
    """Fit, and return the text of the FitWarning, or an empty string if there is none."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X)
    ours = [each for each in caught if each.category is FitWarning]
    assert len(ours) <= 1
    assert all(each.filename == __file__ for each in ours)
    return str(ours[0].message) if ours else ""


@pytest.mark.parametrize("method", METHODS)
def test_no_bad_fit_to_an_everyday_table_is_silent(method):
    silent = {}
    for name, make in TABLES.items():
        X, labels = make(np.random.default_rng(77))
        model = method(labels.max() + 1, random_state=0)
        try:
            if not warning_text(model, X):
                silent[name] = adjusted_rand_score(labels, model.labels_)
        except ValueError:
            continue
    assert len(silent) >= 4
    assert not {name: ari for name, ari in silent.items() if ari < 0.75}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("p", [1, 2, 6])
def test_plain_clusters_get_no_warning(method, p):
    assert warning_text(method(3, random_state=0), blobs(600, p, seed=p)[0]) == ""


def named(name):
    X, _ = TABLES[name](np.random.default_rng(1))
    return pd.DataFrame(X, columns=["a", "b", "odd"])


def on_a_line():
    X, labels = blobs(600, 3)
    X[labels == 1, 2] = X[labels == 1, 1] + 20
    return X


def with_far_rows(count):
    return np.vstack([blobs()[0], np.random.default_rng(0).normal(500, 1, (count, 2))])


def among_noise():
    return np.vstack([blobs(600)[0], np.random.default_rng(0).uniform(-90, 90, (200, 2))])


def with_missing_code():
    X, _ = blobs(600, 3)
    X[::7, 2] = -99
    return X


def filled_with_the_median():
    rng = np.random.default_rng(0)
    X, _ = groups(rng, [200, 200, 200], 4, 6)
    return np.where(rng.random(X.shape) < 0.35, np.median(X, axis=0), X)


@pytest.mark.parametrize(
    ("model", "X", "message"),
    [
        (RMBC(3), named("mostly zeros"), "Column 'odd' has a spike.* value 0\\. .*RobustMixture"),
        (TClust(3), filled_with_the_median(), "Column . has a spike"),
        (TClust(3), named("a huge unit"), "column 'odd' is [0-9,]+ times as wide.*Standardise"),
        (OTRIMLE(3), named("a huge unit").to_numpy(), "column 2 is .* as column [01]"),
        (RefinedRMBC(3), blobs(150, 20)[0], "too few for 20 columns: .* needs about 110"),
        (RMBC(3), on_a_line(), "Cluster . has collapsed.*column [12]"),
        (MClust(4), with_far_rows(3), "Cluster . is nearly empty, with 3 of 303"),
        (KTau(2), groups(np.random.default_rng(0), [900], 2, 0)[0], "0 and 1 are not separated"),
        (OTRIMLE(3), among_noise(), "2[4-7] % of the rows are flagged"),
        (RMBC(3), with_missing_code(), "value -99 .* column 2.*missing"),
        (RobustMixture(2), groups(np.random.default_rng(1), [990, 9], 3, 3)[0], "a small cluster"),
        (SEstimator(), np.random.default_rng(0).normal(size=(60, 30)), "60 rows.* about 160"),
    ],
)
def test_the_warning_names_the_cause(model, X, message):
    assert re.search(message, warning_text(model.set_params(random_state=0), X))


def test_a_fit_is_examined_unless_every_such_warning_is_ignored(monkeypatch):
    X, model = named("mostly zeros"), RMBC(3, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", "Another text")
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        model.fit(X)
        monkeypatch.delattr(Evidence, "of")
        warnings.simplefilter("ignore", FitWarning)
        model.fit(X)
    assert [each.category for each in caught].count(FitWarning) == 1


@pytest.mark.parametrize("p", [2, 10, 30])
def test_the_s_estimator_is_quiet_and_sound_with_the_rows_that_it_asks_for(p):
    X, model = np.random.default_rng(p).normal(size=(5 * p + 10, p)), SEstimator(random_state=0)
    assert warning_text(model, X) == ""
    assert np.mean(model.mahalanobis(X) > stats.chi2.ppf(0.999, p)) <= 0.15


@pytest.mark.slow
def test_on_the_papers_data_rmbc_warns_of_few_good_fits():
    datasets = [generate(setting(name), r) for name in SCENARIOS for r in range(1, 11)]
    models = [RMBC(dataset.n_clusters, random_state=0) for dataset in datasets]
    pairs = zip(models, datasets, strict=True)
    assert sum(bool(warning_text(m, d.X)) and mcr(d.labels, m.labels_) < 5 for m, d in pairs) <= 1
