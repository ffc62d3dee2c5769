"""Load what a configuration names as `file.py:name` or `package.name`."""

import functools
import importlib
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from rmbc.study.faults import ContractError, describe
from rmbc.study.types import BUILTIN_PACKAGES, BUILTIN_ROOT, digest

# The source of each user's file as it was run, to be checked against its fingerprint.
SOURCES: dict[Path, bytes] = {}


def module_name(path: Path) -> str:
    """Return a module name for a file that cannot clash with any other module."""
    return f"{path.stem}_{digest(str(path))}"


def _search_working_folder() -> None:
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))


def _import(name: str) -> types.ModuleType:
    """Import a module. The working folder is searched first, except for built-in packages."""
    top = name.partition(".")[0]
    if top not in BUILTIN_PACKAGES:
        _search_working_folder()
        return importlib.import_module(name)
    sys.path.insert(0, str(BUILTIN_ROOT))
    try:
        package = importlib.import_module(top)
    finally:
        sys.path.remove(str(BUILTIN_ROOT))
    if Path(str(package.__file__)).resolve().parents[1] != BUILTIN_ROOT:
        raise ValueError(f"{package.__file__} hides rmbc's package {top}. Rename that file")
    return importlib.import_module(name)


@functools.cache
def _run_file(path: Path) -> types.ModuleType:
    module = sys.modules[module_name(path)] = types.ModuleType(module_name(path))
    module.__file__, SOURCES[path] = str(path), path.read_bytes()
    _search_working_folder()
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the modules beside it
    exec(compile(SOURCES[path], path, "exec", dont_inherit=True), vars(module))
    return module


@functools.cache
def load(name: str) -> Any:
    """Return the class or function of this name. Each file is run only once."""
    home, separator, attribute = name.rpartition(":" if ":" in name else ".")
    try:
        module = _run_file(Path(home).resolve()) if separator == ":" else _import(home)
    except Exception as error:
        raise ContractError(f"importing {home} raised {explain(error)}") from error
    if not callable(getattr(module, attribute, None)):
        raise ContractError(f"{home} has no class or function {attribute!r}")
    return getattr(module, attribute)


def forget() -> None:
    """Let the next `load` read its file again."""
    load.cache_clear()
    _run_file.cache_clear()


def explain(error: BaseException) -> str:
    """Return an error as one line, with the last line number in a user's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename) in SOURCES]
    return describe(error) + (f" (line {lines[-1]})" if lines else "")
