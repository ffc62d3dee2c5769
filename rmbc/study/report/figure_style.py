"""What the study's figures share: the size of a printed page, the methods' colours, and axes."""

import hashlib
import io
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import TransformNode

from rmbc import _canvas
from rmbc.study.analysis.results import Results
from rmbc.study.outputs import MAX_PAGES
from rmbc.study.types import SECONDS, TRUTH

# In inches. A figure is at most 9 high, so that it fits a page with its caption.
WIDTH, PANELS_HEIGHT, _LEGEND_HEIGHT = 7.0, 7.8, 1.2
DPI = 180
STYLE = {
    # Both come with matplotlib. The first suits an article in Times, and is far quicker to embed
    # in a PDF file. The second has more letters.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9,
    "axes.titlesize": 9,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
}
SMALL_TEXT, _LEGEND_TEXT = 8, 8.5
MAX_METHODS = 24
# These measures get an axis that is logarithmic above this value, if they span enough.
LINEAR_BELOW = {
    **dict.fromkeys(["mcr", "mcr_ellipsoid", "emcr", "mcr_all"], 0.1),
    **dict.fromkeys(["kld", "mean_error", "covariance_error"], 0.01),
    "sensitivity": 1.0,
}
_WIDE_SPAN = 30
_LETTERS_IN_AN_INCH, _LINE_HEIGHT = 15, 0.17


class Plan(NamedTuple):
    """A figure that can be drawn, with its file name."""

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]


def pages(
    name: str,
    title: str,
    caption: str,
    draw: Callable[[Any], Figure],
    parts: Sequence[Any],
    most: int,
) -> Iterator[Plan]:
    """Spread parts evenly over figures of at most `most`, named NAME, NAME-2 and so on."""
    count = math.ceil(len(parts) / most)
    size = most if count > MAX_PAGES else math.ceil(len(parts) / max(count, 1))
    for page in range(min(count, MAX_PAGES)):
        drawer = partial(draw, parts[page * size : (page + 1) * size])
        rest = " The tables have the rest." if page + 1 == MAX_PAGES < count else ""
        if page:
            yield Plan(f"{name}-{page + 1}", f"{title}, continued", rest.strip(), drawer)
        else:
            yield Plan(name, title, caption, drawer)


def drawn_methods(results: Results) -> list[str]:
    """Return the shown methods, or of too many the first ones and the baseline.

    A tuned method stands for its variants, one of which would hide it.
    """
    methods = [name for name in results.shown_methods if name not in results.tuning_candidates]
    kept = sorted(methods, key=lambda name: name != results.study.baseline)
    return [name for name in methods if name in kept[:MAX_METHODS]]


def style_of(results: Results, method: str) -> dict[str, Any]:
    """Return a method's colour and marker, which are the same in all figures."""
    if method == TRUTH:
        return {"color": "#555555", "marker": "x"}
    # Use the position in the configuration, which only_methods does not change. If there are too
    # few colours, the shown methods come first.
    study, n_colours = results.study, len(_canvas.COLOURS)
    names = [name for name in study.result_names if name != TRUTH]
    names.sort(key=lambda name: (name != study.baseline, name not in study.custom_methods))
    if len(names) > n_colours:
        names.sort(key=lambda name: name not in results.shown_methods)
    place = names.index(method)
    # The first colour is the baseline's alone. The others repeat, each time with another marker.
    repeat = max(place - 1, 0) // (n_colours - 1)
    colour = _canvas.COLOURS[place - repeat * (n_colours - 1)]
    _, marker = _canvas.style(place + repeat)
    return {"color": colour, "marker": marker}


