"""Read a user's table into columns of text, detecting its encoding, delimiter and header.

The table may be delimited text, an .xlsx workbook or Parquet, gzipped or not, from a file or from
standard input. `read_table`, at the end, is the entry point. Above it are the functions that split
text into records, and then those that find the header.
"""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rmbc._findings import Finding, Remedy
from rmbc.io import source, workbook
from rmbc.io.cells import is_missing, looks_numeric
from rmbc.io.files import UserError
from rmbc.io.parquet import is_parquet, read_parquet
from rmbc.io.source import Record

_DELIMITERS = {"\t": "tab", ";": ";", ",": ",", "|": "|", " ": "space"}
_BAD_NUMBER = re.compile(r"^\s*(#\w|[-+]?inf(inity)?\s*$|[-+<>~]?\d(?!/))|\d[.,]\d", re.IGNORECASE)
# The layout is detected from this many rows.
_SAMPLE_ROWS = 200
# Only this many rows are Python objects at a time. The title and header must be in the first block.
_BLOCK_ROWS = 10_000
_END = "\0"  # follows the last line, so that an unclosed quote swallows it. No text has it.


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
        Each row's line number in the file, for messages. Parquet rows are numbered from 1.
    delimiter : str
        The file's delimiter, or for a workbook one that suits its decimal mark.
    roles : dict of int to str
        What a column is, by index, if the file's structure shows that it is no measurement.
    notes : list of str
        Messages for the user about what was assumed in reading the file.
    """

    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    delimiter: str
    roles: dict[int, str]
    notes: list[str]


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
    reader = csv.reader(
        itertools.chain(trimmed, [_END]), delimiter=delimiter, skipinitialspace=True
    )
    for cells in reader:
        line = skip + reader.line_num
        if cells and cells[-1].endswith(_END):
            *before, rest = cells
            first, *swallowed = list(_lines(rest[:-1])) or [""]
            line -= 1 + len(swallowed)
            if any(map(str.strip, swallowed)):
                raise UserError(f"Line {line} has an unclosed quote. Close it, or remove it.")
            cells = [*before, first.rstrip("\r\n")]
        if "".join(cells).strip():
            yield line, cells


@contextlib.contextmanager
def _fields_of_any_length() -> Iterator[None]:
    limit = csv.field_size_limit(source.MAX_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _usual_width(records: list[Record]) -> tuple[int, float]:
    """Return the most common width among the later records, and the fraction that have it."""
    later = records[len(records) // 2 :]
    [(width, count)] = Counter(len(cells) for _, cells in later).most_common(1)
    return width, count / len(later)


def _first_records(text: str, delimiter: str, skip: int) -> list[Record]:
    """Return the first records, up to an unclosed quote or a million cells."""
    records, n_cells = [], 0
    with contextlib.suppress(UserError):
        for record in itertools.islice(_text_records(text, delimiter, skip), _SAMPLE_ROWS):
            records.append(record)
            if (n_cells := n_cells + len(record[1])) > 1_000_000:
                break
    return records


def _find_delimiter(text: str, skip: int, decimal: str | None) -> str:
    """Return the first delimiter that gives most rows the same width, with some numeric cell."""
    consistent = []
    for delimiter in _DELIMITERS:
        records = _first_records(text, delimiter, skip)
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
                problem = f"Line {records[0][0]}: {','.join(first)!r} may be one number or two."
                raise UserError(Finding(problem, Remedy.DECIMAL))
        if any(looks_numeric(cell) and "(" not in cell for cells in later for cell in cells):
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
    if not numeric:
        return records
    for _ in range(2):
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
        problem = f"Line {line} may be names or data: it has {odd!r} in a column of numbers."
        raise UserError(Finding(problem, Remedy.HEADER))
    return not numbers


def _unique_names(given: list[str]) -> list[str]:
    names: list[str] = []
    for position, text in enumerate(given, start=1):
        name = text.strip() or f"column_{position}"
        while name in names:
            name += f"_{position}"
        names.append(name)
    return names


def unused_name(name: str, taken: Container[str]) -> str:
    """Return the name for a column of ours, with the prefix "rmbc_" if the user has that name."""
    while name in taken:
        name = f"rmbc_{name}"
    return name


def _split_text(
    text: str, delimiter: str | None, decimal: str | None, skip: int | None
) -> tuple[Iterator[Record], str, int | None]:
    """Return a text's records, its delimiter, and the number of lines above the table if known."""
    if skip is None and (declared := re.match(r'"?sep=(.)"?\s*[\r\n]', text)):  # Excel's hint
        delimiter, skip = delimiter or declared[1], 1
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _find_delimiter(text, skip or 0, decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise UserError(f"The delimiter must be one character, tab or space, not {delimiter!r}.")
    return _text_records(text, delimiter, skip or 0), delimiter, skip


def _check_width(records: list[Record], width: int) -> None:
    for number, cells in records:
        if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
            problem = f"Line {number} has {len(cells)} cells where most have {width}."
            raise UserError(Finding(problem, "fix it", Remedy.DELIMITER, Remedy.SKIP))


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


@_fields_of_any_length()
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
    name, content = source.display_name(path), source.read_bytes(path)
    suiting_decimal = ";" if decimal == "," else ","
    if is_parquet(content):
        given, columns, roles = read_parquet(path, content, decimal or ".")
        lines = np.arange(1, len(columns[0]) + 1)
        return Table(_unique_names(given), columns, lines, suiting_decimal, roles, notes)
    if content.startswith(workbook.MAGIC):
        rest = iter(workbook.read_sheet(path, content, sheet, decimal or ".", skip or 0, notes))
        delimiter = suiting_decimal
    elif sheet is not None:
        raise UserError(f"{name} is not an .xlsx workbook, so it has no sheets to choose from.")
    else:
        text = source.decode(name, content, encoding, notes)
        del content  # up to a gigabyte
        rest, delimiter, skip = _split_text(text, delimiter, decimal, skip)
    if not (records := list(itertools.islice(rest, _BLOCK_ROWS))):
        raise UserError(f"{name} has no rows of data. Check the file.", *notes)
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
        raise UserError(f"{name} has no rows of data. Check the file.", *notes)
    lines, columns = _to_columns(itertools.chain(records, rest), width)
    if len(given) == width - 1:
        # R leaves out the name above its row names; other programs end each row with a delimiter.
        given = [*given, ""] if _is_blank(columns[-1]) else ["", *given]
    has_row_names = not given[0].strip() and any(name.strip() for name in given)
    kept = [j for j in range(width) if given[j].strip() or not _is_blank(columns[j])]
    names = _unique_names([given[j] for j in kept])
    roles = {0: "row names"} if has_row_names and kept[0] == 0 else {}
    return Table(names, [columns[j] for j in kept], lines, delimiter, roles, notes)
