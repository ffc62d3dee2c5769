"""Ctrl-C inside a kernel. Python handles a signal only when it is asked to."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from rmbc._kernels.jit import inline

# Operations between two looks: some hundredths of a second, since a look needs the GIL.
_WORK_BETWEEN_LOOKS = 2**24


def _handle_signals() -> None:
    """Do nothing: the interpreter looks by itself."""


@intrinsic
def _check_signals(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        kind = ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        state = python.gil_ensure()
        raised = builder.call(check, [])
        python.gil_release(state)
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, raised)):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), generate


@overload(_handle_signals)
def _compiled() -> Any:
    return lambda: _check_signals()


@inline
def allow_interrupt(step: int, work: int) -> None:
    """In a loop whose steps each take `work` operations, raise a pending KeyboardInterrupt."""
    if step * work % _WORK_BETWEEN_LOOKS + work >= _WORK_BETWEEN_LOOKS:
        _handle_signals()
