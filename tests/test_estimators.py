"""What every estimator promises: scikit-learn's contract, and hard inputs."""

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from sklearn.utils.estimator_checks import check_estimator
from support import blobs, mcr

from competitors import OTRIMLE, CellGMM, ContaminatedMixture, MClust, TClust, TMixture
from rmbc import RMBC, KTau, RefinedRMBC, RobustMixture, SEstimator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEAVY_TAILED = [TMixture, ContaminatedMixture]
WITH_LIMIT = [RMBC, RefinedRMBC, TClust, OTRIMLE, MClust, *HEAVY_TAILED]
MIXTURES = [*WITH_LIMIT, RobustMixture]
EXPECTED_FAILURES = {
    SEstimator: {
        "check_sample_weight_equivalence_on_dense_data": "it fits 15 rows of 30 features, too few "
        "for a covariance; test_s_estimator_weights_count_like_repeats checks the same property"
    },
}


@pytest.mark.parametrize("method", [*MIXTURES, KTau, SEstimator])
def test_check_estimator(method):
    check_estimator(method(), expected_failed_checks=EXPECTED_FAILURES.get(method))


@pytest.mark.parametrize("method", MIXTURES)
def test_pipeline_clone_pickle_and_data_frames(method):
    X, labels = blobs()
    frame = pd.DataFrame(X, columns=["a", "b"])
    pipeline = clone(make_pipeline(RobustScaler(), method(3, random_state=0)))
    found = pipeline.set_output(transform="pandas").fit_predict(frame)
    assert mcr(labels, found) < 3
    assert list(pipeline[-1].feature_names_in_) == ["a", "b"]
    assert_array_equal(pickle.loads(pickle.dumps(pipeline)).predict(frame), found)


def test_check_estimator_with_the_two_stage_search():
    check_estimator(TClust(search="two-stage", n_short_starts=50))


@pytest.mark.parametrize("method", [each for each in MIXTURES if each not in HEAVY_TAILED])
def test_densities_and_probabilities_are_those_of_the_fitted_parameters(method):
    X = 30 * blobs(p=3, spread=4)[0] + 1000
    model = method(3, random_state=0).fit(X)
    parts = zip(model.weights_, model.means_, model.covariances_, strict=True)
    joint = np.array([np.log(w) + stats.multivariate_normal(m, c).logpdf(X) for w, m, c in parts]).T
    assert_allclose(model.score_samples(X), special.logsumexp(joint, axis=1))
    assert_allclose(model.predict_proba(X), special.softmax(joint, axis=1), atol=1e-10)


@pytest.mark.parametrize("method", [*WITH_LIMIT, KTau, SEstimator])
def test_convergence_warning(method):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = method(max_iter=1, random_state=0).fit(
            np.random.default_rng(0).normal(size=(300, 2))
        )
    assert not model.converged_


X, LABELS = blobs()


def with_value(value):
    changed = X.copy()
    changed[5, 1] = value
    return changed


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def with_outliers(size):
    return np.vstack([X, size * np.random.default_rng(0).normal(size=(12, 2))])


