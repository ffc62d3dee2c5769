"""The study's figures, and their captions. `sweep_figures` has those of a sweep."""

import shutil
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rmbc import _canvas
from rmbc.study.analysis.comparison import margin_of
from rmbc.study.analysis.factors import nested_order
from rmbc.study.analysis.io import CELL
from rmbc.study.analysis.results import Results
from rmbc.study.data.dataset import generate
from rmbc.study.report import sweep_figures
from rmbc.study.report.figure_style import (
    DPI,
    LINEAR_BELOW,
    MAX_METHODS,
    STYLE,
    Plan,
    content_hash,
    drawn_methods,
    grid,
    pages,
    plain_number,
    scale_axes,
    style_of,
    with_legend,
)
from rmbc.study.setting import CONDITIONS, Setting
from rmbc.study.types import HEADLINE_MEASURES, LOWER, SECONDS, TRUTH, Measure

# Side by side, more scenarios than this cannot be read.
_MAX_SCENARIOS = 40
_MAX_IN_A_ROW = 4
_HIGHLIGHT = "#fff3c4"  # as in report.html

# Draws a measure into a panel: one method's cells at these positions, in its style.
Drawer = Callable[[str, Axes, np.ndarray, pd.DataFrame, dict[str, Any]], None]


def _select(table: pd.DataFrame, **values: str) -> pd.DataFrame:
    """Return the rows that have these values."""
    return table[np.all([table[column] == value for column, value in values.items()], axis=0)]


def overview(results: Results, methods: list[str]) -> Figure:
    """Draw each method's mean in every setting, with a row for each method."""
    condition = results.headline_condition
    measures = results.shown_measures(condition)[:_MAX_IN_A_ROW]
    figure, panels = grid(len(measures), len(measures), 0.17 * len(methods) + 0.7)
    for panel, measure in zip(panels, measures, strict=True):
        cells = _select(results.summary, condition=condition, metric=measure.name)
        means = cells.pivot(index="method", columns="scenario", values="mean")
        means = means.reindex(results.shown_methods).dropna(axis=1, how="all").reindex(methods)
        for place, (method, row) in enumerate(means.iterrows()):
            style = style_of(results, str(method))
            panel.plot(row, [place] * len(row), "|", color=style["color"], markersize=6)
            # A method that lacks a setting gets no mean, which would not be comparable.
            panel.plot(row.mean(skipna=False), place, markersize=5, **style)
        scale_axes([panel], "x", measure.name)
        for place in (i for i, name in enumerate(methods) if name in results.study.custom_methods):
            panel.axhspan(place - 0.5, place + 0.5, color=_HIGHLIGHT, zorder=0)
        direction = f"\n({measure.better} is better)" if measure.better else ""
        panel.set_title(textwrap.fill(measure.title, 24) + direction)
        panel.set(ylim=(len(methods) - 0.5, -0.5), yticks=[])
    panels[0].set_yticks(range(len(methods)), [results.label(name) for name in methods])
    return figure


