import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.mixture import GaussianMixture
from support import (
    R_DATA,
    R_FITS,
    blobs,
    count_authors_mcr,
    mcr,
    needs_r_data,
    r_dataset,
    r_problem,
)

from competitors import MClust, _covariance_models
from rmbc.exceptions import FitWarning

# From R's mclust 5.4.8, on R's iris with G = 3.
IRIS_BIC = {
    **{"EII": -878.7650, "VII": -853.8144, "EEI": -813.0504, "VEI": -779.1566, "EVI": -797.8342},
    **{"VVI": -744.6382, "EEE": -632.9647, "VEE": -605.3982, "EVE": -666.5491, "VVE": -636.4259},
    **{"EEV": -644.7810, "VEV": -562.5522, "EVV": -656.0359, "VVV": -580.8396},
}


def test_iris():
    model = MClust(3).fit(load_iris().data)
    assert model.bic_ == pytest.approx(IRIS_BIC, abs=1e-4)
    assert model.model_ == "VEV"
    assert list(np.bincount(model.start_labels_)) == [49, 62, 39]
    assert list(np.bincount(model.labels_)) == [50, 45, 55]


@pytest.mark.parametrize(
    ("name", "kind", "p"),
    [
        ("VVV", "full", 3),
        ("EEE", "tied", 3),
        ("VVI", "diag", 3),
        ("VII", "spherical", 3),
        ("V", "full", 1),
        ("E", "tied", 1),
    ],
)
def test_a_model_that_scikit_learn_has_reaches_its_maximum(name, kind, p):
    X, _ = blobs(p=p, spread=3)
    model = MClust(3, models=[name], tol=1e-13).fit(X)
    other = GaussianMixture(
        3, covariance_type=kind, reg_covar=0, tol=1e-13, max_iter=9999, random_state=0
    ).fit(X)
    assert model.bic_ == {name: pytest.approx(-other.bic(X), abs=1e-5)}


def test_one_feature_starts_from_quantiles():
    model = MClust(3).fit(np.arange(10.0)[:, None])
    assert list(model.start_labels_) == [0, 0, 0, 1, 1, 1, 2, 2, 2, 2]
    assert list(model.bic_) == ["E", "V"]


def test_no_more_rows_than_features_leaves_the_diagonal_models():
    X, labels = blobs(12, 20)
    model = MClust(3).fit(X)
    assert list(model.bic_) == list(IRIS_BIC)[:6]
    assert mcr(labels, model.labels_) == 0


def test_above_2000_rows_the_start_is_a_subsample():
    X, labels = blobs(3000)
    model = MClust(3).fit(X)
    assert (model.start_labels_ >= 0).sum() == 2000
    assert mcr(labels, model.labels_) == 0


@needs_r_data
@pytest.mark.parametrize("case", R_FITS, ids=str)
def test_rs_start_model_bics_and_fit(case):
    X, k, fits = r_problem(case)
    model, r = MClust(k).fit(X), fits["mclust"]
    assert_array_equal(model.start_labels_, r["start_labels"])
    assert model.model_ == r["model"]
    assert_allclose(
        list(model.bic_.values()),
        np.array([r["bic"][m] for m in model.bic_], float),
        atol=1e-3,
        rtol=0,
    )
    assert_array_equal(model.labels_, r["labels"])
    assert_allclose(model.covariances_, r["covariances"], atol=1e-5)


@needs_r_data
@pytest.mark.slow
def test_the_authors_mcr():
    assert count_authors_mcr("mclust", MClust) >= 0.95 * 120


@pytest.mark.parametrize("name", ["EVE", "VVE", "VEE", "VEV", "VEI"])
def test_a_model_that_does_not_converge_is_dropped_with_a_warning(monkeypatch, name):
    monkeypatch.setattr(_covariance_models, "_MAX_PASSES", 1)
    X = load_wine().data
    with pytest.warns(FitWarning, match=f"dropped {name}, whose M-step did not converge"):
        model = MClust(3, models=[name, "EII"]).fit(X)
    assert model.model_ == "EII"
    assert np.isnan(model.bic_[name])
    with pytest.raises(ValueError, match="No model is left"):
        MClust(3, models=[name]).fit(X)


def test_the_raw_breast_cancer_data_end_in_a_fit():
    with pytest.warns(FitWarning, match="dropped EVE"):
        model = MClust(2, models=["EVE", "VVV"]).fit(load_breast_cancer().data)
    assert model.model_ == "VVV"


