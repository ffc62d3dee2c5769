"""A method is scored by its native density and outliers if asked, and through a Pipeline."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from competitors import OTRIMLE, ContaminatedMixture, TMixture
from rmbc import RobustMixture
from rmbc.study import generate, score
from rmbc.study.run import replication, result_adapter

DATA = generate("SideNoise3", "contaminated", 3)
CLEAN = generate("SideNoise3", "clean", 3)


def kld(dataset, log_density):
    return np.mean(dataset.true_log_density - log_density(dataset.fresh_draws))


class TrueT:
    """The t clusters of the data, whose scatters are a third of their covariances."""

    def __init__(self, dataset):
        self.weights_, self.means_ = dataset.truth.weights, dataset.truth.means
        self.covariances_, self.labels_ = dataset.truth.covariances / 3, dataset.labels

    def score_samples(self, X):
        parts = zip(self.weights_, self.means_, self.covariances_, strict=True)
        terms = [np.log(w) + stats.multivariate_t(m, c, df=3).logpdf(X) for w, m, c in parts]
        return special.logsumexp(terms, axis=0)


def test_a_t_mixture_is_scored_by_its_native_density_and_outliers():
    heavy = {"SideNoise3": {"degrees_of_freedom": 3}}
    dataset = generate("SideNoise3", "contaminated", 1, scenarios=heavy)
    plain, density, outliers = (
        score(dataset, TrueT(dataset), native) for native in ((), "density", ["outliers"])
    )
    assert plain["kld"] == outliers["kld"] > 0.5
    assert density["kld"] == pytest.approx(0, abs=1e-10)
    assert plain["specificity"] == density["specificity"] == 100
    assert score(dataset, TrueT(dataset), labels="ellipsoids")["specificity"] < 95
    assert (outliers["specificity"], outliers["sensitivity"], outliers["emcr"]) == (100, 100, 0)


@pytest.mark.parametrize("native", [(), "density"])
@pytest.mark.parametrize("steps", [[StandardScaler()], [StandardScaler(), PCA(whiten=True)]])
def test_an_affine_pipeline_scores_as_its_equivariant_mixture_alone(steps, native):
    def mixture():
        return GaussianMixture(3, reg_covar=0, tol=1e-10, n_init=3, random_state=0)

    piped = make_pipeline(*steps, mixture()).fit(CLEAN.X)
    alone = mixture().fit(CLEAN.X)
    assert score(CLEAN, piped, native) == pytest.approx(score(CLEAN, alone), abs=1e-6, nan_ok=True)
    means = result_adapter.read_result(piped, CLEAN).mixture.means
    np.testing.assert_allclose(np.sort(means, axis=0), np.sort(alone.means_, axis=0), atol=1e-6)


def test_an_invertible_transform_enters_by_its_jacobian():
    bend = FunctionTransformer(np.arcsinh, np.sinh)
    piped = make_pipeline(bend, RobustMixture(3, random_state=0)).fit(DATA.X)
    expected = kld(DATA, lambda X: piped.score_samples(X) - 0.5 * np.log1p(X**2).sum(axis=1))
    assert score(DATA, piped)["kld"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("step", [PCA(1), FunctionTransformer(np.abs), PolynomialFeatures(2)])
def test_where_the_density_cannot_be_known_only_what_needs_it_is_empty(step):
    piped = make_pipeline(step, GaussianMixture(3, random_state=0)).fit(DATA.X)
    empty = [name for name, value in score(DATA, piped).items() if math.isnan(value)]
    assert empty == ["kld", "mean_error", "covariance_error"]


def test_a_pipeline_without_a_mixture_and_plain_labels_score_alike():
    piped = make_pipeline(StandardScaler(), KMeans(4, random_state=0)).fit(DATA.X)
    row = score(DATA, piped)
    assert row == pytest.approx(score(DATA, list(piped.predict(DATA.X))), nan_ok=True)
    assert row["n_clusters"] == 4


@pytest.mark.parametrize("name", ["SunSpot5", "RandomScatterH"])
def test_a_stored_fit_comes_back_whole(name):
    dataset = generate(name, "contaminated", 2)
    result = result_adapter.read_result(OTRIMLE(dataset.n_clusters).fit(dataset.X), dataset)
    back = replication.unpack(dataset, {"converged": True, **replication.pack(dataset, result)})
    assert np.array_equal(back.labels, result.labels)
    for part in ("weights", "means", "covariances"):
        stored, fitted = getattr(back.mixture, part), getattr(result.mixture, part)
        np.testing.assert_allclose(stored, fitted, rtol=0, atol=1e-13)


def test_a_mixture_that_is_known_not_to_be_normal_has_its_own_density_by_default():
    heavy = {"SideNoise3": {"degrees_of_freedom": 3}}
    dataset = generate("SideNoise3", "clean", 1, scenarios=heavy)
    bare = SimpleNamespace(**vars(TrueT(dataset)), degrees_of_freedom_=3)
    assert score(dataset, bare)["kld"] == pytest.approx(0, abs=1e-10)
    for model in (TMixture(3, random_state=0), ContaminatedMixture(3, random_state=0)):
        model.fit(dataset.X)
        assert score(dataset, model)["kld"] == pytest.approx(kld(dataset, model.score_samples))
    positive = {"n": 200, "weights": [1], "means": [[9, 9]], "covariances": [1]}
    dataset = generate("One", "clean", 1, scenarios={"One": positive})
    model = RobustMixture(1, log=[0], random_state=0).fit(dataset.X)
    assert score(dataset, model)["kld"] == pytest.approx(kld(dataset, model.score_samples))
