"""The figure of a sweep: each measure against the first factor."""

import textwrap
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rmbc import _canvas
from rmbc.study.analysis.results import Results
from rmbc.study.config.sweeps import is_number, value_text
from rmbc.study.design.measure_entries import Measure
from rmbc.study.report import axes
from rmbc.study.types import Setting

MOST_PANELS = 48
_MOST_COLUMNS = 4


class Panel(NamedTuple):
    """One measure, over settings that differ in the first factor alone."""

    title: str
    settings: list[Setting]
    measure: Measure


def panel_rows(results: Results) -> list[list[Panel]]:
    """Lay the measures side by side; or, with a second factor, its values."""
    groups: dict[tuple[str, str], dict[str, list[Setting]]] = {}
    for setting in filter(lambda each: each.factors, results.study.settings):
        _, *others = (f"@{key}={value_text(value)}" for key, value in setting.factors.items())
        outer = setting.family + "".join(others[1:]), setting.condition
        groups.setdefault(outer, {}).setdefault("".join(others[:1]), []).append(setting)
    rows, both = [], len({condition for _, condition in groups}) > 1
    for (name, condition), by_second in groups.items():
        titles = [results.title(name + second) + f", {condition}" * both for second in by_second]
        grid = [
            [Panel(*part, measure) for part in zip(titles, by_second.values(), strict=True)]
            for measure in results.shown_measures(condition)
        ]
        rows += grid if len(by_second) > 1 else [[row[0] for row in grid]]
    return [
        row[at : at + _MOST_COLUMNS] for row in rows for at in range(0, len(row), _MOST_COLUMNS)
    ]


def _draw(panel: Axes, results: Results, content: Panel) -> None:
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
    cells = axes.select(
        results.summary, condition=content.settings[0].condition, metric=measure.name
    )
    for method in results.shown_methods:
        own = axes.select(cells[cells["scenario"].isin(values)], method=method)
        at, style = own["scenario"].map(values).astype(float), axes.style(results, method)
        low, high = own["mean"] - 1.96 * own["mcse"], own["mean"] + 1.96 * own["mcse"]
        low = low.clip(lower=0) if measure.name in axes.LINEAR_BELOW else low
        panel.plot(at, own["mean"], markersize=4, linewidth=1.2, **style)
        panel.fill_between(at, low, high, color=style["color"], alpha=0.15, linewidth=0)
    axes.scale(panel, "y", measure.name)
    panel.set(xlabel=label, ylabel=measure.title)
    panel.set_title(textwrap.fill(content.title, 40), fontsize=10)


def curves(results: Results) -> Figure:
    """Draw the curves. Panels of one measure in a row have one scale."""
    rows = panel_rows(results)
    columns = max(map(len, rows))
    rows = rows[: MOST_PANELS // columns]
    figure, panels = _canvas.panels(columns * len(rows), columns, (max(3.7, 11 / columns), 3.0))
    for place, row in enumerate(rows):
        own = panels[columns * place : columns * (place + 1)]
        for panel, content in zip(own, row, strict=False):
            _draw(panel, results, content)
        for panel in own[len(row) :]:
            panel.set_visible(False)
        if row[0].measure == row[-1].measure:
            limits = [limit for panel in own[: len(row)] for limit in panel.get_ylim()]
            for panel in own:
                panel.set_ylim(min(limits), max(limits))
    return axes.with_legend(figure, results, results.shown_methods)
