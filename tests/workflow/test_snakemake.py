"""The workflow as a user runs it, in a folder made by `rmbc init`."""

import functools
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import support
from support import ROOT

from rmbc.cli import main
from rmbc.study.analysis.rows import read_csv, read_run
from rmbc.study.design.loading import load_study
from rmbc.study.design.plan import fits_folder
from rmbc.study.fitting.store import read_rows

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
                while calls.tell() > 6 and pathlib.Path("hold").exists():
                    time.sleep(0.1)
            time.sleep(0.1)
        self.labels_ = X[:, 0] > 3
"""


IN_TWO_JOBS = "only_methods=mine", "batch_size=2400"
OPTIONS = "--configfile", "s.yaml", "--printshellcmds"
start = functools.partial(support.start_snakemake, *OPTIONS)
snakemake = functools.partial(support.snakemake, *OPTIONS)


@pytest.fixture
def project(blank):
    (blank / "s.yaml").write_bytes(STUDY.replace("\n", "\r\n").encode("utf-8-sig"))
    (blank / "slow.py").write_text(SLOW)
    shutil.copy(ROOT / "tests/rmbc/study/faulty.py", blank)
    return blank


def planned_fits(*config):
    return set(
        re.findall(r"output: .*fits/(\w+)-.*\.rows", snakemake("--dry-run", "--config", *config))
    )


def test_a_new_method_is_compared_with_the_frozen_run_and_only_what_changed_is_refitted(project):
    output = snakemake("--config", "only_methods=mine")
    assert re.search(r"too short to judge the paper.*The frozen run found: .* of 25 cells", output)
    comparison = read_csv(project / "my results/comparison.csv")
    assert set(comparison.loc[comparison["method"] == "mine", "n"]) == {4}
    page = (project / "my results/report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == len(list(project.glob("my results/figures/*.pdf"))) == 6
    assert not re.search(r'(src|href)="(?!data:|#)', page)

    assert planned_fits("only_methods=mine", "baseline=mclust") == set()
    assert planned_fits("only_methods=mine,slow") == {"slow"}
    with (project / "examples/trimmed_kmeans.py").open("a") as source:
        source.write("EDITED = True\n")
    assert planned_fits("only_methods=mine") == {"mine"}


def test_a_method_that_fails_everywhere_fails_the_run_after_the_report(project, capsys):
    assert "Every fit of broken failed" in snakemake("--config", "only_methods=broken", status=1)
    page = (project / "my results/report.html").read_text(encoding="utf-8")
    assert "RuntimeError: &lt;b&gt;no&lt;/b&gt;" in page
    assert "<b>no" not in page
    assert "| broken | n/a <sup>f</sup> |" in (project / "my results/tables/table3.md").read_text(
        encoding="utf-8"
    )
    assert main(["replay", "broken", "SideNoise3", "clean", "2", "--configfile", "s.yaml"]) == 1
    assert "faulty.py" in capsys.readouterr().err
    assert (project / "my results/replays/broken-SideNoise3-clean-2.png").exists()


def test_a_long_job_takes_all_cores_and_short_ones_share_them(project):
    plan = snakemake("--dry-run", "--cores", "24", "--config", "replications=2500", *IN_TWO_JOBS)
    threads = re.findall(
        r"wildcards: method=mine.*batch=(\d+)-.*\n(?:.*\n)*? +threads: (\d+)", plan
    )
    assert dict(threads) == {"1": "24", "2401": "8"}


@pytest.mark.parametrize(("methods", "threads"), [("RMBC,mclust", []), ("RMBC", ["2"])])
def test_short_jobs_of_our_methods_share_two_cores(project, methods, threads):
    plan = snakemake(
        "--dry-run", "--cores", "2", "--config", "replications=2", f"only_methods={methods}"
    )
    [job] = re.findall(r"wildcards: method=RMBC.*batch=(?:.+\n)+", plan)
    assert re.findall(r"threads: (\d+)", job) == threads  # Snakemake does not print a 1


def test_a_wrong_configuration_gets_one_line(project):
    output = snakemake("--config", "replicatons=3", status=1)
    assert "\nconfiguration: unknown key 'replicatons'. Did you mean 'replications'?" in output
    assert "Traceback" not in output


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_without_refitting(project, interruption):
    words = "my results/summary.csv", "--config", "only_methods=slow"
    calls, hold, fits = Path("calls"), Path("hold"), project / "my results/fits"
    hold.touch()
    process = start(*words)
    wait_for(lambda: sum(len(read_rows(path)) for path in fits.glob("slow-*/*.partial")) == 6)
    wait_for(lambda: len(calls.read_text()) > 6)
    family = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, interruption)
    process.communicate(timeout=200)
    wait_for(lambda: not any(map(is_running, family)))
    hold.unlink()
    snakemake(*words)
    assert len(calls.read_text()) <= 8 + 2  # the two that were under way
    rows = read_run(project / "my results")[0]
    assert list(rows.loc[rows["method"] == "slow", "status"]) == ["ok"] * 8


def test_a_run_in_the_background_of_a_script_can_be_terminated(project):
    Path("hold").touch()
    process = psutil.Popen(
        [
            *(sys.executable, "-c", "import rmbc.cli; exit(rmbc.cli.main())"),
            *("run", "--configfile", "s.yaml", "--config", "only_methods=slow"),
        ],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        wait_for(lambda: any(project.glob("my results/fits/slow-*/*.partial")))
        family = process.children(recursive=True)
        process.terminate()
        assert process.wait(60) != 0
        wait_for(lambda: not any(map(is_running, family)))
    finally:
        Path("hold").unlink()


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


def test_the_cores_need_not_be_given(project):
    target = str(fits_folder("results/run", load_study(project, {}).method("truth")) / "tried")
    finished = subprocess.run([sys.executable, "-m", "snakemake", target], capture_output=True)
    assert finished.returncode == 0, finished.stderr
    assert (project / target).exists()


def test_init_overwrites_nothing(project):
    (project / "Snakefile").write_text("mine")
    assert main(["init"]) == 1
    assert (project / "Snakefile").read_text() == "mine"
