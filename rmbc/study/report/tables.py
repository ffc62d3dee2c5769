"""The tables' content, apart from any markup."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from rmbc.numerics.loss import tuning_constant
from rmbc.study.analysis.comparison import HIGHER_IS_BETTER
from rmbc.study.analysis.published import CLOSE
from rmbc.study.analysis.results import Results
from rmbc.study.analysis.summary import BAD_MCR
from rmbc.study.design.authors import read_published
from rmbc.study.design.model import HEADLINE_MEASURES, TRUTH

MEASURE_NAMES = {"mcr": "MCR %", "kld": "KLD", "sensitivity": "Sensitivity %"}
NOTHING = "n/a"
_MOST_COLUMNS = 6
_MARKS = {
    "!": "differs from the published value",
    "c": "close to the published value, but without its digits",
    "f": "some fits failed, and are not in the figure",
    "u": "fits whose density underflowed are left out, as in the published means",
    "o": "from the method's own outlier labels, as it has no ellipsoids",
    "r": "taken from the frozen run",
    "s": "stale: frozen before the code changed",
}


@dataclass
class Entry:
    """One cell. `marks` are keys of the table's legend."""

    value: str
    error: str = ""
    printed: str = ""
    best: bool = False
    marks: str = ""
    replications: int | None = None  # where they are not the run's


@dataclass
class Line:
    """One row; `apart` if a rule comes before it."""

    head: Entry
    entries: list[Entry]
    apart: bool = False


@dataclass
class Block:
    """Columns under one header, in titled sections."""

    header: list[str]
    sections: dict[str, list[Line]]


@dataclass
class Table:
    """A titled table, in several blocks if it would be too wide."""

    name: str
    title: str
    caption: str
    blocks: list[Block] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def legend(self) -> dict[str, str]:
        """The meaning of the marks that occur."""
        lines = [line for block in self.blocks for part in block.sections.values() for line in part]
        used = "".join(entry.marks for line in lines for entry in [line.head, *line.entries])
        return {mark: meaning for mark, meaning in _MARKS.items() if mark in used}


def number(value: float, digits: int = 2) -> str:
    """Format a figure, in powers of ten if it is huge."""
    if math.isnan(value):
        return NOTHING
    return f"{value:.1e}" if abs(value) >= 1e5 else f"{round(value, digits) + 0.0:.{digits}f}"


def tuning_table() -> Table:
    """Give the paper's Table 1."""
    table = Table(
        "table1", "Table 1. The tuning constant c(p)", "Ours, and in brackets the paper's."
    )
    printed = read_published("tuning_constants")
    for half in (printed[:10], printed[10:]):
        entries = []
        for row in half:
            ours = tuning_constant(int(row["p"]))
            entries.append(
                Entry(number(ours, 3), printed=row["c"], marks="!" * (number(ours) != row["c"]))
            )
        table.blocks.append(
            Block(["p", *(row["p"] for row in half)], {"": [Line(Entry("c"), entries)]})
        )
    return table


def _digits(metric: str) -> int:
    return 3 if metric == "kld" else 2


def _mean_entry(cell: dict[str, Any], judge: str, differs: bool) -> Entry:
    digits, metric = _digits(cell["metric"]), cell["metric"]
    flags = {
        "!": differs,
        "c": cell["reproduction"] == CLOSE,
        "f": cell["n_failed"] > 0,
        "u": cell["n_left_out"] > 0,
        "o": metric == "sensitivity" and cell["outliers_by"] == "labels",
    }
    printed = number(cell["reference"], 2 if judge == "paper" else digits)
    return Entry(
        number(cell["mean"], digits),
        number(cell["mcse"], digits).replace(NOTHING, ""),
        printed.replace(NOTHING, ""),
        marks="".join(mark for mark, raised in flags.items() if raised),
    )


