"""The target `regression`: refit the first replications, and compare them with the frozen run."""

import math
import os
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from rmbc.io.files import UserError, write_text
from rmbc.study.analysis import diff_text
from rmbc.study.analysis.collect import fitted_run
from rmbc.study.analysis.diff import Changes, Run, changed_versions, processor_differs
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.frozen import FrozenRun, freeze_command, frozen_runs, uppermost_rows
from rmbc.study.analysis.io import CELL, Record, read_run, write_run
from rmbc.study.config.load import with_seed
from rmbc.study.design import (
    FALLBACK_SEED,
    FROZEN_FOLDER,
    STUDY_FILE,
    Study,
    batches,
    project_frozen_folder,
)
from rmbc.study.progress import conclude
from rmbc.study.run.jobs import run_batch
from rmbc.study.types import TRUTH, Method, base_name_of
from rmbc.study.wording import at_most, escape_markdown, listed

REPLICATIONS = 10
# On another processor, rounding leads a rare fit to another solution.
MAX_DRIFTING_SHARE, MAX_IN_A_SETTING = 0.02, 2
_MAX_VERDICTS = 4


def _is_same_environment(old: Record, new: Record) -> bool:
    """Return whether two entries of a method have the processor and libraries in common."""
    versions = changed_versions(old, new)
    if len({version.rpartition(".")[0] for version in versions.pop("python", ())}) > 1:
        return False
    mixed = any(processor_differs(part, new) for part in old.get("environments", []))
    return not (versions.keys() - {"rmbc", "snakemake"} or mixed or processor_differs(old, new))


def _allowances(study: Study, old: Record, new: Record) -> dict[str, float]:
    """Return the share of fits that may move, for the methods that do not have the usual one."""
    given = study.configuration.get("regression", {}).get("allowance", {})
    allowances = {}
    for name in study.fitted:
        share = given
        if isinstance(given, dict):
            share = given.get(name, given.get(base_name_of(name)))
        if share is not None:
            allowances[name] = share
        elif name in old and _is_same_environment(old[name], new[name]):
            allowances[name] = 0
    return allowances


def _verdict(fits: pd.DataFrame, share: float | None) -> tuple[bool, str]:
    """Return whether one method's fits pass, and why."""
    moved = fits.groupby(CELL[:2], sort=False)["@moved"].agg(["sum", "size"])
    allowed = math.floor(round((MAX_DRIFTING_SHARE if share is None else share) * len(fits), 9))
    in_one = max(MAX_IN_A_SETTING, math.ceil(round((share or 0) * moved["size"].max(), 9)))
    why = f"{moved['sum'].sum()} of {len(fits)} fits moved ({allowed} may)"
    if moved["sum"].sum() > allowed:
        return False, why
    if moved["sum"].max() > in_one:
        where = " ".join(moved["sum"].idxmax())
        return False, f"{why}, but {moved['sum'].max()} of them in {where} ({in_one} may)"
    if fits["@newly_failed"].any():
        return False, f"{why}, but {fits['@newly_failed'].sum()} now fail"
    return True, why


def find_drift(pairs: pd.DataFrame, allowances: Mapping[str, float]) -> tuple[list[str], list[str]]:
    """Return the methods that have drifted, and the lines that say so."""
    other_data = pairs[~pairs["@same_data"]]
    drifted, failing, passing, still = list(other_data["method"].unique()), [], [], []
    if drifted:
        where = listed(other_data["scenario"] + " " + other_data["condition"], 3)
        failing.append(f"DRIFT {where}: the data differ from the frozen run's")
    for method, fits in pairs[pairs["@same_data"]].groupby("method", sort=False):
        passed, why = _verdict(fits, allowances.get(method))
        if not passed:
            drifted.append(method)
            failing.append(f"DRIFT {method}: {why}")
        elif fits["@moved"].any():
            passing.append(f"ok    {method}: {why}")
        else:
            still.append(method)
    if still:
        passing.append(f"ok    {listed(still, 16)}: no fit moved")
    return list(dict.fromkeys(drifted)), [*failing, *passing]


