"""The study's figures. A method has one colour and one marker throughout."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rmbc.plotting import canvas
from rmbc.study.analysis.results import Results
from rmbc.study.design.model import HEADLINE_MEASURES, TRUTH
from rmbc.study.fitting.data import generate
from rmbc.study.report.tables import MEASURE_NAMES

_LINEAR_BELOW = {"mcr": 0.1, "kld": 0.01, "sensitivity": 1.0}
_PLAIN = ticker.FuncFormatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}"))


def _style(results: Results, method: str) -> dict[str, Any]:
    # By the place in the configuration, which only_methods does not change.
    place = [configured.name for configured in results.study.methods].index(method)
    colour, marker = ("#555555", "x") if method == TRUTH else canvas.style(place)
    return {"color": colour, "marker": marker}


def _legend(figure: Figure, results: Results, methods: list[str]) -> Figure:
    handles = [
        Line2D([], [], linestyle="", label=results.label(name), **_style(results, name))
        for name in methods
    ]
    if handles:
        figure.legend(
            handles=handles,
            loc="outside upper center",
            ncols=min(len(handles), 4 if results.stale or results.shorter else 7),
            frameon=False,
        )
    return figure


def _scale(panel: Axes, axis: str, metric: str, signed: bool = False) -> None:
    """Make an axis logarithmic away from 0, since the methods differ by orders of magnitude."""
    if metric == "sensitivity" and not signed:
        panel.set(**{f"{axis}lim": (-3, 103)})
    else:
        linear = _LINEAR_BELOW[metric]
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=linear, linscale=0.7)
        getattr(panel, f"{axis}axis").set_major_formatter(_PLAIN)
        panel.autoscale(axis=axis)  # type: ignore[arg-type]
        if not signed:
            least = getattr(panel.dataLim, f"{axis}min")  # an estimated KLD can be below 0
            least = min(least, 0) if np.isfinite(least) else 0  # a panel can be empty
            panel.set(**{f"{axis}lim": (least - 0.3 * linear, None)})
    panel.grid(axis=axis, color="#e6e6e6")  # type: ignore[arg-type]
    panel.set_axisbelow(True)


def _select(table: pd.DataFrame, **values: str) -> pd.DataFrame:
    return table[np.all([table[column] == value for column, value in values.items()], axis=0)]


def gallery(results: Results) -> Figure:
    """Draw the first data set of each scenario."""
    shown = list({setting.family: setting for setting in results.study.settings}.values())
    figure, panels = canvas.panels(len(shown), 2 if len(shown) == 4 else 3, (3.7, 3.2), 0)
    for panel, setting in zip(panels, shown, strict=True):
        dataset = generate(setting, 1)
        n, p = dataset.X.shape
        names = "Feature 1", "Feature 2" if p > 1 else "Row"
        canvas.draw_clusters(
            panel, canvas.in_plane(dataset.X[:5000]), dataset.labels[:5000], names=names
        )
        share = f"{100 * setting.contamination:g} % outliers"
        panel.set_title(f"{setting.family}\nn = {n}, p = {p}, {share}", fontsize=10)
    return figure


def agreement(results: Results) -> Figure:
    """Draw our means against the published ones."""
    figure, panels = canvas.panels(3, 3, (3.7, 3.5))
    methods = list(results.judged["method"].unique())
    for panel, metric in zip(panels, HEADLINE_MEASURES, strict=True):
        cells = _select(results.judged, metric=metric)
        for method in methods:
            own = _select(cells, method=method)
            options = {"linestyle": "", "markersize": 5, "elinewidth": 1, **_style(results, method)}
            margin = 1.96 * own["mcse"].fillna(0)
            below = margin.clip(upper=own["mean"].abs())  # no measure is below 0
            panel.errorbar(own["reference"], own["mean"], [below, margin], **options)
        differing = _select(results.differing, metric=metric)
        panel.plot(differing["reference"], differing["mean"], "o", ms=13, mfc="none", color="black")
        top = np.nanmax([*cells["reference"], *cells["mean"], _LINEAR_BELOW[metric]])
        panel.plot([0, 1.3 * top], [0, 1.3 * top], color="#999999", linewidth=0.8, zorder=0)
        _scale(panel, "x", metric)
        _scale(panel, "y", metric)
        panel.set(title=MEASURE_NAMES[metric], xlabel="Published", ylabel="Ours")
    return _legend(figure, results, methods)


def _by_scenario(
    results: Results,
    table: pd.DataFrame,
    methods: list[str],
    draw: Callable[[Axes, np.ndarray, pd.DataFrame, str, dict[str, Any]], None],
    signed: bool,
) -> Figure:
    """Make a panel for each condition and measure, with the methods side by side."""
    parts = [
        (condition, metric)
        for condition in ("clean", "contaminated")
        for metric in HEADLINE_MEASURES[: 2 if condition == "clean" else 3]
        if results.scenarios(condition)
    ]
    figure, panels = canvas.panels(len(parts), 1, (11, 3.0 if results.study.swept else 2.2))
    for panel, (condition, metric) in zip(panels, parts, strict=True):
        scenarios = results.scenarios(condition)
        for place, method in enumerate(methods):
            own = _select(table, condition=condition, method=method)
            own = _select(own, metric=metric) if "metric" in own else own
            offset = 0.8 * (place + 0.5) / len(methods) - 0.4
            positions = np.array([scenarios.index(name) for name in own["scenario"]]) + offset
            draw(panel, positions, own, metric, _style(results, method))
        for shaded in range(1, len(scenarios), 2):
            panel.axvspan(shaded - 0.5, shaded + 0.5, color="#f5f5f5", zorder=0)
        if signed:
            panel.axhline(0, color="black", linewidth=0.8)
        _scale(panel, "y", metric, signed)
        labels = [name.partition("@")[0] + " " + name.partition("=")[2] for name in scenarios]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if len(scenarios) > 7 else {}
        panel.set_xticks(range(len(scenarios)), labels, **slant)
        unit = MEASURE_NAMES[metric].replace(" %", ", points") if signed else MEASURE_NAMES[metric]
        panel.set(xlim=(-0.5, len(scenarios) - 0.5), ylabel=f"{unit}\n{condition}")
    figure.align_ylabels()
    return _legend(figure, results, methods)


def spread(results: Results) -> Figure:
    """Draw each measure's quantiles over the replications."""

    def draw(
        panel: Axes, at: np.ndarray, own: pd.DataFrame, metric: str, style: dict[str, Any]
    ) -> None:
        if len(own):
            levels = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
            table = own[metric].groupby(at).quantile(levels).unstack()
            low, lower, median, upper, high = table.to_numpy().T
            panel.vlines(table.index, low, high, color=style["color"], linewidth=1)
            panel.vlines(table.index, lower, upper, color=style["color"], linewidth=6, alpha=0.45)
            panel.plot(table.index, median, linestyle="", markersize=5, **style)

    return _by_scenario(results, results.rows, results.methods, draw, signed=False)


