import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import blobs, needs_r_data, r_cases, r_problem

from competitors import OTRIMLE, TClust
from competitors._tclust import short_starts, starts_as_in_r
from competitors.kernels.linalg import eigenvalue_floor
from competitors.kernels.tclust import run_start, start_scratch


def run_plainly(X, seeds, sizes, kept, from_first=False, last=20):
    """One start, with everything recomputed at each step."""
    groups, previous = [X[rows] for rows in seeds], None
    for update in range(last + 1):
        values, vectors = np.linalg.eigh([np.cov(group.T, ddof=0) for group in groups])
        floor = eigenvalue_floor(values, sizes, 12.0)
        covariances = vectors * np.clip(values, floor, 12 * floor)[:, None] @ vectors.mT
        means = [g[0] if from_first and not update else g.mean(axis=0) for g in groups]
        normals = zip(means, covariances, strict=True)
        logs = np.array([stats.multivariate_normal(mean, c).logpdf(X) for mean, c in normals])
        joint = (
            logs + np.log(sizes / kept, where=sizes > 0, out=np.full(len(sizes), -np.inf))[:, None]
        )
        labels = joint.argmax(axis=0)
        labels[np.argsort(joint.max(axis=0), kind="stable")[: len(X) - kept]] = -1
        sizes = np.bincount(labels[labels >= 0], minlength=len(sizes)).astype(float)
        if np.array_equal(labels, previous) or update == last:
            rows = np.flatnonzero(labels >= 0)
            return (
                labels,
                np.sum(logs[labels[rows], rows] + np.log(sizes[labels[rows]] / kept)),
                update,
            )
        groups, previous = [X[labels == k] if sizes[k] else g for k, g in enumerate(groups)], labels


@pytest.mark.parametrize("seed", range(16))
def test_a_start_with_its_shortcuts_is_the_plain_one(seed):
    rng, p, kept = np.random.default_rng(seed), [2, 5][seed % 2], [300, 270][seed % 3 > 0]
    X, _ = blobs(p=p, spread=4, seed=seed, outliers=20)
    X[:2] *= 1e5 if kept < 300 else 1
    X[-10:] = X[10:20]
    seeds = np.array([rng.choice(290, p + 1, replace=False) for _ in range(4)])
    sizes = rng.multinomial(kept, [0.4, 0.3, 0.3, 0] if seed < 4 else [0.25] * 4).astype(float)
    labels, objective, updates = run_plainly(X, seeds, sizes.copy(), kept)
    result = np.empty((4, p)), np.empty((4, p, p)), np.empty(300)
    found = run_start(
        X.T.copy(),
        seeds,
        False,
        kept,
        12.0,
        20,
        sizes,
        *result,
        start_scratch(len(sizes), *X.T.shape),
    )
    assert_array_equal(result[2], labels)
    assert found[:2] == (pytest.approx(objective, rel=1e-10), updates)


def test_the_two_stage_search_finishes_the_five_best_short_runs():
    X, _ = blobs(spread=4, outliers=20)
    rows, sizes = short_starts(np.random.default_rng(3), 300, (25, 3, 3))
    starts = [(X, seeds, size, 285, True) for seeds, size in zip(rows, sizes, strict=True)]
    finalists = sorted(starts, key=lambda start: -run_plainly(*start, last=2)[1])[:5]
    model = TClust(3, search="two-stage", n_short_starts=25, random_state=3).fit(X)
    assert model.objective_ == pytest.approx(max(run_plainly(*s, last=22)[1] for s in finalists))


def test_the_result_keeps_the_bound_and_the_trimming():
    X, labels = blobs(outliers=15)
    X[labels == 1] = 0.01 * X[labels == 1] + [10, -10]
    model = TClust(3, alpha=0.05, random_state=0).fit(X)
    values = np.linalg.eigvalsh(model.covariances_)
    assert values.max() / values.min() == pytest.approx(12)
    assert_array_equal(model.trimmed_labels_ == -1, labels == -1)
    assert_allclose(
        model.means_, [X[model.trimmed_labels_ == k].mean(axis=0) for k in range(3)], atol=1e-10
    )


