"""Paired differences between methods on the same data sets, in each setting and over all."""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rmbc._kernels.jit import Floats, Integers
from rmbc.study.analysis.factors import pooled_mean
from rmbc.study.analysis.io import CELL
from rmbc.study.analysis.summary import (
    LEFT_OUT,
    Fits,
    cells,
    mark_bad_fits,
    mark_left_out,
    median,
    with_failures_worst,
)
from rmbc.study.analysis.verdicts import Cell, Reference
from rmbc.study.types import (
    BUILTIN_MEASURES,
    HEADLINE_MEASURES,
    HIGHER,
    LOWER,
    SECONDS,
    Measure,
)

LEVEL = 0.05
ROUNDING = 1e-9
# The fewest differences for which one sign throughout is significant at LEVEL.
MIN_DIFFERENCES = 6
_COLUMNS = [
    *CELL,
    *("baseline", "metric", "n", "difference", "mcse", "low", "high", "p_value", "p_holm"),
    *("verdict", "median_difference", "median", "baseline_median"),
    *("bad_share", "baseline_bad_share", "stale"),
    *("n_better", "n_worse", "p_sign", "typical_verdict", "n_left_out"),
]
_OVERALL_COLUMNS = [
    *("method", "baseline", "metric", "n_settings", "n", "difference", "mcse", "low", "high"),
    *("p_value", "p_holm", "verdict", "n_better", "n_worse", "n_left_out"),
    *("bad_share", "baseline_bad_share"),
]
# For each method, the baselines to compare it with.
Pairs = Mapping[str, Sequence[str]]
# Two methods' fits in one setting, after the names of both and of the setting.
_Pair = tuple[dict[str, str], Fits, Fits]


