"""Classify a failed fit as a fault of the configuration, of the machine, or of the method.

A fault of the machine stops the run and is never stored. A fault of the configuration stops the run
if it shows in the method's trial fit. Any other failure is stored as the fit's result.
"""

import errno
import re
import signal

from rmbc.io.files import UserError
from rmbc.study.setting import placeholders_in
from rmbc.study.types import Method, Row

_EXHAUSTED = {
    *(errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.ESTALE),
    *(errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EAGAIN),
}
# Signals from the out-of-memory killer, a scheduler or a person. A crash raises other signals.
_FROM_OUTSIDE = {
    getattr(signal, name)
    for name in ("SIGKILL", "SIGTERM", "SIGHUP", "SIGXCPU", "SIGXFSZ")
    if hasattr(signal, name)  # Windows has only SIGTERM
}
NOT_FOUND = 127  # a shell's status for a program that is not installed
# How Python, R, C++ and the system's loader report the same faults in text.
_MACHINE_FAULT_TEXTS = re.compile(
    r"MemoryError|ModuleNotFoundError|No space left on device|Disk quota exceeded|bad_alloc"
    r"|[Cc]annot allocate (memory|vector)|there is no package called|cannot open shared object"
)


class ContractError(Exception):
    """A method, generator or measure does not follow its documented interface."""


class CommandFailed(Exception):
    """A method's program ended with an error."""

    def __init__(self, status: int, output: str) -> None:
        # Not cut inside a word, since half of a path could not be recognised as one.
        end = output if len(output) <= 400 else output[-400:].split(maxsplit=1)[-1]
        super().__init__(f"exit status {status}: {end}")
        self.status = status


class MachineFault(UserError):
    """A fit was stopped by something other than the method, so it has no result."""

    def __init__(self, method: str, message: str) -> None:
        super().__init__(
            f"methods.{method}: the machine stopped a fit ({message}). Nothing is stored for it, "
            "and finished fits are kept: fix that, and run again."
        )


def describe(error: BaseException) -> str:
    """Return an error as one line. It starts with a name, so spreadsheets see no formula."""
    return (
        " ".join(f"{type(error).__name__}: {error}".split())[:600].encode(errors="replace").decode()
    )


def killed_from_outside(status: int | None) -> bool:
    """Return whether the exit status of a process, or of its shell, shows an outside kill."""
    return status is not None and bool({-status, status - 128} & _FROM_OUTSIDE)


def is_machine_fault(error: BaseException | None) -> bool:
    """Return whether an error or its cause is a lack of memory, disk or installed software."""
    if error is None:
        return False
    if isinstance(error, CommandFailed) and (
        killed_from_outside(error.status) or error.status == NOT_FOUND
    ):
        return True
    return (
        isinstance(error, MemoryError | ImportError)
        or (isinstance(error, OSError) and error.errno in _EXHAUSTED)
        or bool(_MACHINE_FAULT_TEXTS.search(str(error)))
        or is_machine_fault(error.__cause__)
    )


def is_setup_fault(error: BaseException, method: Method) -> bool:
    """Return whether the configuration is at fault, rather than the method on these data."""
    if isinstance(error, ContractError | CommandFailed):
        return True
    parameters = method.definition.get("params", {})
    fixed = [name for name, value in parameters.items() if not placeholders_in(value)]
    named = any(re.search(rf"\b{re.escape(name)}\b", str(error)) for name in fixed)
    refused = type(error).__name__ == "InvalidParameterError"
    return refused or (named and isinstance(error, TypeError | ValueError))


def failure(error: BaseException) -> Row:
    """Return the row of a fit that raised an error."""
    return {
        "status": "failed",
        "message": describe(error),
        "machine_fault": is_machine_fault(error),
    }
