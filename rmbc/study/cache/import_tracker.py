"""Track the code that a worker really runs, and the files that it reads.

This has two purposes. If a file was edited after the run began, the worker stops, so that no fit is
stored under the hash of other code. And the dependencies that `static_imports` could not find are
recorded beside the fits, in imports-*.json, so that a later edit to them makes the fits stale.
"""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from rmbc.io.files import UserError, write_text
from rmbc.study import user_code
from rmbc.study.cache import fingerprint
from rmbc.study.cache.file_tracker import FileTracker, written_files
from rmbc.study.setting import Setting
from rmbc.study.types import BUILTIN_PACKAGES, Fingerprints, Method, digest


class CodeChanged(UserError):
    """A dependency has changed since the run hashed it."""

    def __init__(self, method: str, what: str) -> None:
        super().__init__(
            f"methods.{method}: {what} changed after the run began, so its fits are not stored. "
            "Run again."
        )
        self.what = what


def check_unchanged(method: str, changes: Fingerprints) -> None:
    """Raise CodeChanged if there are any changes."""
    if changes:
        kind, _, what = min(changes).partition(":")
        raise CodeChanged(method, what.rpartition(":")[0] if kind == "part" else what)


def _without_written(folder: Path, found: Fingerprints) -> Fingerprints:
    """Leave out the logs and caches. A process may have read one before another wrote to it."""
    if not any(name.startswith("bytes:") for name in found):
        return found
    written = written_files(folder.parent)
    return {name: value for name, value in found.items() if name not in written}


def _records(folder: Path) -> list[Fingerprints]:
    records = []
    for path in sorted(folder.glob("imports-*.json")):
        try:
            records.append(json.loads(path.read_bytes()))
        except ValueError:
            records.append({f"bytes:{path}": "damaged"})  # which counts as a change
    return records


def recorded_imports(folder: Path) -> Fingerprints:
    """Return what the fits in a folder imported and read as they ran."""
    recorded = {name: value for record in _records(folder) for name, value in record.items()}
    return _without_written(folder, recorded)


def changed_since(folder: Path) -> Fingerprints:
    """Return the current fingerprints of the folder's recorded imports that have changed."""
    changes = map(fingerprint.changed, _records(folder))
    return _without_written(folder, {name: now for each in changes for name, now in each.items()})


class ImportRecord:
    """The run-time imports of the fits in one folder. All those fits must agree on them."""

    def __init__(self, folder: Path, method: str) -> None:
        self._folder, self._method = folder, method
        check_unchanged(method, changed_since(folder))
        self._known = recorded_imports(folder)

    def add(self, imported: Fingerprints) -> None:
        """Record a fit's imports, before it is stored."""
        if new := dict(imported.items() - self._known.items()):
            changes = fingerprint.changed(new) | {name: "" for name in new if name in self._known}
            check_unchanged(self._method, _without_written(self._folder, changes))
            self._known |= new
            if inputs := _without_written(self._folder, new):
                write_text(self._folder / f"imports-{digest(inputs)}.json", json.dumps(inputs))


