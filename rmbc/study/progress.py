"""What a run tells its user while it goes on: messages, and how far the fits have got.

Snakemake and its jobs append *events* to one file, each as a line of JSON, `[kind, value]`.
`rmbc run` shows them, and keeps all else that is printed for the log.
"""

import contextlib
import json
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

EVENTS_VARIABLE = "RMBC_EVENTS"
FIRST_REMINDER_SECONDS = 10


def send(kind: str, value: object) -> None:
    """Append an event."""
    if path := os.environ.get(EVENTS_VARIABLE):
        with contextlib.suppress(OSError), open(path, "a", encoding="ascii") as file:
            file.write(json.dumps([kind, value]) + "\n")


def events_in(path: Path) -> Iterator[tuple[str, Any]]:
    """Yield the events of a file so far."""
    with contextlib.suppress(OSError), path.open("rb") as lines:
        for line in lines:
            with contextlib.suppress(ValueError):  # it is still being written
                yield json.loads(line)


def move_events(path: Path) -> None:
    """Go on in this file, which a cluster's jobs can reach. A reader follows a link to it."""
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"")
    first = Path(os.environ.get(EVENTS_VARIABLE, path))
    if first.name != path.name:  # or it is that of another run in this process
        path.write_bytes(first.read_bytes())
        first.unlink()
        first.symlink_to(path.resolve())
    os.environ[EVENTS_VARIABLE] = str(path.resolve())


def tell(line: str, kind: str = "message") -> None:
    """Show a line to the user, even if the job's output goes to a log."""
    print(line, file=sys.stderr, flush=True)
    send(kind, line)


def conclude(text: str, kind: str = "outcome") -> None:
    """Show a step's outcome to the user when the run ends, or its "findings" at once."""
    print(text, flush=True)
    send(kind, text)


@contextlib.contextmanager
def reminding(what: str, hint: str) -> Iterator[None]:
    """Say what the run is waiting for if the block takes long, at ever longer intervals."""
    done = threading.Event()

    def remind() -> None:
        waited, due = 0, FIRST_REMINDER_SECONDS
        while not done.wait(due - waited):
            tell(f"Waiting for {what} ({due} s so far). {hint}")
            waited, due = due, 6 * due

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def count_new_fits(journals: dict[str, int]) -> int:
    """Count the fits stored since the last call. `journals` has the bytes counted of each."""
    count = 0
    for path, start in journals.items():
        with contextlib.suppress(OSError), open(path, "rb") as journal:
            if journal.seek(0, os.SEEK_END) < start:  # a forced job has emptied it
                start = journals[path] = 0
            journal.seek(start)
            whole_lines = journal.read().rpartition(b"\n")[0]
            journals[path] += len(whole_lines)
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
            return "starting the methods"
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
