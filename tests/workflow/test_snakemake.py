"""The workflow as a user runs it, in a folder made by `rmbc init`."""

import functools
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import support
from support import ROOT, is_running, wait_for

from rmbc.cli import main
from rmbc.study.analysis.io import read_csv, read_run

STUDY = """
only_scenarios: SideNoise3
replications: 4
outdir: my results
methods:
  mine: {class: "examples/trimmed_kmeans.py:TrimmedKMeans", params: {n_clusters: $K, seed: $seed}}
  broken: {class: "faulty.py:Faulty", params: {fault: raises, always: true}}
  slow: {class: "slow.py:Slow", batch_size: 2}
"""
SLOW = """
import pathlib, time
class Slow:
    def fit(self, X):
        if len(X) == 1000:
            with open("calls", "ab", buffering=0) as calls:
                calls.write(b"x")
                while calls.tell() > 6 and pathlib.Path("hold.log").exists():
                    time.sleep(0.1)
            time.sleep(0.1)
        self.labels_ = X[:, 0] > 3
"""


OPTIONS = "--configfile", "s.yaml", "--printshellcmds"
start = functools.partial(support.start_snakemake, *OPTIONS)
snakemake = functools.partial(support.snakemake, *OPTIONS)


@pytest.fixture
def project(blank):
    (blank / "s.yaml").write_bytes(STUDY.replace("\n", "\r\n").encode("utf-8-sig"))
    (blank / "slow.py").write_text(SLOW)
    shutil.copy(ROOT / "tests/rmbc/study/faulty.py", blank)
    return blank


def plan(*config):
    return set(
        re.findall(r"^(?:local)?rule (\w+):", snakemake("-n", "--config", *config), re.MULTILINE)
    )


def stored(pattern):
    return sum(
        path.read_text().count('"status"')
        for path in Path().glob(f"my results/fits/{pattern}-*/*.rows")
    )


@pytest.mark.slow
def test_a_new_method_is_compared_with_the_frozen_run_and_only_what_changed_is_refitted(project):
    output = snakemake("--config", "only_methods=mine")
    assert re.search(r"Against RMBC, mine wins \d+ of \d+ cells", output)
    assert "too short to judge" not in output
    comparison = read_csv(project / "my results/comparison.csv")
    assert set(comparison.loc[comparison["method"] == "mine", "n"]) == {4}
    page = (project / "my results/report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == len(list(project.glob("my results/figures/*.pdf"))) == 5
    assert not re.search(r'(src|href)="(?!data:|#)', page)

    assert plan("only_methods=mine") == set()
    assert plan("only_methods=mine", "baseline=mclust") == {
        "write_report",
        "report",
        "conclude",
        "all",
    }
    assert "fit" in plan("only_methods=mine,slow")
    [journal] = project.glob("my results/fits/truth-*/*.rows")
    journal.write_bytes(journal.read_bytes()[:-50])
    assert "fit" in plan("only_methods=mine")
    with (project / "examples/trimmed_kmeans.py").open("a") as source:
        source.write("EDITED = True\n")
    output = snakemake("--config", "only_methods=mine")
    assert re.findall(r"(\w+) 1-4: (\d) fits to do", output) == [("mine", "8"), ("truth", "1")]


@pytest.mark.slow
def test_a_method_that_fails_everywhere_fails_the_run_after_the_report(project, capsys):
    assert "Every fit of broken failed" in snakemake("--config", "only_methods=broken", status=1)
    page = (project / "my results/report.html").read_text(encoding="utf-8")
    assert "RuntimeError: &lt;b&gt;no&lt;/b&gt;" in page
    assert "<b>no" not in page
    assert "| broken <sup>k</sup> | n/a <sup>f</sup> |" in (
        project / "my results/tables/table3.md"
    ).read_text(encoding="utf-8")
    assert main(["replay", "broken", "SideNoise3", "clean", "2", "--configfile", "s.yaml"]) == 1
    assert "faulty.py" in capsys.readouterr().err
    assert (project / "my results/replays/broken-SideNoise3-clean-2.png").exists()


def test_each_range_of_replications_is_one_job_on_all_cores(project):
    config = "replications=5", "only_methods=mine,slow,RMBC"
    output = snakemake("--dry-run", "--cores", "24", "--config", *config)
    jobs = re.findall(r"wildcards: first=(\d), last=(\d)\n +threads: 24", output)
    assert sorted(jobs) == [("1", "2"), ("3", "4"), ("5", "5")]


def test_a_wrong_configuration_gets_one_line(project):
    output = snakemake("--config", "replicatons=3", status=1)
    assert "\nconfiguration: unknown key 'replicatons'. Did you mean 'replications'?" in output
    assert "Traceback" not in output


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_run_resumes_without_refitting(project, interruption):
    words = "my results/summary.csv", "--config", "only_methods=slow"
    calls, hold = Path("calls"), Path("hold.log")
    hold.touch()
    process = start(*words)
    wait_for(lambda: stored("slow") == 6)
    wait_for(lambda: len(calls.read_text()) > 6)
    family = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, interruption)
    process.communicate(timeout=200)
    wait_for(lambda: not any(map(is_running, family)))
    hold.unlink()
    snakemake(*words)
    assert len(calls.read_text()) <= 8 + 2 + 2  # two were under way, and two may be rechecked
    rows = read_run(project / "my results")[0]
    assert list(rows.loc[rows["method"] == "slow", "status"]) == ["ok"] * 8


@pytest.mark.slow
def test_a_run_in_the_background_of_a_script_can_be_terminated(project):
    Path("hold.log").touch()
    process = psutil.Popen(
        [
            *(sys.executable, "-c", "import rmbc.cli; exit(rmbc.cli.main())"),
            *("run", "--configfile", "s.yaml", "--config", "only_methods=slow"),
        ],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        wait_for(lambda: stored("slow"))
        family = process.children(recursive=True)
        process.terminate()
        assert process.wait(60) != 0
        wait_for(lambda: not any(map(is_running, family)))
    finally:
        Path("hold.log").unlink()


@pytest.mark.slow
def test_a_second_run_into_the_same_folder_is_refused(project):
    first = start("--config", "only_methods=slow", "replications=500")
    try:
        wait_for((project / "my results/.study.json").exists)
        assert "Another run is writing to my results" in snakemake(
            "--config", "only_methods=mine", status=1
        )
        assert first.poll() is None
    finally:
        os.killpg(first.pid, signal.SIGKILL)
        first.communicate()


@pytest.mark.slow
def test_the_cores_need_not_be_given(project):
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "my results/.batches/1-4",
        "--configfile",
        "s.yaml",
    ]
    finished = subprocess.run([*command, "--config", "only_methods=mine"], capture_output=True)
    assert finished.returncode == 0, finished.stderr
    assert stored("mine") == 8


def test_init_overwrites_nothing(project):
    (project / "Snakefile").write_text("mine")
    assert main(["init"]) == 1
    assert (project / "Snakefile").read_text() == "mine"
