"""What all file handling shares: the shipped files, atomic writes, encodings, and `UserError`."""

import codecs
import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_PACKAGE = Path(__file__).resolve().parents[1]
# The folder that holds config/, workflow/ and results/reference/. It is inside an installed
# package, and is the repository's root in a checkout.
SHIPPED = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class UserError(Exception):
    """An error in the user's input. Its message is one line, with the cause and the remedy."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def read_both_ends(output: IO[bytes], size: int = 1_000_000) -> str:
    """Return a program's output as text. Of a huge one, only `size` bytes at each end are read."""
    length = output.seek(0, os.SEEK_END)
    output.seek(0)
    if length <= 2 * size:
        return output.read().decode(errors="replace")
    head = output.read(size)
    output.seek(length - size)
    return (head + b"\n...\n" + output.read(size)).decode(errors="replace")


def unicode_encoding(content: bytes) -> str | None:
    """Detect a text's Unicode encoding. Return None if it has none, as with a legacy code page."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a byte-order mark is recognised by the zero byte in each ASCII character.
    head = content[:4096]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"
