"""The table input and output that `rmbc fit` and `rmbc predict` share.

Both read a table, and write it back as rows.csv with each row's cluster. `used` is a mask of the
rows that get a label.
"""

import argparse
import contextlib
import csv
import hashlib
import itertools
import os
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from rmbc._screening.codes import Codes
from rmbc.cli.labelled import Labelled
from rmbc.cli.text import one_line
from rmbc.io.cells import escape_formula
from rmbc.io.columns import Features, missing_codes
from rmbc.io.files import UserError, replacing
from rmbc.io.output import Outputs, content_hash
from rmbc.io.table import Table, read_table, unused_name

_BLOCK_ROWS = 10_000


def read_input(options: argparse.Namespace) -> Table:
    """Read the table that the command's options describe."""
    header = None if options.header is None else options.header == "yes"
    names = "encoding", "delimiter", "decimal", "skip", "sheet"
    return read_table(options.file, header=header, **{n: getattr(options, n) for n in names})


def declared_codes(options: argparse.Namespace) -> list[str]:
    """Return the codes that `--missing` declares."""
    return [code for given in options.missing for code in missing_codes(given) if code]


def rows_to_use(
    table: Table, features: Features, skip_incomplete: bool, notes: list[str]
) -> np.ndarray:
    """Return a mask of the rows to fit or label, and add notes about the missing values."""
    missing = np.isnan(features.values)
    used = missing.sum(axis=1) < (1 if skip_incomplete else len(features.names))
    if not used.any():
        problem = "Every row has a missing value. Choose fuller columns with --columns."
        raise UserError(problem, *table.notes)
    if not used.all():
        lines = ", ".join(map(str, table.lines[~used][:10]))
        kind = "incomplete" if skip_incomplete else "empty"
        notes.append(f"Rows left out as {kind}: {np.sum(~used):,}, first on lines {lines}.")
    if count := missing[used].sum():
        notes.append(
            f"Missing cells: {count:,} of {missing[used].size:,}. Rows with a missing cell: "
            f"{missing[used].any(axis=1).sum():,}. They are judged by their other cells."
        )
    return used


def check_complete(table: Table, features: Features, cause: str, remedy: str) -> None:
    """Raise an error that names the first missing value, if there is one."""
    if len(places := np.argwhere(np.isnan(features.values))):
        row, column = places[0]
        more = f" (the first of {len(places):,})" if len(places) > 1 else ""
        problem = (
            f"In row {row + 1} (line {table.lines[row]}), column {features.names[column]!r} is "
            f"missing{more}. {cause} needs complete rows. {remedy}, or pass --skip-incomplete."
        )
        raise UserError(problem, *table.notes)


def check_not_negative(table: Table, features: Features, columns: list[int]) -> None:
    """Raise an error that names the first negative value in these columns of `--log`."""
    for j in columns:
        if len(rows := np.flatnonzero(features.values[:, j] < 0)):
            raise UserError(
                f"On line {table.lines[rows[0]]}, column {features.names[j]!r} has "
                f"{features.values[rows[0], j]:.12g}, but --log takes no negative values. Fit "
                "it without --log or, if that value means missing, declare it with --missing."
            )


def blank_codes(features: Features, codes: Codes, notes: list[str]) -> None:
    """Make the cells that hold a code missing, and add a note that counts them by column."""
    for value, columns in codes.found_in(features.values).items():
        counts = np.sum(features.values[:, columns] == value, axis=0)
        names = (one_line(features.names[j]) for j in columns)
        where = ", ".join(f"{name} {count:,}" for name, count in zip(names, counts, strict=True))
        notes.append(
            f"The value {value:.12g} is taken for a missing one. Cells by column: {where}."
        )
    features.values[codes.cells(features.values)] = np.nan


def _identity(options: argparse.Namespace, folder: Path, features: Features) -> list[str]:
    """Return hashes of where the table is and of what it holds. Either tells it from another."""
    marks = [hashlib.sha256(np.ascontiguousarray(features.values).data).hexdigest()]
    if options.file.is_file():
        place = os.path.relpath(options.file.resolve(), folder.resolve())
        marks += [f"{each} {options.sheet}" for each in (place, content_hash(options.file))]
    return [hashlib.sha256(os.fsencode(mark)).hexdigest()[:16] for mark in marks]


def output_files(
    options: argparse.Namespace, folder: Path, names: list[str], features: Features
) -> contextlib.AbstractContextManager[Path]:
    """Check that the command may write these files, and return the context in which it does.

    A folder that was named after the table may hold the results of another table of that name.
    """
    files, file = Outputs(folder, options.command, "folder with --out"), options.file
    paths = [folder, *(folder / name for name in names)]
    if file.exists() and any(path.exists() and path.samefile(file) for path in paths):
        raise UserError(f"The output would overwrite {file}. Choose another folder with --out.")
    files.check(names)
    identity, last = _identity(options, folder, features), files.note
    if not options.out and last and not set(identity) & set(last) and any(files.present().values()):
        raise UserError(
            f"{folder} holds the results of another table with this name. Choose another folder "
            f"with --out, or replace them with --out {shlex.quote(str(folder))}."
        )
    return files.replacing(identity)


def _as_cells(values: np.ndarray, decimal: str, digits: int) -> list[str]:
    if values.dtype.kind not in "biuf":
        return [escape_formula(text) for text in values]
    text = f"%.{digits}g " * len(values) % tuple(values.tolist())  # much faster than one by one
    return text.replace("nan", "").replace(".", decimal).split(" ")[:-1]


def _blocks_of_cells(mask: np.ndarray, values: np.ndarray, decimal: str) -> Iterator[list[str]]:
    """Yield a cell for every row: the next of `values` if it is in the mask, or else a blank."""
    done = 0
    for first in range(0, len(mask), _BLOCK_ROWS):
        chosen = mask[first : first + _BLOCK_ROWS]
        cells, count = np.full(len(chosen), "", object), int(chosen.sum())
        cells[chosen] = _as_cells(values[done : done + count], decimal, 6)
        done += count
        yield cells.tolist()


def _write(
    path: Path, table: Table, names: Iterable[str], columns: Iterable[Iterable[str]]
) -> None:
    # With the byte-order mark, Excel reads the text as UTF-8.
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="," if table.delimiter == " " else table.delimiter)
        writer.writerow(map(escape_formula, names))
        writer.writerows(zip(*columns, strict=True))


def write_columns(path: Path, table: Table, decimal: str, columns: dict[str, np.ndarray]) -> None:
    """Write a small table with the delimiter and the decimal mark of the user's."""
    _write(path, table, columns, (_as_cells(values, decimal, 12) for values in columns.values()))


def write_rows(path: Path, labelled: Labelled) -> None:
    """Write the table back with its delimiter and decimal mark, and with the added columns."""
    table, features = labelled.table, labelled.features
    columns = {
        name: iter(column) if name in features.names else map(escape_formula, column)
        for name, column in zip(table.names, table.columns, strict=True)
    }
    for name, (mask, values) in labelled.added_columns().items():
        blocks = _blocks_of_cells(mask, values, features.decimal)
        columns[unused_name(name, columns)] = itertools.chain.from_iterable(blocks)
    _write(path, table, columns, columns.values())
