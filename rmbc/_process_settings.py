"""Settings for the processes that are ours. A library must leave these alone."""

import atexit
import contextlib
import gc
import os
import signal
import sys


def collect_seldom() -> None:
    """Save the collections that imports and rows of text set off, and the last one at the exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def draw_without_a_screen() -> None:
    """Override MPLBACKEND. matplotlib refuses to load if that names a backend which we lack."""
    if "matplotlib" not in sys.modules:
        os.environ["MPLBACKEND"] = "agg"


def stop_once() -> None:
    """Raise KeyboardInterrupt at the first request to stop, and let no later one disturb the rest.

    That rest may be to cancel a cluster's jobs. A terminal signals our children itself. SIGUSR1
    comes to us alone, so it is passed on to the children that we have at that moment.
    """
    import psutil  # noqa: PLC0415 (only Snakemake's process needs it)

    # A script's background job and its children ignore SIGINT, so they need SIGTERM.
    passed_on = (
        signal.SIGTERM if signal.getsignal(signal.SIGINT) == signal.SIG_IGN else signal.SIGINT
    )
    requests = signal.SIGINT, signal.SIGHUP, signal.SIGUSR1
    heeded = [number for number in requests if signal.getsignal(number) != signal.SIG_IGN]

    def stop(received: int, frame: object) -> None:
        for number in heeded:
            signal.signal(number, lambda *_: None)
        if received == signal.SIGUSR1:
            for child in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    child.send_signal(passed_on)
        raise KeyboardInterrupt

    for number in heeded:
        signal.signal(number, stop)
