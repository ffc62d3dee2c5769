"""Where a study's frozen runs are."""

from pathlib import Path

from rmbc._files import SHIPPED
from rmbc.study.design.study import AUTHORS, FALLBACK_SEED, FROZEN_FOLDER, Study

_INDEPENDENT = f"{FROZEN_FOLDER}-{FALLBACK_SEED}"
_SHIPPED_BY_SEED: dict[int | str, list[str]] = {
    AUTHORS: [FROZEN_FOLDER],
    # The second has tclust as the projects of the first release configure it.
    FALLBACK_SEED: [_INDEPENDENT, f"{_INDEPENDENT}/tclust-default"],
}


def own_folder(study: Study) -> Path:
    """Give the project's frozen run, which need not exist: the one that `freeze` writes."""
    for_seed = Path(f"{study.reference}-{study.seed}")
    return for_seed if for_seed.is_dir() else Path(study.reference)


def frozen_folders(study: Study) -> list[Path]:
    """List the frozen runs that exist: the project's, then the package's for this seed."""
    shipped = [SHIPPED / name for name in _SHIPPED_BY_SEED.get(study.seed, [])]
    folders: dict[Path, Path] = {}
    for folder in [own_folder(study), *shipped]:
        if folder.is_dir() and any(folder.iterdir()):
            folders.setdefault(folder.resolve(), folder)
    return list(folders.values())
