"""Copies of the project at two versions, for the scripts that time one against the other."""

import math
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Timing(NamedTuple):
    """The seconds of a command and those until some line, and the memory of its largest process."""

    seconds: float
    until: float
    megabytes: float


@dataclass(frozen=True)
class Checkout:
    """A copy of one version, with a cache of compiled code to itself."""

    folder: Path

    @classmethod
    def of(cls, commit: str | None, scratch: Path) -> "Checkout":
        """Copy a commit, or with None the tracked files of the working tree."""
        if commit:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        else:
            files = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT)
            archive = subprocess.check_output(["tar", "-c", "--null", "-T-"], input=files, cwd=ROOT)
        folder = Path(tempfile.mkdtemp(dir=scratch))
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        return cls(folder)

    def start(self, *arguments: object, **options: Any) -> subprocess.Popen[str]:
        """Start Python on this version, with one thread."""
        variables = {"PYTHONPATH": str(self.folder), "RMBC_CACHE_DIR": str(self.folder / "cache")}
        variables |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        variables |= {"PYTHONDONTWRITEBYTECODE": ""}  # as in an installed package
        command, environment = [sys.executable, *map(str, arguments)], os.environ | variables
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **options)

    def run(self, *arguments: object, until: str = "^$") -> Timing:
        """Time Python, also up to the first line that it prints with the pattern `until`."""
        began, reached, lines = time.monotonic(), math.nan, []
        process = self.start(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        for line in process.stdout or ():
            lines.append(line)
            if math.isnan(reached) and re.search(until, line):
                reached = time.monotonic() - began
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            sys.exit("".join(lines))
        return Timing(time.monotonic() - began, reached, usage.ru_maxrss / 1024)
