"""Use frozen runs: take rows for the methods that are not fitted, and check fresh rows.

The frozen runs are layered. The project's run is on top, and the package's runs fill in the data
sets that it lacks.
"""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rmbc.io.private import with_portable_paths
from rmbc.study.analysis.diff import pair_fits
from rmbc.study.analysis.io import CELL, DATASET, RECORD_FILE, ROWS_FILE, Record, as_frame, read_run
from rmbc.study.analysis.summary import summarise
from rmbc.study.analysis.verdicts import finding, references
from rmbc.study.cache import hashes
from rmbc.study.cache.fingerprint import file_state
from rmbc.study.design import Study, frozen_folders, numeric_seed
from rmbc.study.types import (
    BUILTIN_MEASURES,
    DRIFT,
    MEASURES,
    REPLACEABLE_MEASURES,
    TRUTH,
    Fingerprints,
    Method,
    base_name_of,
)

_SHARE_KEYS = ("contamination", "nominal_contamination")


def _shares(configuration: Record) -> Record:
    """Return the shares of outliers that each scenario states, by their placeholders' names."""
    shares = {}
    for name, entry in configuration["scenarios"].items():
        added = entry.get("contamination", 0)
        nominal = entry.get("nominal_contamination", added)
        if isinstance(nominal, str):  # the name of a parameter
            nominal = entry.get("params", {}).get(nominal, nominal)
        shares[name] = dict(zip(_SHARE_KEYS, (added, nominal), strict=True))
    return shares


