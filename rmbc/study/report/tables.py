"""The content of the paper's Tables 1 to 3, and of the tables of medians and bad fits."""

import math
import operator
from dataclasses import replace
from typing import Any

import numpy as np

from rmbc._kernels.loss import tuning_constant
from rmbc.study.analysis.results import Results
from rmbc.study.analysis.summary import BAD_MCR
from rmbc.study.analysis.verdicts import AGREES, CLOSE, UNDECIDED
from rmbc.study.config.sweeps import factors_in, suffix_of, value_text
from rmbc.study.published import CELL_COLUMNS, read_published
from rmbc.study.report.markup import Block, Entry, Line, Table
from rmbc.study.types import (
    BUILTIN_MEASURES,
    ELLIPSOIDS,
    HIGHER,
    SECONDS,
    TRUTH,
    TUNED,
    Measure,
    base_name_of,
)
from rmbc.study.wording import NOTHING, counted, number

_MAX_COLUMNS = 6
_IN_ANY_UNIT = ("mean_error", "covariance_error", SECONDS.name)
_IN_A_COLUMN = "of each column"
_NOT_SWEPT = "(not swept)"
_OF_LABELS = ("mcr", "mcr_all", "sensitivity", "specificity")


def tuning_table() -> Table:
    """Return the paper's Table 1."""
    table = Table(
        "table1", "Table 1. The tuning constant c(p)", "Ours, and in brackets the RMBC paper's."
    )
    printed = read_published("tuning_constants")
    for half in (printed[:10], printed[10:]):
        entries = []
        for row in half:
            ours = tuning_constant(int(row["p"]))
            entries.append(
                Entry(
                    number(ours, 3), printed=row["c"], marks="" if number(ours) == row["c"] else "!"
                )
            )
        table.blocks.append(
            Block(["p", *(row["p"] for row in half)], {"": [Line(Entry("c"), entries)]})
        )
    return table


def digits_of(results: Results, measure: Measure) -> int:
    """Return a measure's decimals. One with no fixed unit shows three digits of a typical mean."""
    if measure.function is None and measure.name not in _IN_ANY_UNIT:
        return {"kld": 3, "ari": 3, "k_correct": 1}.get(measure.name, 2)
    sizes = np.abs(results.means_by_metric.get(measure.name, np.empty(0)))
    if not np.any((sizes > 0) & (sizes < math.inf)):
        return 2
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    # Methods differ in time by orders of magnitude, and the fastest needs two digits too.
    typical = 10 * sizes.min() if measure.name == SECONDS.name else np.median(sizes)
    return min(max(2 - math.floor(math.log10(typical)), 1), 10)


def _printed(results: Results, cell: dict[str, Any], digits: int) -> str:
    """Return a cell's published value with its printed digits. A stored run's has ours."""
    reference = results.comparer.references.get(operator.itemgetter(*CELL_COLUMNS)(cell))
    if reference is None:
        return ""
    is_stored_run = results.study.judge in ("authors", "authors_small")
    return number(cell["reference"], digits if is_stored_run else max(reference.decimals, 0))


def _mean_entry(results: Results, cell: dict[str, Any], digits: int) -> Entry:
    metric = cell["metric"]
    flags = {
        "!": cell["index"] in results.differing.index,
        "?": cell["verdict"] == UNDECIDED,
        "v": bool(results.study.printed)
        and cell["verdict"] == AGREES
        and cell["tolerance"] > abs(cell["reference"]) / 2 > 0,
        "c": cell["reproduction"] == CLOSE,
        "f": cell["n_failed"] > 0,
        "u": cell["n_left_out"] > 0,
        "t": metric == SECONDS.name and cell["method"] in results.timed_elsewhere,
        "d": metric == "kld" and cell["density_by"] == "own",
    }
    return Entry(
        number(cell["mean"], digits),
        number(cell["mcse"], digits).replace(NOTHING, ""),
        _printed(results, cell, digits),
        marks="".join(mark for mark, raised in flags.items() if raised),
    )


def _share_left_out(cell: dict[str, Any]) -> float:
    # A data set without outliers has no sensitivity, whatever the method does.
    lacking = cell["n_failed"] if cell["metric"] == "sensitivity" else cell["n_fits"] - cell["n"]
    return lacking / cell["n_fits"]


def best_of(
    results: Results, cells: list[dict[str, Any]], measure: Measure, digits: int
) -> list[str]:
    """Name the shown methods whose mean is the best of these cells, or prints as the best.

    A mean that leaves out more fits than another may lack the hard data sets, so it is barred.
    So are the values of a tuned method's sweep, since the best of them is partly luck.
    """
    barred = [TRUTH, *(results.timed_elsewhere if measure.name == SECONDS.name else [])]
    rivals = set(results.shown_methods) - {*barred, *results.tuning_candidates}
    cells = [cell for cell in cells if cell["method"] in rivals and not math.isnan(cell["mean"])]
    least = min(map(_share_left_out, cells), default=0)
    means = {cell["method"]: cell["mean"] for cell in cells if _share_left_out(cell) == least}
    if not (means and measure.better):
        return []
    best = number((max if measure.better == HIGHER else min)(means.values()), digits)
    return [method for method, mean in means.items() if number(mean, digits) == best]


