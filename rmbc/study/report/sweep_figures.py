"""The figures of a sweep: curves against each factor, and the nested-loop plot."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rmbc.study.analysis.comparison import margin_of
from rmbc.study.analysis.factors import Factor, factors_of, nested_order
from rmbc.study.analysis.pooling import variants_by_level
from rmbc.study.analysis.results import Results
from rmbc.study.config.sweeps import factors_in, is_number, suffix_of, value_text
from rmbc.study.report.factorial_tables import factor_title, level_title
from rmbc.study.report.figure_style import (
    LINEAR_BELOW,
    PANELS_HEIGHT,
    SMALL_TEXT,
    WIDTH,
    Plan,
    drawn_methods,
    grid,
    pages,
    plain_number,
    scale_axes,
    style_of,
    with_legend,
)
from rmbc.study.setting import Setting
from rmbc.study.types import SECONDS, TRUTH, Measure

_MAX_COLUMNS, _ROW_HEIGHT = 4, 1.9
_MAX_ROWS = int(PANELS_HEIGHT // _ROW_HEIGHT)
_MAX_LABELLED_VALUES = 7
_STRIP_HEIGHT = 0.33  # inches, for one factor
_BANDS = "with 95 % Monte Carlo bands"


class Point(NamedTuple):
    """One value on the x axis, with the settings that it averages over.

    For a method's parameter, `variants` are the method's names at this value.
    """

    value: Any
    settings: list[Setting]
    variants: list[str]


class Panel(NamedTuple):
    """One measure against one factor."""

    title: str
    factor: str
    points: list[Point]
    measure: Measure


def _place_values(panel: Axes, values: list[Any], label: str) -> Sequence[float]:
    """Set up the x axis for a factor's values, and return their positions."""
    if not all(is_number(value) and math.isfinite(value) for value in values):
        texts = [textwrap.fill(value_text(value), 12) for value in values]
        panel.set_xticks(range(len(values)), texts, rotation=30 if len(values) > 4 else 0)
        panel.set_xlabel(label)
        return range(len(values))
    if label == "contamination":
        values, label = [100 * share for share in values], "Outliers, %"
    if 0 < 30 * min(values) <= max(values):
        panel.set_xscale("log")
        panel.xaxis.set_minor_locator(ticker.NullLocator())
    if len(values) <= _MAX_LABELLED_VALUES:
        panel.set_xticks(values)
    panel.xaxis.set_major_formatter(plain_number)
    panel.set_xlabel(label)
    return values


def _draw_curves(panel: Axes, results: Results, content: Panel, methods: list[str]) -> None:
    pool, points = results.pools[content.measure.name], content.points
    label = results.study.names.get(content.factor, content.factor)
    at = _place_values(panel, [point.value for point in points], label)

    def draw(cells: list[dict[str, Any]], style: dict[str, Any]) -> None:
        means = np.array([cell["mean"] for cell in cells])
        margins = [margin_of(cell["mcse"], cell["n_replications"]) for cell in cells]
        low, high = means - margins, means + margins
        if content.measure.name in (*LINEAR_BELOW, SECONDS.name):
            low = np.maximum(low, np.minimum(means, 0) if content.measure != SECONDS else means / 2)
        if content.measure.title.endswith("%") and not content.measure.function:
            high = np.minimum(high, 100)
        panel.plot(at, means, **style)
        panel.fill_between(at, low, high, color=style["color"], alpha=0.15, linewidth=0)

    for method in methods:
        cells, style = [pool.mean([method], p.settings) for p in points], style_of(results, method)
        if points[0].variants:
            panel.plot(at, [cell["mean"] for cell in cells], "--", **style)
        else:
            draw(cells, style)
    if points[0].variants:
        draw([pool.mean(p.variants, p.settings) for p in points], {"color": "black", "marker": "o"})