def holm(p_values: Floats) -> Floats:
    """Adjust p-values by Holm's step-down method."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def _differences(values: Floats, baseline: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        differences = values - baseline
        rounding = np.abs(differences) / (1 + np.abs(baseline)) <= ROUNDING
    differences[rounding | (values == baseline)] = 0.0
    return differences


def paired_differences(values: Floats, baseline: Floats) -> Floats:
    """Return the differences where both values exist. Mere rounding errors count as 0."""
    differences = _differences(values, baseline)
    return differences[~np.isnan(differences)]


def paired_t(differences: Floats) -> dict[str, float]:
    """Return the mean difference with its Monte Carlo error, interval and two-sided p-value."""
    n = len(differences)
    with np.errstate(all="ignore"):
        mean = differences.mean() if n else math.nan
        mcse = differences.std(ddof=1) / math.sqrt(n) if n > 1 else math.nan
    return {"n": n, **_t_test(mean, mcse, n, int(np.count_nonzero(differences)))}


def margin_of(mcse: Any, n: Any) -> Any:
    """Return half the width of the 95 % t interval of a mean over n replications."""
    return special.stdtrit(n - 1, 1 - LEVEL / 2) * mcse


def _t_test(mean: float, mcse: float, n: int, nonzero: int) -> dict[str, float]:
    if not math.isfinite(mcse):
        return {"difference": mean}
    mcse = mcse if mcse > ROUNDING * abs(mean) else 0.0
    margin = margin_of(mcse, n)
    t_test = 2 * special.stdtr(n - 1, -abs(mean) / mcse) if mcse > 0 else 0.0
    # With very few or identical differences the t test's variance is unreliable. The p-value is
    # then at least 0.5^(m - 1), the probability that m differences all have one sign by chance.
    degenerate = nonzero < MIN_DIFFERENCES or mcse == 0
    sign_test = min(0.5 ** (nonzero - 1), 1.0) if degenerate else 0.0
    interval = {"low": mean - margin, "high": mean + margin}
    return {"difference": mean, "mcse": mcse, **interval, "p_value": max(t_test, sign_test)}


def _counts(differences: Floats, measure: Measure) -> dict[str, Any]:
    """Count the data sets on which each side is ahead, and test the counts by the sign test."""
    higher, lower = int(np.sum(differences > 0)), int(np.sum(differences < 0))
    counts = {
        "p_sign": min(2 * special.bdtr(min(higher, lower), higher + lower, 0.5), 1.0),
        "lead": higher - lower,
    }
    if measure.better:
        better, worse = (higher, lower) if measure.better == HIGHER else (lower, higher)
        counts |= {"n_better": better, "n_worse": worse}
    return counts


def _on_shared_data(ours: Fits, theirs: Fits) -> tuple[Fits, Fits]:
    numbers = ours["replication"], theirs["replication"]
    if np.array_equal(*numbers):
        return ours, theirs
    _, here, there = np.intersect1d(*numbers, return_indices=True)
    return {k: v[here] for k, v in ours.items()}, {k: v[there] for k, v in theirs.items()}


def _n_left_out(ours: Fits, theirs: Fits, metric: str, differences: Floats) -> int:
    """Count the differences that involve a fit which the mean KLD leaves out."""
    if metric != "kld":
        return 0
    return int(np.sum((ours[LEFT_OUT] | theirs[LEFT_OUT]) & ~np.isnan(differences)))


@dataclass(frozen=True)
class Comparer:
    """Compares methods over the data sets where both have a measure, or one of them has failed.

    Unlike in the summary, fits whose density underflowed are kept. The settings in `repeating`,
    each "SCENARIO CONDITION", have one data set over and over. That is no evidence, so they get no
    test. Nor do the seconds of two methods whose `machines` differ.
    """

    rows: pd.DataFrame
    measures: Sequence[Measure] = BUILTIN_MEASURES
    shown: Collection[str] = HEADLINE_MEASURES
    repeating: Collection[str] = ()
    references: Mapping[Cell, Reference] = field(default_factory=dict)
    machines: Mapping[str, Hashable] = field(default_factory=dict)
    bad_by: str = "mcr"

    @cached_property
    def fits(self) -> dict[tuple[str, str, str], Fits]:
        """The fits of each scenario, condition and method."""
        names = [measure.name for measure in self.measures]
        rows = mark_left_out(mark_bad_fits(self.rows, self.bad_by), self.references)
        rows = rows.assign(status=rows["status"] == "ok")
        return dict(cells(rows[[*CELL, "replication", "status", "bad", "stale", LEFT_OUT, *names]]))

    @cached_property
    def _measured(self) -> set[tuple[str, str]]:
        """The methods and measures that have some value. A fit without a mixture has no KLD."""
        counts = self.rows.groupby("method")[[measure.name for measure in self.measures]].count()
        return {pair for pair, count in counts.stack().items() if count}

    def _values(self, names: dict[str, str], ours: Fits, theirs: Fits, measure: Measure) -> Floats:
        """Return both sides' values, with the worst one in place of a failure."""
        values = np.array([ours[measure.name], theirs[measure.name]])
        if {(names[side], measure.name) for side in ("method", "baseline")} <= self._measured:
            return with_failures_worst(
                values, np.array([ours["status"], theirs["status"]]), measure
            )
        return values

    def _repeats(self, names: Mapping[str, Any]) -> bool:
        return f"{names['scenario']} {names['condition']}" in self.repeating

    def against(self, baseline: str) -> Pairs:
        """Pair every other method with one."""
        return {method: [baseline] for _, _, method in self.fits if method != baseline}

    def _paired(self, pairs: Pairs) -> Iterator[_Pair]:
        for (scenario, condition, method), ours in self.fits.items():
            for baseline in pairs.get(method, ()):
                if theirs := self.fits.get((scenario, condition, baseline)):
                    names = dict(zip(CELL, (scenario, condition, method), strict=True))
                    yield names | {"baseline": baseline}, *_on_shared_data(ours, theirs)

    def _compared(self, names: dict[str, str], only_shown: bool) -> Iterator[Measure]:
        """Yield the measures to compare. Times are left out unless shown, as they always vary."""
        machines = [self.machines.get(names[side]) for side in ("method", "baseline")]
        for measure in self.measures:
            if measure.name == SECONDS.name:
                if measure.name in self.shown and machines[0] and machines[0] == machines[1]:
                    yield measure
            elif measure.name in self.shown or not only_shown:
                yield measure

    def _family(self, metric: str) -> str:
        """Name a measure's family of tests."""
        return metric if metric == SECONDS.name else "shown" if metric in self.shown else "other"

    def _verdicts(self, table: pd.DataFrame, p_values: pd.Series, signs: pd.Series) -> np.ndarray:
        side = np.where(signs > 0, HIGHER, LOWER)
        wanted = table["metric"].map({measure.name: measure.better for measure in self.measures})
        decided = np.where(wanted.isna(), side, np.where(wanted == side, "better", "worse"))
        return np.where(p_values <= LEVEL, decided, "undecided")

    def _decide(self, table: pd.DataFrame) -> None:
        """Fill in the p-values after Holm's correction, and the verdicts on the mean.

        The correction runs over one pair of methods, so adding a method changes no other's verdict.
        """
        keys = [table["method"], table["baseline"], table["metric"].map(self._family)]
        groups = table["p_value"].fillna(1.0).groupby(keys)
        adjusted = groups.transform(lambda each: holm(each.to_numpy()))
        table["p_holm"] = adjusted.mask(table["p_value"].isna())
        table["verdict"] = self._verdicts(table, adjusted, table["difference"])

    def by_setting(self, pairs: Pairs, only_shown: bool = False) -> pd.DataFrame:
        """Return method minus baseline, for each setting and measure."""
        entries = []
        for names, ours, theirs in self._paired(pairs):
            for measure in self._compared(names, only_shown):
                values, baseline_values = self._values(names, ours, theirs, measure)
                all_differences = _differences(values, baseline_values)
                if len(differences := all_differences[~np.isnan(all_differences)]):
                    figures = {
                        "metric": measure.name,
                        "median_difference": median(differences),
                        "median": median(values),
                        "baseline_median": median(baseline_values),
                        "bad_share": np.count_nonzero(ours["bad"]) / len(values),
                        "baseline_bad_share": np.count_nonzero(theirs["bad"]) / len(values),
                        "stale": bool(ours["stale"].any() or theirs["stale"].any()),
                        "n_left_out": _n_left_out(ours, theirs, measure.name, all_differences),
                    }
                    entries.append(
                        names | figures | paired_t(differences) | _counts(differences, measure)
                    )
        table = pd.DataFrame(entries, columns=[*_COLUMNS, "lead"])
        if entries:
            table.loc[list(map(self._repeats, entries)), ["p_value", "p_sign"]] = np.nan
            self._decide(table)
            # No correction here, or a short run could decide nothing: 10 of 10 has p = 0.002.
            table["typical_verdict"] = self._verdicts(table, table["p_sign"], table["lead"])
        return table[_COLUMNS].astype({"n_better": "Int64", "n_worse": "Int64"})

    def _pooled(self, settings: list[_Pair], measure: Measure) -> dict[str, Any]:
        """Compare two methods' fits over all the settings in which both have a measure."""
        parts: list[tuple[Integers, Floats]] = []
        n_left_out, testable = 0, [pair for pair in settings if not self._repeats(pair[0])]
        for names, ours, theirs in testable or settings:
            differences = _differences(*self._values(names, ours, theirs, measure))
            if not np.isnan(differences).all():
                parts.append((ours["replication"], differences))
                n_left_out += _n_left_out(ours, theirs, measure.name, differences)
        if not parts:
            return {}
        numbers, differences = map(np.concatenate, zip(*parts, strict=True))
        test = _t_test(*pooled_mean(parts), len(np.unique(numbers[np.abs(differences) > 0])))
        counts = {"n_settings": len(parts), "n": int(np.sum(~np.isnan(differences)))}
        entry = {"metric": measure.name, "n_left_out": n_left_out, **counts, **test}
        return entry | _counts(differences, measure) | ({} if testable else {"p_value": np.nan})

    def overall(self, pairs: Pairs) -> pd.DataFrame:
        """Return method minus baseline for each shown measure, with all settings weighted alike."""
        groups: dict[tuple[str, str], list[_Pair]] = {}
        for pair in self._paired(pairs):
            groups.setdefault((pair[0]["method"], pair[0]["baseline"]), []).append(pair)
        entries = []
        for (method, baseline), settings in groups.items():
            names = {"method": method, "baseline": baseline}
            shares = {
                "bad_share": np.concatenate([ours["bad"] for _, ours, _ in settings]).mean(),
                "baseline_bad_share": np.concatenate([it["bad"] for _, _, it in settings]).mean(),
            }
            pooled = (self._pooled(settings, each) for each in self._compared(names, True))
            entries += [names | shares | each for each in pooled if each]
        table = pd.DataFrame(entries, columns=_OVERALL_COLUMNS)
        if entries:
            self._decide(table)
        return table.astype({"n_better": "Int64", "n_worse": "Int64"})


def compare(
    rows: pd.DataFrame,
    baseline: str,
    measures: Sequence[Measure] = BUILTIN_MEASURES,
    shown: Collection[str] = HEADLINE_MEASURES,
) -> pd.DataFrame:
    """Return every method minus one baseline, for each setting and measure."""
    comparer = Comparer(rows, measures, shown)
    return comparer.by_setting(comparer.against(baseline))
