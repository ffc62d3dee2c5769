"""Build an estimator for one data set from a method's class, function, object or command."""

import base64
import contextlib
import copy
import inspect
import pickle
import re
import string
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.io.files import read_both_ends
from rmbc.study import user_code
from rmbc.study.data.dataset import Dataset
from rmbc.study.faults import NOT_FOUND, CommandFailed, ContractError
from rmbc.study.setting import PLACEHOLDERS, STREAM, params_in, placeholders_in
from rmbc.study.types import BAD_CELLS, MIXTURE_PARTS


class Function:
    """Wraps a function as an estimator. `output` is what it returned: labels or a fitted object."""

    def __init__(self, function: Callable[..., Any], params: dict[str, Any]) -> None:
        self.function, self.params = function, params
        with contextlib.suppress(ValueError):  # a compiled function may have no signature
            inspect.signature(function).bind(None, **params)

    def fit(self, X: Floats) -> None:
        """Call the function."""
        self.output = self.function(X, **self.params)


def _read(path: Path) -> Floats:
    try:
        return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig", quotechar='"')
    except ValueError as error:
        raise ContractError(
            f"{path.name} must hold numbers only, with no header: {error}"
        ) from error


class Command:
    """Wraps an external program as an estimator. docs/add-a-method.md describes the files."""

    def __init__(self, words: list[str], placeholders: dict[str, Any], keep: list[str]) -> None:
        self.words, self.keep = words, keep
        self.values = {name.lstrip("$"): value for name, value in placeholders.items()}

    def _run(self, data: Path, out: Path) -> None:
        # No shell is involved, so a word stays one word.
        words = [
            string.Template(w).safe_substitute(self.values, data=data, out=out) for w in self.words
        ]
        # Its output goes to files, since it may be of any size.
        with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
            try:
                status = subprocess.call(
                    words, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
                )
            except OSError as error:
                cause = f"cannot run {words[0]!r}: {error.strerror}"
                raise CommandFailed(NOT_FOUND, cause) from error
            output = read_both_ends(stderr)
            if status != 0:
                raise CommandFailed(status, (output or read_both_ends(stdout)).strip())
        # R and Python print warnings to stderr, along with other text.
        if warning := re.search(r"\b\w{0,40}warning.*", output, re.IGNORECASE | re.DOTALL):
            warnings.warn(warning[0], stacklevel=1)

    def fit(self, X: Floats) -> Self:
        """Run the program on X, and take the files that it wrote as fitted attributes."""
        with tempfile.TemporaryDirectory(prefix="rmbc-") as folder:
            data, out = Path(folder, "data.csv"), Path(folder, "out")
            out.mkdir()
            np.savetxt(data, X, fmt="%.17g", delimiter=",")
            self._run(data, out)
            paths = (
                out / f"{name}.csv" for name in ("labels", BAD_CELLS, *MIXTURE_PARTS, *self.keep)
            )
            written = {path.stem: _read(path) for path in paths if path.exists()}
        for name in self.keep:
            if name not in written:
                raise ContractError(f"keep: the command wrote no {name}.csv in $out")
            setattr(self, name, written[name].squeeze())
        missing = [f"{name}.csv" for name in MIXTURE_PARTS if name not in written]
        if len(missing) in (1, 2):
            raise ContractError(f"the command wrote no {missing[0]} in $out")
        if missing and "labels" not in written:
            raise ContractError("the command wrote no labels.csv in $out")
        if "labels" in written:
            self.labels_ = written["labels"].ravel()
        if BAD_CELLS in written:
            self.bad_cells_ = written[BAD_CELLS]
        if not missing:
            p, stacked = X.shape[1], written["covariances"]
            self.weights_, self.means_ = written["weights"].ravel(), written["means"]
            fits = stacked.shape[1] == p and len(stacked) % p == 0
            self.covariances_ = stacked.reshape(-1, p, p) if fits else stacked
        return self


def _fill(value: Any, values: dict[str, Any]) -> Any:
    """Replace the placeholders in a parameter value, at any depth."""
    if isinstance(value, dict):
        # Where there is no stream, the parameter that would take it keeps its default.
        given = {key: item for key, item in value.items() if item != STREAM or values[STREAM]}
        return {key: _fill(item, values) for key, item in given.items()}
    if isinstance(value, list):
        return [_fill(item, values) for item in value]
    return values.get(value, value)


def target_of(definition: dict[str, Any]) -> Any:
    """Return a Python method's class or function, or a new copy of its object."""
    if "object" in definition:
        return pickle.loads(base64.b64decode(definition["object"]))
    return user_code.load(definition.get("class") or definition["function"])


def _with_params(estimator: Any, params: dict[str, Any]) -> Any:
    if hasattr(estimator, "set_params"):
        estimator.set_params(**params)
    else:
        for name, value in params.items():
            setattr(estimator, name, value)
    return estimator


def build(definition: dict[str, Any], dataset: Dataset) -> Any:
    """Make the estimator for one data set."""
    share, nominal_share = float(dataset.contamination), float(dataset.nominal_contamination)
    known = dataset.n_clusters, share, dataset.method_seed, nominal_share, dataset.bad_share
    values: dict[str, Any] = dict(zip(PLACEHOLDERS, known, strict=True))
    if "command" in definition:
        return Command(definition["command"], values, definition.get("keep", []))
    target = target_of(definition)
    params = params_in(definition, dataset.scenario)
    draws = STREAM in placeholders_in(params)
    values[STREAM] = copy.deepcopy(dataset.stream) if draws else None
    params = _fill(params, values)
    try:
        if "class" in definition:
            estimator = target(**params)
        elif "object" in definition and hasattr(target, "fit"):
            estimator = _with_params(target, params)
        else:
            estimator = Function(target, params)
    except (TypeError, ValueError) as error:
        raise ContractError(f"its params were refused: {error}") from error
    if not hasattr(estimator, "fit"):
        raise ContractError(f"{definition['class']} has no method fit(X)")
    return estimator
