import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from support import R_FITS, blobs, count_authors_mcr, needs_r_data, r_problem

from competitors import OTRIMLE, _partition
from competitors._rimle import GRID, RimleProblem, largest_gaps
from competitors.kernels.linalg import eigenvalue_floor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit_plainly(X, start_labels, delta):
    """RIMLE for one density, with no shortcut."""
    n, p = X.shape
    tau, previous = (start_labels == np.arange(-1, start_labels.max() + 1)[:, None]) * 1.0, np.inf
    for iteration in range(1, 501):  # noqa: B007
        proportions, means = tau.mean(axis=1), [np.average(X, 0, t) for t in tau[1:]]
        values, vectors = np.linalg.eigh([np.cov(X.T, aweights=t, ddof=0) for t in tau[1:]])
        floor = eigenvalue_floor(values, proportions[1:], 20.0)
        covariances = vectors * np.clip(values, floor, 20 * floor)[:, None] @ vectors.mT
        normals = [
            stats.multivariate_normal(*pair).pdf(X) for pair in zip(means, covariances, strict=True)
        ]
        terms = proportions[:, None] * np.array([np.full(n, delta), *normals])
        if np.mean(terms[0] / terms.sum(axis=0)) > 0.5:
            q = terms[1:].sum(axis=0) / (1 - proportions[0])
            omega = optimize.brentq(
                lambda w, q=q: np.mean(w * delta / (w * delta + (1 - w) * q)) - 0.5,
                1e-300,
                0.5,
                xtol=1e-300,
            )
            proportions = np.array([omega, *proportions[1:] * (1 - omega) / (1 - proportions[0])])
            terms = proportions[:, None] * np.array([np.full(n, delta), *normals])
        tau, likelihood = terms / terms.sum(axis=0), np.log(terms.sum(axis=0)).sum()
        if abs(likelihood - previous) < 1e-6:
            break
        previous = likelihood
    gaps = []
    for t, mean, covariance in zip(tau[1:], means, covariances, strict=True):
        d = cdist(X, [mean], "mahalanobis", VI=np.linalg.inv(covariance))[:, 0] ** 2
        gaps.append(np.abs((d <= d[:, None]) @ t / t.sum() - stats.chi2.cdf(d, p)).max())
    return (
        proportions[0],
        covariances,
        tau.argmax(axis=0) - 1,
        np.average(gaps, weights=proportions[1:]),
        iteration,
    )


@pytest.mark.parametrize(
    ("p", "log_density"), [(2, -np.inf), (2, -9), (2, -3.8), (5, -20), (5, -12)]
)
@pytest.mark.parametrize("squeeze", [1, 0.1])
def test_rimle_is_the_plain_ecm(p, log_density, squeeze):
    X, labels = blobs(p=p, spread=1.5, outliers=0 if log_density == -np.inf else 20)
    X[labels == 0] *= squeeze
    model = OTRIMLE(3, log_density=log_density).fit(X)
    noise, covariances, labels, criterion, n_iter = fit_plainly(
        X, model.start_labels_, np.exp(log_density)
    )
    assert (model.noise_weight_, model.criterion_) == pytest.approx((noise, criterion), abs=1e-7)
    assert_allclose(model.covariances_, covariances, atol=1e-6)
    assert_array_equal(model.labels_, labels)
    assert model.n_iter_ == n_iter


@pytest.mark.parametrize(
    ("p", "outliers", "unit"), [(2, 0, 1), (2, 20, 1), (8, 20, 1), (2, 200, 1e4)]
)
def test_skipping_repeats_chooses_what_the_whole_grid_would(p, outliers, unit):
    X = unit * blobs(p=p, outliers=outliers)[0]
    criteria = []
    for log_density in GRID:
        try:
            criteria.append(OTRIMLE(3, log_density=log_density).fit(X).criterion_)
        except ValueError:
            criteria.append(np.inf)
    assert len(GRID) == 50
    model = OTRIMLE(3).fit(X)
    assert model.criterion_ == pytest.approx(min(criteria), abs=1e-11)
    assert criteria[list(GRID).index(model.log_density_)] == pytest.approx(min(criteria), abs=1e-11)


