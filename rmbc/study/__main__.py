"""The steps that the workflow's rules run: python -m rmbc.study STEP STUDY.json LOG [ARGUMENT ...].

Each step imports what it needs, since a job pays for every import. See also `standby`.
"""
# ruff: noqa: PLC0415

import contextlib
import functools
import importlib
import io
import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from rmbc._process_settings import collect_seldom, draw_without_a_screen
from rmbc.io.files import UserError, write_text
from rmbc.study import processes, standby
from rmbc.study.design import Study, batches
from rmbc.study.outputs import REPORT, outputs
from rmbc.study.progress import conclude, send, tell


def _fit(study: Study, first: str | int, last: str | int, threads: str) -> None:
    from rmbc.study.run.jobs import run_batch

    run_batch(study, range(int(first), int(last) + 1), int(threads))


def _fit_all(study: Study, threads: str) -> None:
    """Fit every batch. No rule runs this; `rmbc.study.compare` and `recheck` do."""
    for batch in batches(study):
        _fit(study, batch[0], batch[-1], threads)


def _repeat(study: Study, file: str, threads: str) -> None:
    """Answer `repeat`. No rule runs this."""
    from rmbc.study.run.repeat import answer

    answer(study, Path(file), int(threads))


def _report(study: Study, message_file: str, figures: str, threads: str) -> None:
    from rmbc.study.analysis.collect import collect
    from rmbc.study.analysis.results import Results
    from rmbc.study.report.html import write_report

    results = Results.of(study, *collect(study))
    show = functools.partial(conclude, kind="findings") if study.shows_findings else None
    message = write_report(results, min(int(threads), os.cpu_count() or 1), show)
    if names := ", ".join(results.failed_everywhere):
        conclude(message.rpartition("\n")[2] if show else f"\n{message}")
        raise UserError(f"Every fit of {names} failed. 'rmbc replay' shows a traceback.")
    write_text(Path(message_file), message)
    # For `snakemake --report`, in a folder that Snakemake may delete.
    Path(figures).mkdir(exist_ok=True)
    for name in outputs(study.folder, REPORT).present():
        if name.endswith(".png"):
            shutil.copy(study.folder / name, figures)


def _freeze(study: Study) -> None:
    from rmbc.study.analysis.freezing import freeze

    freeze(study)


def _regression(study: Study, threads: str) -> None:
    from rmbc.study.analysis.regression import check_regression

    check_regression(study, int(threads))


def _datasets(study: Study) -> None:
    from rmbc.study.export import export

    export(study)


def _download(study: Study, target: str) -> None:
    from rmbc.study.phytoplankton import download

    download(Path(target))


def _phytoplankton(study: Study, data_file: str) -> None:
    from rmbc.study.phytoplankton import run

    run(study, Path(data_file))


_STEPS: list[Callable[..., None]] = [
    *(_fit, _report),
    *(_fit_all, _repeat, _freeze, _regression, _datasets, _download, _phytoplankton),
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
    """Run one step, and return its exit status. Known kinds of error get no traceback."""
    steps = {function.__name__.lstrip("_"): function for function in _STEPS}
    try:
        steps[step](Study.read(Path(study_file)), *arguments)
    except UserError as error:
        tell(f"Error: {error}", "error")
    except OSError as error:
        tell(f"Error: {error}. Finished fits are kept: fix that, and run again.", "error")
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        send("error", f"{type(error).__name__}: {error}")
        raise
    else:
        return 0
    return 1


def _get_ready(step: str, *arguments: str) -> None:
    """Do the part of a step that needs no result of an earlier one."""
    if step == "fit":
        from rmbc.study.cache.fingerprint import distributions
        from rmbc.study.run import jobs, pool

        pool.start_server(with_sklearn=True)
        jobs.environment()
        distributions()
        return
    from rmbc.study.analysis import frozen

    frozen.read_ahead(Study.read(Path(*arguments)))
    for module in ("analysis.collect", "report.html", "report.figures"):
        if not standby.has_job():  # or the numbers would wait for matplotlib
            importlib.import_module(f"rmbc.study.{module}")


def _main(words: list[str]) -> int:
    is_standby = words[0] == standby.COMMAND
    if not is_standby and (status := standby.hand_over(*words)) is not None:
        return status
    collect_seldom()
    draw_without_a_screen()
    guard = processes.Guard()  # never dismissed, so that whatever this step leaves behind is ended
    os.environ.update(guard.mark)
    if is_standby:
        try:
            with contextlib.suppress(Exception):  # the step meets it again, and reports it
                _get_ready(*words[1:])
            words = standby.wait_for_job()
        except KeyboardInterrupt:
            return 130
    step, study_file, log_file, *arguments = words
    log = open(log_file, "w", encoding="utf-8", errors="replace")  # noqa: SIM115 (open until the exit)
    sys.stdout, sys.stderr = _Tee(sys.stdout, log), _Tee(sys.stderr, log)
    return _run(step, study_file, *arguments)


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
