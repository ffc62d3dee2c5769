"""The cache of compiled code. Many processes may fill it at once, and damage only costs time.

numba's `cache=True` would not do: it overlooks an edit to a callee in another file, fails on a
read-only installation, and can mix up the files of processes that write at once. Replacing it takes
private names of numba, so pyproject.toml caps numba's version.
"""

import contextlib
import functools
import hashlib
import pickle
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from rmbc.io.files import cache_folder, replacing

_CHECKSUM_BYTES = 32


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    root = cache_folder()
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        warnings.warn(
            f"{root} is not writable, so rmbc compiles anew in each process. "
            "Set RMBC_CACHE_DIR to a writable folder.",
            stacklevel=2,
        )
        return None
    return root


@functools.cache
def _machine_key() -> str:
    """Hash what may differ between the nodes or environments that share a home folder."""
    settings: Any = numba.config
    processor, features = settings.CPU_NAME, settings.CPU_FEATURES
    if features is None:
        with contextlib.suppress(RuntimeError):
            features = llvmlite.binding.get_host_cpu_features().flatten()
    processor = processor or llvmlite.binding.get_host_cpu_name()
    return _hash(numba.__version__, sys.version_info[:2], processor, features)


@functools.cache
def source_key(folder: Path) -> str:
    """Hash the sources of the kernels in `folder`. numba overlooks a callee in another file."""
    paths = sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")})
    return _hash(*(path.read_bytes() for path in paths))


@functools.cache
def _prune(current: Path) -> None:
    """Delete what this machine compiled from earlier sources of the same installation.

    `current` is ROOT/<machine hash>-<source hash>/<a name from the sources' path>.
    """
    for folder in current.parents[1].glob(f"{_machine_key()}-*/{current.name}"):
        if folder != current:
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder.parent.rmdir()


class _Files:
    """One checksummed file for each compiled signature. With no shared index, it needs no lock."""

    def __init__(self, folder: Path, stem: str) -> None:
        self.folder, self.stem = folder, stem

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.stem}.{_hash(key)}.nbc"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == checksum else None

    def save(self, key: Any, data: Any) -> None:
        _prune(self.folder)
        code = dumps(data)
        with replacing(self._path(key)) as temporary:
            temporary.write_bytes(hashlib.sha256(code).digest() + code)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.stem}.*"):
            path.unlink(missing_ok=True)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a kernel's code, in a folder named after the machine and the sources."""
    function, root, settings = dispatcher.py_func, _cache_root(), vars(numba.config)
    if root is None:
        return
    sources, users_folder = (
        source_key(Path(function.__code__.co_filename).parent),
        settings["CACHE_DIR"],
    )
    settings["CACHE_DIR"] = str(root / f"{_machine_key()}-{sources}")
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # numba found no folder to write to
        pass
    finally:
        settings["CACHE_DIR"] = users_folder
