"""Get a table's bytes from a file or from standard input, within the limits, and decode them."""

import gzip
import io
import math
import sys
import zlib
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from rmbc._findings import Finding, Remedy
from rmbc.io.files import UserError

STDIN = Path("-")
MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
_GZIP = b"\x1f\x8b"  # the first bytes of such a file
# Given more to choose from, the library garbles many Western files. Only the wide have many zeros.
_NARROW = ["utf_8", "cp1252", "latin_1"]  # the last keeps at least the numbers of any code page
_WIDE = [f"utf_{bits}{order}" for bits in (16, 32) for order in ("", "_le", "_be")]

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


def _preference(match: CharsetMatch) -> list[bool]:
    return [encoding in match.could_be_from_charset for encoding in _NARROW]


def decode(name: str, content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text, in the given encoding or else in the one that is detected."""
    check_length(name, max(content.count(b"\n"), content.count(b"\r")))
    if encoding is None:
        candidates = _WIDE if content.count(0) > len(content) / 10 else _NARROW
        matches = from_bytes(content, threshold=math.inf, cp_isolation=candidates)
        # Its ranking takes some short UTF-8 files for Windows-1252, so that only breaks ties.
        found = max(matches, key=_preference, default=None)
        encoding = found.encoding if found else "utf_8"
        if not encoding.startswith("utf") and not content.isascii():
            text = "The file was read as Windows-1252."
            notes.append(Finding(text, Remedy.ENCODING, when="If its text looks wrong"))
    try:
        text = content.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        problem = f"{name} cannot be read as {encoding}: {error}."
        raise UserError(Finding(problem, "save it as UTF-8", Remedy.ENCODING)) from error
    if "\0" in text:
        line = len(text[: text.index("\0") + 1].splitlines())
        problem = f"{name} is not text: line {line} has a zero byte (NUL)."
        raise UserError(Finding(problem, "remove that", "save it as CSV", Remedy.ENCODING))
    return text.lstrip("\ufeff").rstrip("\x1a")
