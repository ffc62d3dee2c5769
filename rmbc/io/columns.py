"""Choose which of a table's columns to fit, and convert their cells to numbers.

Numbers may have a decimal point or comma, and thousands separators.
"""

import contextlib
import csv
import difflib
import itertools
import math
import re
from dataclasses import dataclass, replace

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.io.files import UserError
from rmbc.io.table import THOUSANDS_SEPARATORS, Table, is_missing, is_number, looks_numeric

_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|index|row|unnamed: 0)|.*[a-z](Id|ID)")
_TOTALS = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_SAMPLE_CELLS = 2000
_MAX_CELLS_LISTED = 5
_BLOCK_ROWS = 10_000
_CLASS_NAMES = {"none", "null", "-"}  # missing as numbers, but valid as names of classes
# Both by decimal mark: the characters of a number with no thousands separators, and the
# translation of any number into Python's syntax.
_PLAIN_CHARACTERS = {mark: f"0123456789+-eE{mark}" for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(other + THOUSANDS_SEPARATORS), mark: ".", "\u2212": "-"})
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Features:
    """The numeric columns to fit.

    `values` (n, p) has NaN where a value is missing. `decimal` is the file's decimal mark. `unused`
    maps the name of each other column to the reason why it is not fitted.
    """

    names: list[str]
    values: Floats
    decimal: str
    unused: dict[str, str]


def is_known_class(cell: str) -> bool:
    """Return whether a cell holds the name of a class, rather than a missing value."""
    return not is_missing(cell) or cell.strip().lower() in _CLASS_NAMES


def plain_text(number: str, decimal: str) -> str:
    """Rewrite a number in Python's syntax, with the same digits."""
    return number.strip().translate(_TO_PYTHON[decimal])


def to_number(cell: str, decimal: str) -> float:
    """Convert a cell to a number, or to NaN if it is not one."""
    if not cell.strip(_PLAIN_CHARACTERS[decimal]):  # then float() accepts the same syntax
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return math.nan
    return float(plain_text(cell, decimal)) if is_number(cell, decimal) else math.nan