def _check_all_configured(study: Study, project_run: FrozenRun) -> None:
    missing = [name for name in project_run.record["methods"] if name not in study.method_names]
    if "only_scenarios" not in study.configuration:
        missing += _frozen_settings_not_run(study, project_run)
    if missing:
        raise UserError(
            f"regression: frozen but not configured: {listed(missing)}. Configure that again, or "
            f"delete {project_run.folder} and freeze anew."
        )


def _frozen_settings_not_run(study: Study, run: FrozenRun) -> list[str]:
    ours = {f"{setting.scenario} {setting.condition}" for setting in study.settings}
    return sorted(set(run.rows["scenario"] + " " + run.rows["condition"]) - ours)


def _expected(
    method: Method, runs: list[FrozenRun], project_run: FrozenRun | None
) -> tuple[pd.DataFrame, list[FrozenRun]]:
    """Return the frozen rows to compare with, even if the method's parameters have changed.

    A change of parameters must show as drift too.
    """
    if project_run and method.name in project_run.record["methods"] and not project_run.has(method):
        return uppermost_rows(method, [project_run])
    return uppermost_rows(method, [run for run in runs if run.has(method)] or runs)


def _was_left_out(study: Study, name: str, project_run: FrozenRun | None) -> bool:
    """Return whether a built-in method was as it is now when a freeze went without it."""
    if not project_run or name in study.custom_methods or "only_methods" in study.configuration:
        return False
    then, now = (
        each["methods"] for each in (project_run.record["configuration"], study.configuration)
    )
    is_unchanged = then.get(base_name_of(name)) == now.get(base_name_of(name))
    return is_unchanged and name not in project_run.record["methods"]


def _methods_to_check(
    study: Study, frozen: pd.DataFrame, project_run: FrozenRun | None
) -> tuple[list[str], list[str]]:
    """Return the methods to refit, and notes on those that are not. Raise if any lacks its rows.

    They are those that the study fits, and the `on_request` ones that were fitted for a freeze.
    """
    entries = project_run.record["methods"] if project_run else {}
    cells = set(frozen[CELL].itertuples(index=False, name=None))
    checked, unfrozen, unasked, lacking = [], [], [], {}
    for name in study.method_names:
        absent = [
            s.scenario for s in study.settings if (s.scenario, s.condition, name) not in cells
        ]
        has_rows, is_copy = len(absent) < len(study.settings), entries.get(name, {}).get("copied")
        if name in study.fitted:
            if absent and _was_left_out(study, name, project_run):
                unfrozen.append(name)
                continue
            checked.append(name)
            if absent and name != TRUTH:
                lacking[name] = absent
        elif "only_methods" not in study.configuration:
            checked += [name] if has_rows and not is_copy else []
        elif (name in entries and not is_copy) or name in study.custom_methods:
            unasked.append(name)
    if lacking:
        scenarios = listed(scenario for each in lacking.values() for scenario in each)
        raise UserError(
            f"regression: there are no frozen rows of {listed(lacking)} on {scenarios} to compare "
            f"with. Make them with: {freeze_command(study, list(lacking), project_run)}"
        )
    causes = {"which the freeze left out": unfrozen, "which only_methods leaves out": unasked}
    return checked, [f"{listed(names)}, {cause}" for cause, names in causes.items() if names]


def _refit(study: Study, threads: int, folder: Path) -> Run:
    """Fit the study in an empty folder, and keep its rows in `folder`."""
    with tempfile.TemporaryDirectory(prefix="rmbc-regression-") as scratch:
        fresh = replace(study, outdir=scratch, forced_batches=[])
        for batch in batches(fresh):
            run_batch(fresh, batch, threads)
        rows, record = fitted_run(fresh)
    write_run(folder, with_factors(study, rows), record)
    write_text(folder / STUDY_FILE, replace(study, outdir=str(folder)).to_json())
    return Run(rows, record, folder)


def _add_to_job_summary(*paragraphs: str) -> None:
    if path := os.environ.get("GITHUB_STEP_SUMMARY"):
        with open(path, "a", encoding="utf-8") as summary:
            print(*paragraphs, sep="\n\n", end="\n\n", file=summary)


