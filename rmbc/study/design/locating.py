"""Find the files and the code that a configuration names."""

import os
from collections.abc import Sequence
from pathlib import Path

from rmbc.io.files import UserError
from rmbc.study.cache import static_imports
from rmbc.study.types import Fingerprints


def find_file(name: str, folders: Sequence[Path]) -> str:
    """Look for a file in the working folder, then beside the configuration files."""
    paths = (folder / name for folder in folders)
    found = None if os.path.isfile(name) else next(filter(os.path.isfile, paths), None)
    return name if found is None else os.path.relpath(found)


def find_code(where: str, name: str, folders: Sequence[Path] = ()) -> tuple[str, Fingerprints]:
    """Give `file.py:name` or `package.name` as it was found, and its fingerprints."""
    file, colon, target = (static_imports.users_namesake(name) or name).rpartition(":")
    located = find_file(file, folders) + colon + target if colon else target
    code = static_imports.of_callable(located)
    if not code:
        raise UserError(
            f"{where}: cannot find {file or target.rpartition('.')[0]!r}. "
            "Check the spelling, and give the file's path or install the package."
        )
    return located, code