@needs_r_data
def test_with_noise_rs_start_model_bic_and_labels():
    fits = json.loads((R_DATA / "r_mclust_noise.json").read_text())["data"]
    assert len(fits) == 10
    for name, r in fits.items():
        data = r_dataset(name.split("_"))
        model = MClust(len(data["weights"]), noise=True).fit(data["X"])
        assert "".join(str(int(label == -1)) for label in model.start_labels_) == r["start_noise"]
        assert model.model_ == r["model"]
        assert model.bic_[model.model_] == pytest.approx(r["bic"], abs=1e-3)
        assert np.exp(-model.log_density_) == pytest.approx(r["volume"])
        assert model.noise_weight_ == pytest.approx(r["noise_weight"], abs=1e-6)
        assert "".join("." if label < 0 else str(label) for label in model.labels_) == r["labels"]


@pytest.mark.parametrize(("n", "p"), [(300, 1), (300, 3), (3000, 2)])
def test_with_noise_the_fit_is_a_fixed_point_of_plain_em(n, p):
    X, labels = blobs(n, p, outliers=n // 10)
    model = MClust(3, models=["VVV"], tol=1e-13, noise=True).fit(X)
    sides = np.ptp(X, axis=0), np.ptp(X @ np.linalg.eigh(np.atleast_2d(np.cov(X.T)))[1], axis=0)
    clusters = zip(model.weights_, model.means_, model.covariances_, strict=True)
    joint = [w * stats.multivariate_normal(mean, S).pdf(X) for w, mean, S in clusters]
    noise = np.full(n, model.noise_weight_ / min(map(np.prod, sides)))
    joint = np.vstack([(1 - model.noise_weight_) * np.array(joint), noise])
    z = joint / joint.sum(axis=0)
    assert model.log_likelihood_ == pytest.approx(np.log(joint.sum(axis=0)).sum())
    assert model.noise_weight_ == pytest.approx(z[3].mean(), abs=1e-5)
    assert_allclose(model.means_, z[:3] @ X / z[:3].sum(axis=1, keepdims=True), atol=1e-4)
    assert_array_equal(model.labels_, np.where(z.argmax(axis=0) == 3, -1, z.argmax(axis=0)))
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.labels_)
    assert (model.labels_[labels == -1] == -1).all()


@pytest.mark.filterwarnings("ignore")
def test_the_noise_needs_a_box_with_a_volume():
    X, _ = blobs(outliers=20)
    with pytest.raises(ValueError, match="Column 2 is constant"):
        MClust(3, noise=True).fit(np.c_[X, np.ones(300)])
    collinear = np.c_[X, X.sum(axis=1)]
    model = MClust(3, noise=True).fit(collinear)
    assert model.log_density_ == pytest.approx(-np.log(np.ptp(collinear, axis=0)).sum())


@pytest.mark.parametrize("noise", [False, True])
def test_among_several_numbers_of_clusters_the_best_bic_wins(noise):
    X, _ = blobs(outliers=30 if noise else 0)
    singles = {k: MClust(k, noise=noise).fit(X) for k in (1, 2, 3, 4)}
    model = MClust([4, 1, 3, 2, 400], noise=noise).fit(X)
    assert model.criterion_ == {k: each.bic_[each.model_] for k, each in singles.items()}
    assert model.n_components_ == 3
    assert_array_equal(model.labels_, singles[3].labels_)
    assert model.bic(X) == singles[3].bic(X)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("copies", "unit"), [(4, 1), (1, 1e6), (1, [1, 1e4, 1e4, 1e4, 1e4])])
def test_with_noise_neither_repeated_rows_nor_the_unit_spoil_the_fit(copies, unit):
    for seed in range(8):
        rng, labels = np.random.default_rng(seed), np.arange(200) % 3
        X = rng.normal(size=(200, 5)) + np.pad([[0, 0], [8, 0], [4, 7]], ((0, 0), (0, 3)))[labels]
        X[:20], labels[:20] = rng.uniform(-15, 25, (20, 5)), -1
        found = MClust(3, noise=True).fit_predict(X.repeat(copies, axis=0) * unit)[::copies]
        assert (found[:20] == -1).mean() > 0.8
        assert mcr(labels, found) < 5


@pytest.mark.parametrize("p", [2, 6])
def test_models_that_share_their_first_step_give_what_each_gives_alone(p):
    X = blobs(p=p, outliers=10)[0]
    together = MClust(3).fit(X).bic_
    assert together == {name: MClust(3, models=[name]).fit(X).bic_[name] for name in together}
