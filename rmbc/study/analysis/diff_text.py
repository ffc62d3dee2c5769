"""The comparison of two runs in words and a table, for a terminal, Markdown or the report."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rmbc.study.analysis.diff import Changes, change_in
from rmbc.study.types import DRIFT, TRUTH
from rmbc.study.wording import (
    NOTHING,
    aligned,
    counted,
    escape_markdown,
    listed,
    markdown_code,
    number,
)

HEADER = ("Method", "Setting", "Measure", "Old", "New", "Change", "Better", "Worse")
_TEXT_COLUMNS = 3


@dataclass(frozen=True)
class Limits:
    """The most methods, table rows, worst fits and notes to show."""

    methods: int
    rows: int
    worst: int
    notes: int


BRIEF, TERMINAL = Limits(3, 6, 2, 3), Limits(6, 16, 3, 8)
PAGE, WHOLE = Limits(20, 60, 10, 20), Limits(10**9, 10**9, 100, 10**9)


@dataclass(frozen=True)
class DiffText:
    """The parts of the text. `is_cut` says that the limits left some out."""

    summary: list[str]
    rows: list[list[str]]
    worst: list[tuple[str, str]]  # a sentence and a command
    notes: list[str]
    is_cut: bool

    def plain(self) -> str:
        """Return the text for a terminal."""
        lines = [
            *self.summary,
            *(aligned([HEADER, *self.rows], range(_TEXT_COLUMNS)) if self.rows else []),
        ]
        for sentence, command in self.worst:
            lines += [f"Worse: {sentence}", f"  {command}"]
        return "\n".join([*lines, *self.notes])

    def markdown(self) -> str:
        """Return the text for a pull request."""
        parts = list(map(escape_markdown, self.summary))
        if self.rows:
            rows = [list(map(escape_markdown, row)) for row in (HEADER, *self.rows)]
            parts.append("\n".join(aligned(rows, range(_TEXT_COLUMNS), markdown=True)))
            parts.append("The change is new minus old on the same data, ± its Monte Carlo error.")
        if self.worst:
            items = (
                f"- {escape_markdown(text)} {markdown_code(code)}" for text, code in self.worst
            )
            parts += ["The fits that got worst:", "\n".join(items)]
        return "\n\n".join([*parts, *map(escape_markdown, self.notes)]) + "\n"


def _figures(old: float, new: float) -> tuple[str, str, int]:
    """Format two values with enough decimals to tell them apart, and return those too."""
    sizes = [size for size in (abs(old), abs(new)) if 0 < size < math.inf]
    digits = max(2 - math.floor(math.log10(max(sizes))), 1) if sizes else 1
    if 0 < abs(new - old) < math.inf:
        digits = max(digits, min(1 - math.floor(math.log10(abs(new - old))), 8))
    digits = min(digits, 20)
    return number(old, digits), number(new, digits), digits


def _movement(title: str, old: float, new: float) -> str:
    """Return a phrase such as "KLD fell from 1.57 to 0.03"."""
    then, now, _ = _figures(old, new)
    if math.isnan(old) or math.isnan(new):
        return f"{title} has no value now" if math.isnan(new) else f"{title} is now {now}"
    if then == now:
        return f"{title} stayed at {now}"
    return f"{title} {'rose' if new > old else 'fell'} from {then} to {now}"


def _summary(changes: Changes) -> tuple[list[str], list[str]]:
    """Return a sentence for each method that changed, and the names of those that did not."""
    sentences, unchanged = [], []
    for method, fits in changes.pairs.groupby("method", sort=False):
        if not fits["@moved"].any():
            unchanged.append(str(method))
            continue
        sentence = f"{method}: {fits['@moved'].sum():,} of {counted(len(fits), 'fit')} moved"
        if failed := fits["@newly_failed"].sum():
            sentence += f", and {failed:,} of those now fail"
        if measures := changes.changed_measures(fits):
            measure = measures[0]
            change, succeeded = change_in(measure, fits), fits[fits["status"] == "ok"]
            now, then = (succeeded[measure.name + side].isna() for side in ("", "@old"))
            if count := ((now != then) & (succeeded["status@old"] == "ok")).sum():
                sentence += f", and {count:,} gained or lost a value of {measure.title}"
            sentence += f". The mean {_movement(measure.title, change['old'], change['new'])}"
            if measure.better:
                sentence += f" ({change['n_better']:,} better, {change['n_worse']:,} worse)"
        sentences.append(sentence + ".")
    return sentences, unchanged


def _most_important(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Choose the largest changes for their measure, in turn for each method and direction."""
    if len(table) <= count:
        return table
    levels = (table["old"].abs() + table["new"].abs()).replace(np.inf, np.nan)
    typical = levels.groupby(table["metric"]).transform("mean")
    size = (table["difference"].abs() / (levels + typical)).fillna(np.inf)
    size[table["n_newly_failed"] > 0] = np.inf
    is_worse = (table["n_worse"] > table["n_better"]).fillna(False)
    turn = size.groupby([table["method"], is_worse]).rank(method="first", ascending=False)
    order = pd.DataFrame({"turn": turn, "size": -size}).sort_values(["turn", "size"])
    return table.loc[sorted(order.index[:count])]


