"""The worker processes. A crash, or a fit that exceeds its time limit, costs only that fit.

joblib's process pools drop all pending work when one process dies, and cannot stop a single task.
So joblib schedules over threads, and each thread drives a `Team` of processes that take turns on
one core. In a team, one process draws the data and scores the truth, and one fits the built-in
methods. Each custom method has a process to itself, so that it cannot change another's result. All
are forked from one server that has already done the imports. The data sets pass from one to another
through a file without a name, so that the one process that drives all teams need not copy them.
"""

import collections
import contextlib
import functools
import gc
import multiprocessing
import os
import queue
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import joblib

from rmbc.io.files import UserError
from rmbc.study import processes
from rmbc.study.cache import fingerprint
from rmbc.study.faults import killed_from_outside
from rmbc.study.progress import tell
from rmbc.study.setting import Setting
from rmbc.study.types import TRUTH, Fingerprints, Method, Row

# A data set, by its setting and replication, with the methods to fit to it.
Task = tuple[list[Method], Setting, int]

# The most custom workers alive in one team. More would save redraws, but cost memory.
MAX_CUSTOM_WORKERS = 3
_MAX_BYTES_AT_ONCE = 20_000_000  # of data sets that are drawn ahead
_SECONDS_TO_LEAVE, _SECONDS_BETWEEN_TRIES = 1, 0.1
_CONTEXT = multiprocessing.get_context("forkserver")


def _serve(
    connection: Connection, shelf: Connection, served: dict[str, Method], fits: Path, memo: Any
) -> None:
    gc.freeze()  # otherwise garbage collection would touch, and so copy, the server's memory
    os.setpgid(0, 0)  # so that the processes of a method that crashes can still be found
    # A method's own pool starts as it would in plain Python, not as this process did.
    multiprocessing.set_start_method(None, force=True)
    fingerprint.MEMO.update(memo)
    from rmbc.study.run.worker import serve  # noqa: PLC0415 (the parent stays light)

    with contextlib.suppress(EOFError, ConnectionError):
        serve(connection, served, fits, shelf.fileno())


class _Claims:
    """Which worker compiles which kernel. See `compiling`."""

    def __init__(self) -> None:
        self._owners: dict[str, object] = {}
        self._lock, self._is_announced = threading.Lock(), False

    def grant(self, kernel: str, worker: object) -> bool:
        with self._lock:
            if not self._is_announced:
                self._is_announced = True
                tell("Compiling the methods that have not yet run on this machine.")
            return self._owners.setdefault(kernel, worker) is worker

    def release(self, worker: object) -> None:
        with self._lock:
            self._owners = {k: owner for k, owner in self._owners.items() if owner is not worker}