def _report(changes: Changes, verdicts: list[str], omissions: list[str], failed: bool) -> None:
    """Print the outcome, write the whole comparison beside the rows, and tell GitHub."""
    path, methods = changes.new.folder / "diff.md", changes.all_pairs["method"].unique()
    compared = (
        f"Compared {len(changes.all_pairs)} fits of {listed(methods, 16)} with the frozen run."
    )
    omitted = [f"Not compared: {'; '.join(omissions)}."] if omissions else []
    paragraphs = list(map(escape_markdown, [*verdicts, compared, *omitted]))
    whole, page, brief = (
        diff_text.describe(changes, limits, omissions=[])
        for limits in (diff_text.WHOLE, diff_text.PAGE, diff_text.BRIEF)
    )
    write_text(path, "\n\n".join([*paragraphs, whole.markdown()]))
    lines = [*at_most(_MAX_VERDICTS, verdicts, str(path)), compared, *omitted]
    if failed:
        lines += [brief.plain(), f"The new rows and the whole comparison are in {path.parent}."]
        paragraphs.append(page.markdown())
    conclude("\n".join(lines))
    _add_to_job_summary(f"### The regression check {'failed' if failed else 'passed'}", *paragraphs)


def _replications(study: Study, frozen: pd.DataFrame) -> tuple[int, list[str]]:
    """Return the number of replications to refit, and a note if more were asked for."""
    asked = study.configuration.get("regression", {}).get("replications")
    available = int(frozen.loc[frozen["method"] != TRUTH, "replication"].max())
    if asked and asked > available:
        return available, [f"the replications after {available}, which are not frozen"]
    return asked or min(REPLICATIONS, study.replications, available), []


def _prepare(study: Study) -> tuple[Study, Run, FrozenRun | None, list[str]]:
    """Return the study to refit, the rows to expect, the project's run, and what is left out."""
    folder, project_run, omissions = project_frozen_folder(study), None, []
    if folder.exists() or study.reference != FROZEN_FOLDER:
        project_run = FrozenRun(folder, *read_run(folder))
        _check_all_configured(study, project_run)
        if others := _frozen_settings_not_run(study, project_run):
            omissions.append(f"{listed(others, 3)}, which this study leaves out")
    uppermost = project_run or next(iter(frozen_runs(study)), None)
    seed = uppermost.seed if uppermost else FALLBACK_SEED
    if seed != study.seed:
        omissions.append(f"the data of seed {study.seed}, since the frozen run has seed {seed}")
        study = with_seed(study, seed)
    runs = [run for run in frozen_runs(study) if run.seed == seed]
    expected = {method.name: _expected(method, runs, project_run) for method in study.methods}
    frozen = pd.concat(rows for rows, _ in expected.values())
    names, unchecked = _methods_to_check(study, frozen, project_run)
    if names == [TRUTH]:
        raise UserError(f"regression: no method to check. Not compared: {'; '.join(unchecked)}.")
    frozen = frozen[frozen["method"].isin(names)]
    count, beyond = _replications(study, frozen)
    used = {name: expected[name][1] for name in names}
    entries = {name: each[0].record["methods"][name] for name, each in used.items() if each}
    old = Run(frozen, runs[0].record | {"methods": entries}, runs[0].folder)
    own = {name: min(each, count) for name, each in study.own_replications.items()}
    usual = min(count, study.replications) if own else count
    short = replace(study, fitted=names, stored=[], replications=usual, own_replications=own)
    return short, old, project_run, [*omissions, *unchecked, *beyond]


def check_regression(study: Study, threads: int) -> None:
    """Refit the first replications with the frozen run's seed, and raise if they drifted."""
    folder = study.folder / "regression"
    shutil.rmtree(folder, ignore_errors=True)
    try:
        short, old, project_run, omissions = _prepare(study)
        changes = Changes(old, _refit(short, threads, folder))
    except UserError as error:
        _add_to_job_summary("### The regression check failed", escape_markdown(str(error)))
        raise
    allowances = _allowances(short, old.record["methods"], changes.new.record["methods"])
    drifted, verdicts = find_drift(changes.all_pairs, allowances)
    _report(changes, verdicts, [*omissions, *changes.uncompared_measures], failed=bool(drifted))
    if drifted:
        names = short.fitted if TRUTH in drifted else drifted
        raise UserError(
            "regression: the results have drifted from the frozen run. Undo the change, or if it "
            f"is intended, run: {freeze_command(study, names, project_run)}"
        )