def _section(
    results: Results, condition: str, scenarios: list[str], metric: str, statistic: str
) -> list[Line]:
    summary = results.summary
    chosen = summary[(summary["condition"] == condition) & (summary["metric"] == metric)]
    cells: dict[tuple[str, str], Any] = {
        (c["method"], c["scenario"]): c for c in chosen.reset_index().to_dict("records")
    }

    def entry(method: str, scenario: str) -> Entry:
        cell = cells.get((method, scenario))
        if cell is None:
            return Entry(NOTHING)
        unusual = cell["n_fits"] != results.study.replications
        return replace(figure(cell), replications=cell["n_fits"] if unusual else None)

    def figure(cell: dict[str, Any]) -> Entry:
        if statistic == "mean":
            return _mean_entry(cell, results.study.judge, cell["index"] in results.differing.index)
        if statistic == "bad_share":
            return Entry(number(100 * cell["bad_share"], 1))
        return Entry(number(cell["median"], _digits(metric)), marks="f" * (cell["n_failed"] > 0))

    published = set(results.judged["method"])
    methods = sorted(results.methods, key=lambda name: name not in published)
    lines = []
    for place, method in enumerate(methods):
        frozen = results.record["methods"][method]["source"] == "reference"
        apart = place > 0 and (method == TRUTH or place == len(published))
        head = Entry(method, marks="r" * frozen + "s" * (method in results.stale))
        lines.append(Line(head, [entry(method, scenario) for scenario in scenarios], apart))
    choose = max if metric in HIGHER_IS_BETTER else min
    for column in zip(*(line.entries for line in lines if line.head.value != TRUTH), strict=True):
        shown = [entry for entry in column if entry.value != NOTHING]
        for candidate in shown:
            candidate.best = float(candidate.value) == choose(float(other.value) for other in shown)
    return lines


def _blocks(results: Results, condition: str, parts: dict[str, tuple[str, str]]) -> list[Block]:
    """Give the blocks whose sections are `parts`: by title, a measure and a statistic."""
    blocks, scenarios = [], results.scenarios(condition)
    families: dict[str, list[str]] = {}
    for scenario in scenarios:
        families.setdefault(scenario.partition("=")[0] if results.study.swept else "", []).append(
            scenario
        )
    for family, members in families.items():
        width = math.ceil(len(members) / math.ceil(len(members) / _MOST_COLUMNS))
        for first in range(0, len(members), width):
            columns = members[first : first + width]
            header = [
                family.replace("@", ", ") or "method",
                *(name.rpartition("=")[2] for name in columns),
            ]
            sections = {
                title: _section(results, condition, columns, *part) for title, part in parts.items()
            }
            blocks.append(Block(header, sections))
    return blocks


def study_tables(results: Results) -> list[Table]:
    """Give the paper's Tables 1 to 3, and the medians and bad fits behind them."""
    reading = "Mean ± Monte Carlo error. The best method in each column is bold."
    if not results.judged.empty:
        reading += (
            f" In brackets is the value of {results.judge}; a method with no published value is "
            "set apart below the others."
        )
    reading += f" The last row, {TRUTH}, scores the true parameters like a fit."
    bad = (
        f"A fit is bad if it failed, or its MCR is more than {BAD_MCR:g} points above the truth's."
    )
    tables, medians = [tuning_table()], []
    for place, condition in ((2, "clean"), (3, "contaminated")):
        metrics = HEADLINE_MEASURES[: 2 if condition == "clean" else 3]
        means = {MEASURE_NAMES[metric]: (metric, "mean") for metric in metrics}
        blocks = _blocks(results, condition, means)
        caption = reading if blocks else "This run has no such data."
        tables.append(
            Table(f"table{place}", f"Table {place}. {condition.title()} data", caption, blocks)
        )
        typical = {f"Median {MEASURE_NAMES[metric]}": (metric, "median") for metric in metrics}
        blocks = _blocks(results, condition, {**typical, "Bad fits %": ("mcr", "bad_share")})
        title = f"Medians and bad fits on {condition} data"
        medians.append(Table(f"medians_{condition}", title, bad if blocks else caption, blocks))
    for table in tables[1:] + medians:
        table.remarks = list(results.stale.values())
    return tables + medians
