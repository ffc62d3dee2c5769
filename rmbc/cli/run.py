"""`rmbc run`: Snakemake with its output in a log, and on the terminal only what matters."""

import argparse
import contextlib
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from rmbc.io.files import SHIPPED, UserError, read_both_ends
from rmbc.study import processes
from rmbc.study.config.yaml_io import check_configfile
from rmbc.study.progress import NOTICE_VARIABLE, PLAN_FILE, Meter, Notice

_SECONDS_BETWEEN_REFRESHES = 0.3
_MAX_LINES = 8
_MAX_MESSAGES = 20
_MAX_LINE_LENGTH = 2000
# Our modules come first, since Snakemake puts the user's folder at the head of sys.path.
_SNAKEMAKE = """
import rmbc._process_settings as settings; settings.collect_seldom(); settings.stop_once()
import rmbc.study.session, snakemake.cli; snakemake.cli.main()
"""
# With these, a dry run shows all that Snakemake prints.
_DETAILED = {"-p", "--printshellcmds", "--verbose", "--debug-dag"}
_SNAKEFILES = ("Snakefile", "snakefile", "workflow/Snakefile", "workflow/snakefile")


def _command(words: list[str]) -> list[str]:
    snakefile = (
        [] if any(map(os.path.isfile, _SNAKEFILES)) else ["-s", SHIPPED / "workflow/Snakefile"]
    )
    # The study locks its own folder, and resumes from what a killed job has left.
    flags = [*map(str, snakefile), "--rerun-incomplete", "--nolock"]
    return [sys.executable, "-P", "-c", _SNAKEMAKE, *flags, *words]


def _check_configfiles(words: list[str]) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--configfile", "--configfiles", nargs="*", type=Path, default=[])
    for path in parser.parse_known_args(words)[0].configfile:
        if not (path.suffix or path.exists()):
            raise UserError(f"{path} is not a file. If it is a target, put it before --configfile.")
        check_configfile(path)


