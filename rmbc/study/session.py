"""What a Snakefile needs: the study, its files, and the hold on its output folder."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import filelock

from rmbc._files import SHIPPED, UserError, write_text
from rmbc.study.design import plan, sources
from rmbc.study.design.frozen_folders import frozen_folders
from rmbc.study.design.loading import default_project, load_study
from rmbc.study.design.model import digest
from rmbc.study.fitting.store import set_aside_if_damaged

RULES = str(SHIPPED / "workflow" / "study.smk")


class Session:
    """One call of Snakemake. A fault in the configuration ends the process with one line."""

    def __init__(self, overrides: Mapping[str, Any], configfiles: Sequence[str | Path]) -> None:
        try:
            self.study = load_study(default_project(), overrides, configfiles)
        except UserError as error:
            stop(str(error))
        self.batches = plan.batches(self.study)
        self._lock = filelock.FileLock(self.study.folder / ".lock", thread_local=False)
        # In the environment, a moved interpreter changes no rule, and so causes no refit.
        os.environ["RMBC_PYTHON"] = sys.executable

    def heal(self) -> None:
        """Set damaged batches aside, so that Snakemake makes them again."""
        for batch in self.batches:
            set_aside_if_damaged(batch.path)

    def begin(self) -> None:
        """Take the output folder until this process ends, and hand the study to the jobs."""
        try:
            self.study.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
            write_text(self.study.folder / plan.STUDY_FILE, self.study.to_json())
        except filelock.Timeout:
            stop(f"Another run is writing to {self.study.folder}. Wait, or choose another outdir.")
        except OSError as error:
            stop(f"outdir: cannot write to {self.study.folder}: {error.strerror}. Choose another.")

    def stamp(self, *modules: str) -> str:
        """Hash the study, the published figures, these modules and their templates."""
        files = [*(SHIPPED / "config" / "published").glob("*.csv")]
        if any(".report." in module or "phytoplankton" in module for module in modules):
            files += (Path(__file__).parent / "report" / "templates").iterdir()
        hashes = [sources.module_hash(f"rmbc.study{module}") for module in modules]
        return digest([asdict(self.study), hashes, sources.files_hash(sorted(files))])

    def frozen_stamp(self) -> str:
        """Hash the frozen runs that this study reads."""
        folders = frozen_folders(self.study)
        return sources.files_hash([file for folder in folders for file in sorted(folder.iterdir())])


def stop(message: str) -> None:
    """End Snakemake with one line. It would wrap an exception in a traceback."""
    print(f"Error: {message}", file=sys.stderr, flush=True)
    os._exit(1)
