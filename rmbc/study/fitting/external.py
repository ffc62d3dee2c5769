"""A method in another language, run through files. docs/add-a-method.md has the protocol."""

import re
import string
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.study.faults import NOT_FOUND, CommandFailed, ContractError

_PARAMETERS = ("weights", "means", "covariances")


def _read(path: Path) -> Floats:
    try:
        return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig", quotechar='"')
    except ValueError as error:
        raise ContractError(
            f"{path.name} must hold numbers only, with no header: {error}"
        ) from error


class Command:
    """A program dressed as an estimator."""

    def __init__(self, words: list[str], placeholders: dict[str, Any]) -> None:
        self.words = words
        self.values = {name.lstrip("$"): value for name, value in placeholders.items()}

    def _run(self, data: Path, out: Path) -> None:
        # No shell is involved, so a word stays one word.
        words = [
            string.Template(w).safe_substitute(self.values, data=data, out=out) for w in self.words
        ]
        try:
            finished = subprocess.run(
                words, stdin=subprocess.DEVNULL, capture_output=True, check=False
            )
        except OSError as error:
            raise CommandFailed(NOT_FOUND, f"cannot run {words[0]!r}: {error.strerror}") from error
        if finished.returncode != 0:
            said = (finished.stderr or finished.stdout).decode(errors="replace").strip()
            raise CommandFailed(finished.returncode, said)
        # R and Python print their warnings there, among other things.
        said = finished.stderr.decode(errors="replace")
        if warning := re.search(r"\w*warning.*", said, re.IGNORECASE | re.DOTALL):
            warnings.warn(warning[0], stacklevel=1)

    def fit(self, X: Floats) -> Self:
        """Run the program on X, and take the files that it wrote as fitted attributes."""
        with tempfile.TemporaryDirectory(prefix="rmbc-") as folder:
            data, out = Path(folder, "data.csv"), Path(folder, "out")
            out.mkdir()
            np.savetxt(data, X, fmt="%.17g", delimiter=",")
            self._run(data, out)
            paths = (out / f"{name}.csv" for name in ("labels", *_PARAMETERS))
            written = {path.stem: _read(path) for path in paths if path.exists()}
        missing = [f"{name}.csv" for name in _PARAMETERS if name not in written]
        if not written or len(missing) in (1, 2):
            raise ContractError(
                f"the command wrote no {missing[0] if written else 'labels.csv'} in $out"
            )
        if "labels" in written:
            self.labels_ = written["labels"].ravel()
        if not missing:
            p, stacked = X.shape[1], written["covariances"]
            self.weights_, self.means_ = written["weights"].ravel(), written["means"]
            fits = stacked.shape[1] == p and len(stacked) % p == 0
            self.covariances_ = stacked.reshape(-1, p, p) if fits else stacked
        return self
