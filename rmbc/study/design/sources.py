"""Hash the source code behind a class, without running it. Snakemake does not see imports."""

import ast
import functools
import hashlib
import importlib.machinery
import importlib.metadata
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rmbc._files import UserError
from rmbc.study.design.model import digest

_OWN_PACKAGES = ("rmbc", "competitors")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


@functools.cache
def _locate(module: str, beside: Path | None = None) -> Path | None:
    """Find a module's file, looking first in the folder `beside`."""
    top, *rest = module.split(".")
    spec = importlib.machinery.PathFinder.find_spec(top, [str(beside or Path.cwd()), "."])
    if spec is None or spec.origin is None or top in _OWN_PACKAGES:
        spec = importlib.util.find_spec(top) if top not in sys.stdlib_module_names else None
    if spec is None:
        return None
    if not rest and spec.origin:
        return Path(spec.origin)
    for folder in spec.submodule_search_locations or []:
        stem = Path(folder, *rest)
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            if path.is_file():
                return path
    return None


@functools.cache
def _is_library(module: str, path: Path) -> bool:
    installed = _LIBRARY_FOLDERS & set(path.parts) or path.is_relative_to(
        sysconfig.get_path("stdlib")
    )
    return module.split(".")[0] not in _OWN_PACKAGES and (bool(installed) or path.suffix != ".py")


class _Source(NamedTuple):
    imports: list[ast.Import | ast.ImportFrom]
    code_hash: str


@functools.cache
def _analyse(content: bytes) -> _Source:
    tree, imports = ast.parse(content), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            imports.append(node)
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            node.body = node.body[1:] or [ast.Pass()]
    return _Source(imports, hashlib.sha256(ast.unparse(tree).encode()).hexdigest())


def _read(path: Path) -> _Source:
    try:
        return _analyse(path.read_bytes())
    except SyntaxError as error:
        raise UserError(f"{path}, line {error.lineno}: {error.msg}. Mend the code.") from error


def _home(module: str, name: str, beside: Path | None) -> Path | None:
    """Find the file that defines `module.name`, past a package's re-export; None in a library."""
    path = (_locate(f"{module}.{name}", beside) if name else None) or _locate(module, beside)
    if path is None or _is_library(module, path):
        return None
    if path.name == "__init__.py":
        for node in _read(path).imports:
            origin = node.module if isinstance(node, ast.ImportFrom) and not node.level else None
            if origin and origin != module and name in [alias.name for alias in node.names]:
                return _home(origin, name, beside)
    return path


def _imported_files(path: Path, beside: Path | None) -> Iterator[Path | None]:
    for node in _read(path).imports:
        for alias in node.names:
            if isinstance(node, ast.Import):
                yield _home(alias.name, "", beside)
            elif node.level:
                stem = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for base in (stem, stem / alias.name):
                    yield from filter(Path.is_file, (base.with_suffix(".py"), base / "__init__.py"))
            else:
                yield _home(node.module or "", alias.name, beside)


def code_hash(path: Path, beside: Path | None = None) -> str:
    """Hash a file and all that it imports, but for libraries, comments and docstrings."""
    reached, pending = {path}, [path]
    while pending:
        found = {file for file in _imported_files(pending.pop(), beside) if file is not None}
        pending += found - reached
        reached |= found
    return digest(sorted(_read(file).code_hash for file in reached))


def module_hash(module: str) -> str:
    """Hash one of this project's modules."""
    path = _locate(module)
    if path is None:
        raise ModuleNotFoundError(module)
    return code_hash(path)


def class_hash(name: str) -> str | None:
    """Hash `package.Class` or `file.py:Class`; a library by its version. None if not found."""
    if ":" in name:
        file = Path(name.rpartition(":")[0]).resolve()
        return code_hash(file, file.parent) if file.is_file() else None
    module, _, attribute = name.rpartition(".")
    home, package = _home(module, attribute, None), module.split(".")[0]
    if home is not None:
        return code_hash(home)
    path = _locate(package)
    if path is None or not _is_library(package, path):
        return None
    distributions = importlib.metadata.packages_distributions().get(package, [])
    return digest(sorted(map(importlib.metadata.version, distributions)))


def files_hash(paths: list[Path]) -> str:
    """Hash the bytes of those paths that are files."""
    return digest(
        [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths if path.is_file()]
    )
