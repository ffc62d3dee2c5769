"""`rmbc predict`: label a table's rows with a stored fit."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from rmbc.cli import classes, tables
from rmbc.cli.labelled import Labelled
from rmbc.cli.parameters import StoredFit
from rmbc.cli.progress import progress
from rmbc.cli.summary import about_outliers, names_in_a_line
from rmbc.io.columns import columns_named, find_column, read_features, without_codes
from rmbc.io.files import UserError
from rmbc.io.source import file_stem
from rmbc.io.table import Table
from rmbc.study.wording import aligned


def _match_columns(table: Table, needed: list[str], wanted: str | None) -> list[int]:
    """Return the indices of the fit's columns: found by name, or as `--columns` lists them."""
    if wanted:
        indices = columns_named(table, wanted, "--columns")
        if len(indices) != len(needed):
            raise UserError(
                f"--columns names {len(indices)} columns, and the fit has {len(needed)}: "
                f"{', '.join(needed)}. Name one for each, in that order."
            )
        return indices
    found = {name: find_column(table, name) for name in needed}
    indices = [index for index in found.values() if index is not None]
    if missing := [
        name for name, index in found.items() if index is None or indices.count(index) > 1
    ]:
        raise UserError(
            f"The table has no column {', '.join(map(repr, missing))}. With --columns, name those "
            f"that stand for {', '.join(needed)}, in that order."
        )
    return indices


def predict(options: argparse.Namespace) -> None:
    """Read the fit and the table, write the labelled rows and print their counts."""
    file = options.fit / "parameters.json" if options.fit.is_dir() else options.fit
    folder = options.out or Path(f"{file_stem(options.file)}-predicted")
    path = folder / "rows.csv"
    if path.exists() and (folder / "parameters.json").exists():
        raise UserError(f"{path} holds the rows of a fit. Choose another folder with --out.")
    with progress() as stage:
        stage("Reading")
        fit, as_written = StoredFit.read(file), tables.read_input(options)
        codes = list(dict.fromkeys([*fit.missing, *tables.declared_codes(options)]))
        table = without_codes(as_written, codes, options.decimal)
        truth = classes.truth_column(table, options.truth)
        indices = _match_columns(table, fit.columns, options.columns)
        features = read_features(table, indices, options.decimal, allow_missing=True)
        others = [name for name in table.names if name not in features.names]
        others = [name for name in others if fit.carried is None or name in fit.carried]
        features = replace(features, unused=dict.fromkeys(others, "not chosen"))
        notes = [*table.notes, *features.notes]
        output = tables.output_files(options, folder, [path.name], features)
        tables.blank_codes(features, fit.screen.codes, notes)
        fit.check_units(features)
        fit.match_percentages(features, notes)
        if getattr(fit.estimator, "log", None) != "auto":  # where they are just bad cells
            tables.check_not_negative(table, features, list(fit.screen.log.offsets))
        if fit.method != "RobustMixture" and not options.skip_incomplete:
            remedy = "Fit again with RobustMixture (--method robust), which labels such rows"
            tables.check_complete(table, features, fit.method, remedy)
        used = tables.rows_to_use(table, features, options.skip_incomplete, notes)
        stage("Labelling")
        labelled = Labelled.of(as_written, features, used, fit, options.level)
        labels = labelled.clustering.labels
        stage("Writing")
        with output as new:
            tables.write_rows(new / path.name, labelled)
    known = None if truth is None else classes.Classes.of(table, truth, used, labels)
    if fit.lacks_noise and options.level is None:
        notes.append(
            "This fit was stored without its noise component, so the outliers are the rows outside "
            "every 0.999 ellipsoid. Fit again for OTRIMLE's own rule."
        )
    counts = ((k, np.sum(labels == k)) for k in range(len(fit.estimator.weights_)))
    print(
        f"{fit.method} of {file} on {len(labels)} rows.",
        f"Columns used: {names_in_a_line(features.names)}.",
        *aligned([("cluster", "rows"), *counts, ("outlier", len(labelled.outliers))]),
        *(classes.compare_with_truth(known, len(labels)) if known else []),
        *about_outliers(labelled),
        *notes,
        f"Wrote {path}.",
        sep="\n",
    )
