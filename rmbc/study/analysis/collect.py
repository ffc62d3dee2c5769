"""Gather a study's rows: from its batches, and for methods not fitted from the frozen run."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from rmbc._files import UserError
from rmbc.study.analysis import drift, provenance
from rmbc.study.analysis.findings import finding
from rmbc.study.analysis.frozen import FrozenRun, frozen_runs, layered
from rmbc.study.analysis.published import references
from rmbc.study.analysis.rows import DATASET, Record, as_frame
from rmbc.study.analysis.summary import summarise
from rmbc.study.design.model import TRUTH
from rmbc.study.design.plan import batches
from rmbc.study.design.study import Study
from rmbc.study.fitting.store import read_rows


def fitted_rows(study: Study) -> pd.DataFrame:
    """Read all batches, and check that each holds every expected fit exactly once."""
    settings = {setting.key: setting for setting in study.settings}
    collected = []
    for batch in batches(study):
        rows = read_rows(batch.path)
        expected = [(key, r) for key in settings for r in range(batch.first, batch.last + 1)]
        if Counter((row["setting"], row["replication"]) for row in rows) != Counter(expected):
            raise UserError(
                f"{batch.path} does not hold each of its {len(expected)} fits exactly once. "
                "Delete it and run again."
            )
        for row in rows:
            setting = settings[row["setting"]]
            cell = {"scenario": setting.scenario, "condition": setting.condition}
            collected.append({**row, **cell, "method": batch.method.name, "source": "run"})
    return as_frame(collected)


def _borrow(
    study: Study, fitted: pd.DataFrame, runs: list[FrozenRun], differing: list[str]
) -> tuple[list[pd.DataFrame], Record, list[str]]:
    """Give the frozen rows of the methods not fitted, their records, and what was refused."""
    wanted = [method for method in study.methods if method.name not in study.fitted]
    if not wanted:
        return [], {}, []
    if not runs:
        return [], {}, [f"There is no frozen run with seed {study.seed} to compare with."]
    ours = fitted.loc[fitted["method"] == TRUTH, DATASET]
    borrowed, records, notes = [], {}, []
    for method in wanted:
        having = [run for run in runs if run.has(method)]
        within = [replace(run, rows=run.rows.merge(ours)) for run in having]
        rows, used = layered(method, within)
        if used:
            borrowed.append(rows.assign(source="reference"))
            records[method.name] = {**used[0].record["methods"][method.name], "source": "reference"}
        elif not having:
            notes.append(
                f"{method.name} is left out: the frozen run does not have it with these settings."
            )
    frozen = pd.concat(run.rows[DATASET] for run in runs).drop_duplicates()
    if refused := [name for name in differing if name not in set(frozen["scenario"])]:
        notes.append(
            f"The frozen rows of {', '.join(refused)} are refused: their data differ from this "
            "run's, by checksum. Name the methods in only_methods to fit them to these data."
        )
    others = ours[~ours["scenario"].isin(refused)]
    if absent := len(others) - len(others.merge(frozen)):
        notes.append(
            f"{absent} of this run's {len(ours)} data sets are not in the frozen run, so only the "
            "fitted methods have them."
        )
    return borrowed, records, notes


def _against_frozen(study: Study, fitted: pd.DataFrame, runs: list[FrozenRun]) -> Record:
    """Count the fits that equal the frozen ones, and say what those found."""
    frozen = pd.concat(
        layered(method, [run for run in runs if run.has(method)])[0] for method in study.methods
    )
    pairs = drift.paired(fitted[fitted["method"] != TRUTH], frozen)
    summary = summarise(frozen, references(study))
    return {
        "compared": len(pairs),
        "equal": int((pairs["size"] <= drift.DRIFT).sum()),
        "finding": finding(study, summary) if len(summary) else "",
    }


def collect(study: Study) -> tuple[pd.DataFrame, Record]:
    """Give the study's rows in the configuration's order, and its record."""
    fitted = fitted_rows(study)
    matched = [run.on_same_data(fitted) for run in frozen_runs(study)]
    runs = [run for run, _ in matched]
    differing = list(dict.fromkeys(name for _, names in matched for name in names))
    borrowed, methods, notes = _borrow(study, fitted, runs, differing)
    environment = provenance.environment()
    for method in study.fitted_methods:
        hashes = {"source_hash": method.source_hash, "harness_hash": study.harness_hash}
        methods[method.name] = {
            "definition": method.definition,
            **hashes,
            **environment,
            "source": "run",
        }
    names = [method.name for method in study.methods if method.name in methods]
    order = {"scenario": [setting.scenario for setting in study.settings], "method": names}

    def rank(column: pd.Series) -> pd.Series:
        values = order.get(str(column.name))
        return column if values is None else column.map({v: i for i, v in enumerate(values)})

    keys = ["scenario", "condition", "method", "replication"]
    rows = pd.concat([fitted, *borrowed]).sort_values(keys, key=rank, ignore_index=True)
    local = ("outdir", "reference", "phytoplankton")
    configuration = {key: value for key, value in study.configuration.items() if key not in local}
    # The definitions have each file's path as it was found.
    entries = configuration["methods"].items()
    configuration["methods"] = {
        name: entry | study.method(name).definition for name, entry in entries
    }
    record = {
        "configuration": configuration,
        "methods": {name: methods[name] for name in names},
        "notes": notes,
        "against_frozen": _against_frozen(study, fitted, runs),
    }
    return rows, record
