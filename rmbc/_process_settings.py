"""Settings for the processes that are ours. A library must leave these alone."""

import atexit
import gc
import os
import sys


def collect_seldom() -> None:
    """Save the collections that imports and rows of text set off, and the last one at the exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def draw_without_a_screen() -> None:
    """Override MPLBACKEND. matplotlib refuses to load if that names a backend which we lack."""
    if "matplotlib" not in sys.modules:
        os.environ["MPLBACKEND"] = "agg"