@dataclass(frozen=True)
class FrozenRun:
    """A frozen run's rows and record."""

    folder: Path
    rows: pd.DataFrame
    record: Record

    @property
    def seed(self) -> int | str:
        """The seed of its data."""
        return self.record["configuration"]["seed"]

    @cached_property
    def _places(self) -> dict[Any, Any]:
        return self.rows.groupby("method").indices

    def rows_of(self, method: Method) -> pd.DataFrame:
        """Return a method's rows."""
        return self.rows.iloc[self._places.get(method.name, [])]

    def has(self, method: Method) -> bool:
        """Return whether the method was frozen with the settings that it has now."""
        frozen = self.record["methods"].get(method.name, {}).get("definition")
        return with_portable_paths(frozen) == with_portable_paths(method.definition)

    def _measures_of(self, name: str) -> tuple[dict[str, str], Fingerprints]:
        """Return the hashes of the custom measures that scored a method, and what they imported."""
        entry = self.record["methods"][name]
        source = entry if "measures" in entry else self.record
        return source.get("measures", {}), source.get("measure_imports", {})

    def _shares_of(self, name: str) -> Record:
        return self.record["methods"][name].get("shares") or _shares(self.record["configuration"])

    def _outdated_measures(self, study: Study, method: str, moved: Collection[str]) -> list[str]:
        """Name the custom measures that have changed since they scored a method."""
        recorded, imported = self._measures_of(method)
        is_edited = hashes.as_now(study, imported) != imported
        return [
            each.name
            for each in study.custom_measures
            if is_edited
            or each.name in moved
            or not hashes.is_same_measure(each, recorded.get(each.name))
        ]

    def moved_measures(self, study: Study, fitted: pd.DataFrame) -> list[str]:
        """Name the custom measures that now give other values for the same fits.

        That shows a change which no hash does, such as that of an environment variable.
        """
        if not (names := [name for name in study.custom_metrics if name in self.rows]):
            return []
        unchanged = [
            method.name
            for method in study.fitted_methods
            if self.has(method)
            and not hashes.changed_since_freeze(study, method, self.record["methods"][method.name])
        ]
        pairs = pair_fits(fitted[fitted["method"].isin([TRUTH, *unchanged])], self.rows)
        builtin = [f"{name}@size" for name in MEASURES if name not in names]
        same_fits = pairs[pairs["@same_data"] & (pairs[builtin].fillna(0) == 0).all(axis=1)]
        return [name for name in names if (same_fits[f"{name}@size"] > DRIFT).any()]

    def entry_to_keep(self, study: Study, name: str, record: Record, moved: list[str]) -> Record:
        """Return a method's entry for a new `record`, with what that no longer says of it."""
        entry, (recorded, imported) = dict(self.record["methods"][name]), self._measures_of(name)
        for key in ("measures", "measure_imports", "shares"):
            entry.pop(key, None)
        if outdated := recorded.keys() & self._outdated_measures(study, name, moved):
            marked = dict.fromkeys(sorted(outdated & set(moved)), "outdated")
            entry |= {"measures": recorded | marked, "measure_imports": imported}
        if self._shares_of(name) != _shares(record["configuration"]):
            entry["shares"] = self._shares_of(name)
        return entry

    def with_measures_of(self, study: Study, fitted: pd.DataFrame) -> "FrozenRun":
        """Empty the custom measures that have changed since the freeze, or are no longer used."""
        rows = self.rows.assign(**{n: np.nan for n in study.custom_metrics if n not in self.rows})
        moved = self.moved_measures(study, fitted)
        for method in self.record["methods"]:
            unused = self._measures_of(method)[0].keys() - set(study.custom_metrics)
            for name in (*unused, *self._outdated_measures(study, method, moved)):
                if name in rows:
                    rows[name] = rows[name].mask(rows["method"] == method)
        return replace(self, rows=rows)

    def with_placeholders_of(self, study: Study) -> tuple["FrozenRun", list[str]]:
        """Drop the rows whose method was told another share of outliers or seed than it is now.

        The checksums do not show that, as the data may be the same. Also name those methods.
        """
        now, outdated = _shares(study.configuration), pd.Series(False, self.rows.index)
        seeds = {numeric_seed(each) for each in (study.seed, self.seed)}
        for name, entry in self.record["methods"].items():
            then, words = self._shares_of(name), json.dumps(entry["definition"])
            told = [key for key in _SHARE_KEYS if re.search(rf"\$\{{?{key}\b", words)]
            moved = [
                scenario
                for scenario in now.keys() & then.keys()
                if any(now[scenario][key] != then[scenario][key] for key in told)
            ]
            if moved:
                of_method = (self.rows["method"] == name) & (self.rows["condition"] != "clean")
                outdated |= of_method & self.rows["scenario"].map(base_name_of).isin(moved)
        if len(seeds) > 1:
            outdated = self.rows["method"] != TRUTH
        names = list(self.rows.loc[outdated, "method"].unique())
        return replace(self, rows=self.rows[~outdated]), names

    def on_same_data(self, fitted: pd.DataFrame) -> tuple["FrozenRun", list[str]]:
        """Return the run limited to the data of `fitted`, and the scenarios whose data differ."""
        ours = fitted.loc[fitted["method"] == TRUTH, [*DATASET, "data_checksum"]].dropna()
        theirs = self.rows[[*DATASET, "data_checksum"]].drop_duplicates()
        both = theirs.merge(ours, on=DATASET, suffixes=("", "_"))
        differing = both.loc[both["data_checksum"] != both["data_checksum_"], "scenario"].unique()
        settings = both.loc[~both["scenario"].isin(differing), CELL[:2]].drop_duplicates()
        return FrozenRun(self.folder, self.rows.merge(settings), self.record), list(differing)


_read_ahead: dict[tuple[object, ...], FrozenRun] = {}


def _state(folder: Path) -> tuple[object, ...]:
    return folder, file_state(folder / ROWS_FILE), file_state(folder / RECORD_FILE)


def read_ahead(study: Study) -> None:
    """Read the frozen runs for the next call of `frozen_runs`."""
    for folder in frozen_folders(study):
        state = _state(folder)
        _read_ahead[state] = FrozenRun(folder, *read_run(folder))


def frozen_runs(study: Study) -> list[FrozenRun]:
    """Read the study's frozen runs, the uppermost first."""
    runs = [_read_ahead.get(_state(f)) or FrozenRun(f, *read_run(f)) for f in frozen_folders(study)]
    _read_ahead.clear()
    return runs


