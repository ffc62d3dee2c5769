"""How far a run's fits have got, as a bar on a terminal or as a few lines in a log."""

import contextlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

from tqdm import tqdm

# The environment variable with the path to which a run writes its Notice, as JSON.
NOTICE_VARIABLE = "RMBC_NOTICE"
# A dry run writes its plan to this file beside it instead.
PLAN_FILE = "plan.txt"
# The variable with the file to which the jobs append the lines that `rmbc run` shows at once.
MESSAGES_VARIABLE = "RMBC_MESSAGES"
# And the one with the file for what `freeze` and `regression` found, which it shows at the end.
OUTCOME_VARIABLE = "RMBC_OUTCOME"
FIRST_REMINDER_SECONDS = 10


def _append(variable: str, text: str) -> None:
    if path := os.environ.get(variable):
        with contextlib.suppress(OSError), open(path, "a", encoding="utf-8") as file:
            file.write(text + "\n")


def tell(line: str) -> None:
    """Show a line to the user, even if the job's output goes to a log."""
    print(line, file=sys.stderr, flush=True)
    _append(MESSAGES_VARIABLE, line)


def conclude(text: str) -> None:
    """Show a step's outcome to the user when the run ends."""
    print(text, flush=True)
    _append(OUTCOME_VARIABLE, text)


@contextlib.contextmanager
def reminding(what: str, hint: str, patient: bool = False) -> Iterator[None]:
    """Say what the run is waiting for if the block takes long, at ever longer intervals."""
    done = threading.Event()

    def remind() -> None:
        waited, due = 0, FIRST_REMINDER_SECONDS * (6 if patient else 1)
        while not done.wait(due - waited):
            tell(f"Waiting for {what} ({due} s so far). {hint}")
            waited, due = due, 6 * due

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@dataclass
class Notice:
    """What a run tells `rmbc run` as it starts. All paths are absolute.

    `journals` has, for each journal that will get new fits, the bytes that are already counted.
    """

    announcement: str
    folder: str
    closing_file: str
    log_file: str
    messages_file: str
    outcome_file: str
    journals: dict[str, int]
    fits_to_do: int

    def count_new_fits(self) -> int:
        """Return the number of fits that were stored since the last call, on any machine."""
        count = 0
        for path, start in self.journals.items():
            with contextlib.suppress(OSError), open(path, "rb") as journal:
                if journal.seek(0, os.SEEK_END) < start:  # a forced job has emptied it
                    start = self.journals[path] = 0
                journal.seek(start)
                whole_lines = journal.read().rpartition(b"\n")[0]
                self.journals[path] += len(whole_lines)
                count += whole_lines.count(b'"status": ')
        return count


class Meter:
    """Shows the fits done. The methods take turns, so the pace so far predicts the time left."""

    def __init__(self, total: int, lines_in_a_log: int = 4) -> None:
        self._total, self._lines_in_a_log = total, lines_in_a_log
        self._done = self._lines = 0
        self._began = time.monotonic()
        columns, rows = shutil.get_terminal_size()
        self._bar = tqdm(
            total=total,
            bar_format="{n:,}/{total:,} fits |{bar}| {elapsed}, {desc}",
            disable=None if total else True,
            leave=False,
            ncols=min(columns - 1, 100),
            nrows=rows,
        )

    def _time_left(self) -> str:
        if self._done == self._total:
            return "done"
        if not self._done:
            return "trying and compiling the methods"
        pace = (time.monotonic() - self._began) / self._done
        return f"about {tqdm.format_interval(pace * (self._total - self._done))} left"

    def add(self, fits: int) -> None:
        """Count more fits. Redraw the bar, or without a terminal print a line now and then."""
        if not self._done:
            self._began = time.monotonic()
        self._done = min(self._done + fits, self._total)
        lines = self._lines_in_a_log * self._done // max(self._total, 1)
        if not self._bar.disable:
            self._bar.n = self._done
            self._bar.set_description_str(self._time_left())
        elif lines > self._lines:
            self._lines = lines
            print(f"{self._done:,}/{self._total:,} fits, {self._time_left()}", flush=True)

    def print(self, line: str) -> None:
        """Print a line above the bar."""
        self._bar.clear()
        print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        """Take the bar off the terminal."""
        self._bar.close()
