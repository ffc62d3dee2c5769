"""describe_clusters and explain_outliers, against direct computations."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from support import blobs

from competitors import TClust
from rmbc import RMBC, KTau, RobustMixture, describe_clusters, explain_outliers, plot_clusters


def countries(seed=0, n=300):
    """Three groups along income and mortality. The other columns are idle, or follow income."""
    rng, groups = np.random.default_rng(seed), np.arange(n) % 3
    income = 20 + 10 * groups + rng.normal(size=n)
    columns = {
        "idle": rng.normal(50, 5, n),
        "mortality": 40 - 6 * groups + rng.normal(size=n),
        "income": income,
        "spending": income / 10 + rng.normal(20, 2, n),
    }
    return pd.DataFrame(columns, index=[f"c{i}" for i in range(n)]), groups


def conditional_mean(mean, covariance, row, wanted):
    known = [j for j in range(len(row)) if j not in wanted and not np.isnan(row[j])]
    slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, wanted)])
    return mean[wanted] + (row - mean)[known] @ slopes


def test_the_table_has_the_models_centres_and_the_rows_probabilities():
    X, _ = countries()
    X += np.random.default_rng(1).normal(0, 2.5, X.shape)
    model = RMBC(3, random_state=0).fit(X)
    table, labels = describe_clusters(model, X), model.predict(X)
    assert list(table.columns[5:9]) == ["income", "mortality", "spending", "idle"]
    np.testing.assert_allclose(table[X.columns], model.means_)
    for k, row in table.iterrows():
        sureness = model.predict_proba(X)[labels == k, k]
        assert (row["rows"], row["rows_in_doubt"]) == (len(sureness), np.sum(sureness < 0.8))
        assert row["mean_probability"] == pytest.approx(sureness.mean())
        assert row["idle_q3"] == pytest.approx(X["idle"][labels == k].quantile(0.75))
    assert table["rows_in_doubt"].sum() > 0


def test_each_cluster_gets_a_plain_line():
    X = countries()[0].drop(columns="spending")
    table = describe_clusters(RobustMixture(random_state=0).fit(X), X).sort_values("income")
    assert table["description"].tolist() == [
        "low income, high mortality",
        "medium income, medium mortality",
        "high income, low mortality",
    ]
    one = describe_clusters(RobustMixture(1).fit(X[::3]), X[::3])
    assert one["description"].tolist() == ["no separate groups were found"]


@pytest.mark.parametrize("shift", [0.4, 0.6, 0.9, 1.2])
def test_high_means_above_the_others_in_seven_of_ten_pairs(shift):
    rng, groups = np.random.default_rng(0), np.arange(600) % 2
    X = np.c_[20 * groups + rng.normal(size=600), (shift * groups + rng.normal(size=600)).round()]
    model = GaussianMixture(2, random_state=0).fit(X)
    line = describe_clusters(model, X)["description"][model.predict(X[[1]])[0]]
    share = stats.mannwhitneyu(X[1::2, 1], X[::2, 1]).statistic / 300**2
    assert line == ("high x0, high x1" if share >= 0.7 else "high x0")


def test_the_datas_columns_keep_their_names():
    X = countries()[0].set_axis(["weight", "cluster", "a", "a_q1"], axis=1)
    model = RMBC(3, random_state=0).fit(X)
    table = describe_clusters(model, X)
    np.testing.assert_allclose(table[X.columns], model.means_)
    np.testing.assert_allclose(table["rmbc_weight"], model.weights_)
    assert table.index.name == "rmbc_cluster"


@pytest.mark.parametrize("factor", [100, 0.01, 1e200])
@pytest.mark.parametrize("method", [RobustMixture, RMBC, TClust])
def test_a_mistyped_value_is_named_with_the_value_of_its_own_group(method, factor):
    clean, _ = countries()
    model, X = method(3, random_state=0).fit(clean), clean[:12].copy()
    for i in range(12):
        X.iloc[i, i % 4] *= factor
    found = explain_outliers(model, X)
    assert found.index.tolist() == X.index.tolist()
    assert found["cause_1"].tolist() == list(X.columns) * 3
    assert found["nearest_cluster"].tolist() == model.predict(clean[:12], level=1).tolist()
    assert found["cause_2"][model.predict(clean[:12]) >= 0].isna().all()
    assert found["value_1"].tolist() == [X.iloc[i, i % 4] for i in range(12)]


@pytest.mark.parametrize("seed", range(5))
def test_the_expected_values_are_conditional_means(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 7)) @ rng.normal(size=(7, 7)) + 30 * (np.arange(400) % 2)[:, None]
    model, wrong = RobustMixture(2, random_state=0).fit(X), []
    for row in (X := X[:30]):
        places = rng.permutation(7)
        wrong.append(set(places[: rng.integers(1, 4)]))
        row[list(wrong[-1])] += 10.0 ** rng.permutation([4, 5, 6])[: len(wrong[-1])]
        row[places[3 : 3 + rng.integers(2)]] = np.nan
    found = explain_outliers(model, X)
    assert len(found) == 30
    for i, row in found.iterrows():
        causes = [int(name[1:]) for name in row.filter(like="cause").dropna()]
        k, expected = row["nearest_cluster"], row.filter(like="expected").dropna()
        direct = conditional_mean(model.means_[k], model.covariances_[k], X[i], causes)
        np.testing.assert_allclose(expected.astype(float), direct, atol=0.01)
        assert set(causes) >= wrong[i]


def test_a_cell_that_is_odd_only_beside_the_others_is_named():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1)) + rng.normal(0, 0.05, (300, 4))
    X[0] = 1, 1, -1, 1
    row = explain_outliers(RobustMixture(1).fit(X), X).loc[0]
    assert (row["cause_1"], row["expected_1"]) == ("x2", pytest.approx(1, abs=0.05))


def test_a_broken_sum_and_a_broken_constant_are_named():
    X = countries()[0].assign(total=lambda t: t["idle"] + t["income"], year=2020.0)
    model, new = RobustMixture(3, random_state=0).fit(X), X[:2].copy()
    new.loc["c0", "total"] *= 100
    new.loc["c1", "year"] = 2021
    found = explain_outliers(model, new)
    assert found["cause_1"].tolist() == ["total", "year"]
    np.testing.assert_allclose(found["expected_1"], [X["total"].iloc[0], 2020], rtol=1e-4)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_any_fitted_mixture_is_explained(kind):
    X, _ = countries()
    mixture = GaussianMixture(3, covariance_type=kind, random_state=0)
    model = make_pipeline(StandardScaler(), mixture).fit(X)
    X.loc["c5", "idle"] *= 100
    assert explain_outliers(model, X).loc["c5", "cause_1"] == "idle"
    assert explain_outliers(model, X, level=1).empty
    np.testing.assert_allclose(describe_clusters(model, X)[X.columns], mixture.means_)
    with pytest.raises(TypeError, match="KTau is not a mixture"):
        describe_clusters(KTau(3).fit(X), X)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("steps", [[], ["passthrough"], [None, StandardScaler(), "passthrough"]])
def test_any_table_keeps_its_names_in_any_pipeline(table, steps):
    X = table(dict(zip(["left", "right"], blobs()[0].T, strict=True)))
    named = [(f"step{i}", step) for i, step in enumerate([*steps, RMBC(3, random_state=0)])]
    model = (Pipeline(named) if steps else named[0][1]).fit(X)
    assert {"left", "right"} <= set(describe_clusters(model, X))
    assert plot_clusters(model, X, ax=Figure().subplots()).get_xlabel() == "left"


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("unit", ["M8[D]", "M8[us]", "m8[us]"])
def test_a_column_of_dates_is_named_and_not_fitted(table, unit):
    X = table({"x": blobs()[0][:, 0], "when": np.arange(300).astype(unit)})
    with pytest.raises(ValueError, match=r"Column 'when' has .* not a number"):
        RMBC(3).fit(X)
