import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import random_covariance

from rmbc.mixture import Mixture


@pytest.fixture
def mixture():
    rng = np.random.default_rng(0)
    return Mixture(
        [0.3, 0.7], [[0, 0, 0], [50, 0, 0]], [random_covariance(rng, 3) for _ in range(2)]
    )


def test_log_density_is_scipys(mixture):
    X = np.random.default_rng(1).normal(25, 30, (50, 3))
    parts = zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
    expected = np.logaddexp(
        *(np.log(w) + stats.multivariate_normal(m, c).logpdf(X) for w, m, c in parts)
    )
    assert_allclose(mixture.log_density(X), expected)


def test_a_thousandth_of_its_own_draws_are_outliers(mixture):
    X, components = mixture.sample(200_000, np.random.default_rng(2))
    labels = mixture.classify(X)
    assert np.mean(labels == -1) == pytest.approx(0.001, rel=0.25)
    assert (labels[labels >= 0] == components[labels >= 0]).all()


@pytest.mark.parametrize(
    ("weights", "covariance", "cause"),
    [
        ([0.9], np.eye(2), "sum to 1"),
        ([np.nan], np.eye(2), "finite"),
        ([1], np.eye(3), "shapes"),
        ([1], [[1, 2], [2, 1]], "positive definite"),
        ([1], [[1, 0.5], [0, 1]], "symmetric"),
    ],
)
def test_wrong_parameters_are_refused(weights, covariance, cause):
    with pytest.raises(ValueError, match=cause):
        Mixture(weights, [[0, 0]], [covariance]).classify([[0, 0]])
