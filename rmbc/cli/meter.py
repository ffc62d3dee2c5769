"""One progress bar for all of a study's fits, read from the files that the jobs append to."""

import contextlib
import csv
import gzip
import re
import shutil
import statistics
import time
import zlib
from collections import defaultdict
from pathlib import Path

from tqdm import tqdm

from rmbc.study.notice import Notice

_SECONDS = re.compile(rb'"seconds": ([0-9.e-]+)')
_OVERHEAD = 0.005  # seconds to generate, score and store one fit
_LINES_IN_A_LOG = 4


def _frozen_seconds(files: list[str]) -> dict[str, float]:
    """Give each method's mean time in the frozen runs, as a first guess."""
    times = defaultdict(list)
    for file in files:
        with (
            contextlib.suppress(OSError, EOFError, ValueError, KeyError, zlib.error),
            gzip.open(file, "rt", encoding="utf-8", newline="") as lines,
        ):
            for row in csv.DictReader(lines):
                times[row["method"]].append(float(row["seconds"] or 0))
    return {method: statistics.fmean(seconds) for method, seconds in times.items()}


class Meter:
    """Counts the stored fits. The time left allows for the methods' unlike speeds."""

    def __init__(self, notice: Notice) -> None:
        self._batches = {Path(path): content for path, content in notice.batches.items()}
        self._guesses = _frozen_seconds(notice.frozen_rows)
        self._done, self._read = dict.fromkeys(self._batches, 0), dict.fromkeys(self._batches, 0)
        self._seconds: dict[str, list[float]] = defaultdict(list)
        self._total = sum(count for _, count in self._batches.values())
        self._count()
        self._seconds.clear()  # of an earlier run
        self._began: float | None = None
        self._reported = self._quarter()
        columns, rows = shutil.get_terminal_size()
        self._bar = tqdm(
            total=self._total,
            bar_format="{n:,}/{total:,} fits |{bar}| {elapsed}, {desc}",
            disable=None if self._total else True,
            leave=False,
            ncols=min(columns - 1, 100),
            nrows=rows,
        )

    def _quarter(self) -> int:
        return _LINES_IN_A_LOG * sum(self._done.values()) // max(self._total, 1)

    def _count(self) -> None:
        for path, (method, count) in self._batches.items():
            if self._done[path] == count:
                continue
            finished = path.exists()
            with contextlib.suppress(OSError), path.with_suffix(".partial").open("rb") as journal:
                journal.seek(self._read[path])
                lines = journal.read().rpartition(b"\n")[0]
                self._read[path] += len(lines)
                self._done[path] = min(self._done[path] + lines.count(b'"status": '), count)
                self._seconds[method] += map(float, _SECONDS.findall(lines))
            self._done[path] = count if finished else self._done[path]

    def _time_left(self) -> str:
        seen = {method: times for method, times in self._seconds.items() if times}
        if sum(self._done.values()) == self._total:
            return "writing the report"
        if self._began is None or not seen:
            return "trying and compiling the methods"
        means = self._guesses | {name: statistics.fmean(times) for name, times in seen.items()}
        usual = statistics.fmean(means[name] for name in seen)
        spent = sum(sum(times) + _OVERHEAD * len(times) for times in seen.values())
        left = sum(
            (count - self._done[path]) * (means.get(method, usual) + _OVERHEAD)
            for path, (method, count) in self._batches.items()
        )
        return f"about {tqdm.format_interval(left / spent * (time.monotonic() - self._began))} left"

    def update(self) -> None:
        """Redraw the bar; or, where there is no terminal, print a line at each quarter."""
        if not any(self._seconds.values()):
            self._began = time.monotonic()
        self._count()
        done = sum(self._done.values())
        if not self._bar.disable:
            self._bar.n = done
            self._bar.set_description_str(self._time_left())
        elif self._quarter() > self._reported:
            self._reported = self._quarter()
            print(f"{done:,}/{self._total:,} fits, {self._time_left()}", flush=True)

    def close(self) -> None:
        """Take the bar off the terminal."""
        self._bar.close()
