"""The steps that the workflow's rules run: python -m rmbc.study STEP STUDY.json LOG [ARGUMENT ...].

Each step imports what it needs, since a job pays for every import.
"""
# ruff: noqa: PLC0415

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from rmbc._collector import collect_seldom
from rmbc.io.files import UserError, write_text
from rmbc.study.design.model import TRUTH, Method
from rmbc.study.design.plan import Batch, batches, method_at
from rmbc.study.design.study import Study


def _try(study: Study, method: Method) -> None:
    if method.name != TRUTH:  # whose code every other method's trial runs
        from rmbc.study.fitting.jobs import trial

        trial(study, method)


def _trial(study: Study, marker: str) -> None:
    _try(study, method_at(study, Path(marker).parent))
    write_text(Path(marker), "")


def _fit(study: Study, batch_file: str, threads: str) -> None:
    from rmbc.study.fitting.jobs import run_batch

    run_batch(study, Batch.at(study, Path(batch_file)), int(threads))


def _fit_all(study: Study, threads: str) -> None:
    from rmbc.study.fitting.jobs import run_batch

    for method in study.fitted_methods:
        _try(study, method)
    for batch in batches(study):
        run_batch(study, batch, int(threads))


def _summarise(study: Study) -> None:
    from rmbc.study.analysis.collect import collect
    from rmbc.study.analysis.summing_up import write_results
    from rmbc.study.fitting.store import discard_leftovers

    write_results(study, study.folder, *collect(study))
    for batch in batches(study):
        discard_leftovers(batch)


def _tables(study: Study) -> None:
    from rmbc.study.analysis.results import Results
    from rmbc.study.report.markup import write_table
    from rmbc.study.report.tables import study_tables

    for table in study_tables(Results.read(study)):
        write_table(study.folder / "tables", table)


def _figures(study: Study, threads: str = "1") -> None:
    from rmbc.study.analysis.results import Results
    from rmbc.study.report.figures import write_figures

    write_figures(Results.read(study), int(threads))


def _report(study: Study) -> None:
    from rmbc.study.analysis.results import Results
    from rmbc.study.report.html import write_report

    write_report(Results.read(study))


def _conclude(study: Study, closing_file: str) -> None:
    from rmbc.study.analysis.results import Results
    from rmbc.study.report.closing import closing_message

    results = Results.read(study)
    message = closing_message(results)
    write_text(Path(closing_file), message)
    if results.failed_everywhere:
        print(message, flush=True)
        names = ", ".join(results.failed_everywhere)
        raise UserError(f"Every fit of {names} failed. 'rmbc replay' shows a traceback.")


def _freeze(study: Study) -> None:
    from rmbc.study.analysis.freezing import freeze

    freeze(study)


def _regression(study: Study, threads: str) -> None:
    from rmbc.study.analysis.regression import check_regression

    check_regression(study, int(threads))


def _download(study: Study, target: str) -> None:
    from rmbc.study.phytoplankton import download

    download(Path(target))


def _phytoplankton(study: Study, data_file: str) -> None:
    from rmbc.study.phytoplankton import run

    run(study, Path(data_file))


_STEPS: list[Callable[..., None]] = [
    *(_trial, _fit, _summarise, _tables, _figures, _report, _conclude),
    *(_fit_all, _freeze, _regression, _download, _phytoplankton),
]


class _Tee(io.TextIOBase):
    """Writes to a stream and to the step's log."""

    def __init__(self, *streams: TextIO) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return len(text)


def _run(step: str, study_file: str, *arguments: str) -> int:
    """Run one step, and give its exit status. A user's or the machine's fault gets one line."""
    steps = {function.__name__.lstrip("_"): function for function in _STEPS}
    try:
        steps[step](Study.read(Path(study_file)), *arguments)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
    except OSError as error:
        print(f"Error: {error}. Finished fits are kept: mend that, and run again.", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1


if __name__ == "__main__":
    collect_seldom()
    step, study_file, log_file, *arguments = sys.argv[1:]
    log = open(log_file, "w", encoding="utf-8", errors="replace")  # noqa: SIM115 (open until the exit)
    sys.stdout, sys.stderr = _Tee(sys.stdout, log), _Tee(sys.stderr, log)
    sys.exit(_run(step, study_file, *arguments))
