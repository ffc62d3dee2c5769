"""Load what a configuration names as `file.py:name` or `package.name`."""

import functools
import importlib
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from rmbc.study.design.model import digest
from rmbc.study.fitting.faults import ContractError, describe

# The bytes that ran, by the file's full path, so that they can be held against what was hashed.
SOURCES: dict[Path, bytes] = {}


def module_name(path: Path) -> str:
    """Name a file's module so that it hides no other."""
    return f"{path.stem}_{digest(str(path))}"


@functools.cache
def _run_file(path: Path) -> types.ModuleType:
    module = sys.modules[module_name(path)] = types.ModuleType(module_name(path))
    module.__file__, SOURCES[path] = str(path), path.read_bytes()
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the modules beside it
    exec(compile(SOURCES[path], path, "exec", dont_inherit=True), vars(module))
    return module


@functools.cache
def load(name: str) -> Any:
    """Give a class or a function. Each file is run once."""
    home, separator, attribute = name.rpartition(":" if ":" in name else ".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        by_file = separator == ":"
        module = _run_file(Path(home).resolve()) if by_file else importlib.import_module(home)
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
    """Give an error as one line, with the last place in a user's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename) in SOURCES]
    return describe(error) + (f" (line {lines[-1]})" if lines else "")