class ImportTracker:
    """Tracks the code that this process loads from now on for the given methods.

    `fits` is the folder of all the study's fits.
    """

    def __init__(self, methods: list[Method], fits: Path) -> None:
        self._name = ", ".join(method.name for method in methods)
        self._runs_custom_python = any(method.runs_custom_python for method in methods)
        self._tracks_custom = False
        self._expected: Fingerprints = {}
        self._states: dict[str, tuple[int, ...]] = {}
        self._known: set[str] = set()
        self._modules_seen = 0, ""
        self._loaded: Fingerprints = {}
        self._reported: Fingerprints = {}
        self._temp_folder = Path(tempfile.gettempdir()).resolve()
        self._old_temp_names = set(os.listdir(self._temp_folder))
        self._files = FileTracker(fits, self._is_scratch)
        for method in methods:
            # A command reads its files again for each fit.
            reread = ("code:", "bytes:") if "command" in method.definition else ()
            self._expect(method.dependencies, reread, method.runs_custom_python)

    def _expect(self, hashed: Fingerprints, reread: tuple[str, ...], custom: bool) -> None:
        """Check that these dependencies are unchanged, and remember them.

        Those whose names start with one of `reread` are read again for each fit, so their file
        times are monitored too. `custom` says that code from outside the built-in packages is about
        to run.
        """
        paths = [name.partition(":")[2] for name in hashed if name.startswith(reread)]
        self._states = {path: fingerprint.file_state(path) for path in paths} | self._states
        check_unchanged(self._name, fingerprint.changed(hashed))
        self._expected |= hashed
        if custom and not self._tracks_custom:
            fingerprint.distributions()  # read before that code can alter sys.path
            self._tracks_custom, self._known = True, set(sys.modules)

    def add_setting(self, setting: Setting) -> None:
        """Check the code and the file behind a setting's data, and track them from now on."""
        if new := dict(setting.dependencies.items() - self._expected.items()):
            self._expect(new, ("bytes:",), custom=True)

    def _is_scratch(self, path: Path) -> bool:
        """Return whether a file is in a temporary folder that this run has made."""
        for folder in (self._temp_folder, Path(tempfile.gettempdir())):
            if path.is_relative_to(folder):
                return not self._old_temp_names.issuperset(path.relative_to(folder).parts[:1])
        return False

    def _is_tracked(self, module: str, path: Path) -> bool:
        if not self._tracks_custom:
            return module.partition(".")[0] in BUILTIN_PACKAGES
        # Some libraries generate modules in a temporary folder of their own.
        return not (self._is_scratch(path) or fingerprint.is_versioned(module, path))

    def reading(self) -> contextlib.AbstractContextManager[None]:
        """Return a context within which the files that custom code reads are tracked."""
        return self._files.listening() if self._tracks_custom else contextlib.nullcontext()

    def _is_module(self, path: Path) -> bool:
        if path.suffix != ".py":
            return False
        name = fingerprint.name_of(path)
        return path.resolve() in user_code.SOURCES or name in self._loaded or name in self._expected

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        """Within this context, compile each tracked import from the bytes that were hashed.

        Python's cached bytecode misses an edit that keeps a file's size and falls within the same
        second.
        """
        usual = SourceFileLoader.get_code

        def get_code(loader: Any, module: str) -> Any:
            if not self._is_tracked(module, Path(loader.path)):
                return usual(loader, module)
            source, name = loader.get_data(loader.path), fingerprint.name_of(Path(loader.path))
            self._loaded[name] = fingerprint.file_fingerprint(name, source)
            return loader.source_to_code(source, loader.path)

        SourceFileLoader.get_code = get_code  # type: ignore[assignment, method-assign]
        try:
            yield
        finally:
            SourceFileLoader.get_code = usual  # type: ignore[method-assign]

    def _add_new_modules(self) -> None:
        """Add the libraries, and the files that Python's usual loader did not read."""
        # A dictionary keeps its order, so a new module shows in its length or at its end.
        if (state := (len(sys.modules), next(reversed(sys.modules)))) == self._modules_seen:
            return
        names, self._modules_seen = set(), state
        self._known.update(user_code.MODULES)  # see _add_parts
        for module in sys.modules.keys() - self._known:
            self._known.add(module)
            names.update(fingerprint.libraries_of(module))
            file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
            if isinstance(file, str) and os.path.isfile(file):
                names.update(fingerprint.libraries_holding(Path(file)))
                if self._is_tracked(module, Path(file)):
                    names.add(fingerprint.name_of(Path(file)))
        self._loaded |= fingerprint.fingerprints(names - set(self._loaded))

    def _add_parts(self) -> None:
        """Add the parts of the users' files, as they were when they ran."""
        for name in self._expected.keys() - self._loaded.keys():
            if name.startswith("part:"):
                file, _, entry = name.removeprefix("part:").rpartition(":")
                if (source := user_code.SOURCES.get(Path(file).resolve())) is not None:
                    self._loaded[name] = fingerprint.code_fingerprint(source, entry)

    def new_imports(self) -> Fingerprints:
        """Return the unexpected dependencies since the last call, or raise CodeChanged."""
        name, expected = self._name, self._expected
        rewritten = [
            path for path, state in self._states.items() if fingerprint.file_state(path) != state
        ]
        check_unchanged(name, {f"bytes:{path}": "" for path in rewritten})
        if self._tracks_custom:
            self._add_parts()
            self._add_new_modules()
            self._loaded |= self._files.new_inputs(self._is_module)
        new = dict(self._loaded.items() - self._reported.items())
        self._reported |= new
        check_unchanged(
            name, {key: new[key] for key in new if expected.get(key, new[key]) != new[key]}
        )
        # A built-in method's only unexpected imports come from its package's __init__.py, which
        # imports the other methods too.
        ignored = () if self._runs_custom_python else ("builtin:",)
        unexpected = new.keys() - expected.keys() - fingerprint.PLUMBING
        return {key: new[key] for key in unexpected if not key.startswith(ignored)}
