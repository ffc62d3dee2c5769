"""What the study's figures share. A method has one colour and one marker throughout."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rmbc import _canvas
from rmbc.study.analysis.results import Results
from rmbc.study.types import TRUTH

LINEAR_BELOW = {"mcr": 0.1, "mcr_ellipsoid": 0.1, "emcr": 0.1, "kld": 0.01, "sensitivity": 1.0}
PLAIN = ticker.FuncFormatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}"))
_LETTERS_IN_AN_INCH = 12


def style(results: Results, method: str) -> dict[str, Any]:
    """Give a method's colour and marker."""
    if method == TRUTH:
        return {"color": "#555555", "marker": "x"}
    # By the place in the configuration, which only_methods does not change, while colours last.
    names = [configured.name for configured in results.study.methods if configured.name != TRUTH]
    if len(names) > len(_canvas.COLOURS):
        names.sort(key=lambda name: name not in results.shown_methods)
    colour, marker = _canvas.style(names.index(method))
    return {"color": colour, "marker": marker}


def with_legend(figure: Figure, results: Results, methods: list[str]) -> Figure:
    """Name the methods above a figure."""
    if methods:
        labels = [results.label(name) for name in methods]
        room = figure.get_figwidth() * _LETTERS_IN_AN_INCH // (max(map(len, labels)) + 7)
        columns = int(np.clip(room, 1, len(labels)))
        handles = [Line2D([], [], linestyle="", **style(results, name)) for name in methods]
        figure.set_figheight(figure.get_figheight() + 0.22 * ((len(labels) - 1) // columns))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def scale(panel: Axes, axis: str, metric: str, signed: bool = False) -> None:
    """Make an axis logarithmic away from 0, where the methods differ by orders of magnitude."""
    if metric == "sensitivity" and not signed:
        panel.set(**{f"{axis}lim": (-3, 103)})
    elif linear := LINEAR_BELOW.get(metric):
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=linear, linscale=0.7)
        panel.autoscale(axis=axis)  # type: ignore[arg-type]
        if not signed:
            least = getattr(panel.dataLim, f"{axis}min")  # an estimated KLD can be below 0
            least = min(least, 0) if np.isfinite(least) else 0  # a panel can be empty
            panel.set(**{f"{axis}lim": (least - 0.3 * linear, None)})
    getattr(panel, f"{axis}axis").set_major_formatter(PLAIN)
    panel.grid(axis=axis, color="#e6e6e6")  # type: ignore[arg-type]
    panel.set_axisbelow(True)


def select(table: pd.DataFrame, **values: str) -> pd.DataFrame:
    """Give the rows that have these values."""
    return table[np.all([table[column] == value for column, value in values.items()], axis=0)]
