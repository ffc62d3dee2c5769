"""Paired differences from a baseline method."""

import math

import numpy as np
import pandas as pd
from scipy import special

from rmbc.numerics.jit import Floats
from rmbc.study.analysis.rows import CELL, DATASET
from rmbc.study.analysis.summary import mark_bad_fits
from rmbc.study.design.model import MEASURES

LEVEL = 0.05
HIGHER_IS_BETTER = ("sensitivity", "specificity", "ari")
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
]


def holm(p_values: Floats) -> Floats:
    """Adjust p-values by Holm's step-down method."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def _paired_t(differences: pd.Series) -> dict[str, float]:
    n, mean = len(differences), differences.mean()
    mcse = differences.std() / math.sqrt(n)
    margin = special.stdtrit(n - 1, 1 - LEVEL / 2) * mcse
    if mcse > 0:
        p_value = 2 * special.stdtr(n - 1, -abs(mean) / mcse)
    else:
        p_value = 1.0 if mean == 0 else 0.5 ** (n - 1)  # the sign test, where t is undefined
    interval = {"low": mean - margin, "high": mean + margin}
    return {"n": n, "difference": mean, "mcse": mcse, **interval, "p_value": p_value}


def compare(rows: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Give method minus baseline, over the data sets where both have the measure.

    Holm's correction runs over all cells of one method, so adding a method changes no other's
    verdicts. No KLD is left out here.
    """
    rows = mark_bad_fits(rows)
    is_baseline = rows["method"] == baseline
    pairs = rows[~is_baseline].merge(rows[is_baseline], on=DATASET, suffixes=("", "_baseline"))
    entries = []
    for cell, group in pairs.groupby(CELL, sort=False):
        for metric in MEASURES:
            differences = (group[metric] - group[f"{metric}_baseline"]).dropna()
            if len(differences):
                entries.append(
                    {
                        **dict(zip(CELL, cell, strict=True)),
                        "baseline": baseline,
                        "metric": metric,
                        **_paired_t(differences),
                        "median_difference": differences.median(),
                        "median": group[metric].median(),
                        "baseline_median": group[f"{metric}_baseline"].median(),
                        "bad_share": group["bad"].mean(),
                        "baseline_bad_share": group["bad_baseline"].mean(),
                    }
                )
    table = pd.DataFrame(entries, columns=_COLUMNS)
    if entries:
        table["p_holm"] = table.groupby("method")["p_value"].transform(lambda p: holm(p.to_numpy()))
        better = (table["difference"] > 0) == table["metric"].isin(HIGHER_IS_BETTER)
        decided = np.where(better, "better", "worse")
        table["verdict"] = np.where(table["p_holm"] <= LEVEL, decided, "undecided")
    return table
