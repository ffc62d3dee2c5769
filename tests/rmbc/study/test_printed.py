"""Judging a study against a user's table of printed values, and what other papers' designs need."""

import json
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, fit_all, fits, study_in

from competitors import TClust
from rmbc.io.files import UserError
from rmbc.study import generate, score
from rmbc.study.analysis import io, summary, verdicts
from rmbc.study.analysis.collect import collect
from rmbc.study.analysis.results import Results
from rmbc.study.cache import hashes
from rmbc.study.config.load import load_study
from rmbc.study.report.console import findings
from rmbc.study.report.html import write_report
from rmbc.study.report.tables import study_tables

pytestmark = pytest.mark.usefixtures("in_tmp")
HEADER = "scenario,condition,method,metric,value"
CELL = "SideNoise3", "clean", "RMBC", "mcr"
ROW = ",".join(CELL)
CORETTO_HENNIG = ROOT / "config/studies/coretto_hennig_2017.yaml"


def judged_by(text, encoding="utf-8", **overrides):
    Path("printed.csv").write_text(text, encoding=encoding)
    return study_in("out", judge="printed.csv", **overrides)


def results_of(study, values, **columns):
    rows = fits("RMBC", values, scenario="SideNoise3", stale=False, **columns)
    record = {"methods": {"RMBC": {"source": "run"}}, "notes": []}
    return Results.of(study, rows, record)


@pytest.mark.parametrize(
    ("extra", "spread", "theirs"),
    [(",", 2, 100), ("3,", 3, 100), ("1,400", 2, 400), ("na,25", 2, 25)],
)
@pytest.mark.parametrize(("printed", "half_unit"), [("10", 0.5), ("10.00", 0.005), ("1e1", 5)])
def test_the_verdict_changes_at_the_documented_tolerance(extra, spread, theirs, printed, half_unit):
    study = judged_by(f"{HEADER},sd,replications\n{ROW},{printed},{extra}\n")
    values = 10 + np.tile([-2, 2], 50) * math.sqrt(99 / 100)
    tolerance = 3.5 * spread * math.sqrt(1 / 100 + 1 / theirs) + half_unit
    for shift, verdict in ((tolerance - 1e-6, "agrees"), (-tolerance - 1e-6, "differs")):
        results = results_of(study, values + shift)
        assert list(results.judged["verdict"]) == [verdict]
        assert results.judged["reproduction"].isna().all()
        assert results.headline.startswith(
            f"{int(verdict == 'agrees')} of 1 cells agree with print"
        )


def test_the_papers_own_figures_as_a_file_get_the_papers_verdicts():
    rows, _ = io.read_run(ROOT / "results/reference-2021")
    builtin = load_study(ROOT, {"seed": 2021})
    cells = {c: r for c, r in verdicts.references(builtin).items() if c[3] != "kld"}
    lines = [",".join([*cell, r.printed, str(r.sd), "500"]) for cell, r in cells.items()]
    study = judged_by("\n".join([f"{HEADER},sd,replications", *lines]), seed=2021)
    ours, expected = (summary.summarise(rows, each) for each in (verdicts.references(study), cells))
    assert ours["verdict"].count() == 90
    assert ours[["verdict", "tolerance"]].equals(expected[["verdict", "tolerance"]])


def test_a_cell_that_differs_is_shown_with_its_printed_digits():
    results = results_of(judged_by(f"{HEADER}\n{ROW},9.00\n"), np.arange(100) / 100)
    assert findings(results, []).endswith("0.495 against 9.00")


def test_without_any_spread_only_rounding_is_allowed_and_a_note_says_so():
    study = judged_by(f"{HEADER}\n{ROW},0.1\n")
    assert list(results_of(study, np.full(100, 0.15)).judged["verdict"]) == ["agrees"]
    results = results_of(study, np.zeros(100))
    assert len(results.differing) == 1
    assert "no allowance for chance" in results.cautions[0]
    one_fit = results_of(study, [0.3])
    assert one_fit.judged.empty
    assert "Some values in printed.csv have no verdict" in one_fit.cautions[0]
    assert one_fit.cautions[0].endswith(": SideNoise3 clean RMBC mcr.")


