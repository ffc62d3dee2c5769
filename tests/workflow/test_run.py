"""`rmbc run` and the CI recipe of `rmbc init`, as a user meets them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from rmbc.cli import main
from rmbc.study.progress import Meter, count_new_fits

MINE = """
def draw(rng):
    labels = rng.integers(2, size=50)
    return rng.normal(size=(50, 1)) + 9 * labels[:, None], labels
def cut(X):
    return X[:, 0] > 4
"""
STUDY = """
replications: 2
scenarios: {Two: {generator: "mine.py:draw"}}
only_scenarios: Two
methods: {cut: {function: "mine.py:cut"}}
only_methods: cut
"""


def recipe():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    return subprocess.run(["bash", ".ci/run"], env=environment, capture_output=True, text=True)


def test_a_frozen_method_is_guarded_by_the_recipe(blank, capfd):
    Path("mine.py").write_text(MINE)
    Path("my study.yaml").write_text(STUDY)
    assert "Nothing is frozen" in recipe().stderr
    capfd.readouterr()
    assert main(["run", "freeze", "--configfile", "my study.yaml"]) == 0
    lines = capfd.readouterr().out.splitlines()
    assert lines[0] == "The study has 2 fits (1 method x 1 setting x 2 replications)."
    assert lines[-1].startswith("Froze 4 rows")
    assert len(lines) <= 6
    assert "rule fit" in Path("results/run/logs/snakemake.log").read_text(encoding="utf-8")
    assert main(["replay", "cut", "Two", "clean", "1", "--run", "results/run"]) == 0
    Path("mine.py").write_text(MINE.replace("> 4", "> 9"))
    finished = recipe()
    assert finished.returncode != 0
    assert "DRIFT cut: 2 of 2 fits moved" in finished.stdout
    assert "ok    truth" in finished.stdout


def test_an_error_names_its_cause_even_without_a_project(in_tmp, capfd):
    Path("mine.py").write_text(MINE.replace("cut(X)", "cut(X, k)"))
    Path("s.yaml").write_text(STUDY)
    assert main(["run", "--configfile", "s.yaml"]) == 1
    cause, log = capfd.readouterr().err.splitlines()
    assert cause.startswith("Error: methods.cut: its params were refused: missing")
    assert "results/run/logs/snakemake.log" in log


def test_init_keeps_a_repositorys_own_files_and_ignores_all_runs_but_the_frozen(in_tmp):
    Path("requirements.txt").write_text("mine")
    assert main(["init"]) == 0
    assert Path("requirements.txt").read_text() == "mine"
    if shutil.which("git"):
        subprocess.run(["git", "init", "--quiet"], check=True)
        paths = ["results/run/summary.csv", "results/reference/run.json"]
        ignored = subprocess.run(["git", "check-ignore", *paths], capture_output=True, text=True)
        assert ignored.stdout.split() == paths[:1]


def test_the_meter_counts_whole_new_lines_and_tells_the_time_left(tmp_path, monkeypatch, capsys):
    journal, line = tmp_path / "1-9.rows", '{"status": "ok"}\n'
    counted = {str(journal): len(line)}
    meter, clock = Meter(8), iter([0, 30])
    monkeypatch.setattr("rmbc.study.progress.time", SimpleNamespace(monotonic=lambda: next(clock)))
    journal.write_text(line * 6 + '{"status": ')
    meter.add(count_new_fits(counted))
    assert count_new_fits(counted) == 0
    assert capsys.readouterr().out == "5/8 fits, about 00:18 left\n"
