"""Whose fault a failed fit is: the configuration's, the machine's, or else the method's."""

import errno
import re
import signal

from rmbc.io.files import UserError
from rmbc.study.types import Method, Row, placeholders_in

_EXHAUSTED = {
    *(errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.ESTALE),
    *(errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EAGAIN),
}
# What a kernel out of memory, a scheduler or a person sends. A program's own crash has others.
_FROM_OUTSIDE = {signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU, signal.SIGXFSZ}
NOT_FOUND = 127  # a shell's status for a program that is not installed
# How Python, R, C++ and the system's loader report the same faults in text.
_MACHINE_FAULT_TEXTS = re.compile(
    r"MemoryError|ModuleNotFoundError|No space left on device|Disk quota exceeded|bad_alloc"
    r"|[Cc]annot allocate (memory|vector)|there is no package called|cannot open shared object"
)


class ContractError(Exception):
    """A method is set up wrongly, so that no data set could be fitted."""


class CommandFailed(Exception):
    """A method's program ended with an error."""

    def __init__(self, status: int, output: str) -> None:
        super().__init__(f"exit status {status}: {output[-400:]}")
        self.status = status


class MachineFault(UserError):
    """A fit was stopped by something other than the method, so it has no result."""

    def __init__(self, method: str, message: str) -> None:
        super().__init__(
            f"methods.{method}: the machine stopped a fit ({message}). Nothing is stored for it, "
            "and finished fits are kept: mend that, and run again."
        )


def describe(error: BaseException) -> str:
    """Give an error as one line. It starts with a name, so no spreadsheet runs it as a formula."""
    return (
        " ".join(f"{type(error).__name__}: {error}".split())[:600].encode(errors="replace").decode()
    )


def killed_from_outside(status: int | None) -> bool:
    """Tell by an exit status, a process's own or its shell's."""
    return status is not None and bool({-status, status - 128} & _FROM_OUTSIDE)


def is_machine_fault(error: BaseException | None) -> bool:
    """Tell whether an error, or one behind it, is a lack of memory, disk or installed software."""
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
    """Tell whether the configuration is at fault, rather than the method on these data."""
    if isinstance(error, ContractError | CommandFailed):
        return True
    parameters = method.definition.get("params", {})
    fixed = [name for name, value in parameters.items() if not placeholders_in(value)]
    named = any(re.search(rf"\b{re.escape(name)}\b", str(error)) for name in fixed)
    refused = type(error).__name__ == "InvalidParameterError"
    return refused or (named and isinstance(error, TypeError | ValueError))


def failure(error: BaseException) -> Row:
    """Give the row of a fit that raised an error."""
    return {"status": "failed", "message": describe(error), "machine": is_machine_fault(error)}
