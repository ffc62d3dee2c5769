"""The hashes that show when a report, or a frozen run's rows, are stale."""

import contextlib
import json
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rmbc import _compat
from rmbc.io.files import SHIPPED
from rmbc.study.cache.fingerprint import combined, fingerprint, fingerprints
from rmbc.study.cache.import_tracker import recorded_imports
from rmbc.study.cache.journal import all_fits
from rmbc.study.design import Study, frozen_folders
from rmbc.study.types import BUILTIN_ROOT, Fingerprints, Measure, Method, digest

_SOURCES = (".py", ".html", ".md", ".tex")
_OUTSIDE = "outside"


def files_hash(paths: Iterable[Path]) -> str:
    """Hash the names and bytes of those paths that are files."""
    return combined(fingerprints(f"bytes:{path}" for path in paths if path.is_file()))


def _recorded_name(name: str) -> str:
    """Return a dependency's name for run.json, which hides where a file outside the project is."""
    kind, _, path = name.partition(":")
    if kind not in ("bytes", "code") or not path.startswith(os.pardir + os.sep):
        return name
    # Code in a neighbouring folder may be part of the same repository.
    shared = Path(os.path.commonpath([os.getcwd(), os.path.abspath(path)]))
    if kind == "code" and shared.parents and shared not in Path(os.path.expanduser("~")).parents:
        return name
    return f"{_OUTSIDE}:{digest(name)}"


def for_record(imported: Fingerprints) -> Fingerprints:
    """Return what some code imported and read, as run.json records it."""
    return {_recorded_name(name): value for name, value in sorted(imported.items())}


def as_now(study: Study, recorded: Fingerprints) -> Fingerprints:
    """Return the current fingerprints of the imports in a run.json.

    A file outside the project is found through the study's fits, or else counts as unchanged.
    """
    names = {name: name for name in recorded if not name.startswith(f"{_OUTSIDE}:")}
    if len(names) < len(recorded):
        known = (n for folder in all_fits(study.outdir).glob("*") for n in recorded_imports(folder))
        names |= {_recorded_name(name): name for name in known}
    return {n: fingerprint(names[n]) if n in names else value for n, value in recorded.items()}


def _frozen_imports(study: Study) -> Fingerprints:
    """Fingerprint what the frozen code imported, since a change makes their rows stale."""
    recorded: Fingerprints = {}
    for folder in frozen_folders(study):
        with contextlib.suppress(OSError, ValueError, KeyError):  # the summary reports damage
            record = json.loads((folder / "run.json").read_bytes())
            for entry in (record, *record["methods"].values()):
                recorded |= entry.get("imports", {}) | entry.get("measure_imports", {})
    return as_now(study, recorded)


def variables() -> dict[str, str]:
    """Return the environment variables, without those that differ from call to call."""
    passing = "RMBC_", "OLDPWD", "SHLVL"
    return {k: v for k, v in os.environ.items() if k != "_" and not k.startswith(passing)}


def report_hash(study: Study) -> str:
    """Hash what a report depends on besides the fits: the study, our code and stored results."""
    files = [path for path in (BUILTIN_ROOT / "rmbc").rglob("*") if path.suffix in _SOURCES]
    files += (SHIPPED / "config" / "published").glob("*.csv")
    files += [file for folder in frozen_folders(study) for file in folder.iterdir()]
    of_this_call = "refit_failed", "forced_batches", "shows_findings", "config_words", "token"
    settings = {key: value for key, value in asdict(study).items() if key not in of_this_call}
    if study.custom_figures:  # which may read one, and are too slow to repeat as a check
        settings["variables"] = variables()
    return digest([settings, files_hash(files), _frozen_imports(study)])


def source_hash(method: Method, imported: Fingerprints) -> str:
    """Hash a method's code together with what it imported as it ran. `run.json` records this."""
    return digest([method.source_hash, combined(imported)]) if imported else method.source_hash


def changed_since_freeze(study: Study, method: Method, frozen: dict[str, Any]) -> str | None:
    """Return which code has changed since a method was frozen, in words, or None.

    `frozen` is the method's entry in the frozen run.json.
    """
    if frozen["harness_hash"] != study.harness_hash:
        return "the scoring code"
    if method.version and method.version != frozen.get("program_version"):
        return "the program's version"
    if method.name in study.moved_since_freeze:
        return "the method or an input of it"
    now = source_hash(method, as_now(study, frozen.get("imports", {})))
    return "the method's code" if frozen["source_hash"] != now else None


def measure_hash(measure: Measure) -> str:
    """Hash a custom measure's code. `run.json` records this."""
    return digest([combined(measure.dependencies), _entry_of(measure)])


def is_same_measure(measure: Measure, recorded: str | None) -> bool:
    """Return whether a custom measure has the code that a `run.json` of any version recorded."""
    old = _compat.measure_hash(measure.dependencies.values(), _entry_of(measure), digest)
    return recorded in (measure_hash(measure), old)


def _entry_of(measure: Measure) -> str:
    return str(measure.function).rpartition(":")[2]
