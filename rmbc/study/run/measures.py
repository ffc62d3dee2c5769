"""Score a fit against the truth. docs/study.md defines each measure."""

import copy
import math
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows
from rmbc.mixture import Mixture
from rmbc.study import user_code
from rmbc.study.data.dataset import Dataset, count_clusters
from rmbc.study.faults import ContractError
from rmbc.study.types import ELLIPSOIDS, MEASURES, NATIVE_DENSITY, NATIVE_OUTLIERS, Row

# The authors' programs took no logarithms, so below this log density they got a density of 0.
UNDERFLOW = -745.0


class NotKept(KeyError):
    """A measure has read an attribute that this method does not keep."""


class Kept(dict[str, Any]):
    """A fit's kept attributes."""

    def __missing__(self, name: str) -> Any:
        raise NotKept(name)


@dataclass(frozen=True)
class Result:
    """One method's fit to a data set.

    A custom measure receives it as its second argument. Only `labels`, `mixture`, `converged`,
    `bad_cells` and `kept` are stored with a fit, so there the other attributes have their defaults.

    Attributes
    ----------
    labels : ndarray of int of shape (n_samples,)
        The cluster of each row, counted from 0 in the method's order, or -1 for an outlier.
    mixture : Mixture or None
        The fitted `weights`, `means` and `covariances`, with ``log_density(X)`` as a normal
        mixture. It is None if the method has no such parameters in the coordinates of the data.
    converged : bool or None
        The method's `converged_`, or None if it has no such attribute.
    native : tuple of str
        Which of ``"density"`` and ``"outliers"`` are taken from the method itself and not from
        `mixture`, as set by the configuration key ``own``.
    ellipsoid_labels : ndarray of int of shape (n_samples,) or None
        For a Pipeline, the labels by the ellipsoids of its last step. If None, they are computed
        from `mixture`.
    log_density : ndarray of shape (n_draws,) or None
        The fitted log density at the data set's `fresh_draws`, for a Pipeline or a native density.
        If None, it is computed from `mixture`.
    kept : dict of str to number or ndarray
        The fitted attributes that the method's configuration key ``keep`` names.
    flags_by_labels : bool
        Whether the sensitivity and the specificity come from `labels` rather than the ellipsoids.
    covariance_factors : ndarray of shape (n_components,) or float
        For heavy-tailed clusters, what turns the matrices in `mixture` into covariances.
    bad_cells : ndarray of bool of shape (n_samples, n_features) or None
        The cells that the method has marked, if it marks any and the scenario has bad cells.
    """

    labels: Integers
    mixture: Mixture | None = None
    converged: bool | None = None
    native: tuple[str, ...] = ()
    ellipsoid_labels: Integers | None = None
    log_density: Floats | None = None
    kept: Kept = field(default_factory=Kept)
    flags_by_labels: bool = False
    covariance_factors: Floats | float = 1.0
    bad_cells: np.ndarray | None = None


def classify(mixture: Mixture, X: Floats) -> Integers:
    """Label rows, which may have missing cells, by a mixture's ellipsoids."""
    return for_rows(mixture, X).classify(X)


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
    """Return the misclassification rate: the percentage of regular rows with a wrong label."""
    return _percent(table[1:].sum() - _matched(table), table[1:].sum())


def _mcr_of_all_rows(table: Integers) -> float:
    """Return the percentage of all rows with a wrong label. Outliers match only outliers."""
    return _percent(table.sum() - _matched(table) - table[0, 0], table.sum())