@pytest.mark.parametrize("method", [*MIXTURES, KTau])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (with_value(np.nan), "NaN"),
        (with_value(np.inf), "infinity"),
        (X[:0], "0 sample"),
        (np.ones((50, 2)), "All rows are equal"),
        (np.tile(X[:2], (50, 1)), "2 distinct rows.*Lower n_components"),
        (X * 1e200, "Rescale"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_cause(method, data, cause):
    if (method, cause) == (RobustMixture, "NaN"):
        data, cause = np.vstack([data, data[0] * np.nan]), "is empty"
    with pytest.raises(ValueError, match=cause):
        method(3).fit(data)


ORDINARY = {
    "constant column": np.c_[X, np.full(300, 0.1)],
    "collinear column": np.c_[X, X @ [1, -2.3]],
    "collinear in float32": (np.c_[X, X.sum(axis=1)] + 1e4).astype(np.float32),
    "rounded": X.round(),
    "rounded to mostly ties": blobs(spread=0.35)[0].round(),
    "binary column": np.c_[X, np.random.default_rng(0).random(300) < 0.2],
    "float32 near 1e4": (X + 1e4).astype(np.float32),
    "offset 1e9": X + 1e9,
    "unit 1e-9": X * 1e-9,
    "unit 1e9": X * 1e9,
    "outliers at 1e100": with_outliers(1e100),
    "outliers at 1e300": with_outliers(1e300),
    "read-only": read_only(X),
    "Fortran order": np.asfortranarray(X),
    "one feature": X[:, :1],
    "200 features": blobs(p=200)[0],
}
AWKWARD = {
    "n barely above K": X[:4],
    "n below p": blobs(9, 20)[0],
    "K distinct rows": np.tile(X[:3], (100, 1)),
    "one cluster only": np.random.default_rng(0).normal(size=(200, 2)),
    "mostly one row": np.vstack([X[:60], np.zeros((200, 2))]),
}


@pytest.mark.parametrize("method", [RMBC, RefinedRMBC, RobustMixture])
@pytest.mark.parametrize("name", ORDINARY)
def test_rmbc_fits_ordinary_data(method, name):
    model = method(3, random_state=0).fit(ORDINARY[name])
    assert mcr(LABELS, model.labels_[:300]) < 2.5
    assert (model.labels_[300:] == -1).all()
    assert_array_equal(model.predict(ORDINARY[name]), model.labels_)
    centres = [ORDINARY[name][:300][k == LABELS].mean(axis=0, dtype=float) for k in range(3)]
    order = np.argsort(model.means_[:, 0])
    assert_allclose(model.means_[order] - centres, 0, atol=0.06 * (centres[1][0] - centres[0][0]))


@pytest.mark.parametrize("method", [*MIXTURES, partial(CellGMM, n_starts=2, n_tclust_starts=20)])
@pytest.mark.parametrize("name", [*(n for n in ORDINARY if n != "200 features"), *AWKWARD])
def test_a_finite_fit_or_a_remedy(method, name):
    data = {**ORDINARY, **AWKWARD}[name]
    try:
        model = method(3, random_state=0).fit(data)
    except ValueError as error:
        outcome = type(error), any(word in str(error) for word in ("Lower", "Use more", "Drop"))
    else:
        outputs = (
            model.means_,
            model.covariances_,
            model.predict_proba(data),
            model.score_samples(data),
        )
        outcome = ValueError, all(np.isfinite(values).all() for values in outputs)
    assert outcome == (ValueError, True)


@pytest.mark.parametrize("method", MIXTURES)
def test_one_component(method):
    data = np.random.default_rng(0).normal(5, 2, size=(2000, 2))
    model = method(1, random_state=0).fit(data)
    assert_allclose(model.means_, [[5, 5]], atol=0.2)
    assert_allclose(model.covariances_, [4 * np.eye(2)], atol=0.8)


@pytest.mark.parametrize("method", [RMBC, RobustMixture])
def test_a_constant_column_changes_nothing_and_a_row_that_breaks_it_is_an_outlier(method):
    data = ORDINARY["constant column"]
    model, plain = method(3, random_state=0).fit(data), method(3, random_state=0).fit(X)
    assert_allclose(model.covariances_[:, :2, :2], plain.covariances_)
    assert_allclose(model.score_samples(data), plain.score_samples(X))
    assert list(model.predict([[0, 0, 0.1], [0, 0, 0.2]]) == -1) == [False, True]


@pytest.mark.parametrize("method", [RMBC, RefinedRMBC, TClust])
@pytest.mark.parametrize("seed", range(8))
def test_shift_rotation_and_common_scale_leave_the_labels(method, seed):
    rng, p = np.random.default_rng(seed), 2 + seed % 4
    data, _ = blobs(240, p, spread=2.5, seed=seed, outliers=12)
    rotation = stats.special_ortho_group.rvs(p, random_state=rng)
    moved = (data @ rotation + rng.normal(0, 100, p)) * 10 ** rng.uniform(-6, 6)
    assert_array_equal(*(method(3, random_state=seed).fit(d).labels_ for d in (data, moved)))


@pytest.mark.parametrize(
    "estimator",
    [
        RMBC(0),
        RMBC(tol=-1),
        *(RobustMixture(wrong) for wrong in (0, 2.5, True, [], [2, 0], "3", "best", None)),
        TClust(alpha=1),
        TClust(search="two-stage", start_stream=np.random.default_rng(0)),
        TClust(alpha=np.nan),
        OTRIMLE(start="x"),
        MClust(models=["ABC"]),
        SEstimator("huber"),
    ],
)
def test_a_wrong_parameter_is_named(estimator):
    with pytest.raises(ValueError, match=r"n_components|tol|alpha|start|models|loss"):
        estimator.fit(X)


def test_the_estimators_import_nothing_of_the_study():
    program = (
        "import sys; from rmbc import *; assert 'competitors' not in sys.modules;"
        "import competitors;"
        "assert not {'snakemake', 'matplotlib', 'rmbc.study'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
