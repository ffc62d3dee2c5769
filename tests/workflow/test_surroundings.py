"""A study runs on machines that are set up unlike ours."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, blobs, fit_all, rmbc, snakemake, study_in, write_study

from rmbc.cli import main, plots
from rmbc.study.analysis.collect import collect
from rmbc.study.analysis.results import Results
from rmbc.study.report import figures
from rmbc.study.report.html import write_report

CODE = """
def cut(X):
    return X[:, 0] > 2
def draw(rng):
    labels = rng.integers(2, size=50)
    return rng.normal(size=(50, 2)) + 4 * labels[:, None], labels
"""
GENERATED = {"scenarios": {"Two": {"generator": "mine.py:draw"}}}
NOTEBOOK = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}


def hide(*modules):
    for module in modules:
        Path(f"{module}.py").write_text("raise SystemExit('an unrelated file was imported')")


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
@pytest.mark.slow
def test_any_start_method_with_a_long_tmpdir_and_a_notebooks_settings(blank, tmp_path, method):
    write_study(CODE, **GENERATED)
    hide("cycler")
    Path("matplotlibrc").write_text("text.usetex: True\nfont.family: no such font\n")
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(
        "import multiprocessing.context as c\n"
        f"c._default_context._default_context = c._concrete_contexts[{method!r}]\n"
    )
    (long := tmp_path / ("t" * 85)).mkdir()
    words = "run", "--configfile", "s.yaml", "--config", "outdir=2026_01_15"
    output = rmbc(*words, PYTHONPATH=str(site), TMPDIR=str(long), **NOTEBOOK)
    assert "could not be drawn" not in output
    assert Path("2026_01_15/report.html").read_text().count("data:image/png") == 4


def test_plain_snakemake_names_a_file_that_hides_a_module(blank):
    write_study(CODE, **GENERATED)
    hide("statistics")
    assert "statistics.py hides a module" in snakemake("--configfile", "s.yaml", "-n", status=1)


@pytest.mark.slow
def test_the_pictures_of_a_fit_are_the_same_under_any_matplotlib_settings(in_tmp):
    np.savetxt("t.csv", blobs()[0], delimiter=",")
    rmbc("fit", "t.csv", "-k", "3", "-o", "plain")
    Path("matplotlibrc").write_text("text.usetex: True\naxes.facecolor: red\nsavefig.bbox: tight")
    rmbc("fit", "t.csv", "-k", "3", "-o", "styled", **NOTEBOOK)
    [plain], [styled] = Path("plain").glob("*.png"), Path("styled").glob("*.png")
    assert plain.read_bytes() == styled.read_bytes()


def test_the_numbers_survive_a_figure_that_fails(in_tmp, monkeypatch, capsys):
    write_study(CODE)
    study = study_in("out", study="s.yaml", only_scenarios="Two")
    fit_all(study)
    results = Results.of(study, *collect(study))
    plans, broken = figures.plans, figures.Plan("broken", "", "", lambda: 1 / 0)
    monkeypatch.setattr(figures, "plans", lambda results: [broken, *plans(results)])
    message = write_report(results)
    assert "could not be drawn: broken (" in message
    assert "Means over 1 clean setting" in message
    assert Path("out/report.html").read_text().count("data:image/png") == 4
    monkeypatch.delattr(figures, "plans")
    assert "could not be drawn: all" in write_report(results)

    np.savetxt("t.csv", blobs()[0], delimiter=",")
    monkeypatch.delattr(plots, "pairs")
    assert main(["fit", "t.csv", "-k", "3"]) == 0
    assert (
        "Wrote report.html, rows.csv, clusters.csv, parameters.json in" in capsys.readouterr().out
    )


WINDOWS = """
import multiprocessing, signal
for name in ("SIGKILL", "SIGHUP", "SIGXCPU", "SIGXFSZ"):
    delattr(signal, name)
del multiprocessing.context._concrete_contexts["forkserver"]
from rmbc.study import generate
print(generate("SideNoise3", "clean", 1).X.shape)
"""


def test_data_are_generated_without_the_signals_of_unix():
    assert subprocess.check_output([sys.executable, "-c", WINDOWS], text=True) == "(1000, 2)\n"


def test_the_slurm_profile_without_its_plugin_names_the_extra(blank):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import pkgutil\nfind = pkgutil.iter_modules\n"
        "pkgutil.iter_modules = lambda *a, **k: (m for m in find(*a, **k) if 'slurm' not in m.name)"
    )
    words = "run", "--profile", "workflow/profiles/slurm", "--dry-run"
    assert "'.[slurm]'" in rmbc(*words, status=2, PYTHONPATH=os.path.abspath("site"))


def test_the_catalogs_snakefile_is_the_one_of_init(blank):
    assert Path("Snakefile").read_text() == (ROOT / "workflow/Snakefile").read_text()
