"""Keep each method's latest results in the output folder, to compare its next fits with them."""

import json
import shutil
from pathlib import Path
from typing import Any

from rmbc.study.types import TRUTH

# Not imported from `io`, which loads pandas: Snakemake's own process must start quickly.
_FILES = ("replications.csv.gz", "run.json")
_FOLDER = ".earlier"


def _record(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / "run.json").read_bytes())
    except (OSError, ValueError):
        return {}


def _copies(outdir: Path) -> list[Path]:
    """List the copies, the latest first."""
    numbered = (path for path in (outdir / _FOLDER).glob("*") if path.name.isdecimal())
    return sorted(numbered, key=lambda path: -int(path.name))


def latest_copies(outdir: Path) -> dict[Path, list[str]]:
    """Return each copy with the methods whose latest fitted results it holds."""
    seen, found = {TRUTH}, {}
    for copy in _copies(outdir):
        entries = _record(copy).get("methods", {})
        found[copy] = [n for n in entries if n not in seen and entries[n].get("source") == "run"]
        seen.update(found[copy])
    return found


def keep_results(outdir: Path) -> None:
    """Copy the folder's results before a run replaces them, and delete the superseded copies."""
    if not all((outdir / name).is_file() for name in _FILES):
        return
    number = max((int(copy.name) for copy in _copies(outdir)), default=0) + 1
    unfinished = outdir / _FOLDER / "unfinished"
    unfinished.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        shutil.copyfile(outdir / name, unfinished / name)
    unfinished.rename(unfinished.with_name(str(number)))
    for copy, methods in latest_copies(outdir).items():
        if not methods:
            shutil.rmtree(copy)
