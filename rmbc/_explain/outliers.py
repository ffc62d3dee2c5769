"""Which cells make a row an outlier, found by conditional residuals.

A cell's conditional residual is its distance from what the row's other cells lead one to expect
in a cluster. Setting the cell aside lowers the row's squared Mahalanobis distance by the square
of that residual.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from rmbc._explain.clustering import Clustering
from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL

MAX_CAUSES = 3
NO_CAUSE = -1
# In comparing clusters, a cell is wrong with this probability, and its error is then Cauchy.
_WRONG_CELL = 0.01
# A row within this multiple of the cut-off is merely on the fringe of its most probable cluster.
_FRINGE = 1.5
_RIDGE = 1e-7  # makes a singular correlation matrix invertible
_FAR = 1e50  # standard deviations: as good as infinite, but with a finite square
_BLOCK_CELLS = 2_000_000


class Causes(NamedTuple):
    """For each of m rows, a cluster, and the cells that keep the row out of it.

    `columns` (m, MAX_CAUSES) has the most responsible first, and is padded with NO_CAUSE.
    `expected` has each one's mean in the cluster, given the cells that are not among the causes.
    """

    clusters: Integers
    columns: Integers
    expected: Floats


class _Conditional(NamedTuple):
    """Standardised rows under a normal distribution, with some cells of each row set aside."""

    filled: Floats  # the rows, with their conditional means in those cells
    residuals: Floats  # of each other cell, in conditional standard deviations
    squared_distances: Floats
    log_densities: Floats  # up to a term that is the same for all rows
    aside_sds: Floats

    @classmethod
    def of(cls, offsets: Floats, precision: Floats, aside: Integers) -> "_Conditional":
        """Set aside the cells that `aside` (m, s) gives for each row."""
        rows, filled = np.arange(len(offsets))[:, None], offsets.copy()
        filled[rows, aside] = 0.0
        blocks = precision[aside[:, :, None], aside[:, None, :]]
        covariances, pulls = np.linalg.inv(blocks), (filled @ precision)[rows, aside]
        filled[rows, aside] = -np.einsum("mst,mt->ms", covariances, pulls)
        gradients, links = filled @ precision, precision[aside]
        precisions = precision.diagonal() - np.sum(links * (covariances @ links), axis=1)
        precisions[rows, aside] = np.inf
        squares = np.sum(filled * gradients, axis=1)
        n_kept = len(precision) - aside.shape[1]
        densities = -(squares + np.linalg.slogdet(blocks)[1] + n_kept * LOG_2PI) / 2
        residuals = np.abs(gradients) / np.sqrt(np.maximum(precisions, _RIDGE))
        residuals[rows, aside] = -1.0
        return cls(filled, residuals, squares, densities, np.sqrt(covariances.diagonal(0, 1, 2)))


def _set_aside(
    offsets: Floats, precision: Floats, is_likeliest: np.ndarray, level: float
) -> tuple[Floats, Integers, Floats]:
    """Set aside each row's worst cells, one by one, until the rest lies inside the ellipsoid.

    All rows have the same number of missing cells. Return each row's log density if those cells
    are errors, their columns, and their conditional means. The density is infinite for a row on the
    fringe, if this cluster `is_likeliest` for it.
    """
    m, p = offsets.shape
    aside = np.nonzero(np.isnan(offsets))[1].reshape(m, -1)
    n_missing, rows = aside.shape[1], np.arange(m)
    scores, columns = np.empty(m), np.full((m, MAX_CAUSES), NO_CAUSE)
    expected = np.full((m, MAX_CAUSES), np.nan)
    whole = _Conditional.of(offsets, precision, aside)
    is_near = whole.squared_distances < _FRINGE**2 * special.chdtri(p - n_missing, 1 - level)
    residuals = whole.residuals
    for count in range(1, min(MAX_CAUSES, p - n_missing) + 1):
        aside = np.column_stack([aside, residuals.argmax(axis=1)])
        rest, causes = _Conditional.of(offsets[rows], precision, aside), aside[:, n_missing:]
        means, sds = np.take_along_axis(rest.filled, causes, 1), rest.aside_sds[:, n_missing:]
        errors = (offsets[rows[:, None], causes] - means) / sds
        of_errors = np.log(_WRONG_CELL / (np.pi * sds * (1 + errors**2))).sum(axis=1)
        scores[rows] = rest.log_densities + of_errors
        columns[rows, :count], expected[rows, :count] = causes, means
        is_outside = rest.squared_distances > special.chdtri(p - aside.shape[1], 1 - level)
        rows, aside, residuals = rows[is_outside], aside[is_outside], rest.residuals[is_outside]
    return np.where(is_likeliest & is_near, np.inf, scores), columns, expected


def find_causes(clustering: Clustering, level: float | None = None) -> Causes:
    """Explain each outlier by the cluster in which a few wrong cells make it most probable.

    For a far row, the most probable cluster would be chosen by the wrong cell itself.
    """
    X, mixture = clustering.X[clustering.labels == OUTLIER], clustering.mixture
    (m, p), missing = X.shape, np.isnan(X)
    best, n_missing = np.full(m, -np.inf), missing.sum(axis=1)
    causes = Causes(np.zeros(m, int), np.full((m, MAX_CAUSES), NO_CAUSE), np.empty((m, MAX_CAUSES)))
    likeliest = clustering.probabilities[clustering.labels == OUTLIER].argmax(axis=1)
    widest = np.sqrt(clustering.variances.max(axis=0))
    floors = 1e-9 * np.where(widest > 0, widest, np.abs(mixture.means).max(axis=0) + 1e-9)
    for k in np.flatnonzero(mixture.weights):
        sds = np.maximum(np.sqrt(clustering.variances[k]), floors)
        correlations = mixture.covariances[k] / np.outer(sds, sds)
        np.fill_diagonal(correlations, 1 + _RIDGE)
        precision = np.linalg.inv(correlations)
        with np.errstate(over="ignore"):
            offsets = np.clip((X - mixture.means[k]) / sds, -_FAR, _FAR)
        constants = np.log(mixture.weights[k]) - np.linalg.slogdet(correlations)[1] / 2
        constants -= ~missing @ np.log(sds)
        for count in np.unique(n_missing):
            alike = np.flatnonzero(n_missing == count)
            size = _BLOCK_CELLS // (p * (count + MAX_CAUSES)) + 1
            for rows in np.split(alike, range(size, len(alike), size)):
                scores, columns, means = _set_aside(
                    offsets[rows], precision, likeliest[rows] == k, level or OUTLIER_LEVEL
                )
                is_better = scores + constants[rows] > best[rows]
                rows, columns = rows[is_better], columns[is_better]
                best[rows] = scores[is_better] + constants[rows]
                causes.clusters[rows], causes.columns[rows] = k, columns
                causes.expected[rows] = mixture.means[k, columns] + sds[columns] * means[is_better]
    return causes


def explain_outliers(model: Any, X: ArrayLike, *, level: float | None = None) -> pd.DataFrame:
    """Name the cells that make each outlier one, and the values that one would expect there.

    The cell that lies farthest from what the row's other cells lead one to expect is the first
    cause. If the other cells still lie outside the cluster's ellipsoid, up to two more follow. The
    cluster is the most probable one or, for a row far from that, the most probable one given that
    those cells are errors.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted mixture of `rmbc` or `competitors`, scikit-learn's `GaussianMixture`, or a Pipeline
        that ends in one. A Pipeline is explained in its transformed features.
    X : array-like of shape (n_samples, n_features)
        The rows to label and explain.
    level : float or None, default=None
        The outliers are the rows outside every ellipsoid of this probability. With None, the
        method's own rule applies, or the level 0.999 if it has none.

    Returns
    -------
    outliers : pandas.DataFrame
        A row for each outlier, indexed as in `X`. `nearest_cluster` is the cluster that it is
        compared with. `cause_1` names a column, `value_1` is the row's value there, and
        `expected_1` the expected one. The same three with 2 and 3 are NaN if they are not needed.

    Examples
    --------
    >>> import numpy as np
    >>> from rmbc import RobustMixture, explain_outliers
    >>> X = np.random.default_rng(0).uniform(9, 11, size=(200, 3))
    >>> X[7, 2] *= 100
    >>> found = explain_outliers(RobustMixture(1, random_state=0).fit(X), X)
    >>> found.loc[7, "cause_1"], round(found.loc[7, "expected_1"])
    ('x2', 10)
    """
    clustering = Clustering.of(model, X, level)
    causes, rows = find_causes(clustering, level), np.flatnonzero(clustering.labels == OUTLIER)
    table: dict[str, Any] = {"nearest_cluster": causes.clusters}
    for place, columns in enumerate(causes.columns.T):
        is_cause = columns != NO_CAUSE
        table[f"cause_{place + 1}"] = np.array([*clustering.names, np.nan], object)[columns]
        table[f"value_{place + 1}"] = np.where(is_cause, clustering.X[rows, columns], np.nan)
        table[f"expected_{place + 1}"] = causes.expected[:, place]
    return pd.DataFrame(table, index=X.index[rows] if isinstance(X, pd.DataFrame) else rows)
