"""Read a sheet of an .xlsx workbook as records of text, as its export to CSV would have them.

openpyxl gives the cells' formats, which decide what a number means. The libraries that also read
.xls and .ods do not, so those kinds of file are refused.
"""

import functools
import io
import re
import warnings
import zipfile
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Any

from rmbc._findings import Finding, Remedy
from rmbc.io.cells import CURRENCY, cell_text
from rmbc.io.files import UserError
from rmbc.io.source import Record, check_length, check_size, display_name

# The first bytes of any zip archive, and of an .xls or encrypted workbook.
MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Towards the limit of size, a cell counts as two bytes of text, even if it is empty.
_BYTES_PER_CELL = 2
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[\s>/]")
_HIDDEN_TAG = re.compile(rb"<(?:\w+:)?(row|col) [^>]*hidden=.[1t]")
_HIDDEN = {b"row": "rows", b"col": "columns"}
# What a number's format shows as it stands, or not at all: text, padding and colours.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]')
_CODE_FORMAT = re.compile(r"[(#0][-#0() ]*0[-#0() ]*0")  # as for a postcode or a telephone number


@functools.cache
def _format_of(number_format: str) -> tuple[int, str, str]:
    """Return the power of ten by which a format scales, its percent sign, and a code's pattern."""
    first = re.sub(r"^\[.*?]", "", number_format.partition(";")[0])
    bare, pattern = _LITERAL.sub("", first), re.sub(r'[\\"]', "", first)
    thousands = len(bare.rstrip(" )")) - len(bare.rstrip(" )").rstrip(","))
    is_code = _CODE_FORMAT.fullmatch(pattern) and not re.fullmatch("#+0", pattern)
    return 2 * bare.count("%") - 3 * thousands, "%" * ("%" in bare), pattern if is_code else ""


@functools.cache
def _currency_of(number_format: str) -> str:
    found = re.search(CURRENCY, number_format.replace("[$", ""))
    return found[0] if found else ""


def _shown(cell: Any, decimal: str) -> str:
    """Return a cell as the sheet shows it, but with all its digits."""
    if type(value := cell.value) not in (int, float):
        return cell_text(value, decimal)
    power, sign, pattern = _format_of(cell.number_format)
    if power:
        return f"{Decimal(repr(value)).scaleb(power):f}{sign}".replace(".", decimal)
    if not pattern or value < 0 or value % 1:
        return cell_text(value, decimal)
    digits = list(str(int(value)).zfill(pattern.count("0")))
    filled = re.sub("[0#]", lambda _: digits.pop() if digits else "", pattern[::-1])
    return "".join(digits) + filled[::-1]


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
    raise UserError(f"There is no sheet {wanted!r}. Choose from {titles}.")


def _sheet_records(path: Path, sheet: Any, decimal: str, skip: int) -> list[Record]:
    """Return a sheet's records, without its empty rows and columns."""
    sheet.reset_dimensions()  # some programs store wrong dimensions
    rows: dict[int, dict[int, str]] = {}
    size, currencies = 0, dict[tuple[int, str], int]()  # the first line of each in each column
    for line, row in enumerate(sheet.iter_rows(), start=1):
        cells = {j: _shown(cell, decimal) for j, cell in enumerate(row) if cell.value is not None}
        # The file holds a text once, however many cells have it.
        size += _BYTES_PER_CELL * (len(row) + 1) + sum(len(x.encode()) for x in cells.values())
        check_size(path, size, ", unpacked,")
        if line > skip and any(cell and not cell.isspace() for cell in cells.values()):
            rows[line] = cells
            for j in (j for j in cells if type(row[j].value) in (int, float)):
                if found := _currency_of(row[j].number_format):
                    currencies.setdefault((j, found), line)
    counts = Counter(j for j, _ in currencies)
    for (j, currency), line in currencies.items():  # shown only where a column mixes them
        rows[line][j] += f" {currency}" * (counts[j] > 1)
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


def _refusal(path: Path, kind: str) -> UserError:
    return UserError(f"{display_name(path)} is {kind}. Save it as an ordinary .xlsx, or as CSV.")


def _read_workbook(
    path: Path, content: bytes, wanted: str | None, decimal: str, skip: int, notes: list[str]
) -> list[Record]:
    from openpyxl import load_workbook  # noqa: PLC0415 (slow, and most tables are text)

    if content.startswith(MAGIC[1]):
        raise _refusal(path, "an old .xls workbook, or one with a password")
    archive = zipfile.ZipFile(io.BytesIO(content))
    # zipfile never unpacks more than the size that a member declares.
    check_size(path, sum(member.file_size for member in archive.infolist()), ", unpacked,")
    if {"content.xml", "xl/workbook.bin"} & set(archive.namelist()):
        raise _refusal(path, "an OpenDocument file or a binary .xlsb workbook")
    if b"purl.oclc.org/ooxml/" in archive.read("_rels/.rels"):
        raise _refusal(path, "a Strict Open XML workbook")
    sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    for sheet in _candidate_sheets(sheets, wanted):
        records = _sheet_records(path, sheet, decimal, skip)
        xml = archive.read(sheet._worksheet_path)  # a read-only sheet tells neither of these
        if _FORMULA_TAG.search(xml):
            as_formulas = load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
            notes += _note_on_formulas(sheet, as_formulas)
        if records:
            if hidden := {_HIDDEN[tag] for tag in _HIDDEN_TAG.findall(xml)}:
                notes.append(f"The sheet's hidden {' and '.join(sorted(hidden))} were read too.")
            if wanted is None and len(sheets) > 1:
                others = ", ".join(other.title for other in sheets if other is not sheet)
                text = f"Read the sheet {sheet.title}."
                notes.append(Finding(text, Remedy.SHEET, when=f"For another ({others})"))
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
