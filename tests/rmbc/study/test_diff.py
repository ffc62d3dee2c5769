"""The comparison of two runs, and the places where a user meets it."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, fits, rmbc, run_study, write_study

from rmbc.cli import main
from rmbc.study import diff
from rmbc.study.analysis import earlier
from rmbc.study.analysis.io import write_run
from rmbc.study.analysis.results import Results
from rmbc.study.replay import replay
from rmbc.study.report import refits

pytestmark = pytest.mark.usefixtures("in_tmp")
ENTRY = {
    "definition": {"params": {"alpha": 0.1}},
    **dict.fromkeys(["source_hash", "harness_hash"], "a"),
    "hardware": "Chip, 2 cores, Linux",
    "versions": {"numpy": "2.0"},
}
CUT = "def cut(X):\n    return X[:, 0] > {}\n"


def store(folder, rows, measures=None, **entry):
    configuration = {"seed": 1, "scenarios": {}, "measures": measures or {}}
    methods = dict.fromkeys(rows["method"], ENTRY | entry)
    write_run(Path(folder), rows, {"configuration": configuration, "methods": methods})


@pytest.mark.parametrize("seed", range(3))
def test_means_errors_and_counts_are_those_of_the_shared_data_sets(seed):
    rng = np.random.default_rng(seed)
    old, new = rng.uniform(0, 20, (2, 30))
    new[:5] = old[:5]
    store("old", fits("A", old[:20], sensitivity=old[:20], kld=1.0))
    store("new", fits("A", new, sensitivity=new, kld=1.0).iloc[::-1])
    found = diff("old", "new")
    mcr, sensitivity = found.table.to_dict("records")
    gaps = (new - old)[:20]
    expected = [20, old[:20].mean(), new[:20].mean(), gaps.mean(), stats.sem(gaps)]
    assert [mcr[key] for key in ("n", "old", "new", "difference", "mcse")] == pytest.approx(
        expected
    )
    assert mcr["n_better"] == sensitivity["n_worse"] == (gaps < 0).sum()
    assert mcr["n_worse"] == sensitivity["n_better"] == (gaps > 0).sum()
    assert found.worst["command"][0] == f"rmbc replay A S clean {gaps.argmax() + 1} --run=new"
    assert found.omissions == ["10 fits to data sets that only the new run has"]


def test_failures_other_data_unshown_measures_and_causes_are_all_named():
    store("old", fits("A", [1, 1, 1], data_checksum=list("abc"), ari=0.5))
    failed = {"status": ["ok", "failed", "ok"], "message": [None, "Boom: <b>|", None]}
    store(
        "new",
        fits("A", [1, np.nan, 50], data_checksum=list("abx"), ari=0.5, **failed),
        definition={"params": {"alpha": 0.2}},
        versions={"numpy": "2.5"},
        hardware="Other, 2 cores, Linux",
    )
    text = str(diff("old", "new"))
    for part in (
        "A: 1 of 2 fits moved, and 1 of those now fail",
        "replication 2: it now fails with Boom",
        "alpha from 0.1 to 0.2",
        "numpy from 2.0 to 2.5",
        "Processor: from Chip",
        "1 fit whose data differ",
    ):
        assert part in text
    assert r"\<b\>\|" in diff("old", "new").to_markdown()
    store("new", fits("A", [1, 1, 1], ari=[0.5, 0.5, 0.9]), hardware="Chip, 64 cores, Linux")
    assert list(diff("old", "new").table["metric"]) == ["ari"]
    assert diff("old", "new").causes == []


def test_a_measure_may_have_any_name_and_no_direction():
    for folder, value in (("old", 1.0), ("new", 2.0)):
        store(folder, fits("A", [1, 1]).assign(moved=value), {"moved": {"function": "m.py:f"}})
    assert "2 up  0 down" in str(diff("old", "new"))


def test_a_large_change_is_cut_to_its_largest_lines_with_the_rest_in_a_file(capsys):
    names = [f"S{number}" for number in range(100) for _ in range(2)]
    old = fits("A", np.full(200, 50.0), scenario=names, replication=[1, 2] * 100)
    store("old", old)
    store("new", old.assign(mcr=np.repeat([51, *np.linspace(49, 1, 99)], 2)))
    assert main(["diff", "old", "new"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 30
    shown = {line.split()[1] for line in lines if line.startswith("A  ")}
    assert shown == {"S0", *(f"S{number}" for number in range(85, 100))}  # S0 alone got worse
    assert Path("rmbc-diff.md").read_text().count("| MCR % ") == 100


def test_runs_of_every_released_version_are_compared(capsys):
    for old in ("format1/frozen", "fa0975c/project/results/reference"):
        folder = ROOT / "tests/released" / old
        assert "None of the" in str(diff(folder, folder))
    found = diff(ROOT / "tests/released/format1/results", ROOT / "results/reference-2021")
    assert any(cause.startswith("Versions: rmbc from 1.0.0") for cause in found.causes)
    assert "mine, only in the old run" in found.omissions
    assert main(["diff", "nowhere", str(folder)]) == 1
    assert "nowhere holds no run" in capsys.readouterr().err


@pytest.mark.slow
def test_a_refit_leads_with_its_changes_once_and_its_commands_work():
    write_study(CUT.format(2), replications=6)
    words = "run", "--configfile", "s.yaml"
    assert refits.HEADING not in rmbc(*words)
    shutil.copytree("results/run", "before")
    Path("mine.py").write_text(CUT.format(5))
    output = rmbc(*words)
    assert output.index("mine: 6 of 6 fits moved. The mean MCR % rose") < output.index("Means over")
    page = Path("results/run/report.html").read_text(encoding="utf-8")
    assert page.index("6 of 6 fits moved") < page.index('class="verdict')
    assert refits.HEADING not in rmbc(*words)
    Path("results/run/.study.json").unlink()  # as in a frozen run
    assert main(shlex.split(diff("before", "results/run").worst["command"][0])[1:]) == 0


def test_earlier_results_outlast_a_run_of_other_methods():
    def run(method):
        earlier.keep_results(Path("out"))
        keys = {"study": "s.yaml", "only_scenarios": "Two", "only_methods": method}
        return refits.changes_of(Results.of(*run_study("out", **keys)))

    write_study(CUT.format(2), {"other": {"function": "numpy.argmax", "params": {"axis": 1}}})
    assert [run("mine"), run("other"), run("other")] == [None] * 3
    Path("mine.py").write_text(CUT.format(5))
    assert set(run("mine").table["method"]) == {"mine"}
    assert len(list(Path("out/.earlier").iterdir())) == 2


def test_replay_says_when_the_run_stored_other_values(capsys):
    write_study("def cut(X):\n    return X[:, 0] > 2")
    keys = {"study": "s.yaml", "only_scenarios": "Two"}
    study, rows, record = run_study("out", **keys)
    assert replay(study, "mine", "Two", "clean", 1, Path("out"))
    assert "other values" not in capsys.readouterr().out
    write_run(Path("out"), rows.assign(mcr=77.0), record)
    assert replay(study, "mine", "Two", "clean", 1, Path("out"))
    assert "out has other values: mcr 77." in capsys.readouterr().out


def test_rows_that_were_only_copied_are_not_counted_as_unmoved():
    fitted, copied = fits("A", [1, 2], seconds=0.5), fits("B", [1, 2, 3], seconds=0.5)
    store("old", pd.concat([fitted, copied]))
    store("new", pd.concat([fitted, copied.assign(source="reference")]))
    text = str(diff("old", "new"))
    assert "None of the 2 fits" in text
    assert "3 fits of B, which were only copied" in text
