"""Paired differences from a baseline method."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import special

from rmbc._kernels.jit import Floats
from rmbc.study.analysis.io import CELL, DATASET
from rmbc.study.analysis.summary import cells, mark_bad_fits, median
from rmbc.study.types import BUILTIN_MEASURES, HEADLINE_MEASURES, HIGHER, LOWER, Measure

LEVEL = 0.05
ROUNDING = 1e-9
# The fewest differences for which one sign throughout is significant at LEVEL.
MIN_DIFFERENCES = 6
_COLUMNS = [
    *CELL,
    *("baseline", "metric", "n", "difference", "mcse", "low", "high", "p_value", "p_holm"),
    *("verdict", "median_difference", "median", "baseline_median"),
    *("bad_share", "baseline_bad_share", "stale"),
]


def holm(p_values: Floats) -> Floats:
    """Adjust p-values by Holm's step-down method."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def paired_differences(values: Floats, baseline: Floats) -> Floats:
    """Return the differences where both values exist. Mere rounding errors count as 0."""
    with np.errstate(invalid="ignore"):
        differences = values - baseline
        rounding = np.abs(differences) / (1 + np.abs(baseline)) <= ROUNDING
    differences[rounding | (values == baseline)] = 0.0
    return differences[~np.isnan(differences)]


def paired_t(differences: Floats) -> dict[str, float]:
    """Return the mean difference with its Monte Carlo error, interval and two-sided p-value."""
    n = len(differences)
    with np.errstate(all="ignore"):
        mean = differences.mean() if n else math.nan
        mcse = differences.std(ddof=1) / math.sqrt(n) if n > 1 else math.nan
    if not math.isfinite(mcse):
        return {"n": n, "difference": mean}
    mcse = mcse if mcse > ROUNDING * abs(mean) else 0.0
    margin = special.stdtrit(n - 1, 1 - LEVEL / 2) * mcse
    t_test = 2 * special.stdtr(n - 1, -abs(mean) / mcse) if mcse > 0 else 0.0
    nonzero = np.count_nonzero(differences)
    # With very few or identical differences the t test's variance is unreliable. The p-value is
    # then at least 0.5^(m - 1), the probability that m differences all have one sign by chance.
    degenerate = nonzero < MIN_DIFFERENCES or mcse == 0
    sign_test = min(0.5 ** (nonzero - 1), 1.0) if degenerate else 0.0
    interval = {"low": mean - margin, "high": mean + margin}
    return {"n": n, "difference": mean, "mcse": mcse, **interval, "p_value": max(t_test, sign_test)}


def compare(
    rows: pd.DataFrame,
    baseline: str,
    measures: Sequence[Measure] = BUILTIN_MEASURES,
    shown: Collection[str] = HEADLINE_MEASURES,
    repeating: Collection[str] = (),
) -> pd.DataFrame:
    """Return method minus baseline, over the data sets where both have the measure.

    Holm's correction runs over one method's cells of the `shown` measures, and separately over its
    other cells. So adding a method changes no other method's verdicts. Unlike in the summary, fits
    whose density underflowed are kept. The scenarios in `repeating` have one data set over and
    over, which is no evidence, so they get no test.
    """
    names = [measure.name for measure in measures]
    rows = mark_bad_fits(rows)[[*CELL, "replication", "bad", "stale", *names]]
    is_baseline = rows["method"] == baseline
    pairs = rows[~is_baseline].merge(rows[is_baseline], on=DATASET, suffixes=("", "_baseline"))
    entries, directions = [], {measure.name: measure.better for measure in measures}
    for cell, group in cells(pairs):
        of_cell = {
            **dict(zip(CELL, cell, strict=True)),
            "baseline": baseline,
            "bad_share": group["bad"].mean(),
            "baseline_bad_share": group["bad_baseline"].mean(),
            "stale": bool(group["stale"].any() or group["stale_baseline"].any()),
        }
        for metric in directions:
            values, baseline_values = group[metric], group[f"{metric}_baseline"]
            differences = paired_differences(values, baseline_values)
            if len(differences):
                entries.append(
                    {
                        **of_cell,
                        "metric": metric,
                        **paired_t(differences),
                        "median_difference": median(differences),
                        "median": median(values),
                        "baseline_median": median(baseline_values),
                    }
                )
    table = pd.DataFrame(entries, columns=_COLUMNS)
    if entries:
        table["p_value"] = table["p_value"].mask(table["scenario"].isin(repeating))
        keys = [table["method"], table["metric"].isin(shown)]
        groups = table["p_value"].fillna(1.0).groupby(keys)
        adjusted = groups.transform(lambda p: holm(p.to_numpy()))
        table["p_holm"] = adjusted.mask(table["p_value"].isna())
        side = np.where(table["difference"] > 0, HIGHER, LOWER)
        wanted = table["metric"].map(directions)
        decided = np.where(wanted.isna(), side, np.where(wanted == side, "better", "worse"))
        table["verdict"] = np.where(table["p_holm"] <= LEVEL, decided, "undecided")
    return table
