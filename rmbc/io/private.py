"""Keep this machine's paths out of the files that are committed or passed on."""

import os
import re
from pathlib import Path
from typing import Any

# A folder's name may have spaces, and so may a file's if the path is in quotes.
_FOLDERS = r"(?:[^\s/\\'\"]+(?: [^\s/\\'\":,;]+){0,3}[/\\]+)+"
_ABSOLUTE = re.compile(rf"(?<![\w/\\.:~)\]])(?:file://)?(?:~?/|[A-Z]:\\+|(?:\.\./)+){_FOLDERS}")
_AFTER_COLON = re.compile(rf"(?<=:)/{_FOLDERS}")
_CREDENTIALS = re.compile(r"(?<=://)[^\s/@]+@")


def _home() -> str:
    return os.path.expanduser("~")


def without_paths(text: str) -> str:
    """Make the paths in a message relative to the project, and cut others to the file's name."""
    for folder, instead in ((os.getcwd(), ""), (_home(), ".../")):
        if len(Path(folder).parts) > 1:
            whole = rf"(?<![\w.]){re.escape(folder)}"
            text = re.sub(rf"{whole}(?![\w/.-])", instead[:-1] or ".", text)
            text = re.sub(f"{whole}/" + (f"(?:{_FOLDERS})?" if instead else ""), instead, text)
    for pattern in (_ABSOLUTE, _AFTER_COLON):
        text = pattern.sub(".../", text)
    return _CREDENTIALS.sub("", text)


def with_portable_paths(value: Any) -> Any:
    """Return a configuration's value with its absolute paths given from the project or from ~."""
    if isinstance(value, dict):
        return {key: with_portable_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(with_portable_paths, value))
    for folder, instead in ((os.getcwd(), ""), (_home(), "~/")):
        if isinstance(value, str) and value.startswith(f"{folder}/"):
            return instead + value.removeprefix(f"{folder}/")
    return value


def portable(path: str | Path) -> str:
    """Return a path from the working folder, or from ~ if the way would name the home folder."""
    absolute, home = Path(os.path.abspath(path)), _home()
    if absolute.is_relative_to(home) and not Path.cwd().is_relative_to(home):
        return str("~" / absolute.relative_to(home))
    return os.path.relpath(absolute)
