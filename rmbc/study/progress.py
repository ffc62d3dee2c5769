"""How far a run's fits have got, as a bar on a terminal or as a few lines in a log."""

import contextlib
import shutil
import time
from dataclasses import dataclass

from tqdm import tqdm

# The environment variable with the path to which a run writes its Notice, as JSON.
NOTICE_VARIABLE = "RMBC_NOTICE"


@dataclass
class Notice:
    """What a run tells `rmbc run` as it starts. All paths are absolute.

    `journals` has, for each journal that will get new fits, the bytes that are already counted.
    """

    announcement: str
    folder: str
    closing_file: str
    log_file: str
    journals: dict[str, int]
    fits_to_do: int

    def count_new_fits(self) -> int:
        """Return the number of fits that were stored since the last call, on any machine."""
        count = 0
        for path, start in self.journals.items():
            with contextlib.suppress(OSError), open(path, "rb") as journal:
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

    def close(self) -> None:
        """Take the bar off the terminal."""
        self._bar.close()
