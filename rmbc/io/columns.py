"""Choose a table's columns to fit, and read their numbers."""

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
from rmbc.io.table import GROUPING_SPACES, Table, is_missing, is_number, looks_numeric

_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|index|row|unnamed: 0)|.*[a-z](Id|ID)")
_TOTALS = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_SAMPLE_CELLS = 2000
_MOST_LISTED = 5
_BLOCK_ROWS = 10_000
_CLASS_NAMES = {"none", "null", "-"}  # missing as numbers, but names that classes do have
_PLAIN = {mark: f"0123456789+-eE{mark}" for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(other + GROUPING_SPACES), mark: ".", "\u2212": "-"})
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Features:
    """The numbers to fit, with NaN where one is missing, and why other columns are left aside."""

    names: list[str]
    values: Floats
    decimal: str
    left_aside: dict[str, str]


def is_known_class(cell: str) -> bool:
    """Tell whether a cell names a class."""
    return not is_missing(cell) or cell.strip().lower() in _CLASS_NAMES


def to_number(cell: str, decimal: str) -> float:
    """Read a number; NaN if the cell is none."""
    if not cell.strip(_PLAIN[decimal]):  # then Python's syntax is ours
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return math.nan
    return (
        float(cell.strip().translate(_TO_PYTHON[decimal])) if is_number(cell, decimal) else math.nan
    )