def differences(results: Results) -> Figure:
    """Draw the paired differences from the baseline."""

    def draw(
        panel: Axes, at: np.ndarray, own: pd.DataFrame, metric: str, style: dict[str, Any]
    ) -> None:
        panel.vlines(at, own["low"], own["high"], color=style["color"], linewidth=1.2)
        undecided = (own["verdict"] == "undecided").to_numpy()
        for rows, face in ((undecided, "white"), (~undecided, style["color"])):
            panel.plot(
                at[rows], own["difference"][rows], linestyle="", markersize=5, mfc=face, **style
            )

    methods = [name for name in results.methods if name not in (results.study.baseline, TRUTH)]
    return _by_scenario(results, results.comparison, methods, draw, signed=True)


def accuracy_and_time(results: Results) -> Figure:
    """Draw each method's mean measures against its mean time."""
    figure, panels = canvas.panels(3, 3, (3.7, 3.3))
    methods = [name for name in results.methods if name != TRUTH]
    seconds = results.rows.groupby("method")["seconds"].mean()
    for panel, metric in zip(panels, HEADLINE_MEASURES, strict=True):
        for method in methods:
            means = _select(results.summary, method=method, metric=metric)["mean"].dropna()
            if len(means):
                style, time = _style(results, method), 1000 * seconds[method]
                panel.vlines(time, means.min(), means.max(), color=style["color"], linewidth=1)
                panel.plot(time, means.mean(), markersize=8, **style)
        _scale(panel, "y", metric)
        times = 1000 * seconds[methods].dropna()
        if len(times):
            panel.set(xscale="log", xlim=(times.min() / 3, times.max() * 3))
            panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
            panel.xaxis.set_major_formatter(_PLAIN)
            panel.xaxis.set_minor_formatter(ticker.NullFormatter())
        panel.set(xlabel="Milliseconds a fit", ylabel=MEASURE_NAMES[metric])
    return _legend(figure, results, methods)


