"""Where a study's frozen runs are."""

import contextlib
import json
from pathlib import Path

from rmbc.io.files import SHIPPED
from rmbc.study.cache.fingerprint import fingerprints
from rmbc.study.config.study import AUTHORS, FALLBACK_SEED, FROZEN_FOLDER, Study
from rmbc.study.types import Fingerprints

_INDEPENDENT = f"{FROZEN_FOLDER}-{FALLBACK_SEED}"
# The subfolders have methods as `rmbc init` of an earlier version configured them.
_SHIPPED_BY_SEED: dict[int | str, list[str]] = {
    AUTHORS: [FROZEN_FOLDER, f"{FROZEN_FOLDER}/tmixture-default"],
    FALLBACK_SEED: [
        _INDEPENDENT,
        f"{_INDEPENDENT}/tclust-default",
        f"{_INDEPENDENT}/tmixture-default",
    ],
}


def own_folder(study: Study, within: str = ".") -> Path:
    """Give the project's frozen run, which need not exist: the one that `freeze` writes."""
    for_seed = Path(within, f"{study.reference}-{study.seed}")
    return for_seed if for_seed.is_dir() else Path(within, study.reference)


def frozen_folders(study: Study) -> list[Path]:
    """List the frozen runs that exist: the project's, then the package's for this seed."""
    shipped = [SHIPPED / name for name in _SHIPPED_BY_SEED.get(study.seed, [])]
    folders: dict[Path, Path] = {}
    for folder in [own_folder(study), own_folder(study, study.project), *shipped]:
        if folder.is_dir() and any(folder.iterdir()):
            folders.setdefault(folder.resolve(), folder)
    return list(folders.values())


def frozen_imports(study: Study) -> Fingerprints:
    """Fingerprint what the frozen methods imported, since a change makes their rows stale."""
    names: set[str] = set()
    for folder in frozen_folders(study):
        with contextlib.suppress(OSError, ValueError, KeyError):  # the summary reports damage
            for entry in json.loads((folder / "run.json").read_bytes())["methods"].values():
                names.update(entry.get("imports", {}))
    return fingerprints(names)
