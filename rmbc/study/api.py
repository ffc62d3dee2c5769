"""The study from Python: `generate`, `score` and `compare`, over the workflow's own steps."""

import base64
import contextlib
import functools
import inspect
import numbers
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import pandas as pd

from rmbc.io.files import SHIPPED, UserError, write_text
from rmbc.study.analysis.collect import collect
from rmbc.study.analysis.results import Results
from rmbc.study.config import load, validate
from rmbc.study.data import dataset
from rmbc.study.design import STUDY_FILE, Study
from rmbc.study.faults import ContractError
from rmbc.study.locking import holding
from rmbc.study.run import measures, result_adapter
from rmbc.study.types import (
    CONDITIONS,
    MEASURES,
    NATIVE_DENSITY,
    NATIVE_OUTLIERS,
    base_name_of,
    placeholders_in,
)

_K_PARAMETERS, _SEED_PARAMETERS = ("n_components", "n_clusters", "k"), ("random_state", "seed")


class Tables(NamedTuple):
    """What replications.csv.gz, summary.csv and comparison.csv would hold."""

    rows: pd.DataFrame
    summary: pd.DataFrame
    comparison: pd.DataFrame


@contextlib.contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except (UserError, ContractError) as error:
        raise ValueError(str(error)) from error.__cause__


def _project() -> Path:
    return Path() if load.is_project(Path()) else SHIPPED


def _names(given: str | Sequence[str]) -> list[str]:
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)


def generate(
    scenario: str, condition: str, replication: int, **configuration: Any
) -> dataset.Dataset:
    """Give the data set that the study fits under these names.

    Parameters
    ----------
    scenario : str
    condition : {"clean", "contaminated"}
    replication : int
        From 1.
    **configuration
        Keys as after Snakemake's ``--config``, such as ``seed=2021`` or ``study="mine.yaml"``.

    Returns
    -------
    dataset
        It has `X`, `labels` (-1 for an outlier), `n_clusters`, `contamination`, `method_seed`,
        and `truth`: None, or a mixture with `weights`, `means` and `covariances`.

    Examples
    --------
    >>> dataset = generate("SideNoise3", "contaminated", 17)
    >>> dataset.X.shape, dataset.n_clusters
    ((1000, 2), 3)
    """
    if not isinstance(replication, numbers.Integral) or replication < 1:
        raise ValueError(f"replication must be a whole number from 1, not {replication!r}.")
    chosen = {"only_scenarios": [base_name_of(scenario)], "conditions": list(CONDITIONS)}
    with _as_value_errors():
        settings = load.load_settings(_project(), configuration | chosen)
        setting = validate.find_setting("generate", settings, scenario, condition)
        return dataset.generate(setting, int(replication))


def score(dataset: dataset.Dataset, fitted: Any, own: str | Sequence[str] = ()) -> dict[str, float]:
    """Give the study's measures of a fit to `dataset.X`; NaN where one is not defined.

    Parameters
    ----------
    dataset
        From `generate`.
    fitted : a fitted estimator or Pipeline, or labels
    own : "density", "outliers", or a list of both
        Score the fit by its own `score_samples`, or by its own outlier labels.
    """
    if unknown := set(_names(own)) - {NATIVE_DENSITY, NATIVE_OUTLIERS}:
        raise ValueError(
            f"own takes {NATIVE_DENSITY!r} and {NATIVE_OUTLIERS!r}, not {min(unknown)!r}."
        )
    with _as_value_errors():
        row = measures.score(dataset, result_adapter.read_result(fitted, dataset, _names(own)))
    return {name: row[name] for name in (*MEASURES, "n_clusters")}


def _placeholders(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the user's placeholders, and give K and the seed where the user has set neither."""
    params = {name: value for name, value in values.items() if placeholders_in(value)}
    for name, value in values.items():
        unset = value is None or value is inspect.Parameter.empty
        if name in _K_PARAMETERS and (
            unset or (type(value) is int and value == defaults.get(name))
        ):
            params[name] = "$K"
        elif name in _SEED_PARAMETERS and unset:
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


def _fit_all(study: Study, n_jobs: int | None) -> None:
    """Fit in another process, whose workers would otherwise run the caller's script again."""
    write_text(study.folder / STUDY_FILE, study.to_json())
    step = (
        "fit_all",
        str(study.folder / STUDY_FILE),
        os.devnull,
        str(joblib.effective_n_jobs(n_jobs)),
    )
    finished = subprocess.run(
        [sys.executable, "-P", "-m", "rmbc.study", *step],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if finished.returncode:
        last = finished.stderr.strip().rpartition("\n")[2].removeprefix("Error: ")
        raise UserError(last or f"The fits ended with the exit status {finished.returncode}.")


def compare(
    methods: Mapping[str, Any],
    replications: int = 50,
    n_jobs: int | None = None,
    **configuration: Any,
) -> Tables:
    """Fit methods to the study's data sets, and pair them with the frozen baselines.

    Parameters
    ----------
    methods : dict
        By name, an estimator or Pipeline, a function of X, or an entry as in the configuration,
        in which the key "estimator" may hold either. The placeholders such as "$K" work in any
        parameter. `n_components`, `n_clusters` or `k` becomes "$K" if it is unset or at its
        default number, and `random_state` or `seed` becomes "$seed" if it is unset.
    replications : int, default=50
    n_jobs : int or None, default=None
        The number of processes, as in joblib. It changes no result.
    **configuration
        Other keys, such as ``only_scenarios``, ``baseline``, ``seed`` or ``study``. Methods in
        ``only_methods`` are fitted too.

    Returns
    -------
    rows, summary, comparison : DataFrame
        As a named tuple, with the columns of the result files.
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError('methods must be a dict such as {"mine": estimator}.')
    entries = {name: entry_of(name, method) for name, method in methods.items()}
    only = [*entries, *_names(configuration.get("only_methods", []))]
    with tempfile.TemporaryDirectory(prefix="rmbc-") as folder, _as_value_errors():
        ours = {"methods": entries, "only_methods": only, "replications": replications}
        study = load.load_study(_project(), {"outdir": folder} | configuration | ours)
        with holding(study.folder):
            _fit_all(study, n_jobs)
            results = Results.of(study, *collect(study))
    for note in results.cautions:
        warnings.warn(note, stacklevel=2)
    return Tables(results.rows, results.summary, results.comparison)
