"""Read a table as people save it: find its encoding, delimiter and header."""

import csv
import datetime
import gzip
import io
import itertools
import re
import sys
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rmbc.io.files import UserError, unicode_encoding

STDIN = Path("-")
MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
_GZIP = b"\x1f\x8b"
_DELIMITERS = {"\t": "tab", ";": ";", ",": ",", "|": "|", " ": "space"}
_SAMPLE_ROWS = 200
# Only so many rows are Python objects at a time, and the title and header lie among the first.
_BLOCK_ROWS = 10_000
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
Record = tuple[int, list[str]]  # a line's number and its cells
# A cell takes two bytes as text, even if it is empty.
_BYTES_EACH = 2
_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "?", "."}
GROUPING_SPACES = " \u00a0\u202f'\u2019"


@dataclass(frozen=True)
class Table:
    """A table's cells as they were written, with what was assumed in reading them."""

    names: list[str]
    columns: list[np.ndarray]  # of text
    lines: np.ndarray
    delimiter: str
    has_row_names: bool
    notes: list[str]


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{GROUPING_SPACES}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or one of the usual words for that."""
    return cell.strip().lower() in _MISSING


def is_number(cell: str, decimal: str) -> bool:
    """Tell whether a cell is a number with this decimal mark."""
    return _PATTERNS[decimal].fullmatch(cell.strip()) is not None


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return is_number(cell, ".") or is_number(cell, ",")


def name_of(path: Path) -> str:
    """Give what messages call the source."""
    return "Standard input" if path == STDIN else str(path)


def stem_of(path: Path) -> str:
    """Give the start of the output folder's name."""
    if path == STDIN:
        return "stdin"
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def refuse_if_large(path: Path, size: int, state: str = "") -> None:
    """Stop at more bytes than the limit."""
    if size > MAX_BYTES:
        raise UserError(
            f"{name_of(path)}{state} is above the limit of 1 GiB. Fit a sample, or use the "
            "estimators in Python."
        )


def refuse_if_long(name: str, lines: int) -> None:
    """Stop at more rows than the limit, beside a header."""
    if lines > MAX_ROWS + 1:
        raise UserError(f"{name} is above the limit of {MAX_ROWS:,} rows. Fit a sample.")


def _packed(path: Path) -> bytes:
    if path == STDIN:
        if sys.stdin is None or sys.stdin.isatty():
            raise UserError("Nothing is piped in. Give a file's name in place of '-'.")
        return sys.stdin.buffer.read(MAX_BYTES + 1)
    if not (path.is_file() or path.is_fifo()):
        raise UserError(f"{path} is not a file. Check the path.")
    refuse_if_large(path, path.stat().st_size)
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def read_bytes(path: Path) -> bytes:
    """Read a source whole. gzip is known by the content, whatever the name."""
    content = _packed(path)
    refuse_if_large(path, len(content))
    if not content.startswith(_GZIP):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(
            f"{name_of(path)} is damaged or cut short ({error}). Get or compress it again."
        ) from error
    refuse_if_large(path, len(content), ", unpacked,")
    return content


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
        refuse_if_large(path, _BYTES_EACH * n_cells, ", unpacked,")
        cells = {j: _text(value, decimal) for j, value in enumerate(values) if value is not None}
        if line > skip and "".join(cells.values()).strip():
            rows[line] = cells
    refuse_if_long(name_of(path), len(rows))
    places = sorted(set().union(*rows.values()))
    refuse_if_large(path, _BYTES_EACH * len(rows) * len(places), ", unpacked,")
    return [(line, [cells.get(j, "") for j in places]) for line, cells in rows.items()]


def _read(
    path: Path, content: bytes, wanted: str | None, decimal: str, skip: int, notes: list[str]
) -> list[Record]:
    import openpyxl  # noqa: PLC0415 (slow, and most tables are text)

    # zipfile never unpacks more than the size that a member declares.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    refuse_if_large(path, size, ", unpacked,")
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
            f"{name_of(path)} is an archive, but no sound .xlsx workbook ({error}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from error