@pytest.mark.parametrize("seed", range(30))
def test_the_largest_gaps_are_those_over_all_rows(seed):
    rng = np.random.default_rng(seed)
    p, shape = rng.integers(1, 40), (4, rng.integers(2, 400))
    distances = rng.chisquare(p, shape) * np.array([[1], [1.3], [1e-6], [1e3]])
    distances = distances.round(seed % 4)
    weights = rng.random(shape) ** 9 * (rng.random(shape) < 0.6)
    weights[:, 0] += 1e-3
    expected = [
        np.abs((d <= d[:, None]) @ w / w.sum() - stats.chi2.cdf(d, p)).max()
        for d, w in zip(distances, weights, strict=True)
    ]
    assert_allclose(largest_gaps(distances, weights, p), expected, atol=1e-13)


@pytest.mark.parametrize("p", [2, 8])
def test_resuming_from_a_capped_fit_gives_the_fit_from_the_start(p):
    X = 20 * blobs(p=p, outliers=10)[0]
    labels = _partition.with_noise(X, 3, "raw", np.random.default_rng(0))
    problem, lengths = RimleProblem(np.ascontiguousarray(X.T), labels, 20.0, 500, 1e-6), set()
    fits = [fit for fit in map(problem.fit, GRID) if fit and fit.always_capped]
    for fresh in fits[1:]:
        later = problem.fit_after(fits[0], fresh.log_density)
        assert later.n_iter == fresh.n_iter
        assert_allclose(later.state.covariances, fresh.state.covariances, rtol=1e-8)
        lengths.add(later.n_iter)
    assert max(lengths) > fits[0].n_iter


def test_a_choice_at_the_end_of_the_grid_warns():
    X, _ = blobs(outliers=20)
    with pytest.warns(UserWarning, match="end of its grid"):
        OTRIMLE(3).fit(X * 1e-6)
    with warnings.catch_warnings(action="error"):
        OTRIMLE(3).fit(X)


def test_an_invalid_agglomeration_falls_back_to_average_linkage(monkeypatch):
    X, labels = blobs()
    monkeypatch.setattr(_partition, "model_based", lambda rows, k: np.arange(len(rows)) % (k - 1))
    start = _partition.with_noise(X, 3, "raw", np.random.default_rng(0))
    assert (start == -1).sum() in range(145, 151)
    assert len(set(zip(start[start >= 0], labels[start >= 0], strict=True))) == 3


@needs_r_data
@pytest.mark.parametrize("start", ["raw", "svd"])
@pytest.mark.parametrize("case", R_FITS, ids=str)
def test_rs_start_and_fit(case, start):
    X, k, fits = r_problem(case)
    model, r = OTRIMLE(k, start=start).fit(X), fits[f"otrimle_{start}"]
    assert_array_equal(model.start_labels_, r["start_labels"])
    assert_array_equal(model.labels_, r["labels"])
    assert_allclose(model.covariances_, r["covariances"], atol=1e-4)
    assert (model.noise_weight_, model.criterion_) == pytest.approx(
        (r["noise_weight"], r["criterion"]), abs=1e-5
    )


@needs_r_data
@pytest.mark.slow
def test_the_authors_mcr():
    assert count_authors_mcr("otrimle", OTRIMLE) >= 0.9 * 120


@pytest.mark.parametrize(("n", "shift"), [(45, 0), (64, 1e3), (301, 1e7)])
def test_an_iteration_in_the_plane_is_the_textbooks_far_from_the_origin_too(n, shift):
    labels = np.arange(n) % 2
    X = np.random.default_rng(n).normal(size=(n, 2)) + shift * labels[:, None]
    fit = RimleProblem(np.ascontiguousarray(X.T), labels, 1e6, 1, 1e-6).fit(-np.inf)
    groups = [X[labels == k] for k in range(2)]
    covariances = [np.cov(group.T, bias=True) for group in groups]
    assert_allclose(fit.state.covariances, covariances, atol=1e-9)
    densities = [
        len(group) * stats.multivariate_normal(group.mean(axis=0), covariance).pdf(X)
        for group, covariance in zip(groups, covariances, strict=True)
    ]
    assert_allclose(fit.state.responsibilities, densities / np.sum(densities, axis=0), atol=1e-9)
