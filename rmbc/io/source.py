"""A table's bytes, from a file or from standard input, unpacked and within the size limit."""

import gzip
import io
import sys
import zlib
from pathlib import Path

from rmbc.io.files import UserError

STDIN = Path("-")
MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
_GZIP = b"\x1f\x8b"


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
