import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, fits, run_study

from rmbc.io.files import UserError
from rmbc.study.analysis import comparison, diff, drift, io, regression, summary, verdicts
from rmbc.study.analysis.freezing import freeze
from rmbc.study.config.load import load_study

FROZEN = ROOT / "results" / "reference"


def test_means_errors_failures_and_bad_fits():
    table = fits("A", [1, 2, 9, np.nan], status=["ok"] * 3 + ["failed"])
    cell = summary.summarise(pd.concat([table, fits("truth", [0, 0, 3, 0])]), {}).iloc[0]
    expected = [4, 2, stats.sem([1, 2, 9]), 3, 1, 0.5]
    assert list(cell[["mean", "median", "mcse", "n", "n_failed", "bad_share"]]) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(("sd", "reference_sd"), [(1, 2), (2, 1)])
def test_the_agreement_rule_at_its_edge(sd, reference_sd):
    allowed = 3.5 * 2 * math.sqrt(1 / 3 + 1 / 500) + 0.005
    reference = {("S", "clean", "A", "mcr"): verdicts.Reference("10.00", reference_sd, 500)}
    for shift, verdict in (
        (allowed - 1e-6, "agrees"),
        (allowed + 1e-6, "differs"),
        (-allowed - 1e-6, "differs"),
    ):
        table = fits("A", 10 + shift + np.array([-sd, 0, sd]))
        assert summary.summarise(table, reference).iloc[0]["verdict"] == verdict


def test_an_underflowing_kld_is_left_out_only_beside_published_means():
    table = fits("A", [0, 0, 0], kld=[1, 3, 800], kld_underflow=[False, False, True])
    reference = {("S", "clean", "B", "kld"): verdicts.Reference("2.00", 1, 500)}
    for references, expected in ((reference, [2, 1]), ({}, [268, 0])):
        cell = summary.summarise(table, references).set_index("metric").loc["kld"]
        assert list(cell[["mean", "n_left_out"]]) == expected


def test_the_comparison_is_scipys_paired_t_test():
    rng = np.random.default_rng(0)
    base = rng.normal(10, 5, 30)
    other = base + rng.normal(-1, 1, 30)
    table = pd.concat(
        [fits("base", base, ari=base, kld=base), fits("A", other, ari=other, kld=base)[::-1]]
    )
    found, test = (
        comparison.compare(table, "base").set_index("metric"),
        stats.ttest_rel(other, base),
    )
    expected = [*test.confidence_interval(), test.pvalue, 2 * test.pvalue]
    assert list(found.loc["mcr", ["low", "high", "p_value", "p_holm"]]) == pytest.approx(expected)
    assert found["verdict"].to_dict() == {"mcr": "better", "kld": "undecided", "ari": "worse"}


@pytest.mark.parametrize(
    ("values", "baseline"),
    [
        ([0.1 + 0.2, 0.4], [0.2, 0.3]),
        ([100 / 901, 100 / 902], [0, 0]),
        (np.full(500, 0.1 + 0.2), np.full(500, 0.3)),
        ([np.inf, *range(1, 50)], np.zeros(50)),
        ([1e300, *range(1, 50)], np.zeros(50)),
    ],
    ids=["equal but for rounding", "two alike", "only rounding", "infinite", "overflowing"],
)
def test_no_verdict_without_evidence(values, baseline):
    table = pd.concat([fits("base", baseline), fits("A", values)])
    assert list(comparison.compare(table, "base")["verdict"]) == ["undecided"]


def test_ten_replications_decide_a_clear_difference_whatever_the_tables_leave_out():
    rng, parts = np.random.default_rng(0), []
    for scenario in range(12):
        for method, shift in (("base", 0), ("A", 10)):
            values = {name: rng.normal(shift, 1, 10) for name in ("kld", "ari", "emcr")}
            table = fits(method, rng.normal(shift, 1, 10), **values)
            parts.append(table.assign(scenario=f"S{scenario}"))
    found = comparison.compare(pd.concat(parts), "base", shown=["mcr"])
    assert "undecided" not in set(found["verdict"])
    for _, group in found.groupby(found["metric"] == "mcr"):
        assert group["p_holm"].min() == pytest.approx(len(group) * group["p_value"].min(), abs=0)


def test_many_equal_differences_are_evidence():
    table = pd.concat([fits("base", np.arange(20.0)), fits("A", np.arange(20) + 0.1)])
    [found] = comparison.compare(table, "base").to_dict("records")
    assert (found["verdict"], found["mcse"]) == ("worse", 0)
    assert found["p_value"] == pytest.approx(stats.binomtest(20, 20).pvalue)


def test_an_overflowing_mean_does_not_agree():
    reference = {("S", "clean", "A", "mcr"): verdicts.Reference("1.00", 1, 500)}
    with np.errstate(all="ignore"):
        assert summary.summarise(fits("A", [1e300, 1, 1]), reference)["verdict"][0] == "differs"


def test_holm_by_hand():
    assert comparison.holm(np.array([0.04, 0.01, 0.03, 0.9])) == pytest.approx(
        [0.09, 0.04, 0.09, 0.9]
    )


