"""Read a user's table into columns of text, detecting its encoding, delimiter and header.

The table may be delimited text, an .xlsx workbook or Parquet, gzipped or not, from a file or from
standard input. `read_table`, at the end, is the entry point. Above it, in order, are the functions
that read the bytes, read a workbook or Parquet, split text into records, and find the header.
"""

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

from rmbc.io.cells import is_missing, looks_numeric
from rmbc.io.files import UserError, unicode_encoding

STDIN = Path("-")
MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
# The first bytes of a gzip file, an .xlsx workbook, and an .xls or encrypted workbook.
_PARQUET = b"PAR1"  # its first and its last bytes
_GZIP, _ZIP, _OLD_OFFICE = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Towards MAX_BYTES, a workbook's cell counts as two bytes of text, even if it is empty.
_BYTES_PER_CELL = 2
_DELIMITERS = {"\t": "tab", ";": ";", ",": ",", "|": "|", " ": "space"}
_BAD_NUMBER = re.compile(r"^\s*(#\w|[-+]?inf(inity)?\s*$|[-+<>~]?\d(?!/))|\d[.,]\d", re.IGNORECASE)
# The layout is detected from this many rows.
_SAMPLE_ROWS = 200
# Only this many rows are Python objects at a time. The title and header must be in the first block.
_BLOCK_ROWS = 10_000

Record = tuple[int, list[str]]  # a line number, and the cells on that line


@dataclass(frozen=True)
class Table:
    """A table's cells as text, exactly as they were written.

    Attributes
    ----------
    names : list of str
        The columns' names, made unique.
    columns : list of ndarray
        One array of strings for each column.
    lines : ndarray of shape (n_rows,)
        Each row's line number in the file, for messages.
    delimiter : str
        The file's delimiter, or for a workbook one that suits its decimal mark.
    has_row_names : bool
        Whether the first column has no name while others do, as when R writes row names.
    notes : list of str
        Messages for the user about what was assumed in reading the file.
    """

    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    delimiter: str
    has_row_names: bool
    notes: list[str]


def _display_name(path: Path) -> str:
    """Return the name of the input, for messages."""
    return "Standard input" if path == STDIN else str(path)


def file_stem(path: Path) -> str:
    """Return the input's name without its suffix and any .gz, to name the output folder."""
    if path == STDIN:
        return "stdin"
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def _check_size(path: Path, size: int, state: str = "") -> None:
    """Raise an error if `size` exceeds MAX_BYTES. `state` follows the name in the message."""
    if size > MAX_BYTES:
        raise UserError(
            f"{_display_name(path)}{state} is above the limit of 1 GiB. Fit a sample, or use the "
            "estimators in Python."
        )


def _check_length(name: str, lines: int) -> None:
    """Raise an error if there are more lines than MAX_ROWS and a header."""
    if lines > MAX_ROWS + 1:
        raise UserError(f"{name} is above the limit of {MAX_ROWS:,} rows. Fit a sample.")


def _read_raw(path: Path) -> bytes:
    if path == STDIN:
        if sys.stdin is None or sys.stdin.isatty():
            raise UserError("Nothing is piped in. Give a file's name in place of '-'.")
        return sys.stdin.buffer.read(MAX_BYTES + 1)
    if not (path.is_file() or path.is_fifo()):
        raise UserError(f"{path} is not a file. Check the path.")
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def _read_bytes(path: Path) -> bytes:
    """Read the whole input, and decompress it if its content is gzip, whatever its name."""
    content = _read_raw(path)
    _check_size(path, len(content))
    if not content.startswith(_GZIP):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(
            f"{_display_name(path)} is damaged or cut short ({error}). Get or compress it again."
        ) from error
    _check_size(path, len(content), ", unpacked,")
    return content


