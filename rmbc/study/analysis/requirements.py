"""Record the Python and the libraries of a freeze, in files from which CI can install them."""

import platform
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from rmbc.io.files import write_text
from rmbc.study.analysis.io import Record
from rmbc.study.design import Study


def _with_dependencies(names: Iterable[str]) -> dict[str, metadata.Distribution]:
    """Return the installed distributions of these names, and all that they need here."""
    found, seen, pending = {}, set(), [(name, "") for name in names]
    while pending:
        name, extra = pending.pop()
        if (key := (canonicalize_name(name), extra)) in seen:
            continue
        seen.add(key)
        try:
            found[str(key[0])] = distribution = metadata.distribution(name)
        except metadata.PackageNotFoundError:
            continue
        for needed in map(Requirement, distribution.requires or []):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                pending += [(needed.name, each) for each in ("", *needed.extras)]
    return found


def _pin(name: str, distribution: metadata.Distribution) -> str:
    """Return a line for pip. An index may have another package under a private one's name."""
    is_conda = (distribution.read_text("INSTALLER") or "").strip() == "conda"
    if name == "rmbc" or (distribution.read_text("direct_url.json") and not is_conda):
        return f"# {name} {distribution.version} is not from an index. Say where it is elsewhere."
    return f"{name}=={distribution.version.partition('+')[0]}"


def write(folder: Path, study: Study, record: Record) -> None:
    """Write requirements.txt and python-version into a frozen run."""
    used = [name for entry in record["methods"].values() for name in entry.get("libraries", {})]
    parts = [*study.settings, *study.custom_measures]
    dependencies = [*record.get("measure_imports", {})]
    dependencies += [name for part in parts for name in part.dependencies]  # type: ignore[attr-defined]
    used += [name.removeprefix("library:") for name in dependencies if name.startswith("library:")]
    pins = [_pin(*each) for each in sorted(_with_dependencies(["rmbc", *used]).items())]
    head = (
        f"# The versions with which this run was frozen, on Python {platform.python_version()} "
        f"({platform.system()} {platform.machine()})."
    )
    write_text(folder / "requirements.txt", "\n".join([head, *pins]) + "\n")
    write_text(folder / "python-version", "{}.{}\n".format(*sys.version_info))