def test_rows_survive_the_file_exactly(tmp_path):
    table = pd.concat(
        [fits("NA", [0.1 + 0.2, np.nan]), fits("None", [1 / 3], message='a,"b"')], ignore_index=True
    )
    io.write_run(tmp_path, table, {})
    pd.testing.assert_frame_equal(io.read_run(tmp_path)[0], table, check_exact=True)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(UserError, match="Upgrade rmbc"):
        io.read_run(tmp_path)


FURTHER = "TMixture", "ContaminatedMixture", "tclust2", "mclustnoise", "GaussianMixture"
ON_REQUEST = "RefinedRMBC", "RobustMixture", *FURTHER


@pytest.fixture(scope="module")
def frozen():
    return io.read_run(FROZEN)[0]


@pytest.mark.parametrize(("name", "seed"), [("reference", "authors"), ("reference-2021", 2021)])
def test_the_frozen_summary_is_todays_summary_of_the_frozen_rows(name, seed):
    folder = ROOT / "results" / name
    frozen = io.read_run(folder)[0]
    today = summary.summarise(frozen, verdicts.references(load_study(ROOT, {"seed": seed})))
    stored = io.read_csv(folder / "summary.csv")
    today, stored = (each[each["metric"] != "seconds"] for each in (today, stored))
    today = today[today["metric"].isin(stored["metric"])]
    assert list(today["verdict"].dropna()) == list(stored["verdict"].dropna())
    assert list(today["reproduction"].dropna()) == list(stored["reproduction"].dropna())
    numbers = ["mean", "mcse", "n", "reference", "tolerance"]
    np.testing.assert_allclose(today[numbers].astype(float), stored[numbers], atol=1e-12)
    assert len(frozen) == 13 * 12 * 500
    assert sum(path.stat().st_size for path in folder.rglob("*")) < 8e6


@pytest.mark.parametrize(
    ("column", "value", "count", "holds"),
    [
        ("kld", 9.0, 0, True),
        ("kld", 9.0, 2, True),
        ("kld", 9.0, 3, False),
        ("mcr", np.nan, 3, False),
        ("status", "failed", 1, False),
        ("data_checksum", "0", 1, False),
    ],
)
def test_regression_allows_a_rare_flip_and_no_more(frozen, column, value, count, holds):
    fresh = frozen[frozen["replication"] <= 10].copy()
    fresh["kld"] *= 1 + 1e-9
    fresh.loc[fresh.index[fresh["method"] == "tclust"][:count], column] = value
    drifted, lines = drift.find_drift(diff.pair_fits(fresh, frozen), {})
    assert (not drifted) == holds
    if column == "kld" and count:
        assert f"tclust: {count} of 120 fits moved" in "\n".join(lines)


def test_other_methods_come_from_the_frozen_run_only_where_the_data_are_the_same(tmp_path):
    changes = {
        "seed": 2021,
        "scenarios": {"SideNoise2": {"contamination": 0.2}},
        "methods": {"tclust": {"params": {"alpha": 0.2}}},
    }
    _, table, record = run_study(
        tmp_path, only_methods="RMBC", only_scenarios="SideNoise2,SideNoise3", **changes
    )
    from_frozen = table[table["source"] == "reference"]
    assert set(from_frozen["method"]) == {"otrimle", "tclustoracle", "mclust", *ON_REQUEST}
    assert (set(from_frozen["scenario"]), len(from_frozen)) == ({"SideNoise3"}, 10 * 2 * 2)
    assert "with the same settings: tclust. To fit" in record["notes"][0]
    assert "SideNoise2 are not used" in record["notes"][1]


@pytest.mark.slow
def test_freeze_renews_one_method_keeps_the_rest_and_loses_nothing(tmp_path):
    dropped = dict.fromkeys(["otrimle", "mclust", "tclustoracle", *ON_REQUEST])
    options = {"reference": str(tmp_path / "frozen"), "methods": dropped}
    study, before, _ = run_study(tmp_path / "out", **options)
    freeze(study)
    options["methods"] = {**dropped, "tclust": {"params": {"alpha": 0.3}}}
    study, _, _ = run_study(tmp_path / "out", only_methods="tclust", **options)
    freeze(study)
    after, record = io.read_run(tmp_path / "frozen")
    assert after[after["method"] == "RMBC"].equals(before[before["method"] == "RMBC"])
    assert not after["kld"].equals(before["kld"])
    assert record["methods"]["tclust"]["definition"]["params"]["alpha"] == 0.3
    with pytest.raises(UserError, match="would be lost"):
        freeze(run_study(tmp_path / "out", replications=1, **options)[0])
    with pytest.raises(UserError, match="drifted"):
        regression.check_regression(
            replace(run_study(tmp_path / "out", methods=dropped)[0], reference=study.reference), 1
        )


def test_a_csv_file_is_what_pandas_writes(tmp_path):
    rng = np.random.default_rng(0)
    values = [0.0, -0.0, np.nan, np.inf, 1e-300, 1e22, 0.1, *rng.lognormal(0, 20, 50)]
    table = pd.DataFrame({"x": rng.choice(values, 999), "y": rng.normal(size=999), "name": "a,b"})
    io.write_csv(tmp_path / "t.csv", table[::2])
    assert (tmp_path / "t.csv").read_text() == table[::2].to_csv(index=False)
