"""Ctrl-C while a kernel runs, and while it compiles.

Python handles a signal only when it is asked to, so a kernel's long loops ask. While a kernel
compiles, LLVM calls back into Python, where an exception would be lost. So a signal that arrives
inside llvmlite is handled at numba's next step.
"""

import signal
import threading
import traceback
from types import FrameType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic, overload

from rmbc._kernels.jit import helper

# Operations between two checks for a signal: some hundredths of a second, as a check needs the GIL.
_WORK_BETWEEN_CHECKS = 2**24


def _handle_signals() -> None:
    """Do nothing: the interpreter checks by itself."""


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


@helper
def allow_interrupt(step: int, work: int) -> None:
    """In a loop whose steps each take `work` operations, raise a pending KeyboardInterrupt."""
    if step * work % _WORK_BETWEEN_CHECKS + work >= _WORK_BETWEEN_CHECKS:
        _handle_signals()


_OWN_MODULES = ("rmbc.", "competitors.")


def _within_llvm(frame: FrameType | None) -> bool:
    callers = (caller for caller, _ in traceback.walk_stack(frame))
    return any(caller.f_globals.get("__name__", "").startswith("llvmlite.") for caller in callers)


class _Interrupts(event.Listener):
    """Stands in for the handler of SIGINT while the main thread compiles a kernel of ours."""

    def __init__(self) -> None:
        self._compiling: Any = None  # the event's data, which its start and its end share
        self._handler: Any = None
        self._pending = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._pending = _within_llvm(frame)
        if not self._pending:
            self._handler(number, frame)

    def _catch_up(self) -> None:
        if self._pending:
            self._pending = False
            self._handler(signal.SIGINT, None)

    def on_start(self, step: Any) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if self._compiling is None and step.kind == "numba:compile" and step.data:
            ours = str(step.data["dispatcher"].py_func.__module__).startswith(_OWN_MODULES)
            if ours and callable(handler := signal.getsignal(signal.SIGINT)):
                self._compiling, self._handler = step.data, handler
                signal.signal(signal.SIGINT, self._handle)
        self._catch_up()

    def on_end(self, step: Any) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if self._compiling is not None and step.data is self._compiling:
            self._compiling = None
            signal.signal(signal.SIGINT, self._handler)
        self._catch_up()


def keep_interrupts() -> None:
    """Listen to numba's steps from now on."""
    listener = _Interrupts()
    event.register("numba:compile", listener)
    event.register("numba:run_pass", listener)
