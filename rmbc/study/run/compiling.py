"""Share the compiling among the workers, so that a first run compiles each kernel once.

A worker claims a kernel before it compiles it. If another worker has the claim, it gives up its
method for now and turns to the next. When it comes back, it finds that kernel in the cache.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event


class Claimed(BaseException):
    """Another process compiles this kernel. numba would take an Exception for a typing error."""


class _Claiming(event.Listener):
    def __init__(self, claim: Callable[[str], bool]) -> None:
        self._claim = claim

    def on_start(self, step: Any) -> None:
        compiled = step.data["dispatcher"]
        # Only kernels release the GIL. Their helpers are not cached, so each process needs its own.
        if compiled.targetoptions.get("nogil"):
            function = compiled.py_func
            if not self._claim(f"{function.__module__}.{function.__name__}{step.data['args']}"):
                raise Claimed

    def on_end(self, step: Any) -> None:
        pass


@contextlib.contextmanager
def claiming(claim: Callable[[str], bool]) -> Iterator[None]:
    """Ask `claim` before compiling a kernel, and raise Claimed if it refuses."""
    with event.install_listener("numba:compile", _Claiming(claim)):
        yield
