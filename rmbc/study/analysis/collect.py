"""Gather a study's rows from the journals and, for methods not fitted, from the frozen runs.

Custom measures are computed here, from the stored fits, so that editing one refits nothing.
"""

import json
import math
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator

import pandas as pd

from rmbc.io.files import UserError
from rmbc.study import user_code
from rmbc.study.analysis.frozen import (
    against_frozen,
    frozen_runs,
    missing_measure_notes,
    take_frozen_rows,
)
from rmbc.study.analysis.io import Record, as_frame
from rmbc.study.cache import import_tracker
from rmbc.study.cache.journal import fits_folder, read_fits
from rmbc.study.cache.stamps import measure_hashes, source_hash
from rmbc.study.data.dataset import generate
from rmbc.study.design import Study, batches
from rmbc.study.faults import ContractError
from rmbc.study.run.measures import evaluate
from rmbc.study.run.replication import unpack
from rmbc.study.types import Method, Row

# A stored fit is ten times the size of its row, so they are read in chunks.
_REPLICATIONS_AT_ONCE = 100


def _stored_rows(study: Study, replications: range) -> Iterator[Row]:
    """Yield the stored fits of these replications, and check that none is missing."""
    settings = {setting.key: setting for setting in study.settings}
    for method in study.fitted_methods:
        lacking = len(settings) * len(replications)
        for row in read_fits(study, method, replications):
            setting, lacking = settings[row["setting"]], lacking - 1
            if not study.custom_measures:  # nothing else reads these two, which are large
                row.pop("labels", None)
                row.pop("mixture", None)
            cell = {"scenario": setting.scenario, "condition": setting.condition}
            origin = {"method": method.name, "source": "run", "stale": False}
            yield row | cell | origin | {"environment": sys.intern(json.dumps(row["environment"]))}
        if lacking:
            folder = fits_folder(study.outdir, method)
            raise UserError(f"{folder} lacks {lacking} fits, or they are damaged. Run again.")


def _add_custom_measures(study: Study, rows: list[Row], faults: dict[str, list[str]]) -> None:
    """Add the custom measures to the rows in place, and collect their errors in `faults`."""
    by_dataset: dict[tuple[str, int], list[Row]] = defaultdict(list)
    for row in rows:
        if row["status"] == "ok":
            by_dataset[row["setting"], row["replication"]].append(row)
    settings = {setting.key: setting for setting in study.settings}
    for (key, replication), fits in by_dataset.items():
        dataset = generate(settings[key], replication)
        if any(row["data_checksum"] != dataset.checksum for row in fits):
            raise UserError(
                f"scenarios.{settings[key].scenario}: its data are no longer those that were "
                f"fitted. Run again, or if nothing is refitted, delete {study.folder / 'fits'}."
            )
        for row in fits:
            result = unpack(dataset, row)
            for measure in study.custom_measures:
                try:
                    row[measure.name] = evaluate(user_code.load(measure.function), dataset, result)
                except ContractError as error:
                    row[measure.name] = math.nan
                    where = f"{row['method']} {row['scenario']} {row['condition']} {replication}"
                    faults[measure.name].append(f"{where}, {measure.function} {error}")


def fitted_rows(study: Study) -> tuple[pd.DataFrame, list[str]]:
    """Return the fitted methods' rows with their `environment`, and notes on failed measures."""
    frames, faults = [], defaultdict[str, list[str]](list)
    for replications in batches(study, _REPLICATIONS_AT_ONCE):
        stored = list(_stored_rows(study, replications))
        if study.custom_measures:
            _add_custom_measures(study, stored, faults)
        frame = as_frame(stored, study.custom_metrics)
        frames.append(frame.assign(environment=[row["environment"] for row in stored]))
    notes = [
        f"The measure {name} failed on {len(messages)} fits, and is empty there. On {messages[0]}."
        for name, messages in faults.items()
    ]
    return pd.concat(frames, ignore_index=True), notes


def _method_record(study: Study, method: Method, rows: pd.DataFrame) -> Record:
    """Return a fitted method's entry in run.json.

    It has the date, hardware and versions of most of the fits. If those vary, `environments` lists
    them all.
    """
    counts = Counter(rows.loc[rows["method"] == method.name, "environment"])
    environments = [{**json.loads(text), "fits": count} for text, count in counts.most_common()]
    imported = import_tracker.recorded_imports(fits_folder(study.outdir, method))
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
    """Return the study's rows in the configuration's order, and its record."""
    stored, failures = fitted_rows(study)
    fitted = stored.drop(columns="environment")
    matched = [run.with_measures_of(study).on_same_data(fitted) for run in frozen_runs(study)]
    runs = [run for run, _ in matched]
    differing = list(dict.fromkeys(name for _, names in matched for name in names))
    frozen, methods, notes = take_frozen_rows(study, fitted, runs, differing)
    methods |= {
        method.name: _method_record(study, method, stored) for method in study.fitted_methods
    }
    names = [name for name in study.method_names if name in methods]
    order = {"scenario": [setting.scenario for setting in study.settings], "method": names}

    def rank(column: pd.Series) -> pd.Series:
        values = order.get(str(column.name))
        return column if values is None else column.map({v: i for i, v in enumerate(values)})

    keys = ["scenario", "condition", "method", "replication"]
    rows = (
        pd.concat([fitted, *frozen])
        .reindex(columns=fitted.columns)
        .astype(fitted.dtypes)
        .sort_values(keys, key=rank, ignore_index=True)
    )
    local = ("outdir", "reference", "phytoplankton")
    configuration = {key: value for key, value in study.configuration.items() if key not in local}
    measures = {measure.name: measure_hashes(measure)[0] for measure in study.custom_measures}
    record = {
        "configuration": configuration,
        "methods": {name: methods[name] for name in names},
        **({"measures": measures} if measures else {}),
        "notes": [*notes, *failures, *missing_measure_notes(study, rows)],
        "against_frozen": against_frozen(study, fitted, runs),
    }
    return rows, record
