"""Say so, before pip fails at length, if requirements.lock cannot be installed on this machine.

Any Python 3 may run this file, so it uses no recent syntax.
"""

import importlib.util
import os
import platform
import shlex
import shutil
import sys
import sysconfig

OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 14)
# From this version on, pip must compile `immutables`, which Snakemake needs.
NEEDS_A_COMPILER = (3, 14)
# The oldest C library (Linux) or system (macOS) for each kind of machine.
OLDEST_SYSTEM = {
    ("Linux", "x86_64"): (2, 28),
    ("Linux", "aarch64"): (2, 28),
    ("Darwin", "arm64"): (12, 0),
}
SUPPORTED = (
    "The pinned packages have wheels for CPython 3.11 to 3.14, on Linux (x86_64 or aarch64, with "
    "glibc 2.28 or later) and on macOS 12 or later with Apple silicon."
)


def complaint(python: "tuple[int, ...]", kind: "tuple[str, str]", release: str) -> str:
    """Say what is wrong with a Python version, a (system, processor) and its release, if any."""
    if not OLDEST_PYTHON <= python <= NEWEST_PYTHON:
        return f"This is Python {python[0]}.{python[1]}: name another, as in PYTHON=python3.12."
    numbers = tuple(int(part) for part in release.split(".") if part.isdigit())
    if kind not in OLDEST_SYSTEM or numbers < OLDEST_SYSTEM[kind]:
        return f"This is {kind[0]} on {kind[1]} ({release or 'no glibc'})."
    return ""


def missing_tool(python: "tuple[int, ...]") -> str:
    """Say what this Python lacks for an installation, if anything."""
    if importlib.util.find_spec("ensurepip") is None:
        return "This Python cannot make a virtual environment. On Debian, install python3-venv."
    if python < NEEDS_A_COMPILER:
        return ""
    why = f"On Python {python[0]}.{python[1]}, pip must compile Snakemake's package immutables"
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        return (
            f"{why}, and the C compiler {compiler} is missing. Install it (on Debian: "
            "build-essential), name another as in CC=clang, or use PYTHON=python3.13."
        )
    if not os.path.isfile(os.path.join(sysconfig.get_path("include"), "Python.h")):
        return f"{why}, and Python.h is missing. Install it (on Debian: python3-dev)."
    return ""


def main() -> None:
    """Stop with the complaint, if there is one."""
    release = platform.mac_ver()[0] or platform.libc_ver()[1]
    found = complaint(sys.version_info[:2], (platform.system(), platform.machine()), release)
    if found:
        sys.exit(
            f"{SUPPORTED}\n{found}\nOr run 'pip install .', which takes any versions that fit, and "
            "then 'rmbc run'. To let pip try to build the pinned ones, add ANY_PLATFORM=1."
        )
    sys.exit(missing_tool(sys.version_info[:2]) or 0)


if __name__ == "__main__":
    main()
