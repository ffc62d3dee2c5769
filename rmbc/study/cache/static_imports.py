"""Find what a method's code imports by reading it, without running it.

Imports that show only at run time are added by `import_tracker`.
"""

import ast
import functools
import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from rmbc.io.files import UserError
from rmbc.study.cache import fingerprint
from rmbc.study.cache.ast_slice import needed_part
from rmbc.study.types import BUILTIN_PACKAGES, BUILTIN_ROOT, Fingerprints


def _locate(module: str, beside: Path | None = None) -> Path | None:
    """Find a module's file, looking first in the folder `beside` and the working one."""
    top, *rest = module.split(".")
    if top in sys.stdlib_module_names:
        return None
    nearby = [str(beside or Path.cwd()), str(Path.cwd())]
    find = importlib.machinery.PathFinder.find_spec
    if top in BUILTIN_PACKAGES:  # which a user's file of the same name must not hide
        specs = [find(top, [str(BUILTIN_ROOT)])]
    else:
        specs = [find(top, nearby), importlib.util.find_spec(top)]
    for spec in filter(None, specs):
        if not rest and spec.origin:
            return Path(spec.origin)
        for folder in spec.submodule_search_locations or []:
            stem = Path(folder, *rest)
            for path in (stem / "__init__.py", stem.with_suffix(".py")):
                if path.is_file():
                    return path
    return None


def _import_statements(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    """Yield the import statements at any depth. Expressions hold none, so they are skipped."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        for child in getattr(node, field, ()):
            yield from _import_statements(child)


@functools.cache
def _imports_in(source: bytes, entry: str) -> list[ast.Import | ast.ImportFrom]:
    return list(_import_statements(needed_part(source, entry) if entry else ast.parse(source)))


def _imports(path: Path, entry: str = "") -> list[ast.Import | ast.ImportFrom]:
    try:
        return _imports_in(path.read_bytes(), entry) if path.suffix == ".py" else []
    except SyntaxError as error:
        raise UserError(f"{path}, line {error.lineno}: {error.msg}. Fix the code.") from error


def _defining_file(module: str, name: str, beside: Path | None) -> Path | None:
    """Return the file that defines `module.name`, following re-exports; None for a library."""
    path = (_locate(f"{module}.{name}", beside) if name else None) or _locate(module, beside)
    if path is None or fingerprint.is_versioned(module, path):
        return None
    if path.name == "__init__.py":
        for node in _imports(path):
            origin = node.module if isinstance(node, ast.ImportFrom) and not node.level else None
            inside = origin and origin.startswith(f"{module}.")
            if origin and inside and name in [alias.name for alias in node.names]:
                return _defining_file(origin, name, beside) or path
    return path


def _imported(path: Path, beside: Path | None, entry: str) -> Iterator[Path | str | None]:
    """Yield the files that a file imports and, unless it is built in, the libraries too."""
    builtin = fingerprint.name_of(path).startswith("builtin:")
    for node in _imports(path, entry):
        for alias in node.names:
            if isinstance(node, ast.ImportFrom) and node.level:
                stem = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for base in (stem, stem / alias.name):
                    yield from filter(Path.is_file, (base.with_suffix(".py"), base / "__init__.py"))
                continue
            plain = isinstance(node, ast.Import)
            module, name = (alias.name, "") if plain else (getattr(node, "module", ""), alias.name)
            if not builtin:
                yield from fingerprint.libraries_of(module)
            if not builtin or module.partition(".")[0] in BUILTIN_PACKAGES:
                yield _defining_file(module, name, beside)


@functools.cache
def _imported_by_builtin(path: Path) -> frozenset[Path | str | None]:
    """Cache the imports of a built-in file, since most methods share these files."""
    return frozenset(_imported(path, None, ""))


def forget() -> None:
    """Clear the cache, since a built-in file may be edited while a notebook stays open."""
    _imported_by_builtin.cache_clear()


def of_file(path: Path, beside: Path | None = None, entry: str = "") -> Fingerprints:
    """Fingerprint a Python file, or the part that `entry` needs, and its imports recursively."""
    seen: set[Path | str] = {f"part:{os.path.relpath(path)}:{entry}" if entry else path}
    pending = [(path, entry)]
    while pending:
        file, part = pending.pop()
        builtin = not part and fingerprint.name_of(file).startswith("builtin:")
        imported = _imported_by_builtin(file) if builtin else _imported(file, beside, part)
        found = set(filter(None, imported)) - seen
        pending += [(item, "") for item in found if isinstance(item, Path)]
        seen |= found
    names = {fingerprint.name_of(item) if isinstance(item, Path) else item for item in seen}
    return fingerprint.fingerprints(names - fingerprint.PLUMBING)


def of_callable(name: str) -> Fingerprints:
    """Fingerprint `package.name` or `file.py:name`. The result is empty if it is not found."""
    if ":" in name:
        file_name, _, entry = name.rpartition(":")
        file = Path(file_name).resolve()
        return of_file(file, file.parent, entry) if file.is_file() else {}
    module, _, attribute = name.rpartition(".")
    defining_file = _defining_file(module, attribute, None)
    return fingerprint.fingerprints(fingerprint.libraries_of(module)) | (
        of_file(defining_file) if defining_file else {}
    )


def of_command(words: list[str]) -> Fingerprints:
    """Fingerprint the files among a command's words, and what the Python ones import."""
    files = [word for word in words if os.path.isfile(word)]
    found = fingerprint.fingerprints(f"bytes:{file}" for file in files)
    for script in (Path(file).resolve() for file in files if file.endswith(".py")):
        found |= of_file(script, script.parent)
    return found