def _cell_text(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)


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
        _check_size(path, _BYTES_PER_CELL * n_cells, ", unpacked,")
        cells = {
            j: _cell_text(value, decimal) for j, value in enumerate(values) if value is not None
        }
        if line > skip and "".join(cells.values()).strip():
            rows[line] = cells
    _check_length(_display_name(path), len(rows))
    indices = sorted(set().union(*rows.values()))
    _check_size(path, _BYTES_PER_CELL * len(rows) * len(indices), ", unpacked,")
    return [(line, [cells.get(j, "") for j in indices]) for line, cells in rows.items()]


def _read_workbook(
    path: Path, content: bytes, wanted: str | None, decimal: str, skip: int, notes: list[str]
) -> list[Record]:
    import openpyxl  # noqa: PLC0415 (slow, and most tables are text)

    # zipfile never unpacks more than the size that a member declares.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    _check_size(path, size, ", unpacked,")
    sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    for sheet in _candidate_sheets(sheets, wanted):
        if records := _sheet_records(path, sheet, decimal, skip):
            if wanted is None and len(sheets) > 1:
                others = ", ".join(other.title for other in sheets if other is not sheet)
                notes.append(f"Read the sheet {sheet.title}. --sheet chooses another: {others}.")
            return records
    return []


def _read_sheet(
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
            f"{_display_name(path)} is an archive, but not a valid .xlsx workbook ({error}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from error


def _read_parquet(path: Path, content: bytes, decimal: str) -> Table:
    """Read a Parquet file. Its rows are numbered from 1 in place of lines."""
    name = _display_name(path)
    try:
        import pyarrow as pa  # noqa: PLC0415 (optional)
        from pyarrow import parquet  # noqa: PLC0415
    except ImportError as error:
        raise UserError(
            f"{name} is a Parquet file, which needs the extra rmbc[parquet]. Install that, or run: "
            "pip install pyarrow"
        ) from error
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        n_rows, groups = file.metadata.num_rows, range(file.metadata.num_row_groups)
        _check_length(name, n_rows + 1)
        size = sum(file.metadata.row_group(group).total_byte_size for group in groups)
        _check_size(path, max(size, 8 * n_rows * file.metadata.num_columns), ", unpacked,")
        stored, columns = file.read(), []
        for column in stored.columns:
            mark = decimal if pa.types.is_decimal(column.type) else "."
            cells = (_cell_text(value, decimal).replace(".", mark) for value in column.to_pylist())
            columns.append(np.array(list(cells), np.dtypes.StringDType()))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise UserError(f"{name} is not a valid Parquet file ({error}). Write it again.") from error
    if not (n_rows and columns):
        raise UserError(f"{name} has no rows of data. Check the file.")
    names, delimiter = _unique_names(stored.column_names), ";" if decimal == "," else ","
    return Table(names, columns, np.arange(1, n_rows + 1), delimiter, False, [])


def _decode(name: str, content: bytes, encoding: str | None, notes: list[str]) -> str:
    if content.startswith(_OLD_OFFICE):
        raise UserError(
            f"{name} is an old .xls workbook, or one with a password. Save it as .xlsx or CSV."
        )
    _check_length(name, max(content.count(b"\n"), content.count(b"\r")))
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
    """Yield the lines. A StringIO takes four bytes a character, so use one for each megabyte."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def _text_records(text: str, delimiter: str, skip: int) -> Iterator[Record]:
    """Yield the non-empty records after the first `skip` lines."""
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
    """Return the most common width among the later records, and the fraction that have it."""
    later = records[len(records) // 2 :]
    [(width, count)] = Counter(len(cells) for _, cells in later).most_common(1)
    return width, count / len(later)


def _find_delimiter(text: str, skip: int, decimal: str | None) -> str:
    """Return the first delimiter that gives most rows the same width, with some numeric cell."""
    head, consistent = text[:1_000_000], []
    for delimiter in _DELIMITERS:
        try:
            records = list(itertools.islice(_text_records(head, delimiter, skip), _SAMPLE_ROWS))
        except UserError:
            continue
        width, fraction = _usual_width(records) if records else (0, 0)
        if width < 2 or fraction < 0.6:
            continue
        consistent.append(delimiter)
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
    return consistent[0] if consistent else ","


def _without_comments(records: list[Record], width: int, notes: list[str]) -> list[Record]:
    """Drop the lines at the top that start with #. The last may be the header, as from NumPy."""
    count = next((i for i, (_, cells) in enumerate(records) if not cells[0].startswith("#")), 0)
    if not count or any(cells[0].startswith("#") for _, cells in records[count:_SAMPLE_ROWS]):
        return records  # there are none, or # starts some values
    (line, cells), rest = records[count - 1], records[count:]
    name = cells[0].lstrip("# ")
    names = cells[1:] if not name and len(cells) == width + 1 else [name or cells[0], *cells[1:]]
    if len(cells) == width and 2 * sum(map(looks_numeric, cells)) >= width:
        return records  # a row of data whose first value starts with #
    if len(names) == width and any(map(looks_numeric, rest[0][1])):
        count, rest = count - 1, [(line, names), *rest]
    if count:
        notes.append(f"Skipped the comments above line {rest[0][0]}.")
    return rest


def _without_units(records: list[Record], width: int, notes: list[str]) -> list[Record]:
    """Drop up to two lines of units or descriptions from the records below the header."""
    numeric = [j for j in range(width) if _mostly_numeric(records, j, width)]
    for _ in range(2 if numeric else 0):
        line, cells = records[0]
        present = [cells[j] for j in numeric if j < len(cells) and not is_missing(cells[j])]
        if any(map(looks_numeric, present)):
            break
        # A row of data with a bad number must not pass for units.
        later = {cell for _, row in records[1:_SAMPLE_ROWS] for cell in row if not is_missing(cell)}
        is_data = any(map(_BAD_NUMBER.search, present))
        if is_data or later.intersection(cells) or 2 * len(present) < len(numeric):
            break
        notes.append(f"Skipped line {line}, which seems to give units: {', '.join(present):.80}.")
        records = records[1:]
    return records


def _drop_title(records: list[Record], width: int, notes: list[str]) -> list[Record]:
    """Drop the lines above the header, unless one of them could be a row of data."""

    def filled(cells: list[str]) -> int:
        return sum(bool(cell.strip()) for cell in cells)

    numeric = [j for j in range(width) if _mostly_numeric(records, j, width)]
    first = next(
        (
            i
            for i, (_, cells) in enumerate(records)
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
    full = [i for i, count in enumerate(above) if count >= enough]
    start = min(full, key=lambda i: (above[i] < max(above), i)) if full else first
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
    n_rows = _SAMPLE_ROWS if width <= 500 else 20
    cells = [row[column] for _, row in records[1:n_rows] if len(row) == width]
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(looks_numeric, present)) > len(present)


def _has_header(records: list[Record], width: int) -> bool:
    """Return whether the first record holds names. Raise an error if that is ambiguous."""
    line, first = records[0]
    if len(first) == width - 1:
        return True
    numeric = [j for j in range(min(width, len(first))) if _mostly_numeric(records, j, width)]
    with_text = [j for j in numeric if not looks_numeric(first[j]) and not is_missing(first[j])]
    numbers = [first[j].strip() for j in numeric if looks_numeric(first[j])]
    # Consecutive integers above fractional data, as in 0, 1, 2 or 2019, 2020, may be names.
    whole = [int(text) for text in numbers if re.fullmatch(r"[0-9]{1,9}", text)]
    counting = len(whole) == len(numbers) > 1 and whole == list(
        range(whole[0], whole[0] + len(whole))
    )
    fractional = any(re.search(r"\d[.,]\d", cell) for _, cells in records[1:3] for cell in cells)
    if (with_text and numbers) or (counting and fractional):
        odd = first[with_text[0] if with_text else numeric[-1]]
        raise UserError(
            f"Line {line} may be names or data: it has {odd!r} "
            "in a column of numbers. Set --header yes or --header no."
        )
    return not numbers


def _unique_names(given: list[str]) -> list[str]:
    names: list[str] = []
    for position, text in enumerate(given, start=1):
        name = text.strip() or f"column_{position}"
        while name in names:
            name += f"_{position}"
        names.append(name)
    return names


def _split_text(
    text: str, delimiter: str | None, decimal: str | None, skip: int | None
) -> tuple[Iterator[Record], str, int | None]:
    """Return a text's records, its delimiter, and the number of lines above the table if known."""
    if skip is None and (declared := re.match(r'"?sep=(.)"?\s*[\r\n]', text)):  # Excel's hint
        delimiter, skip = delimiter or declared[1], 1
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _find_delimiter(text, skip or 0, decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise UserError(f"--delimiter takes one character, tab or space, not {delimiter!r}.")
    return _text_records(text, delimiter, skip or 0), delimiter, skip


def _check_width(records: list[Record], width: int) -> None:
    for number, cells in records:
        if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
            raise UserError(
                f"Line {number} has {len(cells)} cells where most have {width}. Fix it, or set "
                "--delimiter, or --skip for the lines above the table."
            )


def _to_columns(records: Iterable[Record], width: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the records' line numbers, and their cells as one compact array for each column."""
    rest, lines, end = iter(records), [], 0
    columns = [np.empty(0, np.dtypes.StringDType())] * width
    while block := list(itertools.islice(rest, _BLOCK_ROWS)):
        _check_width(block, width)
        lines.append(np.array([number for number, _ in block], np.int32))
        start, end = end, end + len(block)
        for j, column in enumerate(columns):
            # Grow by doubling. Concatenating blocks would leave heap holes of the table's size.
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
    """Read delimited text or a workbook. Each option that is None is detected from the file."""
    notes: list[str] = []
    name, content = _display_name(path), _read_bytes(path)
    if content.startswith(_PARQUET) and (content.endswith(_PARQUET) or b"\0" in content[:1000]):
        return _read_parquet(path, content, decimal or ".")
    if content.startswith(_ZIP):
        rest = iter(_read_sheet(path, content, sheet, decimal or ".", skip or 0, notes))
        delimiter = ";" if decimal == "," else ","
    elif sheet is not None:
        raise UserError(f"{name} is not an .xlsx workbook. Leave out --sheet.")
    else:
        text = _decode(name, content, encoding, notes)
        del content  # up to a gigabyte
        rest, delimiter, skip = _split_text(text, delimiter, decimal, skip)
    if not (records := list(itertools.islice(rest, _BLOCK_ROWS))):
        raise UserError(f"{name} has no rows of data. Check the file.")
    width, _ = _usual_width(records[:_SAMPLE_ROWS])
    if skip is None:
        records = _drop_title(_without_comments(records, width, notes), width, notes)
    given = [""] * width
    if _has_header(records, width) if header is None else header:
        (line, given), *records = records
        if len(given) != width - 1:
            _check_width([(line, given)], width)
        records = _without_units(records, width, notes)
    else:
        notes.append("There is no header, so the columns are named by their place.")
    if not (records := records or list(itertools.islice(rest, 1))):
        raise UserError(f"{name} has no rows of data. Check the file.")
    lines, columns = _to_columns(itertools.chain(records, rest), width)
    if len(given) == width - 1:
        # R leaves out the name above its row names; other programs end each row with a delimiter.
        given = [*given, ""] if _is_blank(columns[-1]) else ["", *given]
    has_row_names = not given[0].strip() and any(name.strip() for name in given)
    kept = [j for j in range(width) if given[j].strip() or not _is_blank(columns[j])]
    names = _unique_names([given[j] for j in kept])
    return Table(
        names, [columns[j] for j in kept], lines, delimiter, has_row_names and kept[0] == 0, notes
    )
