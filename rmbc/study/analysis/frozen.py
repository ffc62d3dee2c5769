"""Use frozen runs: take rows for the methods that are not fitted, and check fresh rows.

The frozen runs are layered. The project's run is on top, and the package's runs fill in the data
sets that it lacks.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rmbc.study.analysis.io import CELL, COLUMNS, DATASET, Record, as_frame, read_run
from rmbc.study.analysis.summary import summarise
from rmbc.study.analysis.verdicts import finding, references
from rmbc.study.cache import stamps
from rmbc.study.design import Study, frozen_folders
from rmbc.study.types import BUILTIN_MEASURES, MEASURES, REPLACEABLE_MEASURES, TRUTH, Method

# A larger change in a measure counts as drift. Rounding errors are far smaller, unless they lead
# the fit to another solution.
DRIFT = 1e-4
# The built-in measures that the frozen runs of earlier versions lack.
_LATER_MEASURES = ("n_clusters", *REPLACEABLE_MEASURES)


@dataclass(frozen=True)
class FrozenRun:
    """A frozen run's rows and record."""

    folder: Path
    rows: pd.DataFrame
    record: Record

    def has(self, method: Method) -> bool:
        """Return whether the method was frozen with the settings that it has now."""
        return self.record["methods"].get(method.name, {}).get("definition") == method.definition

    def with_measures_of(self, study: Study) -> "FrozenRun":
        """Empty the custom measures that were not frozen with the code that they have now."""
        frozen = self.record.get("measures", {})
        current = [
            m.name for m in study.custom_measures if frozen.get(m.name) in stamps.measure_hashes(m)
        ]
        outdated = {
            name: np.nan for name in (*frozen, *study.custom_metrics) if name not in current
        }
        return replace(self, rows=self.rows.assign(**outdated))

    def on_same_data(self, fitted: pd.DataFrame) -> tuple["FrozenRun", list[str]]:
        """Return the run limited to the data of `fitted`, and the scenarios whose data differ."""
        ours = fitted.loc[fitted["method"] == TRUTH, [*DATASET, "data_checksum"]].dropna()
        both = self.rows[self.rows["method"] == TRUTH].merge(ours, on=DATASET, suffixes=("", "_"))
        differing = both.loc[both["data_checksum"] != both["data_checksum_"], "scenario"].unique()
        settings = both.loc[~both["scenario"].isin(differing), CELL[:2]].drop_duplicates()
        return FrozenRun(self.folder, self.rows.merge(settings), self.record), list(differing)


def frozen_runs(study: Study) -> list[FrozenRun]:
    """Read the study's frozen runs, the uppermost first."""
    return [FrozenRun(folder, *read_run(folder)) for folder in frozen_folders(study)]


def uppermost_rows(method: Method, runs: list[FrozenRun]) -> tuple[pd.DataFrame, list[FrozenRun]]:
    """Return a method's rows, each from the first run that has it, and the runs that were used."""
    rows = as_frame([])
    used: list[FrozenRun] = []
    for run in runs:
        of_method = run.rows[run.rows["method"] == method.name]
        more = pd.concat([rows, of_method]).drop_duplicates(DATASET)
        if len(more) > len(rows):
            rows, used = more, [*used, run]
    return rows, used


def _refreeze_command(study: Study, method: Method, run: FrozenRun) -> str:
    """Return the command that freezes a method again, on the data sets that `run` has."""
    frozen = run.record["configuration"]
    words = [f"only_methods={method.name}", f"replications={frozen['replications']}"]
    if "only_scenarios" in frozen:
        words.append(f"only_scenarios={','.join(frozen['only_scenarios'])}")
    return study.command("freeze", *words)


def _frozen_rows_of(
    study: Study, method: Method, runs: list[FrozenRun], datasets: pd.DataFrame
) -> tuple[pd.DataFrame, Record]:
    """Return a method's frozen rows and its entry in run.json. Stale rows are a last resort."""
    causes = {
        run.folder: stamps.changed_since_freeze(study, method, run.record["methods"][method.name])
        for run in runs
    }
    marked = []
    for run in sorted(runs, key=lambda run: bool(causes[run.folder])):
        wanted = run.rows[run.rows["method"] == method.name].merge(datasets)
        marked.append(replace(run, rows=wanted.assign(stale=bool(causes[run.folder]))))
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
    wanted = [method for method in study.methods if method.name not in study.fitted]
    if not wanted:
        return [], {}, []
    generated = all(setting.has_generator for setting in study.settings)
    if generated and not differing and all(run.rows.empty for run in runs):
        names = ", ".join(m.name for m in wanted if m.name not in study.unrequested)
        note = f"No frozen run has these data. To see {names}, name each in only_methods."
        return [], {}, [note] if names else []
    if not runs:
        names = ", ".join(method.name for method in wanted)
        note = f"There is no frozen run with seed {study.seed} to compare with."
        return [], {}, [f"{note} To see {names}, name each in only_methods."]
    datasets = fitted.loc[fitted["method"] == TRUTH, DATASET]
    frames, records, left_out = [], {}, []
    for method in wanted:
        matching = [run for run in runs if run.has(method)]
        rows, record = _frozen_rows_of(study, method, matching, datasets)
        if record:
            frames.append(rows)
            records[method.name] = record
        elif not matching and not (generated and method.name in study.unrequested):
            left_out.append(method.name)
    notes = []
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


def pair_with_frozen(fresh: pd.DataFrame, frozen: pd.DataFrame) -> pd.DataFrame:
    """Join the fits that both tables have, and add how far each has moved.

    `size` is the largest change in any measure, relative for values above 1 and absolute below.
    `metric` names that measure.
    """
    pairs = fresh.merge(frozen, on=[*CELL, "replication"], suffixes=("", "_frozen"))
    custom = [name for name in fresh if name in frozen and name not in COLUMNS]
    optional = [*custom, *_LATER_MEASURES]  # a row may have been frozen without these
    names = list(dict.fromkeys([*MEASURES, *optional]))
    new, old = (pairs[[m + end for m in names]].to_numpy(float) for end in ("", "_frozen"))
    with np.errstate(invalid="ignore"):
        sizes = np.abs(new - old) / np.maximum(np.abs(old), 1.0)
    sizes[np.isnan(sizes)] = np.inf
    sizes[(new == old) | (np.isnan(new) & np.isnan(old))] = 0
    sizes[np.isnan(old) & np.isin(names, optional)] = 0
    return pairs.assign(size=sizes.max(axis=1), metric=np.array(names)[sizes.argmax(axis=1)])


def against_frozen(study: Study, fitted: pd.DataFrame, runs: list[FrozenRun]) -> Record:
    """Count the fresh fits that equal their frozen rows, and add the frozen run's finding."""
    published = references(study)
    wanted = {TRUTH, *study.fitted, *(method for _, _, method, _ in published)}
    frozen = pd.concat(
        uppermost_rows(method, [run for run in runs if run.has(method)])[0]
        for method in study.methods
        if method.name in wanted
    )
    pairs = pair_with_frozen(fitted[fitted["method"] != TRUTH], frozen)
    metrics = {metric for _, _, _, metric in published}
    summary = summarise(
        frozen, published, [each for each in BUILTIN_MEASURES if each.name in metrics]
    )
    return {
        "compared": len(pairs),
        "equal": int((pairs["size"] <= DRIFT).sum()),
        "finding": finding(study, summary) if len(summary) else "",
    }
