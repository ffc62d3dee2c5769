"""The target `freeze`: store the fitted methods' rows in the frozen run, and keep the others."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from rmbc.io.files import SHIPPED, UserError, write_text
from rmbc.io.output import Outputs
from rmbc.study.analysis import requirements
from rmbc.study.analysis.collect import study_order
from rmbc.study.analysis.comparison import ROUNDING
from rmbc.study.analysis.diff import FIT, processor_differs
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.frozen import FrozenRun, freeze_command
from rmbc.study.analysis.io import (
    DATASET,
    RECORD_FILE,
    SMALLEST,
    Record,
    read_run,
    with_public_messages,
    write_record,
    write_run,
)
from rmbc.study.analysis.results import Results
from rmbc.study.data.dataset import generate
from rmbc.study.data.stability import processor_dependence
from rmbc.study.design import Study, project_frozen_folder
from rmbc.study.outputs import RUN_FILES
from rmbc.study.progress import conclude
from rmbc.study.types import TRUTH
from rmbc.study.wording import listed

_FILES = (*RUN_FILES, "check.sh", "requirements.txt", "python-version")
# These may differ between two rows that have the same values.
_NOT_VALUES = ("seconds", "message", "warning_message", "source", "stale")


def _old_run(study: Study) -> FrozenRun | None:
    folder = project_frozen_folder(study)
    return FrozenRun(folder, *read_run(folder)) if (folder / RECORD_FILE).exists() else None


def _own_rows(old: FrozenRun) -> pd.DataFrame:
    """Return the rows that the project fitted itself. The others are the package's, and safe."""
    names = [name for name, entry in old.record["methods"].items() if not entry.get("copied")]
    return old.rows[old.rows["method"].isin(names) & (old.rows["method"] != TRUTH)]


def _check_same_data(study: Study, old: FrozenRun, truth: pd.DataFrame) -> None:
    """Refuse to put the rows of different data sets under one name."""
    own = _own_rows(old)
    kept = own[~own["method"].isin(study.fitted)]
    both = kept.merge(truth, on=DATASET, suffixes=("", "_now"))
    differing = both[both["data_checksum"].fillna("") != both["data_checksum_now"].fillna("")]
    if (seed := old.seed) != study.seed and len(kept):
        raise UserError(
            f"freeze: {old.folder} holds {listed(kept['method'], 3)} with seed {seed}, and this "
            f"run has seed {study.seed}. Name those methods in only_methods too, or keep both runs "
            f"by adding: reference={study.reference}-{study.seed}"
        )
    if len(differing):
        names = [*study.fitted, *differing["method"].unique()]
        raise UserError(
            f"freeze: the data of {listed(differing['scenario'], 3)} have changed, so the frozen "
            f"rows of {listed(differing['method'], 3)} would be lost. Refit those too: "
            f"{freeze_command(study, names, old)}"
        )


def check_can_freeze(study: Study) -> None:
    """Refuse a freeze that would lose frozen rows or a user's file. This needs no fit."""
    if study.numbers:
        raise UserError(
            "freeze: a frozen run has all its replications. Leave out only_replications."
        )
    if (old := _old_run(study)) is None:
        Outputs(project_frozen_folder(study), "frozen", "reference").check(_FILES)
        return
    own, remedy = _own_rows(old), f"or delete {old.folder} first."
    settings = {f"{setting.scenario} {setting.condition}" for setting in study.settings}
    frozen_settings = own["scenario"] + " " + own["condition"]
    absent = [*own["method"][~own["method"].isin(study.method_names)]]
    if absent := [*absent, *frozen_settings[~frozen_settings.isin(settings)]]:
        raise UserError(
            f"freeze: the frozen rows of {listed(absent)} would be lost, because this study lacks "
            f"them. Add them to it, {remedy}"
        )
    refitted = own[own["method"].isin(study.fitted)]
    counts = refitted["scenario"].map(study.replications_of).astype(int)
    if len(beyond := refitted[refitted["replication"] > counts]):
        raise UserError(
            f"freeze: {len(beyond)} frozen rows of {listed(beyond['method'])} would be lost. Set "
            f"replications={beyond['replication'].max()}, {remedy}"
        )
    if len(own) > len(refitted):
        with warnings.catch_warnings(action="ignore"):
            first = [(s.scenario, s.condition, 1, generate(s, 1).checksum) for s in study.settings]
        _check_same_data(study, old, pd.DataFrame(first, columns=[*DATASET, "data_checksum"]))


