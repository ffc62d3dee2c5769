"""A finished run, as the tables, the figures and the closing message see it."""

import operator
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rmbc.study.analysis import verdicts
from rmbc.study.analysis.comparison import compare
from rmbc.study.analysis.diff import replay_command
from rmbc.study.analysis.io import Record, write_csv, write_run
from rmbc.study.analysis.summary import summarise
from rmbc.study.analysis.verdicts import DIFFERS
from rmbc.study.design import AUTHORS, FALLBACK_SEED, Study
from rmbc.study.published import CELL_COLUMNS
from rmbc.study.types import TRUTH, Measure, base_name_of
from rmbc.study.wording import listed


@dataclass(frozen=True)
class Results:
    """The study with its rows, record, summary and comparison."""

    study: Study
    rows: pd.DataFrame
    record: Record
    summary: pd.DataFrame
    comparison: pd.DataFrame

    @classmethod
    def of(cls, study: Study, rows: pd.DataFrame, record: Record) -> "Results":
        """Summarise and compare a run's rows."""
        summary = summarise(rows, verdicts.references(study), study.measures)
        comparison = compare(
            rows, study.baseline, study.measures, study.shown_metrics, study.repeating
        )
        return cls(study, rows, record, summary, comparison)

    def write(self, folder: Path) -> None:
        """Write the rows, the record, the summary and the comparison."""
        write_run(folder, self.rows, self.record)
        self.write_statistics(folder)

    def write_statistics(self, folder: Path) -> None:
        """Write the summary and the comparison."""
        write_csv(folder / "summary.csv", self.summary)
        write_csv(folder / "comparison.csv", self.comparison)

    @property
    def methods(self) -> list[str]:
        """The methods that have rows, with the truth last."""
        return list(self.record["methods"])

    @property
    def headline_condition(self) -> str:
        """The condition of the closing table and of the first figure."""
        return "contaminated" if self.scenarios("contaminated") else "clean"

    @property
    def judge(self) -> str:
        """What the cells are judged against, in words."""
        return verdicts.judge_name(self.study)

    @cached_property
    def references(self) -> dict[verdicts.Cell, verdicts.Reference]:
        """The published cells."""
        return verdicts.references(self.study)

    @cached_property
    def judged(self) -> pd.DataFrame:
        """The cells that have a verdict."""
        return self.summary[self.summary["verdict"].notna()]

    @cached_property
    def differing(self) -> pd.DataFrame:
        """The cells that differ from the published figures. A short run has none."""
        cells = verdicts.conclusive(self.study, self.summary)
        return cells[(cells["verdict"] == DIFFERS) | (cells["reproduction"] == DIFFERS)]

    def published_value(self, cell: Mapping[Any, Any]) -> str:
        """Return the published value of a row of the summary, with the digits that were printed."""
        reference = self.references[operator.itemgetter(*CELL_COLUMNS)(cell)]
        return f"{Decimal(reference.printed):f}"

    @cached_property
    def summary_by_column(self) -> dict[tuple[str, str, str], list[dict[str, Any]]]:
        """The summary's rows, with their `index`, by scenario, condition and measure."""
        columns: dict[tuple[str, str, str], list[dict[str, Any]]] = {}
        for cell in self.summary.reset_index().to_dict("records"):
            key = cell["scenario"], cell["condition"], cell["metric"]
            columns.setdefault(key, []).append(cell)
        return columns

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The rows of the fits that failed."""
        return self.rows[self.rows["status"] != "ok"]

    @cached_property
    def warned(self) -> pd.DataFrame:
        """The rows of the fits that gave a warning."""
        return self.rows[self.rows["n_warnings"] > 0]

    def replay_command(self, fit: Any) -> str:
        """Return the command that shows the fit of one row."""
        return replay_command(fit, self.study.outdir)

    @property
    def failed_everywhere(self) -> list[str]:
        """The methods that have no result at all."""
        working = set(self.rows.loc[self.rows["status"] == "ok", "method"])
        return [name for name in self.methods if name not in working]

    @property
    def stale(self) -> list[str]:
        """The methods whose rows were frozen before the code last changed."""
        return [name for name, entry in self.record["methods"].items() if "stale" in entry]

    @property
    def stale_notes(self) -> list[str]:
        """Why methods are stale, and how to renew them: one note for all that share both."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for name in self.stale:
            stale = self.record["methods"][name]["stale"]
            before, _, after = stale["renew"].partition(shlex.quote(f"only_methods={name}"))
            groups.setdefault((stale["cause"], before, after), []).append(name)
        return [
            f"The frozen rows of {', '.join(names)} are stale: {cause} has changed since. Renew "
            f"them with: {before}{shlex.quote('only_methods=' + ','.join(names))}{after}"
            for (cause, before, after), names in groups.items()
        ]

    @property
    def short_run_warning(self) -> list[str]:
        """A list with one sentence if the run is too short to show rare bad fits, or else empty."""
        count = self.study.replications
        sentence = (
            f"With only {count} replication{'s' * (count > 1)}, rare bad fits are probably missing "
            "from these figures. In a long run they can decide a mean."
        )
        return [sentence] if count < verdicts.SHORT_RUN else []

    @cached_property
    def short_counts(self) -> dict[str, str]:
        """The count, such as "n = 50", of each method that has fewer replications than the run."""
        counts = self.summary.groupby("method", sort=False)["n_fits"].agg(["min", "max"])
        return {
            str(name): f"n = {least}" if least == most else f"n = {least} to {most}"
            for name, least, most in counts.itertuples()
            if least < self.study.replications
        }

    def title(self, name: str) -> str:
        """Return the display name of a method or a scenario, with its sweep's values."""
        names, (base_name, *values) = self.study.names, name.split("@")
        pairs = (value.partition("=") for value in values)
        shown = ", ".join(f"{names.get(key, key)} = {value}" for key, _, value in pairs)
        return names.get(name, names.get(base_name, base_name) + f" ({shown})" * bool(values))

    def label(self, method: str) -> str:
        """Return a method's display name, with remarks if its rows are stale or fewer."""
        remarks = ", ".join(
            filter(None, ["stale" * (method in self.stale), self.short_counts.get(method)])
        )
        return f"{self.title(method)} ({remarks})" if remarks else self.title(method)

    @cached_property
    def shown_methods(self) -> list[str]:
        """The methods of the tables and figures, in their order."""
        chosen = self.study.configuration.get("tables", {}).get("methods")
        if chosen is None:
            published, heading = set(self.judged["method"]), self.study.heading

            def place(name: str) -> tuple[Any, ...]:
                if name in self.study.custom_methods:
                    return False, heading(name), name not in self.study.fitted
                return True, name == TRUTH, heading(name), name not in published

            return sorted(self.methods, key=place)
        named = (
            name for each in chosen for name in self.methods if each in (name, base_name_of(name))
        )
        return list(dict.fromkeys(named))

    def shown_measures(self, condition: str | None = None) -> list[Measure]:
        """Return the measures of the tables and figures, except those that no fit has."""
        cells = self.summary[self.summary["n"] > 0]
        cells = cells[cells["condition"] == condition] if condition else cells
        return [each for each in self.study.shown_measures if each.name in set(cells["metric"])]

    @property
    def ranked_metrics(self) -> list[str]:
        """The names of the shown measures for which lower or higher is better."""
        return [measure.name for measure in self.shown_measures() if measure.better]

    def scenarios(self, condition: str | None = None) -> list[str]:
        """List the scenarios, or those that were run under a condition."""
        settings = (s for s in self.study.settings if condition in (None, s.condition))
        return list(dict.fromkeys(setting.scenario for setting in settings))

    @property
    def headline(self) -> str:
        """What the run shows about the published figures."""
        return verdicts.headline(self.study, self.summary, self.record)

    @property
    def cautions(self) -> list[str]:
        """Notes on what is missing, stale or failed. `compare` issues them as warnings."""
        notes = verdicts.remarks(self.study, self.summary)  # first, as they qualify the headline
        if self.study.repeating:
            notes.append(
                f"In {listed(self.study.repeating, 3)}, all replications are the same data set, "
                "because the generator ignores its argument rng. So the Monte Carlo errors there "
                "are too small, and no comparison is tested. Draw from rng."
            )
        notes += [*self.record["notes"], *self.stale_notes]
        if self.short_counts:
            counts = ", ".join(f"{name} ({count})" for name, count in self.short_counts.items())
            notes.append(f"The frozen run has fewer replications than this run for {counts}.")
        if self.study.baseline not in self.methods:
            notes.append(
                f"comparison.csv is empty, because the baseline {self.study.baseline} has no rows. "
                "To fill it, name one of this run's methods as the baseline."
            )
        for method, fits in self.failures.groupby("method", sort=False):
            whole, example = (self.rows["method"] == method).sum(), fits["message"].iloc[0]
            what = "data sets" if method == TRUTH else "fits"
            notes.append(
                f"{method}: {len(fits)} of {whole} {what} failed, the first with {example}"
            )
        return notes

    @property
    def notes(self) -> list[str]:
        """The cautions, and the further notes of the report and the closing message."""
        notes = self.cautions
        judged = verdicts.judged_scenarios(self.study)
        if changed := [name for name, same in judged.items() if not same]:
            notes.append(
                f"These scenarios were changed, so they are not judged against {self.judge}: "
                f"{', '.join(changed)}."
            )
        redrawn = (s for s in self.study.settings if not (s.authors_study or s.has_generator))
        others = dict.fromkeys(setting.base_name for setting in redrawn)
        if self.study.seed == AUTHORS and others:
            notes.append(
                "These scenarios differ from the authors', so their data are drawn with seed "
                f"{FALLBACK_SEED}: {', '.join(others)}."
            )
        warned = self.warned.loc[self.warned["source"] == "run", "method"]
        counts = warned.map(base_name_of).value_counts(sort=False)
        if len(counts):
            listed = ", ".join(f"{self.title(name)} {count:,}" for name, count in counts.items())
            notes.append(f"Fits that gave a warning: {listed}. The report lists the warnings.")
        if (self.failures["source"] == "run").any():
            notes.append("Failed fits are kept. To try them again, add: --config refit=failed")
        return notes
