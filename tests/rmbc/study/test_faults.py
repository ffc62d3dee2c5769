"""A fault of the machine is never stored as the method's."""

import re
from pathlib import Path

import pytest
from support import run_study, snakemake, study_in

from rmbc.cli import main
from rmbc.io.files import UserError
from rmbc.study.analysis.io import read_run
from rmbc.study.cache import journal
from rmbc.study.run import pool

METHOD = """
import errno, os, signal
class Mine:
    def fit(self, X):
        with open("calls", "a") as calls:
            print(len(X), file=calls)
        if os.path.exists("trouble") and len(open("calls").readlines()) > 2:
            {}
        self.labels_ = X[:, 0] > 3
"""


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ("bytearray(10**15)", "MemoryError"),
        ("raise OSError(errno.ENOSPC, 'Kein Platz')", "Kein Platz"),
        ("import a_missing_library", "a_missing_library"),
        ("raise RuntimeError('no') from MemoryError()", "RuntimeError"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "exit code -9"),
        ("os.kill(os.getpid(), signal.SIGTERM)", "exit code -15"),
    ],
)
def test_the_job_stops_and_the_next_run_fits_what_is_missing(in_tmp, trouble, message):
    Path("mine.py").write_text(METHOD.format(trouble))
    Path("trouble").touch()
    mine = {"methods": {"mine": {"class": "mine.py:Mine"}}, "only_methods": "mine"}
    with pytest.raises(UserError, match=f"the machine stopped a fit .*{message}.*run again"):
        run_study("out", **mine)
    study = study_in("out", **mine)
    kept = journal.read_fits(study, study.method("mine"), range(1, 3))
    assert [row["status"] for row in kept] == ["ok"]
    Path("trouble").unlink()
    assert set(run_study("out", **mine)[1]["status"]) == {"ok"}


@pytest.mark.parametrize(
    "script", ["kill -9 $$$$", "no-such-program", "echo cannot allocate vector; exit 1"]
)
def test_a_command_too(in_tmp, script):
    with pytest.raises(UserError, match="the machine stopped a fit"):
        run_study("out", methods={"mine": {"command": ["sh", "-c", script]}}, only_methods="mine")


@pytest.mark.slow
def test_a_methods_own_failures_are_kept_until_they_are_refitted(in_tmp):
    main(["init"])
    Path("mine.py").write_text(METHOD.format("assert len(open('calls').readlines()) != 3"))
    Path("s.yaml").write_text("methods: {mine: {class: mine.py:Mine}}")
    Path("trouble").touch()
    words = "results/run/summary.csv", "--cores", "1", "--configfile", "s.yaml", "--config"
    words += "only_methods=mine", "only_scenarios=SideNoise3", "replications=2"
    for more, failed, fitted in (((), 1, 4), ((), 1, 0), (("refit=failed",), 0, 1)):
        counts = re.findall(r"mine 1-2: (\d) fits to do", snakemake(*words, *more))
        assert (read_run(Path("results/run"))[0]["status"] == "failed").sum() == failed
        assert sum(map(int, counts)) == fitted


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_temporary_folder_too(in_tmp, monkeypatch):
    monkeypatch.setattr(pool.tempfile, "TemporaryFile", lambda: Path("/dev/full").open("r+b"))  # noqa: SIM115
    with pytest.raises(UserError, match=r"the machine stopped a fit .*in TMPDIR"):
        run_study("out", only_methods="tclust")