def _has_same_values(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Return whether two sets of rows hold the same fits and values, apart from rounding."""
    if len(old) != len(new):
        return False
    then, now = (rows.sort_values(FIT, ignore_index=True) for rows in (old, new))
    then, now = (rows.dropna(axis=1, how="all") for rows in (then, now))
    names = set(then) - set(_NOT_VALUES)
    if names != set(now) - set(_NOT_VALUES):
        return False
    return all(
        np.allclose(then[name], now[name], ROUNDING, 0, equal_nan=True)
        if pd.api.types.is_float_dtype(now[name])
        else then[name].equals(now[name])
        for name in names
    )


def _merge(
    study: Study, rows: pd.DataFrame, record: Record, old: FrozenRun | None
) -> tuple[pd.DataFrame, Record, bool]:
    """Return the rows and the methods' entries to freeze, and whether any row is new."""
    old_rows, own = (old.rows, set(_own_rows(old)["method"])) if old else (rows[:0], set())
    frames, entries, changed = [], {}, False
    moved = old.moved_measures(study, rows) if old else []
    for name in study.method_names:
        before, now = old_rows[old_rows["method"] == name], rows[rows["method"] == name]
        if old and name in own and name not in study.fitted:
            frames.append(before)
            entries[name] = old.entry_to_keep(study, name, record, moved)
            continue
        if name == TRUTH and frames:  # other methods may have more replications than this run
            needed = before.merge(pd.concat(frames)[DATASET].drop_duplicates())
            now = pd.concat([now, needed]).drop_duplicates(DATASET)
        if now.empty:
            continue
        entry = {key: value for key, value in record["methods"][name].items() if key != "stale"}
        entries[name] = entry | {"source": "run"}  # later runs work out what is stale
        if name not in study.fitted:
            entries[name]["copied"] = True
        if old and _has_same_values(before, now):
            frames.append(before)
            earlier = old.record["methods"][name]
            if "timed_on" in earlier or processor_differs(earlier, entry):
                machine = {key: earlier[key] for key in ("hardware", "processor") if key in earlier}
                entries[name]["timed_on"] = earlier.get("timed_on", machine)
        else:
            frames.append(now.assign(source="run", stale=False))
            changed = True
    merged = pd.concat(frames)
    public = with_public_messages(merged)  # an earlier release left paths in them
    return public, entries, changed or len(merged) != len(old_rows) or not public.equals(merged)


def _design_of(record: Record) -> list[object]:
    """Return what the summary and the comparison depend on, besides the rows."""
    return [record["configuration"], record.get("shown")]


def _write_recipe(study: Study, record: Record, folder: Path) -> None:
    """Write what a project's CI needs: the command of the check, and the versions to install."""
    if folder.resolve().is_relative_to(SHIPPED / "results") and not study.custom_methods:
        return  # the package has `make regression` and requirements.lock
    write_text(folder / "check.sh", study.command("regression", *study.selection) + "\n")
    requirements.write(folder, study, record)


def freeze(study: Study) -> None:
    """Store the study's run in the frozen folder. Rows whose values are the same are kept."""
    check_can_freeze(study)
    rows, record = read_run(study.folder)
    if broken := set(study.fitted) - set(rows.loc[rows["status"] == "ok", "method"]):
        raise UserError(
            f"freeze: every fit of {', '.join(sorted(broken))} failed, so there is nothing to "
            "freeze. 'rmbc replay' shows a traceback."
        )
    target = project_frozen_folder(study)
    if old := _old_run(study):
        _check_same_data(study, old, rows[rows["method"] == TRUTH])
    merged, entries, changed = _merge(study, rows, record, old)
    record.pop("against_frozen", None)
    record["configuration"].pop("only_methods", None)
    usual = merged[~merged["scenario"].isin(study.own_replications)]
    record["configuration"]["replications"] = int(usual["replication"].max())
    record |= {"methods": entries, "notes": []}
    results = Results.of(study, study_order(study, merged, list(entries)), record)
    if changed:
        write_run(target, with_factors(study, results.rows), record, SMALLEST)
        results.write_statistics(target)
    else:
        write_record(target, record, len(merged))
        if old and _design_of(old.record) != _design_of(record):
            results.write_statistics(target)
    _write_recipe(study, record, target)
    lines = [f"Froze {len(merged)} rows in {target}; renewed: {listed(study.fitted, 16)}."]
    if not changed:
        lines.append("No value has changed, so the file of rows was left as it is.")
    if outdated := [name for name, entry in entries.items() if "measures" in entry]:
        lines.append(
            f"The frozen values of {listed(outdated)} are kept, but those of a measure that has "
            f"changed are not shown. Renew them with: {freeze_command(study, outdated, old)}"
        )
    if cause := processor_dependence(study.settings):
        lines.append(f"The regression check may fail elsewhere. {cause} Then freeze again.")
    conclude("\n".join(lines))
