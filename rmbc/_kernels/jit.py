"""The decorators through which everything is compiled."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from rmbc._kernels.cache import cache_for
from rmbc._kernels.pipeline import KernelCompiler, register_callee

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# By NUMBA_DISABLE_JIT=1, for a debugger or a coverage tool.
INTERPRETED = bool(cast(Any, numba.config).DISABLE_JIT)

# Full fastmath would assume finite values, and so make isnan lie.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


class _Kernel(CPUDispatcher):
    """A function that Python calls as machine code, and other kernels as a helper."""

    _numba_type_: Any = None


def _interpreted(function: Function) -> Function:
    """Run a function in Python, where as in compiled code log(0) is -inf and no error."""
    unchecked = {name: getattr(np, name) for name in ("exp", "log", "log1p", "sqrt")}
    function.__globals__["math"] = SimpleNamespace(**{**vars(math), **unchecked})
    return cast(Function, np.errstate(all="ignore")(function))


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and keep the code on disk.

    No loop of a kernel may both add up floats and write to an array. The compiler would choose
    the order of that sum at run time, by where the arrays lie in memory.
    """
    if INTERPRETED:
        return _interpreted(function)
    options = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    dispatcher: Any = _Kernel(function, targetoptions=options, pipeline_class=KernelCompiler)
    dispatcher._cache = cache_for(function)
    dispatcher._numba_type_ = register_callee(function, **_OPTIONS)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Mark a function that only kernels call."""
    register_callee(function, **_OPTIONS)
    return function


def inline(function: Function) -> Function:
    """Mark a helper that must dissolve into its caller's loop."""
    register_callee(function, forceinline=True, **_OPTIONS)
    return function
