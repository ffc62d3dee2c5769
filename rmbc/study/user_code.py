"""Load what a configuration names as `file.py:name` or `package.name`.

A file is loaded under the name that `import` gives it, because process pools, pickles and numba's
cache all find a function again by that name. If the name is taken, as by a file in another
folder, the file gets a substitute name below this module, which any process can import too.
"""

import contextlib
import functools
import importlib
import importlib.util
import os
import re
import sys
import sysconfig
import traceback
import types
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from rmbc.io.files import UserError
from rmbc.study.faults import ContractError, describe
from rmbc.study.types import BUILTIN_PACKAGES, BUILTIN_ROOT

# The source of each user's file as it was run, to be checked against its fingerprint.
SOURCES: dict[Path, bytes] = {}
# The modules that were made from those files, by name.
MODULES: dict[str, types.ModuleType] = {}
STANDARD_LIBRARY = sysconfig.get_path("stdlib")
LIBRARY_FOLDERS = {"site-packages", "dist-packages"}

__path__: list[str] = []  # lets Python look for the substitute names below this module
_users_folders: set[str] = set()
_added_to_path: list[str] = []
_helpers: set[str] = set()  # the user's other modules that those files imported
_RELATIVE_IMPORT = re.compile(rb"^\s*from\s+\.", re.MULTILINE)


def is_library_file(file: str) -> bool:
    """Return whether a file belongs to Python, to an installed library or to rmbc."""
    path = Path(file)
    folders = [Path(STANDARD_LIBRARY), *(BUILTIN_ROOT / package for package in BUILTIN_PACKAGES)]
    return bool(LIBRARY_FOLDERS & set(path.parts)) or any(map(path.is_relative_to, folders))


class _Importer:
    """Imports the substitute names."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_ours = name.rpartition(".")[0] == __name__
        return importlib.util.spec_from_loader(name, self) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        path = Path(os.fsdecode(bytes.fromhex(module.__name__.rpartition("_")[2])))
        module.__spec__ = None  # or Python would object to its __package__
        _execute(module, path)


sys.meta_path.append(_Importer())


def check_hides_nothing(folder: Path) -> None:
    """Refuse a file named like one of Python's modules, in a folder that is searched first."""
    packages = (path.parent for path in folder.glob("*/__init__.py"))
    for path in (*folder.glob("*.py"), *packages):
        if path.name.removesuffix(".py") in sys.stdlib_module_names:
            raise UserError(f"{os.path.relpath(path)} hides a module of Python's. Rename it.")


def search(folder: Path, first: bool = False) -> None:
    """Let the user's code import from a folder."""
    entry = str(folder.resolve())
    if not is_library_file(entry):
        _users_folders.add(entry)
    if entry not in sys.path:
        if first:
            check_hides_nothing(folder)
        sys.path.insert(0 if first else len(sys.path), entry)
        _added_to_path.append(entry)


def _import(name: str) -> types.ModuleType:
    """Import a module. The working folder is searched first, except for built-in packages."""
    top = name.partition(".")[0]
    if top not in BUILTIN_PACKAGES:
        search(Path.cwd(), first=True)
        return importlib.import_module(name)
    sys.path.insert(0, str(BUILTIN_ROOT))
    try:
        package = importlib.import_module(top)
    finally:
        sys.path.remove(str(BUILTIN_ROOT))
    if Path(str(package.__file__)).resolve().parents[1] != BUILTIN_ROOT:
        raise ValueError(f"{package.__file__} hides rmbc's package {top}. Rename that file")
    return importlib.import_module(name)


def _real_name(path: Path) -> tuple[Path, str]:
    """Return the folder from which a file is imported, and its dotted name there."""
    root, here = path.parent, Path.cwd().resolve()
    while (root / "__init__.py").is_file() and root.name.isidentifier() and root != here:
        root = root.parent
    if root == path.parent and _RELATIVE_IMPORT.search(path.read_bytes()):
        root = here if here in root.parents else root.parent  # a package without __init__.py
    parts = path.relative_to(root).with_suffix("").parts
    return root, ".".join(parts).removesuffix(".__init__")


def _leads_to(name: str, root: Path) -> bool:
    """Return whether importing a name would find it in `root`."""
    top = name.partition(".")[0]
    if top in sys.stdlib_module_names or top in BUILTIN_PACKAGES:
        return False
    importlib.invalidate_caches()
    origin = getattr(PathFinder.find_spec(top), "origin", None)
    return not origin or Path(origin).resolve() in (root / f"{top}.py", root / top / "__init__.py")


def _execute(module: types.ModuleType, path: Path) -> None:
    """Run a file in a module, from the very bytes that are kept in SOURCES."""
    root, name = _real_name(path)
    search(Path.cwd(), first=True)
    search(root)
    search(path.parent)  # for the modules beside it
    module.__file__, SOURCES[path] = str(path), path.read_bytes()
    module.__package__ = name.rpartition(".")[0]
    if path.stem == "__init__":
        module.__package__, module.__path__ = name, [str(path.parent)]
    MODULES[module.__name__] = sys.modules[module.__name__] = module
    exec(compile(SOURCES[path], path, "exec", dont_inherit=True), vars(module))


def _substitute(path: Path) -> types.ModuleType:
    stem = re.sub(r"\W", "_", path.stem)
    return importlib.import_module(f"{__name__}.{stem}_{os.fsencode(path).hex()}")


@functools.cache
def _run_file(path: Path) -> types.ModuleType:
    root, name = _real_name(path)
    search(Path.cwd(), first=True)
    search(root)
    if name in sys.modules or "." in path.stem or not _leads_to(name, root):
        return _substitute(path)
    spec = importlib.util.find_spec(name)  # imports its package, which may import it in turn
    if spec is None or spec.origin is None or Path(spec.origin).resolve() != path:
        return _substitute(path)
    if name not in sys.modules:
        try:
            _execute(importlib.util.module_from_spec(spec), path)
        except BaseException:
            del sys.modules[name]
            raise
        package, _, last = name.rpartition(".")
        if package:
            setattr(sys.modules[package], last, sys.modules[name])
    return sys.modules[name]


def _is_users_module(name: str) -> bool:
    file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
    if not isinstance(file, str) or not file.endswith(".py") or is_library_file(file):
        return False
    return any(map(Path(file).resolve().is_relative_to, _users_folders))


@functools.cache
def load(name: str) -> Any:
    """Return the class or function of this name. Each file is run only once."""
    home, separator, attribute = name.rpartition(":" if ":" in name else ".")
    before = set(sys.modules)
    try:
        module = _run_file(Path(home).resolve()) if separator == ":" else _import(home)
    except Exception as error:
        raise ContractError(f"importing {home} raised {explain(error)}") from error
    finally:
        _helpers.update(filter(_is_users_module, sys.modules.keys() - before))
    if not callable(getattr(module, attribute, None)):
        raise ContractError(f"{home} has no class or function {attribute!r}")
    return getattr(module, attribute)


def forget() -> None:
    """Let the next `load` read its files again, and take the user's folders off sys.path."""
    load.cache_clear()
    _run_file.cache_clear()
    for name in (*MODULES, *_helpers):
        sys.modules.pop(name, None)
    MODULES.clear()
    _helpers.clear()
    while _added_to_path:
        with contextlib.suppress(ValueError):
            sys.path.remove(_added_to_path.pop())


def explain(error: BaseException) -> str:
    """Return an error as one line, with the last line number in a user's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename) in SOURCES]
    return describe(error) + (f" (line {lines[-1]})" if lines else "")
