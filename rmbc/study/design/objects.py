"""A notebook's estimator or function, as an entry of `methods`."""

import base64
import functools
import inspect
import pickle
from collections.abc import Mapping
from typing import Any

import joblib

from rmbc.study.types import placeholders_in

_COUNTS, _SEEDS = ("n_components", "n_clusters", "k"), ("random_state", "seed")


def _placeholders(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the user's placeholders, and give K and the seed where the user has set neither."""
    params = {name: value for name, value in values.items() if placeholders_in(value)}
    for name, value in values.items():
        unset = value is None or value is inspect.Parameter.empty
        if name in _COUNTS and (unset or (type(value) is int and value == defaults.get(name))):
            params[name] = "$K"
        elif name in _SEEDS and unset:
            params[name] = "$seed"
    return params


def _defaults(function: Any) -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


def _params(method: Any) -> dict[str, Any]:
    if hasattr(method, "named_steps"):
        name, last = method.steps[-1]
        given = {key: value for key, value in method.get_params().items() if placeholders_in(value)}
        return given | {f"{name}__{key}": value for key, value in _params(last).items()}
    if hasattr(method, "fit"):
        values = method.get_params(deep=False) if hasattr(method, "get_params") else vars(method)
        return _placeholders(values, _defaults(type(method)))
    bare = method.func if isinstance(method, functools.partial) else method
    return _placeholders(dict(list(_defaults(method).items())[1:]), _defaults(bare))


def entry_of(name: str, method: Any) -> dict[str, Any]:
    """Give the entry of an estimator, a function, or a mapping that may hold an `estimator`."""
    entry = dict(method) if isinstance(method, Mapping) else {"estimator": method}
    if "estimator" not in entry:
        return entry
    method = entry.pop("estimator")
    if isinstance(method, type) or not (hasattr(method, "fit") or callable(method)):
        raise TypeError(
            f"methods[{name!r}] is {method!r:.60}. Give an estimator such as KMeans(), or a "
            "function of X."
        )
    try:
        # What is defined in a notebook cannot be imported by a worker, so its code travels along.
        pickled = pickle.dumps(joblib.wrap_non_picklable_objects(method, keep_wrapper=False))
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(f"methods[{name!r}] cannot be sent to a worker: {error}.") from error
    params = _params(method) | entry.get("params", {})
    return {**entry, "object": base64.b64encode(pickled).decode(), "params": params}