def keys_to_add(method: Method, runs: list[FrozenRun]) -> str:
    """Name the parameters without which a method does not match its frozen rows."""
    ours = method.definition.get("params", {})
    for run in runs:
        frozen = run.record["methods"].get(method.name, {}).get("definition", {})
        lacking = {k: v for k, v in frozen.get("params", {}).items() if k not in ours}
        if lacking and frozen == method.definition | {"params": ours | lacking}:
            keys = ", ".join(f"{key}: {value}" for key, value in lacking.items())
            return f"To use the frozen rows of {method.name}, add {{{keys}}} to its params."
    return ""


def uppermost_rows(method: Method, runs: list[FrozenRun]) -> tuple[pd.DataFrame, list[FrozenRun]]:
    """Return a method's rows, each from the first run that has it, and the runs that were used."""
    having = [(rows, run) for run in runs if len(rows := run.rows_of(method))]
    if not having:
        return as_frame([]), []
    rows, used = having[0][0], [having[0][1]]
    for of_method, run in having[1:]:
        more = pd.concat([rows, of_method]).drop_duplicates(DATASET)
        if len(more) > len(rows):
            rows, used = more, [*used, run]
    return rows, used


def settings_not_run(study: Study, run: FrozenRun) -> list[tuple[str, str]]:
    """Return the scenarios and conditions that a frozen run has and the study lacks."""
    ours = {(setting.scenario, setting.condition) for setting in study.settings}
    return sorted(set(zip(run.rows["scenario"], run.rows["condition"], strict=True)) - ours)


def freeze_command(study: Study, methods: list[str], run: FrozenRun | None) -> str:
    """Return the command that freezes these methods of the study, and loses no row of `run`."""
    skipped = "study", "seed", "reference", "refit", "only_replications"
    given = (word.partition("=") for word in [*study.config_words, *study.selection])
    keys = {key: value for key, _, value in given if key not in skipped}
    if run and (others := settings_not_run(study, run)):
        cells = [*((each.scenario, each.condition) for each in study.settings), *others]
        keys["only_scenarios"] = ",".join(dict.fromkeys(base_name_of(name) for name, _ in cells))
        if "conditions" in study.configuration:
            keys["conditions"] = ",".join(sorted({condition for _, condition in cells}))
    # A sweep's values may hold commas, and are many.
    names = dict.fromkeys(base_name_of(name) for name in methods if name != TRUTH)
    keys["only_methods"] = ",".join(names)
    if run and run.record["configuration"]["replications"] != study.configuration["replications"]:
        keys["replications"] = run.record["configuration"]["replications"]
    if run and run.seed != study.seed:
        keys["seed"] = str(run.seed)
    return study.command("freeze", *(f"{key}={value}" for key, value in keys.items()))


def _refreeze_command(study: Study, method: Method, run: FrozenRun) -> str:
    """Return the command that freezes a method again, on the data sets that `run` has."""
    frozen = run.record["configuration"]
    words = [f"only_methods={method.name}", f"replications={frozen['replications']}"]
    if "only_scenarios" in frozen:
        words.append(f"only_scenarios={','.join(frozen['only_scenarios'])}")
    return study.command("freeze", *words)


def _frozen_rows_of(
    study: Study, method: Method, runs: list[FrozenRun]
) -> tuple[pd.DataFrame, Record]:
    """Return a method's frozen rows and its entry in run.json. Stale rows are a last resort."""
    causes = {
        run.folder: hashes.changed_since_freeze(study, method, run.record["methods"][method.name])
        for run in runs
    }
    marked = []
    for run in sorted(runs, key=lambda run: bool(causes[run.folder])):
        marked.append(replace(run, rows=run.rows_of(method).assign(stale=bool(causes[run.folder]))))
    rows, used = uppermost_rows(method, marked)
    if not used:
        return rows, {}
    shown = next((run for run in used if causes[run.folder]), used[0])
    record = {**shown.record["methods"][method.name], "source": "reference"}
    if causes[shown.folder]:
        record["stale"] = {
            "cause": causes[shown.folder],
            "renew": _refreeze_command(study, method, shown),
        }
    return rows.assign(source="reference"), record


