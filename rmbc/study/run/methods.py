"""Build a configured method for one data set."""

import base64
import contextlib
import copy
import inspect
import pickle
from collections.abc import Callable
from typing import Any

from rmbc._kernels.jit import Floats
from rmbc.study import user_code
from rmbc.study.data.dataset import Dataset
from rmbc.study.faults import ContractError
from rmbc.study.fitting.external import Command
from rmbc.study.types import PLACEHOLDERS, STREAM, placeholders_in


class Function:
    """A function dressed as an estimator. `answer` is its labels, or its fitted object."""

    def __init__(self, function: Callable[..., Any], params: dict[str, Any]) -> None:
        self.function, self.params = function, params
        with contextlib.suppress(ValueError):  # a compiled function may have no signature
            inspect.signature(function).bind(None, **params)

    def fit(self, X: Floats) -> None:
        """Call the function."""
        self.answer = self.function(X, **self.params)


def _fill(value: Any, values: dict[str, Any]) -> Any:
    if isinstance(value, dict):
        # Where there is no stream, the parameter that would take it keeps its default.
        given = {key: item for key, item in value.items() if item != STREAM or values[STREAM]}
        return {key: _fill(item, values) for key, item in given.items()}
    if isinstance(value, list):
        return [_fill(item, values) for item in value]
    return values.get(value, value)


def target_of(definition: dict[str, Any]) -> Any:
    """Give a Python method's class or function, or a new copy of its object."""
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
    known = dataset.n_clusters, float(dataset.contamination), dataset.method_seed
    values: dict[str, Any] = dict(zip(PLACEHOLDERS, known, strict=True))
    if "command" in definition:
        return Command(definition["command"], values)
    target = target_of(definition)
    draws = STREAM in placeholders_in(definition["params"])
    values[STREAM] = copy.deepcopy(dataset.stream) if draws else None
    params = _fill(definition["params"], values)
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
