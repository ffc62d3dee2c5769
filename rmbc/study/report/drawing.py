"""Draw the figures in other processes. A figure that fails costs no other result."""
# ruff: noqa: PLC0415 (even importing matplotlib fails under some settings of the user's)

from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from rmbc.io.private import without_paths
from rmbc.study import faults, processes, user_code
from rmbc.study.analysis.results import Results
from rmbc.study.report.markup import Table
from rmbc.study.types import CustomFigure

# The results, inside a drawing process.
_received: list[Results] = []


def _receive(results: Results) -> None:
    _received.append(results)


def _draw(name: str, folder: Path, earlier: Path) -> None:
    from rmbc.study.report import figures

    figures.write(_received[-1], name, folder / "figures", earlier / "figures")


def _make_custom(results: Results, figure: CustomFigure, folder: Path) -> Table | None:
    from rmbc.study.report.custom_figures import make

    return make(results, figure, folder)


class Drawn(NamedTuple):
    """Each figure's title and caption by its name, the user's tables, and notes on failures."""

    captions: dict[str, tuple[str, str]]
    tables: list[Table]
    notes: list[str]


class Drawing:
    """The figures of a report. They are drawn from now on, while the caller does other work.

    One whose content is that of its files in the folder `earlier` is copied from there.
    """

    def __init__(self, results: Results, folder: Path, earlier: Path, n_processes: int) -> None:
        self._results, self._folder = results, folder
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
                self._pending[name] = pool.submit(_draw, name, folder, earlier)
            self._pool = pool
        except Exception as error:
            self._pending, self._faults = {}, {"all": error}

    def finish(self) -> Drawn:
        """Wait for our figures, and then make the user's."""
        for name, future in self._pending.items():
            if error := future.exception():
                self._faults[name] = error
        if self._pending:
            self._pool.shutdown()
        done = self._pending.keys() - self._faults.keys()
        drawn = Drawn({name: text for name, text in self._captions.items() if name in done}, [], [])
        if self._faults:
            cause = without_paths(faults.describe(next(iter(self._faults.values()))))
            drawn.notes.append(
                f"Figures that could not be drawn: {', '.join(self._faults)} ({cause})."
            )
        for figure in self._results.study.custom_figures:
            # A process for each, so that none draws into another's axes, or can crash the run.
            with ProcessPoolExecutor(1) as pool:
                made = pool.submit(_make_custom, self._results, figure, self._folder)
            if error := made.exception():
                cause = (
                    str(error)
                    if isinstance(error, faults.ContractError)
                    else faults.describe(error)
                )
                drawn.notes.append(f"figures.{figure.name} is left out: {without_paths(cause)}.")
            elif table := made.result():
                drawn.tables.append(table)
            else:
                drawn.captions[figure.name] = figure.title, ""
        return drawn