def test_an_empty_cluster_is_dropped():
    X = np.random.default_rng(0).normal(50, 1, size=(60, 2))
    model = TClust(8, eigenvalue_ratio=1, random_state=0).fit(X)
    assert len(model.weights_) == len(model.means_) == model.labels_.max() + 1 < 8
    assert model.predict([[0, 0]]) == -1


def test_an_empty_cluster_put_back_at_the_origin_hides_outliers_and_changes_nothing_else():
    X = np.random.default_rng(0).normal(50, 1, size=(60, 2))
    X[0] = 0.1
    dropped, kept = (
        TClust(8, eigenvalue_ratio=1, random_state=0, empty_clusters=how).fit(X)
        for how in ("drop", "origin")
    )
    left = len(dropped.weights_)
    assert left < len(kept.weights_) == 8
    assert_allclose(kept.means_[left:], 0, atol=1e-12)
    assert_array_equal(kept.weights_, np.pad(dropped.weights_, (0, 8 - left)))
    assert_array_equal(kept.covariances_[-1], dropped.covariances_[0])
    assert dropped.labels_[0] == -1 < kept.labels_[0] < left
    assert_array_equal(kept.labels_[1:], dropped.labels_[1:])
    assert_array_equal(kept.score_samples(X), dropped.score_samples(X))


def test_starts_as_in_r_are_those_drawn_one_uniform_at_a_time():
    rows, sizes = starts_as_in_r(np.random.default_rng(0), 9, 30, (40, 3, 6))
    uniform = np.random.default_rng(0).random
    for start in range(40):
        for k in range(3):
            pool = list(range(9))
            for row in rows[start, k]:
                place = int(len(pool) * uniform())
                assert row == pool[place]
                pool[place] = pool[-1]
                pool.pop()
        proportions = uniform(3)
        order = np.argsort(-proportions)
        joined = order[
            np.searchsorted(proportions[order].cumsum() / proportions.sum(), uniform(30))
        ]
        assert_array_equal(sizes[start], np.bincount(joined, minlength=3))


@pytest.mark.parametrize(
    ("params", "message"),
    [({"start_stream": 7}, "seed belongs in random_state"), ({"empty_clusters": "x"}, "'origin'")],
)
def test_wrong_options_are_refused(params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TClust(**params).fit(blobs()[0])


@needs_r_data
@pytest.mark.parametrize("name", ["tclust", "tclustoracle"])
def test_the_objective_is_rs_but_for_chance(name):
    gains = []
    for seed, case in enumerate(r_cases(3)):
        X, k, r = r_problem(case)
        gains.append(
            TClust(k, alpha=r[name]["alpha"], random_state=seed).fit(X).objective_
            - r[name]["objective"]
        )
    better, worse = np.sum(np.array(gains) > 1e-6), np.sum(np.array(gains) < -1e-6)
    p_value = stats.binomtest(better, better + worse).pvalue
    print(f"{name}: of 36, {better} better and {worse} worse; sign test p = {p_value:.2f}")
    assert p_value > 0.01
    assert better + worse < 24


@pytest.mark.parametrize("method", [TClust, OTRIMLE])
def test_an_infinite_bound_leaves_the_covariances_unconstrained(method):
    rng = np.random.default_rng(0)
    thin, wide = rng.normal(size=(2, 200, 2)) * [[[1e-3, 1]], [[3, 3]]] + [[[0]], [[40]]]
    options = {"alpha": 0} if method is TClust else {"log_density": -500}
    model = method(2, eigenvalue_ratio=np.inf, random_state=0, **options).fit([*thin, *wide])
    thinner = model.covariances_[model.means_[:, 0].argmin()]
    np.testing.assert_allclose(thinner, np.cov(thin.T, bias=True), rtol=1e-6)