def column_of(
    results: Results, condition: str, scenario: str, measure: Measure, statistic: str
) -> list[Entry]:
    """Return each shown method's `mean`, `median` or `bad_share` in one setting."""
    cells = results.summary_by_column.get((scenario, condition, measure.name), [])
    digits = digits_of(results, measure)
    bold = best_of(results, cells, measure, digits) if statistic == "mean" else []

    def entry(cell: dict[str, Any]) -> Entry:
        if statistic == "mean":
            figure = _mean_entry(results, cell, digits)
        elif statistic == "bad_share":
            figure = Entry(number(100 * cell["bad_share"], 1))
        else:
            figure = Entry(number(cell["median"], digits), marks="f" if cell["n_failed"] else "")
        count = cell["n_fits"] if cell["n_fits"] != results.study.replications else None
        return replace(figure, best=cell["method"] in bold, replications=count)

    entries = {cell["method"]: entry(cell) for cell in cells}
    return [entries.get(method, Entry(NOTHING)) for method in results.shown_methods]


def _has_chosen_methods(results: Results) -> bool:
    return "methods" in results.study.configuration.get("tables", {})


def method_marks(results: Results, method: str) -> str:
    """Return the marks that stand beside a method's name."""
    flags = {
        "k": method in results.not_told_k,
        "o": results.labellings.get(method) == "labels",
        "e": results.labellings.get(method) == ELLIPSOIDS,
        "r": results.record["methods"][method]["source"] == "reference",
        "s": method in results.stale,
    }
    return "".join(mark for mark, raised in flags.items() if raised)


def _section(
    results: Results, condition: str, scenarios: list[str], measure: Measure, statistic: str
) -> list[Line]:
    columns = [column_of(results, condition, name, measure, statistic) for name in scenarios]
    chosen = _has_chosen_methods(results)
    published = set() if chosen else set(results.judged["method"])
    lines, above = [], None
    for place, method in enumerate(results.shown_methods):
        heading = "" if chosen else results.study.heading(method)
        custom = method in results.study.custom_methods
        group = heading, method == TRUTH, method in published, custom and not chosen
        head = Entry(results.title(method), marks=method_marks(results, method))
        entries = [column[place] for column in columns]
        new_heading = heading if above is None or heading != above[0] else ""
        lines.append(Line(head, entries, above not in (None, group), new_heading, custom))
        above = group
    return lines


def _headers(results: Results, condition: str) -> dict[tuple[str, str], dict[str, str]]:
    """Group the scenarios, with their columns' heads, by all but a sweep's first factor."""
    groups: dict[tuple[str, str], dict[str, str]] = {}
    for setting in (each for each in results.study.settings if each.condition == condition):
        group, head = ("", "method"), results.title(setting.scenario)
        if setting.factors:
            (factor, value), *others = setting.factors.items()
            rest = setting.base_name + suffix_of(others)
            corner = f"{results.title(rest)}, {results.study.names.get(factor, factor)}"
            group, head = (rest, corner), value_text(value)
        groups.setdefault(group, {})[setting.scenario] = head
    return groups


def in_blocks(columns: list[str], most: int = _MAX_COLUMNS) -> list[list[str]]:
    """Cut columns into equal blocks that are narrow enough for a page."""
    width = math.ceil(len(columns) / math.ceil(len(columns) / most))
    return [columns[first : first + width] for first in range(0, len(columns), width)]


def _swept_blocks(
    results: Results, condition: str, scenario: str, sections: dict[str, tuple[Measure, str]]
) -> list[Block]:
    """Return one scenario's blocks, with a row for each value of the parameter `tables.rows`."""
    parameter, grid = results.study.configuration["tables"]["rows"], {}
    for method in results.shown_methods:
        factors = factors_in(method)
        value = factors.pop(parameter, TUNED if method in results.study.tuned else _NOT_SWEPT)
        grid[value, base_name_of(method) + suffix_of(factors.items())] = method
    values = sorted(dict.fromkeys(value for value, _ in grid), key=_place_of_row)
    corner = f"{results.title(scenario)}, {results.study.names.get(parameter, parameter)}"
    blocks = []
    for columns in in_blocks(list(dict.fromkeys(column for _, column in grid))):
        blocks.append(Block([corner, *map(results.title, columns)], {}))
        for title, part in sections.items():
            entries = {
                method: replace(entry, marks=entry.marks + method_marks(results, method))
                for method, entry in zip(
                    results.shown_methods,
                    column_of(results, condition, scenario, *part),
                    strict=True,
                )
            }
            blocks[-1].sections[title] = [
                Line(
                    Entry(value),
                    [entries.get(grid.get((value, name), ""), Entry("")) for name in columns],
                    apart=value == _NOT_SWEPT,
                )
                for value in values
                if any((value, name) in grid for name in columns)
            ]
    return blocks


