"""The study's public functions, which reuse the workflow's code."""

import base64
import contextlib
import functools
import inspect
import numbers
import os
import pickle
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import pandas as pd

from rmbc.io.files import SHIPPED, UserError, write_text
from rmbc.study import outputs
from rmbc.study.analysis import diff_text
from rmbc.study.analysis.collect import collect
from rmbc.study.analysis.diff import Changes, Run
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.results import Results
from rmbc.study.config import load, validate
from rmbc.study.data import dataset
from rmbc.study.design import STUDY_FILE, Study
from rmbc.study.faults import ContractError
from rmbc.study.locking import holding
from rmbc.study.recheck import recheck
from rmbc.study.run import measures, result_adapter
from rmbc.study.run.repeat import call_step
from rmbc.study.setting import CONDITIONS, placeholders_in
from rmbc.study.types import (
    BUILTIN_PACKAGES,
    CELL_MEASURES,
    K_PARAMETERS,
    MEASURES,
    NATIVE_DENSITY,
    NATIVE_OUTLIERS,
    base_name_of,
)

_SEED_PARAMETERS = ("random_state", "seed")


class Tables(NamedTuple):
    """The results of `compare`, as a named tuple with the columns of the result files.

    Attributes
    ----------
    rows : pandas.DataFrame
        One row for each fit, as in ``replications.csv.gz``.
    summary : pandas.DataFrame
        One row for each scenario, condition, method and measure, with the mean and its Monte Carlo
        error, as in ``summary.csv``.
    comparison : pandas.DataFrame
        The paired differences of each method from the baseline, with their tests, as in
        ``comparison.csv``.
    """

    rows: pd.DataFrame
    summary: pd.DataFrame
    comparison: pd.DataFrame


@contextlib.contextmanager
def _as_value_errors() -> Iterator[None]:
    """Raise the study's internal errors as ValueError, which is what a caller expects."""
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
    """Return the data set that the study uses for one scenario, condition and replication.

    Parameters
    ----------
    scenario : str
        The name of a configured scenario, such as ``"SideNoise3"``. In a sweep, include the values,
        as in ``"SideNoise3@n=200"``.
    condition : {"clean", "contaminated"}
        Whether the data are drawn without or with the scenario's outliers.
    replication : int
        The number of the replication, counted from 1.
    **configuration : dict
        Configuration keys, as after Snakemake's ``--config``, such as ``seed=2021`` or
        ``study="mine.yaml"``. They override the project in the working folder, or the package's
        configuration if there is no such project.

    Returns
    -------
    dataset : Dataset
        The data `X` of shape (n_samples, n_features), with the true labels and parameters.

    Raises
    ------
    ValueError
        If a name, the replication or the configuration is not valid.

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


def score(
    dataset: dataset.Dataset, fitted: Any, own: str | Sequence[str] = (), labels: str | None = None
) -> dict[str, float]:
    """Return the study's measures of one fit.

    The MCR and the sensitivity both come from the fit's labels. Only the estimators of `rmbc` and
    `competitors` are scored as in the paper, where the 0.999 ellipsoids give the sensitivity.

    Parameters
    ----------
    dataset : Dataset
        A data set from `generate`.
    fitted : estimator, Pipeline or array-like of shape (n_samples,)
        An estimator or Pipeline that was fitted to ``dataset.X``, or one label for each row. A
        negative label marks an outlier.
    own : {"density", "outliers"} or list of them, default=()
        With ``"density"``, the KLD uses the method's `score_samples`. Otherwise a fit is taken for
        a normal mixture, unless it is a t mixture, a ContaminatedMixture or a RobustMixture with
        logarithms. With ``"outliers"``, no measure uses the ellipsoids.
    labels : str or None, default=None
        The estimator's attribute that has the labels. With ``"ellipsoids"``, a row gets its most
        probable cluster, and is an outlier if it lies outside every 0.999 ellipsoid.

    Returns
    -------
    measures : dict of str to float
        The values of ``mcr``, ``kld``, ``sensitivity``, ``specificity``, ``mcr_ellipsoid``,
        ``emcr``, ``ari``, ``mcr_all``, ``mean_error``, ``covariance_error``, ``k_correct`` and
        ``n_clusters``, and for data with bad cells ``cell_recall`` and ``cell_precision``. A
        measure that is not defined for this fit is NaN.

    Raises
    ------
    ValueError
        If `own` is not valid, or `fitted` provides no usable labels or parameters.
    """
    native = _names(own)
    if unknown := set(native) - {NATIVE_DENSITY, NATIVE_OUTLIERS}:
        raise ValueError(
            f"own takes {NATIVE_DENSITY!r} and {NATIVE_OUTLIERS!r}, not {min(unknown)!r}."
        )
    is_ours = not labels and type(fitted).__module__.partition(".")[0] in BUILTIN_PACKAGES
    with _as_value_errors():
        result = result_adapter.read_result(fitted, dataset, native, labels, as_in_paper=is_ours)
        row = measures.score(dataset, result)
    of_cells = [each.name for each in CELL_MEASURES if dataset.is_cellwise]
    return {name: row[name] for name in (*MEASURES, "n_clusters", *of_cells)}


def _placeholders(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters that are filled in for each data set.

    These are the placeholders that the user wrote, "$K" for a number of clusters that is unset or
    at its default, and "$seed" for a seed that is unset.
    """
    params = {name: value for name, value in values.items() if placeholders_in(value)}
    for name, value in values.items():
        unset = value is None or value is inspect.Parameter.empty
        if name in K_PARAMETERS and (unset or (type(value) is int and value == defaults.get(name))):
            params[name] = "$K"
        elif name in _SEED_PARAMETERS and unset:
            params[name] = "$seed"
    return params


