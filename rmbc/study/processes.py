"""No process outlives the one that started it, however either of them ends.

A process that starts others first starts a *guard*. It marks its environment with a variable that
all later processes inherit, at any depth, and keeps a pipe to the guard open. The system closes
that pipe when the process ends, even by SIGKILL, and the guard then ends all that has the mark.
Being a separate process in a separate session, the guard survives the terminal, and needs nothing
of the processes that it ends, not even Python's GIL.

This file is also the guard's program, so it imports nothing of rmbc.
"""
# ruff: noqa: PLC0415 (a guard must start quickly)

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

# The time that a process has to tidy up after SIGTERM, such as to remove its shared memory.
_GRACE_SECONDS = 0.3
_MAX_ROUNDS = 10
# A socket's path may have 103 bytes on macOS, of which multiprocessing takes up to 40.
_MAX_TEMP_FOLDER_BYTES = 60
# Snakemake sets these to a job's threads, so that N workers would start N x N threads.
THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS"),
)


def keep_socket_paths_short() -> None:
    """Let multiprocessing make the folder for its sockets in /tmp, if TMPDIR is too long for it."""
    import multiprocessing.connection
    import tempfile

    usual = tempfile.gettempdir()
    if len(os.fsencode(usual)) > _MAX_TEMP_FOLDER_BYTES and os.access("/tmp", os.W_OK):
        tempfile.tempdir = "/tmp"
        try:
            # The first listener makes the folder, which this process and its children keep using.
            multiprocessing.connection.Listener(family="AF_UNIX").close()
        finally:
            tempfile.tempdir = usual


def _select(is_chosen: Callable[[Any], bool]) -> list[Any]:
    """Return the other living processes that are chosen, and their descendants, oldest first."""
    import psutil

    found = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process not in found and process.pid != os.getpid() and is_chosen(process):
                process.create_time()  # which psutil remembers
                found.update([process, *process.children(recursive=True)])
    return sorted(filter(_is_alive, found), key=lambda process: process.create_time())


def _is_alive(process: Any) -> bool:
    import psutil

    with contextlib.suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _end(is_chosen: Callable[[Any], bool]) -> None:
    """End the chosen processes. Parents go first, or they would blame a method for the deaths."""
    import psutil

    for _ in range(_MAX_ROUNDS):  # a dying process may start another
        if not (processes := _select(is_chosen)):
            return
        for signal in (psutil.Process.terminate, psutil.Process.kill):
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    signal(process)
            deadline = time.monotonic() + _GRACE_SECONDS
            while any(map(_is_alive, processes)) and time.monotonic() < deadline:
                time.sleep(0.005)


def end_group(leader: int) -> None:
    """End a process and its process group, in which its orphans stay."""
    _end(lambda process: leader in (process.pid, os.getpgid(process.pid)))


def _end_marked(mark: str) -> None:
    _end(lambda process: mark in process.environ())


class Guard:
    """Ends all processes with the environment `mark`, when this process ends."""

    def __init__(self) -> None:
        self._variable = f"RMBC_GUARD_{os.urandom(8).hex().upper()}"
        self.mark = {self._variable: "1"}
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__, self._variable],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        if hasattr(os, "register_at_fork"):  # a forked child must not keep the pipe open
            os.register_at_fork(after_in_child=self._close_pipe)

    def _close_pipe(self) -> None:
        if self._process.stdin:
            self._process.stdin.close()

    def dismiss(self, end_marked: bool) -> None:
        """End the guard itself, and before that the marked processes if `end_marked`."""
        if end_marked:
            _end_marked(self._variable)
        self._process.kill()
        self._process.wait()
        self._close_pipe()


@contextlib.contextmanager
def guarded() -> Iterator[dict[str, str]]:
    """Yield a mark for the environment of new processes, which end if the block does not finish.

    If it finishes, what is left was left on purpose, such as a browser that a user's hook opened.
    """
    guard, finished = Guard(), False
    try:
        yield guard.mark
        finished = True
    finally:
        guard.dismiss(end_marked=not finished)


if __name__ == "__main__":
    sys.stdin.buffer.read()
    _end_marked(sys.argv[1])
