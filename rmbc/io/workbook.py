"""Read one sheet of an Excel workbook as cells of text."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from rmbc.io import source
from rmbc.io.files import UserError

Record = tuple[int, list[str]]  # a line's number and its cells
# A cell takes two bytes as text, even if it is empty.
_BYTES_EACH = 2


def _text(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)


def _candidates(sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        if sheet.title.casefold() == wanted.casefold():  # as in Excel
            return [sheet]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return [sheets[int(wanted) - 1]]
    titles = ", ".join(sheet.title for sheet in sheets)
    raise UserError(f"--sheet: there is no sheet {wanted!r}. Choose from {titles}.")


def _filled_rows(path: Path, sheet: Any, decimal: str, skip: int) -> list[Record]:
    """Give the rows that are not empty, without the columns that are."""
    sheet.reset_dimensions()  # some programs store wrong ones
    rows: dict[int, dict[int, str]] = {}
    n_cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        n_cells += len(values) + 1
        source.refuse_if_large(path, _BYTES_EACH * n_cells, ", unpacked,")
        cells = {j: _text(value, decimal) for j, value in enumerate(values) if value is not None}
        if line > skip and "".join(cells.values()).strip():
            rows[line] = cells
    source.refuse_if_long(source.name_of(path), len(rows))
    places = sorted(set().union(*rows.values()))
    source.refuse_if_large(path, _BYTES_EACH * len(rows) * len(places), ", unpacked,")
    return [(line, [cells.get(j, "") for j in places]) for line, cells in rows.items()]


def _read(
    path: Path, content: bytes, wanted: str | None, decimal: str, skip: int, notes: list[str]
) -> list[Record]:
    import openpyxl  # noqa: PLC0415 (slow, and most tables are text)

    # zipfile never unpacks more than the size that a member declares.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    source.refuse_if_large(path, size, ", unpacked,")
    sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    for sheet in _candidates(sheets, wanted):
        if records := _filled_rows(path, sheet, decimal, skip):
            if wanted is None and len(sheets) > 1:
                others = ", ".join(other.title for other in sheets if other is not sheet)
                notes.append(f"Read the sheet {sheet.title}. --sheet chooses another: {others}.")
            return records
    return []


def read_sheet(
    path: Path, content: bytes, wanted: str | None, decimal: str, skip: int, notes: list[str]
) -> list[Record]:
    """Read the sheet `wanted`, or the first that shows any cells. A formula gives its value."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            return _read(path, content, wanted, decimal, skip, notes)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no class of its own for a bad file
        raise UserError(
            f"{source.name_of(path)} is an archive, but no sound .xlsx workbook ({error}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from error
