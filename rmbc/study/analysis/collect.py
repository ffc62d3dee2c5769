"""Gather a study's rows: from its batches, and for methods not fitted from the frozen run."""

import json
from collections import Counter

import pandas as pd

from rmbc.io.files import UserError
from rmbc.study.analysis.borrowing import against_frozen, borrow, lacking_measures
from rmbc.study.analysis.frozen import frozen_runs, source_hash
from rmbc.study.analysis.measuring import add_own_measures
from rmbc.study.analysis.rows import Record, as_frame
from rmbc.study.design import imports
from rmbc.study.design.model import Method, Row
from rmbc.study.design.plan import batches, fits_folder
from rmbc.study.design.study import Study
from rmbc.study.fitting.store import read_rows


def _fitted(study: Study) -> list[Row]:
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
        origin = {"method": batch.method.name, "source": "run", "stale": False}
        for row in rows:
            setting = settings[row["setting"]]
            for bulky in () if study.own_measures else ("labels", "mixture"):
                row.pop(bulky, None)
            cell = {"scenario": setting.scenario, "condition": setting.condition}
            collected.append(
                {**row, **cell, **origin, "environment": json.dumps(row["environment"])}
            )
    return collected


def fitted_rows(study: Study) -> pd.DataFrame:
    """Give the rows of the methods that the study fits."""
    stored = _fitted(study)
    add_own_measures(study, stored)
    return as_frame(stored, [measure.name for measure in study.own_measures])


def _own_record(study: Study, method: Method, rows: list[Row]) -> Record:
    """Say what made a method's fits: most of them, and if that differs, each part of them."""
    counts = Counter(row["environment"] for row in rows if row["method"] == method.name)
    environments = [{**json.loads(text), "fits": count} for text, count in counts.most_common()]
    imported = imports.noted(fits_folder(study.outdir, method))
    return {
        "definition": method.definition,
        "source_hash": source_hash(method, imported),
        "harness_hash": study.harness_hash,
        **({"imports": imported} if imported else {}),
        **{key: value for key, value in environments[0].items() if key != "fits"},
        **({"environments": environments} if len(environments) > 1 else {}),
        "source": "run",
    }


def collect(study: Study) -> tuple[pd.DataFrame, Record]:
    """Give the study's rows in the configuration's order, and its record."""
    stored = _fitted(study)
    failures = add_own_measures(study, stored)
    fitted = as_frame(stored, [measure.name for measure in study.own_measures])
    matched = [run.with_measures_of(study).on_same_data(fitted) for run in frozen_runs(study)]
    runs = [run for run, _ in matched]
    differing = list(dict.fromkeys(name for _, names in matched for name in names))
    borrowed, methods, notes = borrow(study, fitted, runs, differing)
    methods |= {method.name: _own_record(study, method, stored) for method in study.fitted_methods}
    names = [method.name for method in study.methods if method.name in methods]
    order = {"scenario": [setting.scenario for setting in study.settings], "method": names}

    def rank(column: pd.Series) -> pd.Series:
        values = order.get(str(column.name))
        return column if values is None else column.map({v: i for i, v in enumerate(values)})

    keys = ["scenario", "condition", "method", "replication"]
    rows = (
        pd.concat([fitted, *borrowed])
        .reindex(columns=fitted.columns)
        .astype(fitted.dtypes)
        .sort_values(keys, key=rank, ignore_index=True)
    )
    local = ("outdir", "reference", "phytoplankton")
    configuration = {key: value for key, value in study.configuration.items() if key not in local}
    own = {measure.name: measure.source_hash for measure in study.own_measures}
    record = {
        "configuration": configuration,
        "methods": {name: methods[name] for name in names},
        **({"measures": own} if own else {}),
        "notes": [*notes, *failures, *lacking_measures(study, rows)],
        "against_frozen": against_frozen(study, fitted, runs),
    }
    return rows, record
