"""Score a fit against the truth. docs/study.md defines each measure."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from rmbc.mixture import Mixture
from rmbc.numerics.jit import Integers
from rmbc.study.design.model import MEASURES, Row
from rmbc.study.fitting.data import Dataset

# Below this log density the authors' programs, which took no logarithms, got a density of 0.
UNDERFLOW = -745.0


@dataclass(frozen=True)
class Result:
    """What a method gives: labels from 0, with -1 for an outlier, and perhaps a mixture."""

    labels: Integers
    mixture: Mixture | None = None
    converged: bool | None = None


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


def score(dataset: Dataset, result: Result) -> Row:
    """Give all measures; NaN stands for one that is not defined."""
    own = flagged = contingency(dataset.labels, result.labels)
    row: Row = dict.fromkeys(MEASURES, math.nan)
    row.update(mcr=_mcr(own), ari=adjusted_rand_index(own[1:]), outliers_by="labels")
    if result.mixture is not None:
        flagged = contingency(dataset.labels, result.mixture.classify(dataset.X))
        n, fitted = len(dataset.X), result.mixture.log_density(dataset.fresh_draws)
        row.update(
            kld=float(np.mean(dataset.true_log_density - fitted)),
            kld_underflow=bool(fitted.min() < UNDERFLOW),
            mcr_ellipsoid=_mcr(flagged),
            emcr=_percent(n - _matched(flagged) - flagged[0, 0], n),
            outliers_by="ellipsoids",
        )
    outliers, regular = flagged[0], flagged[1:]
    row["sensitivity"] = _percent(outliers[0], outliers.sum())
    row["specificity"] = _percent(regular[:, 1:].sum(), regular.sum())
    return row
