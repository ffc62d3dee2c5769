"""Gather a study's rows from the journals and, for methods not fitted, from the frozen runs.

Custom measures are computed here, from the stored fits, so that editing one refits nothing.
"""

import contextlib
import json
import math
import os
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator

import pandas as pd

from rmbc.io.files import UserError
from rmbc.io.private import portable, with_portable_paths, without_paths
from rmbc.study import user_code
from rmbc.study.analysis.frozen import (
    against_frozen,
    frozen_runs,
    missing_measure_notes,
    take_frozen_rows,
)
from rmbc.study.analysis.io import CELL, Record, as_frame, read_run, with_public_messages
from rmbc.study.analysis.tuning import with_tuned
from rmbc.study.cache import import_tracker, journal
from rmbc.study.cache.functions import Reading, tracking
from rmbc.study.cache.hashes import for_record, measure_hash, source_hash
from rmbc.study.cache.journal import fits_folder, read_fits
from rmbc.study.data.dataset import generate
from rmbc.study.design import Study, batches
from rmbc.study.faults import ContractError
from rmbc.study.run.measures import evaluate
from rmbc.study.run.replication import unpack
from rmbc.study.types import ADDED_MEASURES, Method, Row
from rmbc.study.wording import listed

# A stored fit is ten times the size of its row, so they are read in chunks.
_REPLICATIONS_AT_ONCE = 100
_SECONDS_FOR_MEASURES = 0.3


def _scored_methods(study: Study) -> list[Method]:
    return [method for method in study.methods if method.name in (*study.fitted, *study.stored)]


def _stored_rows(study: Study, replications: range) -> Iterator[Row]:
    """Yield the stored fits of these replications, and check that none is missing."""
    settings = {setting.key: setting for setting in study.settings}
    for method in _scored_methods(study):
        lacking = len(study.datasets(replications))
        for row in read_fits(study, method, replications):
            setting, lacking = settings[row["setting"]], lacking - 1
            if not study.custom_measures:  # nothing else reads these, which are large
                for key in ("labels", "mixture", "kept", "bad_cells"):
                    row.pop(key, None)
            cell = {"scenario": setting.scenario, "condition": setting.condition}
            origin = {"method": method.name, "source": "run", "stale": False}
            yield row | cell | origin | {"environment": sys.intern(json.dumps(row["environment"]))}
        if lacking:
            folder = fits_folder(study.outdir, method)
            raise UserError(f"{folder} lacks {lacking} fits, or they are damaged. Run again.")


def _add_custom_measures(
    study: Study, rows: list[Row], faults: dict[str, list[str]], reading: Reading
) -> None:
    """Add the custom measures to the rows in place, and collect their errors in `faults`."""
    by_dataset: dict[tuple[str, int], list[Row]] = defaultdict(list)
    for row in rows:
        if row["status"] == "ok":
            by_dataset[row["setting"], row["replication"]].append(row)
    settings = {setting.key: setting for setting in study.settings}
    for (key, replication), fits in by_dataset.items():
        dataset = generate(settings[key], replication)
        if fits[0]["data_checksum"] != dataset.checksum:
            journal.forget_checksums(study, {(key, number) for number in study.all_replications})
            raise UserError(
                f"scenarios.{settings[key].scenario}: its data are no longer those that were "
                "fitted. Run again, which refits them."
            )
        for row in fits:
            result = unpack(dataset, row)
            for measure in study.custom_measures:
                try:
                    function = user_code.load(measure.function)
                    with reading():
                        row[measure.name] = evaluate(function, dataset, result)
                except ContractError as error:
                    row[measure.name] = math.nan
                    where = f"{row['method']} {row['scenario']} {row['condition']} {replication}"
                    faults[measure.name].append(f"{where}, {measure.function} {error}")


def measures_have_changed(study: Study) -> bool:
    """Return whether the custom measures now give other values than the last results have.

    It stops looking after a short time, but not before it has tried each setting.
    """
    try:
        earlier = read_run(study.folder)[0].set_index([*CELL, "replication"])[study.custom_metrics]
        deadline = time.monotonic() + _SECONDS_FOR_MEASURES
        for replications in batches(study, 1):
            rows = list(_stored_rows(study, replications))
            _add_custom_measures(study, rows, defaultdict(list), contextlib.nullcontext)
            now = as_frame(rows, study.custom_metrics).set_index([*CELL, "replication"])
            if not now[study.custom_metrics].equals(earlier.loc[now.index].astype(float)):
                return True
            if time.monotonic() > deadline:
                break
    except (UserError, KeyError):  # the report will say what is wrong
        return True
    return False