class _Worker:
    """A process for some methods, which is started when it is needed and replaced if it dies."""

    def __init__(self, methods: list[Method], fits: Path, shelf: Connection) -> None:
        self._served, self._fits = {method.name: method for method in methods}, fits
        self._shelf = shelf
        self._process: Any = None
        self._loaded: set[str] = set()
        self._imports: Fingerprints = {}
        self._closed = False
        self._lock = threading.Lock()

    def _start(self) -> None:
        with self._lock:
            if self._closed:
                raise InterruptedError
            self._connection, child_end = _CONTEXT.Pipe()
            arguments = child_end, self._shelf, self._served, self._fits, dict(fingerprint.MEMO)
            process = _CONTEXT.Process(target=_serve, args=arguments)
            process.start()
            self._process, self._loaded, self._imports = process, set(), {}
            child_end.close()

    def stop(self, permanently: bool = False, timeout: float = 0) -> int | None:
        """Wait `timeout` seconds for the process to end, then kill it. Return its exit status."""
        with self._lock:
            self._closed = self._closed or permanently
            process, self._process = self._process, None
        if process is None:
            return None
        process.join(timeout)
        processes.end_group(process.pid)
        process.join()
        return process.exitcode

    def dismiss(self) -> None:
        """Let an idle process end by itself, so that its method's pools and files are closed."""
        if self._process is not None:
            with contextlib.suppress(ConnectionError):
                self._connection.send(("exit",))
            self.stop(timeout=_SECONDS_TO_LEAVE)

    def _exchange(self, request: Any, time_limit: float | None = None) -> Row:
        """Send one request and return the reply, or a failed row after `time_limit`."""
        if (process := self._process) is None:
            raise EOFError
        with contextlib.suppress(ConnectionError):  # it may have sent an error and exited
            self._connection.send(request)
        # A crash does not close the connection if the method has forked, so watch the process too.
        ready = wait([self._connection, process.sentinel], time_limit)
        if not ready:
            self.stop()
            return {"status": "failed", "message": f"Timeout: no result within {time_limit:g} s"}
        if self._connection not in ready:
            raise EOFError
        row: Row = self._connection.recv()
        if "code_changed" in row:
            raise UserError(row["code_changed"])
        self._imports |= row.pop("imports", {})
        return row

    def _try(self, request: Any, method: Method | None) -> Row:
        """Send a request, first starting the process if needed. A crash becomes a failed row."""
        try:
            if self._process is None:
                self._start()
            if method and method.name not in self._loaded:
                self._exchange(("load", method.name))  # outside the fit's time limit
                self._loaded.add(method.name)
            return self._exchange(request, method.time_limit if method else None)
        except (EOFError, ConnectionError):
            status = self.stop(timeout=10)
            message = f"Crash: the process ended with exit code {status}"
            # With no status, the process was never started, or another thread has ended it.
            machine = status is None or killed_from_outside(status)
            return {"status": "failed", "message": message, "machine_fault": machine}

    def compile(self, method: Method, claims: _Claims) -> bool:
        """Load a built-in method. Return False if it has to wait for another worker's kernel."""
        row = self._try(("compile", method.name), None)
        while "claim" in row:
            row = self._try(claims.grant(row["claim"], self), None)
        claims.release(self)
        return not row.get("must_wait")

    def ask(self, request: tuple[Any, ...], method: Method | None = None) -> Row:
        """Return the answer to a request, with all that the process has imported."""
        row = self._try(request, method)
        if row.get("machine_fault"):  # it may be transient, so try once more in a new process
            self.stop()
            row = self._try(request, method)
        return {**row, "imports": dict(self._imports)}


class Team:
    """The processes that share one core."""

    def __init__(self, methods: list[Method], fits: Path) -> None:
        with tempfile.TemporaryFile() as file:  # as a Connection, a new process can be given it
            self._shelf = Connection(os.dup(file.fileno()))
        worker = functools.partial(_Worker, fits=fits, shelf=self._shelf)
        self._data = worker([method for method in methods if method.name == TRUTH])
        self._builtin = worker([m for m in methods if m.is_builtin and m.name != TRUTH])
        self._custom = {m.name: worker([m]) for m in methods if not m.is_builtin}
        self._running: list[_Worker] = []

    def _worker_of(self, method: Method) -> _Worker:
        """Return a method's worker. If too many are alive, stop the least recently used one."""
        if method.is_builtin:
            return self._data if method.name == TRUTH else self._builtin
        worker = self._custom[method.name]
        self._running = [*(other for other in self._running if other is not worker), worker]
        if len(self._running) > MAX_CUSTOM_WORKERS:
            self._running.pop(0).dismiss()
        return worker

    def compile(self, waiting: collections.deque[Method], claims: _Claims) -> None:
        """Load or compile built-in methods, until no team has any left."""
        while True:
            try:
                method = waiting.popleft()
            except IndexError:
                return
            if not self._worker_of(method).compile(method, claims):
                waiting.append(method)
                time.sleep(_SECONDS_BETWEEN_TRIES)

    def fit(
        self, tasks: list[Task], nudge: float = 0
    ) -> Iterator[tuple[Method, Setting, int, Row]]:
        """Draw the tasks' data sets, and yield each method's rows.

        A row has the method's `imports` and the generator's `data_imports`. If a draw fails, every
        method gets a failed row for that data set. The data are changed by the fraction `nudge`.
        Each process does all of its part in one go, while its code is in the processor's caches.
        """
        drawn, size = [], 0
        for methods, setting, number in tasks:
            if size > _MAX_BYTES_AT_ONCE:
                break
            with_truth = any(method.name == TRUTH for method in methods)
            drawn.append(self._data.ask(("draw", setting, number, with_truth, nudge, size)))
            size += drawn[-1].get("dataset", [0])[0]
        yield from self._fit_drawn(tasks[: len(drawn)], drawn)
        if rest := tasks[len(drawn) :]:
            yield from self.fit(rest, nudge)

    def _fit_drawn(
        self, tasks: list[Task], drawn: list[Row]
    ) -> Iterator[tuple[Method, Setting, int, Row]]:
        datasets = [answer.pop("dataset", None) for answer in drawn]
        truths = [answer.pop("truth", None) for answer in drawn]
        for method in {m.name: m for methods, _, _ in tasks for m in methods}.values():
            for i, (methods, setting, number) in enumerate(tasks):
                if method not in methods:
                    continue
                row: Row = {}
                if datasets[i] is not None and method.name == TRUTH:
                    row = truths[i]
                elif datasets[i] is not None:
                    row = self._worker_of(method).ask(("fit", method.name, datasets[i]), method)
                imports = {"imports": row.get("imports", {}), "data_imports": drawn[i]["imports"]}
                yield method, setting, number, drawn[i] | row | imports

    def close(self, idle: bool) -> None:
        """End the processes, and let none start again."""
        for worker in (self._data, self._builtin, *self._custom.values()):
            if idle:
                worker.dismiss()
            worker.stop(permanently=True)
        self._shelf.close()


