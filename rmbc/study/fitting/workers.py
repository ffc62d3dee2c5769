"""Processes that run fits, and whose crash or hang costs only the fit at hand.

joblib's own process pools give up all pending work when one process dies, and cannot stop a
single task. So joblib schedules over threads, each of which drives one of these processes.
"""

import contextlib
import gc
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection
from typing import Any

import joblib
import psutil

from rmbc.io.files import UserError
from rmbc.study.design.model import Fingerprints, Method, Row, Setting
from rmbc.study.fitting.faults import killed_from_outside

Task = tuple[Setting, int]

# Snakemake sets these to the job's threads, which would start N x N threads.
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


def _kill_with_children(pid: int | None) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        for member in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        _kill_with_children(os.getpid())


def _serve(connection: Connection, method: Method, setting: Setting) -> None:
    # Ctrl-C is for the parent. Here it would look like a failure of the method.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # or each collection would visit, and so copy, all that the server imported
    threading.Thread(target=_die_with_parent, daemon=True).start()
    from rmbc.study.fitting.serving import serve  # noqa: PLC0415 (the parent stays light)

    with contextlib.suppress(EOFError, ConnectionError):
        serve(connection, method, setting)


class _Worker:
    def __init__(self, method: Method) -> None:
        self.method = method
        self.process: Any = None
        self.imports: Fingerprints = {}
        self.closed = False
        self.lock = threading.Lock()

    def _start(self, setting: Setting) -> None:
        with self.lock:
            if self.closed:
                raise InterruptedError
            # Forked from one server, workers share its imports and their memory.
            context = multiprocessing.get_context("forkserver")
            heavy = ["sklearn.base"] if "params" in self.method.definition else []
            context.set_forkserver_preload(["rmbc.study.fitting.serving", *heavy])
            self.connection, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, self.method, setting))
            process.start()
            self.process, self.imports = process, {}
            theirs.close()
        self._receive()

    def _receive(self) -> Row:
        """Take the process's answer, and keep the news of its imports that comes with it."""
        row: Row = self.connection.recv()
        if "refusal" in row:
            raise UserError(row["refusal"])
        self.imports |= row.pop("imports")
        return row

    def stop(self, for_good: bool = False, patience: float = 0) -> int | None:
        """End the process, if it does not by itself within `patience` seconds; give its status."""
        with self.lock:
            self.closed = self.closed or for_good
            process, self.process = self.process, None
        if process is None:
            return None
        process.join(patience)
        if process.is_alive():
            _kill_with_children(process.pid)
        process.join()
        return process.exitcode

    def _try(self, task: Task) -> Row:
        try:
            if self.process is None:
                self._start(task[0])
            self.connection.send(task)
            if self.connection.poll(self.method.time_limit):
                return self._receive()
        except (EOFError, ConnectionError):
            status = self.stop(patience=10)
            message = f"Crash: the process ended with exit code {status}"
            return {"status": "failed", "message": message, "machine": killed_from_outside(status)}
        self.stop()
        message = f"Timeout: no result within {self.method.time_limit:g} s"
        return {"status": "failed", "message": message}

    def run(self, task: Task) -> Row:
        """Run one fit within the method's time limit. Its row has all that the process imported."""
        row = self._try(task)
        if row.get("machine"):  # which may pass, so a new process tries once more
            self.stop()
            row = self._try(task)
        return {**row, "imports": dict(self.imports)}


def run_fits(
    method: Method, tasks: Sequence[Task], n_workers: int
) -> Generator[tuple[Task, Row], None, None]:
    """Yield each task with its row, as they finish. No process outlives the iteration."""
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    workers = [_Worker(method) for _ in range(max(1, min(n_workers, len(tasks))))]
    idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(task: Task) -> tuple[Task, Row]:
        worker = idle.get()
        try:
            return task, worker.run(task)
        finally:
            idle.put(worker)

    parallel = joblib.Parallel(len(workers), backend="threading", return_as="generator_unordered")
    try:
        yield from parallel(joblib.delayed(run)(task) for task in tasks)
    finally:
        for worker in workers:
            worker.stop(for_good=True)
