"""`rmbc run`: Snakemake with its output in a log, and on the terminal only what matters."""

import argparse
import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

from rmbc.io.files import SHIPPED, UserError, read_both_ends
from rmbc.study import processes
from rmbc.study.config.yaml_io import read_settings, read_yaml
from rmbc.study.progress import EVENTS_VARIABLE, Meter, count_new_fits, events_in

_SECONDS_BETWEEN_REFRESHES = 0.1
_MAX_LINES = 8
_MAX_MESSAGES = 20
_MAX_LINE_LENGTH = 2000
# Our modules come first, since Snakemake puts the user's folder at the head of sys.path.
_SNAKEMAKE = """
import rmbc._process_settings as settings; settings.collect_seldom(); settings.stop_once()
import rmbc.study.standby as standby; standby.start("fit")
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


def _checked(words: list[str]) -> list[str]:
    """Check the configuration's options, and join repeated ones. Snakemake would keep the last."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--configfile", "--configfiles", nargs="*", action="extend", default=[])
    parser.add_argument("--config", "-C", nargs="*", action="extend", default=[])
    given, others = parser.parse_known_args(words)
    read_settings(given.config)
    for path in map(Path, given.configfile):
        if not (path.suffix or path.exists()):
            raise UserError(f"{path} is not a file. If it is a target, put it before --configfile.")
        read_yaml(path, for_snakemake=True)
    options = [word for name, each in vars(given).items() if each for word in (f"--{name}", *each)]
    end = others.index("--") if "--" in others else len(others)
    return [*others[:end], *options, *others[end:]]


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


class _Run:
    """Snakemake's process. Its output goes to a scratch file, and from there to the run's log.

    `events` has by kind what the run has sent; see `rmbc.study.progress`.
    """

    def __init__(self, words: list[str], scratch: Path, mark: dict[str, str]) -> None:
        self.output, self._events_file = scratch / "output", scratch / "events"
        self._events_file.touch()
        self.events: dict[str, list[Any]] = defaultdict(list)
        self.meter, self._journals = Meter(0), dict[str, int]()
        self.log: Path | None = None
        self._logged = self._n_events = 0
        with self.output.open("wb") as output:
            self.process = subprocess.Popen(
                _command(words),
                stdout=output,
                stderr=subprocess.STDOUT,
                env=os.environ
                | {EVENTS_VARIABLE: str(self._events_file), "PYTHONUTF8": "1"}
                | _cache_variables(scratch)
                | mark,
            )

    def _take(self, kind: str, value: Any) -> None:
        self.events[kind].append(value)
        if kind == "folder":
            self.log = Path(value, "logs", "snakemake.log")
            self.log.write_bytes(b"")
        elif kind == "announcement":
            print(value, flush=True)
        elif kind == "findings":
            self.meter.add(count_new_fits(self._journals))
            self.meter.close()
            print(value, flush=True)
        elif kind == "fits":
            self.meter, self._journals = Meter(value[0]), value[1]
        elif kind == "message" and len(self.events[kind]) <= _MAX_MESSAGES:
            self.meter.print(value)

    def refresh(self) -> None:
        """Bring the messages, the progress bar and the log up to date."""
        for kind, value in itertools.islice(events_in(self._events_file), self._n_events, None):
            self._n_events += 1
            if value not in self.events[kind]:  # each of a cluster's jobs reads the study again
                self._take(kind, value)
        self.meter.add(count_new_fits(self._journals))
        if self.log:
            with self.output.open("rb") as output, self.log.open("ab") as log:
                output.seek(self._logged)
                shutil.copyfileobj(output, log)
                self._logged = output.tell()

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
        self.meter.close()

    def cause(self) -> list[str]:
        """Return why the run failed: our errors, Snakemake's, or else the end of its output."""
        if errors := self.events["error"] or self.events["Snakemake's error"][:2]:
            return [error[:_MAX_LINE_LENGTH] for error in errors[:_MAX_LINES]]
        with self.output.open("rb") as output:
            text = read_both_ends(output)
        lines = [line[:_MAX_LINE_LENGTH] for line in text.splitlines() if line.strip()]
        if self.process.returncode != 2 or self.log or not lines:  # 2 is argparse's status
            return lines[-_MAX_LINES:]
        if "--executor" in lines[-1] and "invalid choice: 'slurm" in lines[-1]:
            return ["Error: Slurm needs a plugin. In a clone of rmbc, run: pip install '.[slurm]'"]
        return [f"Error: {lines[-1].partition('error: ')[2]}"]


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


def run(words: list[str]) -> int:
    """Run Snakemake with these arguments, and return its exit status."""
    words = _checked(words)
    with tempfile.TemporaryDirectory(prefix="rmbc-run-") as scratch, processes.guarded() as mark:
        running = _Run(words, Path(scratch), mark)
        with _stopping_like_ctrl_c():
            try:
                status = running.wait()
            finally:
                running.stop()
        events, log = running.events, running.log
        shown = "".join(f"{text}\n" for text in events["findings"])
        for text in (*events["closing"], *events["outcome"]):
            print(text.removeprefix(shown), flush=True)
        if status:
            # A check that failed has said all that there is to say.
            is_told = events["outcome"] or not log
            more = [] if is_told else [f"Snakemake's output is in {os.path.relpath(str(log))}."]
            print(*running.cause(), *more, sep="\n", file=sys.stderr)
        elif events["plan"] and not _DETAILED & set(words):
            print(*events["plan"], "Add -p to see Snakemake's jobs.", sep="\n")
        elif not log:  # a dry run or the like, whose output is its purpose
            with running.output.open("rb") as output:
                sys.stdout.writelines(line.decode(errors="replace") for line in output)
        elif not (events["closing"] or events["outcome"]):
            print(f"Done. The results are in {os.path.relpath(log.parents[1])}.")
    return status if status >= 0 else 128 - status
