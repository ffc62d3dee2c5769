"""What version 1.2.0 stored still opens, and its project still runs."""

import json
import os
import pickle
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_labelled_rows, rmbc

from rmbc.cli import main
from rmbc.study import diff
from rmbc.study.analysis.io import read_csv, read_run

STORED = Path(__file__).with_name("a8017ca")
TABLE = Path(__file__).with_name("format1") / "table.csv"


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "project", tmp_path / "project"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_estimators_answer_as_they_did():
    tables = {
        "missing": pd.read_csv(STORED / "gaps.csv"),
        "noise": np.loadtxt(TABLE, delimiter=",", skiprows=1),
    }
    assert tables["missing"][:20].isna().any(axis=None)
    answers = json.loads((STORED / "answers.json").read_text())
    for name, model in pickle.loads((STORED / "estimators.pickle").read_bytes()).items():
        for method, expected in answers[name].items():
            assert_allclose(getattr(model, method)(tables[name][:20]), expected, rtol=1e-6)


def test_a_fit_with_missing_cells_predicts_as_it_did(tmp_path):
    fit = STORED / "fit"
    assert main(["predict", str(fit), str(STORED / "gaps.csv"), "--out", str(tmp_path)]) == 0
    assert_same_labelled_rows(fit, tmp_path)


@pytest.mark.parametrize("name", ["run", "reference"])
def test_rows_open_whole(name):
    folder = STORED / "project" / "results" / name
    rows, plain = read_run(folder)[0], read_csv(folder / "replications.csv.gz")
    pd.testing.assert_frame_equal(rows[plain.columns], plain.astype(rows.dtypes[plain.columns]))


def test_a_results_folder_replays_its_fits(project, capsys):
    setting = "Drawn@gap=4@contamination=0.1", "contaminated"
    assert main(["replay", "cut", *setting, "1", "--run", "results/run"]) == 0
    assert "other values" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_project_passes_its_check_and_judges_as_it_did(project):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    check = ["bash", "results/reference/check.sh"]
    subprocess.run(check, env=os.environ | {"PATH": path}, check=True)
    rmbc("run", "--configfile", "mine.yaml")
    assert diff("results/reference", "results/run").table.empty
    then, now = (read_csv(Path("results", name, "summary.csv")) for name in ("reference", "run"))
    columns = ["scenario", "method", "metric", "mean", "verdict", "tolerance"]
    kept = "verdict.notna() or metric == 'mean_error'"
    then, now = (
        each.query(kept)[columns].sort_values(columns[:3], ignore_index=True)
        for each in (then, now)
    )
    assert set(then["verdict"].dropna()) == {"agrees", "differs"}
    pd.testing.assert_frame_equal(now, then)
