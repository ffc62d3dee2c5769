"""A project's frozen run over the package's, and the regression check on both."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from support import run_study, study_in

from rmbc.io.files import UserError
from rmbc.study.analysis.collect import collect
from rmbc.study.analysis.freezing import freeze
from rmbc.study.analysis.regression import check_regression
from rmbc.study.analysis.results import Results
from rmbc.study.report.html import write_report
from rmbc.study.report.markup import render
from rmbc.study.report.tables import study_tables

METHOD = """
import sys; sys.path.insert(0, "lib"); import cut
class Mine:
    def fit(self, X):
        self.labels_ = X[:, 0] > cut.AT
"""
MINE = {"methods": {"mine": {"class": "mine.py:Mine"}}}


@pytest.fixture
def project(in_tmp):
    Path("lib").mkdir()
    Path("lib/cut.py").write_text("AT = 3")
    Path("mine.py").write_text(METHOD)


@pytest.fixture
def frozen(project):
    freeze(run_study("out", only_methods="mine", **MINE)[0])


def results_of(**overrides):
    return Results.of(*run_study("out", **MINE, **overrides))


def table_3(results):
    return render("table.md", table=study_tables(results)[2]).replace("\\", "")


def test_regression_fails_for_what_is_not_frozen_and_says_how_to_freeze_it(project):
    with pytest.raises(
        UserError, match=r"no frozen rows of mine .*freeze --config .*only_methods=mine$"
    ):
        check_regression(study_in("out", **MINE), 1)
    new = {"n": 50, "weights": "equal", "means": [[0]], "covariances": [1]}
    with pytest.raises(UserError, match="no frozen rows of RMBC on New"):
        check_regression(
            study_in("out", scenarios={"New": new}, only_scenarios="New", only_methods="RMBC"), 1
        )


def test_a_method_that_always_fails_is_not_frozen(project):
    Path("lib/cut.py").write_text("AT = None")
    with pytest.raises(UserError, match="every fit of mine failed"):
        freeze(run_study("out", only_methods="mine", **MINE)[0])


def test_regression_uses_the_frozen_seed_and_counts_what_it_compared(project, capsys):
    alone = {"methods": {m.name: None for m in study_in("out").methods if m.name != "RMBC"}}
    freeze(run_study("out", seed=7, **alone)[0])
    check_regression(study_in("out", **alone), 1)
    assert "Compared 8 fits of RMBC, truth with the frozen run." in capsys.readouterr().out


def test_the_packages_rows_show_through_and_unequal_counts_are_marked(frozen):
    results = results_of(only_methods="RMBC", replications=5)
    counts = results.summary.groupby("method")["n_fits"].max()
    assert (counts["mine"], counts["RMBC"], counts["otrimle"]) == (2, 5, 5)
    assert "mine" not in results.stale
    marked = {line.split()[1] for line in table_3(results).splitlines() if "n = 2" in line}
    assert marked == {"mine"}
    assert results.label("mine") == "mine (n = 2)"


@pytest.mark.parametrize("edited", ["mine.py", "lib/cut.py"])
@pytest.mark.slow
def test_rows_frozen_before_an_edit_are_marked_with_the_command_that_renews_them(frozen, edited):
    Path(edited).write_text(Path(edited).read_text() + "\nEDITED = 1")
    results = results_of(only_methods="RMBC")
    # Shipped methods share the command whenever they are stale too.
    command = (
        r"code has changed since\. Renew them with: rmbc run freeze --config "
        r"only_methods=(\w+,)*mine replications=2 only_scenarios=SideNoise3"
    )
    assert "mine" in results.stale
    for table in (results.rows, results.summary, results.comparison):
        assert set(table.loc[table["stale"], "method"]) == set(results.stale)
    for text in (write_report(results), table_3(results), Path("out/report.html").read_text()):
        assert re.search(command, text)
    assert "| mine <sup>kors</sup> |" in table_3(results)
    freeze(run_study("out", only_methods="mine", **MINE)[0])
    assert "mine" not in results_of(only_methods="RMBC").stale


def test_other_scoring_code_makes_all_frozen_rows_stale(in_tmp):
    study, _, _ = run_study("out", only_methods="RMBC")
    methods = collect(replace(study, harness_hash="edited"))[1]["methods"]
    causes = {name: entry["stale"]["cause"] for name, entry in methods.items() if "stale" in entry}
    assert causes == dict.fromkeys(set(methods) - {"RMBC", "truth"}, "the scoring code")


@pytest.mark.release
@pytest.mark.parametrize("seed", ["authors", 2021])
def test_the_shipped_runs_are_of_todays_code(in_tmp, seed):
    study, rows, _ = run_study("out", only_methods="mclust", seed=seed)
    assert set(rows["method"]) == {method.name for method in study.methods}
    assert not rows["stale"].any(), "Renew them with: make freeze"
