"""The machine and the versions that make a fit."""

import contextlib
import datetime
import importlib.metadata
import platform
from pathlib import Path
from typing import Any

import joblib

import rmbc

_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "numba",
    "llvmlite",
    "joblib",
    "snakemake",
)


def hardware() -> str:
    """Describe the machine."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = (
            next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
        )
    return f"{processor}, {joblib.cpu_count()} cores, {platform.system()} {platform.machine()}"


def environment() -> dict[str, Any]:
    """Give today's date, the hardware and the versions."""
    versions = {"rmbc": rmbc.__version__, "python": platform.python_version()}
    versions.update({name: importlib.metadata.version(name) for name in _LIBRARIES})
    return {"date": datetime.date.today().isoformat(), "hardware": hardware(), "versions": versions}
