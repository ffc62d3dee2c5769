"""What a result depends on, as names with fingerprints that any process can check.

A name is KIND:WHAT. `builtin:` is a file of this project, `code:` another Python file, `part:` what
one FILE:NAME needs of its file, `bytes:` any file, and `library:` an installed distribution.
"""

import ast
import importlib.metadata
import itertools
import os
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rmbc.study.cache.ast_slice import needed_part
from rmbc.study.types import BUILTIN_PACKAGES, BUILTIN_ROOT, Fingerprints, digest, hash_bytes

MISSING = "missing"
# Answers that are slow to find. A job hands them to its workers.
MEMO: dict[Any, Any] = {}
_CUSTOM_KINDS = ("code", "part", "bytes")
_BUILTIN_KINDS = ("builtin", "own")  # earlier versions wrote "own" into run.json

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def _structure(node: Any) -> Any:
    """Give a syntax tree without its docstrings, in a form that all Python versions share."""
    if isinstance(node, list):
        return [_structure(item) for item in node if not _is_no_op(item)]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = {name: value for name, value in ast.iter_fields(node) if value not in (None, [])}
    if isinstance(node, ast.JoinedStr):  # some versions keep an f-string's empty pieces
        fields["values"] = [piece for piece in node.values if getattr(piece, "value", None) != ""]
    return [type(node).__name__, {name: _structure(value) for name, value in fields.items()}]


def _is_no_op(node: Any) -> bool:
    bare_constant = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return bare_constant or isinstance(node, ast.Pass)


def code_fingerprint(source: bytes, entry: str = "") -> str:
    """Hash Python code, or what `entry` needs of it, but for comments, docstrings and layout."""
    key = hash_bytes(source), entry
    if key not in MEMO:
        try:
            MEMO[key] = digest(
                _structure(needed_part(source, entry) if entry else ast.parse(source))
            )
        except (SyntaxError, ValueError, RecursionError):
            MEMO[key] = key[0][:16]
    return MEMO[key]


def _library_fingerprint(name: str) -> str:
    distribution = importlib.metadata.distribution(name)
    if distribution.read_text("direct_url.json") is None:
        return distribution.version
    # What is installed from a folder or a repository can change and keep its version.
    records = (distribution.read_text("RECORD") or "").splitlines()
    return f"{distribution.version} {digest(sorted(line for line in records if '.py,' in line))}"


def fingerprint(name: str) -> str:
    """Give a dependency's fingerprint as it is now."""
    kind, _, what = name.partition(":")
    try:
        if kind == "library":
            return _library_fingerprint(what)
        if kind == "part":
            file, _, entry = what.rpartition(":")
            return code_fingerprint(Path(file).read_bytes(), entry)
        content = (BUILTIN_ROOT / what if kind in _BUILTIN_KINDS else Path(what)).read_bytes()
    except (OSError, importlib.metadata.PackageNotFoundError):
        return MISSING
    return hash_bytes(content)[:16] if kind == "bytes" else code_fingerprint(content)


def fingerprints(names: Iterable[str]) -> Fingerprints:
    """Give the present fingerprints of these dependencies."""
    return {name: fingerprint(name) for name in sorted(names)}


def changed(recorded: Fingerprints) -> Fingerprints:
    """Give the present fingerprints of those dependencies that are no longer as recorded."""
    return {name: now for name, now in fingerprints(recorded).items() if now != recorded[name]}


def combined(recorded: Fingerprints) -> str:
    """Hash names and fingerprints into one. Moving all of the files together changes nothing."""
    parts = [(*name.split(":", 1), value) for name, value in recorded.items()]
    paths = {what: os.path.abspath(what) for kind, what, _ in parts if kind in _CUSTOM_KINDS}
    common = os.path.commonpath([*map(os.path.dirname, paths.values())] or [os.sep])
    return digest(
        sorted(
            (kind, os.path.relpath(paths[what], common) if kind in _CUSTOM_KINDS else what, value)
            for kind, what, value in parts
        )
    )


def name_of(path: Path) -> str:
    """Give a file's name as a dependency."""
    path = path.resolve()
    if any(path.is_relative_to(BUILTIN_ROOT / package) for package in BUILTIN_PACKAGES):
        return f"builtin:{path.relative_to(BUILTIN_ROOT).as_posix()}"
    return f"{'code' if path.suffix == '.py' else 'bytes'}:{os.path.relpath(path)}"


def distributions() -> dict[str, list[str]]:
    """Give the installed distributions by the top-level modules that they provide."""
    if "distributions" not in MEMO:
        MEMO["distributions"] = dict(importlib.metadata.packages_distributions())
    return MEMO["distributions"]


def libraries_of(module: str) -> list[str]:
    """Name the distributions that provide a module, other than this project."""
    top = module.partition(".")[0]
    found = [] if top in BUILTIN_PACKAGES else distributions().get(top, [])
    return [f"library:{name}" for name in found]


def libraries_holding(path: Path) -> list[str]:
    """Name the distributions in whose package a file lies, under whatever name it was imported."""
    inside = [top for folder, top in itertools.pairwise(path.parts) if folder in _LIBRARY_FOLDERS]
    return libraries_of(inside[-1]) if inside else []


def is_versioned(module: str, path: Path) -> bool:
    """Tell whether a module's file is covered by Python's version or a distribution's."""
    if _LIBRARY_FOLDERS & set(path.parts):
        return bool(libraries_of(module) or libraries_holding(path))
    return path.is_relative_to(_STANDARD_LIBRARY)