@pytest.mark.parametrize(("theirs", "needed"), [("", 100), ("1000", 100), ("20", 20)])
def test_a_short_run_makes_no_finding(theirs, needed):
    study = judged_by(f"{HEADER},replications\n{ROW},50,{theirs}\n")
    short, enough = (results_of(study, np.arange(n) % 2) for n in (needed - 1, needed))
    assert (len(short.differing), len(enough.differing)) == (0, 1)
    assert f"of the {needed} replications needed, this run is too short" in short.headline
    assert "So far, 0 of 1 cells agree" in short.headline


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f"{HEADER}\n{ROW},0.120\n", "utf-8-sig"),
        (f"{HEADER};sd\r\n{ROW};0,120;\r\n".replace(",", ";").replace("0;120", "0,120"), "utf-16"),
        (f"{HEADER}\n{ROW},0.120\n".replace(",", "\t"), "utf-8"),
        ("Value, Metric, Method,Condition,Scenario\n0.120, mcr, RMBC, clean, SideNoise3", "ascii"),
        (f"{HEADER}\n{ROW},0.120\nX,clean,Y,mcr,na\nX,clean,Z,mcr,\nX,clean,Z,ari,–", "cp1252"),  # noqa: RUF001
    ],
)  # fmt: skip
def test_the_file_is_read_like_any_table_and_keeps_its_digits(text, encoding):
    references = verdicts.references(judged_by(text, encoding))
    assert {cell: each.printed for cell, each in references.items()} == {CELL: "0.120"}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("SideNoise33,clean,RMBC,mcr,1", "line 2: unknown scenario .* Did you mean 'SideNoise3'"),
        ("SideNoise3,Clean,RMBC,mcr,1", "unknown condition .* Did you mean 'clean'"),
        ("SideNoise3,clean,otrimel,mcr,1", "unknown method .* Did you mean 'otrimle'"),
        ("SideNoise3,clean,RMBC,mcr_al,1", "unknown metric .* Did you mean 'mcr_all'"),
        (f"{ROW},1\n{ROW},2", "line 3: this cell is on line 2 too"),
        (f"{ROW},1.5 (0.2)", r"the value '1.5 \(0.2\)' is not valid"),
        (f"{ROW},high\n{ROW}_all,1\n{ROW}_ellipsoid,1", "line 2: the value 'high' is not valid"),
        (f"{ROW},inf", "the value 'inf' is not valid"),
        (f"{ROW},na", "has no value"),
    ],
)
def test_a_fault_in_the_file_is_named_before_any_fit(lines, message):
    with pytest.raises(UserError, match=message):
        judged_by(f"{HEADER}\n{lines}\n")


def test_each_cell_needs_its_own_replications_and_every_judged_measure_is_shown():
    lines = f"{ROW},50,3\n{ROW}_all,50,1000\n"
    study = judged_by(f"{HEADER},replications\n{lines}", tables={"measures": ["ari"]})
    results = results_of(study, [0, 1, 0], mcr_all=[0, 1, 0])
    assert list(results.differing["metric"]) == ["mcr"]
    assert "Some values in printed.csv are not counted" in results.cautions[0]
    assert results.cautions[0].endswith(": SideNoise3 clean RMBC mcr_all.")
    assert study.shown_metrics == ["ari", "mcr", "mcr_all"]


def test_a_missing_column_or_file_and_a_bad_count_are_named():
    with pytest.raises(UserError, match="no column 'metric'"):
        judged_by("scenario,condition,method,value\nSideNoise3,clean,RMBC,1\n")
    with pytest.raises(UserError, match="the replications '0' is not valid"):
        judged_by(f"{HEADER},replications\n{ROW},1,0\n")
    with pytest.raises(UserError, match="papr is not a file"):
        study_in("out", judge="papr")


def test_editing_the_file_renews_the_report_and_refits_nothing():
    first, second = (judged_by(f"{HEADER}\n{ROW},{value}\n") for value in ("1.0", "1.00"))
    assert hashes.report_hash(first) != hashes.report_hash(second)
    assert first.methods == second.methods