def adjusted_rand_index(table: Integers) -> float:
    """Return the adjusted Rand index of a contingency table."""
    both, true, given, pairs = (
        float(np.sum(counts * (counts - 1.0)))
        for counts in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    if both == true == given:
        return 1.0
    chance = true * given / pairs
    return (both - chance) / ((true + given) / 2 - chance)


def _outlier_measures(dataset: Dataset, result: Result, table: Integers) -> Row:
    """Return the measures that depend on which rows are flagged as outliers.

    In the paper, a row is flagged if it lies outside all fitted ellipsoids. Other methods are
    scored by their labels, which `table` counts, so that one labelling gives them both measures.
    """
    by_ellipsoids, native = result.ellipsoid_labels, NATIVE_OUTLIERS in result.native
    if by_ellipsoids is None and result.mixture is not None:
        by_ellipsoids = classify(result.mixture, dataset.X)
    row: Row = {"outliers_by": "labels"}
    flagged = table
    if native:
        row["emcr"] = _mcr_of_all_rows(table)
    elif by_ellipsoids is not None:
        relabelled = contingency(dataset.labels, by_ellipsoids)
        row.update(mcr_ellipsoid=_mcr(relabelled), emcr=_mcr_of_all_rows(relabelled))
        if not result.flags_by_labels:
            flagged, row["outliers_by"] = relabelled, ELLIPSOIDS
    outliers, regular = flagged[0], flagged[1:]
    row["sensitivity"] = _percent(outliers[0], outliers.sum())
    row["specificity"] = _percent(regular[:, 1:].sum(), regular.sum())
    return row


def _density_measures(dataset: Dataset, result: Result) -> Row:
    """Return the Monte Carlo estimate of the KLD, if both densities are known."""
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


def _parameter_errors(truth: Mixture | None, result: Result) -> Row:
    """Return the mean distances of the true clusters' parameters from those of their matches."""
    if truth is None or (fitted := result.mixture) is None:
        return {}
    distances = np.linalg.norm(truth.means[:, None] - fitted.means, axis=2)
    matches = distances.argmin(axis=1)  # for the true clusters that are left over
    matched, partners = linear_sum_assignment(np.minimum(distances, 1e300))
    matches[matched] = partners
    covariances = fitted.covariances * np.reshape(result.covariance_factors, (-1, 1, 1))
    gaps = truth.covariances - covariances[matches]
    return {
        "mean_error": float(distances[np.arange(len(matches)), matches].mean()),
        "covariance_error": float(np.linalg.norm(gaps, axis=(1, 2)).mean()),
    }


def _cell_measures(dataset: Dataset, result: Result) -> Row:
    """Return the shares of the bad cells that are marked, and of the marked ones that are bad.

    Only the observed cells of regular rows count.
    """
    if not dataset.is_cellwise:
        return {}
    if result.bad_cells is None or not dataset.bad_cells.any():
        return {"cell_recall": math.nan, "cell_precision": math.nan}
    marked = result.bad_cells & ~np.isnan(dataset.X) & (dataset.labels >= 0)[:, None]
    found = np.sum(marked & dataset.bad_cells)
    return {
        "cell_recall": _percent(found, dataset.bad_cells.sum()),
        "cell_precision": _percent(found, marked.sum()),
    }


def score(dataset: Dataset, result: Result) -> Row:
    """Return all built-in measures. NaN stands for one that is not defined."""
    table, n_clusters = contingency(dataset.labels, result.labels), count_clusters(result.labels)
    return {
        **dict.fromkeys(MEASURES, math.nan),
        "mcr": _mcr(table),
        "mcr_all": _mcr_of_all_rows(table),
        "ari": adjusted_rand_index(table[1:]),
        "n_clusters": n_clusters,
        "k_correct": 100.0 if n_clusters == dataset.n_clusters else 0.0,
        **_parameter_errors(dataset.truth, result),
        **_outlier_measures(dataset, result, table),
        **_density_measures(dataset, result),
        **_cell_measures(dataset, result),
    }


def _lacks_a_mixture(error: BaseException, dataset: Dataset, result: Result) -> bool:
    """Return whether the error comes from reading an attribute of a mixture that is None."""
    on_none = isinstance(error, AttributeError) and error.name and error.obj is None
    return bool(on_none) and (dataset.truth is None or result.mixture is None)


def evaluate(
    function: Callable[..., Any],
    dataset: Dataset,
    result: Result,
    kept_by_any: Collection[str] | None = None,
) -> float:
    """Call a custom measure. Return NaN if it returns None, or needs what this fit lacks.

    If `kept_by_any` is given, it is an error to read a kept attribute that is not among those.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            value = function(*copy.deepcopy((dataset, result)))  # it may modify them
    except NotKept as error:
        if kept_by_any is None or error.args[0] in kept_by_any:
            return math.nan
        raise ContractError(
            f"reads result.kept[{error}], which no method keeps. Add it to a method's key keep"
        ) from error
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