def to_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Read cells as `to_number` does; all at once if, as in most files, they are plain."""
    if not np.strings.str_len(np.strings.lstrip(cells, _PLAIN[decimal])).any():
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            return (cells if decimal == "." else np.strings.replace(cells, ",", ".")).astype(float)
    return np.fromiter((to_number(cell, decimal) for cell in cells), float)


def _reason_to_leave(table: Table, place: int) -> str | None:
    cells = table.columns[place]
    sample = [
        cell.strip() for cell in cells[:: len(cells) // _SAMPLE_CELLS + 1] if not is_missing(cell)
    ]
    if place == 0 and table.has_row_names:
        return "row names"
    if not sample:
        return "empty"
    if 2 * sum(map(looks_numeric, sample)) < len(sample):
        return "text"
    if all(re.fullmatch(r"[0-9]{1,18}([.,]0)?", cell) for cell in sample):
        wholes = (re.sub(r"[.,]0$", "", cell.strip()) for cell in cells)
        first = int(re.split("[.,]", sample[0])[0])
        counts = all(whole == str(i) for i, whole in enumerate(wholes, first))
        zero_padded = any(re.match(r"0\d", cell) for cell in sample)
        if counts or zero_padded or _IDENTIFIER.fullmatch(table.names[place]):
            return "identifier"
    return None


def place_of(table: Table, name: str) -> int | None:
    """Find a column by its name, whose case matters only where two columns differ in it."""
    if name in table.names:
        return table.names.index(name)
    alike = [j for j, other in enumerate(table.names) if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None


def column_named(table: Table, word: str, option: str) -> int:
    """Find a column by its name, or by its number from 1."""
    name = word.strip()
    if (place := place_of(table, name)) is not None:
        return place
    if name.isdecimal() and 1 <= int(name) <= len(table.names):
        return int(name) - 1
    close = difflib.get_close_matches(name, table.names) or table.names
    raise UserError(f"{option}: there is no column {name!r}. Choose from {', '.join(close[:20])}.")


def columns_named(table: Table, wanted: str | list[str], option: str) -> list[int]:
    """Find the columns of a list, or of a text with commas."""
    words = [wanted] if isinstance(wanted, str) else wanted
    if isinstance(wanted, str) and wanted not in table.names:
        words = next(csv.reader([wanted], skipinitialspace=True))
    return list(dict.fromkeys(column_named(table, word, option) for word in words))


def _decimal_mark(table: Table, places: list[int]) -> str:
    """Go by the cells that can be read in one way only."""
    votes = {".": 0, ",": 0}
    doubtful: dict[str, tuple[int, str]] = {}
    for place in places:
        marked = (
            (i, cell) for i, cell in enumerate(table.columns[place]) if "." in cell or "," in cell
        )
        for i, cell in itertools.islice(marked, _SAMPLE_CELLS):
            readings = [mark for mark in votes if is_number(cell, mark)]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings:
                doubtful.setdefault("," if "," in cell else ".", (table.lines[i], cell.strip()))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # 1.234 is a fraction, except perhaps in a file with semicolons.
    if "," in doubtful or (doubtful and table.delimiter == ";"):
        line, cell = min(doubtful.values())
        raise UserError(
            f"Line {line}: {cell!r} may be a fraction or thousands. Set --decimal . or --decimal ,"
        )
    return "."


def _complain(table: Table, places: list[int], faulty: np.ndarray) -> UserError:
    described = []
    for row, column in np.argwhere(faulty)[:_MOST_LISTED]:
        cell = table.columns[places[column]][row].strip()
        what = (
            "is missing" if is_missing(cell) else f"has {cell!r:.40}, which is not a finite number"
        )
        name = table.names[places[column]]
        described.append(f"row {row + 1} (line {table.lines[row]}), column {name!r} {what}")
    more = f"; and {faulty.sum() - _MOST_LISTED} more" if faulty.sum() > _MOST_LISTED else ""
    return UserError(
        f"{'; '.join(described)}{more}. Mend the file, choose other columns, or for "
        "missing values pass --skip-incomplete."
    )


def _refuse_totals(table: Table) -> None:
    for column in table.columns:
        label = column[-1].strip()
        if _TOTALS.fullmatch(label) and np.count_nonzero(column == column[-1]) == 1:
            raise UserError(
                f"Line {table.lines[-1]} says {label!r}, so it seems to sum up the other rows. "
                "Delete it, or rename it if it is data."
            )


def read_features(
    table: Table, places: list[int], decimal: str | None, skip_incomplete: bool
) -> Features:
    """Read the numbers of these columns."""
    _refuse_totals(table)
    mark = decimal or _decimal_mark(table, places)
    values = np.empty((len(table.lines), len(places)))
    for first in range(0, len(values), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        for j, place in enumerate(places):
            values[rows, j] = to_numbers(table.columns[place][rows], mark)
    faulty = ~np.isfinite(values)
    if skip_incomplete:
        for row, column in np.argwhere(faulty):
            faulty[row, column] = not is_missing(table.columns[places[column]][row])
    if faulty.any():
        raise _complain(table, places, faulty)
    return Features([table.names[place] for place in places], values, mark, {})


def select_features(
    table: Table,
    wanted: str | list[str] | None,
    decimal: str | None,
    skip_incomplete: bool,
    barred: dict[int, str] | None = None,
) -> Features:
    """Take the columns named in `wanted`, or else all that hold measurements.

    `barred` gives those to leave out in either case, each with the reason.
    """
    everywhere, barred = range(len(table.names)), barred or {}
    if wanted:
        candidates = columns_named(table, wanted, "--columns")
        reasons = {place: "not chosen" for place in everywhere if place not in candidates}
    else:
        reasons = {place: why for place in everywhere if (why := _reason_to_leave(table, place))}
        candidates = [place for place in everywhere if place not in reasons]
    if not candidates:
        first_row = [column[0] for column in table.columns]
        fault = f"No column holds measurements; the first row reads {first_row!r:.80}."
        remedy = "Set --delimiter, or name the columns with --columns."
        raise UserError(" ".join([fault, *table.notes, remedy]))
    places = [place for place in candidates if place not in barred]
    if not places:
        raise UserError("--exclude and --truth leave no column to fit. Leave out fewer.")
    left_aside = {table.names[place]: why for place, why in sorted((reasons | barred).items())}
    return replace(read_features(table, places, decimal, skip_incomplete), left_aside=left_aside)