GENERATOR = """
import numpy as np

def draw(rng, share):
    labels = np.where(rng.random(80) < share, -1, np.arange(80) % 2)
    X = rng.normal(size=(2, 80)) * np.where(labels < 0, 9, 1) + 7 * labels
    return X.T, labels
"""
DESIGN = {
    "only_scenarios": "A,B",
    "scenarios": {
        name: {"generator": "g.py:draw", "params": {"share": 0.2}, "nominal_contamination": share}
        for name, share in (("A", "share"), ("B", 0.3))
    },
    "only_methods": "T,mclust",
    "baseline": "mclust",
    "methods": {
        "T": {
            "class": "competitors.TClust",
            "params": {"n_components": "$K", "alpha": "$nominal_contamination", "random_state": 0},
            "by_scenario": {"B": {"n_starts": 1}},
            "sweep": {"eigenvalue_ratio": [math.inf, 2]},
            "labels": "trimmed_labels_",
        }
    },
    "tables": {"rows": "eigenvalue_ratio", "methods": ["T", "mclust"]},
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_design_with_no_wrappers_is_fitted_judged_and_reported():
    Path("g.py").write_text(GENERATOR)
    lines = "A,contaminated,T@eigenvalue_ratio=inf,mcr_all,99.9,2\n"
    study = judged_by(f"{HEADER},replications\n{lines}", **DESIGN)
    fit_all(study)
    results = Results.of(study, *collect(study))
    ours = results.rows.set_index(["method", "scenario", "replication"])["mcr_all"]
    for scenario, params in (("A", {"alpha": 0.2}), ("B", {"alpha": 0.3, "n_starts": 1})):
        data = generate(scenario, "contaminated", 2, scenarios=DESIGN["scenarios"])
        labels = TClust(2, eigenvalue_ratio=2, random_state=0, **params).fit(data.X).trimmed_labels_
        assert ours["T@eigenvalue_ratio=2", scenario, 2] == score(data, labels)["mcr_all"]

    block = study_tables(results)[2].blocks[0]
    assert block.header == ["A, eigenvalue_ratio", "T", "mclust"]
    lines = block.sections["MCR of all rows %"]
    assert [line.head.value for line in lines] == ["2", "Infinity", "(not swept)"]
    assert [[entry.printed for entry in line.entries] for line in lines][1] == ["99.9", ""]
    assert "!" in lines[1].entries[0].marks

    assert "0 of 1 cells agree with printed.csv" in write_report(results)
    assert Path("out/figures/agreement.png").exists()
    assert "González" not in Path("out/report.html").read_text(encoding="utf-8")
    record = json.loads(Path("out/run.json").read_bytes(), parse_constant=pytest.fail)
    assert record["configuration"]["methods"]["T"]["sweep"]["eigenvalue_ratio"] == [math.inf, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"by_scenario": {"SideNoise33": {"alpha": 0}}}, "Did you mean 'SideNoise3'"),
        ({"by_scenario": {"A": {"eigenvalue_ratio": 3}}}, "eigenvalue_ratio is in the sweep too"),
        ({"by_scenario": {"A": {"alpha": "$nominal"}}}, "unknown placeholder"),
        ({"labels": "trimmed_labels"}, "did you mean trimmed_labels_"),
        ({"sweep": {"tol": [1]}}, "tables.rows: unknown swept parameter"),
    ],
)
def test_a_fault_in_a_methods_entry_is_named(change, message):
    Path("g.py").write_text(GENERATOR)
    with pytest.raises(UserError, match=message):
        fit_all(study_in("out", **DESIGN | {"methods": {"T": DESIGN["methods"]["T"] | change}}))


def test_a_generators_outliers_need_their_nominal_share_to_be_stated():
    Path("g.py").write_text(GENERATOR)
    unstated = {"generator": "g.py:draw", "params": {"share": 0.2}}
    with pytest.raises(UserError, match=r"scenarios\.B: .* nominal_contamination"):
        study_in("out", **DESIGN | {"scenarios": DESIGN["scenarios"] | {"B": unstated}})


def test_a_custom_measure_named_mcr_all_replaces_ours():
    Path("m.py").write_text("def seven(dataset, result):\n    return 7\n")
    study = study_in("out", only_methods="mclust", measures={"mcr_all": "m.py:seven"})
    fit_all(study)
    cells = Results.of(study, *collect(study)).summary.query("metric == 'mcr_all'")
    assert list(cells.query("method == 'mclust'")["mean"]) == [7, 7]
    assert cells.query("source == 'reference'")["mean"].isna().all()


def test_coretto_and_hennigs_generators_have_the_published_moments():
    designs, rng = runpy.run_path(CORETTO_HENNIG.with_suffix(".py")), np.random.default_rng(0)
    X, labels = designs["asynoise"](rng, 200_000)
    shares = [0.33, 0.1005, 0.201, 0.067, 0.1005, 0.201]
    assert_allclose(np.bincount(labels + 1) / len(X), shares, atol=0.004)
    assert_allclose(X[labels == 1, :3].mean(axis=0), [7, 1, 0], atol=0.03)
    assert_allclose(
        np.cov(X[labels == 1, :3].T), [[2, -1.5, 0], [-1.5, 2, 0], [0, 0, 1]], atol=0.06
    )
    assert_allclose(X[labels == -1, :4].var(axis=0), [2500 / 12, 2, 2500 / 12, 2], rtol=0.05)
    X, labels = designs["gem"](rng, 200_000)
    assert_allclose(np.cov(X[labels == 0].T)[0], 0.99 ** np.arange(20), atol=0.02)
    assert_allclose(X[labels == 1].mean(axis=0), 4, atol=0.02)
    assert_allclose(np.median(X[labels == -1], axis=0), [0, 0] + [-7] * 18, atol=0.05)
    assert len(verdicts.references(load_study(ROOT, {"study": str(CORETTO_HENNIG)}))) == 40
