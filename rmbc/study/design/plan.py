"""The cut of a study into jobs, and the names of their files.

A name holds a hash of all that its file depends on. So a changed method gets new files, and no
stale one is ever taken for current.
"""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

from rmbc.study.design import imports
from rmbc.study.design.dependencies import combined
from rmbc.study.design.model import Method, digest
from rmbc.study.design.study import Study

# The checked study, which the jobs read.
STUDY_FILE = ".study.json"
USUAL_THREADS = 8
_FITS_FOR_A_CORE = 100


def file_name(name: str) -> str:
    """Make a name safe in a path. A sweep's values can be any text."""
    safe = re.sub(r"[^A-Za-z0-9_.+@=-]", "_", name)
    return name if safe == name and len(name) <= 80 else f"{safe[:70]}_{digest(name)[:8]}"


def method_key(method: Method) -> str:
    """Name a method's folder after its settings and all the code that its rows depend on."""
    parts = [method.definition, method.time_limit, combined(method.dependencies), method.revision]
    return f"{file_name(method.name)}-{digest(parts)}"


def fits_folder(outdir: str | Path, method: Method) -> Path:
    """Give the folder of a method's fits."""
    return Path(outdir, "fits", method_key(method))


def with_current_imports(outdir: str | Path, method: Method) -> Method:
    """Pass over the folders whose fits imported something that has changed since."""
    while changes := imports.changed_since(fits_folder(outdir, method)):
        method = replace(method, revision=digest([method.revision, changes]))
    return method


def method_at(study: Study, folder: Path) -> Method:
    """Give the method whose fits belong in `folder`, which must be named after it as it is now."""
    for method in study.methods:
        if method_key(method) == folder.name:
            return method
    raise imports.Changed(method_name(folder.name), "its code or its settings")


def method_name(key: str) -> str:
    """Give the name that `method_key` began with."""
    return key.rpartition("-")[0]


def settings_key(study: Study) -> str:
    """Hash the list of settings."""
    return digest([setting.key for setting in study.settings])


@dataclass(frozen=True)
class Batch:
    """One job: a range of replications of one method, in all settings."""

    method: Method
    first: int
    last: int
    path: Path

    @classmethod
    def at(cls, study: Study, path: Path) -> "Batch":
        """Give the batch that belongs at `path`."""
        method = method_at(study, path.parent)
        if not path.stem.endswith(settings_key(study)):
            raise imports.Changed(method.name, "the scenarios or the seed")
        return cls(method, *replication_range(path), path)


def replication_range(path: Path) -> tuple[int, int]:
    """Give the first and last replication in a batch's file."""
    first, last, *_ = path.name.split("-")
    return int(first), int(last)


def threads_for(fits: int, cores: int, sharers: int = 1) -> int:
    """Give a job its share of one machine's cores.

    A long job takes them all, so that none idles at the end. Short ones start side by side,
    on eight cores each in case their fits are slow, or on fewer if so many `sharers` are waiting.
    """
    side_by_side = math.ceil(cores * _FITS_FOR_A_CORE / fits)
    least = min(USUAL_THREADS, cores // sharers)
    return max(1, least, cores // side_by_side)


def batches(study: Study) -> list[Batch]:
    """List the batches of the methods to be fitted."""
    planned, settings = [], settings_key(study)
    for method in study.fitted_methods:
        folder = fits_folder(study.outdir, method)
        for first in range(1, study.replications + 1, method.batch_size):
            last = min(first + method.batch_size - 1, study.replications)
            planned.append(Batch(method, first, last, folder / f"{first}-{last}-{settings}.rows"))
    return planned
