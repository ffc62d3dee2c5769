"""Means with their Monte Carlo errors, and the verdict on each published cell."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rmbc._kernels.jit import Floats
from rmbc.study.analysis.io import CELL, DATASET
from rmbc.study.analysis.verdicts import (
    AGREES,
    CLOSE,
    DIFFERS,
    EXACT,
    SHORT_RUN,
    UNDECIDED,
    Cell,
    Reference,
)
from rmbc.study.types import BUILTIN_MEASURES, HIGHER, SECONDS, TRUTH, Measure

# A fit is bad if it failed, or if its MCR is this many points above the true parameters'.
BAD_MCR = 5.0
# The column that `mark_left_out` adds. No measure can have this name.
LEFT_OUT = "@left_out"

# The fits of one method in one setting: their columns, as arrays.
Fits = dict[str, np.ndarray]
_COLUMNS = [
    *CELL,
    *("metric", "mean", "sd", "mcse", "n", "n_failed", "reference", "verdict", "tolerance"),
    *("n_left_out", "median", "bad_share", "outliers_by", "source", "stale", "n_fits"),
    *("reproduction", "close_within", "density_by"),
]
_UNJUDGED: dict[str, Any] = {
    **dict.fromkeys(["reference", "tolerance", "close_within"], math.nan),
    **dict.fromkeys(["verdict", "reproduction"]),
}


def mark_bad_fits(rows: pd.DataFrame, by: str = "mcr") -> pd.DataFrame:
    """Add the column `bad`: whether a fit failed, or its MCR is far above the truth's."""
    truth = rows.loc[rows["method"] == TRUTH, [*DATASET, by]]
    true_mcr = rows[DATASET].merge(truth, on=DATASET, how="left")[by].to_numpy()
    return rows.assign(bad=(rows["status"] != "ok") | (rows[by] > true_mcr + BAD_MCR))


def mark_left_out(rows: pd.DataFrame, references: Mapping[Cell, Reference]) -> pd.DataFrame:
    """Mark the fits that the mean KLD leaves out.

    The published means leave out fits that underflowed. In their settings, do so for every method.
    """
    judged = {cell[:2] for cell, reference in references.items() if reference.omits_underflow}
    underflowed = rows[rows["kld_underflow"].fillna(False)]
    settings = zip(underflowed["scenario"], underflowed["condition"], strict=True)
    left_out = rows["kld_underflow"].to_numpy(bool, na_value=False, copy=True)
    left_out[left_out] = [setting in judged for setting in settings]
    return rows.assign(**{LEFT_OUT: left_out})


def averaged(fits: Fits, metric: str) -> Floats:
    """Return a measure's values, with NaN for those that its mean leaves out."""
    return np.where(fits[LEFT_OUT], np.nan, fits[metric]) if metric == "kld" else fits[metric]


def with_failures_worst(values: Floats, succeeded: np.ndarray, measure: Measure) -> Floats:
    """Give the worst value to each fit that failed on a data set where another has a value.

    The arrays have a row for each method and a column for each data set of one setting. Without
    this, a method could look good by giving up on the hard data sets.
    """
    is_lost = ~succeeded & ~np.isnan(values).all(axis=0)
    if not (measure.better and is_lost.any()):
        return values
    worse = np.nanmin if measure.better == HIGHER else np.nanmax
    limit = np.nan if measure.worst is None else measure.worst
    return np.where(is_lost, worse(np.append(values, limit)), values)