def _defaults(function: Any) -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


def _params(method: Any) -> dict[str, Any]:
    """Return the placeholder parameters of a Pipeline, an estimator or a function."""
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
    """Return the configuration entry for one of the `methods` of `compare`."""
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
        # A worker cannot import what a notebook defines, so pickle its code too.
        pickled = pickle.dumps(joblib.wrap_non_picklable_objects(method, keep_wrapper=False))
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(f"methods[{name!r}] cannot be sent to a worker: {error}.") from error
    params = _params(method) | entry.get("params", {})
    return {**entry, "object": base64.b64encode(pickled).decode(), "params": params}


def _fit_all(study: Study, n_jobs: int | None) -> Study:
    """Fit what is missing or stale, and return the study as it is then."""
    if sys.platform == "win32":
        raise UserError("compare needs Linux or macOS. On Windows, run it under WSL.")
    outputs.claim_logs(study)  # so that the folder is not taken for one of an earlier release
    write_text(study.folder / STUDY_FILE, study.to_json())
    study = recheck(study, cores := joblib.effective_n_jobs(n_jobs))
    call_step(study, "fit_all", cores)
    return study


def compare(
    methods: Mapping[str, Any],
    replications: int = 50,
    n_jobs: int | None = None,
    **configuration: Any,
) -> Tables:
    """Fit methods to the study's data sets, and compare them with the frozen baselines.

    Parameters
    ----------
    methods : dict
        The methods by name. Each is an estimator, a Pipeline, a function of X, or an entry as in
        the configuration, where the key ``"estimator"`` may hold any of those three. Placeholders
        such as ``"$K"`` work in any parameter. `n_components`, `n_clusters` or `k` becomes ``"$K"``
        if it is unset or at its default number, and `random_state` or `seed` becomes ``"$seed"`` if
        it is unset.
    replications : int, default=50
        The number of data sets for each scenario and condition.
    n_jobs : int or None, default=None
        The number of cores to use, as in joblib. It changes no result.
    **configuration : dict
        Other configuration keys, such as ``only_scenarios``, ``baseline``, ``seed`` or ``study``.
        Methods named in ``only_methods`` are fitted too. The fits are kept after the call only if
        ``outdir`` is given.

    Returns
    -------
    tables : Tables
        The named tuple ``(rows, summary, comparison)`` of DataFrames.

    Raises
    ------
    TypeError
        If `methods` is not a dict of estimators, functions or entries.
    ValueError
        If the configuration is not valid, or a method is set up wrongly.

    Warns
    -----
    UserWarning
        If some fits failed, or frozen rows are missing or stale.
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError('methods must be a dict such as {"mine": estimator}.')
    entries = {name: entry_of(name, method) for name, method in methods.items()}
    only = [*entries, *_names(configuration.get("only_methods", []))]
    with tempfile.TemporaryDirectory(prefix="rmbc-") as folder, _as_value_errors():
        ours = {"methods": entries, "only_methods": only, "replications": replications}
        study = load.load_study(_project(), {"outdir": folder} | configuration | ours)
        with holding(study.folder):
            study = _fit_all(study, n_jobs)
            results = Results.of(study, *collect(study))
    for note in results.cautions:
        warnings.warn(note, stacklevel=2)
    tables = results.rows, results.summary, results.comparison
    return Tables(*(with_factors(study, table) for table in tables))


class Diff:
    """What changed between two runs, as `diff` returns it. Printing it gives the whole comparison.

    A fit has *moved* if it began or ceased to fail, or if a measure gained or lost its value, or
    changed by more than 0.01 %.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each `method`, `scenario`, `condition` and shown measure (`metric`) in which a
        fit moved. `old` and `new` are the means over the `n` data sets where both runs have a
        value, `difference` is new minus old, and `mcse` is its Monte Carlo error. `n_better`,
        `n_worse`, `n_higher`, `n_lower` and `n_newly_failed` count fits. A fit that lost its value
        counts as worse. If only measures that are not shown moved, those are listed.
    worst : pandas.DataFrame
        The fits that got worse, the worst first, with the `old` and `new` value of a `metric`, the
        `message` of a failure, and the ``rmbc replay`` `command`.
    causes : list of str
        What differs in ``run.json``: parameters, code, versions, processor or data.
    omissions : list of str
        What could not be compared.
    """

    def __init__(self, changes: Changes) -> None:
        self.table, self.worst = changes.table, changes.worst
        self.causes, self.omissions = changes.causes, changes.omissions
        self._text = diff_text.describe(changes, diff_text.WHOLE)

    def __repr__(self) -> str:
        return self._text.plain()

    def to_markdown(self) -> str:
        """Return the whole comparison as Markdown, such as for a pull request."""
        return self._text.markdown()


def diff(old: str | os.PathLike[str], new: str | os.PathLike[str]) -> Diff:
    """Compare two runs fit by fit, on the data sets that they share.

    Parameters
    ----------
    old, new : str or path
        A results folder or a frozen run each, written by any version of rmbc.

    Returns
    -------
    diff : Diff
        The means that changed, the fits that got worse, and what differs between the runs.

    Raises
    ------
    ValueError
        If a folder holds no run, or a damaged one.
    """
    with _as_value_errors():
        return Diff(Changes(Run.read(Path(old)), Run.read(Path(new))))
