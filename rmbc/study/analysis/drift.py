"""Compare fresh rows with frozen ones, fit by fit."""

import math

import numpy as np
import pandas as pd

from rmbc.study.analysis.io import CELL, COLUMNS
from rmbc.study.types import MEASURES

# Rounding moves a measure by far less, unless it sends the fit down another path.
DRIFT = 1e-4
# On another processor that happens to a rare fit, so this share of a method's fits may drift.
FLIPS_ALLOWED = 0.02


def paired(fresh: pd.DataFrame, frozen: pd.DataFrame) -> pd.DataFrame:
    """Join the fits that both have, with the `size` and `metric` of each one's largest change."""
    pairs = fresh.merge(frozen, on=[*CELL, "replication"], suffixes=("", "_frozen"))
    later = [name for name in fresh if name in frozen and name not in COLUMNS] + ["n_clusters"]
    names = [*MEASURES, *later]
    new, old = (pairs[[m + end for m in names]].to_numpy(float) for end in ("", "_frozen"))
    with np.errstate(invalid="ignore"):
        sizes = np.abs(new - old) / np.maximum(np.abs(old), 1.0)
    sizes[np.isnan(sizes)] = np.inf
    sizes[(new == old) | (np.isnan(new) & np.isnan(old))] = 0
    sizes[np.isnan(old) & np.isin(names, later)] = 0  # a row may have been frozen without these
    return pairs.assign(size=sizes.max(axis=1), metric=np.array(names)[sizes.argmax(axis=1)])


def _describe(drifted: pd.DataFrame) -> list[str]:
    lines = []
    for (scenario, condition), fits in drifted.groupby(CELL[:2], sort=False):
        worst = fits.sort_values("size").iloc[-1]
        metric = worst["metric"]
        lines.append(
            f"    {scenario} {condition}: {len(fits)} moved; number {worst['replication']} has "
            f"{metric} {worst[metric]:.6g} for {worst[f'{metric}_frozen']:.6g}"
            + (f" ({worst['message']})" if worst["status"] != "ok" else "")
        )
    return lines


def find_drift(fresh: pd.DataFrame, frozen: pd.DataFrame) -> tuple[bool, list[str]]:
    """Tell whether the fresh rows hold, with a report by method and cell."""
    pairs = paired(fresh, frozen)
    holds, lines = len(pairs) > 0, []
    other_data = pairs[(pairs["data_checksum"] != pairs["data_checksum_frozen"]).fillna(False)]
    for (scenario, condition), _ in other_data.groupby(CELL[:2], sort=False):
        holds = False
        lines.append(f"DRIFT {scenario} {condition}: the data differ from the frozen run's")
    for method, fits in pairs.groupby("method", sort=False):
        drifted, allowed = fits[fits["size"] > DRIFT], math.floor(FLIPS_ALLOWED * len(fits))
        newly_failed = (fits["status"] != "ok") & (fits["status_frozen"] == "ok")
        passed = len(drifted) <= allowed and not newly_failed.any()
        holds = holds and passed
        verdict = "ok   " if passed else "DRIFT"
        lines += [
            f"{verdict} {method}: {len(drifted)} of {len(fits)} fits moved ({allowed} may)",
            *_describe(drifted),
        ]
    methods = ", ".join(pairs["method"].unique())
    return holds, [*lines, f"Compared {len(pairs)} fits of {methods} with the frozen run."]