def _cache_variables(scratch: Path) -> dict[str, str]:
    """Give the run a temporary cache folder if the user's is unusable. Snakemake needs one."""
    try:
        folder = platformdirs.user_cache_path(ensure_exists=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        if not os.environ.get("RMBC_CACHE_DIR"):
            print(
                "The home folder is not writable, so each run compiles anew. "
                "Set RMBC_CACHE_DIR to a writable folder.",
                file=sys.stderr,
            )
        return {"XDG_CACHE_HOME": str(scratch / "cache"), "MPLCONFIGDIR": str(scratch / "plots")}
    return {}


def _starting_with(word: str, lines: list[str]) -> list[str]:
    return list(dict.fromkeys(line for line in lines if line.startswith(f"{word}: ")))


def _cause(lines: list[str]) -> list[str]:
    """Return the lines that say why a run failed: our error, any exception, or the log's end."""
    for heading, message in itertools.pairwise(lines):
        if heading.startswith("StudyError"):
            return [f"Error: {message}"]
    raised = [
        line
        for place, text in enumerate(lines)
        if re.match(r"[\w.]*(Error|Exception)(:| in file)", text)
        for line in lines[place : place + 1 + text.endswith(":")]
    ]
    return (_starting_with("Error", lines) or raised or lines[-_MAX_LINES:])[:_MAX_LINES]


def _conclude(notice: Notice, lines: list[str], told: list[str], status: int) -> None:
    closing, log = Path(notice.closing_file), os.path.relpath(notice.log_file)
    for line in [line for line in _starting_with("Warning", lines) if line not in told][:3]:
        print(line, file=sys.stderr)
    outcome = Path(notice.outcome_file)
    if closing.exists():
        print("\n" + closing.read_text(encoding="utf-8"), flush=True)
    if outcome.exists():
        print(outcome.read_text(encoding="utf-8"), end="", flush=True)
    if status:
        # A check that failed has said all that there is to say.
        more = [] if outcome.exists() else [f"Snakemake's output is in {log}."]
        print(*_cause(lines), *more, sep="\n", file=sys.stderr)
    elif not (closing.exists() or outcome.exists()):
        print(f"Done. The results are in {os.path.relpath(notice.folder)}.")


class _Run:
    """Snakemake's process. Its output goes to a scratch file, and from there to the run's log."""

    def __init__(self, words: list[str], scratch: Path, mark: dict[str, str]) -> None:
        self.output, self._notice_file = scratch / "output", scratch / "notice.json"
        self.notice: Notice | None = None
        self.meter: Meter | None = None
        self.told: list[str] = []
        self._logged = 0
        with self.output.open("wb") as output:
            self.process = subprocess.Popen(
                _command(words),
                stdout=output,
                stderr=subprocess.STDOUT,
                env=os.environ
                | {NOTICE_VARIABLE: str(self._notice_file), "PYTHONUTF8": "1"}
                | _cache_variables(scratch)
                | mark,
            )

    def refresh(self) -> None:
        """Bring the log, the jobs' messages and the progress bar up to date."""
        # The notice comes a second time when the number of fits is known.
        if not (self.notice and self.notice.fits_to_do) and self._notice_file.exists():
            is_first, self.notice = (
                not self.notice,
                Notice(**json.loads(self._notice_file.read_bytes())),
            )
            if is_first:
                print(self.notice.announcement, flush=True)
                Path(self.notice.log_file).write_bytes(b"")
            self.meter = Meter(self.notice.fits_to_do)
        if self.notice and self.meter:
            with self.output.open("rb") as output, open(self.notice.log_file, "ab") as log:
                output.seek(self._logged)
                shutil.copyfileobj(output, log)
                self._logged = output.tell()
            with contextlib.suppress(OSError):
                text = Path(self.notice.messages_file).read_text("utf-8", "replace")
                for line in text.split("\n")[len(self.told) : -1]:
                    self.told.append(line)
                    if len(self.told) <= _MAX_MESSAGES:
                        self.meter.print(line)
            self.meter.add(self.notice.count_new_fits())

    def wait(self) -> int:
        """Follow the process to its end, and return its status."""
        while True:
            try:
                return self.process.wait(_SECONDS_BETWEEN_REFRESHES)
            except subprocess.TimeoutExpired:
                continue
            finally:
                self.refresh()

    def stop(self) -> None:
        """Stop the process if it is still running, and wait until it has cancelled its jobs."""
        self.process.send_signal(signal.SIGUSR1)  # see `stop_once`
        self.process.wait()
        if self.meter:
            self.meter.close()


@contextlib.contextmanager
def _stopping_like_ctrl_c() -> Iterator[None]:
    """Treat SIGTERM and a closed terminal as Ctrl-C, unless they are ignored, as under nohup."""
    numbers = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]
    previous = {
        number: signal.signal(number, signal.default_int_handler)
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _usage_error(line: str) -> str:
    message = line.partition("error: ")[2]
    if re.search(r"--executor.*invalid choice: .slurm", message):
        return "Slurm needs a plugin. In a clone of rmbc, install it with: pip install '.[slurm]'"
    return message


def run(words: list[str]) -> int:
    """Run Snakemake with these arguments, and return its exit status."""
    _check_configfiles(words)
    with tempfile.TemporaryDirectory(prefix="rmbc-run-") as scratch, processes.guarded() as mark:
        running = _Run(words, Path(scratch), mark)
        with _stopping_like_ctrl_c():
            try:
                status = running.wait()
            finally:
                running.stop()
        plan = Path(scratch, PLAN_FILE)
        if plan.exists() and not status and not _DETAILED & set(words):
            print(plan.read_text(encoding="utf-8"), "Add -p to see Snakemake's jobs.", sep="\n")
            return 0
        with running.output.open("rb") as output:
            if not (running.notice or status):  # a dry run or the like, whose output is its purpose
                sys.stdout.writelines(line.decode(errors="replace") for line in output)
                return 0
            text = read_both_ends(output)
    lines = [line[:_MAX_LINE_LENGTH] for line in text.splitlines() if line.strip()]
    if running.notice:
        _conclude(running.notice, lines, running.told, status)
    elif re.search("^usage: ", text, re.MULTILINE):
        print("Error:", _usage_error(lines[-1]), file=sys.stderr)
    else:
        print(*_cause(lines), sep="\n", file=sys.stderr)
    return status if status >= 0 else 128 - status
