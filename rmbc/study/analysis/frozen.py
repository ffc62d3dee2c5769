"""The frozen rows that belong with a run: the project's own, laid over the package's."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from rmbc.study.analysis.io import CELL, DATASET, Record, as_frame, read_run
from rmbc.study.cache.fingerprint import combined, fingerprints
from rmbc.study.config.study import Study
from rmbc.study.design.frozen_folders import frozen_folders
from rmbc.study.types import TRUTH, Fingerprints, Method, digest


def source_hash(method: Method, imported: Fingerprints) -> str:
    """Hash a method's code, with what it was seen to import."""
    return digest([method.source_hash, combined(imported)]) if imported else method.source_hash


@dataclass(frozen=True)
class FrozenRun:
    """A frozen run's rows and record."""

    folder: Path
    rows: pd.DataFrame
    record: Record

    def has(self, method: Method) -> bool:
        """Tell whether the method was frozen with the settings that it has now."""
        return self.record["methods"].get(method.name, {}).get("definition") == method.definition

    def outdated(self, study: Study, method: Method) -> str | None:
        """Name the code that has changed since the method was frozen, if any has."""
        entry = self.record["methods"][method.name]
        if entry["harness_hash"] != study.harness_hash:
            return "the scoring code"
        now = source_hash(method, fingerprints(entry.get("imports", {})))
        return "the method's code" if entry["source_hash"] != now else None

    def with_measures_of(self, study: Study) -> "FrozenRun":
        """Drop the user's measures that the study no longer has, or has with other code."""
        frozen = self.record.get("measures", {})
        current = [m.name for m in study.own_measures if m.was_frozen_as(frozen.get(m.name, ""))]
        outdated = [name for name in frozen if name not in current]
        return FrozenRun(self.folder, self.rows.drop(columns=outdated), self.record)

    def on_same_data(self, fitted: pd.DataFrame) -> tuple["FrozenRun", list[str]]:
        """Keep the settings whose data are those of `fitted`; name the scenarios that differ."""
        ours = fitted.loc[fitted["method"] == TRUTH, [*DATASET, "data_checksum"]].dropna()
        both = self.rows[self.rows["method"] == TRUTH].merge(ours, on=DATASET, suffixes=("", "_"))
        differing = both.loc[both["data_checksum"] != both["data_checksum_"], "scenario"].unique()
        settings = both.loc[~both["scenario"].isin(differing), CELL[:2]].drop_duplicates()
        return FrozenRun(self.folder, self.rows.merge(settings), self.record), list(differing)


def frozen_runs(study: Study) -> list[FrozenRun]:
    """Read the study's frozen runs, the uppermost first."""
    return [FrozenRun(folder, *read_run(folder)) for folder in frozen_folders(study)]


def layered(method: Method, runs: list[FrozenRun]) -> tuple[pd.DataFrame, list[FrozenRun]]:
    """Give the method's row for each data set from the first run that has it, and the runs used."""
    rows = as_frame([])
    used: list[FrozenRun] = []
    for run in runs:
        own = run.rows[run.rows["method"] == method.name]
        more = pd.concat([rows, own]).drop_duplicates(DATASET)
        if len(more) > len(rows):
            rows, used = more, [*used, run]
    return rows, used
