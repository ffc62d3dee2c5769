"""Get a table's bytes from a file or from standard input, within the limits, and decode them."""

import gzip
import io
import sys
import zlib
from pathlib import Path

from rmbc.io.files import UserError, unicode_encoding

STDIN = Path("-")
MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
# The first bytes of a gzip file, and of an .xls or encrypted workbook.
_GZIP, _OLD_OFFICE = b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
_NOT_IN_WINDOWS_1252 = b"\x81\x8d\x8f\x90\x9d"

Record = tuple[int, list[str]]  # a line number, and the cells on that line


def display_name(path: Path) -> str:
    """Return the name of the input, for messages."""
    return "Standard input" if path == STDIN else str(path)


def file_stem(path: Path) -> str:
    """Return the input's name without its suffix and any .gz, to name the output folder."""
    if path == STDIN:
        return "stdin"
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def check_size(path: Path, size: int, state: str = "") -> None:
    """Raise an error if `size` exceeds MAX_BYTES. `state` follows the name in the message."""
    if size > MAX_BYTES:
        raise UserError(
            f"{display_name(path)}{state} is above the limit of 1 GiB. Fit a sample, or use the "
            "estimators in Python."
        )


def check_length(name: str, lines: int) -> None:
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
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def read_bytes(path: Path) -> bytes:
    """Read the whole input, and decompress it if its content is gzip, whatever its name."""
    content = _read_raw(path)
    check_size(path, len(content))
    if not content.startswith(_GZIP):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(
            f"{display_name(path)} is damaged or cut short ({error}). Get or compress it again."
        ) from error
    check_size(path, len(content), ", unpacked,")
    return content


def _as_windows_1252(content: bytes) -> str:
    """Decode any bytes. As in Windows, the five that have no letter become control characters."""
    text = content.decode("cp1252", "surrogateescape")
    for byte in _NOT_IN_WINDOWS_1252:
        text = text.replace(chr(0xDC00 + byte), chr(byte))
    return text


def decode(name: str, content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text, in the given encoding or else in the one that is detected."""
    if content.startswith(_OLD_OFFICE):
        raise UserError(
            f"{name} is an old .xls workbook, or one with a password. Save it as .xlsx or CSV."
        )
    check_length(name, max(content.count(b"\n"), content.count(b"\r")))
    chosen = encoding or unicode_encoding(content)
    if chosen is None:
        notes.append(
            "The file was read as Windows-1252. If its text looks wrong, set --encoding, for "
            "example to cp1250 or shift_jis."
        )
    try:
        text = content.decode(chosen) if chosen else _as_windows_1252(content)
    except (UnicodeDecodeError, LookupError) as error:
        raise UserError(f"{name} cannot be read as {chosen}: {error}. Set --encoding.") from error
    if "\0" in text:
        raise UserError(f"{name} is not text. Save it as CSV, or set --encoding.")
    return text.lstrip("\ufeff").rstrip("\x1a")