def grid(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """Create a figure of the page's width, with panels of this height."""
    columns = min(columns, count)
    figure, panels = _canvas.panels(count, columns, (WIDTH / columns, height), 0)
    for panel in panels:
        panel.tick_params(labelsize=SMALL_TEXT)
    return figure, panels


def with_legend(figure: Figure, results: Results, methods: list[str], line: str = "") -> Figure:
    """Name the methods above a figure."""
    if methods:
        labels = [results.label(name) for name in methods]
        size = _LEGEND_TEXT
        while True:
            room = WIDTH * _LETTERS_IN_AN_INCH * _LEGEND_TEXT / size // (max(map(len, labels)) + 5)
            rows = math.ceil(len(labels) / max(room, 1))
            height = 0.15 + rows * _LINE_HEIGHT * size / _LEGEND_TEXT
            if height <= _LEGEND_HEIGHT or size < 3:
                break
            size *= 0.9
        look: dict[str, Any] = {"linestyle": line, "markersize": 5}
        handles = [Line2D([], [], **style_of(results, name) | look) for name in methods]
        figure.set_figheight(figure.get_figheight() + min(height, _LEGEND_HEIGHT))
        layout = {
            "ncols": math.ceil(len(labels) / rows),
            "columnspacing": 1.2,
            "handletextpad": 0.3,
        }
        figure.legend(
            handles, labels, loc="outside upper center", frameon=False, fontsize=size, **layout
        )
    return figure


def _set_scale(
    panel: Axes, axis: str, metric: str, span: tuple[float, float], signed: bool
) -> None:
    (low, high), linear = span, LINEAR_BELOW.get(metric)
    if metric == SECONDS.name and not signed and 0 < 4 * low < high:
        panel.set(**{f"{axis}scale": "log", f"{axis}lim": (low / 1.3, high * 1.3)})
        subs = (1,) if high > 300 * low else (1, 2, 5)
        getattr(panel, f"{axis}axis").set_major_locator(ticker.LogLocator(subs=subs))
        getattr(panel, f"{axis}axis").set_minor_formatter(ticker.NullFormatter())
    elif (
        linear
        and (signed or metric != "sensitivity")
        and max(high, -low) > _WIDE_SPAN * max(linear, low)
    ):
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=linear, linscale=0.7)
        below = 1.5 * low - 0.3 * linear if low < linear else low / 1.5
        panel.set(**{f"{axis}lim": (min(below, low - 0.3 * linear), 1.5 * max(high, linear))})
        if high > 3000 * linear and signed:
            getattr(panel, f"{axis}axis").get_major_locator().set_params(numticks=7)
        elif high < 100 * linear and not signed:
            getattr(panel, f"{axis}axis").get_major_locator().set_params(subs=(1, 3))
    elif high > low:
        margin = 0.06 * (high - low)
        panel.set(**{f"{axis}lim": (low - margin, high + margin)})


def plain_number(value: float, _position: object) -> str:
    """Label a tick without powers of ten."""
    return f"{value:g}".replace("-", "\N{MINUS SIGN}")


def scale_axes(panels: Sequence[Axes], axis: str, metric: str, signed: bool = False) -> None:
    """Give panels one scale. It is logarithmic if their values differ by orders of magnitude."""
    ends = np.array([getattr(panel.dataLim, f"interval{axis}") for panel in panels])
    ends = ends[np.isfinite(ends)]  # a panel can be empty
    for panel in panels:
        if len(ends):
            _set_scale(panel, axis, metric, (ends.min(), ends.max()), signed)
        getattr(panel, f"{axis}axis").set_major_formatter(plain_number)
        panel.grid(axis=axis, color="#e6e6e6", linewidth=0.6)  # type: ignore[arg-type]
        panel.set_axisbelow(True)


class _Content(pickle.Pickler):
    """Pickles all that a figure holds, but no addresses in memory."""

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, TransformNode):  # it lists its dependents by their addresses
            held = {name: x for name, x in vars(part).items() if name != "_parents"}
            return dict, ([("", type(part).__name__)],), None, None, iter(held.items())
        if isinstance(part, FunctionType) and "<" in part.__qualname__:
            cells = [cell.cell_contents for cell in part.__closure__ or ()]
            return list, (), None, iter([part.__qualname__, part.__defaults__, *cells])
        return NotImplemented


def content_hash(figure: Figure) -> str:
    """Hash what decides a figure's files. That takes a small part of the time that saving does."""
    sources = [Path(_canvas.__file__), *sorted(Path(__file__).parent.glob("*figure*.py"))]
    _Content(content := io.BytesIO()).dump([figure, [path.read_bytes() for path in sources]])
    return hashlib.sha256(content.getvalue()).hexdigest()[:32]
