"""The target `regression`: refit the first replications, and compare them with the frozen run."""

import os
import tempfile
from dataclasses import replace

import pandas as pd

from rmbc.io.files import SHIPPED, UserError, write_text
from rmbc.study.analysis import diff_text
from rmbc.study.analysis.collect import fitted_run
from rmbc.study.analysis.diff import Changes, Run, is_same_environment, with_scored
from rmbc.study.analysis.drift import judge, not_deterministic
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.frozen import (
    FrozenRun,
    freeze_command,
    frozen_runs,
    keys_to_add,
    settings_not_run,
    uppermost_rows,
)
from rmbc.study.analysis.io import CELL, read_run, write_run
from rmbc.study.config.load import with_seed
from rmbc.study.data.stability import processor_dependence
from rmbc.study.design import (
    CHECKED_REPLICATIONS,
    FALLBACK_SEED,
    FROZEN_FOLDER,
    STUDY_FILE,
    Study,
    batches,
    project_frozen_folder,
)
from rmbc.study.outputs import REGRESSION, check_free
from rmbc.study.progress import conclude
from rmbc.study.run.jobs import run_batch
from rmbc.study.types import TRUTH, Method, base_name_of
from rmbc.study.wording import at_most, escape_markdown, listed

_MAX_VERDICTS = 4


def _is_set_aside(study: Study, run: FrozenRun, scenario: str, condition: str) -> bool:
    """Return whether a frozen setting is still in the study, and only this call leaves it out."""
    keys = {word.partition("=")[0] for word in study.selection}
    if run.folder.resolve().is_relative_to(SHIPPED / "results"):  # any study may use a part of ours
        keys |= {"only_scenarios", "conditions"}
    if study.leaves_out(scenario):
        return "only_scenarios" in keys
    is_run = any(setting.scenario == scenario for setting in study.settings)
    is_unwanted = condition not in study.configuration.get("conditions", [condition])
    return is_run and is_unwanted and "conditions" in keys


def _check_all_configured(study: Study, project_run: FrozenRun) -> list[str]:
    """Raise if the study has lost something frozen. Return the settings that this call omits."""
    missing = [name for name in project_run.record["methods"] if name not in study.method_names]
    others = settings_not_run(study, project_run)
    missing += [" ".join(each) for each in others if not _is_set_aside(study, project_run, *each)]
    if missing:
        raise UserError(
            f"regression: frozen but not configured: {listed(missing)}. Configure that again, or "
            f"delete {project_run.folder} and freeze anew."
        )
    # A tuned method's rows follow from those of its variants, and from this key.
    then, now = (
        each["methods"] for each in (project_run.record["configuration"], study.configuration)
    )
    retuned = [
        n for n in now if "tune" in then.get(n, {}) and then[n]["tune"] != now[n].get("tune")
    ]
    if retuned:
        raise UserError(
            f"regression: the key tune of {listed(retuned)} has changed, and so have the results. "
            f"Undo that, or if it is intended, run: {freeze_command(study, retuned, project_run)}"
        )
    return list(map(" ".join, others))


def _expected(
    method: Method, runs: list[FrozenRun], project_run: FrozenRun | None
) -> tuple[pd.DataFrame, list[FrozenRun]]:
    """Return the frozen rows to compare with, even if the method's parameters have changed.

    A change of parameters must show as drift too. Where the project has frozen a method itself,
    the package's further replications are not used, since no freeze would renew them.
    """
    entry = project_run.record["methods"].get(method.name) if project_run else None
    if project_run and entry and not project_run.has(method):
        return uppermost_rows(method, runs[:1])
    matching = [run for run in runs if run.has(method)]
    if not matching and keys_to_add(method, runs):  # these rows were never the project's results
        return uppermost_rows(method, [])
    matching = matching or runs
    if project_run and entry and not entry.get("copied"):
        own = project_run.rows.loc[project_run.rows["method"] == method.name, "scenario"]
        below = (replace(run, rows=run.rows[~run.rows["scenario"].isin(own)]) for run in matching)
        matching = [runs[0], *below]
    return uppermost_rows(method, matching)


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
        runs = frozen_runs(study)
        advice = (keys_to_add(study.method(name), runs) for name in lacking)
        scenarios = listed(scenario for each in lacking.values() for scenario in each)
        raise UserError(
            f"regression: there are no frozen rows of {listed(lacking)} on {scenarios} to compare "
            f"with. {''.join(f'{each} ' for each in advice if each)}To make your own, run: "
            f"{freeze_command(study, list(lacking), project_run)}"
        )
    causes = {"which the freeze left out": unfrozen, "which only_methods leaves out": unasked}
    return checked, [f"{listed(names)}, {cause}" for cause, names in causes.items() if names]


def _refit(study: Study, threads: int) -> Run:
    """Fit the study, whose output folder is empty."""
    for batch in batches(study):
        run_batch(study, batch, threads)
    return Run(*fitted_run(study), study.folder)