def _row(cell: Any, titles: dict[str, str]) -> list[str]:
    old, new, digits = _figures(cell.old, cell.new)
    change = number(cell.difference, digits)
    if cell.difference > 0:
        change = f"+{change}"
    if (error := number(cell.mcse, digits)) != NOTHING:
        change += f" ± {error}"
    counts = [str(cell.n_better), str(cell.n_worse)]
    if pd.isna(cell.n_better):  # neither direction is better
        counts = [f"{cell.n_higher} up", f"{cell.n_lower} down"]
    setting = f"{cell.scenario} {cell.condition}"
    return [cell.method, setting, titles[cell.metric], old, new, change, *counts]


def _worst(fit: Any, titles: dict[str, str]) -> tuple[str, str]:
    what = _movement(titles[fit.metric], fit.old, fit.new) + "."
    if isinstance(fit.message, str):
        what = f"it now fails with {fit.message:.200}"
    where = f"{fit.method} on {fit.scenario} {fit.condition}, replication {fit.replication}"
    return f"{where}: {what}", fit.command


def describe(changes: Changes, limits: Limits, omissions: list[str] | None = None) -> DiffText:
    """Return the most important parts of a comparison. `omissions` replaces its own."""
    titles = {measure.name: measure.title for measure in changes.measures}
    sentences, unchanged = _summary(changes)
    summary, table = sentences[: limits.methods], changes.table
    if hidden := len(sentences) - len(summary):
        summary.append(f"{counted(hidden, 'more method')} changed.")
    if changes.pairs.empty:
        summary = ["The two runs share no fit on the same data, so nothing is compared."]
    elif names := [name for name in unchanged if name != TRUTH]:
        count = changes.pairs["method"].isin(names).sum()
        summary.append(f"None of the {counted(count, 'fit')} of {listed(names)} moved.")
    omitted = changes.omissions if omissions is None else omissions
    notes = [f"Differs in run.json. {cause}" for cause in changes.causes]
    notes += [f"Not compared: {'; '.join(omitted)}."] if omitted else []
    slight = (changes.pairs["@size"] > 0) & ~changes.pairs["@moved"]
    if slight.any() and not sentences:
        notes.append(f"{counted(slight.sum(), 'fit')} changed by less than {100 * DRIFT:g} %.")
    return DiffText(
        summary,
        [_row(cell, titles) for cell in _most_important(table, limits.rows).itertuples()],
        [_worst(fit, titles) for fit in changes.worst.head(limits.worst).itertuples()],
        notes[: limits.notes],
        is_cut=bool(hidden) or len(table) > limits.rows or len(notes) > limits.notes,
    )
