"""A finished run, as the tables, the figures and the closing message see it."""

import math
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from rmbc.study.analysis import findings, published
from rmbc.study.analysis.published import DIFFERS
from rmbc.study.analysis.rows import CELL, Record, read_csv, read_run
from rmbc.study.design.model import TRUTH
from rmbc.study.design.study import AUTHORS, FALLBACK_SEED, Study


@dataclass(frozen=True)
class Results:
    """The study with its rows, record, summary and comparison."""

    study: Study
    rows: pd.DataFrame
    record: Record
    summary: pd.DataFrame
    comparison: pd.DataFrame

    @classmethod
    def read(cls, study: Study) -> "Results":
        """Read the files in the study's folder."""
        names = dict.fromkeys(("scenario", "method", "baseline"), str)
        summary, comparison = (
            read_csv(study.folder / f"{name}.csv", dtype=names)
            for name in ("summary", "comparison")
        )
        rows, record = read_run(study.folder)
        if "n_fits" not in summary:  # as the first release wrote it
            counts = rows.groupby(CELL).size().rename("n_fits")
            summary = summary.join(counts, on=CELL).assign(
                reproduction=None, close_within=math.nan, stale=False
            )
        return cls(study, rows, record, summary, comparison)

    @property
    def methods(self) -> list[str]:
        """The methods that have rows, with the truth last."""
        return list(self.record["methods"])

    @property
    def judge(self) -> str | None:
        """What the cells are judged against, in words."""
        return published.JUDGES.get(self.study.judge)

    @cached_property
    def judged(self) -> pd.DataFrame:
        """The cells that have a verdict."""
        return self.summary[self.summary["verdict"].notna()]

    @cached_property
    def differing(self) -> pd.DataFrame:
        """The cells that differ, by the sharper rule where it applies. A short run has none."""
        cells = findings.conclusive(self.study, self.summary)
        return cells[(cells["verdict"] == DIFFERS) | (cells["reproduction"] == DIFFERS)]

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The rows of the fits that failed."""
        return self.rows[self.rows["status"] != "ok"]

    @property
    def failed_everywhere(self) -> list[str]:
        """The methods that have no result at all."""
        working = set(self.rows.loc[self.rows["status"] == "ok", "method"])
        return [name for name in self.methods if name not in working]

    @property
    def stale(self) -> dict[str, str]:
        """What a reader must know of each method whose frozen rows are not of today's code."""
        return {
            name: f"{name} is stale: {entry['stale']['cause']} has changed since its rows were "
            f"frozen. Renew them with: {entry['stale']['renew']}"
            for name, entry in self.record["methods"].items()
            if "stale" in entry
        }

    @cached_property
    def shorter(self) -> dict[str, str]:
        """The replications of each method that has fewer, in some setting, than the run."""
        counts = self.summary.groupby("method", sort=False)["n_fits"].agg(["min", "max"])
        return {
            str(name): f"n = {least}" if least == most else f"n = {least} to {most}"
            for name, least, most in counts.itertuples()
            if least < self.study.replications
        }

    def label(self, method: str) -> str:
        """Give a method's name with what sets its rows apart."""
        remarks = ", ".join(
            filter(None, ["stale" * (method in self.stale), self.shorter.get(method)])
        )
        return f"{method} ({remarks})" if remarks else method

    def scenarios(self, condition: str | None = None) -> list[str]:
        """List the scenarios, or those that were run under a condition."""
        settings = (s for s in self.study.settings if condition in (None, s.condition))
        return list(dict.fromkeys(setting.scenario for setting in settings))

    @property
    def headline(self) -> str:
        """What the run shows about the published figures."""
        return findings.headline(self.study, self.summary, self.record)

    @property
    def notes(self) -> list[str]:
        """What a reader must know beside the headline."""
        notes = [*self.record["notes"], *self.stale.values()]
        if self.shorter:
            counts = ", ".join(f"{name} ({count})" for name, count in self.shorter.items())
            notes.append(f"The frozen run has fewer replications than this one of {counts}.")
        judged = published.judged_scenarios(self.study)
        if changed := [name for name, same in judged.items() if not same]:
            notes.append(f"Changed, and so not judged against {self.judge}: {', '.join(changed)}.")
        others = dict.fromkeys(s.family for s in self.study.settings if not s.authors_study)
        if self.study.seed == AUTHORS and others:
            notes.append(
                f"Not as the authors had them, and so drawn as under seed {FALLBACK_SEED}: "
                f"{', '.join(others)}."
            )
        if self.study.baseline not in self.methods:
            notes.append(f"The baseline {self.study.baseline} has no rows, so nothing is compared.")
        for method, fits in self.failures.groupby("method", sort=False):
            whole, example = (self.rows["method"] == method).sum(), fits["message"].iloc[0]
            what = "data sets" if method == TRUTH else "fits"
            notes.append(
                f"{method}: {len(fits)} of {whole} {what} failed, the first with {example}"
            )
        if (self.failures["source"] == "run").any():
            notes.append("Failed fits are kept. To try them again, add: --config refit=failed")
        return notes

    def closing_message(self) -> str:
        """Give the lines with which a run ends."""
        differences = [
            f"  differs: {cell['scenario']} {cell['condition']} {cell['method']} {cell['metric']}: "
            f"{cell['mean']:.3f} against {cell['reference']:g}"
            for cell in self.differing.to_dict("records")
        ]
        where = (
            f"Open {self.study.folder / 'report.html'}. Beside it are summary.csv, comparison.csv, "
            "replications.csv.gz, tables/ and figures/."
        )
        return "\n".join([self.headline, *differences, *self.notes, where])