def _remedy(
    study: Study,
    fresh: Study,
    changes: Changes,
    drifted: list[str],
    run: FrozenRun | None,
    threads: int,
) -> str:
    """Say why the check failed and what cures it. A freeze is advised only if it would."""
    then, now = changes.old.record["methods"], changes.new.record["methods"]
    other_data = set(changes.all_pairs.loc[~changes.all_pairs["@same_data"], "scenario"])
    names = fresh.fitted if TRUTH in drifted else drifted
    if other_data and run:  # a frozen run holds one data set under each name
        names = [
            *names,
            *(n for n, entry in run.record["methods"].items() if not entry.get("copied")),
        ]
    command, rows = freeze_command(study, names, run), changes.new.rows
    differing = [setting for setting in fresh.settings if setting.scenario in other_data]
    if not is_same_environment(then[TRUTH], now[TRUTH]) and (
        cause := processor_dependence(differing)
    ):
        return f"the frozen run is from another machine. {cause} Then run: {command}"
    working = set(rows.loc[rows["status"] == "ok", "method"])
    if broken := [name for name in drifted if name not in working]:
        return f"every fit of {listed(broken)} now fails. 'rmbc replay' shows a traceback."
    if random := not_deterministic(fresh, changes, drifted, threads):
        return (
            f"{listed(random)} is not deterministic, so no frozen run can match it. Pass $seed to "
            "it, or raise regression.allowance, the share of its fits that may move."
        )
    return (
        "the results have drifted from the frozen run. Undo the change, or if it is intended, run: "
        f"{command}"
    )


def _add_to_job_summary(*paragraphs: str) -> None:
    if path := os.environ.get("GITHUB_STEP_SUMMARY"):
        with open(path, "a", encoding="utf-8") as summary:
            print(*paragraphs, sep="\n\n", end="\n\n", file=summary)


def _report(changes: Changes, verdicts: list[str], omissions: list[str], failed: bool) -> str:
    """Print the outcome and tell GitHub. Return the whole comparison, for diff.md."""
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
    text = "\n\n".join([*paragraphs, whole.markdown()])
    lines = [*at_most(_MAX_VERDICTS, verdicts, str(path)), compared, *omitted]
    if failed:
        lines += [brief.plain(), f"The new rows and the whole comparison are in {path.parent}."]
        paragraphs.append(page.markdown())
    conclude("\n".join(lines))
    _add_to_job_summary(f"### The regression check {'failed' if failed else 'passed'}", *paragraphs)
    return text


def _replications(study: Study, frozen: pd.DataFrame) -> tuple[int, list[str]]:
    """Return the number of replications to refit, and a note if more were asked for."""
    asked = study.configuration.get("regression", {}).get("replications")
    available = int(frozen.loc[frozen["method"] != TRUTH, "replication"].max())
    if asked and asked > available:
        return available, [f"the replications after {available}, which are not frozen"]
    return asked or min(CHECKED_REPLICATIONS, study.replications, available), []


def _prepare(study: Study) -> tuple[Study, Run, FrozenRun | None, list[str]]:
    """Return the study to refit, the rows to expect, the project's run, and what is left out."""
    folder, project_run, omissions = project_frozen_folder(study), None, []
    if folder.exists() or study.reference != FROZEN_FOLDER:
        project_run = FrozenRun(folder, *read_run(folder))
        if others := _check_all_configured(study, project_run):
            omissions.append(f"{listed(others, 3)}, which this study leaves out")
    uppermost = project_run or next(iter(frozen_runs(study)), None)
    seed = uppermost.seed if uppermost else FALLBACK_SEED
    if seed != study.seed:
        omissions.append(f"the data of seed {study.seed}, since the frozen run has seed {seed}")
        study = with_seed(study, seed)
    runs = [run for run in frozen_runs(study) if run.seed == seed]
    runs = [replace(run, rows=with_scored(run.rows, run.record)) for run in runs]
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
    return replace(short, numbers=[]), old, project_run, [*omissions, *unchecked, *beyond]


def check_regression(study: Study, threads: int) -> None:
    """Refit the first replications with the frozen run's seed, and raise if they drifted."""
    files, folder = check_free(study, REGRESSION), study.folder / REGRESSION
    with tempfile.TemporaryDirectory(prefix="rmbc-regression-") as scratch:
        try:
            short, old, project_run, omissions = _prepare(study)
            fresh = replace(short, outdir=scratch, forced_batches=[])
            new = replace(_refit(fresh, threads), folder=folder)
            changes = Changes(old, new)
            drifted, verdicts = judge(fresh, changes, threads)
        except UserError as error:
            _add_to_job_summary("### The regression check failed", escape_markdown(str(error)))
            raise
        text = _report(changes, verdicts, [*omissions, *changes.uncompared_measures], bool(drifted))
        with files.replacing() as written:
            write_run(written / REGRESSION, with_factors(short, new.rows), new.record)
            write_text(written / REGRESSION / "diff.md", text)
            write_text(
                written / REGRESSION / STUDY_FILE, replace(short, outdir=str(folder)).to_json()
            )
        if drifted:
            raise UserError(
                f"regression: {_remedy(study, fresh, changes, drifted, project_run, threads)}"
            )
