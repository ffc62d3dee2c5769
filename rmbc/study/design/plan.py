"""The cut of a study into jobs, and the names of their files.

A name holds a hash of all that its file depends on. So a changed method gets new files, and no
stale one is ever taken for current.
"""

import re
from dataclasses import replace
from pathlib import Path

from rmbc.study.cache.fingerprint import combined
from rmbc.study.config.study import Study
from rmbc.study.design import imports
from rmbc.study.types import Method, digest

# The checked study, which the jobs read.
STUDY_FILE = ".study.json"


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


def batches(study: Study, size: int | None = None) -> list[range]:
    """Cut the replications into the ranges that are each one job, for all methods and settings."""
    size = size or min((m.batch_size for m in study.fitted_methods if m.definition), default=500)
    everything = range(1, study.replications + 1)
    return [everything[first : first + size] for first in range(0, len(everything), size)]
