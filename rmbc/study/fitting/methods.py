"""Build a configured method, and read its result whatever its style."""

import copy
import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rmbc.mixture import OUTLIER, Mixture
from rmbc.numerics.jit import Floats, Integers
from rmbc.study.design.model import PLACEHOLDERS, STREAM, digest
from rmbc.study.fitting.data import Dataset
from rmbc.study.fitting.external import Command
from rmbc.study.fitting.faults import ContractError
from rmbc.study.fitting.measures import Result


def _fill(value: Any, values: dict[str, Any]) -> Any:
    if isinstance(value, dict):
        # Where there is no stream, the parameter that would take it keeps its default.
        given = {key: item for key, item in value.items() if item != STREAM or values[STREAM]}
        return {key: _fill(item, values) for key, item in given.items()}
    if isinstance(value, list):
        return [_fill(item, values) for item in value]
    return values.get(value, value)


def _import_file(path: Path) -> Any:
    name = f"{path.stem}_{digest(str(path))}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError(f"{path} is not a Python file")
    sys.path.append(str(path.parent))  # for the modules beside it
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


@functools.cache
def load_class(name: str) -> Any:
    """Import `package.Class` or `file.py:Class`."""
    home, separator, attribute = name.rpartition(":" if ":" in name else ".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = (
            _import_file(Path(home).resolve())
            if separator == ":"
            else importlib.import_module(home)
        )
    except Exception as error:
        raise ContractError(f"importing {home} raised {type(error).__name__}: {error}") from error
    if not hasattr(module, attribute):
        raise ContractError(f"{home} has no class {attribute!r}")
    return getattr(module, attribute)


def build(definition: dict[str, Any], dataset: Dataset) -> Any:
    """Make the estimator for one data set."""
    known = len(dataset.truth.weights), float(dataset.contamination), dataset.method_seed
    values: dict[str, Any] = dict(zip(PLACEHOLDERS, known, strict=True))
    if "command" in definition:
        return Command(definition["command"], values)
    factory = load_class(definition["class"])
    values[STREAM] = copy.deepcopy(dataset.stream)
    try:
        estimator = factory(**_fill(definition["params"], values))
    except (TypeError, ValueError) as error:
        raise ContractError(f"its params were refused: {error}") from error
    if not hasattr(estimator, "fit"):
        raise ContractError(f"{definition['class']} has no method fit(X)")
    return estimator


def _full_covariances(estimator: Any, n_components: int, p: int) -> Floats:
    given = np.asarray(estimator.covariances_, float)
    kind = getattr(estimator, "covariance_type", "full")
    if kind == "tied" and given.shape == (p, p):
        return np.tile(given, (n_components, 1, 1))
    if (kind, given.shape) in (("diag", (n_components, p)), ("spherical", (n_components,))):
        return given.reshape(n_components, 1, -1) * np.eye(p)
    return given


def _read_mixture(estimator: Any, p: int) -> Mixture | None:
    if not all(hasattr(estimator, name) for name in ("weights_", "means_", "covariances_")):
        return None
    weights, means = np.asarray(estimator.weights_, float), np.asarray(estimator.means_, float)
    covariances, k = _full_covariances(estimator, weights.size, p), weights.size
    shapes = weights.shape, means.shape, covariances.shape
    if shapes != ((k,), (k, p), (k, p, p)):
        raise ContractError(
            f"weights_, means_ and covariances_ have the shapes {shapes[0]}, {shapes[1]} and "
            f"{shapes[2]}, where {(k,)}, {(k, p)} and {(k, p, p)} are needed"
        )
    return Mixture(weights, means, covariances)


def _tidy_labels(given: Any, n: int) -> Integers:
    labels = np.asarray(given)
    if labels.shape != (n,) or labels.dtype.kind not in "biuf":
        raise ContractError(
            f"the labels have the shape {labels.shape} and type {labels.dtype}, "
            f"where {n} whole numbers are needed"
        )
    if not np.isfinite(labels).all() or (labels % 1 != 0).any():
        raise ValueError("the labels are not all finite whole numbers")
    tidy = np.full(n, OUTLIER)
    tidy[labels >= 0] = np.unique(labels[labels >= 0], return_inverse=True)[1]
    return tidy


def read_result(estimator: Any, X: Floats) -> Result:
    """Take the labels, and the mixture if there is one, from a fitted estimator."""
    mixture = _read_mixture(estimator, X.shape[1])
    if hasattr(estimator, "labels_"):
        labels = estimator.labels_
    elif hasattr(estimator, "predict"):
        labels = estimator.predict(X.copy())
    elif mixture is not None:
        labels = mixture.classify(X)
    else:
        raise ContractError(
            "the fit has neither labels_, nor predict(X), nor weights_, means_ and covariances_"
        )
    converged = getattr(estimator, "converged_", None)
    return Result(
        _tidy_labels(labels, len(X)), mixture, None if converged is None else bool(converged)
    )
