"""One line on a terminal that says what a slow command is doing, and for how long."""

import contextlib
import logging
import shutil
import threading
from collections.abc import Callable, Iterator

from numba.core import event
from tqdm import tqdm

QUIET_SECONDS = 2.0
TICK_SECONDS = 0.25


class _Compiling(event.Listener):
    """Knows whether numba is compiling, which one kernel does inside another."""

    depth = 0

    def on_start(self, event: object) -> None:
        self.depth += 1

    def on_end(self, event: object) -> None:
        self.depth -= 1


class _LastMessage(logging.Handler):
    """Keeps what a search has last said of its progress."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text = f": {record.getMessage()}"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that names the current stage. No fit knows how much of it is left."""
    columns, rows = shutil.get_terminal_size()  # tqdm alone draws nothing where the size is 0
    line = tqdm(
        bar_format="{desc} [{elapsed}]",
        delay=QUIET_SECONDS,
        leave=False,
        disable=None,
        ncols=columns - 1,
        nrows=rows,
    )
    stages, compiling, done = [""], _Compiling(), threading.Event()

    search, log = _LastMessage(), logging.getLogger("rmbc.search")
    log.setLevel(logging.INFO)
    log.addHandler(search)

    def begin(stage: str) -> None:
        stages.append(stage)
        search.text = ""

    def tick() -> None:
        while not done.wait(TICK_SECONDS):
            remark = ": compiling, which is needed only once" if compiling.depth else search.text
            line.set_description_str(stages[-1] + remark, refresh=False)
            line.update()

    ticker = threading.Thread(target=tick, daemon=True)
    with line, event.install_listener("numba:compile", compiling):
        ticker.start()
        try:
            yield begin
        finally:
            log.removeHandler(search)
            log.setLevel(logging.NOTSET)
            done.set()
            ticker.join()
