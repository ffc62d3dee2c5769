"""Both promises: released programs keep working, and what they stored opens whole."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import ROOT, assert_same_labelled_rows, snakemake

from rmbc.cli import main
from rmbc.study.analysis.io import read_csv, read_run
from rmbc.study.analysis.results import Results
from rmbc.study.config.load import load_recorded, load_study
from rmbc.study.data.dataset import generate
from rmbc.study.report.html import write_report

STORED = Path(__file__).with_name("format1")
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "project", tmp_path / "project")
    shutil.copy(STORED / "mine.yaml", folder)
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.parametrize("name", ["results", "frozen"])
def test_rows_and_record_open_whole(name):
    rows, record = read_run(STORED / name)
    plain = read_csv(STORED / name / "replications.csv.gz")
    pd.testing.assert_frame_equal(
        rows[plain.columns].astype(str), plain.astype(rows.dtypes[plain.columns]).astype(str)
    )
    assert len(rows) == 8 * 2 * 3
    assert record == json.loads((STORED / name / "run.json").read_text())


def test_a_results_folder_gives_its_report(project):
    shutil.copytree(STORED / "results", "results/run")
    rows, record = read_run(STORED / "results")
    results = Results.of(load_recorded(record["configuration"], "results/run"), rows, record)
    write_report(results)
    page = Path("results/run/report.html").read_text(encoding="utf-8")
    for cell in (
        read_csv(STORED / "results/summary.csv")
        .query("metric == 'kld'")
        .dropna(subset="mean")
        .itertuples()
    ):
        assert f"{cell.mean:.3f}" in page


def test_seed_2021_gives_the_same_data():
    stored = read_run(STORED / "results")[0].query("method == 'truth'")
    study = load_study(ROOT, {"seed": 2021, "only_scenarios": "SideNoise2"})
    checksums = [generate(setting, r).checksum for setting in study.settings for r in (1, 2, 3)]
    assert checksums == list(stored["data_checksum"])


def add_the_upgrades_key():
    file = Path("config/config.yaml")
    configuration = yaml.safe_load(file.read_text())
    for name in ("tclust", "tclustoracle"):
        configuration["methods"][name]["params"]["empty_clusters"] = "origin"
    file.write_text(yaml.safe_dump(configuration, sort_keys=False))


@pytest.mark.slow
def test_a_project_is_told_which_key_it_lacks_and_not_that_it_drifted(project):
    words = "regression", "--config", "only_methods=tclust", "only_scenarios=SideNoise2"
    output = snakemake(*words, status=1)
    assert "add {empty_clusters: origin} to its params" in output
    assert "drift" not in output.lower()
    add_the_upgrades_key()
    assert "tclust, truth: no fit moved" in snakemake(*words)


def test_a_results_folder_replays_from_its_record(project, capsys):
    shutil.copytree(STORED / "results", "results/run")
    assert main(["replay", "RMBC", "SideNoise2", "clean", "2", "--run", "results/run"]) == 0
    said = capsys.readouterr().out
    assert "other values" not in said
    assert "results/run/replays" in said


@pytest.mark.slow
def test_a_project_runs_on_in_its_results_folder(project):
    shutil.copytree(STORED / "results", "results/run")
    output = snakemake("--configfile", "mine.yaml", "--config", "only_methods=mine,RMBC")
    assert "frozen rows of tclust, add {empty_clusters: origin}" in output
    now, then = (read_run(folder)[0] for folder in (Path("results/run"), STORED / "results"))
    then = then[~then["method"].str.startswith("tclust")].reset_index(drop=True)
    assert now[["method", "source", "data_checksum"]].equals(
        then[["method", "source", "data_checksum"]]
    )
    uncorrected = now["method"] != "otrimle"
    for measure in ("mcr", "kld", "sensitivity"):
        assert_allclose(now[measure][uncorrected], then[measure][uncorrected], rtol=1e-7)


@pytest.mark.slow
def test_a_frozen_run_still_guards_its_project(project):
    shutil.copytree(STORED / "frozen", "results/reference")
    words = "regression", "--configfile", "mine.yaml", "--config", "only_methods=mine,RMBC,tclust"
    assert "Compared 24 fits of RMBC, tclust, mine, truth" in snakemake(*words)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ANSWERS)
def test_a_pickled_estimator_answers_and_refits_as_it_did(name):
    X = np.loadtxt(STORED / "table.csv", delimiter=",", skiprows=1)
    loaded = pickle.loads((STORED / "estimators.pickle").read_bytes())[name]
    assert name in repr(loaded)
    for model in (loaded, clone(loaded).fit(X)):
        for method, expected in ANSWERS[name].items():
            assert_allclose(getattr(model, method)(X[:8]), expected, rtol=1e-6)
    assert loaded.fit(X).converged_


def test_rmbc_fit_repeats_its_stored_parameters_and_rows(tmp_path):
    assert (
        main(
            [
                "fit",
                str(STORED / "table.csv"),
                "-k",
                "2",
                "--method",
                "rmbc",
                "--no-standardise",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    then, now = (json.loads((f / "parameters.json").read_text()) for f in (STORED, tmp_path))
    assert then.pop("settings").items() <= now["settings"].items()
    for key in ("weights", "means", "covariances"):
        assert_allclose(now[key], then.pop(key), rtol=1e-7)
    assert then.items() <= now.items()
    assert_same_labelled_rows(STORED, tmp_path)


def test_stored_parameters_label_their_rows_as_the_fit_did(tmp_path):
    files = (str(STORED / name) for name in ("parameters.json", "table.csv"))
    assert main(["predict", *files, "--out", str(tmp_path)]) == 0
    assert_same_labelled_rows(STORED, tmp_path)
