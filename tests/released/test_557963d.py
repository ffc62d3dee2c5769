"""What version 1.3.0 stored still opens, and its project still runs."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pandas as pd
import pytest
from support import rmbc

from rmbc.cli import main
from rmbc.study.analysis.io import read_csv, read_run

STORED = Path(__file__).with_name("557963d")
FIT = ["scenario", "method", "replication"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "project", tmp_path / "project"))


@pytest.mark.parametrize(("fit", "table"), [("logged", "incomes.csv"), ("workbook", "shares.xlsx")])
def test_a_fit_predicts_as_it_did(tmp_path, fit, table):
    assert main(["predict", str(STORED / fit), str(STORED / table), "--out", str(tmp_path)]) == 0
    then, now = (pd.read_csv(folder / "rows.csv") for folder in (STORED / fit, tmp_path))
    assert set(then["cluster"]) == {-1, 0, 1}
    pd.testing.assert_frame_equal(*(x.loc[:, "cluster":"probability_1"] for x in (then, now)))


@pytest.mark.parametrize("name", ["run", "reference"])
def test_rows_open_whole(name):
    folder = STORED / "project" / "results" / name
    rows, plain = read_run(folder)[0], read_csv(folder / "replications.csv.gz")
    plain = plain.drop(columns=["factor_n", "factor_gap"])  # they follow from the scenario's name
    assert "largest_score" in plain
    pd.testing.assert_frame_equal(rows[plain.columns], plain.astype(rows.dtypes[plain.columns]))


def test_a_results_folder_replays_its_fits(project, capsys):
    setting = "Drawn@n=60@gap=4", "contaminated"
    assert main(["replay", "RMBC", *setting, "1", "--run", "results/run"]) == 0
    assert "other values" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_project_passes_its_check_and_changes_only_as_the_changelog_says(project):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    check = ["bash", "results/reference/check.sh"]
    subprocess.run(check, env=os.environ | {"PATH": path}, check=True)
    rmbc("run", "--configfile", "mine.yaml")
    then, now = (
        read_csv(Path("results", name, "replications.csv.gz")).set_index(FIT).sort_index()
        for name in ("reference", "run")
    )
    same = ["mcr", "mcr_all", "ari", "emcr", "largest_score", "factor_n", "factor_gap"]
    pd.testing.assert_frame_equal(now[same], then[same])
    moved = (now["sensitivity"] != then["sensitivity"]).groupby("method").any()
    assert list(moved[moved].index) == ["halves"]
