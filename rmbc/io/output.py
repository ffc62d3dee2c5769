"""Write into a folder that may hold the user's files too, and replace only what rmbc wrote.

Files are written in groups, such as those of one report. `.rmbc/GROUP.json` in the folder lists a
group's files with their hashes. A file is ours if it is listed and nobody has edited it.
"""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from rmbc import _compat
from rmbc.io.files import UserError, write_text

_LISTS = ".rmbc"
_ANY_CONTENT = "*"


def content_hash(path: Path) -> str:
    """Return a short hash of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


class Outputs:
    """One group of files in a folder. `option` is what the user sets to choose another place."""

    def __init__(self, folder: Path, group: str, option: str) -> None:
        self.folder, self._group, self._option = folder, group, option
        self._lists = folder / _LISTS

    def _earlier_lists(self) -> dict[str, dict[str, Any]]:
        """Return the lists for the files of a release that kept none."""
        if self._lists.is_dir():
            return {}

        def hashes(group: str, path: Path) -> list[str]:
            return [_ANY_CONTENT if group == "logs" else content_hash(path)]

        return {
            group: {"files": {n: hashes(group, self.folder / n) for n in names}}
            for group, names in _compat.earlier_outputs(self.folder).items()
        }

    def _read(self) -> dict[str, Any]:
        try:
            return json.loads((self._lists / f"{self._group}.json").read_bytes())
        except (OSError, ValueError):
            return self._earlier_lists().get(self._group, {"files": {}})

    def _write(self, files: dict[str, list[str]], note: Any) -> None:
        lists = self._earlier_lists() | {self._group: {"files": files, "note": note}}
        for group, content in lists.items():
            write_text(self._lists / f"{group}.json", json.dumps(content))

    @property
    def note(self) -> Any:
        """What the last writer said about these files, or None."""
        return self._read().get("note")

    def present(self) -> dict[str, bool]:
        """Return for each listed file whether it is still there."""
        return {name: (self.folder / name).exists() for name in self._read()["files"]}

    def _is_ours(self, name: str, files: dict[str, list[str]]) -> bool:
        path, hashes = self.folder / name, files.get(name, [])
        return (
            bool(hashes)
            and path.is_file()
            and (_ANY_CONTENT in hashes or content_hash(path) in hashes)
        )

    def _obstacle(self, name: str, files: dict[str, list[str]]) -> Path | None:
        """Return what would be lost, or is in the way, if this file were written."""
        path = self.folder / name
        if path.exists():
            is_empty = path.is_file() and not path.stat().st_size
            return None if is_empty or self._is_ours(name, files) else path
        above = next((each for each in path.parents if each.exists()), None)
        return above if above and not above.is_dir() else None

    def check(self, names: Iterable[str]) -> None:
        """Raise if writing these files would replace something that is not ours."""
        files = self._read()["files"]
        found = dict.fromkeys(filter(None, (self._obstacle(name, files) for name in names)))
        if not found:
            return
        edited = {self.folder / name for name in files}
        shown = [f"{path} (edited)" if path in edited else str(path) for path in found][:8]
        more = f" and {len(found) - len(shown):,} more" if len(found) > len(shown) else ""
        them = "them" if len(found) > 1 else "it"
        raise UserError(
            f"{', '.join(shown)}{more} would be replaced, and may be your own work. Move or delete "
            f"{them}, or choose another {self._option}."
        )

    def claim(self, names: list[str]) -> None:
        """List files that go on changing, such as logs, as ours whatever they hold."""
        self.check(names)
        files = self._read()["files"]
        if not self._lists.is_dir() or set(names) - files.keys():
            self._write(files | {name: [_ANY_CONTENT] for name in names}, None)

    @contextlib.contextmanager
    def replacing(self, note: Any = None, keep_others: bool = False) -> Iterator[Path]:
        """Yield an empty folder, whose files replace the group's only if the block finishes.

        The group's other files are deleted, unless they were edited or `keep_others` is set.
        """
        listed = self._read()
        self._write(listed["files"], listed.get("note"))
        shutil.rmtree(new := self._lists / f"{self._group}.new", ignore_errors=True)
        new.mkdir()
        try:
            yield new
            self._move_in(new, listed["files"], note, keep_others)
        finally:
            shutil.rmtree(new, ignore_errors=True)

    def _move_in(self, new: Path, old: dict[str, list[str]], note: Any, keep_others: bool) -> None:
        paths = sorted(path for path in new.rglob("*") if path.is_file())
        files = {path.relative_to(new).as_posix(): [content_hash(path)] for path in paths}
        self.check(files)
        # If we are killed half-way, both the old and the new files must count as ours.
        self._write(old | {name: [*old.get(name, []), *files[name]] for name in files}, note)
        for name in files:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(new / name, self.folder / name)
        for name in [] if keep_others else old.keys() - files.keys():
            if self._is_ours(name, old):
                (self.folder / name).unlink()
                with contextlib.suppress(OSError):  # up to the first folder that is not empty
                    for above in Path(name).parents[:-1]:
                        (self.folder / above).rmdir()
        self._write(old | files if keep_others else files, note)