def median(values: Floats) -> float:
    """Return the median of the values that are not NaN, and NaN if there is none."""
    ordered = np.sort(values[~np.isnan(values)])  # np.median takes ten times as long on these
    count = len(ordered)
    return (ordered.item((count - 1) // 2) + ordered.item(count // 2)) / 2 if count else math.nan


def _moments(values: Floats) -> dict[str, float]:
    present = values[~np.isnan(values)]
    with np.errstate(all="ignore"):
        mean = present.mean() if len(present) else math.nan
        sd = present.std(ddof=1) if len(present) > 1 else math.nan
    return {"mean": mean, "sd": sd, "mcse": sd / math.sqrt(max(len(present), 1)), "n": len(present)}


def cells(rows: pd.DataFrame) -> Iterator[tuple[tuple[str, str, str], Fits]]:
    """Yield each (scenario, condition, method) with its columns as arrays, for speed."""
    columns = {
        name: column.to_numpy(bool, na_value=False)
        if column.dtype == "boolean"
        else column.to_numpy()
        for name, column in rows.items()
    }
    groups = rows.groupby(CELL, sort=False).indices
    for cell, places in sorted(groups.items(), key=lambda group: group[1][0]):
        yield cell, {name: column[places] for name, column in columns.items()}


def _shared_columns(fits: Fits) -> dict[str, Any]:
    """Return the columns that all measures of a cell share."""
    texts = (*CELL, "source", "outliers_by")
    return {
        **{
            name: next((text for text in fits[name] if isinstance(text, str)), None)
            for name in texts
        },
        # "own", if any fit had its own.
        "density_by": max((x for x in fits["density_by"] if isinstance(x, str)), default=None),
        "n_failed": int((fits["status"] != "ok").sum()),
        "bad_share": fits["bad"].mean(),
        "stale": bool(fits["stale"].any()),
        "n_fits": len(fits["status"]),
    }


def _can_tell(entry: dict[str, Any], reference: Reference, gap: float, values: Floats) -> bool:
    """Return whether a mean within the tolerance is evidence that the cell agrees."""
    lacking = entry["n_fits"] - entry["n"] - entry["n_left_out"]
    too_few = entry["n_failed"] and entry["n"] < min(reference.n or SHORT_RUN, SHORT_RUN)
    if too_few or lacking > entry["n"]:
        return False
    return not reference.needs_wild_sd(gap, values[~np.isnan(values)])


def _judge(entry: dict[str, Any], reference: Reference, values: Floats) -> dict[str, Any]:
    """Return the columns that compare a mean with its published value.

    `verdict` allows for the Monte Carlo error of both. `reproduction` is the stricter test that
    applies when the run used exactly the authors' data sets.
    """
    judged: dict[str, Any] = {"reference": float(reference.printed)}
    # With no failure, an empty measure is merely undefined: no data set had an outlier.
    if entry["n"] == 0 and not entry["n_failed"]:
        return judged
    gap = abs(entry["mean"] - judged["reference"])
    judged["tolerance"] = reference.tolerance(entry["sd"], entry["n"]) if entry["n"] else math.nan
    # One fit has no Monte Carlo error, unless the published standard deviation stands in.
    if entry["n"] == 1 and math.isnan(judged["tolerance"]):
        return judged
    # A mean half-way between two printed values may have been rounded to either.
    gap *= 1 - 1e-9
    judged["verdict"] = AGREES if gap <= judged["tolerance"] else DIFFERS
    if judged["verdict"] == AGREES and not _can_tell(entry, reference, gap, values):
        judged["verdict"] = UNDECIDED
    if entry["n_fits"] == reference.shared_replications:
        judged["close_within"] = reference.close_within(entry["sd"], entry["n_fits"])
        inexact = CLOSE if gap <= judged["close_within"] else DIFFERS
        judged["reproduction"] = EXACT if gap <= reference.half_unit else inexact
    return judged


def summarise(
    rows: pd.DataFrame,
    references: dict[Cell, Reference],
    measures: Sequence[Measure] = BUILTIN_MEASURES,
    bad_by: str = "mcr",
) -> pd.DataFrame:
    """Return one row for each scenario, condition, method and measure."""
    entries = []
    for (scenario, condition, method), fits in cells(
        mark_left_out(mark_bad_fits(rows, bad_by), references)
    ):
        of_cell = _UNJUDGED | _shared_columns(fits)
        for metric in (measure.name for measure in measures):
            if (metric, condition) == ("sensitivity", "clean"):
                continue
            if (metric, method) == (SECONDS.name, TRUTH):
                continue
            values, kept = fits[metric], averaged(fits, metric)
            entry = {**of_cell, "metric": metric, **_moments(kept)}
            entry["n_left_out"] = int(fits[LEFT_OUT].sum()) if metric == "kld" else 0
            entry["median"] = median(values) if entry["n"] else math.nan
            reference = references.get((scenario, condition, method, metric))
            entries.append({**entry, **_judge(entry, reference, kept)} if reference else entry)
    return pd.DataFrame(entries, columns=_COLUMNS)
