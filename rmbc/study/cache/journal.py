"""The journals, which store the finished fits.

A job appends each fit to its method's journal as one line: a CRC, then the row as JSON. A truncated
or damaged line is skipped, so that fit is computed again. The name of a method's folder hashes
everything that its fits depend on, and each line has the hash of its setting, so a stale fit is
never read.

Each line also has the checksum of its data set. The truth's line says what that checksum is now,
and a fit counts only if it has the same. So the fits of two methods are always to the same data.
"""

import json
import re
import time
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path

from rmbc.io.files import replacing
from rmbc.study.cache import import_tracker
from rmbc.study.cache.fingerprint import combined
from rmbc.study.design import Study
from rmbc.study.types import TRUTH, Method, Row, digest

# A data set: its setting's key and its replication.
Key = tuple[str, int]
_KEY = re.compile(rb'.{9}\{"setting": "(\w+)", "replication": (\d+),')
_CHECKSUM = re.compile(rb'"data_checksum": "(\w+)"')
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
        method.version,
    ]
    return f"{file_name(method.name)}-{digest(parts)}"


def all_fits(outdir: str | Path) -> Path:
    """Return the folder that holds the folders of all methods."""
    return Path(outdir, "fits")


def fits_folder(outdir: str | Path, method: Method) -> Path:
    """Return the folder of a method's fits."""
    return all_fits(outdir) / method_key(method)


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


def _journals_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]*-[0-9]*-*.rows"))


def journals(study: Study, method: Method) -> list[Path]:
    """List a method's journals, whichever run wrote them."""
    return _journals_in(fits_folder(study.outdir, method))


def folders_set_aside(study: Study, method: Method) -> list[Path]:
    """List the folders of the journals that a method ceased to reproduce, the latest first."""
    return sorted(fits_folder(study.outdir, method).glob("aside-*"), reverse=True)


def set_aside(study: Study, method: Method, instead: Path | None = None) -> None:
    """Move a method's journals out of use, and bring back those in the folder `instead`."""
    folder = fits_folder(study.outdir, method)
    aside = folder / f"aside-{time.time_ns()}"
    for path in journals(study, method):
        aside.mkdir(exist_ok=True)
        path.rename(aside / path.name)
    if instead:
        for path in _journals_in(instead):
            path.rename(folder / path.name)
        instead.rmdir()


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


def _checksum_of(line: bytes) -> str | None:
    found = _CHECKSUM.search(line)  # a data set that could not be drawn has none
    return found[1].decode() if found else None


def _on_any_data(study: Study, folder: Path, replications: range) -> Iterator[tuple[Key, bytes]]:
    """Yield the lines of the study's settings and these replications, without parsing them."""
    wanted = _keys(study, replications)
    for path in _journals_in(folder):
        first, last = map(int, path.name.split("-")[:2])
        if first <= replications[-1] and replications[0] <= last:
            for line in _lines(path):
                if (key := _key_of(line)) in wanted and _is_intact(line):
                    yield key, line


def checksums(study: Study, replications: range) -> dict[Key, str | None]:
    """Return the checksum of each data set, as it was last drawn."""
    found: dict[Key, str | None] = {}
    folder = fits_folder(study.outdir, study.method(TRUTH))
    for key, line in _on_any_data(study, folder, replications):
        found.setdefault(key, _checksum_of(line))
    return found


def has_fits_to_unknown_data(study: Study, methods: list[Method]) -> bool:
    """Return whether some stored fits may count again once their data sets have been drawn."""
    everything = study.all_replications
    unknown = missing_fits(study, study.method(TRUTH), everything)
    folders = (fits_folder(study.outdir, method) for method in methods if unknown)
    return any(
        key in unknown for each in folders for key, _ in _on_any_data(study, each, everything)
    )


def _stored(
    study: Study, method: Method, replications: range, folder: Path | None = None
) -> Iterator[tuple[Key, bytes]]:
    """Yield a method's line for each data set, if it was fitted to the data as they are now."""
    if _journals_in(folder := folder or fits_folder(study.outdir, method)):
        pending = checksums(study, replications)
        for key, line in _on_any_data(study, folder, replications):
            if key in pending and pending[key] == _checksum_of(line):
                del pending[key]
                yield key, line


def read_fits(study: Study, method: Method, replications: range) -> Iterator[Row]:
    """Yield a method's stored fits."""
    return (json.loads(line[9:]) for _, line in _stored(study, method, replications))


def successes(study: Study, method: Method, folder: Path) -> dict[Key, bool]:
    """Return whether each fit in one of a method's folders succeeded."""
    lines = _stored(study, method, study.all_replications, folder)
    return {key: _SUCCESS in line for key, line in lines}


def fits_to(study: Study, method: Method, folder: Path, keys: Collection[Key]) -> dict[Key, Row]:
    """Return the fits to these data sets in one of a method's folders."""
    lines = _stored(study, method, study.all_replications, folder)
    return {key: json.loads(line[9:]) for key, line in lines if key in keys}


def missing_fits(study: Study, method: Method, replications: range) -> set[Key]:
    """Return the data sets to which a method has not been fitted."""
    stored = (key for key, _ in _stored(study, method, replications))
    return _keys(study, replications).difference(stored)


def count_fits(study: Study, method: Method, replications: range) -> tuple[int, int]:
    """Count a method's stored fits, and those of them that failed."""
    failed = {key: _SUCCESS not in line for key, line in _stored(study, method, replications)}
    return len(failed), sum(failed.values())


def with_stored_fits(study: Study) -> Study:
    """Return the study with the names of the unfitted methods whose fits can serve its measures."""
    others = [m for m in study.methods if study.custom_measures and m.name not in study.fitted]
    stored = (method for method in others if journals(study, method))
    whole = [m.name for m in stored if not missing_fits(study, m, study.all_replications)]
    return replace(study, stored=whole)


def _remove_lines(
    study: Study, methods: list[Method], is_unwanted: Callable[[bytes], bool]
) -> None:
    for path in (path for method in methods for path in journals(study, method)):
        if any(map(is_unwanted, filter(_is_intact, _lines(path)))):
            with replacing(path) as temporary, temporary.open("wb") as kept:
                kept.writelines(line for line in _lines(path) if not is_unwanted(line))


def forget_failures(study: Study) -> None:
    """Remove the failed fits from the journals, so that they are computed again."""
    _remove_lines(study, study.fitted_methods, lambda line: _SUCCESS not in line)


def forget_fits(study: Study, replications: range) -> None:
    """Remove the study's fits of these replications, so that they are computed again."""
    wanted = _keys(study, replications)
    _remove_lines(study, study.fitted_methods, lambda line: _key_of(line) in wanted)


def forget_checksums(study: Study, keys: Collection[Key]) -> None:
    """Have these data sets drawn again. Their fits stay, and count if the data are the same."""
    _remove_lines(study, [study.method(TRUTH)], lambda line: _key_of(line) in keys)
