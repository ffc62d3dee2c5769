"""Read a sheet of an .xlsx workbook as records of text."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from rmbc.io.cells import cell_text
from rmbc.io.files import UserError
from rmbc.io.source import Record, check_length, check_size, display_name

MAGIC = b"PK\x03\x04"  # the first bytes of any zip archive
# Towards the limit of size, a cell counts as two bytes of text, even if it is empty.
_BYTES_PER_CELL = 2
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[\s>/]")


def _candidate_sheets(sheets: list[Any], wanted: str | None) -> list[Any]:
    """Return the sheet that `wanted` names or numbers, or all visible sheets if it is None."""
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        if sheet.title.casefold() == wanted.casefold():  # Excel ignores case too
            return [sheet]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return [sheets[int(wanted) - 1]]
    titles = ", ".join(sheet.title for sheet in sheets)
    raise UserError(f"--sheet: there is no sheet {wanted!r}. Choose from {titles}.")


def _sheet_records(path: Path, sheet: Any, decimal: str, skip: int) -> list[Record]:
    """Return a sheet's records, without its empty rows and columns."""
    sheet.reset_dimensions()  # some programs store wrong dimensions
    rows: dict[int, dict[int, str]] = {}
    n_cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        n_cells += len(values) + 1
        check_size(path, _BYTES_PER_CELL * n_cells, ", unpacked,")
        cells = {
            j: cell_text(value, decimal) for j, value in enumerate(values) if value is not None
        }
        if line > skip and "".join(cells.values()).strip():
            rows[line] = cells
    check_length(display_name(path), len(rows))
    indices = sorted(set().union(*rows.values()))
    check_size(path, _BYTES_PER_CELL * len(rows) * len(indices), ", unpacked,")
    return [(line, [cells.get(j, "") for j in indices]) for line, cells in rows.items()]


def _note_on_formulas(sheet: Any, as_formulas: Any) -> list[str]:
    """Return a note if some formulas have no value, as in a workbook that a script wrote."""
    as_formulas.reset_dimensions()
    # A formula whose value is empty text has another type than "n".
    places = [
        formula.coordinate
        for rows in zip(sheet.iter_rows(), as_formulas.iter_rows(), strict=True)
        for cell, formula in zip(*rows, strict=True)
        if formula.data_type == "f" and cell.value is None and cell.data_type == "n"
    ]
    if not places:
        return []
    return [
        f"Formulas with no stored value were read as missing: {len(places):,}, the first in cell "
        f"{places[0]}. To compute them, open the workbook in a spreadsheet program and save it."
    ]


def _read_workbook(
    path: Path, content: bytes, wanted: str | None, decimal: str, skip: int, notes: list[str]
) -> list[Record]:
    from openpyxl import load_workbook  # noqa: PLC0415 (slow, and most tables are text)

    # zipfile never unpacks more than the size that a member declares.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), ", unpacked,")
        has_formulas = any(_FORMULA_TAG.search(archive.read(name)) for name in archive.namelist())
    sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    for sheet in _candidate_sheets(sheets, wanted):
        records = _sheet_records(path, sheet, decimal, skip)
        if has_formulas:
            as_formulas = load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
            notes += _note_on_formulas(sheet, as_formulas)
        if records:
            if wanted is None and len(sheets) > 1:
                others = ", ".join(other.title for other in sheets if other is not sheet)
                notes.append(f"Read the sheet {sheet.title}. --sheet chooses another: {others}.")
            return records
    return []


def read_sheet(
    path: Path, content: bytes, wanted: str | None, decimal: str, skip: int, notes: list[str]
) -> list[Record]:
    """Read the sheet `wanted`, or the first visible one with cells. Formulas give their values."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about unsupported styles and extensions
            return _read_workbook(path, content, wanted, decimal, skip, notes)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no single exception for a bad file
        raise UserError(
            f"{display_name(path)} is an archive, but not a valid .xlsx workbook ({error}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from error