def _curves(results: Results, methods: list[str], rows: list[list[Panel]]) -> Figure:
    """Draw rows of panels. In a row, one measure has one scale."""
    columns = max(map(len, rows))
    figure, panels = grid(columns * len(rows), columns, _ROW_HEIGHT if rows[1:] else 2.4)
    for place, row in enumerate(rows):
        row_panels = panels[columns * place : columns * (place + 1)]
        for panel in row_panels[len(row) :]:
            panel.set_visible(False)
        is_shared = row[0].measure == row[-1].measure
        for panel, content in zip(row_panels, row, strict=False):
            _draw_curves(panel, results, content, methods)
            panel.set_title(textwrap.fill(content.title, 100 // columns))
            if not is_shared or panel is row_panels[0]:
                panel.set_ylabel(textwrap.fill(content.measure.title, 28))
            if not is_shared:
                scale_axes([panel], "y", content.measure.name)
        if is_shared:
            scale_axes(row_panels[: len(row)], "y", row[0].measure.name)
    only_parameters = all(content.points[0].variants for row in rows for content in row)
    return with_legend(figure, results, methods, "--" if only_parameters else "")


def _wrapped(rows: list[list[Panel]]) -> list[list[Panel]]:
    return [row[at : at + _MAX_COLUMNS] for row in rows for at in range(0, len(row), _MAX_COLUMNS)]


def _setting_panels(results: Results) -> list[list[Panel]]:
    """Arrange a panel for each value of the second factor, or with one factor for each measure."""
    groups: dict[tuple[str, str], dict[str, list[Setting]]] = {}
    for setting in filter(lambda each: each.factors, results.study.settings):
        _, *others = setting.factors.items()
        by_second = groups.setdefault((setting.base_name, setting.condition), {})
        by_second.setdefault(suffix_of(others), []).append(setting)
    rows, has_both = [], len({condition for _, condition in groups}) > 1
    for (name, condition), by_second in groups.items():
        parts = []
        for second, settings in by_second.items():
            factor, title = next(iter(settings[0].factors)), results.title(name + second)
            points = [Point(each.factors[factor], [each], []) for each in settings]
            parts.append((f"{title}, {condition}" if has_both else title, factor, points))
        measures = results.shown_measures(condition)
        table = [[Panel(*part, measure) for part in parts] for measure in measures]
        rows += table if len(parts) > 1 else [[row[0] for row in table]]
    return _wrapped(rows)


def _factor_panels(results: Results, measure: Measure) -> list[Panel]:
    """Return a panel for each factor, with the means over the other factors."""
    panels = []
    for factor in filter(lambda each: each.is_swept, factors_of(results.study.settings)):
        levels = zip(factor.values, factor.levels.values(), strict=True)
        panels.append(Panel("", factor.name, [Point(*level, []) for level in levels], measure))
    return panels


def _parameter_panels(results: Results, measures: list[Measure]) -> list[list[Panel]]:
    """Return a row of panels for each swept parameter of each method."""
    curves: dict[tuple[str, str], list[Point]] = {}
    for name, factor, value, variants in variants_by_level(results.study, results.shown_methods):
        curves.setdefault((name, factor), []).append(Point(value, results.study.settings, variants))
    return [
        [Panel(results.title(name), factor, points, measure) for measure in measures]
        for (name, factor), points in curves.items()
    ]


def draw_factor_strip(panel: Axes, results: Results, settings: list[Setting]) -> None:
    """Show each setting's factors as stairs, in place of labels on the x axis."""
    edges = np.arange(len(settings) + 1) - 0.5
    factors = factors_of(settings)
    for row, factor in enumerate(factors):
        places = {level: place for place, level in enumerate(factor.levels)}
        steps = np.array([places.get(factor.level_of(each) or "", np.nan) for each in settings])
        heights = 0.42 * steps / max(len(places) - 1, 1) - row - 0.95
        panel.stairs(heights, edges, baseline=None, color="#444444", linewidth=0.9)
        panel.text(-0.5, -row - 0.42, _describe(results, factor), fontsize=SMALL_TEXT)
    panel.set(xlim=(edges[0], edges[-1]), ylim=(-max(len(factors), 1), 0))
    panel.set_axis_off()


def _describe(results: Results, factor: Factor) -> str:
    levels = ", ".join(level_title(results, factor, level) for level in factor.levels)
    return textwrap.shorten(f"{factor_title(results, factor)}: {levels}", 110, placeholder=" ...")


def panels_over_strip(
    results: Results, count: int, settings: list[Setting]
) -> tuple[Figure, list[Axes]]:
    """Create panels, one above the other, over the strip of these settings' factors."""
    strip = min(_STRIP_HEIGHT * len(factors_of(settings)) + 0.05, PANELS_HEIGHT / 2)
    height = min((PANELS_HEIGHT - strip) / count, 2.1)
    figure = Figure(figsize=(WIDTH, count * height + strip), layout="constrained")
    *panels, below = figure.subplots(count + 1, 1, height_ratios=[*[height] * count, strip])
    draw_factor_strip(below, results, settings)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=SMALL_TEXT)
        panel.set(xlim=below.get_xlim(), xticks=[])
    return figure, panels


def _nested_loop(results: Results, measures: list[Measure]) -> Figure:
    settings, methods = nested_order(results.study.settings), drawn_methods(results)
    figure, panels = panels_over_strip(results, len(measures), settings)
    slowest, edges = factors_of(settings)[0], np.arange(len(settings) + 1) - 0.5
    for panel, measure in zip(panels, measures, strict=True):
        for method in methods:
            means = np.array(
                [results.pools[measure.name].mean([method], [s])["mean"] for s in settings]
            )
            means[np.isinf(means)] = np.nan
            style = style_of(results, method)
            # Not `stairs`, which would put 0 among the values that decide the scale.
            panel.plot(edges.repeat(2)[1:-1], means.repeat(2), color=style["color"])
            if len(settings) <= 48:
                panel.plot(means, linestyle="", **style)
        for place in range(1, len(settings)):
            if slowest.level_of(settings[place]) != slowest.level_of(settings[place - 1]):
                panel.axvline(edges[place], color="#bbbbbb", linewidth=0.6, zorder=0)
        scale_axes([panel], "y", measure.name)
        panel.set_ylabel(textwrap.fill(measure.title, 28))
    return with_legend(figure, results, methods)


def plans(results: Results) -> Iterator[Plan]:
    """Yield the figures of a sweep, if the study has one."""
    measures, methods = results.shown_measures(), drawn_methods(results)
    if not (results.study.has_sweep and measures and methods):
        return
    factors = [each for each in factors_of(results.study.settings) if each.is_swept]
    title = f"The sweep over {', '.join(factor_title(results, each) for each in factors)}"
    if any(len(setting.factors) > 2 for setting in results.study.settings):
        caption = (
            "A nested-loop plot (Rücker and Schwarzer, 2014) of the means. Each step is one "
            "setting. The stairs below show the factors, which rise through the values listed."
        )
        yield from pages(
            "nested_loop", "All settings", caption, partial(_nested_loop, results), measures, 4
        )
        rows = _wrapped([_factor_panels(results, measure) for measure in measures])
        caption = f"Means over the other factors, {_BANDS}."
    else:
        rows, caption = _setting_panels(results), f"Means {_BANDS}."
    yield from pages("curves", title, caption, partial(_curves, results, methods), rows, _MAX_ROWS)

    unswept = [name for name in methods if not factors_in(name)]
    caption = (
        f"Means over all settings and any other parameter, {_BANDS}. The black line is the swept "
        "method, and the dashed lines are the others."
    )
    rows, draw = _wrapped(_parameter_panels(results, measures)), partial(_curves, results, unswept)
    yield from pages("parameters", "The methods' parameters", caption, draw, rows, _MAX_ROWS)

    rows = [_factor_panels(results, SECONDS)] if factors else _parameter_panels(results, [SECONDS])
    timed = [name for name in (methods if factors else unswept) if name != TRUTH]
    caption = f"The mean seconds of one fit, over the other factors, {_BANDS}."
    if elsewhere := [results.title(name) for name in timed if name in results.timed_elsewhere]:
        caption += f" Timed on another machine: {', '.join(elsewhere)}."
    rows, draw = (
        _wrapped([[panel for row in rows for panel in row]]),
        partial(_curves, results, timed),
    )
    yield from pages("seconds", "Time", caption, draw, rows, _MAX_ROWS)