def start_server(with_sklearn: bool) -> threading.Thread:
    """Start the server from which the workers are forked. Return a thread that waits for it."""
    os.environ.update(dict.fromkeys(processes.THREAD_LIMITS, "1"))
    # Most methods in Python import these, which takes longer than a fit.
    libraries = ["sklearn.cluster", "sklearn.mixture"] if with_sklearn else []
    _CONTEXT.set_forkserver_preload(["rmbc.study.run.preload", *libraries])
    processes.keep_socket_paths_short()
    starting = threading.Thread(target=_CONTEXT.Process().start, daemon=True)  # an empty process
    starting.start()
    return starting


@contextlib.contextmanager
def teams(
    methods: list[Method], count: int, fits: Path, is_brief: bool = False
) -> Iterator[Callable[..., None]]:
    """Yield `run(work, tasks)`, which calls `work(team, *task)` for each task on `count` teams.

    `methods` must include the truth, and `fits` is the folder of all fits. No process outlives the
    context. If the work `is_brief`, no time is spent on imports that the methods may not need.
    """
    starting = start_server(any("params" in m.definition for m in methods) and not is_brief)
    # While the server imports, parse the code that the workers check.
    fingerprint.fingerprints(name for method in methods for name in method.dependencies)
    if not all(method.is_builtin for method in methods):
        fingerprint.distributions()
    starting.join()
    all_teams = [Team(methods, fits) for _ in range(count)]
    idle: queue.SimpleQueue[Team] = queue.SimpleQueue()
    for team in all_teams:
        idle.put(team)

    def with_a_team(work: Callable[..., None], task: tuple[Any, ...]) -> None:
        team = idle.get()
        try:
            work(team, *task)
        finally:
            idle.put(team)

    def run(work: Callable[..., None], tasks: Iterable[tuple[Any, ...]]) -> None:
        parallel = joblib.Parallel(count, backend="threading")
        parallel(joblib.delayed(with_a_team)(work, task) for task in tasks)

    finished = False
    try:
        # The study's last method, mclust, has the most to compile, and so must begin first.
        builtin = collections.deque(method for method in methods[::-1] if method.is_builtin)
        run(Team.compile, [(builtin, _Claims())] * count)
        yield run
        finished = True
    finally:
        for team in all_teams:
            team.close(idle=finished)
