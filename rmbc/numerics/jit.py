"""The decorators through which everything is compiled."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable
from numpy.typing import NDArray

from rmbc.numerics.cache import cache_for

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# By NUMBA_DISABLE_JIT=1, for a debugger or a coverage tool.
INTERPRETED = bool(cast(Any, numba.config).DISABLE_JIT)

# Full fastmath would assume finite values, and so make isnan lie.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_OWN_SYMBOLS = ("_ZN4rmbc", "_ZN11competitors")


class _SelfContainedLibrary(JITCodeLibrary):
    """A kernel that always runs its own copies of its callees.

    numba optimises a callee again in each caller, which can reorder its sums, and then runs
    whichever copy the process loaded first. A result's last digits would depend on that.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith(_OWN_SYMBOLS):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _SelfContainedLibrary(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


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
    options = {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": _Compiler, **_OPTIONS}
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = cache_for(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Mark a function that only kernels call. Having no Python entry, it compiles faster."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Mark a helper that must dissolve into its caller's loop."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
