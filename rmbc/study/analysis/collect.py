"""Gather a study's rows: from its batches, and for methods not fitted from the frozen run."""

from collections import Counter

import pandas as pd

from rmbc._files import UserError
from rmbc.study.analysis import provenance
from rmbc.study.analysis.rows import DATASET, RECORD_FILE, Record, as_frame, read_run
from rmbc.study.design.model import TRUTH, Study
from rmbc.study.design.plan import batches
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


def _borrow(study: Study, fitted: pd.DataFrame) -> tuple[pd.DataFrame, Record, list[str]]:
    """Give the frozen rows of the methods not fitted, their records, and what was refused."""
    wanted = [method for method in study.methods if method.name not in study.fitted]
    if not wanted:
        return fitted[:0], {}, []
    folder = study.frozen_folder
    if not (folder / RECORD_FILE).exists():
        return fitted[:0], {}, [f"There is no frozen run in {study.reference} to compare with."]
    frozen, record = read_run(folder)
    records = {
        method.name: {**record["methods"][method.name], "source": "reference"}
        for method in wanted
        if record["methods"].get(method.name, {}).get("definition") == method.definition
    }
    notes = [
        f"{method.name} is left out: the frozen run does not have it with these settings."
        for method in wanted
        if method.name not in records
    ]
    ours = fitted.loc[fitted["method"] == TRUTH, [*DATASET, "data_checksum"]].dropna()
    theirs = frozen[frozen["method"] == TRUTH].merge(ours, on=DATASET, suffixes=("", "_here"))
    differing = theirs.loc[theirs["data_checksum"] != theirs["data_checksum_here"], "scenario"]
    if len(differing):
        notes.append(
            f"The frozen rows of {', '.join(differing.unique())} are refused: their data differ "
            "from this run's, by checksum. Drop only_methods to fit all methods to these data."
        )
    paired = theirs.loc[~theirs["scenario"].isin(differing), DATASET]
    if len(theirs) < len(ours):
        notes.append(
            f"{len(ours) - len(theirs)} of this run's {len(ours)} data sets are not in the frozen "
            "run, so only the fitted methods have them."
        )
    rows = frozen[frozen["method"].isin(records)].merge(paired, on=DATASET)
    present = {name: entry for name, entry in records.items() if (rows["method"] == name).any()}
    return rows.assign(source="reference"), present, notes


def collect(study: Study) -> tuple[pd.DataFrame, Record]:
    """Give the study's rows in the configuration's order, and its record."""
    fitted = fitted_rows(study)
    borrowed, methods, notes = _borrow(study, fitted)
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
    rows = pd.concat([fitted, borrowed]).sort_values(keys, key=rank, ignore_index=True)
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
    }
    return rows, record
