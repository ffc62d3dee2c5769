"""Choose which of a table's columns to fit, and convert their cells to numbers."""

import csv
import difflib
import itertools
import operator
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rmbc import _compat
from rmbc._findings import Finding, Remedy
from rmbc.io.cells import (
    is_missing,
    is_number,
    looks_numeric,
    split_sign,
    to_number,
    to_numbers,
    without_limit,
)
from rmbc.io.files import UserError
from rmbc.io.table import Table
from rmbc.io.units import has_units, mixed_units, without_unit

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|index|row|unnamed: 0|__index.*"
    r"|(.*[\W_])?(zip|plz|(zip|post|postal)[\W_]?code))|.*[a-z](Id|ID)"
)
# These names mark an identifier only if the values are all different.
_SERIAL = re.compile(
    r"(?i:(.*[\W_])?(no|nr|num|number|code|key|serial)\.?|.*#)|.*[a-z](No|Nr|Number)"
)
_MIN_SERIAL_ROWS = 15
_CLASS_NAME = re.compile(
    r"(?i:(.*[\W_])?(class|label|target|cluster|category|species|group))|.*[a-z](Class|Label|Group)"
)
_MAX_CLASSES = 30
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?([.,]0)?")  # 20240315
# Spreadsheets count days from 1900. These are the years 1927 to 2118.
_DAY_NUMBER = re.compile(r"[1-7]\d{4}([.,]\d*)?")
_DATE_NAME = re.compile(
    r"(?i:(.*[\W_])?(date|datetime|datum|day|dob|timestamp)([\W_\d].*)?)|.*[a-z]Date|[Dd]ate[A-Z].*"
)
_TOTALS = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_SAMPLE_CELLS, _MAX_SAMPLED = 2000, 200_000
_MAX_CELLS_LISTED = 5
_LARGEST_FRACTION = 5
_CURRENCY_SIGNS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥"}
_BLOCK_ROWS = 10_000
_CLASS_NAMES = {"none", "null", "-"}  # missing as numbers, but valid as names of classes


@dataclass(frozen=True)
class Features:
    """The numeric columns to fit.

    `values` (n, p) has NaN where a value is missing. `decimal` is the file's decimal mark. `unused`
    maps the name of each other column to the reason why it is not fitted. `notes` are for the user.
    `percentages` names the columns that are written with a percent sign, and `units` has the unit
    or currency of others.
    """

    names: list[str]
    values: NDArray[np.float64]
    decimal: str
    unused: dict[str, str]
    notes: list[str]
    percentages: list[str]
    units: dict[str, str]


def is_known_class(cell: str) -> bool:
    """Return whether a cell holds the name of a class, rather than a missing value."""
    return not is_missing(cell) or cell.strip().lower() in _CLASS_NAMES


