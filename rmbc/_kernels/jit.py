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
from numba.extending import intrinsic, overload, register_jitable
from numpy.typing import NDArray

from rmbc._kernels.cache import keep_on_disk

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Arrays = TypeVar("Arrays")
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


def aligned(shape: tuple[int, ...]) -> Floats:
    """Return an empty array that starts on a cache line, so that no SIMD load spans two."""
    size = math.prod(shape)
    buffer = np.empty(size + 8)
    first = -buffer.ctypes.data % 64 // 8
    return buffer[first : first + size].reshape(shape)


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


def borrowed(argument: Arrays) -> Arrays:
    """Return a kernel's array, or tuple of arrays, as one whose references are not counted.

    numba otherwise counts them for every slice and call, which can take a sixth of a fit. Borrow
    only arguments, which the caller keeps alive. An array that the kernel made would be freed.
    """
    return argument


def _without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, numba.types.BaseTuple):
        for i, part in enumerate(kind):
            member = _without_owner(context, builder, part, builder.extract_value(value, i))
            value = builder.insert_value(value, member, i)
    elif isinstance(kind, numba.types.Array):
        owner = builder.extract_value(value, 0)
        value = builder.insert_value(value, owner.type(None), 0)
    return value


@intrinsic
def _borrow(typing: Any, kind: Any) -> Any:
    return kind(kind), lambda context, builder, _, values: _without_owner(
        context, builder, kind, *values
    )


overload(borrowed, inline="always")(lambda argument: lambda argument: _borrow(argument))