def _place_of_row(value: str) -> tuple[bool, float]:
    """Sort numbers by size, then other values as they come, then the methods with no sweep."""
    try:
        return False, float(value)
    except ValueError:
        return True, value == _NOT_SWEPT


def _blocks(results: Results, condition: str, parts: list[tuple[str, Measure, str]]) -> list[Block]:
    """Return the blocks whose sections are `parts`: each a title, a measure and a statistic."""
    blocks = []
    sections: dict[str, tuple[Measure, str]] = {}
    for title, measure, statistic in parts:
        sections[f"{title} ({measure.name})" if title in sections else title] = measure, statistic
    if "rows" in results.study.configuration.get("tables", {}):
        scenarios = results.scenarios(condition)
        return [b for name in scenarios for b in _swept_blocks(results, condition, name, sections)]
    for (_, corner), heads in _headers(results, condition).items():
        for columns in in_blocks(list(heads)):
            lines = {
                title: _section(results, condition, columns, *part)
                for title, part in sections.items()
            }
            blocks.append(Block([corner, *(heads[name] for name in columns)], lines))
    return blocks


def bold_rule(results: Results, among: str) -> str:
    """Return the sentences on bold type, in a table that compares the means `among` its cells."""
    sentences = [f"Bold marks the best mean {among}; it is not a test."]
    if len(results.failures) or results.summary["n_left_out"].any():
        sentences.append("A mean that leaves out more fits than another is never bold.")
    if results.tuning_candidates & set(results.shown_methods):
        sentences.append("Of a tuned method, only the tuned result can be bold.")
    return " ".join(sentences)


def labelling_rule(results: Results) -> list[str]:
    """Return the sentence on the methods that are marked neither o nor e, if there are any."""
    sentence = (
        "Unless marked, a method is scored as in the RMBC paper: its sensitivity is from its "
        "fitted 0.999 ellipsoids, whatever its labels."
    )
    return [sentence] if set(results.shown_methods) - {TRUTH, *results.labellings} else []


def caption_of(results: Results, measures: list[Measure], over: str, among: str) -> str:
    """Return the caption of a table of means, which are compared `among` a column or otherwise."""
    sentences, has_method_rows = [f"Mean ± Monte Carlo error {over}."], among == _IN_A_COLUMN
    if any(measure.better for measure in measures):
        sentences.append(bold_rule(results, among))
    if not results.judged.empty:
        apart = "; a method with no published value is set apart"
        ending = apart if has_method_rows and not _has_chosen_methods(results) else ""
        sentences.append(f"In brackets is the value of {results.judge}{ending}.")
    if any(measure.name == "kld" for measure in measures):
        sentences.append("Unless marked, the KLD is that of the fitted normal mixture.")
    if any(measure.name in _OF_LABELS for measure in measures):
        sentences += labelling_rule(results)
    if TRUTH in results.shown_methods:
        has_generator = any(setting.has_generator for setting in results.study.settings)
        labels = ", or else the true labels," if has_generator else ""
        sentences.append(
            f"The {'row' if has_method_rows else 'column'} {results.title(TRUTH)} scores the true "
            f"parameters{labels} like a fit."
        )
    return " ".join(sentences)


def bad_fit_rule(results: Results) -> str:
    """Return the sentence that defines a bad fit."""
    rate = "MCR" if results.study.bad_by == "mcr" else "MCR of all rows"
    rule = f"A fit is bad if it failed, or its {rate} is more than {BAD_MCR:g} points above the "
    if any(setting.has_generator for setting in results.study.settings):
        return rule + "truth's, which is 0 if the true mixture is not known."
    return rule + "truth's."


def study_tables(results: Results) -> list[Table]:
    """Return the paper's Tables 1 to 3, and the medians and bad fits behind them."""
    over = f"over {counted(results.study.replications, 'replication')}"
    bad = f"Medians {over}. {bad_fit_rule(results)}"
    by_parameter = "rows" in results.study.configuration.get("tables", {})
    among = "in each scenario" if by_parameter else _IN_A_COLUMN
    tables, medians = [tuning_table()], []
    for place, condition in ((2, "clean"), (3, "contaminated")):
        measures = results.shown_measures(condition) if results.shown_methods else []
        means = [(measure.title, measure, "mean") for measure in measures]
        blocks = _blocks(results, condition, means) if means else []
        caption = (
            caption_of(results, measures, over, among) if blocks else "This run has no such data."
        )
        numbering = "" if results.study.is_users_own else f"Table {place}. "
        tables.append(
            Table(
                f"table{place}",
                f"{numbering}{results.kind_of(condition).capitalize()} data",
                caption,
                blocks,
            )
        )
        typical = [(f"Median {measure.title}", measure, "median") for measure in measures]
        typical.append(("Bad fits %", BUILTIN_MEASURES[0], "bad_share"))
        blocks = _blocks(results, condition, typical) if means else []
        title = f"Medians and bad fits on {results.kind_of(condition)} data"
        medians.append(Table(f"medians_{condition}", title, bad if blocks else caption, blocks))
    for table in tables[1:] + medians:
        table.remarks = [*results.short_run_warning, *results.stale_notes]
    return tables + medians
