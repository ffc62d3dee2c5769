"""report.html: one file, which needs no network."""

import base64
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rmbc.io.files import write_text
from rmbc.study import phytoplankton
from rmbc.study.analysis.results import Results
from rmbc.study.analysis.standing import Standing, standings
from rmbc.study.report import figures
from rmbc.study.report.layout import number
from rmbc.study.report.markup import render
from rmbc.study.report.tables import digits_of, study_tables

_MOST_MESSAGES = 50


def _embed(folder: Path, captions: dict[str, tuple[str, str]]) -> list[dict[str, str]]:
    return [
        {"title": title, "caption": caption, "png": base64.b64encode(path.read_bytes()).decode()}
        for name, (title, caption) in captions.items()
        if (path := folder / f"{name}.png").exists()
    ]


def _failures(results: Results) -> list[list[Any]]:
    rows = []
    for (method, message), fits in results.failures.groupby(["method", "message"], sort=False):
        first = fits.iloc[0]
        where = f"{first['scenario']} {first['condition']} {first['replication']}"
        rows.append([method, len(fits), where, message])
    return sorted(rows, key=lambda row: -row[1])


def _tallies(results: Results) -> list[list[Any]]:
    directed = [measure.name for measure in results.shown_measures() if measure.better]
    table = results.comparison
    headline = table[table["metric"].isin(directed) & table["method"].isin(results.shown_methods)]
    return [
        [
            results.label(method),
            *((cells["verdict"] == verdict).sum() for verdict in ("better", "undecided", "worse")),
        ]
        for method, cells in headline.groupby("method", sort=False)
    ]


def _outcomes(standing: Standing) -> dict[str, list[tuple[str, list[Any]]]]:
    """Give, by measure, a row for each setting with the outcome against each rival."""
    results, sections = standing.results, {}
    both = standing.cells["condition"].nunique() > 1
    for measure in results.shown_measures():
        cells, digits = (
            standing.cells[standing.cells["metric"] == measure.name],
            digits_of(results, measure),
        )
        rows = []
        for (scenario, condition), own in cells.groupby(["scenario", "condition"], sort=False):
            found = {c.method: (c.outcome, number(c.difference, digits)) for c in own.itertuples()}
            rows.append(
                (
                    results.title(scenario) + f", {condition}" * both,
                    [*map(found.get, standing.rivals)],
                )
            )
        if rows:
            sections[measure.title] = rows
    return sections


def _standing(standing: Standing) -> dict[str, Any]:
    results = standing.results
    worst = [
        {
            "where": f"Replication {fit.replication} of {results.title(fit.scenario)}",
            "what": f"MCR {fit.mcr:.1f} %, against the truth's {fit.mcr_truth:.1f} %"
            if fit.status == "ok"
            else fit.message,
            "command": standing.replay_command(fit.scenario, fit.condition, fit.replication),
        }
        for fit in standing.worst.itertuples()
    ]
    return {
        "name": results.label(standing.method),
        "sentence": standing.sentence,
        "rivals": [results.label(name) for name in standing.rivals],
        "tallies": [[results.label(name), *standing.tally(name)] for name in standing.rivals],
        "outcomes": _outcomes(standing),
        "worst": worst,
    }


def _provenance(results: Results) -> list[list[str]]:
    """Give a row for each method, without repeating the environment of the row above."""
    rows, above = [], None
    for name, entry in results.record["methods"].items():
        origin = "the frozen run" if entry["source"] == "reference" else "this run"
        for part in entry.get("environments", [entry]):
            versions = ", ".join(
                f"{package} {version}" for package, version in part["versions"].items()
            )
            environment = [part["hardware"], versions]
            shown = ["as above"] * 2 if environment == above else environment
            when = part["date"] + (f", {part['fits']} fits" if "fits" in part else "")
            rows.append([results.label(name), entry["source_hash"], f"{origin}, {when}", *shown])
            above = environment
    return rows


def write_report(results: Results) -> None:
    """Write the report from the run's tables and its saved figures."""
    folder, failures = results.study.folder, _failures(results)
    differing = [
        [
            *(cell[key] for key in ("scenario", "condition", "method", "metric")),
            f"{number(cell['mean'], 3)} ± {number(cell['mcse'], 3)}",
            f"{cell['reference']:g}",
            number(np.fmin(cell["tolerance"], cell["close_within"]), 3),
        ]
        for cell in results.differing.to_dict("records")
    ]
    omitting = results.summary[results.summary["n_left_out"] > 0]
    table4, notes = phytoplankton.saved_table(folder / "phytoplankton"), results.notes
    if table4 and not phytoplankton.is_current(results.study):
        table4 = None
        notes.append(
            "Table 4 is left out, as its methods have changed. Run: snakemake phytoplankton"
        )
    application = table4 and {
        "table": table4,
        "figures": _embed(folder / "phytoplankton", phytoplankton.CAPTIONS),
    }
    tuning, *tables = study_tables(results)
    page = render(
        "report.html",
        results=results,
        notes=notes,
        standings=[_standing(standing) for standing in standings(results)],
        differing=differing,
        tables=tables + [tuning] * (not results.judged.empty),
        tallies=_tallies(results),
        figures=_embed(folder / "figures", figures.captions(results)),
        failures=failures[:_MOST_MESSAGES],
        failures_not_shown=len(failures[_MOST_MESSAGES:]),
        left_out=omitting[["scenario", "condition", "method", "n_left_out"]].to_numpy().tolist(),
        phytoplankton=application,
        provenance=_provenance(results),
        configuration=yaml.safe_dump(
            results.record["configuration"],
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
        ),
    )
    write_text(folder / "report.html", page)
