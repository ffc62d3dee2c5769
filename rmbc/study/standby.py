"""Start a step before Snakemake starts its job, so that its imports overlap with earlier work.

Such a *standby* does its imports, and then waits for its arguments. The job's own process connects
to Snakemake's, which passes the arguments on, and answers with the standby's exit status.

The results must not depend on this. So the job does its work itself if the standby has another
environment or working folder than the job, or if our code has changed since the standby began.
"""

import atexit
import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from typing import Any

from rmbc.study import processes

COMMAND = "standby"
_ADDRESS = "RMBC_STANDBY_"  # and the step's name
# A job has other values of these, on which no result depends.
_OF_THE_RUN = ("RMBC_EVENTS", "RMBC_PYTHON", "RMBC_GUARD_", _ADDRESS)
_OF_THE_SHELL = ("_", "SHLVL", "PWD", "OLDPWD", *processes.THREAD_LIMITS)
_SECONDS_BETWEEN_LOOKS = 0.02


def _surroundings(variables: Mapping[str, str]) -> list[Any]:
    """Return all that a step's imports depend on."""
    kept = {
        name: value
        for name, value in variables.items()
        if name not in _OF_THE_SHELL and not name.startswith(_OF_THE_RUN)
    }
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [kept, os.getcwd(), sys.executable, [path.stat().st_mtime_ns for path in sources]]


def _job_variables() -> dict[str, str]:
    """Return the environment that Snakemake gives to a job with one thread."""
    folders = dict.fromkeys(("TMPDIR", "TMP", "TEMPDIR", "TEMP"), tempfile.gettempdir())
    return os.environ | folders | dict.fromkeys(processes.THREAD_LIMITS, "1")


class _Standby:
    """One waiting step, as Snakemake's process sees it."""

    def __init__(self, step: str, *arguments: str) -> None:
        variables = _job_variables()
        self.surroundings = _surroundings(variables)
        processes.keep_socket_paths_short()
        self._listener = Listener(family="AF_UNIX")  # in a folder that only this user can enter
        self.address, self._guard = str(self._listener.address), processes.Guard()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rmbc.study", COMMAND, step, *arguments],
            stdin=subprocess.PIPE,
            env=variables | self._guard.mark,
        )
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        """Serve the first job. Later ones find nobody listening."""
        with contextlib.suppress(OSError, EOFError), self._listener.accept() as job:
            self._listener.close()
            try:
                job.send(self._run(job))
            finally:
                self._process.kill()

    def _run(self, job: Connection) -> int | None:
        surroundings, request = job.recv()
        if surroundings != self.surroundings or self._process.poll() is not None:
            return None
        if pipe := self._process.stdin:
            with pipe:
                pipe.write(json.dumps(request).encode())
        while self._process.poll() is None:
            if job.poll(_SECONDS_BETWEEN_LOOKS):  # the job has been killed
                raise EOFError
        return self._process.returncode

    def dismiss(self) -> None:
        self._listener.close()
        self._guard.dismiss(end_marked=self._process.poll() is None)
        self._process.wait()


_waiting: dict[str, _Standby] = {}


def start(step: str, *arguments: str) -> None:
    """Have a step do its imports from now on, unless it does already or there is only one core."""
    if step in _waiting and _waiting[step].surroundings != _surroundings(_job_variables()):
        dismiss(step)
    if step not in _waiting and (os.cpu_count() or 1) > 1:
        with contextlib.suppress(OSError):  # the job then reports what is wrong
            _waiting[step] = _Standby(step, *arguments)
            os.environ[_ADDRESS + step] = _waiting[step].address


@atexit.register
def dismiss(*steps: str) -> None:
    """End these standbys, or all."""
    for step in _waiting.keys() & (steps or _waiting):
        del os.environ[_ADDRESS + step]
        _waiting.pop(step).dismiss()


def hand_over(step: str, *arguments: str) -> int | None:
    """In a job, let a standby do the work. Return its exit status, or None if none would."""
    try:
        connection = Client(os.environ[_ADDRESS + step], "AF_UNIX")
    except (KeyError, OSError):
        return None
    of_the_run = {name: x for name, x in os.environ.items() if name.startswith(_OF_THE_RUN)}
    connection.send([_surroundings(os.environ), [[step, *arguments], of_the_run]])
    usual = signal.signal(signal.SIGINT, signal.SIG_IGN)  # it reaches the standby too
    try:
        status = connection.recv()
    except (EOFError, OSError):
        status = 1
    signal.signal(signal.SIGINT, usual)
    return status if status is None or status >= 0 else 128 - status


def has_job() -> bool:
    """In a standby, return whether the job is waiting."""
    return bool(select.select([sys.stdin], [], [], 0)[0])


def wait_for_job() -> list[str]:
    """In a standby, return the job's arguments, and take over its variables."""
    arguments, variables = json.loads(sys.stdin.read() or sys.exit())
    os.environ.update(variables)
    return arguments
