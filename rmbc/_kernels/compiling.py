"""Ctrl-C while a kernel compiles.

LLVM calls back into Python, and an exception that is raised there is lost. So a signal that comes
within llvmlite is handled at numba's next step.
"""

import signal
import threading
import traceback
from types import FrameType
from typing import Any

from numba.core import event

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
