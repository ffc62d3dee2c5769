"""The cut of a study into jobs, and the names of their files.

A name holds a hash of all that its file depends on. So a changed method gets new files, and no
stale one is ever taken for current.
"""

from dataclasses import dataclass
from pathlib import Path

from rmbc.study.design.model import Method, digest
from rmbc.study.design.study import Study

# The checked study, which the jobs read.
STUDY_FILE = ".study.json"


def method_key(study: Study, method: Method) -> str:
    """Name a method's folder after its settings, its source, and the code that scores it."""
    parts = [method.definition, method.source_hash, method.time_limit, study.harness_hash]
    return f"{method.name}-{digest(parts)}"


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
        return cls(study.method(method_name(path.parent.name)), *replication_range(path), path)


def replication_range(path: Path) -> tuple[int, int]:
    """Give the first and last replication in a batch's file."""
    first, last, *_ = path.name.split("-")
    return int(first), int(last)


def batches(study: Study) -> list[Batch]:
    """List the batches of the methods to be fitted."""
    planned, settings = [], settings_key(study)
    for method in study.fitted_methods:
        folder = study.folder / "fits" / method_key(study, method)
        for first in range(1, study.replications + 1, method.batch_size):
            last = min(first + method.batch_size - 1, study.replications)
            planned.append(Batch(method, first, last, folder / f"{first}-{last}-{settings}.rows"))
    return planned
