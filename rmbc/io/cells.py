"""Tell whether a cell of text is a number or a missing value, and convert it.

A number may have a decimal point or comma, thousands separators, and a percent or currency sign.
As in accounts, (5) and 5- are negative.
"""

import contextlib
import datetime
import math
import re
from typing import Any

import numpy as np

_MISSING = {"", "na", "n/a", "nan", "null", "none", "<na>", "-", "?", "."}
# A spreadsheet's error value, in any language: #DIV/0!, #NAME?, #WERT!, #N/A, #NV or Err:502.
_ERROR_VALUE = re.compile(r"#¡?[^\W\d][\w/ .]{1,14}[!?]|#¿\w+\?|#N/?[ABDV]|#GETTING_DATA|Err:\d{3}")
# Spaces and apostrophes that may separate thousands, as in 1 000 or 1'000.
_THOUSANDS_SEPARATORS = " \u00a0\u202f'\u2019"
# Both by decimal mark: the characters of a number with no thousands separators, and the
# translation of any number into Python's syntax.
_PLAIN_CHARACTERS = {mark: f"0123456789+-eE{mark}" for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(other + _THOUSANDS_SEPARATORS), mark: ".", "\u2212": "-"})
    for mark, other in (".,", ",.")
}
_LIMIT = re.compile(r"\s*(?:[<>]=?|[≤≥])")
CURRENCY = r"[$€£¥₹₩₽₺]|[A-Z]{1,2}\$|USD|EUR|GBP|CHF|JPY"
_MINUS = r"[-\u2212]"
# As in 12 %, -$5, 5 €, ($5), $ (5) or 5-. An account's zero is a currency with a dash.
_WITH_SIGN = re.compile(
    rf"(?P<lead>[(+]|{_MINUS})?(?:(?P<before>{CURRENCY})\s*(?P<inner>\(|{_MINUS})?)?"
    rf"(?P<number>[\d.,][^()]*?(?<=\d))(?P<middle>\)|{_MINUS})?"
    rf"\s?(?(before)|(?P<after>%|{CURRENCY})?)(?P<trail>\)|{_MINUS})?"
)
_ZERO = re.compile(rf"({CURRENCY})\s*-|-\s*({CURRENCY})")


def split_sign(cell: str) -> tuple[str, str]:
    """Return a cell's number with any minus in front, and its percent or currency sign or ""."""
    cell = cell.strip()
    if zero := _ZERO.fullmatch(cell):
        return "0", zero[1] or zero[2]
    if len(cell) > 50 or not (found := _WITH_SIGN.fullmatch(cell)):
        return cell, ""
    marks = "".join(filter(None, found.group("lead", "inner", "middle", "trail")))
    if marks not in ("", "+", "-", "\u2212", "()"):
        return cell, ""
    return "-" * (marks not in ("", "+")) + found["number"], found["before"] or found["after"] or ""


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_THOUSANDS_SEPARATORS}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or is a usual marker of a missing value such as NA."""
    cell = cell.strip()
    return cell.lower() in _MISSING or (cell[0] in "#E" and bool(_ERROR_VALUE.fullmatch(cell)))


def is_number(cell: str, decimal: str) -> bool:
    """Return whether a cell is a number with this decimal mark."""
    matches = _NUMBER_PATTERNS[decimal].fullmatch
    return bool(matches(cell.strip()) or matches(split_sign(cell)[0]))


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return is_number(cell, ".") or is_number(cell, ",")


def plain_text(number: str, decimal: str) -> str:
    """Rewrite a number in Python's syntax, with the same digits."""
    return split_sign(number)[0].translate(_TO_PYTHON[decimal])


def to_number(cell: str, decimal: str) -> float:
    """Convert a cell to a number, or to NaN if it is not one."""
    # Then float() accepts the same syntax.
    if not cell.strip(_PLAIN_CHARACTERS[decimal]) and not cell.endswith("-"):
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


def cell_text(value: Any, decimal: str) -> str:
    """Write a value of a workbook or a Parquet file as the text of a cell."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)


def without_limit(cell: str) -> str:
    """Return the number of a cell such as <0.5, which a measuring device could only bound."""
    found = _LIMIT.match(cell)
    return cell[found.end() :] if found and looks_numeric(cell[found.end() :]) else cell


def escape_formula(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky and not looks_numeric(cell) and cell.strip() != "-" else cell
