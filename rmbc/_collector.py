"""Python's garbage collector, in the processes that are ours. A library must leave it alone."""

import atexit
import gc


def collect_seldom() -> None:
    """Save the collections that imports and rows of text set off, and the last one at the exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
