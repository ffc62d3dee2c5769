"""A finished run, as the tables, the figures and the closing message see it."""

import json
import operator
import re
import shlex
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rmbc._kernels.jit import Floats
from rmbc.study.analysis import verdicts
from rmbc.study.analysis.comparison import Comparer
from rmbc.study.analysis.diff import replay_command
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.io import Record, write_csv, write_run
from rmbc.study.analysis.pooling import Pool, marginal_means, mean_ranks
from rmbc.study.analysis.summary import summarise
from rmbc.study.analysis.verdicts import DIFFERS
from rmbc.study.config.sweeps import factors_in
from rmbc.study.design import AUTHORS, FALLBACK_SEED, Study
from rmbc.study.published import CELL_COLUMNS
from rmbc.study.types import ELLIPSOIDS, K_PARAMETERS, SECONDS, TRUTH, TUNED, Measure, base_name_of
from rmbc.study.wording import counted, listed

# With more custom methods than this, only the first get a section of their own in the report.
MAX_DETAILED = 12


def _machine_of(name: str, entry: Record) -> Hashable:
    """Return a key that two methods share only if they were timed on one machine.

    Two machines may have the same name, so a frozen run never counts as this one.
    """
    parts = [entry["timed_on"]] if "timed_on" in entry else entry.get("environments", [entry])
    machines = {(part.get("hardware"), part.get("processor")) for part in parts}
    return (entry["source"], *machines) if len(machines) == 1 else name