def _decode(name: str, content: bytes, encoding: str | None, notes: list[str]) -> str:
    if content.startswith(_OLD_OFFICE):
        raise UserError(
            f"{name} is an old .xls workbook, or one with a password. Save it as .xlsx or CSV."
        )
    refuse_if_long(name, max(content.count(b"\n"), content.count(b"\r")))
    chosen = encoding or unicode_encoding(content)
    if chosen is None:
        chosen = "cp1252"
        notes.append("The file was read as Windows-1252. If its text looks wrong, set --encoding.")
    try:
        text = content.decode(chosen)
    except (UnicodeDecodeError, LookupError) as error:
        raise UserError(f"{name} cannot be read as {chosen}: {error}. Set --encoding.") from error
    if "\0" in text:
        raise UserError(f"{name} is not text. Save it as CSV, or set --encoding.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _lines(text: str) -> Iterator[str]:
    """Yield the lines a megabyte at a time, since a StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def _records(text: str, delimiter: str, skip: int) -> Iterator[Record]:
    """Yield the rows that are not empty."""
    lines = itertools.islice(_lines(text), skip, None)
    trimmed = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield skip + reader.line_num, cells
    except csv.Error as error:
        raise UserError(
            f"Line {skip + reader.line_num}: {error}. Look for an unclosed quote above."
        ) from error


def _usual_width(records: list[Record]) -> tuple[int, float]:
    """Give the commonest number of cells in the later rows, and its share."""
    later = records[len(records) // 2 :]
    [(width, count)] = Counter(len(cells) for _, cells in later).most_common(1)
    return width, count / len(later)


def _find_delimiter(text: str, skip: int, decimal: str | None) -> str:
    """Take the first delimiter that cuts the rows evenly and leaves a number."""
    head, even = text[:1_000_000], []
    for delimiter in _DELIMITERS:
        try:
            records = list(itertools.islice(_records(head, delimiter, skip), _SAMPLE_ROWS))
        except UserError:
            continue
        width, share = _usual_width(records) if records else (0, 0)
        if width < 2 or share < 0.6:
            continue
        even.append(delimiter)
        later = [cells for _, cells in records[len(records) // 2 :]]
        if delimiter == "," and all(re.fullmatch(r"\s*-?\d+(,\d+)?", ",".join(c)) for c in later):
            first = records[0][1]
            if decimal == "," or (len(first) == 1 and not looks_numeric(first[0])):
                return ";"  # one column with decimal commas
            if decimal is None and all(map(looks_numeric, first)):
                raise UserError(
                    f"Line {records[0][0]}: {','.join(first)!r} may be one number or two. "
                    "Set --decimal , for one, or --delimiter , for two."
                )
        if any(looks_numeric(cell) for cells in later for cell in cells):
            return delimiter
    return even[0] if even else ","


def _drop_title(records: list[Record], width: int, notes: list[str]) -> list[Record]:
    """Drop the lines above the header: those before it hold no row of data."""

    def filled(cells: list[str]) -> int:
        return sum(bool(cell.strip()) for cell in cells)

    numeric = [j for j in range(width) if _mostly_numeric(records, j, width)]
    first = next(
        (
            place
            for place, (_, cells) in enumerate(records)
            if len(cells) == width
            and numeric
            and 2 * sum(looks_numeric(cells[j]) for j in numeric) > len(numeric)
        ),
        0,
    )
    above = [filled(cells) for _, cells in records[:first]]
    # Of the lines above the numbers, the header is the first that is nearly full.
    used = max(filled(cells) for _, cells in records[first : first + _SAMPLE_ROWS])
    enough = max(min(used, width) - 1, min(width, 2))
    full = [place for place, count in enumerate(above) if count >= enough]
    start = min(full, key=lambda place: (above[place] < max(above), place)) if full else first
    if width == 1:
        start = max(first - 1, 0)
    if any(
        looks_numeric(cell) for _, cells in records[:start] if len(cells) == width for cell in cells
    ):
        return records
    if start:
        notes.append(f"Skipped the title above line {records[start][0]}.")
    return records[start:]


def _mostly_numeric(records: list[Record], column: int, width: int) -> bool:
    cells = [row[column] for _, row in records[1:_SAMPLE_ROWS] if len(row) == width]
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(looks_numeric, present)) > len(present)


def _has_header(records: list[Record], width: int) -> bool:
    line, first = records[0]
    if len(first) == width - 1:
        return True
    numeric = [j for j in range(min(width, len(first))) if _mostly_numeric(records, j, width)]
    worded = [j for j in numeric if not looks_numeric(first[j]) and not is_missing(first[j])]
    numbers = [first[j].strip() for j in numeric if looks_numeric(first[j])]
    # Names such as 0, 1, 2 or 2019, 2020 count up, above data that are not whole numbers.
    whole = [int(text) for text in numbers if re.fullmatch(r"[0-9]{1,9}", text)]
    counting = len(whole) == len(numbers) > 1 and whole == list(
        range(whole[0], whole[0] + len(whole))
    )
    fractional = any(re.search(r"\d[.,]\d", cell) for _, cells in records[1:3] for cell in cells)
    if (worded and numbers) or (counting and fractional):
        odd = first[worded[0] if worded else numeric[-1]]
        raise UserError(
            f"Line {line} may be names or data: it has {odd!r} "
            "in a column of numbers. Set --header yes or --header no."
        )
    return not numbers


def _unique_names(given: list[str]) -> list[str]:
    names: list[str] = []
    for place, text in enumerate(given, start=1):
        name = text.strip() or f"column_{place}"
        while name in names:
            name += f"_{place}"
        names.append(name)
    return names


def _split(
    text: str, delimiter: str | None, decimal: str | None, skip: int | None
) -> tuple[Iterator[Record], str, int | None]:
    """Give a text's records, its delimiter, and the lines above the table if those are known."""
    if skip is None and (declared := re.match(r'"?sep=(.)"?\s*[\r\n]', text)):  # Excel's own hint
        delimiter, skip = delimiter or declared[1], 1
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _find_delimiter(text, skip or 0, decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise UserError(f"--delimiter takes one character, tab or space, not {delimiter!r}.")
    return _records(text, delimiter, skip or 0), delimiter, skip


def _check_width(records: list[Record], width: int) -> None:
    for number, cells in records:
        if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
            raise UserError(
                f"Line {number} has {len(cells)} cells where most have {width}. Mend it, or set "
                "--delimiter, or --skip for the lines above the table."
            )


def _by_column(records: Iterable[Record], width: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give the records' lines, and their cells as compact columns."""
    rest, lines, end = iter(records), [], 0
    columns = [np.empty(0, np.dtypes.StringDType())] * width
    while block := list(itertools.islice(rest, _BLOCK_ROWS)):
        _check_width(block, width)
        lines.append(np.array([number for number, _ in block], np.int32))
        start, end = end, end + len(block)
        for j, column in enumerate(columns):
            # Joining a piece for each block would leave the heap with holes of the table's size.
            if end > len(column):
                columns[j] = np.empty(start + end, column.dtype)
                columns[j][:start] = column[:start]
            columns[j][start:end] = [cells[j] for _, cells in block]
    return np.concatenate(lines), [column[:end] for column in columns]


def _is_blank(column: np.ndarray) -> bool:
    return not any(map(str.strip, column))


def read_table(
    path: Path,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip: int | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a table of text, or a workbook. Each option that is None is found from the file."""
    notes: list[str] = []
    name, content = name_of(path), read_bytes(path)
    if content.startswith(_ZIP):
        rest = iter(read_sheet(path, content, sheet, decimal or ".", skip or 0, notes))
        delimiter = ";" if decimal == "," else ","
    elif sheet is not None:
        raise UserError(f"{name} is not an .xlsx workbook. Leave out --sheet.")
    else:
        text = _decode(name, content, encoding, notes)
        del content  # up to a gigabyte
        rest, delimiter, skip = _split(text, delimiter, decimal, skip)
    if not (records := list(itertools.islice(rest, _BLOCK_ROWS))):
        raise UserError(f"{name} has no rows of data. Check the file.")
    width, _ = _usual_width(records[:_SAMPLE_ROWS])
    if skip is None:
        records = _drop_title(records, width, notes)
    given = [""] * width
    if _has_header(records, width) if header is None else header:
        (line, given), *records = records
        if len(given) != width - 1:
            _check_width([(line, given)], width)
    else:
        notes.append("There is no header, so the columns are named by their place.")
    if not (records := records or list(itertools.islice(rest, 1))):
        raise UserError(f"{name} has no rows of data. Check the file.")
    lines, columns = _by_column(itertools.chain(records, rest), width)
    if len(given) == width - 1:
        # R leaves out the name above its row names; other programs end each row with a delimiter.
        given = [*given, ""] if _is_blank(columns[-1]) else ["", *given]
    has_row_names = not given[0].strip() and any(name.strip() for name in given)
    kept = [j for j in range(width) if given[j].strip() or not _is_blank(columns[j])]
    names = _unique_names([given[j] for j in kept])
    return Table(
        names, [columns[j] for j in kept], lines, delimiter, has_row_names and kept[0] == 0, notes
    )
