"""The targets `regression`, which checks fresh fits against the frozen run, and `freeze`."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

from rmbc.io.files import UserError, write_text
from rmbc.study.analysis.collect import fitted_rows
from rmbc.study.analysis.frozen import (
    DRIFT,
    FrozenRun,
    frozen_runs,
    pair_with_frozen,
    uppermost_rows,
)
from rmbc.study.analysis.io import CELL, RECORD_FILE, read_run
from rmbc.study.analysis.results import Results
from rmbc.study.config.load import with_seed
from rmbc.study.design import FALLBACK_SEED, FROZEN_FOLDER, Study, batches, project_frozen_folder
from rmbc.study.run.jobs import run_batch
from rmbc.study.types import TRUTH, Method, base_name_of

REPLICATIONS = 10

# On another processor, rounding leads a rare fit to another solution.
MAX_DRIFTING_SHARE = 0.02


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
    """Return whether the fresh rows match the frozen ones, and the lines of a report."""
    pairs = pair_with_frozen(fresh, frozen)
    all_passed, lines = len(pairs) > 0, []
    other_data = pairs[(pairs["data_checksum"] != pairs["data_checksum_frozen"]).fillna(False)]
    for (scenario, condition), _ in other_data.groupby(CELL[:2], sort=False):
        all_passed = False
        lines.append(f"DRIFT {scenario} {condition}: the data differ from the frozen run's")
    for method, fits in pairs.groupby("method", sort=False):
        drifted, allowed = fits[fits["size"] > DRIFT], math.floor(MAX_DRIFTING_SHARE * len(fits))
        newly_failed = (fits["status"] != "ok") & (fits["status_frozen"] == "ok")
        passed = len(drifted) <= allowed and not newly_failed.any()
        all_passed = all_passed and passed
        verdict = "ok   " if passed else "DRIFT"
        lines += [
            f"{verdict} {method}: {len(drifted)} of {len(fits)} fits moved ({allowed} may)",
            *_describe(drifted),
        ]
    methods = ", ".join(pairs["method"].unique())
    return all_passed, [*lines, f"Compared {len(pairs)} fits of {methods} with the frozen run."]


def _check_all_configured(study: Study, project_run: FrozenRun) -> None:
    missing = [name for name in project_run.record["methods"] if name not in study.method_names]
    if "only_scenarios" not in study.configuration:
        ours = {f"{setting.scenario} {setting.condition}" for setting in study.settings}
        missing += sorted(
            set(project_run.rows["scenario"] + " " + project_run.rows["condition"]) - ours
        )
    if missing:
        raise UserError(
            f"regression: frozen but not configured: {', '.join(missing)}. Freeze again."
        )


def _freeze_command(study: Study, methods: list[str]) -> str:
    names = ",".join(name for name in methods if name != TRUTH)
    return study.command("freeze", f"only_methods={names}")


def _check_all_frozen(study: Study, frozen: pd.DataFrame, unrequested: list[str]) -> None:
    cells = set(frozen[CELL].itertuples(index=False, name=None))
    # On custom data, `on_request` methods need no frozen rows unless they are requested.
    generated = [setting for setting in study.settings if setting.has_generator]
    cells |= {(s.scenario, s.condition, name) for s in generated for name in unrequested}
    lacking = {
        name: [s.scenario for s in study.settings if (s.scenario, s.condition, name) not in cells]
        for name in study.fitted
    }
    if names := [name for name in study.fitted if lacking[name] and name != TRUTH]:
        scenarios = dict.fromkeys(scenario for name in names for scenario in lacking[name])
        raise UserError(
            f"regression: there are no frozen rows of {', '.join(names)} on {', '.join(scenarios)} "
            f"to compare with. Make them with: {_freeze_command(study, names)}"
        )


def _expected_rows(
    method: Method, runs: list[FrozenRun], project_run: FrozenRun | None
) -> pd.DataFrame:
    """Return the frozen rows to compare with, even if the method's parameters have changed.

    A change of parameters must show as drift too.
    """
    if project_run and method.name in project_run.record["methods"] and not project_run.has(method):
        return uppermost_rows(method, [project_run])[0]
    return uppermost_rows(method, [run for run in runs if run.has(method)] or runs)[0]


def check_regression(study: Study, threads: int) -> None:
    """Refit the first replications with the frozen run's seed, and raise if they drifted."""
    unrequested = study.unrequested
    study, folder, project_run = study.with_all_fitted(), project_frozen_folder(study), None
    if folder.exists() or study.reference != FROZEN_FOLDER:
        project_run = FrozenRun(folder, *read_run(folder))
        _check_all_configured(study, project_run)
        study = with_seed(study, project_run.record["configuration"]["seed"])
    elif not frozen_runs(study):
        study = with_seed(study, FALLBACK_SEED)
    runs = frozen_runs(study)
    frozen = pd.concat(_expected_rows(method, runs, project_run) for method in study.fitted_methods)
    _check_all_frozen(study, frozen, unrequested)
    with tempfile.TemporaryDirectory(prefix="rmbc-regression-") as scratch:
        short = replace(
            study,
            outdir=scratch,
            replications=min(REPLICATIONS, study.replications, int(frozen["replication"].max())),
        )
        for batch in batches(short):
            run_batch(short, batch, threads)
        passed, lines = find_drift(fitted_rows(short)[0], frozen)
    print(*lines, sep="\n", flush=True)
    if not passed:
        raise UserError(
            "regression: the results have drifted from the frozen run. Undo the change, or if it "
            f"is intended, run: {_freeze_command(study, study.fitted)}"
        )


