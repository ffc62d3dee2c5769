"""Write all result files, among them report.html, which is one self-contained file."""

import base64
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml

from rmbc.io.files import write_text
from rmbc.io.private import without_paths
from rmbc.study.analysis import diff_text
from rmbc.study.analysis.results import MAX_DETAILED, Results
from rmbc.study.config.sweeps import describe_replications
from rmbc.study.outputs import FAILED, PHYTOPLANKTON, REPORT, check_free, outputs, tables_of
from rmbc.study.progress import send
from rmbc.study.report import factorial_tables, refits
from rmbc.study.report.console import findings, where_to_look
from rmbc.study.report.drawing import Drawing
from rmbc.study.report.markup import Table, render, write_table
from rmbc.study.report.tables import digits_of, in_blocks, study_tables
from rmbc.study.report.win_loss import (
    OUTCOMES,
    WinLoss,
    bad_shares,
    custom_win_losses,
    ranking_sentence,
    tally,
)
from rmbc.study.types import TRUTH
from rmbc.study.wording import number

_MAX_MESSAGES = 50
# Lines are not wrapped, since half of a path could not be recognised as one.
_YAML: Any = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None, "width": 10**4}

Show = Callable[[str], None] | None


class Command(NamedTuple):
    """A cell that the reader can copy into a shell."""

    command: str


def _embed(folder: Path, captions: dict[str, tuple[str, str]]) -> list[dict[str, str]]:
    return [
        {"title": title, "caption": caption, "png": base64.b64encode(path.read_bytes()).decode()}
        for name, (title, caption) in captions.items()
        if (path := folder / f"{name}.png").exists()
    ]


def _listing(results: Results, rows: list[list[Any]]) -> list[tuple[bool, list[Any]]]:
    """Return (is_custom, row) for rows that start with a method's name, custom methods first."""
    flagged = [
        (name in results.study.custom_methods, [results.label(name), *rest]) for name, *rest in rows
    ]
    return sorted(flagged, key=lambda row: not row[0])


def _failures(results: Results) -> list[list[Any]]:
    rows = [
        [method, len(fits), message, Command(results.replay_command(next(fits.itertuples())))]
        for (method, message), fits in results.failures.groupby(["method", "message"], sort=False)
    ]
    return sorted(rows, key=lambda row: -row[1])


def _warnings(results: Results) -> list[dict[str, Any]]:
    """Count each method's fits that warned, in all and by setting and category."""
    warned, totals = results.warned, results.rows.groupby("method")["n_warnings"].count()
    each = warned.assign(message=warned["warning_message"].str.split("\n")).explode("message")
    each["category"] = [message.partition(":")[0] for message in each["message"]]
    kinds, sections = ["method", "scenario", "condition", "category"], []
    each["fits"] = each.groupby(kinds)["message"].transform("size").to_numpy()
    for method, fits in each.groupby("method", sort=False):
        rows = []
        for first in fits.drop_duplicates(kinds).itertuples():
            setting = f"{results.title(first.scenario)}, {first.condition}"
            command = Command(results.replay_command(first))
            rows.append((False, [setting, first.fits, first.message, command]))
        count = f"{fits.index.nunique():,} of {totals[method]:,} fits"
        custom = method in results.study.custom_methods
        sections.append(
            {"title": f"{results.title(method)}: {count}", "custom": custom, "rows": rows}
        )
    return sorted(sections, key=lambda section: not section["custom"])


def _tally_row(name: str, cells: pd.DataFrame) -> list[Any]:
    """Return a line of a table of wins: by the mean, on the typical data set, and in bad fits."""
    return [name, *tally(cells["verdict"]), *tally(cells["typical_verdict"]), *bad_shares(cells)]


def _tallies(results: Results) -> list[list[Any]]:
    table = results.comparison
    headline = table[
        table["metric"].isin(results.ranked_metrics) & table["method"].isin(results.shown_methods)
    ]
    return [_tally_row(str(name), cells) for name, cells in headline.groupby("method", sort=False)]


def _outcome(cell: Any, digits: int) -> dict[str, Any]:
    return {
        "outcome": OUTCOMES[cell.verdict],
        "difference": number(cell.difference, digits),
        "counts": f"{cell.n_better}:{cell.n_worse}",
        "typical": OUTCOMES[cell.typical_verdict],
        "includes_left_out": cell.n_left_out > 0,
    }


