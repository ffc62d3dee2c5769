"""Paired differences from a baseline method."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from rmbc.numerics.jit import Floats
from rmbc.study.analysis.rows import CELL, DATASET
from rmbc.study.analysis.summary import mark_bad_fits, median
from rmbc.study.design.measure_entries import BUILT_IN, HIGHER, LOWER, Measure

LEVEL = 0.05
ROUNDING = 1e-9
_COLUMNS = [
    *CELL,
    *(
        "baseline",
        "metric",
        "n",
        "difference",
        "mcse",
        "low",
        "high",
        "p_value",
        "p_holm",
        "verdict",
    ),
    *("median_difference", "median", "baseline_median", "bad_share", "baseline_bad_share"),
    "stale",
]


def holm(p_values: Floats) -> Floats:
    """Adjust p-values by Holm's step-down method."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def _differences(values: Floats, baseline: Floats) -> Floats:
    """Subtract where both have a value. What is only rounding counts as 0."""
    same = np.isclose(values, baseline, rtol=ROUNDING, atol=ROUNDING)
    with np.errstate(invalid="ignore"):
        differences = np.where(same, 0.0, values - baseline)
    return differences[~np.isnan(differences)]


def _paired_t(differences: Floats) -> dict[str, float]:
    n = len(differences)
    with np.errstate(all="ignore"):
        mean = differences.mean() if n else math.nan
        mcse = differences.std(ddof=1) / math.sqrt(n) if n > 1 else math.nan
    if not math.isfinite(mcse):
        return {"n": n, "difference": mean}
    mcse = mcse if mcse > ROUNDING * abs(mean) else 0.0
    margin = special.stdtrit(n - 1, 1 - LEVEL / 2) * mcse
    t_test = 2 * special.stdtr(n - 1, -abs(mean) / mcse) if mcse > 0 else 0.0
    # However alike they are, m differences all have one sign by chance this often.
    least = min(0.5 ** (np.count_nonzero(differences) - 1), 1.0)
    interval = {"low": mean - margin, "high": mean + margin}
    return {"n": n, "difference": mean, "mcse": mcse, **interval, "p_value": max(t_test, least)}


def tied_with_best(values: pd.DataFrame, better: str, among: Sequence[str]) -> list[str]:
    """Name the best column by its mean, and those that paired tests cannot tell from it.

    The rows are data sets. Holm's correction runs over the comparisons with the best.
    """
    means = values[list(among)].mean().dropna()
    if means.empty:
        return []
    best = means.idxmax() if better == HIGHER else means.idxmin()
    others = means.index.drop(best)
    of_best = values[best].to_numpy(float)
    tests = [_paired_t(_differences(values[name].to_numpy(float), of_best)) for name in others]
    # Without a test, as with one replication, only an infinite difference is clear.
    p_values = [test.get("p_value", float(not math.isinf(test["difference"]))) for test in tests]
    return [best, *others[holm(np.array(p_values)) > LEVEL]]


def compare(
    rows: pd.DataFrame, baseline: str, measures: Sequence[Measure] = BUILT_IN
) -> pd.DataFrame:
    """Give method minus baseline, over the data sets where both have the measure.

    Holm's correction runs over all cells of one method, so adding a method changes no other's
    verdicts. No KLD is left out here.
    """
    rows = mark_bad_fits(rows)
    is_baseline = rows["method"] == baseline
    pairs = rows[~is_baseline].merge(rows[is_baseline], on=DATASET, suffixes=("", "_baseline"))
    entries, directions = [], {measure.name: measure.better for measure in measures}
    for cell, group in pairs.groupby(CELL, sort=False):
        of_cell = {
            **dict(zip(CELL, cell, strict=True)),
            "baseline": baseline,
            "bad_share": group["bad"].mean(),
            "baseline_bad_share": group["bad_baseline"].mean(),
            "stale": bool(group["stale"].any() or group["stale_baseline"].any()),
        }
        for metric in directions:
            own, other = (group[name].to_numpy(float) for name in (metric, f"{metric}_baseline"))
            differences = _differences(own, other)
            if len(differences):
                entries.append(
                    {
                        **of_cell,
                        "metric": metric,
                        **_paired_t(differences),
                        "median_difference": median(differences),
                        "median": median(own),
                        "baseline_median": median(other),
                    }
                )
    table = pd.DataFrame(entries, columns=_COLUMNS)
    if entries:
        by_method = table["p_value"].fillna(1.0).groupby(table["method"])
        table["p_holm"] = by_method.transform(lambda p: holm(p.to_numpy())).mask(
            table["p_value"].isna()
        )
        side, wanted = (
            np.where(table["difference"] > 0, HIGHER, LOWER),
            table["metric"].map(directions),
        )
        decided = np.where(wanted.isna(), side, np.where(wanted == side, "better", "worse"))
        table["verdict"] = np.where(table["p_holm"] <= LEVEL, decided, "undecided")
    return table
