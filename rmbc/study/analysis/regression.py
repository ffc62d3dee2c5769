"""Recompute the first replications, and compare them row by row with the frozen run."""

import shlex
import tempfile
from dataclasses import replace

import pandas as pd

from rmbc.io.files import UserError
from rmbc.study.analysis.collect import fitted_rows
from rmbc.study.analysis.drift import find_drift
from rmbc.study.analysis.frozen import FrozenRun, frozen_runs, layered
from rmbc.study.analysis.io import CELL, read_run
from rmbc.study.config.load import with_seed
from rmbc.study.config.study import FALLBACK_SEED, FROZEN_FOLDER, Study
from rmbc.study.design.frozen_folders import own_folder
from rmbc.study.design.plan import batches
from rmbc.study.run.jobs import run_batch
from rmbc.study.types import TRUTH, Method

REPLICATIONS = 10


def _check_all_configured(study: Study, own: FrozenRun) -> None:
    configured = [method.name for method in study.methods]
    missing = [name for name in own.record["methods"] if name not in configured]
    if "only_scenarios" not in study.configuration:
        ours = {f"{setting.scenario} {setting.condition}" for setting in study.settings}
        missing += sorted(set(own.rows["scenario"] + " " + own.rows["condition"]) - ours)
    if missing:
        raise UserError(
            f"regression: frozen but not configured: {', '.join(missing)}. Freeze again."
        )


def _check_all_frozen(study: Study, frozen: pd.DataFrame, unrequested: list[str]) -> None:
    cells = set(frozen[CELL].itertuples(index=False, name=None))
    # Nobody has asked for these methods on the user's own data.
    generated = [setting for setting in study.settings if setting.is_generated]
    cells |= {(s.scenario, s.condition, name) for s in generated for name in unrequested}
    lacking = {
        name: [s.scenario for s in study.settings if (s.scenario, s.condition, name) not in cells]
        for name in study.fitted
    }
    if names := [name for name in study.fitted if lacking[name] and name != TRUTH]:
        scenarios = dict.fromkeys(scenario for name in names for scenario in lacking[name])
        words = ["snakemake", "freeze", *study.arguments, f"only_methods={','.join(names)}"]
        raise UserError(
            f"regression: there are no frozen rows of {', '.join(names)} on {', '.join(scenarios)} "
            f"to compare with. Make them with: {shlex.join(words)}"
        )


def _frozen_rows(method: Method, runs: list[FrozenRun], own: FrozenRun | None) -> pd.DataFrame:
    """Give the rows to compare with. A change of the method's settings is drift too."""
    if own and method.name in own.record["methods"] and not own.has(method):
        return layered(method, [own])[0]
    return layered(method, [run for run in runs if run.has(method)] or runs)[0]


def check_regression(study: Study, threads: int) -> None:
    """Fit in an empty folder, with the frozen run's seed; raise if the results have drifted."""
    unrequested = study.unrequested
    study, folder, own = study.with_all_fitted(), own_folder(study), None
    if folder.exists() or study.reference != FROZEN_FOLDER:
        own = FrozenRun(folder, *read_run(folder))
        _check_all_configured(study, own)
        study = with_seed(study, own.record["configuration"]["seed"])
    elif not frozen_runs(study):
        study = with_seed(study, FALLBACK_SEED)
    runs = frozen_runs(study)
    frozen = pd.concat(_frozen_rows(method, runs, own) for method in study.fitted_methods)
    _check_all_frozen(study, frozen, unrequested)
    with tempfile.TemporaryDirectory(prefix="rmbc-regression-") as scratch:
        short = replace(
            study,
            outdir=scratch,
            replications=min(REPLICATIONS, study.replications, int(frozen["replication"].max())),
        )
        for batch in batches(short):
            run_batch(short, batch, threads)
        holds, lines = find_drift(fitted_rows(short)[0], frozen)
    print(*lines, sep="\n", flush=True)
    if not holds:
        raise UserError(
            "regression: the results have drifted from the frozen run. Undo the change, or if it "
            "is meant, run 'snakemake freeze'."
        )
