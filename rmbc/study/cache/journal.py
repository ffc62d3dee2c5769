"""The journals, which store the finished fits.

A job appends each fit to its method's journal as one line: a CRC, then the row as JSON. A truncated
or damaged line is skipped, so that fit is computed again. The name of a method's folder hashes
everything that its fits depend on, and each line has the hash of its setting, so a stale fit is
never read.
"""

import json
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from rmbc.io.files import replacing
from rmbc.study.cache import import_tracker
from rmbc.study.cache.fingerprint import combined
from rmbc.study.design import Study
from rmbc.study.types import Method, Row, digest

# A data set: its setting's key and its replication.
Key = tuple[str, int]
_KEY = re.compile(rb'.{9}\{"setting": "(\w+)", "replication": (\d+),')
_SUCCESS = b'"status": "ok"'


def file_name(name: str) -> str:
    """Make a name safe in a path. A sweep's values can be any text."""
    safe = re.sub(r"[^A-Za-z0-9_.+@=-]", "_", name)
    return name if safe == name and len(name) <= 80 else f"{safe[:70]}_{digest(name)[:8]}"


def method_key(method: Method) -> str:
    """Return the name of a method's folder, which hashes its parameters and dependencies."""
    parts = [
        method.definition,
        method.time_limit,
        combined(method.dependencies),
        method.imports_hash,
    ]
    return f"{file_name(method.name)}-{digest(parts)}"


def fits_folder(outdir: str | Path, method: Method) -> Path:
    """Return the folder of a method's fits."""
    return Path(outdir, "fits", method_key(method))


def with_current_imports(outdir: str | Path, method: Method) -> Method:
    """Return the method with an `imports_hash` whose folder holds no stale fits.

    Imports that were found only at run time are not in the folder's name. If one of them has
    changed, that hash moves on to a new folder. Undoing the edit leads back to the old one.
    """
    while changes := import_tracker.changed_since(fits_folder(outdir, method)):
        method = replace(method, imports_hash=digest([method.imports_hash, changes]))
    return method


def journal_path(study: Study, method: Method, batch: range) -> Path:
    """Return the file to which the job of these replications appends. No other job writes to it."""
    return fits_folder(study.outdir, method) / f"{batch[0]}-{batch[-1]}-{study.token}.rows"


def encode(key: Key, row: Row) -> str:
    """Return the journal line of a fit."""
    text = json.dumps({"setting": key[0], "replication": key[1], **row})
    return f"{zlib.crc32(text.encode()):08x} {text}\n"


def journals(study: Study, method: Method) -> list[Path]:
    """List a method's journals, whichever run wrote them."""
    return sorted(fits_folder(study.outdir, method).glob("[0-9]*-[0-9]*-*.rows"))


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as lines:
        yield from lines


def _is_intact(line: bytes) -> bool:
    return line[:8] == b"%08x" % zlib.crc32(line[9:].rstrip(b"\n"))


def _key_of(line: bytes) -> Key:
    """Return a line's data set, or one that no study has."""
    found = _KEY.match(line)
    return (found[1].decode(), int(found[2])) if found else ("", 0)


def _keys(study: Study, replications: range) -> set[Key]:
    return {(setting.key, number) for setting, number in study.datasets(replications)}


def _stored(study: Study, method: Method, replications: range) -> Iterator[tuple[Key, bytes]]:
    """Yield the lines of the study's settings and these replications, without parsing them."""
    wanted = _keys(study, replications)
    for path in journals(study, method):
        first, last = map(int, path.name.split("-")[:2])
        if first <= replications[-1] and replications[0] <= last:
            for line in _lines(path):
                if (key := _key_of(line)) in wanted and _is_intact(line):
                    yield key, line


def read_fits(study: Study, method: Method, replications: range) -> Iterator[Row]:
    """Yield a method's stored fits, each once."""
    seen = set()
    for key, line in _stored(study, method, replications):
        if key not in seen:
            seen.add(key)
            yield json.loads(line[9:])


def missing_fits(study: Study, method: Method, replications: range) -> set[Key]:
    """Return the data sets to which a method has not been fitted."""
    stored = (key for key, _ in _stored(study, method, replications))
    return _keys(study, replications).difference(stored)


def count_fits(study: Study, method: Method, replications: range) -> tuple[int, int]:
    """Count a method's stored fits, and those of them that failed."""
    failed = {key: _SUCCESS not in line for key, line in _stored(study, method, replications)}
    return len(failed), sum(failed.values())


def _remove_lines(study: Study, is_unwanted: Callable[[bytes], bool]) -> None:
    for path in (path for method in study.fitted_methods for path in journals(study, method)):
        if any(map(is_unwanted, filter(_is_intact, _lines(path)))):
            with replacing(path) as temporary, temporary.open("wb") as kept:
                kept.writelines(line for line in _lines(path) if not is_unwanted(line))


def forget_failures(study: Study) -> None:
    """Remove the failed fits from the journals, so that they are computed again."""
    _remove_lines(study, lambda line: _SUCCESS not in line)


def forget_fits(study: Study, replications: range) -> None:
    """Remove the study's fits of these replications, so that they are computed again."""
    wanted = _keys(study, replications)
    _remove_lines(study, lambda line: _key_of(line) in wanted)
