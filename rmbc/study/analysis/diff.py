"""What a change did: two sets of rows, compared fit by fit on the data sets that they share.

`rmbc diff`, a run that refits a method, and the regression check all use this comparison.
"""

import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rmbc import _compat
from rmbc.io.files import UserError
from rmbc.io.private import portable
from rmbc.study.analysis.comparison import paired_differences, paired_t
from rmbc.study.analysis.io import CELL, COLUMNS, RECORD_FILE, Record, read_run
from rmbc.study.analysis.summary import cells
from rmbc.study.types import (
    ADDED_MEASURES,
    BUILTIN_MEASURES,
    CELL_MEASURES,
    DRIFT,
    HEADLINE_MEASURES,
    HIGHER,
    MEASURES,
    N_CLUSTERS,
    TRUTH,
    Measure,
)
from rmbc.study.wording import counted, listed

# A measure that should be 0 may differ by this much between two machines.
_ROUNDING_NEAR_ZERO = 1e-13
_SCORED = "@scored"
FIT = [*CELL, "replication"]
_TABLE_COLUMNS = [
    *("method", "scenario", "condition", "metric", "n", "old", "new", "difference", "mcse"),
    *("n_better", "n_worse", "n_higher", "n_lower", "n_newly_failed"),
]
_WORST_COLUMNS = [
    *("method", "scenario", "condition", "replication", "metric", "old", "new", "message"),
    "command",
]


def with_scored(rows: pd.DataFrame, record: Record) -> pd.DataFrame:
    """Add to a run's rows the names of the optional measures that were computed for each.

    An empty value of such a measure is a result. Of any other, it is only unknown.
    """
    optional = [name for name in rows if name in ADDED_MEASURES or name not in COLUMNS]
    having = rows.groupby("method")[optional].count() > 0  # all that an earlier release shows
    scored = {
        method: {*record["methods"].get(method, {}).get("scored_with", ()), *has.index[has]}
        for method, has in having.iterrows()
    }
    origins = zip(rows["method"], rows["source"].fillna(""), strict=True)
    # A row from a frozen run loses the measures whose code has changed since.
    return rows.assign(**{_SCORED: [() if by == "reference" else scored[m] for m, by in origins]})


