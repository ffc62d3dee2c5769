"""Score a fit against the truth. docs/study.md defines each measure."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import Mixture
from rmbc.study import user_code
from rmbc.study.data.dataset import Dataset, count_clusters
from rmbc.study.faults import ContractError
from rmbc.study.types import MEASURES, NATIVE_DENSITY, NATIVE_OUTLIERS, Row

# Below this log density the authors' programs, which took no logarithms, got a density of 0.
UNDERFLOW = -745.0


@dataclass(frozen=True)
class Result:
    """What a method gives: labels from 0, with -1 for an outlier, and perhaps a mixture.

    `own` names what the method answers itself. `ellipsoid_labels`, and `log_density` at the data
    set's fresh draws, are set where they do not follow from `mixture`.
    """

    labels: Integers
    mixture: Mixture | None = None
    converged: bool | None = None
    native: tuple[str, ...] = ()
    ellipsoid_labels: Integers | None = None
    log_density: Floats | None = None


def contingency(true_labels: Integers, labels: Integers) -> Integers:
    """Count rows by true and given label. Row 0 and column 0 are the outliers'."""
    shape = true_labels.max() + 2, labels.max() + 2
    cells = np.ravel_multi_index((true_labels + 1, labels + 1), shape)
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def _matched(table: Integers) -> int:
    """Count the regular rows that the best one-to-one matching of clusters gets right."""
    clusters = table[1:, 1:]
    return int(clusters[linear_sum_assignment(clusters, maximize=True)].sum())


def _percent(count: float, whole: float) -> float:
    return float(100 * count / whole) if whole else math.nan


def _mcr(table: Integers) -> float:
    return _percent(table[1:].sum() - _matched(table), table[1:].sum())


def adjusted_rand_index(table: Integers) -> float:
    """Give the adjusted Rand index of a contingency table."""
    both, true, given, pairs = (
        float(np.sum(counts * (counts - 1.0)))
        for counts in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    if both == true == given:
        return 1.0
    chance = true * given / pairs
    return (both - chance) / ((true + given) / 2 - chance)


def _outlier_measures(dataset: Dataset, result: Result, table: Integers) -> Row:
    by_ellipsoids, native = result.ellipsoid_labels, NATIVE_OUTLIERS in result.native
    if by_ellipsoids is None and result.mixture is not None:
        by_ellipsoids = result.mixture.classify(dataset.X)
    row: Row = {"outliers_by": "labels"}
    flagged, n = table, len(dataset.X)
    if by_ellipsoids is not None and not native:
        flagged = contingency(dataset.labels, by_ellipsoids)
        row.update(mcr_ellipsoid=_mcr(flagged), outliers_by="ellipsoids")
    if by_ellipsoids is not None or native:
        row["emcr"] = _percent(n - _matched(flagged) - flagged[0, 0], n)
    outliers, regular = flagged[0], flagged[1:]
    row["sensitivity"] = _percent(outliers[0], outliers.sum())
    row["specificity"] = _percent(regular[:, 1:].sum(), regular.sum())
    return row


def _density_measures(dataset: Dataset, result: Result) -> Row:
    fitted, native = result.log_density, NATIVE_DENSITY in result.native
    if dataset.truth is None:
        return {}
    if fitted is None and result.mixture is not None and not native:
        fitted = result.mixture.log_density(dataset.fresh_draws)
    if fitted is None:
        return {}
    return {
        "kld": float(np.mean(dataset.true_log_density - fitted)),
        "kld_underflow": bool(fitted.min() < UNDERFLOW),
        "density_by": "own" if native else "normal",
    }


def score(dataset: Dataset, result: Result) -> Row:
    """Give all measures; NaN stands for one that is not defined."""
    table = contingency(dataset.labels, result.labels)
    return {
        **dict.fromkeys(MEASURES, math.nan),
        "mcr": _mcr(table),
        "ari": adjusted_rand_index(table[1:]),
        "n_clusters": count_clusters(result.labels),
        **_outlier_measures(dataset, result, table),
        **_density_measures(dataset, result),
    }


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
