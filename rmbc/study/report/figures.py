"""The study's figures, and their captions."""

import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rmbc import _canvas
from rmbc.study.analysis.results import Results
from rmbc.study.config.sweeps import is_number, suffix_of, value_text
from rmbc.study.data.dataset import generate
from rmbc.study.types import (
    CONDITIONS,
    HEADLINE_MEASURES,
    TRUTH,
    Measure,
    Setting,
)

_MAX_PANELS = 48
_MAX_COLUMNS = 4
# Side by side, more scenarios than this cannot be read.
_MAX_SCENARIOS = 40
_MAX_IN_A_ROW = 4
_LINEAR_BELOW = {
    **dict.fromkeys(["mcr", "mcr_ellipsoid", "emcr", "mcr_all"], 0.1),
    **{"kld": 0.01, "sensitivity": 1.0},
}
_PLAIN_NUMBERS = ticker.FuncFormatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}"))
_LETTERS_IN_AN_INCH = 12
_HIGHLIGHT = "#fff3c4"  # as in report.html


def _style_of(results: Results, method: str) -> dict[str, Any]:
    """Return a method's colour and marker, which are the same in all figures."""
    if method == TRUTH:
        return {"color": "#555555", "marker": "x"}
    # Use the position in the configuration, which only_methods does not change. If there are too
    # few colours, the shown methods come first.
    names = [name for name in results.study.method_names if name != TRUTH]
    if len(names) > len(_canvas.COLOURS):
        names.sort(key=lambda name: name not in results.shown_methods)
    colour, marker = _canvas.style(names.index(method))
    return {"color": colour, "marker": marker}


