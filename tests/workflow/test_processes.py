"""A run starts no more processes than it needs, and none of them outlives it."""

import os
import re
import signal
import sys
import tracemalloc
from pathlib import Path

import psutil
import pytest
from support import RMBC, is_running, rmbc, run_study, snakemake, wait_for, write_study

from rmbc.cli import main
from rmbc.study import progress

# It holds the GIL, and has a child that has left both its session and its parent.
STUCK = """
import os, re, subprocess
def cut(X):
    subprocess.run("sleep 600 & echo $! >> pids", shell=True, start_new_session=True)
    with open("pids", "a") as pids:
        print(os.getpid(), file=pids)
    re.match("(a+)+b", "a" * 60)
"""
CRASHING = """
import multiprocessing, os, signal
def cut(X):
    pool = multiprocessing.get_context("fork").Pool(2)
    with open("pids", "a") as pids:
        print(*(child.pid for child in multiprocessing.active_children()), file=pids)
    pool.apply_async(signal.pause)
    os.kill(os.getpid(), signal.SIGSEGV)
"""


def recorded():
    pids = map(int, Path("pids").read_text().split()) if Path("pids").exists() else []
    return [psutil.Process(pid) for pid in pids if psutil.pid_exists(pid)]


@pytest.mark.parametrize(
    ("command", "send", "number"),
    [
        ([*RMBC, "run"], os.killpg, signal.SIGHUP),
        ([*RMBC, "run"], os.kill, signal.SIGKILL),
        ([sys.executable, "-m", "snakemake"], os.kill, signal.SIGKILL),
    ],
    ids=["the terminal closes", "rmbc is killed", "snakemake is killed"],
)
@pytest.mark.slow
def test_no_process_outlives_its_run(blank, command, send, number):
    write_study(STUCK)
    process = psutil.Popen(
        [*command, "--configfile", "s.yaml"],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    wait_for(lambda: len(recorded()) == 2)
    family = [*process.children(recursive=True), *recorded()]
    send(process.pid, number)
    try:
        process.wait(30)
        wait_for(lambda: not any(map(is_running, family)), 10)
    finally:
        for member in filter(is_running, family):
            member.kill()


def test_a_method_with_a_pool_that_crashes_fails_and_leaves_nothing(in_tmp):
    write_study(CRASHING)
    rows = run_study("out", study="s.yaml", only_scenarios="Two")[1].query("method == 'mine'")
    assert list(rows["message"]) == ["Crash: the process ended with exit code -11"] * 2
    assert len(Path("pids").read_text().split()) == 6
    assert not any(map(is_running, recorded()))


@pytest.mark.slow
def test_without_cores_one_fit_job_runs_at_a_time_and_forced_jobs_refit(blank):
    write_study("def cut(X):\n    return X[:, 0] > 2\n", batch_size=1)
    words = "results/run/summary.csv", "--configfile", "s.yaml"
    rmbc("run", *words)
    log = Path("results/run/logs/snakemake.log").read_text()
    assert log.count("Execute 1 jobs") == 4
    said = [
        snakemake(*words, *flags)
        for flags in (["--forcerun", "report"], ["--forcerun", "fit"], ["--forceall"])
    ]
    said.append(snakemake("results/run/.batches/2-2", *words[1:], "--force"))
    assert [len(re.findall(r"mine \d-\d: 1 fits to do", each)) for each in said] == [0, 2, 2, 1]


@pytest.mark.slow
def test_a_flood_of_output_is_logged_but_not_held_and_the_error_after_it_is_found(blank, capfd):
    write_study("def cut(X):\n    for _ in range(100):\n        print('123456789\\n' * 10**5)\n")
    tracemalloc.start()
    status = main(["run", "--configfile", "s.yaml"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == 1
    assert "Error: methods.mine: it returned None" in capfd.readouterr().err
    log = Path("results/run/logs/snakemake.log")
    assert peak < log.stat().st_size / 2
    log.unlink()


def test_a_slow_trial_says_which_method_it_waits_for(in_tmp, monkeypatch):
    write_study("import time\ndef cut(X):\n    time.sleep(0.4)\n    return X[:, 0] > 2\n")
    monkeypatch.setattr(progress, "FIRST_REMINDER_SECONDS", 0.2)
    monkeypatch.setenv(progress.EVENTS_VARIABLE, "events")
    run_study("out", study="s.yaml", only_scenarios="Two")
    assert next(progress.events_in(Path("events")))[1].startswith(
        "Waiting for the trial fit of mine"
    )
