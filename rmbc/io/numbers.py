"""Numbers as people write them."""

import contextlib
import math
import re

import numpy as np

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "?", "."}
_CLASS_NAMES = {"none", "null", "-"}  # missing as numbers, but names that classes do have
_SPACES = " \u00a0\u202f'\u2019"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {mark: f"0123456789+-eE{mark}" for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(other + _SPACES), mark: ".", "\u2212": "-"})
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or one of the usual words for that."""
    return cell.strip().lower() in _MISSING


def is_known_class(cell: str) -> bool:
    """Tell whether a cell names a class."""
    return not is_missing(cell) or cell.strip().lower() in _CLASS_NAMES


def is_number(cell: str, decimal: str) -> bool:
    """Tell whether a cell is a number with this decimal mark."""
    return _PATTERNS[decimal].fullmatch(cell.strip()) is not None


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return is_number(cell, ".") or is_number(cell, ",")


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
