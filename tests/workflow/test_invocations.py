"""However Snakemake is called, the results are those of the present code and settings."""

import errno
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import ROOT, snakemake

from rmbc.study.analysis.io import read_run

SUMMARY = "results/run/summary.csv"
METHOD = """
class Cut:
    def __init__(self, at):
        self.at = at
    def fit(self, X):
        self.labels_ = X[:, 0] > self.at
"""
MODULE = """
from rmbc.study.session import RULES
onstart:
    print("my own hook")
module study:
    snakefile: RULES
    config: config
use rule * from study as study_*
rule all:
    default_target: True
    input: rules.study_conclude.output
"""
GOOD, BAD = -5, 1000  # a cut between SideNoise2's clusters, and one beyond both


def configure(at):
    settings = {"seed": 5, "replications": 2, "outdir": "results/run", "conditions": "clean"}
    methods = {"cut": {"class": "cut.py:Cut", "params": {"at": at}}}
    Path("cut.py").write_text(METHOD)
    Path("config/config.yaml").write_text(
        yaml.safe_dump({**settings, "only_scenarios": "SideNoise2", "methods": methods})
    )


def mcr(folder="results/run"):
    return read_run(Path(folder))[0].query("method == 'cut'")["mcr"].mean()


@pytest.mark.slow
def test_changed_settings_are_run_without_hooks_and_by_file_times_alone(blank):
    words = SUMMARY, "--no-hooks", "--rerun-triggers", "mtime"
    for at, expected in ((GOOD, 0), (BAD, 25), (GOOD, 0)):
        configure(at)
        output = snakemake(*words)
        assert mcr() == pytest.approx(expected, abs=3)
    assert "rule fit" not in output
    assert "Nothing to be done" in snakemake(*words)


@pytest.mark.slow
def test_as_a_module_beside_a_users_hook_and_with_snakemakes_own_report(blank):
    configure(GOOD)
    Path("Snakefile").write_text(MODULE)
    output = snakemake()
    assert "my own hook" in output
    assert "Open results/run/report.html" in output
    assert mcr() == 0
    snakemake("--report", "page.html")
    assert "table2.md" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_another_working_folder_keeps_the_projects_settings(blank):
    configure(BAD)
    snakemake(SUMMARY, "-d", "../elsewhere", "--cores", "1")
    assert mcr("../elsewhere/results/run") > 20


def test_the_only_lint_is_the_one_that_the_docs_explain(blank):
    finished = subprocess.run(
        [sys.executable, "-m", "snakemake", "--lint"], capture_output=True, text=True
    )
    lints = set(re.findall(r"^ +\* (.*):$", finished.stdout + finished.stderr, re.MULTILINE))
    assert lints == {"Specify a conda environment or container for each rule."}


HOLD = """
import fcntl, pathlib, sys, time
def flock(*arguments):
    raise OSError(int(sys.argv[1]), "no flock here")
if sys.argv[1] != "0":
    fcntl.flock = flock
from rmbc.study.locking import holding
with holding(pathlib.Path("out")):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("number", [0, errno.ENOSYS])
def test_the_lock_holds_and_ends_with_its_process_with_or_without_flock(in_tmp, number):
    command = [sys.executable, "-c", HOLD, str(number)]

    def attempt():
        return subprocess.run(command, input="", capture_output=True, text=True)

    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline() == b"held\n"
        assert "Another run is writing to out" in attempt().stderr
        first.kill()
    assert [attempt().stdout for _ in range(2)] == ["held\n"] * 2


@pytest.mark.slow
def test_a_short_random_history_ends_as_a_fresh_run_does():
    command = [sys.executable, ROOT / "scripts/history_check.py", "--histories", "1", "--seed", "3"]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert "1 of 1 histories" in finished.stdout