def _sizes(then: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the size of each old value: its own, or its cell's usual one up to 1 if that is more.

    So a value that happens to be near 0 is not held to more digits than its neighbours.
    """
    sizes = pd.Series(np.abs(then)).where(np.isfinite(then) & (then != 0))
    usual = sizes.groupby(cells).transform("median").clip(upper=1).fillna(0).to_numpy()
    return np.maximum(np.maximum(np.abs(then), usual), 1e-8 * usual.max(initial=0))


def pair_fits(new: pd.DataFrame, old: pd.DataFrame, noise: float = 0) -> pd.DataFrame:
    """Join the fits that both tables have. The columns of `old` end in "@old".

    For each measure, NAME@size says how far it has moved, and is NaN if it cannot be compared.
    @moved says whether any is above DRIFT, and @same_data whether the checksums allow a
    comparison. The @ keeps these columns apart from a user's measures. A change of at most `noise`
    counts as none.
    """
    pairs = new.merge(old, on=FIT, suffixes=("", "@old"))
    custom = [name for name in new if name in old and name not in COLUMNS]
    sizes, cell_numbers = {}, pairs.groupby(CELL, sort=False).ngroup().to_numpy()
    was_ok, is_ok = ((pairs[name] == "ok").to_numpy(bool) for name in ("status@old", "status"))
    is_frozen = (pairs["source"] == "reference").to_numpy(bool, na_value=False)
    is_rescored = _compat.is_rescored(pairs["outliers_by@old"], pairs["outliers_by"])
    for name in dict.fromkeys([*MEASURES, *ADDED_MEASURES, *custom]):
        if not pd.api.types.is_numeric_dtype(pairs[name]):
            continue
        now, then = pairs[name].to_numpy(float), pairs[f"{name}@old"].to_numpy(float)
        with np.errstate(all="ignore"):
            gap = np.abs(now - then)
            size = gap / _sizes(then, cell_numbers)
        size[np.isnan(size)] = np.inf
        size[(now == then) | (gap <= noise) | (np.isnan(now) & np.isnan(then))] = 0
        if name in custom or name in ADDED_MEASURES:  # a row may have been stored without it
            gained = np.isnan(then) & ~np.isnan(now) & was_ok
            if _SCORED in pairs:
                gained[gained] = [name not in each for each in pairs[_SCORED][gained]]
            size[gained] = np.nan
            if name in custom:
                size[np.isnan(now) & ~np.isnan(then) & is_ok & is_frozen] = np.nan
            elif np.isnan(now).all():
                size[~np.isnan(then) & is_ok] = np.nan
        if name in ("sensitivity", "specificity"):
            size[is_rescored] = np.nan
        sizes[f"{name}@size"] = size
    largest = np.fmax.reduce(list(sizes.values()))
    other_data = pairs["data_checksum"] != pairs["data_checksum@old"]
    more = {
        "@size": largest,
        "@moved": (largest > DRIFT) | (was_ok != is_ok),
        "@newly_failed": was_ok & ~is_ok,
        "@same_data": ~other_data.to_numpy(bool, na_value=False),
    }
    return pd.concat([pairs, pd.DataFrame(sizes | more)], axis=1)


def measures_of(record: Record) -> tuple[list[Measure], list[str]]:
    """Return a run's measures, those of its tables first, and the names of those."""
    configuration = record["configuration"]
    custom = [
        Measure(name, entry.get("name", name), entry.get("better"))
        for name, entry in configuration.get("measures", {}).items()
    ]
    by_name = {
        measure.name: measure
        for measure in (*BUILTIN_MEASURES, *CELL_MEASURES, N_CLUSTERS, *custom)
    }
    usual = [*HEADLINE_MEASURES, *(measure.name for measure in custom)]
    chosen = record.get("shown") or configuration.get("tables", {}).get("measures", usual)
    shown = [name for name in chosen if name in by_name]
    return [by_name[name] for name in dict.fromkeys([*shown, *by_name])], shown


def _worsening(measure: Measure, fits: Any) -> np.ndarray:
    """Return by how much each fit got worse. A value that is lost counts as infinitely worse."""
    now, then = (np.asarray(fits[measure.name + end], float) for end in ("", "@old"))
    with np.errstate(invalid="ignore"):
        rise = then - now if measure.better == HIGHER else now - then
    rise[np.isnan(now)] = np.inf
    rise[np.isnan(then)] = -np.inf
    return np.where(np.asarray(fits[f"{measure.name}@size"]) > DRIFT, rise, 0.0)


def change_in(measure: Measure, fits: Any) -> dict[str, Any]:
    """Summarise how a measure changed over some paired fits."""
    now, then = (np.asarray(fits[measure.name + end], float) for end in ("", "@old"))
    both, moved = ~np.isnan(now) & ~np.isnan(then), np.asarray(fits[f"{measure.name}@size"]) > DRIFT
    test, worsening = paired_t(paired_differences(now, then)), _worsening(measure, fits)

    def mean(values: np.ndarray) -> float:
        present = values[both if both.any() else ~np.isnan(values)]
        with np.errstate(invalid="ignore"):
            return present.mean() if len(present) else math.nan

    return {
        "metric": measure.name,
        "n": int(both.sum()),
        "old": mean(then),
        "new": mean(now),
        "difference": test["difference"],
        "mcse": test.get("mcse", math.nan),
        "n_better": int((worsening < 0).sum()) if measure.better else None,
        "n_worse": int((worsening > 0).sum()) if measure.better else None,
        "n_higher": int((moved & (now > then)).sum()),
        "n_lower": int((moved & (now < then)).sum()),
        "n_newly_failed": int(np.sum(fits["@newly_failed"])),
    }


def _flattened(mapping: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, dict):
            yield from _flattened(value, prefix if key == "params" else f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return a phrase such as "alpha from 0.1 to 0.2" for each key whose value differs."""
    then, now = dict(_flattened(old)), dict(_flattened(new))
    return [
        f"{key} from {then.get(key, 'unset')!s:.40} to {now.get(key, 'unset')!s:.40}"
        for key in then | now
        if _differs(then.get(key, ...), now.get(key, ...))
    ]


def _differs(old: Any, new: Any) -> bool:
    """Return whether two values of a record differ. NaN equals NaN."""
    return bool(old != new) and repr(old) != repr(new)


def processor_differs(old: Record, new: Record) -> bool:
    """Return whether two methods' entries name different processors. The cores do not count."""
    names = [[x for x in e["hardware"].split(", ") if not x.endswith(" cores")] for e in (old, new)]
    kinds = {entry["processor"] for entry in (old, new) if "processor" in entry}
    return names[0] != names[1] or len(kinds) > 1


def changed_versions(old: Record, new: Record) -> dict[str, tuple[str, str]]:
    """Return the old and the new version of each program that two entries both record."""
    then, now = ({**entry.get("libraries", {}), **entry["versions"]} for entry in (old, new))
    if "program_version" in old and "program_version" in new:
        then["the program"], now["the program"] = old["program_version"], new["program_version"]
    return {
        name: (then[name], now[name]) for name in then if then[name] != now.get(name, then[name])
    }


def is_same_environment(old: Record, new: Record) -> bool:
    """Return whether two entries of a method have the processor and libraries in common."""
    versions = changed_versions(old, new)
    if len({version.rpartition(".")[0] for version in versions.pop("python", ())}) > 1:
        return False
    mixed = any(processor_differs(part, new) for part in old.get("environments", []))
    return not (versions.keys() - {"rmbc", "snakemake"} or mixed or processor_differs(old, new))


def method_differences(old: Record, new: Record) -> list[str]:
    """Say how two entries of one method in run.json differ."""
    found = []
    if keys := _changed_keys(old["definition"], new["definition"]):
        found.append(f"Parameters: {listed(keys, 4)}")
    if old["source_hash"] != new["source_hash"] and new["definition"]:
        found.append("Code: the method's own, or what it imports")
    if old["harness_hash"] != new["harness_hash"]:
        found.append("Code: rmbc's, which draws and scores the data")
    if versions := changed_versions(old, new):
        phrases = (f"{name} from {then} to {now}" for name, (then, now) in versions.items())
        found.append(f"Versions: {', '.join(phrases)}")
    if processor_differs(old, new):
        then, now = (
            entry["hardware"] + (f" [{entry['processor']}]" if "processor" in entry else "")
            for entry in (old, new)
        )
        found.append(f"Processor: from {then} to {now}")
    return found


@dataclass(frozen=True)
class Run:
    """Some rows with their record, and the folder that `rmbc replay --run` can take them from."""

    rows: pd.DataFrame
    record: Record
    folder: Path

    @classmethod
    def read(cls, folder: Path) -> "Run":
        """Read a results folder or a frozen run."""
        if not (folder / RECORD_FILE).is_file():
            raise UserError(
                f"{folder} holds no run. Give a results folder or a frozen run, which has the "
                f"file {RECORD_FILE}."
            )
        return cls(*read_run(folder), folder)


class Changes:
    """The comparison of two runs. `rmbc.study.api.Diff` documents its public parts."""

    def __init__(self, old: Run, new: Run) -> None:
        self.old, self.new = old, new
        then, now = old.record["methods"], new.record["methods"]
        is_alike = all(is_same_environment(then[name], now[name]) for name in then.keys() & now)
        old_rows = old.rows if _SCORED in old.rows else with_scored(old.rows, old.record)
        pairs = pair_fits(new.rows, old_rows, 0 if is_alike else _ROUNDING_NEAR_ZERO)
        # A row that equals the one it was copied from shows nothing about today's code.
        is_copy = self._is_copy(pairs, "", now) | self._is_copy(pairs, "@old", then)
        is_copy &= (pairs["seconds"] == pairs["seconds@old"]) | (pairs["status"] != "ok")
        is_copy &= pairs["@same_data"] & ~pairs["@moved"]
        self.copies, self.all_pairs = pairs[is_copy], pairs[~is_copy]
        self.pairs = self.all_pairs[self.all_pairs["@same_data"]]
        measures, self._shown = measures_of(new.record)
        self.measures = [each for each in measures if f"{each.name}@size" in self.pairs]

    @staticmethod
    def _is_copy(pairs: pd.DataFrame, side: str, entries: Record) -> pd.Series:
        copied = [name for name, entry in entries.items() if entry.get("copied")]
        return pairs["source" + side].isin(["reference"]) | pairs["method"].isin(copied)

    def changed_measures(self, fits: Any) -> list[Measure]:
        """Return the shown measures that moved in some fits, or if none did, the other ones."""
        moved = [m for m in self.measures if (np.asarray(fits[f"{m.name}@size"]) > DRIFT).any()]
        return [measure for measure in moved if measure.name in self._shown] or moved

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each method, setting and measure that changed."""
        changed = self.pairs[self.pairs.groupby(CELL)["@moved"].transform("any")]
        entries = [
            dict(zip(CELL, cell, strict=True)) | change_in(measure, fits)
            for cell, fits in cells(changed)
            for measure in self.changed_measures(fits)
        ]
        table = pd.DataFrame(entries, columns=_TABLE_COLUMNS)
        places = {name: place for place, name in enumerate(self.pairs["method"].unique())}
        table = table.sort_values("method", key=lambda names: names.map(places), kind="stable")
        return table.astype({"n_better": "Int64", "n_worse": "Int64"}).reset_index(drop=True)

    @cached_property
    def worst(self) -> pd.DataFrame:
        """The fits that got worse: new failures, then by the first measure that is worse."""
        left, parts = self.pairs[self.pairs["@moved"]], []
        for measure in (each for each in self.changed_measures(left) if each.better):
            worsening = _worsening(measure, left)
            values = {"old": left[f"{measure.name}@old"], "new": left[measure.name]}
            ranked = left[[*FIT, "message", "tuned_from", "@newly_failed"]].assign(
                metric=measure.name, **values, worsening=worsening
            )
            parts.append(ranked[worsening > 0].sort_values("worsening", ascending=False))
            left = left[worsening <= 0]
        if not parts:
            return pd.DataFrame(columns=_WORST_COLUMNS)
        fits = pd.concat(parts).sort_values("@newly_failed", ascending=False, kind="stable")
        commands = [replay_command(fit, self.new.folder) for fit in fits.itertuples()]
        return fits.assign(command=commands)[_WORST_COLUMNS].reset_index(drop=True)

    @cached_property
    def causes(self) -> list[str]:
        """What differs between the two records."""
        then, now = self.old.record["methods"], self.new.record["methods"]
        shared = [name for name in self.all_pairs["method"].unique() if name in then]
        methods: dict[str, list[str]] = {}
        for name in shared:
            for difference in method_differences(then[name], now[name]):
                methods.setdefault(difference, []).append(name)
        causes = [
            f"{difference}{'' if names == shared and names[1:] else f' ({listed(names)})'}."
            for difference, names in methods.items()
        ]
        old, new = (run.record.get("measures", {}) for run in (self.old, self.new))
        edited = [name for name in new if old.get(name, new[name]) != new[name]]
        helpers = [run.record.get("measure_imports", {}) for run in (self.old, self.new)]
        if edited:
            causes.append(f"Code: that of the measure {listed(edited)}.")
        elif any(helpers[1].get(name, value) != value for name, value in helpers[0].items()):
            causes.append("Code: a file that the measures import.")
        old, new = (run.record["configuration"] for run in (self.old, self.new))
        used = {name.partition("@")[0] for name in self.all_pairs["scenario"].unique()}
        designs = [
            {"seed": each["seed"]}
            | {name: each["scenarios"].get(name, {}) for name in sorted(used)}
            for each in (old, new)
        ]
        if keys := _changed_keys(*designs):
            causes.append(f"Data: {listed(keys, 4)}.")
        return causes

    @cached_property
    def omissions(self) -> list[str]:
        """What could not be compared."""
        notes, other_data = [], self.all_pairs[~self.all_pairs["@same_data"]]
        if len(other_data):
            where = listed(other_data["scenario"] + " " + other_data["condition"], 3)
            notes.append(f"{counted(len(other_data), 'fit')} whose data differ, in {where}")
        if len(copies := self.copies):
            notes.append(
                f"{counted(len(copies), 'fit')} of {listed(copies['method'])}, which were only "
                "copied from a frozen run"
            )
        for side, run, other in (("old", self.old, self.new), ("new", self.new, self.old)):
            alone = ~run.rows["method"].isin(other.rows["method"].unique())
            if alone.any():
                notes.append(f"{listed(run.rows['method'][alone])}, only in the {side} run")
            if unpaired := len(run.rows) - alone.sum() - len(self.all_pairs) - len(copies):
                notes.append(
                    f"{counted(unpaired, 'fit')} to data sets that only the {side} run has"
                )
        return [*notes, *self.uncompared_measures]

    @cached_property
    def uncompared_measures(self) -> list[str]:
        """The measures of which one side has no values, in words."""
        lacking: dict[str, list[str]] = {}
        pairs = self.pairs[self.pairs["method"] != TRUTH]
        for name in dict.fromkeys([*self.new.rows, *self.old.rows]):
            if f"{name}@size" in pairs:
                methods = pairs.loc[pairs[f"{name}@size"].isna(), "method"]
            elif name not in (*COLUMNS, _SCORED):
                methods = pairs["method"]
            else:
                continue
            if len(methods):
                lacking.setdefault(listed(methods, 3), []).append(name)
        return [
            f"the measure {listed(names)}, which one side lacks or defines otherwise for {methods}"
            for methods, names in lacking.items()
        ]


def replay_command(fit: Any, folder: Path | str) -> str:
    """Return the command that shows the fit of one row."""
    method = getattr(fit, "tuned_from", None)
    words = (
        method if isinstance(method, str) else fit.method,
        fit.scenario,
        fit.condition,
        str(fit.replication),
    )
    return shlex.join(["rmbc", "replay", *words, f"--run={portable(folder)}"])
