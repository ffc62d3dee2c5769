"""Compute the fingerprints of the files and libraries that a result depends on.

A dependency's name is enough for any process to compute its fingerprint:

builtin:PATH    a file of the built-in packages, relative to BUILTIN_ROOT
code:PATH       any other Python file
part:PATH:NAME  the part of a Python file that one function or class needs
bytes:PATH      any file, byte for byte
library:NAME    an installed distribution
"""

import ast
import contextlib
import copy
import hashlib
import importlib.metadata
import itertools
import json
import os
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rmbc.io.files import cache_folder, write_text
from rmbc.study.cache.ast_slice import needed_part
from rmbc.study.types import BUILTIN_PACKAGES, BUILTIN_ROOT, Fingerprints, digest, hash_bytes
from rmbc.study.user_code import LIBRARY_FOLDERS, STANDARD_LIBRARY

MISSING = "missing"
# A cache of slow look-ups. A job passes it on to its workers.
MEMO: dict[Any, Any] = {}
# Some file systems keep times in whole seconds, so a file's state may hide a very recent edit.
_SETTLED_NS = 3 * 10**9
_CUSTOM_KINDS = ("code", "part", "bytes")
_OWN_SOURCE = Path(__file__).read_bytes()

# A built-in module is hashed if it computes or chooses a value in a fit's row. These only load,
# store, name or report things. The regression check guards against a mistake in them.
PLUMBING = frozenset(
    f"builtin:rmbc/{name}.py"
    for name in (
        *("__init__", "_compat", "_findings", "exceptions", "io/__init__", "io/files"),
        *("_kernels/cache", "_kernels/interrupts"),
        *("study/__init__", "study/faults", "study/types", "study/user_code"),
    )
)

_WORD_AND_SPACE = re.compile("[A-Za-z]{2}[,.:;]? | [A-Za-z]{2}")

# The fields that a syntax tree has in Python 3.11.
_FIELDS = frozenset(
    """annotation arg args argtypes asname attr bases body cases cause cls comparators context_expr
    conversion ctx decorator_list defaults elt elts exc finalbody format_spec func generators guard
    handlers id ifs is_async items iter key keys keywords kind kw_defaults kwarg kwd_attrs
    kwd_patterns kwonlyargs left level lineno lower module msg name names op operand ops
    optional_vars orelse pattern patterns posonlyargs rest returns right simple slice step subject
    tag target targets test type type_comment type_ignores upper value values vararg""".split()  # noqa: SIM905
)


def _shows_in_source(node: ast.AST, field: str) -> bool:
    """Return whether the source uses the syntax that a later Python added this field for."""
    without = copy.copy(node)
    setattr(without, field, None)
    try:
        return ast.unparse(without) != ast.unparse(node)
    except (AttributeError, TypeError, ValueError):  # the node cannot do without it
        return True


def _structure(node: Any) -> Any:
    """Return a syntax tree without its docstrings, in a form that all Python versions share."""
    if isinstance(node, list):
        return [_structure(item) for item in node if not _is_no_op(item)]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = {
        name: value
        for name, value in ast.iter_fields(node)
        if value not in (None, []) and (name in _FIELDS or (value and _shows_in_source(node, name)))
    }
    if isinstance(node, ast.JoinedStr):  # some versions keep an f-string's empty pieces
        fields["values"] = [piece for piece in node.values if getattr(piece, "value", None) != ""]
    return [type(node).__name__, {name: _structure(value) for name, value in fields.items()}]


def _is_no_op(node: Any) -> bool:
    bare_constant = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return bare_constant or isinstance(node, ast.Pass)


def _is_prose(node: Any) -> bool:
    text = getattr(node, "value", None) if isinstance(node, ast.Constant) else None
    return isinstance(text, str) and "->" not in text and bool(_WORD_AND_SPACE.search(text))


def _remove_display_text(tree: ast.AST) -> None:
    """Empty the messages and titles in our own code, since no result depends on their wording.

    Those are the strings with a space beside a word, and the arguments named `title`. A string
    that is split into names stays, and so do the subscripts of an einsum.
    """
    kept = set()
    for node in ast.walk(tree):  # which comes to a node before its children
        if isinstance(node, ast.Attribute) and node.attr == "split":
            kept.add(node.value)
        elif isinstance(node, ast.JoinedStr) and any(map(_is_prose, node.values)):
            node.values = [piece for piece in node.values if not isinstance(piece, ast.Constant)]
        elif isinstance(node, ast.keyword) and node.arg == "title":
            node.value = ast.Constant("")
        elif isinstance(node, ast.Constant) and _is_prose(node) and node not in kept:
            node.value = ""


