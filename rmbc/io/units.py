"""Read a column whose numbers are written with a unit, as in 39.1 mm."""

import re
from collections import Counter

import numpy as np

from rmbc.io.cells import looks_numeric, without_limit
from rmbc.io.files import UserError
from rmbc.io.table import Table

_WITH_UNIT = re.compile(
    r"(?P<number>[^°\w]*\d[\d.,\s']*?)(?P<gap>\s?)(?P<unit>°?[^\W\d_][\w/]{0,11})"
)
_NEEDS_NO_UNIT = re.compile(r"0|-1|-?99+")  # zero, and codes for a missing value
_CASE_MATTERS = re.compile(r"M[A-Z]|.B\b")  # MW is not mW, and GB is not Gb
_ORDINALS = {"st", "nd", "rd", "th"}


def _split(cell: str) -> re.Match[str] | None:
    found = _WITH_UNIT.fullmatch(cell.strip())
    if not found or looks_numeric(cell) or found["unit"] in _ORDINALS:
        return None
    return found if looks_numeric(without_limit(found["number"])) else None


def _unit(found: re.Match[str]) -> str:
    """Return the unit in one spelling, such as kg for Kg and year for years."""
    unit = found["unit"].removesuffix("s") if found["unit"][2:] else found["unit"]
    return unit if _CASE_MATTERS.match(unit) else unit.lower()


def has_units(cells: list[str]) -> bool:
    """Return whether most of these cells, none of which is missing, share a unit."""
    found = list(filter(None, map(_split, cells)))
    counts = Counter(map(_unit, found))
    are_names = len(counts) > 1 and not all(each["gap"] or each["unit"][1:] for each in found)
    return bool(counts) and not are_names and 2 * max(counts.values()) >= len(cells)  # as 1A, 1B


def without_unit(table: Table, index: int) -> tuple[np.ndarray, str]:
    """Return a column's cells without their unit, and that unit. All must have the same."""
    cells, lines = table.columns[index].copy(), dict[str, int]()
    for row, cell in enumerate(table.columns[index]):
        if found := _split(cell):
            cells[row] = found["number"]
            lines.setdefault(_unit(found), table.lines[row])
        elif looks_numeric(cell) and not _NEEDS_NO_UNIT.fullmatch(cell.strip()):
            lines.setdefault("no unit", table.lines[row])
    if len(lines) > 1:
        raise mixed_units(table.names[index], lines)
    return cells, next(iter(lines))


def mixed_units(column: str, lines: dict[str, int]) -> UserError:
    """Return the error for a column with several units, given the first line of each."""
    where = " and ".join(
        f"{unit} on line {lines[unit]}" for unit in sorted(lines, key=lines.__getitem__)[:2]
    )
    return UserError(f"Column {column!r} has {where}. Convert it to one unit.")
