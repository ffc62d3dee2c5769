"""CellGMM against its authors' R code, and against SciPy."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator
from support import R_DATA, blobs, mcr, needs_r_data, random_covariance

from competitors import CellGMM
from rmbc._kernels.marginals import cell_residuals


def mask(cells):
    found = np.zeros((200, 5), bool)
    found[tuple(np.array(cells, int).reshape(-1, 2).T)] = True
    return found


@needs_r_data
@pytest.mark.parametrize(("stage", "name"), [(1, "pen0"), (2, "penb")])
@pytest.mark.parametrize("number", range(6))
def test_from_rs_start_it_gives_rs_fit(number, stage, name):
    case = json.loads((R_DATA / "r_cellgmm.json").read_text())["sets"][number]
    start, theirs, parts = case["start"], case[name], ("weights", "means", "covariances")
    given = {f"{part}_init": start[part] for part in parts}
    model = CellGMM(
        eigenvalue_ratio=79, stage=stage, bad_cells_init=mask(start["flagged"]), **given
    )
    model.set_params(empty_rows="recycled").fit(case["X"])
    assert_array_equal(model.bad_cells_, mask(theirs["flagged"]))
    assert_array_equal(model.labels_, theirs["labels"])
    for part in parts:
        assert_allclose(getattr(model, f"{part}_"), theirs[part], atol=1e-8)
    if np.diff(theirs["objective"])[-1] > 1e-10:  # otherwise rounding has ended the run
        assert model.n_iter_ == theirs["iterations"]
    assert model.objective_ == pytest.approx(theirs["objective"][-1])


def test_the_residuals_are_those_of_the_conditional_normal():
    rng = np.random.default_rng(0)
    covariance, X, trusted = (
        random_covariance(rng, 4),
        rng.normal(size=(9, 4)),
        rng.random((9, 4)) < 0.7,
    )
    trusted[:, 0], (residuals, variances), scores = True, np.empty((2, 9, 4)), np.empty(9)
    cell_residuals(X, trusted, np.linalg.inv(covariance), residuals, variances, scores)
    for i, j in np.ndindex(X.shape):
        given = trusted[i] & (np.arange(4) != j)
        slopes = np.linalg.solve(covariance[given][:, given], covariance[given, j])
        assert residuals[i, j] == pytest.approx(X[i, j] - slopes @ X[i, given])
        assert variances[i, j] == pytest.approx(covariance[j, j] - slopes @ covariance[given, j])
        normal = stats.multivariate_normal(cov=covariance[trusted[i]][:, trusted[i]])
        half = np.linalg.slogdet(covariance)[1] / 2
        assert scores[i] - half == pytest.approx(normal.logpdf(X[i, trusted[i]]))


@pytest.mark.parametrize("size", [40, 1e9, 1e300])
def test_with_its_defaults_it_finds_the_bad_cells_among_missing_ones(size):
    (X, labels), rng = blobs(240, 4), np.random.default_rng(1)
    bad, holes = (rng.random((2, *X.shape)) < 0.04) & (np.arange(4) > [[[-1]], [[0]]])
    X = np.where(holes, np.nan, X + bad * size * rng.uniform(1, 3, X.shape))
    model = CellGMM(3, random_state=0).fit(X)
    assert model.bad_cells_[bad & ~holes].all()
    assert model.bad_cells_[~bad].mean() < 0.1
    assert not model.bad_cells_[holes].any()
    assert max(mcr(labels, model.labels_), mcr(labels, model.predict(X))) < 1
    assert_allclose(model.covariances_.diagonal(0, 1, 2), 0.8, atol=0.5)  # trimmed


def test_the_first_stage_flags_a_quarter_and_given_means_keep_their_order():
    means = [[20, -20], [0, 0], [10, -10]]
    model = CellGMM(3, stage=1, means_init=means, random_state=0).fit(blobs()[0])
    assert_array_equal(model.bad_cells_.sum(axis=0), 75)
    assert_allclose(model.means_, means, atol=0.5)


def test_check_estimator():
    check_estimator(CellGMM(n_starts=2, n_tclust_starts=10))
