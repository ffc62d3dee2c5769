"""Means with their Monte Carlo errors, and the verdict on each published cell."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from rmbc.study.analysis.published import AGREES, CLOSE, DIFFERS, EXACT, Cell, Reference
from rmbc.study.analysis.rows import CELL, DATASET
from rmbc.study.design.measure_entries import BUILT_IN, Measure
from rmbc.study.design.model import TRUTH

# A fit is bad if it failed, or if its MCR is this many points above the true parameters'.
BAD_MCR = 5.0


def mark_bad_fits(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the column `bad`."""
    truth = rows.loc[rows["method"] == TRUTH, [*DATASET, "mcr"]]
    yardstick = rows[DATASET].merge(truth, on=DATASET, how="left")["mcr"].to_numpy()
    return rows.assign(bad=(rows["status"] != "ok") | (rows["mcr"] > yardstick + BAD_MCR))


def _judge(entry: dict[str, Any], reference: Reference) -> dict[str, Any]:
    judged: dict[str, Any] = {"reference": float(reference.printed)}
    # With no failure, an empty measure is merely undefined: no data set had an outlier.
    if entry["n"] == 0 and not entry["n_failed"]:
        return judged
    gap = abs(entry["mean"] - judged["reference"])
    judged["tolerance"] = reference.tolerance(entry["sd"], entry["n"]) if entry["n"] else math.nan
    judged["verdict"] = AGREES if gap <= judged["tolerance"] else DIFFERS
    if entry["n_fits"] == reference.shared_replications:
        judged["close_within"] = reference.close_within(entry["sd"], entry["n_fits"])
        inexact = CLOSE if gap <= judged["close_within"] else DIFFERS
        # A mean half-way between two printed values may have been rounded to either.
        judged["reproduction"] = EXACT if gap <= reference.half_unit * (1 + 1e-9) else inexact
    return judged


def summarise(
    rows: pd.DataFrame, references: dict[Cell, Reference], measures: Sequence[Measure] = BUILT_IN
) -> pd.DataFrame:
    """Give one row for each scenario, condition, method and measure."""
    entries = []
    judged = {cell[:2] for cell in references}
    for _, fits in mark_bad_fits(rows).groupby(CELL, sort=False):
        scenario, condition, method = fits.iloc[0][CELL]
        for metric in (measure.name for measure in measures):
            if metric == "sensitivity" and condition == "clean":
                continue
            values, left_out = fits[metric], 0
            if metric == "kld" and (scenario, condition) in judged:
                # The published means lack these, so ours must too, for every method alike.
                underflows = fits["kld_underflow"].fillna(False)
                values, left_out = values[~underflows], int(underflows.sum())
            count = int(values.count())
            entry = {
                "scenario": scenario,
                "condition": condition,
                "method": method,
                "metric": metric,
                "mean": values.mean(),
                "sd": values.std(),
                "mcse": values.std() / math.sqrt(max(count, 1)),
                "n": count,
                "n_failed": int((fits["status"] != "ok").sum()),
                "reference": math.nan,
                "verdict": None,
                "tolerance": math.nan,
                "n_left_out": left_out,
                "median": fits[metric].median() if count else math.nan,
                "bad_share": fits["bad"].mean(),
                "outliers_by": next(iter(fits["outliers_by"].dropna()), None),
                "source": fits["source"].iloc[0],
                "stale": bool(fits["stale"].any()),
                "n_fits": len(fits),
                "reproduction": None,
                "close_within": math.nan,
                "density_by": next(iter(fits["density_by"].dropna()), None),
            }
            reference = references.get((scenario, condition, method, metric))
            entries.append({**entry, **_judge(entry, reference)} if reference else entry)
    return pd.DataFrame(entries)
