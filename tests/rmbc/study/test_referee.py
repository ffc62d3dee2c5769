"""What a referee asks for: more measures, missing cells, more replications, and the data."""

import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import fit_all, rmbc, run_study, setting, study_in, unfitted, write_study

from rmbc.io.files import UserError, write_text
from rmbc.study import locking, score, status
from rmbc.study.analysis.io import read_csv
from rmbc.study.analysis.results import Results
from rmbc.study.cache import journal
from rmbc.study.data.dataset import generate
from rmbc.study.design import STUDY_FILE
from rmbc.study.run.jobs import run_batch

pytestmark = pytest.mark.usefixtures("in_tmp")
OURS = {"study": "s.yaml", "only_scenarios": "Two"}
CODE = """
import types
import numpy as np
def cut(X):
    return types.SimpleNamespace(labels_=X[:, 0] > 2, scores_=X[:, 1], n_iter_=7, name="x")
def other(X):
    return X[:, 0] > 1
def top(dataset, result):
    return result.kept["n_iter_"] + np.abs(result.kept["scores_"] - dataset.X[:, 1]).max()
def draw(rng):
    labels = rng.integers(2, size=80)
    X = rng.normal(size=(80, 3)) + 6 * labels[:, None]
    X[::4, 0] = np.nan
    return X, labels
"""
OTHER = {"other": {"function": "mine.py:other"}}


@pytest.mark.parametrize("kept", [[2, 0, 1], [2, 0, 1, 3], [2, 0]])
def test_the_parameters_errors_are_those_of_the_matched_clusters(kept):
    dataset = generate(setting("SideNoise3"), 1)
    truth = dataset.truth
    means = np.vstack([truth.means + np.array([0.3, 0.4]), [99, 99]])
    covariances = np.vstack([truth.covariances + 2 * np.eye(2), [np.eye(2)]])
    weights = np.full(len(kept), 1 / len(kept))
    fitted = SimpleNamespace(weights_=weights, means_=means[kept], covariances_=covariances[kept])
    fitted.labels_ = np.arange(len(dataset.X)) % len(kept)
    matches = [0, 1 if 1 in kept else 0, 2]  # a cluster that is left over gets the nearest
    found = score(dataset, fitted)
    assert found["mean_error"] == pytest.approx(np.hypot(*(means[matches] - truth.means).T).mean())
    gaps = [np.linalg.norm(each, "fro") for each in covariances[matches] - truth.covariances]
    assert found["covariance_error"] == pytest.approx(np.mean(gaps))
    assert found["k_correct"] == (100 if len(kept) == 3 else 0)


def test_a_measure_reads_kept_attributes_also_once_the_method_is_not_fitted():
    mine = {"mine": {"function": "mine.py:cut", "keep": ["n_iter_", "scores_"]}}
    write_study(CODE, mine | OTHER, measures={"top": "mine.py:top"})
    for keys in ({}, {"only_methods": "other"}):
        _, rows, record = run_study("out", **OURS | keys)
        assert list(rows.query("method == 'mine'")["top"]) == [7, 7]
        assert rows.query("method == 'other'")["top"].isna().all()
        assert record["notes"] == []
    with pytest.raises(UserError, match="n_iter_'], which no method keeps"):
        study_in("out", **OURS, methods={"mine": {"keep": "scores_"}})
    for name, message in (("n_itr", "did you mean n_iter_"), ("name", "not a number")):
        with pytest.raises(UserError, match=message):
            run_study("out", **OURS, measures=None, methods={"mine": {"keep": name}})


def test_a_command_keeps_what_it_writes():
    script = "import sys; n = len(list(open(sys.argv[2])))"
    script += r"; open(sys.argv[1] + '/labels.csv', 'w').write('0\n' * n)"
    script += "; open(sys.argv[1] + '/steps.csv', 'w').write('4')"
    program = {"command": [sys.executable, "-c", script, "$out", "$data"], "keep": "steps"}
    code = "def steps(dataset, result):\n    return result.kept['steps']\n"
    write_study(code, {"mine": program}, measures={"steps": "mine.py:steps"})
    assert run_study("out", **OURS)[1]["steps"].sum() == 8


def test_missing_cells_are_nested_and_leave_the_rest_and_a_cell_of_each_row():
    whole = generate(setting("SideNoise3", seed=1), 1).X
    before = np.zeros(whole.shape, bool)
    for share in (0.1, 0.3, 0.5):
        X = generate(setting("SideNoise3", seed=1, sweep={"missing": [share]}), 1).X
        missing = np.isnan(X)
        assert missing.mean() == pytest.approx(share)
        assert (missing >= before).all()
        assert not missing.all(axis=1).any()
        np.testing.assert_array_equal(X[~missing], whole[~missing])
        before = missing
    with pytest.raises(UserError, match="each row keeps one of its 2 cells"):
        setting("SideNoise3", sweep={"missing": [0.6]})