def _with_legend(figure: Figure, results: Results, methods: list[str]) -> Figure:
    """Name the methods above a figure."""
    if methods:
        labels = [results.label(name) for name in methods]
        room = figure.get_figwidth() * _LETTERS_IN_AN_INCH // (max(map(len, labels)) + 7)
        columns = int(np.clip(room, 1, len(labels)))
        handles = [Line2D([], [], linestyle="", **_style_of(results, name)) for name in methods]
        figure.set_figheight(figure.get_figheight() + 0.22 * ((len(labels) - 1) // columns))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def _scale_axis(panel: Axes, axis: str, metric: str, signed: bool = False) -> None:
    """Set up an axis. It is logarithmic away from 0, as methods differ by orders of magnitude."""
    if metric == "sensitivity" and not signed:
        panel.set(**{f"{axis}lim": (-3, 103)})
    elif linear := _LINEAR_BELOW.get(metric):
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=linear, linscale=0.7)
        panel.autoscale(axis=axis)  # type: ignore[arg-type]
        if not signed:
            least = getattr(panel.dataLim, f"{axis}min")  # an estimated KLD can be below 0
            least = min(least, 0) if np.isfinite(least) else 0  # a panel can be empty
            panel.set(**{f"{axis}lim": (least - 0.3 * linear, None)})
    getattr(panel, f"{axis}axis").set_major_formatter(_PLAIN_NUMBERS)
    panel.grid(axis=axis, color="#e6e6e6")  # type: ignore[arg-type]
    panel.set_axisbelow(True)


def _select(table: pd.DataFrame, **values: str) -> pd.DataFrame:
    """Return the rows that have these values."""
    return table[np.all([table[column] == value for column, value in values.items()], axis=0)]


def overview(results: Results) -> Figure:
    """Draw each method's mean in every setting, with a row for each method."""
    condition, methods = results.headline_condition, results.shown_methods
    measures = results.shown_measures(condition)[:_MAX_IN_A_ROW]
    size = 11 / len(measures), 0.25 * len(methods) + 0.8
    figure, panels = _canvas.panels(len(measures), len(measures), size, 0)
    for panel, measure in zip(panels, measures, strict=True):
        cells = _select(results.summary, condition=condition, metric=measure.name)
        means = cells.pivot(index="method", columns="scenario", values="mean").reindex(methods)
        means = means.dropna(axis=1, how="all")
        for place, (method, row) in enumerate(means.iterrows()):
            style = _style_of(results, str(method))
            panel.plot(row, [place] * len(row), "|", color=style["color"], markersize=8)
            # A method that lacks a setting gets no mean, which would not be comparable.
            panel.plot(row.mean(skipna=False), place, markersize=7, **style)
            if method in results.study.custom_methods:
                panel.axhspan(place - 0.5, place + 0.5, color=_HIGHLIGHT, zorder=0)
        _scale_axis(panel, "x", measure.name)
        direction = f" ({measure.better} is better)" if measure.better else ""
        panel.set_title(textwrap.fill(measure.title + direction, 36), fontsize=10)
        panel.set(ylim=(len(methods) - 0.5, -0.5), yticks=[])
    labels = [results.label(name) for name in methods]
    panels[0].set_yticks(range(len(methods)), labels)
    return figure


class Panel(NamedTuple):
    """One measure, over settings that differ in the first factor alone."""

    title: str
    settings: list[Setting]
    measure: Measure


def _panel_rows(results: Results) -> list[list[Panel]]:
    """Arrange a sweep's panels in rows: of measures, or of the second factor's values."""
    groups: dict[tuple[str, str], dict[str, list[Setting]]] = {}
    for setting in filter(lambda each: each.factors, results.study.settings):
        _, *others = setting.factors.items()
        outer = setting.base_name + suffix_of(others[1:]), setting.condition
        groups.setdefault(outer, {}).setdefault(suffix_of(others[:1]), []).append(setting)
    rows, both = [], len({condition for _, condition in groups}) > 1
    for (name, condition), by_second in groups.items():
        titles = [results.title(name + second) + f", {condition}" * both for second in by_second]
        grid = [
            [Panel(*part, measure) for part in zip(titles, by_second.values(), strict=True)]
            for measure in results.shown_measures(condition)
        ]
        rows += grid if len(by_second) > 1 else [[row[0] for row in grid]]
    return [row[at : at + _MAX_COLUMNS] for row in rows for at in range(0, len(row), _MAX_COLUMNS)]


def _draw_curves(panel: Axes, results: Results, content: Panel) -> None:
    factor, measure = next(iter(content.settings[0].factors)), content.measure
    values = {setting.scenario: setting.factors[factor] for setting in content.settings}
    label = results.study.names.get(factor, factor)
    if not all(map(is_number, values.values())):
        panel.set_xticks(
            range(len(values)), [textwrap.fill(value_text(value), 20) for value in values.values()]
        )
        values = {name: place for place, name in enumerate(values)}
    elif label == "contamination":
        values, label = {name: 100 * share for name, share in values.items()}, "Outliers, %"
    cells = _select(results.summary, condition=content.settings[0].condition, metric=measure.name)
    for method in results.shown_methods:
        curve = _select(cells[cells["scenario"].isin(values)], method=method)
        at, style = curve["scenario"].map(values).astype(float), _style_of(results, method)
        low, high = curve["mean"] - 1.96 * curve["mcse"], curve["mean"] + 1.96 * curve["mcse"]
        low = low.clip(lower=0) if measure.name in _LINEAR_BELOW else low
        panel.plot(at, curve["mean"], markersize=4, linewidth=1.2, **style)
        panel.fill_between(at, low, high, color=style["color"], alpha=0.15, linewidth=0)
    _scale_axis(panel, "y", measure.name)
    panel.set(xlabel=label, ylabel=measure.title)
    panel.set_title(textwrap.fill(content.title, 40), fontsize=10)


def curves(results: Results) -> Figure:
    """Draw each measure against a sweep's first factor. In a row, one measure has one scale."""
    rows = _panel_rows(results)
    columns = max(map(len, rows))
    rows = rows[: _MAX_PANELS // columns]
    figure, panels = _canvas.panels(columns * len(rows), columns, (max(3.7, 11 / columns), 3.0))
    for place, row in enumerate(rows):
        row_panels = panels[columns * place : columns * (place + 1)]
        for panel, content in zip(row_panels, row, strict=False):
            _draw_curves(panel, results, content)
        for panel in row_panels[len(row) :]:
            panel.set_visible(False)
        if row[0].measure == row[-1].measure:
            limits = [limit for panel in row_panels[: len(row)] for limit in panel.get_ylim()]
            for panel in row_panels:
                panel.set_ylim(min(limits), max(limits))
    return _with_legend(figure, results, results.shown_methods)


def gallery(results: Results) -> Figure:
    """Draw the first data set of each scenario."""
    shown = list({setting.base_name: setting for setting in results.study.settings}.values())
    figure, panels = _canvas.panels(len(shown), 2 if len(shown) == 4 else 3, (3.7, 3.2), 0)
    for panel, setting in zip(panels, shown, strict=True):
        dataset = generate(setting, 1)
        n, p = dataset.X.shape
        names = "Feature 1", "Feature 2" if p > 1 else "Row"
        _canvas.draw_clusters(
            panel, _canvas.in_plane(dataset.X[:5000]), dataset.labels[:5000], names=names
        )
        share = f"{100 * dataset.contamination:.3g} % outliers"
        panel.set_title(
            f"{results.title(setting.base_name)}\nn = {n}, p = {p}, {share}", fontsize=10
        )
    return figure


def agreement(results: Results) -> Figure:
    """Draw our means against the published ones."""
    judged = set(results.judged["metric"])
    metrics = [
        name for name in results.study.printed_metrics or HEADLINE_MEASURES if name in judged
    ]
    metrics = metrics or sorted(judged)
    figure, panels = _canvas.panels(len(metrics), 3, (3.7, 3.5) if len(metrics) > 2 else (5.5, 4.5))
    figure.set_figwidth(11.1)
    methods = [name for name in results.methods if name in set(results.judged["method"])]
    titles = {
        each.name: each.title for each in (*results.study.measures, *results.shown_measures())
    }
    for panel, metric in zip(panels, metrics, strict=True):
        cells = _select(results.judged, metric=metric)
        for method in methods:
            points = _select(cells, method=method)
            options = {
                "linestyle": "",
                "markersize": 5,
                "elinewidth": 1,
                **_style_of(results, method),
            }
            margin = 1.96 * points["mcse"].fillna(0)
            below = margin.clip(upper=points["mean"].abs()) if metric in _LINEAR_BELOW else margin
            panel.errorbar(points["reference"], points["mean"], [below, margin], **options)
        differing = _select(results.differing, metric=metric)
        panel.plot(differing["reference"], differing["mean"], "o", ms=13, mfc="none", color="black")
        values = np.append(cells[["reference", "mean"]], 0 if metric in _LINEAR_BELOW else np.nan)
        ends = [values[np.isfinite(values)].min(), values[np.isfinite(values)].max()]
        panel.plot(ends, ends, color="#999999", linewidth=0.8, zorder=0)
        _scale_axis(panel, "x", metric)
        _scale_axis(panel, "y", metric)
        panel.set(title=titles[metric], xlabel="Published", ylabel="Ours")
    return _with_legend(figure, results, methods)


def _by_scenario(
    results: Results,
    table: pd.DataFrame,
    methods: list[str],
    draw: Callable[[Axes, np.ndarray, pd.DataFrame, str, dict[str, Any]], None],
    signed: bool,
) -> Figure:
    """Make a panel for each condition and measure, with the methods side by side."""
    parts = [(name, measure) for name in CONDITIONS for measure in results.shown_measures(name)]
    figure, panels = _canvas.panels(len(parts), 1, (11, 3.0 if results.study.swept else 2.2))
    for panel, (condition, measure) in zip(panels, parts, strict=True):
        scenarios, metric = results.scenarios(condition), measure.name
        cells = _select(table, condition=condition)
        cells = _select(cells, metric=metric) if "metric" in cells else cells
        for place, method in enumerate(methods):
            of_method = _select(cells, method=method)
            offset = 0.8 * (place + 0.5) / len(methods) - 0.4
            positions = pd.Index(scenarios).get_indexer(of_method["scenario"]) + offset
            draw(panel, positions, of_method, metric, _style_of(results, method))
        for shaded in range(1, len(scenarios), 2):
            panel.axvspan(shaded - 0.5, shaded + 0.5, color="#f5f5f5", zorder=0)
        if signed:
            panel.axhline(0, color="black", linewidth=0.8)
        _scale_axis(panel, "y", metric, signed)
        slanted = len(scenarios) > 7
        labels = [textwrap.fill(results.title(name), 26 if slanted else 18) for name in scenarios]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if slanted else {}
        panel.set_xticks(range(len(scenarios)), labels, fontsize=8 if slanted else 9, **slant)
        unit = measure.title.replace(" %", ", points") if signed else measure.title
        panel.set(xlim=(-0.5, len(scenarios) - 0.5), ylabel=f"{unit}\n{condition}")
        panel.yaxis.set_label_coords(-0.05, 0.5)  # align_ylabels would measure every tick again
    return _with_legend(figure, results, methods)


def spread(results: Results) -> Figure:
    """Draw each measure's quantiles over the replications."""

    def draw(
        panel: Axes, at: np.ndarray, fits: pd.DataFrame, metric: str, style: dict[str, Any]
    ) -> None:
        if len(fits):
            levels = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
            table = fits[metric].groupby(at).quantile(levels).unstack()
            low, lower, median, upper, high = table.to_numpy().T
            panel.vlines(table.index, low, high, color=style["color"], linewidth=1)
            panel.vlines(table.index, lower, upper, color=style["color"], linewidth=6, alpha=0.45)
            panel.plot(table.index, median, linestyle="", markersize=5, **style)

    return _by_scenario(results, results.rows, results.shown_methods, draw, signed=False)


def differences(results: Results) -> Figure:
    """Draw the paired differences from the baseline."""

    def draw(
        panel: Axes, at: np.ndarray, cells: pd.DataFrame, metric: str, style: dict[str, Any]
    ) -> None:
        panel.vlines(at, cells["low"], cells["high"], color=style["color"], linewidth=1.2)
        undecided = (cells["verdict"] == "undecided").to_numpy()
        for rows, face in ((undecided, "white"), (~undecided, style["color"])):
            panel.plot(
                at[rows], cells["difference"][rows], linestyle="", markersize=5, mfc=face, **style
            )

    methods = [
        name for name in results.shown_methods if name not in (results.study.baseline, TRUTH)
    ]
    return _by_scenario(results, results.comparison, methods, draw, signed=True)


def accuracy_and_time(results: Results) -> Figure:
    """Draw each method's mean measures against its mean time."""
    measures = results.shown_measures()
    figure, panels = _canvas.panels(len(measures), 2 if len(measures) == 4 else 3, (3.7, 3.3))
    figure.set_figwidth(11)
    methods = [name for name in results.shown_methods if name != TRUTH]
    seconds = results.rows.groupby("method")["seconds"].mean()
    for panel, measure in zip(panels, measures, strict=True):
        metric = measure.name
        for method in methods:
            means = _select(results.summary, method=method, metric=metric)["mean"].dropna()
            if len(means):
                style, time = _style_of(results, method), 1000 * seconds[method]
                panel.vlines(time, means.min(), means.max(), color=style["color"], linewidth=1)
                panel.plot(time, means.mean(), markersize=8, **style)
        _scale_axis(panel, "y", metric)
        times = 1000 * seconds[methods].dropna()
        if len(times):
            panel.set(xscale="log", xlim=(times.min() / 3, times.max() * 3))
            panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
            panel.xaxis.set_major_formatter(_PLAIN_NUMBERS)
            panel.xaxis.set_minor_formatter(ticker.NullFormatter())
        panel.set(xlabel="Milliseconds per fit", ylabel=measure.title)
    return _with_legend(figure, results, methods)


# The slowest first.
_DRAWERS = {
    "curves": curves,
    "differences": differences,
    "spread": spread,
    "scenarios": gallery,
    "time": accuracy_and_time,
    "overview": overview,
    "agreement": agreement,
}


def captions(results: Results) -> dict[str, tuple[str, str]]:
    """Return the title and caption of each figure that this run has data for, by file name."""
    rows = _panel_rows(results)
    cut = len(rows) * max(map(len, rows), default=0) > _MAX_PANELS
    higher = [measure.title for measure in results.shown_measures() if measure.better != "lower"]
    scales = " MCR and KLD are on logarithmic axes that turn linear near 0."
    described = {
        "overview": (
            f"The methods on {results.headline_condition} data",
            "Each tick is the mean in one setting. The marker is the mean over all settings."
            + scales,
        ),
        "curves": (
            f"The sweep over {' and '.join(results.study.configuration.get('sweep', {}))}",
            "Means with 95 % Monte Carlo bands." + scales + " The tables have the rest." * cut,
        ),
        "scenarios": (
            "The scenarios",
            "The first two features of the first data set. Colours are the true clusters, and "
            "black crosses the outliers.",
        ),
        "agreement": (
            f"Our means against {results.judge}",
            "One point per cell, with our 95 % Monte Carlo interval. The published mean has an "
            "error of its own, and is rounded. A ring marks a cell that differs." + scales,
        ),
        "spread": (
            "The spread over replications",
            "The median, the quartiles (thick), and the 1st to the 99th percentile (thin)."
            + scales,
        ),
        "differences": (
            f"Paired differences from {results.title(results.study.baseline)}",
            "Method minus baseline on the same data, with 95 % intervals. Open markers are "
            "undecided after Holm's correction. Below 0 is better"
            + f", except for {', '.join(higher)}" * bool(higher)
            + "."
            + scales,
        ),
        "time": (
            "Accuracy against time",
            "The mean over the settings, with a line from the best setting to the worst. Methods "
            "taken from the frozen run were timed on its machine." + scales,
        ),
    }
    crowded = len(results.scenarios()) > _MAX_SCENARIOS
    compared = set(results.comparison["method"]) & set(results.shown_methods) - {TRUTH}
    absent = {
        "overview": not (
            results.shown_methods and results.shown_measures(results.headline_condition)
        ),
        "curves": not rows,
        "spread": crowded or not results.shown_measures(),
        "time": not results.shown_measures(),
        "agreement": results.judged.empty,
        "differences": crowded or not results.shown_measures() or not compared,
    }
    return {name: text for name, text in described.items() if not absent.get(name)}


def slowest_first(names: Iterable[str]) -> list[str]:
    """Order figures so that the processes that draw them end together."""
    return sorted(names, key=list(_DRAWERS).index)


def write(results: Results, name: str) -> None:
    """Save one figure as PNG and PDF."""
    paths = (results.study.folder / "figures" / f"{name}.{suffix}" for suffix in ("png", "pdf"))
    with _canvas.own_style():
        _canvas.save(_DRAWERS[name](results), *paths)