def gallery(results: Results, settings: list[Setting]) -> Figure:
    """Draw the first data set of each of these settings."""
    figure, panels = grid(len(settings), 2 if len(settings) == 4 else 3, 2.2 if settings[2:] else 3)
    if len(settings) == 1:
        figure.set_figwidth(4)
    for panel, setting in zip(panels, settings, strict=True):
        dataset = generate(setting, 1)
        n, p = dataset.X.shape
        names = "Feature 1", "Feature 2" if p > 1 else "Row"
        points = _canvas.in_plane(dataset.X[:5000])
        _canvas.draw_clusters(panel, points, dataset.labels[:5000], names=names, scale=0.45)
        share = f"{100 * dataset.contamination:.3g} % outliers"
        share += f",\n{100 * dataset.bad_share:.3g} % bad cells" if dataset.is_cellwise else ""
        title = textwrap.fill(results.title(setting.scenario), 100 // min(max(len(settings), 2), 3))
        panel.set_title(f"{title}\nn = {n}, p = {p}, {share}")
    return figure


def agreement(results: Results, metrics: list[str]) -> Figure:
    """Draw our means against the published ones."""
    figure, panels = grid(len(metrics), 3, 2.4 if metrics[2:] else 3.4)
    methods = [name for name in results.methods if name in set(results.judged["method"])]
    titles = {m.name: m.title for m in (*results.study.measures, *results.shown_measures())}
    for panel, metric in zip(panels, metrics, strict=True):
        cells = _select(results.judged, metric=metric)
        for method in methods:
            points = _select(cells, method=method)
            options = {"linestyle": "", "elinewidth": 0.8, **style_of(results, method)}
            margin = margin_of(points["mcse"], points["n"]).fillna(0)
            below = margin.clip(upper=points["mean"].abs()) if metric in LINEAR_BELOW else margin
            panel.errorbar(points["reference"], points["mean"], [below, margin], **options)
        differing = _select(results.differing, metric=metric)
        panel.plot(differing["reference"], differing["mean"], "o", ms=9, mfc="none", color="black")
        values = np.append(cells[["reference", "mean"]], 0 if metric in LINEAR_BELOW else np.nan)
        ends = [values[np.isfinite(values)].min(), values[np.isfinite(values)].max()]
        panel.plot(ends, ends, color="#999999", linewidth=0.6, zorder=0)
        scale_axes([panel], "x", metric)
        scale_axes([panel], "y", metric)
        panel.set(title=titles[metric], xlabel="Published", ylabel="Ours")
    return with_legend(figure, results, methods)


def _draw_side_by_side(
    panel: Axes,
    results: Results,
    cells: pd.DataFrame,
    settings: list[Setting],
    methods: list[str],
    draw: Callable[[Axes, np.ndarray, pd.DataFrame, dict[str, Any]], None],
) -> None:
    """Draw the methods next to each other in each setting."""
    places = pd.MultiIndex.from_tuples([(each.scenario, each.condition) for each in settings])
    at = places.get_indexer(pd.MultiIndex.from_frame(cells[["scenario", "condition"]]))
    codes = pd.Index(methods).get_indexer(pd.Index(cells["method"]))
    for place, method in enumerate(methods):
        chosen = (codes == place) & (at >= 0)
        offset = 0.8 * (place + 0.5) / len(methods) - 0.4
        size = {"markersize": float(np.clip(380 / len(methods) / len(settings), 1.5, 3.5))}
        draw(panel, at[chosen] + offset, cells[chosen], style_of(results, method) | size)
    for shaded in range(1, len(settings), 2):
        panel.axvspan(shaded - 0.5, shaded + 0.5, color="#f5f5f5", zorder=0)


def _by_setting(
    results: Results,
    table: pd.DataFrame,
    methods: list[str],
    draw: Drawer,
    parts: list[tuple[str | None, Measure]],
) -> Figure:
    """Make a panel for each condition and measure. In a sweep, a panel has all conditions."""
    everything, signed = nested_order(results.study.settings), table is results.comparison
    if results.study.swept:
        figure, panels = sweep_figures.panels_over_strip(results, len(parts), everything)
    else:
        figure, panels = grid(len(parts), 1, 1.55 if parts[3:] else 2.2)
    for panel, (condition, measure) in zip(panels, parts, strict=True):
        settings = [each for each in everything if condition in (None, each.condition)]
        cells = _select(table, metric=measure.name) if signed else table[[*CELL, measure.name]]
        _draw_side_by_side(panel, results, cells, settings, methods, partial(draw, measure.name))
        if signed:
            panel.axhline(0, color="black", linewidth=0.6)
        scale_axes([panel], "y", measure.name, signed)
        unit = textwrap.fill(
            measure.title.replace(" %", ", points") if signed else measure.title, 24
        )
        panel.set(xlim=(-0.5, len(settings) - 0.5), ylabel=f"{unit}\n{condition or ''}".strip())
        panel.yaxis.set_label_coords(-0.06, 0.5)  # align_ylabels would measure every tick again
        if condition:
            slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if settings[7:] else {}
            labels = [textwrap.fill(results.title(each.scenario), 18) for each in settings]
            panel.set_xticks(range(len(settings)), labels, **slant)
    return with_legend(figure, results, methods)


def _draw_quantiles(
    metric: str, panel: Axes, at: np.ndarray, fits: pd.DataFrame, style: dict[str, Any]
) -> None:
    values = fits[metric].to_numpy(float)
    at, values = at[~np.isnan(values)], values[~np.isnan(values)]
    if len(places := np.unique(at)):
        with np.errstate(invalid="ignore"):  # between infinite values
            table = [np.quantile(values[at == x], [0.01, 0.25, 0.5, 0.75, 0.99]) for x in places]
        low, lower, median, upper, high = np.transpose(table)
        colour, width = style["color"], style["markersize"]
        panel.vlines(places, low, high, color=colour, linewidth=0.7)
        panel.vlines(places, lower, upper, color=colour, linewidth=width, alpha=0.45)
        panel.plot(places, median, linestyle="", **style)


def _draw_intervals(
    metric: str, panel: Axes, at: np.ndarray, cells: pd.DataFrame, style: dict[str, Any]
) -> None:
    panel.vlines(at, cells["low"], cells["high"], color=style["color"], linewidth=0.8)
    undecided, differences = (cells["verdict"] == "undecided").to_numpy(), cells["difference"]
    for rows, face in ((undecided, "white"), (~undecided, style["color"])):
        panel.plot(at[rows], differences[rows], linestyle="", mfc=face, mew=0.7, **style)


def accuracy_and_time(results: Results, measures: list[Measure]) -> Figure:
    """Draw each method's mean measures against its mean time."""
    figure, panels = grid(len(measures), 2 if len(measures) == 4 else 3, 2.3)
    methods = [name for name in drawn_methods(results) if name != TRUTH]
    seconds = results.rows.groupby("method")["seconds"].mean()
    for panel, measure in zip(panels, measures, strict=True):
        cells = _select(results.summary, metric=measure.name).dropna(subset="mean")
        for method, means in cells[cells["method"].isin(methods)].groupby("method")["mean"]:
            style, time = style_of(results, str(method)), 1000 * seconds[method]
            panel.vlines(time, means.min(), means.max(), color=style["color"], linewidth=0.8)
            panel.plot(time, means.mean(), markersize=5, **style)
        scale_axes([panel], "y", measure.name)
        times = 1000 * seconds[methods].dropna()
        if len(times):
            panel.set(xscale="log", xlim=(times.min() / 3, times.max() * 3))
            subs = (1,) if times.max() > 100 * times.min() else (1, 3)
            panel.xaxis.set_major_locator(ticker.LogLocator(subs=subs))
            panel.xaxis.set_major_formatter(plain_number)
            panel.xaxis.set_minor_formatter(ticker.NullFormatter())
        panel.set(xlabel="Milliseconds per fit", ylabel=textwrap.fill(measure.title, 30))
    return with_legend(figure, results, methods)


def _plans_by_setting(results: Results) -> Iterator[Plan]:
    if len(results.scenarios()) > _MAX_SCENARIOS:
        return
    study, methods = results.study, drawn_methods(results)
    conditions = [None] if study.swept else CONDITIONS
    parts = [(name, measure) for name in conditions for measure in results.shown_measures(name)]
    most = 4 if study.swept else 5
    caption = "The median, the quartiles (thick), and the 1st to the 99th percentile (thin)."
    if len(methods) == MAX_METHODS < len(results.shown_methods):
        caption += f" Figures with a legend have only {MAX_METHODS} of the methods."
    draw = partial(_by_setting, results, results.rows, methods, _draw_quantiles)
    yield from pages("spread", "The spread over replications", caption, draw, parts, most)

    compared = [name for name in methods if name in set(results.comparison["method"]) - {TRUTH}]
    caption = (
        "Method minus baseline on the same data, with 95 % intervals. Open markers are undecided "
        "after Holm's correction. Below 0 is better"
    )
    higher = [measure.title for measure in results.shown_measures() if measure.better != LOWER]
    caption += f", except for {', '.join(higher)}." if higher else "."
    if results.comparison["n_left_out"].any():
        caption += " The differences in KLD include the fits that its mean leaves out."
    title = f"Paired differences from {results.title(study.baseline)}"
    draw = partial(_by_setting, results, results.comparison, compared, _draw_intervals)
    yield from pages("differences", title, caption, draw, parts if compared else [], most)


def plans(results: Results) -> Iterator[Plan]:
    """Yield each figure that this run has data for, in the report's order."""
    study, measures = results.study, results.shown_measures()
    if results.shown_measures(results.headline_condition):
        title = f"The methods on {results.kind_of(results.headline_condition)} data"
        caption = (
            "Each tick is the mean in one setting. The marker is the mean over all settings. In "
            "all figures, an axis whose values span orders of magnitude is logarithmic away from 0."
        )
        yield from pages(
            "overview", title, caption, partial(overview, results), results.shown_methods, 45
        )
    yield from sweep_figures.plans(results)

    caption = (
        "The first two features of the first data set. Colours are the true clusters, and black "
        "crosses the outliers."
    )
    settings = list({setting.base_name: setting for setting in study.settings}.values())
    yield from pages("scenarios", "The scenarios", caption, partial(gallery, results), settings, 9)

    judged = set(results.judged["metric"]) if results.headline else set()
    metrics = [name for name in study.printed_metrics or HEADLINE_MEASURES if name in judged]
    caption = (
        "One point per cell, with our 95 % Monte Carlo interval. The published mean has an error "
        "of its own, and is rounded. A ring marks a cell that differs."
    )
    title, draw = f"Our means against {results.judge}", partial(agreement, results)
    yield from pages("agreement", title, caption, draw, metrics or sorted(judged), 9)
    if results.shown_methods:
        yield from _plans_by_setting(results)

    caption = "The mean over the settings, with a line from the best setting to the worst."
    if results.timed_elsewhere:
        caption += " Methods taken from the frozen run were timed on its machine."
    accuracy = [measure for measure in measures if measure.name != SECONDS.name]
    draw = partial(accuracy_and_time, results)
    yield from pages("time", "Accuracy against time", caption, draw, accuracy, 9)


def slowest_first(names: list[str]) -> list[str]:
    """Order figures so that the processes that draw them end together."""
    slow = "curves", "differences", "spread", "nested_loop", "scenarios"
    return sorted(names, key=lambda name: not name.startswith(slow))


def write(results: Results, name: str, folder: Path, earlier: Path) -> None:
    """Save one figure as PNG and PDF, or copy it from `earlier` if its content is the same."""
    plan = next(each for each in plans(results) if each.name == name)
    files = [f"{name}.{suffix}" for suffix in ("png", "pdf")]
    with _canvas.own_style(STYLE):
        figure = plan.draw()
        key = content_hash(figure)
        if all(
            (earlier / f).is_file() and key.encode() in (earlier / f).read_bytes() for f in files
        ):
            folder.mkdir(exist_ok=True)
            for file in files:
                shutil.copyfile(earlier / file, folder / file)
        else:
            _canvas.save(figure, *(folder / file for file in files), dpi=DPI, keywords=key)