def fitted_rows(study: Study) -> tuple[pd.DataFrame, list[str]]:
    """Return the fitted methods' rows with their `environment`, and notes on failed measures."""
    frames, faults = [], defaultdict[str, list[str]](list)
    measures = [measure.as_method() for measure in study.custom_measures]
    with tracking(study, measures, "measures") as reading:
        for replications in batches(study, _REPLICATIONS_AT_ONCE):
            stored = list(_stored_rows(study, replications))
            if study.custom_measures:
                _add_custom_measures(study, stored, faults, reading)
            frame = as_frame(stored, study.further_metrics)
            frames.append(frame.assign(environment=[row["environment"] for row in stored]))
    notes = [
        f"The measure {name} failed on {len(messages)} fits, and is empty there. On "
        f"{without_paths(messages[0])}."
        for name, messages in faults.items()
    ]
    return with_public_messages(pd.concat(frames, ignore_index=True)), notes


def _method_record(study: Study, method: Method, rows: pd.DataFrame) -> Record:
    """Return a fitted method's entry in run.json.

    It has the date, hardware and versions of most of the fits. If those vary, `environments` lists
    them all.
    """
    counts = Counter(rows.loc[rows["method"] == method.name, "environment"])
    environments = [{**json.loads(text), "fits": count} for text, count in counts.most_common()]
    imported = for_record(import_tracker.recorded_imports(fits_folder(study.outdir, method)))
    libraries = {
        name.removeprefix("library:"): version
        for name, version in (method.dependencies | imported).items()
        if name.startswith("library:")
        and name.removeprefix("library:") not in environments[0]["versions"]
    }
    return {
        "definition": with_portable_paths(method.definition),
        "source_hash": source_hash(method, imported),
        "harness_hash": study.harness_hash,
        "scored_with": list(dict.fromkeys([*ADDED_MEASURES, *study.further_metrics])),
        **({"imports": imported} if imported else {}),
        **({"program_version": method.version} if method.version else {}),
        **({"libraries": libraries} if libraries else {}),
        **{key: value for key, value in environments[0].items() if key != "fits"},
        **({"environments": environments} if len(environments) > 1 else {}),
        "source": "run",
    }


def _configuration(study: Study) -> Record:
    """Return the configuration for run.json, without what holds only on this machine."""
    local = ("outdir", "reference", "phytoplankton")
    kept = with_portable_paths({k: v for k, v in study.configuration.items() if k not in local})
    for holder, key in [(kept, "judge"), *((each, "file") for each in kept["scenarios"].values())]:
        if os.path.isabs(holder.get(key, "")):
            holder[key] = portable(holder[key])
    return kept


def _record(study: Study, methods: Record, notes: list[str]) -> Record:
    """Return the content of run.json, given the methods' entries."""
    record: Record = {
        "configuration": _configuration(study),
        "methods": {name: methods[name] for name in study.result_names if name in methods},
    }
    for measure in study.custom_measures:
        record.setdefault("measures", {})[measure.name] = measure_hash(measure)
        folder = fits_folder(study.outdir, measure.as_method())
        if imported := import_tracker.recorded_imports(folder):
            record.setdefault("measure_imports", {}).update(for_record(imported))
    return record | {"shown": study.shown_metrics, "notes": notes}


def study_order(study: Study, rows: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    """Sort rows as the configuration has their scenarios, and as `methods` has their methods."""
    order = {"scenario": [setting.scenario for setting in study.settings], "method": methods}

    def rank(column: pd.Series) -> pd.Series:
        values = order.get(str(column.name))
        return column if values is None else column.map({v: i for i, v in enumerate(values)})

    return rows.sort_values([*CELL, "replication"], key=rank, ignore_index=True)


def fitted_run(study: Study) -> tuple[pd.DataFrame, Record]:
    """Return the rows and the record of the fitted methods alone."""
    stored, notes = fitted_rows(study)
    methods = {each.name: _method_record(study, each, stored) for each in _scored_methods(study)}
    rows = study_order(study, stored.drop(columns="environment"), study.method_names)
    return rows, _record(study, methods, notes)


def collect(study: Study) -> tuple[pd.DataFrame, Record]:
    """Return the study's rows in the configuration's order, and its record."""
    fitted, own = fitted_run(study)
    runs, differing, told_otherwise = [], [], []
    for run in frozen_runs(study):
        on_same_data, scenarios = run.with_measures_of(study, fitted).on_same_data(fitted)
        usable, names = on_same_data.with_placeholders_of(study)
        runs.append(usable)
        differing += [name for name in scenarios if name not in differing]
        told_otherwise += [name for name in names if name not in own["methods"]]
    frozen, methods, notes = take_frozen_rows(study, fitted, runs, differing)
    if told_otherwise:
        notes.append(
            f"Frozen rows of {listed(told_otherwise)} are not used where they were fitted with "
            "another seed or stated share of outliers. To fit those, name them in only_methods."
        )
    rows = pd.concat([fitted, *frozen]).reindex(columns=fitted.columns).astype(fitted.dtypes)
    notes += [*own["notes"], *missing_measure_notes(study, rows)]
    rows, methods = with_tuned(study, rows, methods | own["methods"], notes)
    rows = with_public_messages(study_order(study, rows, study.result_names))
    record = _record(study, methods, notes)
    return rows, record | {"against_frozen": against_frozen(study, fitted, runs)}
