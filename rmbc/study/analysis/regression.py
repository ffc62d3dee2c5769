"""Recompute the first replications, and compare them row by row with the frozen run."""

import math
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd

from rmbc._files import UserError
from rmbc.study.analysis.collect import fitted_rows
from rmbc.study.analysis.rows import CELL, read_run
from rmbc.study.design.model import MEASURES, Study
from rmbc.study.design.plan import batches
from rmbc.study.fitting.jobs import run_batch

REPLICATIONS = 10
# Rounding moves a measure by far less, unless it sends the fit down another path.
DRIFT = 1e-4
# On another processor that happens to a rare fit, so this share of a method's fits may drift.
FLIPS_ALLOWED = 0.02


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
    pairs = fresh.merge(frozen, on=[*CELL, "replication"], suffixes=("", "_frozen"))
    new, old = (pairs[[m + end for m in MEASURES]].to_numpy() for end in ("", "_frozen"))
    sizes = np.nan_to_num(np.abs(new - old) / np.maximum(np.abs(old), 1.0))
    sizes[np.isnan(new) != np.isnan(old)] = np.inf
    pairs = pairs.assign(size=sizes.max(axis=1), metric=np.array(MEASURES)[sizes.argmax(axis=1)])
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
    return holds, lines


def check_regression(study: Study, threads: int) -> None:
    """Fit in an empty folder; raise if the results have drifted."""
    frozen, record = read_run(study.frozen_folder)
    configured = [method.name for method in study.methods]
    missing = [name for name in record["methods"] if name not in configured]
    if "only_scenarios" not in study.configuration:
        ours = {f"{setting.scenario} {setting.condition}" for setting in study.settings}
        missing += sorted(set(frozen["scenario"] + " " + frozen["condition"]) - ours)
    if missing:
        raise UserError(
            f"regression: frozen but not configured: {', '.join(missing)}. Freeze again."
        )
    with tempfile.TemporaryDirectory(prefix="rmbc-regression-") as folder:
        short = replace(
            study,
            outdir=folder,
            replications=min(REPLICATIONS, study.replications, int(frozen["replication"].max())),
            fitted=[name for name in study.fitted if name in record["methods"]],
        )
        for batch in batches(short):
            run_batch(short, batch, threads)
        holds, lines = find_drift(fitted_rows(short), frozen)
    print(*lines, sep="\n", flush=True)
    if not holds:
        raise UserError(
            "regression: the results have drifted from the frozen run. Undo the change, or if it "
            "is meant, run 'snakemake freeze'."
        )
