"""The decorators through which everything is compiled.

Results must not depend on what a process has compiled or loaded before. numba gives each caller its
own copy of a callee, and may order the sums differently in each copy. A process then runs whichever
copy it loaded first. We inline every callee, so that there are no shared copies. Each call of a
large callee is therefore compiled anew, and a kernel compiles faster if it has few of them.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from rmbc._kernels.cache import keep_on_disk

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Set by NUMBA_DISABLE_JIT=1, for a debugger or a coverage tool.
INTERPRETED = bool(cast(Any, numba.config).DISABLE_JIT)

# Full fastmath would assume finite values, and so make isnan lie.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def _interpreted(function: Function) -> Function:
    """Run a function in Python, with log(0) giving -inf as it does in compiled code."""
    unchecked = {name: getattr(np, name) for name in ("exp", "log", "log1p", "sqrt")}
    function.__globals__["math"] = SimpleNamespace(**{**vars(math), **unchecked})
    return cast(Function, np.errstate(all="ignore")(function))


def kernel(function: Function) -> Function:
    """Compile `function` at its first call from Python, and keep the code on disk.

    Other kernels may call it too. No loop of a kernel may both add up floats and write to an array:
    the compiler would choose the order of that sum at run time, by where the arrays lie in memory.
    """
    if INTERPRETED:
        return _interpreted(function)
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    keep_on_disk(compiled)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Mark a function that only compiled code calls."""
    return cast(Function, register_jitable(**_OPTIONS)(function))
