"""A finished run, as the tables, the figures and the closing message see it."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from rmbc.study.analysis import published
from rmbc.study.analysis.rows import Record, read_csv, read_run
from rmbc.study.analysis.summary import DIFFERS
from rmbc.study.design.model import TRUTH, Study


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
        tables = (
            read_csv(study.folder / f"{name}.csv", dtype=names)
            for name in ("summary", "comparison")
        )
        return cls(study, *read_run(study.folder), *tables)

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

    @property
    def differing(self) -> pd.DataFrame:
        """The cells that do not agree."""
        return self.judged[self.judged["verdict"] == DIFFERS]

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The rows of the fits that failed."""
        return self.rows[self.rows["status"] != "ok"]

    @property
    def failed_everywhere(self) -> list[str]:
        """The methods that have no result at all."""
        working = set(self.rows.loc[self.rows["status"] == "ok", "method"])
        return [name for name in self.methods if name not in working]

    def scenarios(self, condition: str | None = None) -> list[str]:
        """List the scenarios, or those that were run under a condition."""
        settings = (s for s in self.study.settings if condition in (None, s.condition))
        return list(dict.fromkeys(setting.scenario for setting in settings))

    @property
    def headline(self) -> str:
        """How many cells agree."""
        if self.judged.empty:
            return "No cell of this run has a published figure to be judged against."
        agreeing, frozen = (
            len(self.judged) - len(self.differing),
            self.judged["source"] == "reference",
        )
        origin = f" ({frozen.sum()} of them from the frozen run)" if frozen.any() else ""
        return f"{agreeing} of {len(self.judged)} cells agree with {self.judge}{origin}."

    @property
    def notes(self) -> list[str]:
        """What a reader must know beside the headline."""
        notes = list(self.record["notes"])
        judged = published.judged_scenarios(self.study)
        if changed := [name for name, same in judged.items() if not same]:
            notes.append(f"Changed, and so not judged against {self.judge}: {', '.join(changed)}.")
        if self.study.baseline not in self.methods:
            notes.append(f"The baseline {self.study.baseline} has no rows, so nothing is compared.")
        for method, fits in self.failures.groupby("method", sort=False):
            whole, example = (self.rows["method"] == method).sum(), fits["message"].iloc[0]
            what = "data sets" if method == TRUTH else "fits"
            notes.append(
                f"{method}: {len(fits)} of {whole} {what} failed, the first with {example}"
            )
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
