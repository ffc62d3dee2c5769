"""A failure gives a failing exit status and names its cause, however the workflow is called."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import RMBC, run_study, snakemake

from rmbc.cli import main
from rmbc.study.analysis.freezing import freeze
from rmbc.study.analysis.io import read_run

CUT = "def cut(X):\n    return X[:, 0] > 3\n"
STUDY = """
replications: 2
only_scenarios: SideNoise3
methods: {cut: {function: "cut.py:cut"}}
only_methods: cut
"""


@pytest.fixture
def project(blank):
    Path("cut.py").write_text(CUT)
    Path("s.yaml").write_text(STUDY)


@pytest.mark.parametrize(
    "settings", ['shell.prefix("true; ")', 'shell.executable("/bin/sh"); shell.suffix("; true")']
)
@pytest.mark.slow
def test_a_failed_check_fails_under_any_shell_settings(project, capfd, settings):
    freeze(run_study("out", study="s.yaml")[0])
    Path("Snakefile").write_text(f"{settings}\n{Path('Snakefile').read_text()}")
    Path("cut.py").write_text(CUT.replace("3", "11"))
    assert main(["run", "regression", "--configfile", "s.yaml"]) == 1
    assert "DRIFT cut" in capfd.readouterr().out
    assert "drifted" in Path("results/run/logs/regression.log").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + "methods: {}", "s.yaml, line 6: the key 'methods' appears twice"),
        ("seed: 1\nmethods:\n\tcut: 1", "s.yaml, line 3: "),
        ("seed: *missing", "s.yaml, line 1: "),
        ("title: Größe", "s.yaml is not UTF-8"),
    ],
)
def test_a_fault_in_a_configfile_is_named_by_file_and_line(project, capfd, text, message):
    Path("s.yaml").write_bytes(text.encode("cp1252"))
    assert main(["run", "--configfile", "s.yaml"]) == 1
    [line] = capfd.readouterr().err.splitlines()
    assert line.startswith(f"Error: {message}")


@pytest.mark.slow
def test_files_named_like_our_packages_hide_nothing(project):
    Path("competitors.py").write_text(CUT)
    Path("uses.py").write_text("from competitors import cut")
    rivals = "{cut: {function: competitors.py:cut}, uses: {function: uses.py:cut}}"
    Path("s.yaml").write_text(f"replications: 1\nonly_scenarios: SideNoise3\nmethods: {rivals}")
    words = "--configfile", "s.yaml", "--config", "only_methods=cut,uses,tclust"
    finished = subprocess.run([*RMBC, "run", *words], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    rows = read_run(Path("results/run"))[0].query("source == 'run'")
    assert set(rows["method"]) == {"cut", "uses", "tclust", "truth"}
    assert set(rows["status"]) == {"ok"}


@pytest.mark.slow
def test_a_dry_run_changes_nothing(project):
    snakemake("--configfile", "s.yaml")
    [batch] = Path("results/run/fits").glob("cut-*/*.rows")
    batch.write_bytes(batch.read_bytes()[:300])

    def state():
        return {path: path.stat().st_mtime_ns for path in Path("results").rglob("*")}

    before = state()
    snakemake("-n", "--configfile", "s.yaml", "--config", "refit=failed")
    assert state() == before


API = """
from pathlib import Path
from snakemake import api
try:
    with api.SnakemakeApi() as snakemake:
        keys = api.ConfigSettings(config={"replicatons": 3})
        workflow = snakemake.workflow(api.ResourceSettings(), keys, snakefile=Path("Snakefile"))
        workflow.dag().execute_workflow()
except Exception as error:
    print("caught", error)
"""


def test_a_wrong_key_is_an_exception_for_a_program_that_calls_snakemake(project):
    finished = subprocess.run([sys.executable, "-c", API], capture_output=True, text=True)
    assert finished.stdout.startswith("caught configuration: unknown key 'replicatons'")


@pytest.mark.slow
def test_a_run_needs_neither_a_home_folder_nor_a_reader_of_its_output(project):
    usable = os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")
    environment = {"RMBC_CACHE_DIR": f"{usable}/rmbc"} | os.environ | {"HOME": os.devnull}
    environment.pop("XDG_CACHE_HOME", None)
    command = [*RMBC, "run", "--configfile", "s.yaml"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        assert process.stdout.readline().startswith("The study has")
        process.stdout.close()
        assert process.stderr.read() == ""
    assert process.returncode == 0
    assert Path("results/run/report.html").exists()
