"""The decorators through which everything is compiled, and the cache of compiled code."""

import contextlib
import functools
import hashlib
import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
import platformdirs
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would assume finite values, and so make isnan lie.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


class _SharedCache(FunctionCache):
    """A cache that many processes may fill at once, and whose loss only costs time."""

    def save_overload(self, sig: Any, data: Any) -> None:
        # Unlocked, two writers can give one file name to code for different signatures.
        with contextlib.suppress(OSError), FileLock(Path(self.cache_path) / "lock"):
            super().save_overload(sig, data)


@functools.cache
def _cache_root() -> Path | None:
    chosen = os.environ.get("RMBC_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    root = Path(chosen or platformdirs.user_cache_dir("rmbc"))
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
def cache_key(folder: Path) -> str:
    """Hash all that the compiled code of the kernels in `folder` depends on.

    numba itself overlooks edits to a callee in another file. The processor is part of the key
    because the nodes of a cluster may differ and share a home folder.
    """
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        with contextlib.suppress(RuntimeError):
            features = llvmlite.binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(f"{numba.__version__} {processor} {features}".encode())
    for path in sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")}):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and keep the code on disk."""
    dispatcher: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    root = _cache_root()
    if root is not None:
        settings: Any = numba.config
        users_folder = settings.CACHE_DIR
        settings.CACHE_DIR = str(root / cache_key(Path(function.__code__.co_filename).parent))
        try:
            dispatcher._cache = _SharedCache(function)
        finally:
            settings.CACHE_DIR = users_folder
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Mark a function that only kernels call. Having no Python entry, it compiles faster."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Mark a helper that must dissolve into its caller's loop."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