def _write_check(study: Study, path: Path) -> None:
    """Write the command that checks the custom methods, for the user's CI to run."""
    if not (names := dict.fromkeys(map(base_name_of, study.custom_methods))):
        path.unlink(missing_ok=True)
        return
    keys = [key for key in ("only_scenarios", "conditions") if key in study.configuration]
    words = [f"{key}={','.join(study.configuration[key])}" for key in keys]
    words.append(f"only_methods={','.join(names)}")
    write_text(path, study.command("regression", *words) + "\n")


def freeze(study: Study) -> None:
    """Copy the study's run to the frozen folder, unless that would lose rows that are there."""
    rows, record = read_run(study.folder)
    target = project_frozen_folder(study)
    asked = [name for name in study.method_names if name not in study.unrequested]
    needed = {
        (setting.scenario, setting.condition, name)
        for setting in study.settings
        for name in (study.fitted if setting.has_generator else asked)
    }
    if needed - set(rows[CELL].itertuples(index=False, name=None)):
        raise UserError(
            f"freeze: the run lacks some methods' rows. {' '.join(record['notes'])} "
            "Name those methods in only_methods too."
        )
    if broken := set(study.fitted) - set(rows.loc[rows["status"] == "ok", "method"]):
        raise UserError(
            f"freeze: every fit of {', '.join(sorted(broken))} failed, so there is nothing to "
            "freeze. 'rmbc replay' shows a traceback."
        )
    if (target / RECORD_FILE).exists():
        keys = [*CELL, "replication"]
        old = read_run(target)[0][keys].merge(rows[keys], how="left", indicator=True)
        if lost := (old["_merge"] == "left_only").sum():
            raise UserError(
                f"freeze: {lost} rows in {target} are not in this run, and would be lost. Run all "
                "of its scenarios, methods and replications, or delete that folder first."
            )
    record["configuration"].pop("only_methods", None)
    record.pop("against_frozen", None)
    for entry in record["methods"].values():
        entry["source"] = "run"
        entry.pop("stale", None)  # later runs work this out from the hashes
    rows = rows.assign(source="run")
    Results.of(study, rows, record).write(target)
    _write_check(study, target / "check.sh")
    print(f"Froze {len(rows)} rows in {target}; renewed: {', '.join(study.fitted)}.")