def _outcomes(win_loss: WinLoss) -> list[dict[str, Any]]:
    """Return blocks of a few settings, with a row for each rival under each measure."""
    results, blocks = win_loss.results, []
    found = {
        (c.condition, c.scenario, c.metric, c.baseline): c for c in win_loss.cells.itertuples()
    }
    for condition, cells in win_loss.cells.groupby("condition", sort=False):
        for scenarios in in_blocks(list(cells["scenario"].unique())):
            sections = {}
            for measure in results.shown_measures():
                digits, rows = digits_of(results, measure), []
                for rival in win_loss.rivals:
                    row = [found.get((condition, name, measure.name, rival)) for name in scenarios]
                    if any(row):
                        entries = [cell and _outcome(cell, digits) for cell in row]
                        rows.append((results.label(rival), entries))
                if rows:
                    sections[measure.title] = rows
            header = [
                f"{results.kind_of(str(condition)).capitalize()} data",
                *map(results.title, scenarios),
            ]
            blocks.append({"header": header, "sections": sections})
    return blocks


def _win_loss_section(win_loss: WinLoss) -> dict[str, Any]:
    results = win_loss.results
    worst = [
        {
            "where": f"{results.title(fit.scenario)}, {fit.condition}, number {fit.replication}",
            "what": f"MCR {fit.mcr:.1f} %, against the truth's {fit.mcr_truth:.1f} %"
            if fit.status == "ok"
            else fit.message,
            "command": results.replay_command(fit),
        }
        for fit in win_loss.worst.itertuples()
    ]
    return {
        "name": results.label(win_loss.method),
        "sentence": win_loss.sentence,
        "tallies": _listing(results, [_tally_row(n, win_loss.against(n)) for n in win_loss.rivals]),
        "includes_left_out": (win_loss.cells["n_left_out"] > 0).any(),
        "outcomes": _outcomes(win_loss),
        "worst": worst,
    }


def _provenance(results: Results) -> list[list[str]]:
    """Return a row for each method, without repeating the environment of the row above."""
    rows, above = [], None
    for name in sorted(results.methods, key=lambda name: name not in results.study.custom_methods):
        entry = results.record["methods"][name]
        origin = "the frozen run" if entry["source"] == "reference" else "this run"
        for part in entry.get("environments", [entry]):
            versions = ", ".join(
                f"{package} {version}" for package, version in part["versions"].items()
            )
            if "command" in entry["definition"]:
                versions = entry.get("program_version", "not recorded, as it has no key version")
            environment = [part["hardware"], versions]
            shown = ["as above"] * 2 if environment == above else environment
            when = part["date"] + (f", {part['fits']} fits" if "fits" in part else "")
            rows.append([name, entry["source_hash"], f"{origin}, {when}", *shown])
            above = environment
    return rows


def _phytoplankton(results: Results) -> tuple[dict[str, Any] | None, list[str]]:
    """Return the paper's application if it has been run, or a note if it is out of date."""
    folder = results.study.folder / "phytoplankton"
    if not outputs(results.study.folder, PHYTOPLANKTON).present().get("phytoplankton/measures.csv"):
        return None, []
    from rmbc.study import phytoplankton  # noqa: PLC0415 (slow to import)

    if not phytoplankton.is_current(results.study):
        return None, [
            "Table 4 is left out, as its methods have changed. Run: rmbc run phytoplankton"
        ]
    pictures = _embed(folder, phytoplankton.CAPTIONS)
    return {"table": phytoplankton.saved_table(folder), "figures": pictures}, []


def _content(results: Results, win_losses: list[WinLoss]) -> dict[str, Any]:
    """Return the template's variables, except the figures."""
    failures = _failures(results)
    differing = [
        [
            cell["method"],
            results.title(cell["scenario"]),
            *(cell[key] for key in ("condition", "metric")),
            f"{number(cell['mean'], 3)} ± {number(cell['mcse'], 3)}",
            results.published_value(cell),
            number(np.fmin(cell["tolerance"], cell["close_within"]), 3),
        ]
        for cell in results.differing.to_dict("records")
    ]
    omitting = results.summary[results.summary["n_left_out"] > 0]
    application, notes = _phytoplankton(results)
    unrecorded = results.rows[results.rows["n_warnings"].isna() & (results.rows["status"] == "ok")]
    return dict(  # noqa: C408
        results=results,
        notes=[*results.notes, *notes],
        win_losses=[_win_loss_section(win_loss) for win_loss in win_losses[:MAX_DETAILED]],
        more_sentences=[win_loss.sentence for win_loss in win_losses[MAX_DETAILED:]],
        ranking=ranking_sentence(results),
        replications=describe_replications(results.study),
        differing=_listing(results, differing),
        tallies=_listing(results, _tallies(results)),
        warnings=_warnings(results),
        unrecorded=[results.title(name) for name in unrecorded["method"].unique() if name != TRUTH],
        failures=_listing(results, failures[:_MAX_MESSAGES]),
        failures_not_shown=len(failures[_MAX_MESSAGES:]),
        left_out=_listing(
            results, omitting[["method", "scenario", "condition", "n_left_out"]].to_numpy().tolist()
        ),
        phytoplankton=application,
        provenance=_listing(results, _provenance(results)),
        configuration=without_paths(yaml.safe_dump(results.record["configuration"], **_YAML)),
    )


