"""What all file handling shares: the shipped files, atomic writes and `UserError`."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import platformdirs

from rmbc._findings import Wording, worded

_PACKAGE = Path(__file__).resolve().parents[1]
# The folder that holds config/, workflow/ and results/reference/. It is inside an installed
# package, and is the repository's root in a checkout.
SHIPPED = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent


class UserError(Exception):
    """An error in the user's input. Its message is one line, with the cause and the remedy.

    It may be given in several parts, each a string or a `Finding`.
    """

    def __str__(self) -> str:
        return " ".join(map(str, self.args))

    def worded(self, wording: Wording) -> str:
        """Return the message with those remedies that `wording` has."""
        return " ".join(worded(part, wording) for part in self.args)


def cache_folder() -> Path:
    """Return the folder for what only takes time to make again. It may not exist."""
    chosen = os.environ.get("RMBC_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or platformdirs.user_cache_dir("rmbc"))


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
