"""The lines with which a run ends: what it found, the headline table, and where the rest is."""

from pathlib import Path

from rmbc.study.analysis.results import Results
from rmbc.study.report.tables import digits_of
from rmbc.study.report.win_loss import WinLoss, bad_shares, ranking_sentence
from rmbc.study.types import TRUTH
from rmbc.study.wording import aligned, at_most, counted, listed, number

_MAX_METHODS, _MAX_SCENARIOS, _MAX_COLUMNS, _MAX_REMARKS = 12, 6, 8, 7
_MAX_SENTENCES = 2
_REST = "the report"


def _columns(results: Results, methods: list[str]) -> tuple[str, list[list[str]]]:
    """Return the closing table's title and its columns of numbers, each below its head."""
    condition = results.headline_condition
    measures, scenarios = results.shown_measures(condition), results.scenarios(condition)
    cells = results.summary[results.summary["condition"] == condition]
    title = f"Means over {counted(len(scenarios), f'{results.kind_of(condition)} setting')}"
    parts = [(each.title, each, scenarios) for each in measures]
    if 1 < len(scenarios) <= _MAX_SCENARIOS and not results.study.swept:
        others = ", and the other measures averaged over the scenarios" if parts[1:] else ""
        title = f"{measures[0].title} on {results.kind_of(condition)} data in each scenario{others}"
        parts[:1] = [(results.title(name), measures[0], [name]) for name in scenarios]
    columns = []
    for head, measure, among in parts:
        selected = cells[(cells["metric"] == measure.name) & cells["scenario"].isin(among)]
        table = selected.pivot(index="method", columns="scenario", values="mean")
        # A method that lacks a setting gets no mean, which could not be compared with the others.
        means = table.dropna(axis=1, how="all").mean(axis=1, skipna=False).reindex(methods)
        digits = digits_of(results, measure)
        columns.append([head, *(number(mean, digits) for mean in means)])
    return title, columns


def headline_table(results: Results) -> list[str]:
    """Return the lines of the closing table, which has each measure's mean over the settings.

    With a few scenarios, it has the first measure in each of them.
    """
    study, shown = results.study, results.shown_measures(results.headline_condition)
    hidden = {TRUTH, *results.tuning_candidates}
    methods = [name for name in results.shown_methods if name not in hidden]
    if not (shown and methods):
        return []
    # Names are never cut, since those of a sweep differ only at their ends.
    names, (title, columns) = ["", *map(results.label, methods)], _columns(results, methods)
    lines, room = [f"{title}:"], max(_MAX_METHODS, len(results.custom_methods) + 2)
    for first in range(0, len(columns), _MAX_COLUMNS):
        block = zip(names, *columns[first : first + _MAX_COLUMNS], strict=True)
        lines += at_most(room + 1, aligned(list(block)), _REST)
    if results.failures["method"].isin(methods).any():
        lines.append("These means leave out the failed fits, and so can flatter their methods.")
    asked = [*study.configuration.get("tables", {}).get("measures", []), *study.custom_metrics]
    if empty := [m.title for m in study.shown_measures if m.name in asked and m not in shown]:
        lines.append(f"No fit to these data has a value of {listed(empty)}.")
    return [*lines, *results.short_run_warning]


def _outcomes(results: Results, win_losses: list[WinLoss]) -> list[str]:
    """Return how each of the user's methods did: in a sentence, or if they are many, in a table."""
    if len(win_losses) <= _MAX_SENTENCES:
        return [each.sentence for each in win_losses]
    rows = [
        [
            "",
            "against",
            "by the mean",
            "on the typical data set",
            "bad fits %, own : other",
            "strongest rival",
        ]
    ]
    cells = 0
    for each in win_losses:
        title = results.title(each.method)
        if not each.rivals:
            rows.append([title, "nothing", "", "", "", ""])
            continue
        rival = each.rivals[0]
        views = (each.tally(rival, view) for view in ("verdict", "typical_verdict"))
        scores = (f"{wins} : {loses}" for wins, _, loses in views)
        bad = " : ".join(bad_shares(each.against(rival)))
        strongest = ""
        if each.strongest:
            wins, _, loses = each.tally(each.strongest)
            strongest = f"{results.title(each.strongest)}, {wins} : {loses}"
        rows.append([title, results.title(rival), *scores, bad, strongest])
        cells = max(cells, len(each.against(rival)))
    return [
        f"Cells won : lost, of {cells} (a cell is one measure in one setting):",
        *aligned(rows, (0, 1, 5)),
    ]


def findings(results: Results, win_losses: list[WinLoss]) -> str:
    """Return the closing table and the verdicts. Only the user's own methods can make it long."""
    differences = [
        f"  differs: {cell['scenario']} {cell['condition']} {cell['method']} {cell['metric']}: "
        f"{cell['mean']:.3f} against {results.published_value(cell)}"
        for cell in results.differing.to_dict("records")
    ]
    # A study that checks a paper's table is not about a new method.
    sentences = [] if results.study.printed else _outcomes(results, win_losses)
    finding = results.headline or ("" if sentences else ranking_sentence(results))
    remarks = at_most(_MAX_REMARKS, [*at_most(4, differences, _REST), *results.notes], _REST)
    lines = filter(None, [*sentences, finding, *remarks])
    return "\n".join([*headline_table(results), "", *lines])


def where_to_look(folder: Path) -> str:
    """Return the last line of a run."""
    return (
        f"Open {folder / 'report.html'}. Beside it are summary.csv, comparison.csv, "
        "the other CSV files, tables/ and figures/."
    )
