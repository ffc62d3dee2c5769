"""Freeze a run, so that later runs can compare with it."""

from rmbc.io.files import UserError
from rmbc.study.analysis.comparison import compare
from rmbc.study.analysis.published import references
from rmbc.study.analysis.rows import CELL, RECORD_FILE, read_run, write_csv, write_run
from rmbc.study.analysis.summary import summarise
from rmbc.study.design.frozen_folders import own_folder
from rmbc.study.design.study import Study


def freeze(study: Study) -> None:
    """Copy the study's run to the frozen folder, unless that would lose rows that are there."""
    rows, record = read_run(study.folder)
    target = own_folder(study)
    if len(rows[CELL].drop_duplicates()) < len(study.methods) * len(study.settings):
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
    write_run(target, rows, record)
    write_csv(target / "summary.csv", summarise(rows, references(study)))
    write_csv(target / "comparison.csv", compare(rows, study.baseline))
    print(f"Froze {len(rows)} rows in {target}; renewed: {', '.join(study.fitted)}.")
