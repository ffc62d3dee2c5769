"""`rmbc predict`: label a table's rows with a stored fit."""

import argparse
from pathlib import Path

import numpy as np

from rmbc.cli import tables
from rmbc.cli.parameters import StoredFit
from rmbc.cli.progress import progress
from rmbc.io.columns import columns_named, find_column, read_features
from rmbc.io.files import UserError
from rmbc.io.source import file_stem
from rmbc.io.table import Table
from rmbc.mixture import OUTLIER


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
    tables.check_not_overwritten(options.file, [folder, path])
    if path.exists() and (folder / "parameters.json").exists():
        raise UserError(f"{path} holds the rows of a fit. Choose another folder with --out.")
    with progress() as stage:
        stage("Reading")
        fit, table = StoredFit.read(file), tables.read_input(options)
        truth, notes = tables.truth_column(table, options.truth), list(table.notes)
        indices = _match_columns(table, fit.columns, options.columns)
        features = read_features(table, indices, options.decimal, allow_missing=True)
        if fit.method != "RobustMixture" and not options.skip_incomplete:
            remedy = "Fit again with RobustMixture (--method robust), which labels such rows"
            tables.check_complete(table, features, fit.method, remedy)
        used = tables.rows_to_use(table, features, options.skip_incomplete, notes)
        stage("Labelling")
        X = fit.scale(tables.values_of(features, used))
        labels = fit.estimator.predict(X, level=options.level)
        added = tables.added_columns(fit.estimator, X, labels)
        del X  # a copy of all the numbers
        stage("Writing")
        tables.write_rows(path, table, features, used, added)
    if fit.lacks_noise and options.level is None:
        notes.append(
            "This fit was stored without its noise component, so the outliers are the rows outside "
            "every 0.999 ellipsoid. Fit again for OTRIMLE's own rule."
        )
    print(
        f"{fit.method} of {file} on {len(labels)} rows.",
        f"Columns used: {', '.join(features.names)}.",
        "cluster     rows",
        *(f"{k:7} {np.sum(labels == k):8}" for k in range(len(fit.estimator.weights_))),
        f"outlier {np.sum(labels == OUTLIER):8}",
        *([] if truth is None else tables.compare_with_truth(table, truth, used, labels)),
        *notes,
        f"Wrote {path}.",
        sep="\n",
    )
