"""Say so, before pip fails at length, if requirements.lock has no wheels for this machine.

Any Python 3 may run this file, so it uses no recent syntax.
"""

import platform
import sys

OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 13)
# The oldest C library (Linux) or system (macOS) for each kind of machine.
OLDEST_SYSTEM = {
    ("Linux", "x86_64"): (2, 28),
    ("Linux", "aarch64"): (2, 28),
    ("Darwin", "arm64"): (12, 0),
}
SUPPORTED = (
    "The pinned packages have wheels for CPython 3.11 to 3.13, on Linux (x86_64 or aarch64, with "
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


def main() -> None:
    """Stop with the complaint, if there is one."""
    release = platform.mac_ver()[0] or platform.libc_ver()[1]
    found = complaint(sys.version_info[:2], (platform.system(), platform.machine()), release)
    if found:
        sys.exit(
            f"{SUPPORTED}\n{found}\nTo let pip try to build what is missing, add ANY_PLATFORM=1."
        )


if __name__ == "__main__":
    main()
