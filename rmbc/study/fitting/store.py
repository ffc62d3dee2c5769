"""The files that hold finished fits until they are collected.

Each line is one fit as JSON, behind its CRC, so a damaged file loses only its damaged lines. A
job appends to a `.partial` file as it goes, and writes its `.rows` file atomically at the end.
"""

import json
import zlib
from collections.abc import Iterable
from pathlib import Path

from rmbc.io.files import write_text
from rmbc.study.design.model import Row
from rmbc.study.design.plan import Batch, replication_range

_ANY_BATCH = "[0-9]*-[0-9]*-*"


def encode(row: Row) -> str:
    """Give a row's line."""
    text = json.dumps(row)
    return f"{zlib.crc32(text.encode()):08x} {text}\n"


def read_rows(path: Path) -> list[Row]:
    """Give the rows on the intact lines of a file, and none if there is no file."""
    try:
        lines = path.read_bytes().splitlines()
    except FileNotFoundError:
        return []
    return [json.loads(line[9:]) for line in lines if line[:8] == b"%08x" % zlib.crc32(line[9:])]


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    """Write a whole batch, with a last line that vouches for the rest."""
    body = "".join(map(encode, rows))
    write_text(path, f"{body}complete {zlib.crc32(body.encode()):08x}\n")


def set_aside_if_damaged(path: Path) -> None:
    """Rename a damaged batch, so that it is made again from what is left of it."""
    if path.exists():
        content = path.read_bytes()
        if content[-18:] != b"complete %08x\n" % zlib.crc32(content[:-18]):
            path.replace(path.with_suffix(".damaged"))


def finished_fits(batch: Batch) -> dict[tuple[str, int], Row]:
    """Give, by setting and replication, the fits that any earlier job left for this batch."""
    finished = {}
    for path in sorted(batch.path.parent.glob(_ANY_BATCH)):
        first, last = replication_range(path)
        if first <= batch.last and batch.first <= last:
            finished.update({(row["setting"], row["replication"]): row for row in read_rows(path)})
    return finished


def forget_failures(folder: Path) -> None:
    """Take the failed fits out of a method's files, so that its batches are made again."""
    for path in sorted(folder.glob(_ANY_BATCH)):
        rows = read_rows(path)
        if any(row["status"] != "ok" for row in rows):
            write_text(path, "".join(encode(row) for row in rows if row["status"] == "ok"))


def discard_leftovers(batch: Batch) -> None:
    """Delete what only served to resume a batch.

    The job itself must not: killed just then, it would have its output deleted by Snakemake.
    """
    for suffix in (".partial", ".damaged"):
        batch.path.with_suffix(suffix).unlink(missing_ok=True)
