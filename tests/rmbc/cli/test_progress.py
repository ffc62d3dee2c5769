import io
import sys
import time

import numba
import pytest

from rmbc.cli import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.01)


def wait_for(text):
    for _ in range(3000):
        if text in sys.stderr.getvalue():
            return True
        time.sleep(0.01)
    return False


def test_a_terminal_sees_the_stage_and_the_compiling(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress.progress() as stage:
        stage("Fitting")
        assert wait_for("Fitting [")
        with numba.core.event.trigger_event("numba:compile"):
            assert wait_for("Fitting: compiling")


def test_a_log_sees_nothing(capsys):
    with progress.progress() as stage:
        stage("Fitting")
        time.sleep(0.3)
    assert capsys.readouterr() == ("", "")