def _write_tables(results: Results, folder: Path) -> tuple[list[Table], list[Table]]:
    """Write all tables. Return the main ones of the report, and those that it shows later."""
    study, (tuning, *by_condition) = results.study, study_tables(results)
    overall = factorial_tables.overall_table(results)
    main, later, swept = by_condition[:2], by_condition[2:], []
    if study.has_sweep and results.shown_methods and results.shown_measures():
        means = [
            *factorial_tables.measure_tables(results),
            factorial_tables.marginal_table(results),
        ]
        design = factorial_tables.design_table(results)
        typical = factorial_tables.typical_tables(results)
        swept = [design, *means, *typical]
        for table in means:
            table.remarks = results.stale_notes
        if study.swept and "rows" not in study.configuration.get("tables", {}):
            main, later = [*means, design], typical
        elif study.tuned:
            main.append(design)
    wanted = tables_of(study)
    usual = (table for table in (tuning, *by_condition, overall) if table.name in wanted)
    for table in (*usual, *swept):
        write_table(folder, table)
    if not (study.is_users_own or study.printed or results.judged.empty):
        later.append(tuning)
    return [*main, overall], later


def _write_files(results: Results, folder: Path, final: Path, processes: int, show: Show) -> str:
    """Write into `folder` the files that will be in `final`. Return the closing message."""
    win_losses, changes = custom_win_losses(results), refits.changes_of(results)
    opening = refits.opening_lines(changes, final / "diff.md") if changes else ""
    numbers = findings(results, win_losses)
    send("changes", opening)
    if show:
        show(f"\n{opening}{numbers}")
    drawing = Drawing(results, folder, final, processes)
    results.write(folder)
    results.write_overviews(folder)
    content = _content(results, win_losses)
    content["tables"], content["more_tables"] = _write_tables(results, folder / "tables")
    if changes:
        write_text(folder / "diff.md", diff_text.describe(changes, diff_text.WHOLE).markdown())
    content["changes"] = changes and diff_text.describe(changes, diff_text.TERMINAL)
    content["changes_header"], content["changes_heading"] = diff_text.HEADER, refits.HEADING
    captions, custom_tables, undrawn = drawing.finish()
    content["notes"] += undrawn
    content["tables"] += custom_tables
    custom = [each.name for each in results.study.custom_figures]
    captions = dict(sorted(captions.items(), key=lambda item: item[0] not in custom))
    first = {"overview": captions.pop("overview")} if "overview" in captions else {}
    overview, others = (_embed(folder / "figures", each) for each in (first, captions))
    page = render("report.html", overview=overview, figures=others, **content)
    write_text(folder / "report.html", page)
    return "\n".join([numbers, *undrawn, where_to_look(final)])


def write_report(results: Results, processes: int = 1, show: Show = None) -> str:
    """Write the CSV files, tables, figures and report.html. Return the closing message.

    They replace the earlier ones only once all are written. If a method has no result at all, they
    go to a subfolder rather than replace a good report. `show` is given the numbers before any
    file is written.
    """
    folder, has_failed = results.study.folder, bool(results.failed_everywhere)
    files, beside = check_free(results.study, REPORT), outputs(folder, FAILED)
    if has_failed and files.present().get("report.html") and files.note != FAILED:
        with beside.replacing() as written:
            return _write_files(results, written / FAILED, folder / FAILED, processes, show)
    with files.replacing(FAILED if has_failed else None) as written:
        message = _write_files(results, written, folder, processes, show)
    if beside.present():
        with beside.replacing():  # by nothing
            pass
    return message