def take_frozen_rows(
    study: Study, fitted: pd.DataFrame, runs: list[FrozenRun], differing: list[str]
) -> tuple[list[pd.DataFrame], Record, list[str]]:
    """Return the frozen rows of the methods not fitted, their records, and notes on any gaps.

    `differing` names the scenarios whose frozen data are not this run's.
    """
    wanted = [m for m in study.methods if m.name not in (*study.fitted, *study.stored)]
    if not wanted:
        return [], {}, []
    chosen = study.configuration.get("tables", {}).get("methods", study.method_names)
    missed = [m for m in wanted if m.name in chosen or base_name_of(m.name) in chosen]
    generated = all(setting.has_generator for setting in study.settings)
    is_new = not differing and all(run.rows.empty for run in runs)
    if not runs or (is_new and (generated or study.is_users_own)):
        unasked = study.unrequested if study.is_users_own else []
        names = ", ".join(method.name for method in missed if method.name not in unasked)
        lacking = "these data" if runs or generated else f"seed {study.seed}"
        note = f"There is no frozen run with {lacking}. To see {names}, name each in only_methods."
        return [], {}, [note] if names else []
    datasets = fitted.loc[fitted["method"] == TRUTH, DATASET]
    frames, records, left_out, notes = [], {}, [], []
    on_these_data = [replace(run, rows=run.rows.merge(datasets)) for run in runs]
    for method in wanted:
        matching = [run for run in on_these_data if run.has(method)]
        rows, record = _frozen_rows_of(study, method, matching)
        if record:
            frames.append(rows)
            records[method.name] = record
        elif method in missed and not matching:
            if advice := keys_to_add(method, runs):
                notes.append(advice)
            elif method.name not in study.unrequested or any(
                (run.rows["method"] == method.name).any() for run in runs
            ):
                left_out.append(method.name)
    if left_out:
        notes.append(
            "Left out, because no frozen run has them on these data with the same settings: "
            f"{', '.join(left_out)}. To fit a method, name it in only_methods."
        )
    frozen = pd.concat(run.rows[DATASET] for run in runs).drop_duplicates()
    if unusable := [name for name in differing if name not in set(frozen["scenario"])]:
        notes.append(
            f"The frozen rows of {', '.join(unusable)} are not used, because the checksums of "
            "their data differ from this run's. To fit the methods to these data, name them in "
            "only_methods."
        )
    others = datasets[~datasets["scenario"].isin(unusable)]
    if absent := len(others) - len(others.merge(frozen)):
        notes.append(
            f"{absent} of this run's {len(datasets)} data sets are not in the frozen run, so "
            "only the fitted methods have them. To fit others, name them in only_methods."
        )
    return frames, records, notes


def missing_measure_notes(study: Study, rows: pd.DataFrame) -> list[str]:
    """Return a note on the frozen methods that lack a custom or later measure, if any do."""
    frozen = rows[rows["source"] == "reference"]
    later = [name for name in study.shown_metrics if name in REPLACEABLE_MEASURES]
    names = list(dict.fromkeys([*study.custom_metrics, *later]))
    counts = frozen.groupby("method", sort=False)[names].count()
    if not (methods := list(counts.index[(counts == 0).any(axis=1)])):
        return []
    return [
        f"A frozen run holds no labels, so {', '.join(counts.columns[(counts == 0).any()])} is "
        f"empty for {', '.join(methods)}. To fit those, name them in only_methods."
    ]


def against_frozen(study: Study, fitted: pd.DataFrame, runs: list[FrozenRun]) -> Record:
    """Count the fresh fits that equal their frozen rows, and add the frozen run's finding."""
    published = references(study)
    wanted = {TRUTH, *study.fitted, *(method for _, _, method, _ in published)}
    frozen = pd.concat(
        uppermost_rows(method, [run for run in runs if run.has(method)])[0]
        for method in study.methods
        if method.name in wanted
    )
    pairs = pair_fits(fitted[fitted["method"] != TRUTH], frozen)
    metrics = {metric for _, _, _, metric in published}
    summary = summarise(
        frozen, published, [each for each in BUILTIN_MEASURES if each.name in metrics]
    )
    return {
        "compared": len(pairs),
        "equal": int((~pairs["@moved"]).sum()),
        "finding": finding(study, summary) if len(summary) else "",
    }
