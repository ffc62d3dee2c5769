"""What is done to shorten a run's wait changes nothing in its results."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import fit_all, rmbc, study_in, write_study

from rmbc import _canvas
from rmbc.study import standby
from rmbc.study.analysis.collect import collect
from rmbc.study.analysis.results import Results
from rmbc.study.report.html import write_report

CUT = "def cut(X):\n    return X[:, 0] > {}\n"
# It notes whether the step that runs it was started ahead.
NOTING = """
import psutil
def cut(X):
    with open("steps", "a") as steps:
        print("standby" in psutil.Process().parents()[1].cmdline(), file=steps)
    return X[:, 0] > 2
"""
needs_two_cores = pytest.mark.skipif(os.cpu_count() < 2, reason="one core has no standby")


def results_of(code, outdir="out"):
    write_study(code)
    study = study_in(outdir, study="s.yaml", only_scenarios="Two")
    fit_all(study)
    return Results.of(study, *collect(study))


def test_the_numbers_are_shown_before_any_file_is_written(in_tmp):
    shown = []
    message = write_report(
        results_of(CUT.format(2)),
        show=lambda text: shown.append(
            (text, [*Path("out").rglob("*.csv"), *in_tmp.rglob("*.png")])
        ),
    )
    [(numbers, files)] = shown
    assert "Means over 1 clean setting" in numbers
    assert not files
    assert message.startswith(numbers.strip("\n"))


def test_a_figure_is_drawn_again_only_if_its_content_has_changed(in_tmp, monkeypatch):
    def pictures(folder):
        return {path.name: path.read_bytes() for path in Path(folder, "figures").glob("*.png")}

    write_report(results := results_of(CUT.format(2)))
    first = pictures("out")
    with monkeypatch.context() as patch:
        patch.delattr(_canvas, "save")
        assert "could not be drawn" not in write_report(results)
    assert pictures("out") == first

    write_report(results_of(CUT.format(1.0)))
    write_report(results_of(CUT.format(1.0), "fresh"))
    again, fresh = pictures("out"), pictures("fresh")
    untimed = [name for name in fresh if "time" not in name]
    assert [again[name] for name in untimed] == [fresh[name] for name in untimed]
    assert any(again[name] != first[name] for name in untimed)


@needs_two_cores
def test_a_run_uses_its_standby_and_prints_the_numbers_once(blank):
    write_study(NOTING)
    said = rmbc("run", "--configfile", "s.yaml")
    assert set(Path("steps").read_text().split()) == {"True"}
    assert said.count("Means over 1 clean setting") == 1
    assert said.splitlines()[-1].startswith("Open results/run/report.html")


@needs_two_cores
@pytest.mark.parametrize("change", ["variable", "folder"])
def test_a_standby_refuses_a_job_with_other_surroundings(in_tmp, change):
    job = "import rmbc.study.standby as s; print(s.hand_over('fit', 'none.json', 'log'))"
    standby.start("fit")
    try:
        variables = standby._job_variables() | ({"A": "1"} if change == "variable" else {})
        folder = in_tmp.parent if change == "folder" else in_tmp
        said = subprocess.check_output([sys.executable, "-c", job], env=variables, cwd=folder)
    finally:
        standby.dismiss()
    assert said == b"None\n"
    assert not Path("log").exists()


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_compiles_each_kernel_once(blank, tmp_path):
    words = "replications=2", "only_scenarios=SideNoise3", "only_methods=RMBC,tclust,tclustoracle"
    empty = {"RMBC_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.addaudithook(lambda kind, a: kind == 'os.rename' and print('saved', a[1]))"
    )
    assert rmbc("run", "--config", *words, **empty).count("Compiling the methods") == 1
    log = Path("results/run/logs/snakemake.log").read_text()
    assert "Compiling the methods" in log
    saved = re.findall(r"saved (.*\.nbc)", log)
    assert len(saved) == len(set(saved)) > 5