@pytest.mark.parametrize("scenario", ["Two", "Own"])
def test_data_with_missing_cells_are_scored_or_fail_with_the_cause(scenario):
    own = {"generator": "mine.py:draw", "contamination": 0.05, "standardise": True}
    own["outliers"] = {"box": "doubled", "redraw": True}
    write_study(CODE)
    keys = {"only_scenarios": scenario, "scenarios": {"Two": {"missing": 0.1}, "Own": own}}
    rows = run_study("out", **OURS | keys, only_methods="tclust2,RobustMixture")[1]
    rows = rows.set_index("method")
    assert rows.loc["tclust2", "message"].str.contains("The data have missing cells").all()
    assert (rows.loc[["RobustMixture", "truth"], "mcr"] < 25).all()
    assert (rows.loc["truth", "specificity"] > 95).all()


def test_a_point_with_more_replications_is_in_the_same_tables_and_refits_nothing_else():
    write_study(CODE, OTHER, sweep={"n": [20, 30], "separation": [1, 2]})
    _, before, _ = run_study("out", **OURS)
    more = {"scenarios": {"Two": {"replications": {"separation=2": 3, "separation=2.0@n=30": 5}}}}
    study = study_in("out", **OURS | more)
    assert len(journal.missing_fits(study, study.method("mine"), study.all_replications)) == 4
    results = Results.of(*run_study("out", **OURS | more))
    assert list(results.summary.query("method == 'mine' and metric == 'mcr'")["n"]) == [2, 2, 3, 5]
    assert len(results.rows.merge(before)) == len(before)
    assert results.cautions == []
    assert study_in("out", **OURS | more, max_replications=1).all_replications == range(1, 2)
    with pytest.raises(UserError, match="unknown point 'n=31'"):
        study_in("out", **OURS, scenarios={"Two": {"replications": {"n=31": 9}}})


def test_copying_fits_joins_two_unfinished_runs():
    write_study(CODE)
    for folder, point in (("a", 0), ("b", 1)):
        study = study_in(folder, **OURS, sweep={"n": [20, 30]})
        fit_all(study)
        [path] = journal.journals(study, study.method("mine"))
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(x for x in lines if study.settings[point].key in x))
        assert unfitted(study) == {"mine"}
    shutil.copytree("a/fits", "b/fits", dirs_exist_ok=True)
    assert unfitted(study) == set()


@pytest.mark.parametrize("done", [range(1, 4), range(3, 6)], ids=["the first", "the last"])
def test_status_counts_the_fits_and_its_command_reports_without_fitting(done):
    write_study(CODE, OTHER, replications=5)
    study = replace(study_in("results/run", **OURS, replications=5), config_words=["study=s.yaml"])
    write_text(study.folder / STUDY_FILE, study.to_json())
    run_batch(replace(study, fitted=["mine", "truth"]), done, 1)
    with locking.holding(study.folder):
        assert "is running" in status.status(study)
    said = rmbc("status")
    assert [line.split() for line in said.splitlines()[2:4]] == [
        ["mine", "3", "0", "2"],
        ["other", "0", "0", "5"],
    ]
    command = said.partition("finished: ")[2].splitlines()[0]
    assert "Nothing would be fitted" in rmbc(*shlex.split(command)[1:], "-n")


def test_the_plan_says_why():
    def plan(**keys):
        study = study_in("out", **OURS | keys)
        everything = study.all_replications
        missing = {m.name: len(journal.missing_fits(study, m, everything)) for m in study.methods}
        return status.plan(study, missing, False)

    write_study(CODE, OTHER)
    assert "4 fits of mine, other: not fitted yet" in plan()
    study = run_study("out", **OURS)[0]
    write_text(study.folder / STUDY_FILE, study.to_json())
    assert "2 fits of mine, other: more replications" in plan(replications=3)
    assert "the data of Two changed" in plan(scenarios={"Two": {"n": 70}})
    assert "of mine: its configuration changed" in plan(methods={"mine": {"time_limit": 9}})
    Path("mine.py").write_text(CODE.replace("> 1", "> 0"))
    assert plan().endswith("Would do 2 fits of other: mine.py changed.")


def test_the_data_sets_are_written_exactly():
    write_study(CODE, sweep={"missing": [0, 0.2]})
    rmbc("run", "datasets", "--configfile", "s.yaml")
    index, study = pd.read_csv("results/run/datasets.csv"), study_in("out", **OURS)
    assert list(index["factor_missing"]) == [0, 0, 0.2, 0.2]
    dataset = generate(study.settings[1], 2)
    table, truth = (
        read_csv(Path("results/run", index[column][3])) for column in ("file", "truth_file")
    )
    np.testing.assert_array_equal(table, np.c_[dataset.X, dataset.labels])
    np.testing.assert_array_equal(truth.filter(like="mean_"), dataset.truth.means)
    assert not Path("results/run/fits").exists()
