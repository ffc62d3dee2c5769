"""Make sure, in the process that fits, that the code which runs is the code which was hashed."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from rmbc.study.design import dependencies
from rmbc.study.design.imports import check_unchanged
from rmbc.study.design.model import Fingerprints, Method


def _file_state(path: str) -> tuple[int, ...]:
    try:
        state = os.stat(path)
    except OSError:
        return ()
    return state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns


class Watch:
    """The code that a process loads for a method from now on."""

    def __init__(self, method: Method) -> None:
        self._method = method
        # A command reads its files again for each fit.
        files = method.dependencies if "command" in method.definition else []
        paths = [name.partition(":")[2] for name in files if name.startswith(("code:", "bytes:"))]
        self._states = {path: _file_state(path) for path in paths}
        check_unchanged(method.name, dependencies.changed(method.dependencies))
        self._known = set(sys.modules)
        self._loaded: Fingerprints = {}
        self._reported: Fingerprints = {}
        self._scratch = Path(tempfile.gettempdir()).resolve()
        self._old_scratch = set(os.listdir(self._scratch))
        if not method.is_own:
            dependencies.libraries_of("")  # read before the method can alter sys.path

    def _is_watched(self, module: str, path: Path) -> bool:
        if self._method.is_own:
            return module.partition(".")[0] in dependencies.OWN_PACKAGES
        # Some libraries generate modules in a temporary folder of their own.
        if path.is_relative_to(self._scratch) and not self._old_scratch.issuperset(
            path.relative_to(self._scratch).parts[:1]
        ):
            return False
        return not dependencies.is_versioned(module, path)

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        """Compile what is imported from the very bytes that are hashed.

        Python's own bytecode files overlook an edit that keeps a file's size and second.
        """
        usual = SourceFileLoader.get_code

        def get_code(loader: Any, module: str) -> Any:
            if not self._is_watched(module, Path(loader.path)):
                return usual(loader, module)
            source, name = loader.get_data(loader.path), dependencies.name_of(Path(loader.path))
            self._loaded[name] = dependencies.code_fingerprint(source)
            return loader.source_to_code(source, loader.path)

        SourceFileLoader.get_code = get_code  # type: ignore[assignment, method-assign]
        try:
            yield
        finally:
            SourceFileLoader.get_code = usual  # type: ignore[method-assign]

    def _add_new_modules(self) -> None:
        """Add the libraries, and the files that Python's usual loader did not read."""
        names = set()
        for module in set(sys.modules) - self._known:
            self._known.add(module)
            names.update(dependencies.libraries_of(module))
            file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
            if (
                isinstance(file, str)
                and os.path.isfile(file)
                and self._is_watched(module, Path(file))
            ):
                names.add(dependencies.name_of(Path(file)))
        self._loaded |= dependencies.fingerprints(names - set(self._loaded))

    def new_imports(self) -> Fingerprints:
        """Check what has run since the last call; give what it imported beyond the known."""
        name, expected = self._method.name, self._method.dependencies
        rewritten = [path for path, state in self._states.items() if _file_state(path) != state]
        check_unchanged(name, {f"bytes:{path}": "" for path in rewritten})
        if not self._method.is_own and len(sys.modules) != len(self._known):
            self._add_new_modules()
        new = dict(self._loaded.items() - self._reported.items())
        self._reported |= new
        check_unchanged(
            name, {key: new[key] for key in new if expected.get(key, new[key]) != new[key]}
        )
        # Beyond the known, our own methods load only their package's index of all methods.
        return {} if self._method.is_own else {key: new[key] for key in new if key not in expected}
