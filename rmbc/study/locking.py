"""One run at a time in an output folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from rmbc.io.files import UserError

# Long enough for the library to clear the marker of a process that has died.
_PATIENCE = 1


def _acquire(folder: Path, patience: float = _PATIENCE) -> filelock.BaseFileLock:
    return filelock.FileLock(folder / ".lock").acquire(patience).lock


def is_held(folder: Path) -> bool:
    """Return whether a run is writing to the folder."""
    try:
        if folder.is_dir():
            _acquire(folder, 0.1).release()
    except filelock.Timeout:
        return True
    except OSError:  # a folder that we may only read
        pass
    return False


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Hold the folder, or raise if another run does."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquire(folder)
    except filelock.Timeout as error:
        raise UserError(
            f"Another run is writing to {folder}. Wait, or choose another outdir. If that run "
            f"has died on another machine, delete {error.lock_file}."
        ) from error
    except OSError as error:
        raise UserError(
            f"outdir: cannot write to or lock {folder}: {error.strerror}. Choose another."
        ) from error
    try:
        yield
    finally:
        lock.release()
