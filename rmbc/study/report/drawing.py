"""Draw the figures in other processes. A figure that fails costs no other result."""
# ruff: noqa: PLC0415 (even importing matplotlib fails under some settings of the user's)

from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path

from rmbc.io.private import without_paths
from rmbc.study import faults, processes, user_code
from rmbc.study.analysis.results import Results

# The results, inside a drawing process.
_received: list[Results] = []


def _receive(results: Results) -> None:
    _received.append(results)


def _draw(name: str, folder: Path) -> None:
    from rmbc.study.report import figures

    figures.write(_received[-1], name, folder)


class Drawing:
    """The figures of a report. They are drawn from now on, while the caller does other work."""

    def __init__(self, results: Results, folder: Path, n_processes: int) -> None:
        self._captions: dict[str, tuple[str, str]] = {}
        self._pending: dict[str, Future[None]] = {}
        self._faults: dict[str, BaseException] = {}
        try:
            from rmbc.study.report import figures

            self._captions = {
                each.name: (each.title, each.caption) for each in figures.plans(results)
            }
            user_code.forget()  # a spawned process inherits sys.path
            processes.keep_socket_paths_short()
            pool = ProcessPoolExecutor(n_processes, initializer=_receive, initargs=(results,))
            for name in figures.slowest_first(list(self._captions)):
                self._pending[name] = pool.submit(_draw, name, folder)
            self._pool = pool
        except Exception as error:
            self._pending, self._faults = {}, {"all": error}

    def finish(self) -> tuple[dict[str, tuple[str, str]], list[str]]:
        """Wait. Return each drawn figure's title and caption, and a note if any failed."""
        for name, future in self._pending.items():
            if error := future.exception():
                self._faults[name] = error
        if self._pending:
            self._pool.shutdown()
        drawn = self._pending.keys() - self._faults.keys()
        captions = {name: text for name, text in self._captions.items() if name in drawn}
        if not self._faults:
            return captions, []
        cause = without_paths(faults.describe(next(iter(self._faults.values()))))
        return captions, [f"Figures that could not be drawn: {', '.join(self._faults)} ({cause})."]
