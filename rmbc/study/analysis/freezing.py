"""Freeze a run, so that later runs can compare with it."""

import shlex
from pathlib import Path

from rmbc.io.files import UserError, write_text
from rmbc.study.analysis.io import CELL, RECORD_FILE, read_run
from rmbc.study.analysis.results import Results
from rmbc.study.config.study import Study
from rmbc.study.config.sweeps import family_of
from rmbc.study.design.frozen_folders import own_folder


def _write_check(study: Study, path: Path) -> None:
    """Leave, for the user's CI, the command that checks their methods."""
    if not (names := dict.fromkeys(map(family_of, study.users_methods))):
        path.unlink(missing_ok=True)
        return
    keys = [key for key in ("only_scenarios", "conditions") if key in study.configuration]
    words = [f"{key}={','.join(study.configuration[key])}" for key in keys]
    words.append(f"only_methods={','.join(names)}")
    write_text(path, shlex.join(["snakemake", "regression", *study.arguments, *words]) + "\n")


def freeze(study: Study) -> None:
    """Copy the study's run to the frozen folder, unless that would lose rows that are there."""
    rows, record = read_run(study.folder)
    target = own_folder(study)
    asked = [method.name for method in study.methods if method.name not in study.unrequested]
    needed = {
        (setting.scenario, setting.condition, name)
        for setting in study.settings
        for name in (study.fitted if setting.is_generated else asked)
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
        entry.pop("stale", None)  # its hashes show that to each later run
    rows = rows.assign(source="run")
    Results.of(study, rows, record).write(target)
    _write_check(study, target / "check.sh")
    print(f"Froze {len(rows)} rows in {target}; renewed: {', '.join(study.fitted)}.")
