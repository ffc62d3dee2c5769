"""From a command's options to the rows that it works on."""

import argparse
from pathlib import Path

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.io.columns import Features
from rmbc.io.files import UserError
from rmbc.io.table import Table, read_table


def table_of(options: argparse.Namespace) -> Table:
    """Read the command's file."""
    header = None if options.header is None else options.header == "yes"
    names = "encoding", "delimiter", "decimal", "skip", "sheet"
    return read_table(options.file, header=header, **{n: getattr(options, n) for n in names})


def complete_rows(table: Table, features: Features, notes: list[str]) -> np.ndarray:
    """Tell which rows have every value, and note those that do not."""
    complete = np.isnan(features.values).sum(axis=1) == 0
    if not complete.any():
        raise UserError("Every row has a missing value. Choose fuller columns with --columns.")
    if not complete.all():
        lines = ", ".join(map(str, table.lines[~complete][:10]))
        notes.append(f"{np.sum(~complete)} incomplete rows are not fitted, first on lines {lines}.")
    return complete


def complete_values(features: Features, complete: np.ndarray) -> Floats:
    """Give the numbers of the complete rows, with no copy if all are."""
    return features.values if complete.all() else features.values[complete]


def refuse_to_overwrite(file: Path, outputs: list[Path]) -> None:
    """Stop if an input is among the outputs."""
    if file.exists() and any(path.exists() and path.samefile(file) for path in outputs):
        raise UserError(f"The output would overwrite {file}. Choose another folder with --out.")