def _sample_size(table: Table) -> int:
    """Return the number of a column's cells to judge it by. A very wide table gets fewer."""
    return min(_SAMPLE_CELLS, max(_MAX_SAMPLED // len(table.names), 20))


def _sample(table: Table, index: int) -> list[str]:
    """Return some of a column's cells that are not missing, to judge it by."""
    cells = table.columns[index]
    step = len(cells) // _sample_size(table) + 1
    sample = [cell.strip() for cell in cells[::step] if not is_missing(cell)]
    return sample or [cell.strip() for cell in cells if not is_missing(cell)]


def _reason_to_skip(table: Table, index: int) -> str | None:
    """Return why a column is not a measurement, or None if it is one."""
    name, cells = table.names[index], table.columns[index]
    if index in table.roles:
        return table.roles[index]
    if not (sample := _sample(table, index)):
        return "empty"
    # Cells such as <18 do not vote, since they may as well name a class, beside 18-65.
    voting = [cell for cell in sample if without_limit(cell) == cell]
    if not voting or 2 * sum(map(looks_numeric, voting)) < len(voting):
        return None if has_units(sample) else "text"
    if all(map(_DATE.fullmatch, sample)):
        return "date"
    if _DATE_NAME.fullmatch(name) and all(map(_DAY_NUMBER.fullmatch, sample)):
        return "date"
    is_whole = all(re.fullmatch(r"-?[0-9]{1,4}([.,]0)?", cell) for cell in sample)
    if is_whole and _CLASS_NAME.fullmatch(name) and len(set(sample)) <= _MAX_CLASSES:
        return "class"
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
    # Measurements that lay this close together would often be equal. But few rows may have a rank.
    is_full = 2 * len(gaps) >= len(values)
    return bool(_SERIAL.fullmatch(name) or (is_full and np.mean(gaps == 1) > 0.6))


def _earlier_results(table: Table) -> list[int]:
    """Return the indices of the columns that `rmbc fit` added, if this is a file that it wrote."""
    names, found = [re.sub("^(rmbc_)+", "", name) for name in table.names], list[int]()
    for first in (index for index, name in enumerate(names) if name == "cluster"):
        probabilities = (f"probability_{k}" for k in itertools.count())
        expected = itertools.chain(["cluster", "outlier", "distance"], probabilities)
        same = map(operator.eq, names[first:], expected)
        if (count := len(list(itertools.takewhile(bool, same)))) > 3:
            causes = (f"{x}_{place}" for place in itertools.count(1) for x in ("cause", "expected"))
            last = itertools.chain(["nearest_cluster"], causes)
            same = map(operator.eq, names[first + count :], last)
            found += range(first, first + count + len(list(itertools.takewhile(bool, same))))
    return found


def find_column(table: Table, name: str) -> int | None:
    """Return a column's index, or None. Case is ignored unless that makes the name ambiguous."""
    if name in table.names:
        return table.names.index(name)
    alike = [j for j, other in enumerate(table.names) if other.casefold() == name.casefold()]
    if not alike and _compat.is_first_column(name, table.names[0]):
        return 0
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
            possible = [mark for mark in votes if is_number(without_limit(cell), mark)]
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
        problem = f"Line {line}: {cell!r} may be a fraction or thousands."
        raise UserError(Finding(problem, Remedy.DECIMAL))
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
    n_more = invalid.sum() - len(described)
    more = f"; and {n_more} more" if n_more else ""
    is_gap = any(text.endswith("is missing") for text in described)
    remedy = Remedy.SKIP_INCOMPLETE if is_gap else "write a missing value as NA or an empty cell"
    problem = f"{'; '.join(described)}{more}."
    return UserError(Finding(problem, "fix the file", "choose other columns", remedy), *table.notes)


def _sign_of(table: Table, index: int) -> str:
    """Return a column's percent or currency sign, or "". Raise an error if it has two."""
    cells = table.columns[index]
    marked = np.flatnonzero(np.strings.str_len(np.strings.strip(cells, "0123456789+-.,")))
    signs = {split_sign(without_limit(cells[row]))[1]: table.lines[row] for row in marked[::-1]}
    signs.pop("", None)
    if len(signs) > 1:
        raise mixed_units(table.names[index], signs)
    return next(iter(signs), "")


def _check_no_totals_row(table: Table) -> None:
    """Raise an error if the last row is labelled as a total or a mean of the others."""
    for column in table.columns:
        label = column[-1].strip()
        if _TOTALS.fullmatch(label) and np.count_nonzero(column == column[-1]) == 1:
            raise UserError(
                f"Line {table.lines[-1]} says {label!r}, so it seems to sum up the other rows. "
                "Delete it, or rename it if it is data."
            )


def _counted(what: str, counts: Counter[str]) -> list[str]:
    """Return a note that gives the number of cells in each column, if there are any."""
    places = [f"{count:,} in {name}" for name, count in counts.most_common() if count]
    if not places:
        return []
    more = f", and more in {len(places) - 10} other columns" if places[10:] else ""
    return [f"{what}: {', '.join(places[:10])}{more}."]


def missing_codes(given: str | float | Sequence[str | float]) -> list[str]:
    """Return the codes of a list, or of a text with commas, as text."""
    words = next(csv.reader([given], skipinitialspace=True)) if isinstance(given, str) else given
    return [str(word).strip() for word in (words if isinstance(words, Sequence) else [words])]


def without_codes(
    table: Table, codes: Sequence[str], decimal: str | None, unnoted: Iterable[int] = ()
) -> Table:
    """Return the table with these codes for missing values blanked. -999 also matches -999.00.

    A note counts them in each column, except in those with the indices `unnoted`.
    """
    if not codes:
        return table
    mark = decimal or decimal_mark(table, list(range(len(table.names))), thousands=False)
    columns, counts = [], {code: Counter[str]() for code in codes if code}
    for name, cells in zip(table.names, table.columns, strict=True):
        texts, numbers = np.strings.strip(cells), to_numbers(cells, mark)
        for code, found in counts.items():
            number = to_number(code, "." if is_number(code, ".") else ",")
            is_code = (texts == code) | (numbers == number)
            is_code |= (
                (numbers == 100 * number) & (abs(number) > 1) & np.strings.endswith(texts, "%")
            )
            found[name] = int(is_code.sum())
            cells = np.where(is_code, "", cells) if found[name] else cells
        columns.append(cells)
    for index, found in itertools.product(unnoted, counts.values()):
        del found[table.names[index]]
    notes = [
        note
        for code, found in counts.items()
        for note in _counted(f"Cells with {code} were read as missing", found)
    ]
    return replace(table, columns=columns, notes=[*table.notes, *notes])


def are_fractions(plain: np.ndarray, percentages: np.ndarray) -> bool:
    """Return whether numbers without a percent sign are so much smaller that 0.4 means 40%."""
    sizes = [np.abs(each[np.isfinite(each) & (each != 0)]) for each in (plain, percentages)]
    if not all(map(len, sizes)):
        return False
    return bool(np.median(sizes[0]) < min(np.median(sizes[1]) / 6, _LARGEST_FRACTION))


def read_features(
    table: Table, indices: list[int], decimal: str | None, allow_missing: bool
) -> Features:
    """Convert these columns to numbers. Missing values are an error unless `allow_missing`."""
    _check_no_totals_row(table)
    columns, units = list(table.columns), {}
    for index in indices:
        if has_units(_sample(table, index)):
            columns[index], units[table.names[index]] = without_unit(table, index)
        elif sign := _sign_of(table, index):
            units[table.names[index]] = _CURRENCY_SIGNS.get(sign, sign)
    as_written, table = table, replace(table, columns=columns)
    percentages = [name for name, unit in units.items() if unit == "%"]
    mark = decimal or decimal_mark(table, indices)
    values = np.empty((len(table.lines), len(indices)))
    for first in range(0, len(values), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        for j, index in enumerate(indices):
            values[rows, j] = to_numbers(table.columns[index][rows], mark)
    invalid, names = ~np.isfinite(values), [table.names[index] for index in indices]
    limits: Counter[str] = Counter()
    for column, row in np.argwhere(invalid.T):
        cell = table.columns[indices[column]][row]
        if is_missing(cell):
            invalid[row, column] = not allow_missing
        elif np.isfinite(limit := to_number(without_limit(cell), mark)):
            values[row, column], invalid[row, column] = limit, False
            limits[names[column]] += 1
    if invalid.any():
        raise _bad_cells_error(as_written, indices, invalid)
    notes = _counted("Cells such as <0.5 or >2400 were read as their limit", limits)
    fractions: Counter[str] = Counter()
    for j in map(names.index, percentages):  # as where new rows lack a column's format
        has_sign = np.strings.find(table.columns[indices[j]], "%") >= 0
        if are_fractions(values[~has_sign, j], values[has_sign, j]):
            values[~has_sign, j] *= 100
            fractions[names[j]] = int(np.isfinite(values[~has_sign, j]).sum())
    notes += _counted("Fractions among percentages were converted, as 0.4 to 40%", fractions)
    units = {name: unit for name, unit in units.items() if unit != "%"}
    return Features(names, values, mark, {}, notes, percentages, units)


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
        candidates = columns_named(table, wanted, "columns")
        reasons = {index: "not chosen" for index in all_columns if index not in candidates}
    else:
        reasons = {index: why for index in all_columns if (why := _reason_to_skip(table, index))}
        reasons |= dict.fromkeys(_earlier_results(table), "added by rmbc")
        candidates = [index for index in all_columns if index not in reasons]
    if not candidates:
        first_row = [column[0] for column in table.columns]
        problem = f"No column holds measurements; the first row reads {first_row!r:.80}."
        raise UserError(Finding(problem, Remedy.DELIMITER, Remedy.COLUMNS), *table.notes)
    indices = [index for index in candidates if index not in excluded]
    if not indices:
        raise UserError("Every column of measurements is left out. Leave out fewer.")
    unused = {table.names[index]: why for index, why in sorted((reasons | excluded).items())}
    return replace(read_features(table, indices, decimal, allow_missing), unused=unused)
