"""Call a user's measure."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rmbc.study import user_code
from rmbc.study.data.dataset import Dataset
from rmbc.study.faults import ContractError
from rmbc.study.run.measures import Result


def _lacks_a_mixture(error: BaseException, dataset: Dataset, result: Result) -> bool:
    on_none = isinstance(error, AttributeError) and error.name and error.obj is None
    return bool(on_none) and (dataset.truth is None or result.mixture is None)


def evaluate(function: Callable[..., Any], dataset: Dataset, result: Result) -> float:
    """Give the measure's value. It is NaN for None, or where a mixture that it uses is absent."""
    try:
        with warnings.catch_warnings(action="ignore"):
            value = function(*copy.deepcopy((dataset, result)))  # which it may sort, or scale
    except (Exception, SystemExit) as error:
        if _lacks_a_mixture(error, dataset, result):
            return math.nan
        raise ContractError(f"raised {user_code.explain(error)}") from error
    if value is None:
        return math.nan
    if isinstance(value, np.ndarray) and value.ndim:
        raise ContractError(f"returned an array of the shape {value.shape}")
    if isinstance(value, str | complex) or not hasattr(value, "__float__"):
        raise ContractError(f"returned {type(value).__name__}")
    return float(value)