def _builtin_fingerprint(source: bytes) -> str:
    """Hash our own code. All of it takes a second in each process, so the hashes are cached."""
    file = cache_folder() / "fingerprints" / hash_bytes(_OWN_SOURCE + source)
    with contextlib.suppress(OSError, ValueError):
        return json.loads(file.read_bytes())
    _remove_display_text(tree := ast.parse(source))
    value = digest(_structure(tree))
    with contextlib.suppress(OSError):
        write_text(file, json.dumps(value))
    return value


def code_fingerprint(source: bytes, entry: str = "", builtin: bool = False) -> str:
    """Hash Python code, or the part that `entry` needs. Ignore comments, docstrings and layout."""
    key = hash_bytes(source), entry, builtin
    if key not in MEMO:
        try:
            if builtin:
                MEMO[key] = _builtin_fingerprint(source)
            else:
                tree = needed_part(source, entry) if entry else ast.parse(source)
                MEMO[key] = digest(_structure(tree))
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


def file_fingerprint(name: str, content: bytes) -> str:
    """Return the fingerprint that a dependency has with this content."""
    kind = name.partition(":")[0]
    if kind == "bytes":
        return hash_bytes(content)[:16]
    return code_fingerprint(content, builtin=kind == "builtin")


def file_state(path: str | Path) -> tuple[int, ...]:
    """Return what changes whenever a file is written, or () if there is no such file."""
    try:
        state = os.stat(path)
    except OSError:
        return ()
    return state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns


def _bytes_fingerprint(path: str) -> str:
    """Hash a file of any size. One that has been left alone for a while is read only once."""
    key = os.path.abspath(path), (state := file_state(path))
    if key in MEMO:
        return MEMO[key]
    with open(path, "rb") as file:
        value = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    if state and time.time_ns() - state[-1] > _SETTLED_NS:
        MEMO[key] = value
    return value


def fingerprint(name: str) -> str:
    """Return a dependency's current fingerprint, or MISSING."""
    kind, _, what = name.partition(":")
    try:
        if kind == "library":
            return _library_fingerprint(what)
        if kind == "bytes":
            return _bytes_fingerprint(what)
        if kind == "part":
            file, _, entry = what.rpartition(":")
            return code_fingerprint(Path(file).read_bytes(), entry)
        content = (BUILTIN_ROOT / what if kind == "builtin" else Path(what)).read_bytes()
    except (OSError, importlib.metadata.PackageNotFoundError):
        return MISSING
    return file_fingerprint(name, content)


def fingerprints(names: Iterable[str]) -> Fingerprints:
    """Return the current fingerprints of these dependencies."""
    return {name: fingerprint(name) for name in sorted(names)}


def changed(recorded: Fingerprints) -> Fingerprints:
    """Return the current fingerprints of the dependencies that differ from `recorded`."""
    return {name: now for name, now in fingerprints(recorded).items() if now != recorded[name]}


def combined(recorded: Fingerprints) -> str:
    """Hash several fingerprints and their names into one value.

    Paths count relative to their common folder, so moving all the files together changes nothing.
    """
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
    """Return the dependency name of a file."""
    path = path.resolve()
    if any(path.is_relative_to(BUILTIN_ROOT / package) for package in BUILTIN_PACKAGES):
        return f"builtin:{path.relative_to(BUILTIN_ROOT).as_posix()}"
    return f"{'code' if path.suffix == '.py' else 'bytes'}:{os.path.relpath(path)}"


def distributions() -> dict[str, list[str]]:
    """Return the installed distributions by the top-level modules that they provide."""
    if "distributions" not in MEMO:
        MEMO["distributions"] = dict(importlib.metadata.packages_distributions())
    return MEMO["distributions"]


def libraries_of(module: str) -> list[str]:
    """Return the dependency names of the distributions that provide a module, if not built in."""
    top = module.partition(".")[0]
    found = [] if top in BUILTIN_PACKAGES else distributions().get(top, [])
    return [f"library:{name}" for name in found]


def libraries_holding(path: Path) -> list[str]:
    """Return the dependency names of the distributions whose package contains a file.

    This finds a library's module even if it was imported under another name.
    """
    inside = [top for folder, top in itertools.pairwise(path.parts) if folder in LIBRARY_FOLDERS]
    return libraries_of(inside[-1]) if inside else []


def is_versioned(module: str, path: Path) -> bool:
    """Return whether a module's file is covered by Python's version or a distribution's."""
    if LIBRARY_FOLDERS & set(path.parts):
        return bool(libraries_of(module) or libraries_holding(path))
    return path.is_relative_to(STANDARD_LIBRARY)