def to_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Apply `to_number` to an array of cells, in one NumPy call if all are plain numbers."""
    if not np.strings.str_len(np.strings.lstrip(cells, _PLAIN_CHARACTERS[decimal])).any():
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            return (cells if decimal == "." else np.strings.replace(cells, ",", ".")).astype(float)
    return np.fromiter((to_number(cell, decimal) for cell in cells), float)


def _reason_to_skip(table: Table, index: int) -> str | None:
    """Return why a column is not a measurement, or None if it is one."""
    cells = table.columns[index]
    sample = [
        cell.strip() for cell in cells[:: len(cells) // _SAMPLE_CELLS + 1] if not is_missing(cell)
    ]
    if index == 0 and table.has_row_names:
        return "row names"
    if not sample:
        return "empty"
    if 2 * sum(map(looks_numeric, sample)) < len(sample):
        return "text"
    if all(re.fullmatch(r"[0-9]{1,18}([.,]0)?", cell) for cell in sample):
        integers = (re.sub(r"[.,]0$", "", cell.strip()) for cell in cells)
        first = int(re.split("[.,]", sample[0])[0])
        consecutive = all(whole == str(i) for i, whole in enumerate(integers, first))
        zero_padded = any(re.match(r"0\d", cell) for cell in sample)
        if consecutive or zero_padded or _IDENTIFIER.fullmatch(table.names[index]):
            return "identifier"
    return None


def find_column(table: Table, name: str) -> int | None:
    """Return a column's index, or None. Case is ignored unless that makes the name ambiguous."""
    if name in table.names:
        return table.names.index(name)
    alike = [j for j, other in enumerate(table.names) if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None


def column_named(table: Table, word: str, option: str) -> int:
    """Return the index of the column that the user gave by name or by number from 1.

    `option` is the name of the user's option, for the error message.
    """
    name = word.strip()
    if (index := find_column(table, name)) is not None:
        return index
    if name.isdecimal() and 1 <= int(name) <= len(table.names):
        return int(name) - 1
    close = difflib.get_close_matches(name, table.names) or table.names
    raise UserError(f"{option}: there is no column {name!r}. Choose from {', '.join(close[:20])}.")


def columns_named(table: Table, wanted: str | list[str], option: str) -> list[int]:
    """Apply `column_named` to a list or a comma-separated string, and drop duplicates."""
    words = [wanted] if isinstance(wanted, str) else wanted
    if isinstance(wanted, str) and wanted not in table.names:
        words = next(csv.reader([wanted], skipinitialspace=True))
    return list(dict.fromkeys(column_named(table, word, option) for word in words))


def decimal_mark(table: Table, indices: list[int], thousands: bool = True) -> str:
    """Detect the decimal mark by a vote of the cells that are numbers with one mark only.

    If that leaves it open, a cell such as 1,234 is an error, or a fraction if not `thousands`.
    """
    votes = {".": 0, ",": 0}
    ambiguous: dict[str, tuple[int, str]] = {}
    for index in indices:
        marked = (
            (i, cell) for i, cell in enumerate(table.columns[index]) if "." in cell or "," in cell
        )
        for i, cell in itertools.islice(marked, _SAMPLE_CELLS):
            possible = [mark for mark in votes if is_number(cell, mark)]
            if len(possible) == 1:
                votes[possible[0]] += 1
            elif possible:
                ambiguous.setdefault("," if "," in cell else ".", (table.lines[i], cell.strip()))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if ambiguous and not thousands:
        return next(iter(ambiguous))
    # 1.234 is a fraction, except perhaps in a file with semicolons.
    if "," in ambiguous or (ambiguous and table.delimiter == ";"):
        line, cell = min(ambiguous.values())
        raise UserError(
            f"Line {line}: {cell!r} may be a fraction or thousands. Set --decimal . or --decimal ,"
        )
    return "."


def _bad_cells_error(table: Table, indices: list[int], invalid: np.ndarray) -> UserError:
    described = []
    for row, column in np.argwhere(invalid)[:_MAX_CELLS_LISTED]:
        cell = table.columns[indices[column]][row].strip()
        what = (
            "is missing" if is_missing(cell) else f"has {cell!r:.40}, which is not a finite number"
        )
        name = table.names[indices[column]]
        described.append(f"row {row + 1} (line {table.lines[row]}), column {name!r} {what}")
    more = (
        f"; and {invalid.sum() - _MAX_CELLS_LISTED} more"
        if invalid.sum() > _MAX_CELLS_LISTED
        else ""
    )
    return UserError(
        f"{'; '.join(described)}{more}. Fix the file, choose other columns, or for "
        "missing values pass --skip-incomplete."
    )


def _check_no_totals_row(table: Table) -> None:
    """Raise an error if the last row is labelled as a total or a mean of the others."""
    for column in table.columns:
        label = column[-1].strip()
        if _TOTALS.fullmatch(label) and np.count_nonzero(column == column[-1]) == 1:
            raise UserError(
                f"Line {table.lines[-1]} says {label!r}, so it seems to sum up the other rows. "
                "Delete it, or rename it if it is data."
            )


def read_features(
    table: Table, indices: list[int], decimal: str | None, skip_incomplete: bool
) -> Features:
    """Convert these columns to numbers. Missing values are an error unless `skip_incomplete`."""
    _check_no_totals_row(table)
    mark = decimal or decimal_mark(table, indices)
    values = np.empty((len(table.lines), len(indices)))
    for first in range(0, len(values), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        for j, index in enumerate(indices):
            values[rows, j] = to_numbers(table.columns[index][rows], mark)
    invalid = ~np.isfinite(values)
    if skip_incomplete:
        for row, column in np.argwhere(invalid):
            invalid[row, column] = not is_missing(table.columns[indices[column]][row])
    if invalid.any():
        raise _bad_cells_error(table, indices, invalid)
    return Features([table.names[index] for index in indices], values, mark, {})


def select_features(
    table: Table,
    wanted: str | list[str] | None,
    decimal: str | None,
    skip_incomplete: bool,
    excluded: dict[int, str] | None = None,
) -> Features:
    """Read the columns named in `wanted`, or by default all that hold measurements.

    `excluded` maps the index of each column to leave out, in either case, to the reason.
    """
    all_columns, excluded = range(len(table.names)), excluded or {}
    if wanted:
        candidates = columns_named(table, wanted, "--columns")
        reasons = {index: "not chosen" for index in all_columns if index not in candidates}
    else:
        reasons = {index: why for index in all_columns if (why := _reason_to_skip(table, index))}
        candidates = [index for index in all_columns if index not in reasons]
    if not candidates:
        first_row = [column[0] for column in table.columns]
        problem = f"No column holds measurements; the first row reads {first_row!r:.80}."
        remedy = "Set --delimiter, or name the columns with --columns."
        raise UserError(" ".join([problem, *table.notes, remedy]))
    indices = [index for index in candidates if index not in excluded]
    if not indices:
        raise UserError("--exclude and --truth leave no column to fit. Leave out fewer.")
    unused = {table.names[index]: why for index, why in sorted((reasons | excluded).items())}
    return replace(read_features(table, indices, decimal, skip_incomplete), unused=unused)
