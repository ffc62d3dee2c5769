"""Two more instances of the general framework, beside RMBC."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.mixture import GaussianMixture
from support import blobs

from rmbc.framework import fit_mixture


class PlainEM:
    def __init__(self, X):
        self.X = X

    def log_densities(self, components):
        return np.array([stats.multivariate_normal(*c).logpdf(self.X) for c in components])

    def update(self, components, responsibilities):
        return [
            (np.average(self.X, 0, r), np.cov(self.X.T, aweights=r, ddof=0))
            for r in responsibilities
        ]

    def divergence(self, new, old):
        return np.inf


class BisquareLocation:
    """The paper's example: a univariate M-estimator of location, with a known scale of 1."""

    def __init__(self, x):
        self.x = x

    def weights(self, locations):
        return np.maximum(1 - ((self.x - locations[:, None]) / 4.685) ** 2, 0) ** 2

    def log_densities(self, locations):
        return stats.norm.logpdf(self.x, locations[:, None])

    def update(self, locations, responsibilities):
        weights = responsibilities * self.weights(locations)
        return weights @ self.x / weights.sum(axis=1)

    def divergence(self, new, old):
        return np.sum((new - old) ** 2) / 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_weighted_moments_give_scikit_learns_em():
    X, _ = blobs(spread=5)
    weights, identity = [0.2, 0.3, 0.5], np.eye(2)
    expected = GaussianMixture(
        3,
        weights_init=weights,
        means_init=X[:3],
        precisions_init=[identity] * 3,
        reg_covar=0,
        tol=0,
        max_iter=25,
    ).fit(X)
    fit = fit_mixture(PlainEM(X), weights, [(mean, identity) for mean in X[:3]], max_iter=25)
    assert (fit.n_iter, fit.converged) == (25, False)
    assert_allclose(fit.weights, expected.weights_, rtol=1e-9)
    assert_allclose([mean for mean, _ in fit.components], expected.means_, rtol=1e-9)
    assert_allclose(
        [covariance for _, covariance in fit.components], expected.covariances_, rtol=1e-9
    )


def test_an_m_estimator_gives_a_robust_univariate_mixture():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(0, 1, 6000), rng.normal(3, 1, 4000), np.full(200, 60.0)])
    fit = fit_mixture(
        BisquareLocation(x), [0.5, 0.5], np.array([-1.0, 4.0]), tol=1e-9, max_iter=500
    )
    assert fit.converged
    assert_allclose(fit.components, [0, 3], atol=0.08)
    joint = fit.weights[:, None] * np.exp(
        BisquareLocation(x[:10_000]).log_densities(fit.components)
    )
    residuals = x[:10_000] - fit.components[:, None]
    scores = (
        joint / joint.sum(axis=0) * BisquareLocation(x[:10_000]).weights(fit.components) * residuals
    )
    assert_allclose(scores.mean(axis=1), 0, atol=1e-6)


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, n\)"):
        fit_mixture(BisquareLocation(np.zeros(5)), [0.2, 0.3, 0.5], np.zeros(2))