def curves(results: Results) -> Figure:
    """Draw each measure against the swept variable."""
    swept = str(results.study.swept)
    groups: dict[tuple[str, str], dict[str, float]] = {}
    for setting in results.study.settings:
        value = setting.definition[swept] * (100 if swept == "contamination" else 1)
        groups.setdefault((setting.family, setting.condition), {})[setting.scenario] = value
    figure, panels = canvas.panels(3 * len(groups), 3, (3.7, 3.0))
    for row, ((family, condition), values) in enumerate(groups.items()):
        for panel, metric in zip(panels[3 * row : 3 * row + 3], HEADLINE_MEASURES, strict=True):
            cells = _select(results.summary, condition=condition, metric=metric)
            for method in results.methods:
                own = _select(cells[cells["scenario"].isin(values)], method=method)
                at, style, margin = (
                    own["scenario"].map(values),
                    _style(results, method),
                    1.96 * own["mcse"],
                )
                panel.plot(at, own["mean"], markersize=4, linewidth=1.2, **style)
                band = np.maximum(own["mean"] - margin, 0), own["mean"] + margin
                panel.fill_between(
                    at.astype(float), *band, color=style["color"], alpha=0.15, linewidth=0
                )
            _scale(panel, "y", metric)
            panel.set(
                xlabel="Outliers, %" if swept == "contamination" else "n",
                ylabel=MEASURE_NAMES[metric],
            )
            panel.set_title(
                family if swept == "contamination" else f"{family}, {condition}", fontsize=10
            )
            panel.set_visible(not cells.empty)
    return _legend(figure, results, results.methods)


_DRAWERS = {
    "curves": curves,
    "scenarios": gallery,
    "agreement": agreement,
    "spread": spread,
    "differences": differences,
    "time": accuracy_and_time,
}


def captions(results: Results) -> dict[str, tuple[str, str]]:
    """Give the title and caption of each figure that this run has data for, by file name."""
    axes = " MCR and KLD are on logarithmic axes that turn linear near 0."
    described = {
        "curves": (
            f"The sweep over {results.study.swept}",
            "Means with 95 % Monte Carlo bands." + axes,
        ),
        "scenarios": (
            "The scenarios",
            "The first two features of the first data set. Colours are the true clusters, and "
            "black crosses the outliers.",
        ),
        "agreement": (
            f"Our means against {results.judge}",
            "One point a cell, with our 95 % Monte Carlo interval. The published mean has an error "
            "of its own, and is rounded. A ring marks a cell that differs." + axes,
        ),
        "spread": (
            "The spread over replications",
            "The median, the quartiles (thick), and the 1st to the 99th percentile (thin)." + axes,
        ),
        "differences": (
            f"Paired differences from {results.study.baseline}",
            "Method minus baseline on the same data, with 95 % intervals. Open markers are "
            "undecided after Holm's correction. Below 0 is better, but for sensitivity. The axes "
            "are logarithmic, and linear near 0.",
        ),
        "time": (
            "Accuracy against time",
            "The mean over the settings, with a line from the best setting to the worst. Methods "
            "taken from the frozen run were timed on its machine." + axes,
        ),
    }
    absent = {
        "curves": not results.study.swept,
        "agreement": results.judged.empty,
        "differences": (results.comparison["method"] == TRUTH).all(),
    }
    return {name: text for name, text in described.items() if not absent.get(name)}


def write_figures(results: Results) -> None:
    """Save each figure as PNG and PDF."""
    for name in captions(results):
        paths = (results.study.folder / "figures" / f"{name}.{suffix}" for suffix in ("png", "pdf"))
        canvas.save(_DRAWERS[name](results), *paths)
