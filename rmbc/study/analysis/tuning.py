"""The rows of NAME@tuned: on each data set, the fit of the value that was best on the others.

The best value on all data sets would owe part of its lead to luck. The settings share their random
numbers within a replication, so a replication is left out of all settings at once.
"""

import numpy as np
import pandas as pd

from rmbc._kernels.jit import Floats
from rmbc.study.analysis.io import DATASET, Record
from rmbc.study.analysis.summary import with_failures_worst
from rmbc.study.design import Study
from rmbc.study.types import HIGHER, Measure, base_name_of


def _sums_of_others(values: Floats) -> Floats:
    """Sum along the last axis without each entry in turn. Subtracting it would leave a trace."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    return padded.cumsum(-1)[..., :-2] + padded[..., ::-1].cumsum(-1)[..., ::-1][..., 2:]


def _choices(fits: pd.DataFrame, variants: list[str], measure: Measure) -> pd.Series:
    """Return for each replication the variant with the best mean, over the settings, elsewhere."""
    numbers = np.unique(fits["replication"])
    losses = np.zeros((len(variants), len(numbers)))
    for _, setting in fits.groupby(DATASET[:2]):
        table = setting.pivot(index="method", columns="replication", values=measure.name)
        values = table.reindex(variants, columns=numbers).to_numpy(float)
        values = with_failures_worst(values, ~np.isnan(values), measure)
        counts = _sums_of_others(1.0 * ~np.isnan(values[0]))
        sums = _sums_of_others(np.nan_to_num(values, posinf=1e100, neginf=-1e100))
        losses += (-sums if measure.better == HIGHER else sums) / np.maximum(counts, 1)
    return pd.Series(np.array(variants)[losses.argmin(axis=0)], numbers)


def with_tuned(
    study: Study, rows: pd.DataFrame, entries: Record, notes: list[str]
) -> tuple[pd.DataFrame, Record]:
    """Add the tuned methods to the rows, and to the methods' entries in run.json."""
    frames, entries = [rows], dict(entries)
    for name, candidates in study.tuned.items():
        if not (variants := [each for each in candidates if each in entries]):
            continue
        tune = study.configuration["methods"][base_name_of(name)]["tune"]
        measure = next(each for each in study.measures if each.name == tune["measure"])
        fits = rows[rows["method"].isin(variants)]
        fits = fits[fits.groupby(DATASET)["method"].transform("size") == len(variants)]
        if fits.loc[fits[measure.name].notna(), "replication"].nunique() < 2:
            notes.append(f"{name} is left out: it needs {measure.name} on two replications.")
            continue
        groups = [each for _, each in fits.groupby(DATASET[:2])]
        for group in groups if tune.get("per_setting") else [fits]:
            choices = group["replication"].map(_choices(group, variants, measure))
            chosen = group[group["method"] == choices]
            frames.append(chosen.assign(method=name, tuned_from=chosen["method"]))
        entry = entries[next((each for each in variants if "stale" in entries[each]), variants[0])]
        swept = study.method(variants[0]).factors
        params = {k: v for k, v in entry["definition"]["params"].items() if k not in swept}
        definition = entry["definition"] | {"params": params, "tune": tune | {"among": variants}}
        entries[name] = entry | {"definition": definition}
    return pd.concat(frames).astype(rows.dtypes), entries
