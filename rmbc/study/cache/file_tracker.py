"""Track the files that a user's code reads, through Python's audit hook.

A file that is read is an input, and counts as code does. A file that the study's code also writes
is a log or a cache, and does not count. One process may read what another writes, so the written
files are listed in the folder of all fits, before the writing begins.
"""

import contextlib
import functools
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rmbc.study.cache import fingerprint
from rmbc.study.types import Fingerprints
from rmbc.study.user_code import is_library_file

_COMPILED = (".pyc", ".nbc", ".nbi")
_SYSTEM_FOLDERS = (
    *("/proc/", "/sys/", "/etc/", "/run/", "/usr/share/", "/usr/lib/", "/System/", "/Library/"),
    os.path.join(sys.prefix, ""),
)
# File times come from a clock that lags by some milliseconds.
_CLOCK_LAG_NS = 50_000_000
# A fingerprint that no file has.
_UNSTEADY = "changed as it was read"

_listening: list["FileTracker"] = []


def written_files(fits: Path) -> set[str]:
    """Return the dependency names of the files that the code behind these fits has written."""
    lists = (path.read_bytes() for path in fits.glob("written-*"))
    return {os.fsdecode(name) for content in lists for name in content.split(b"\0")}


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("open", "os.rename") and _listening:
        with contextlib.suppress(OSError, ValueError):  # the user's own call reports a bad path
            _listening[-1].notice(event, arguments)


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_hook)  # which cannot be removed again


class FileTracker:
    """Notes the files that this process opens. `is_scratch` tells a temporary file by its path."""

    def __init__(self, fits: Path, is_scratch: Callable[[Path], bool]) -> None:
        self._fits, self._is_scratch = fits.absolute(), is_scratch
        self._home = os.path.join(os.getcwd(), "")  # a method may change the working folder
        self._system = tuple(each for each in _SYSTEM_FOLDERS if not self._home.startswith(each))
        self._list = self._fits / f"written-{os.urandom(4).hex()}"
        self._written = written_files(fits)
        self._opened: dict[str, tuple[int, ...]] = {}  # by path, the state when it was opened
        self._inputs: dict[str, tuple[int, ...]] = {}  # and when it was hashed
        self._began = 0

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Note the files that are opened within this context."""
        _install_hook()
        self._began = time.time_ns() - _CLOCK_LAG_NS
        _listening.append(self)
        try:
            yield
        finally:
            _listening.pop()

    def _name(self, path: str) -> str:
        return f"bytes:{os.path.relpath(path, self._home)}"

    def _is_ignored(self, path: str) -> bool:
        if path.endswith(_COMPILED) or path.startswith(self._system) or is_library_file(path):
            return True
        return path == str(self._list) or self._is_scratch(Path(path))

    def notice(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Take note of an audit event."""
        file = arguments[0] if event == "open" else arguments[1]
        if isinstance(file, int) or self._is_ignored(path := os.path.abspath(os.fsdecode(file))):
            return
        if event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR):
            self._note_writing(self._name(path))
        elif path not in self._opened:
            self._note_reading(path, by_name=arguments[1] is not None)

    def _note_writing(self, name: str) -> None:
        if name not in self._written:
            self._written.add(name)
            self._fits.mkdir(parents=True, exist_ok=True)
            with self._list.open("ab") as names:
                names.write(os.fsencode(name) + b"\0")

    def _note_reading(self, path: str, by_name: bool) -> None:
        try:
            found = os.stat(path)
        except OSError:
            if by_name:  # `os.open` may have meant a path in another folder
                self._opened[path] = ()  # that a file is absent can decide a result too
            return
        # What has just changed, and is no known input, is the output of a child process.
        is_output = found.st_ctime_ns > self._began and path not in self._inputs
        if stat.S_ISREG(found.st_mode) and not is_output:
            self._opened[path] = fingerprint.file_state(path)

    def new_inputs(self, is_module: Callable[[Path], bool]) -> Fingerprints:
        """Fingerprint what was read since the last call, if it is new or has changed.

        The sources of modules are left out, as they are tracked by their code.
        """
        opened, self._opened, found = self._opened, {}, {}
        for path, state in opened.items():
            name = self._name(path)
            if self._inputs.get(path) == state or name in self._written or is_module(Path(path)):
                continue
            value, now = fingerprint.fingerprint(f"bytes:{path}"), fingerprint.file_state(path)
            if now == state or (now and state):  # a file that came or went meanwhile is scratch
                self._inputs[path], found[name] = state, value if now == state else _UNSTEADY
        return found
