"""What commit fa0975c stored still opens, and its project still runs."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import ROOT, assert_same_labelled_rows, run_study, snakemake

from rmbc.cli import main
from rmbc.study.analysis.io import read_csv, read_run
from rmbc.study.config.yaml_io import read_yaml

STORED = Path(__file__).with_name("fa0975c")
TABLE = Path(__file__).with_name("format1") / "table.csv"
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "project", tmp_path / "project"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ANSWERS)
def test_a_pickled_estimator_answers_and_pickles_again(name):
    X = np.loadtxt(TABLE, delimiter=",", skiprows=1)
    loaded = pickle.loads((STORED / "estimators.pickle").read_bytes())[name]
    # RobustMixture has since been improved, so only its stored fit must answer as it did.
    refitted = clone(loaded).fit(X)
    unchanged = [] if name == "RobustMixture" else [refitted]
    assert refitted.get_params().keys() == loaded.get_params().keys()
    for model in (loaded, pickle.loads(pickle.dumps(loaded)), *unchanged):
        for method, expected in ANSWERS[name].items():
            assert_allclose(getattr(model, method)(X[:8]), expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["robust", "refined", "tclust", "otrimle", "mclust"])
def test_stored_parameters_predict_as_they_did(method, tmp_path):
    fit = STORED / "fits" / method
    assert main(["predict", str(fit), str(TABLE), "--out", str(tmp_path)]) == 0
    assert_same_labelled_rows(fit, tmp_path)


@pytest.mark.parametrize("name", ["run", "reference"])
def test_rows_open_whole(name):
    folder = STORED / "project" / "results" / name
    rows, plain = read_run(folder)[0], read_csv(folder / "replications.csv.gz")
    assert "largest" in plain
    pd.testing.assert_frame_equal(rows[plain.columns], plain.astype(rows.dtypes[plain.columns]))


def test_a_results_folder_replays_its_fits(project):
    for scenario in ("Drawn", "Table"):
        assert main(["replay", "cut@at=3", scenario, "clean", "1", "--run", "results/run"]) == 0


@pytest.mark.slow
def test_a_project_runs_on_with_its_frozen_measure_and_its_check(project):
    then = read_run(Path("results/run"))[0]
    snakemake("all", "regression", "--configfile", "mine.yaml", "--config", "only_methods=cut")
    now = read_run(Path("results/run"))[0]
    assert set(now.loc[now["method"] == "RMBC", "source"]) == {"reference"}
    same = ["scenario", "condition", "method", "data_checksum", "mcr", "largest"]
    pd.testing.assert_frame_equal(now[same], then[same])


def test_its_methods_pair_with_frozen_rows_or_are_told_which_key_to_add(in_tmp):
    shutil.copy(STORED / "project/config/config.yaml", "then.yaml")
    entry = read_yaml(Path("then.yaml"))["methods"]["TMixture"]
    assert entry != read_yaml(ROOT / "config/config.yaml")["methods"]["TMixture"]
    Path("clear.yaml").write_text("methods: null")
    methods = read_yaml(Path("then.yaml"))["methods"]
    _, rows, record = run_study("out", study="clear.yaml", methods=methods, only_methods="mclust")
    assert set(rows["method"]) == {*methods, "truth"} - {"TMixture"}
    assert "rows of TMixture, add {outlier_rule: chi2} to its params" in " ".join(record["notes"])
