"""One progress bar for all of a study's fits, read from the journals that the jobs append to."""

import contextlib
import shutil
import time

from tqdm import tqdm

from rmbc.study.notice import Notice

_LINES_IN_A_LOG = 4


class Meter:
    """Counts the new fits. The methods take turns, so the pace so far tells the time left."""

    def __init__(self, notice: Notice) -> None:
        self._read, self._total = dict(notice.journals), notice.fits_to_do
        self._done = self._quarters = 0
        self._began = time.monotonic()
        columns, rows = shutil.get_terminal_size()
        self._bar = tqdm(
            total=self._total,
            bar_format="{n:,}/{total:,} fits |{bar}| {elapsed}, {desc}",
            disable=None if self._total else True,
            leave=False,
            ncols=min(columns - 1, 100),
            nrows=rows,
        )

    def _count(self) -> None:
        for path, start in self._read.items():
            with contextlib.suppress(OSError), open(path, "rb") as journal:
                journal.seek(start)
                lines = journal.read().rpartition(b"\n")[0]
                self._read[path] += len(lines)
                self._done = min(self._done + lines.count(b'"status": '), self._total)

    def _time_left(self) -> str:
        if self._done == self._total:
            return "writing the report"
        if not self._done:
            return "trying and compiling the methods"
        pace = (time.monotonic() - self._began) / self._done
        return f"about {tqdm.format_interval(pace * (self._total - self._done))} left"

    def update(self) -> None:
        """Redraw the bar; or, where there is no terminal, print a line at each quarter."""
        if not self._done:
            self._began = time.monotonic()
        self._count()
        quarters = _LINES_IN_A_LOG * self._done // max(self._total, 1)
        if not self._bar.disable:
            self._bar.n = self._done
            self._bar.set_description_str(self._time_left())
        elif quarters > self._quarters:
            self._quarters = quarters
            print(f"{self._done:,}/{self._total:,} fits, {self._time_left()}", flush=True)

    def close(self) -> None:
        """Take the bar off the terminal."""
        self._bar.close()