@dataclass(frozen=True)
class Results:
    """The study with its rows, record, summary and comparison."""

    study: Study
    rows: pd.DataFrame
    record: Record
    summary: pd.DataFrame
    comparison: pd.DataFrame
    comparer: Comparer

    @classmethod
    def of(cls, study: Study, rows: pd.DataFrame, record: Record) -> "Results":
        """Summarise and compare a run's rows."""
        references = verdicts.references(study)
        machines = {n: _machine_of(n, each) for n, each in record["methods"].items() if n != TRUTH}
        shown = study.measures, study.shown_metrics
        comparer = Comparer(rows, *shown, study.repeating, references, machines, study.bad_by)
        summary = summarise(rows, references, study.measures, study.bad_by)
        comparison = comparer.by_setting(comparer.against(study.baseline))
        return cls(study, rows, record, summary, comparison, comparer)

    def write(self, folder: Path) -> None:
        """Write the rows, the record, the summary and the comparison."""
        write_run(folder, with_factors(self.study, self.rows), self.record)
        self.write_statistics(folder)

    def write_statistics(self, folder: Path) -> None:
        """Write the summary and the comparison."""
        write_csv(folder / "summary.csv", with_factors(self.study, self.summary))
        write_csv(folder / "comparison.csv", with_factors(self.study, self.comparison))

    def write_overviews(self, folder: Path) -> None:
        """Write the comparisons with all rivals, and the figures that span several settings."""
        tables = {"rivals": self.rivals, "overall": self.overall, "ranks": self.ranks}
        for name, table in tables.items():
            write_csv(folder / f"{name}.csv", with_factors(self.study, table))
        if self.study.has_sweep:
            write_csv(folder / "marginal_means.csv", with_factors(self.study, self.marginal_means))

    @cached_property
    def custom_methods(self) -> list[str]:
        """The user's methods that are shown, the fitted ones first."""
        names = [name for name in self.shown_methods if name in self.study.custom_methods]
        return sorted(names, key=lambda name: not self.study.is_fitted(name))

    @cached_property
    def tuning_candidates(self) -> set[str]:
        """The variants among which the shown tuned methods have chosen."""
        tuned = self.study.tuned
        return {name for each in self.shown_methods for name in tuned.get(each, ())}

    @cached_property
    def tuning_sentences(self) -> list[str]:
        """What each shown tuned method has chosen, and how often."""
        sentences, titles = [], {each.name: each.title for each in self.study.measures}
        for name in (name for name in self.shown_methods if name in self.study.tuned):
            tune = self.record["methods"][name]["definition"]["tune"]
            chosen = self.rows.loc[self.rows["method"] == name, "tuned_from"]
            shares = [
                f"{self._values_in(variant)} ({100 * share:.3g} %)"
                for variant, share in chosen.value_counts(normalize=True).items()
            ]
            measure = self.study.names.get(tune["measure"], titles[tune["measure"]])
            where = f"this run's {counted(len(self.study.settings), 'setting')}"
            where = "that setting" if tune.get("per_setting") else where
            sentences.append(
                f"{self.title(name)} takes, for each data set, the value of its sweep that had the "
                f"best {measure} on the other replications of {where}. "
                f"It took {listed(shares, 5)}."
            )
        return sentences

    @cached_property
    def rival_names(self) -> dict[str, list[str]]:
        """The rivals of each custom method, with the baseline first."""
        others = [name for name in self.shown_methods if name != TRUTH]
        rivals = dict.fromkeys([self.study.baseline, *others])
        # Every pair of a long sweep's values would take minutes, and say nothing.
        family = base_name_of if len(self.custom_methods) > MAX_DETAILED else str
        return {
            name: [
                rival
                for rival in rivals
                if rival != name and (family(rival) != family(name) or rival == self.study.baseline)
            ]
            for name in self.custom_methods
        }

    @cached_property
    def rivals(self) -> pd.DataFrame:
        """The comparison of each custom method with each of its rivals, on the shown measures."""
        return self.comparer.by_setting(self.rival_names, only_shown=True)

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The comparisons with the baseline and with the rivals, pooled over the settings."""
        return self.comparer.overall(
            {**self.comparer.against(self.study.baseline), **self.rival_names}
        )

    @cached_property
    def pools(self) -> dict[str, Pool]:
        """The values of each shown measure and of the seconds, for means over settings."""
        measures = {each.name: each for each in (*self.shown_measures(), SECONDS)}
        return {name: Pool(self.comparer.fits, each) for name, each in measures.items()}

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """The shown methods' mean ranks. A tuned method is ranked once, not with each value."""
        methods = [n for n in self.shown_methods if n not in (TRUTH, *self.tuning_candidates)]
        is_timed_alike = not set(methods) & set(self.timed_elsewhere)
        shown = (m.name for m in self.shown_measures() if m.name != SECONDS.name or is_timed_alike)
        return mean_ranks(self.study, [self.pools[name] for name in shown], methods)

    @cached_property
    def marginal_means(self) -> pd.DataFrame:
        """The means of the shown measures at each level of each factor."""
        pools = [self.pools[measure.name] for measure in self.shown_measures()]
        return marginal_means(self.study, pools, self.methods)

    @cached_property
    def timed_elsewhere(self) -> list[str]:
        """The methods whose seconds are not from the machine of the first fitted one."""
        machines = self.comparer.machines
        here = next((machines[name] for name in self.study.fitted if name in machines), None)
        return [name for name, machine in machines.items() if machine != here]

    @cached_property
    def not_told_k(self) -> list[str]:
        """The methods that are given neither $K, nor the number that it always stands for."""
        true_counts = set(self.rows.loc[self.rows["method"] == TRUTH, "n_clusters"].dropna())

        def is_told(definition: dict[str, Any]) -> bool:
            params = definition.get("params", {})
            given = [params[name] for name in K_PARAMETERS if isinstance(params.get(name), int)]
            has_placeholder = re.search(r"\$(K\b|\{K\})", json.dumps(definition))
            return bool(has_placeholder) or any(true_counts == {count} for count in given)

        entries = self.record["methods"].items()
        return [name for name, each in entries if name != TRUTH and not is_told(each["definition"])]

    @cached_property
    def labellings(self) -> dict[str, str]:
        """For each method whose MCR and sensitivity share one labelling, "labels" or "ellipsoids".

        A stale row may be from a release that scored custom methods as the paper does.
        """
        cells = self.summary[self.summary["outliers_by"].notna()].drop_duplicates("method")
        return {
            name: rule
            for name, rule in zip(cells["method"], cells["outliers_by"], strict=True)
            if name != TRUTH
            and (
                rule != ELLIPSOIDS
                or self.record["methods"][name]["definition"].get("labels") == ELLIPSOIDS
                or (name in self.study.custom_methods and name not in self.stale)
            )
        }

    @property
    def methods(self) -> list[str]:
        """The methods that have rows, with the truth last."""
        return list(self.record["methods"])

    @property
    def headline_condition(self) -> str:
        """The condition of the closing table and of the first figure."""
        return "contaminated" if self.scenarios("contaminated") else "clean"

    def kind_of(self, condition: str) -> str:
        """Return the word for a condition's data. Those with bad cells are not clean."""
        is_cellwise = self.study.has_bad_cells and condition == "clean"
        return "cellwise contaminated" if is_cellwise else condition

    @property
    def judge(self) -> str:
        """What the cells are judged against, in words."""
        return verdicts.judge_name(self.study)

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
        reference = self.comparer.references[operator.itemgetter(*CELL_COLUMNS)(cell)]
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
    def means_by_metric(self) -> dict[str, Floats]:
        """The summary's means, by measure."""
        return {str(k): means.to_numpy() for k, means in self.summary.groupby("metric")["mean"]}

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The rows of the fits that failed."""
        return self.rows[self.rows["status"] != "ok"]

    @cached_property
    def _failure_counts(self) -> dict[Any, int]:
        return self.failures["method"].value_counts().to_dict()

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
            f"With only {counted(count, 'replication')}, rare bad fits are probably missing "
            "from these figures. In a long run they can decide a mean."
        )
        return [sentence] if count < verdicts.SHORT_RUN else []

    @cached_property
    def short_counts(self) -> dict[str, str]:
        """The count, such as "n = 50", of each method that has fewer replications than the run."""
        cells = self.summary
        is_short = cells["n_fits"] < cells["scenario"].map(self.study.replications_of)
        short = cells[cells["method"].isin(cells["method"][is_short])]
        counts = short.groupby("method", sort=False)["n_fits"].agg(["min", "max"])
        return {
            str(name): f"n = {least}" if least == most else f"n = {least} to {most}"
            for name, least, most in counts.itertuples()
        }

    def title(self, name: str) -> str:
        """Return the display name of a method or a scenario, with its sweep's values."""
        names, base_name = self.study.names, base_name_of(name)
        shown = TUNED if name in self.study.tuned else self._values_in(name)
        base_title = names.get(base_name, base_name)
        return names.get(name, f"{base_title} ({shown})" if shown else base_title)

    def _values_in(self, name: str) -> str:
        values = factors_in(name).items()
        return ", ".join(f"{self.study.names.get(key, key)} = {value}" for key, value in values)

    def label(self, method: str) -> str:
        """Return a method's display name, with remarks such as that some fits failed."""
        remarks = ["stale"] if method in self.stale else []
        if method in self.short_counts:
            remarks.append(self.short_counts[method])
        if self.labellings.get(method) == ELLIPSOIDS:
            remarks.append("by ellipsoids")
        if count := self._failure_counts.get(method):
            remarks.append(f"{count:,} failed")
        return f"{self.title(method)} ({', '.join(remarks)})" if remarks else self.title(method)

    @cached_property
    def shown_methods(self) -> list[str]:
        """The methods of the tables and figures, in their order."""
        chosen = self.study.configuration.get("tables", {}).get("methods")
        if chosen is None:
            published, heading = set(self.judged["method"]), self.study.heading

            def place(name: str) -> tuple[Any, ...]:
                if name in self.study.custom_methods:
                    return False, heading(name), not self.study.is_fitted(name)
                return True, name == TRUTH, heading(name), name not in published

            return sorted(self.methods, key=place)
        named = (
            name for each in chosen for name in self.methods if each in (name, base_name_of(name))
        )
        return list(dict.fromkeys(named))

    def shown_measures(self, condition: str | None = None) -> list[Measure]:
        """Return the measures of the tables and figures, except those that no fit has."""
        having = {metric for each, metric in self._with_values if condition in (None, each)}
        return [each for each in self.study.shown_measures if each.name in having]

    @cached_property
    def _with_values(self) -> set[tuple[str, str]]:
        cells = self.summary[self.summary["n"] > 0]
        return set(zip(cells["condition"], cells["metric"], strict=True))

    @property
    def ranked_metrics(self) -> list[str]:
        """The names of the shown measures of accuracy, on which a method can win or lose."""
        return [m.name for m in self.shown_measures() if m.better and m.name != SECONDS.name]

    def scenarios(self, condition: str | None = None) -> list[str]:
        """List the scenarios, or those that were run under a condition."""
        settings = (s for s in self.study.settings if condition in (None, s.condition))
        return list(dict.fromkeys(setting.scenario for setting in settings))

    @property
    def headline(self) -> str:
        """What the run shows about the published figures. A user's study need show nothing."""
        if self.study.is_users_own:
            return verdicts.finding(self.study, self.summary)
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
        notes = [*self.cautions, *self.tuning_sentences]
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
