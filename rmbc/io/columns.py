"""Choose which of a table's columns to fit, and convert their cells to numbers."""

import csv
import difflib
import itertools
import operator
import re
from dataclasses import dataclass, replace

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.io.cells import is_missing, is_number, looks_numeric, split_sign, to_numbers
from rmbc.io.files import UserError
from rmbc.io.table import Table

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|index|row|unnamed: 0|__index.*)|.*[a-z](Id|ID)"
)
# These names mark an identifier only if the values are all different.
_SERIAL = re.compile(
    r"(?i:(.*[\W_])?(no|nr|num|number|code|key|serial)\.?|.*#)|.*[a-z](No|Nr|Number)"
)
_MIN_SERIAL_ROWS = 15
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?([.,]0)?")  # 20240315
_TOTALS = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_SAMPLE_CELLS, _MAX_SAMPLED = 2000, 200_000
_MAX_CELLS_LISTED = 5
_BLOCK_ROWS = 10_000
_CLASS_NAMES = {"none", "null", "-"}  # missing as numbers, but valid as names of classes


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


def _sample_size(table: Table) -> int:
    """Return the number of a column's cells to judge it by. A very wide table gets fewer."""
    return min(_SAMPLE_CELLS, max(_MAX_SAMPLED // len(table.names), 20))


def _reason_to_skip(table: Table, index: int) -> str | None:
    """Return why a column is not a measurement, or None if it is one."""
    name, cells = table.names[index], table.columns[index]
    step = len(cells) // _sample_size(table) + 1
    sample = [cell.strip() for cell in cells[::step] if not is_missing(cell)]
    if index == 0 and table.has_row_names:
        return "row names"
    if not sample and all(map(is_missing, cells)):
        return "empty"
    sample = sample or [cell.strip() for cell in cells if not is_missing(cell)]
    if 2 * sum(map(looks_numeric, sample)) < len(sample):
        return "text"
    if all(map(_DATE.fullmatch, sample)):
        return "date"
    if all(re.fullmatch(r"[0-9]{1,18}([.,]0)?", cell) for cell in sample):
        zero_padded = any(re.match(r"0\d", cell) for cell in sample)
        if zero_padded or _IDENTIFIER.fullmatch(name) or _numbers_the_rows(cells, name):
            return "identifier"
    return None


def _numbers_the_rows(cells: np.ndarray, name: str) -> bool:
    """Return whether a column of whole numbers gives each row a serial number."""
    values = to_numbers(np.strings.replace(cells, ",", "."), ".")
    steps, gaps = np.diff(values), np.diff(np.sort(values[~np.isnan(values)]))
    if (steps == 1).all():
        return True
    if len(gaps) < _MIN_SERIAL_ROWS or np.mean(gaps == 0) > 0.02:
        return False
    # Measurements that lay this close together would often be equal.
    return bool(_SERIAL.fullmatch(name) or np.mean(gaps == 1) > 0.6)


def _earlier_results(table: Table) -> list[int]:
    """Return the indices of the columns that `rmbc fit` added, if this is a file that it wrote."""
    names, found = [re.sub("^(rmbc_)+", "", name) for name in table.names], list[int]()
    for first in (index for index, name in enumerate(names) if name == "cluster"):
        probabilities = (f"probability_{k}" for k in itertools.count())
        expected = itertools.chain(["cluster", "outlier", "distance"], probabilities)
        same = map(operator.eq, names[first:], expected)
        if (count := len(list(itertools.takewhile(bool, same)))) > 3:
            found += range(first, first + count)
    return found


def find_column(table: Table, name: str) -> int | None:
    """Return a column's index, or None. Case is ignored unless that makes the name ambiguous."""
    if name in table.names:
        return table.names.index(name)
    alike = [j for j, other in enumerate(table.names) if other.casefold() == name.casefold()]
    # Earlier versions kept the # of a header that is a comment in the first column's name.
    alike = alike or [0] * (name.lstrip("# ") == table.names[0])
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
        for i, cell in itertools.islice(marked, _sample_size(table)):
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
    remedy = "Fix the file, or choose other columns. Write a missing value as NA or an empty cell."
    if any(text.endswith("is missing") for text in described):
        remedy = "Fix the file, choose other columns, or for missing values pass --skip-incomplete."
    return UserError(f"{'; '.join(described)}{more}. {remedy}")


def _check_one_sign(table: Table, index: int) -> None:
    """Raise an error if a column mixes currencies, or a currency with percentages."""
    cells = table.columns[index]
    marked = np.flatnonzero(np.strings.str_len(np.strings.strip(cells, "0123456789+-.,")))
    signs = {split_sign(cells[row])[1]: table.lines[row] for row in marked[::-1]}
    if len(found := sorted((line, sign) for sign, line in signs.items() if sign)) > 1:
        where = " and ".join(f"{sign} on line {line}" for line, sign in found[:2])
        raise UserError(f"Column {table.names[index]!r} has {where}. Convert it to one unit.")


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
    table: Table, indices: list[int], decimal: str | None, allow_missing: bool
) -> Features:
    """Convert these columns to numbers. Missing values are an error unless `allow_missing`."""
    _check_no_totals_row(table)
    for index in indices:
        _check_one_sign(table, index)
    mark = decimal or decimal_mark(table, indices)
    values = np.empty((len(table.lines), len(indices)))
    for first in range(0, len(values), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        for j, index in enumerate(indices):
            values[rows, j] = to_numbers(table.columns[index][rows], mark)
    invalid = ~np.isfinite(values)
    if allow_missing:
        for row, column in np.argwhere(invalid):
            invalid[row, column] = not is_missing(table.columns[indices[column]][row])
    if invalid.any():
        raise _bad_cells_error(table, indices, invalid)
    return Features([table.names[index] for index in indices], values, mark, {})


def select_features(
    table: Table,
    wanted: str | list[str] | None,
    decimal: str | None,
    allow_missing: bool,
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
        reasons |= dict.fromkeys(_earlier_results(table), "added by rmbc")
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
    return replace(read_features(table, indices, decimal, allow_missing), unused=unused)
