"""What each cluster is: its centre, a line that sets it apart, and how sure its rows are."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import rankdata

from rmbc._explain.clustering import Clustering
from rmbc._kernels.jit import Floats, Integers
from rmbc._screening.log_scale import LogScale
from rmbc.io.table import unused_name
from rmbc.mixture import OUTLIER

DOUBT = 0.8  # a row whose cluster has a lower probability is in doubt
# A column is high in a cluster if its rows exceed those of the others in this share of all pairs.
HIGH = 0.7
ONE_CLUSTER = "no separate groups were found"
_MAX_TRAITS = 3
_MAX_COMPARED_ROWS = 5000


def _separation(clustering: Clustering) -> Floats:
    """Return the share of each column's variance that lies between the clusters."""
    weights, means = clustering.mixture.weights, clustering.mixture.means
    between = weights @ (means - means[0] - weights @ (means - means[0])) ** 2
    total = between + weights @ clustering.variances
    return np.divide(between, total, out=np.zeros_like(total), where=total > 0)


def _share_of_pairs_above(own: Floats, others: Floats) -> Floats:
    """Return how often a row of `own` exceeds one of `others`, by column. Ties count half."""
    if not (len(own) and len(others)):
        return np.full(own.shape[1], 0.5)
    ranks = rankdata(np.vstack([own, others]), axis=0, nan_policy="omit")[: len(own)]
    m, n = (np.sum(~np.isnan(rows), axis=0) for rows in (own, others))
    wins = np.nansum(ranks, axis=0) - m * (m + 1) / 2
    return np.divide(wins, m * n, out=np.full(len(m), 0.5), where=m * n > 0)


def _thinned(X: Floats, chosen: np.ndarray) -> Floats:
    rows = np.flatnonzero(chosen)
    if len(rows) > _MAX_COMPARED_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MAX_COMPARED_ROWS, replace=False)
    return X[rows]


def _shares_above_the_rest(clustering: Clustering) -> Floats:
    """Return `_share_of_pairs_above` for each cluster against all other clusters."""
    X, labels = clustering.X, clustering.labels
    groups = (
        (labels == k, (labels != k) & (labels != OUTLIER)) for k in range(clustering.n_clusters)
    )
    return np.array(
        [_share_of_pairs_above(_thinned(X, own), _thinned(X, rest)) for own, rest in groups]
    )


def _sides(shares: Floats) -> Integers:
    return np.where(np.abs(shares - 0.5) + 1e-9 >= HIGH - 0.5, np.sign(shares - 0.5), 0).astype(int)


def _descriptions(clustering: Clustering, shares: Floats, order: Integers) -> list[str]:
    """Return a line for each cluster that names the columns in which it differs most."""
    if clustering.n_clusters == 1:
        return [ONE_CLUSTER]
    is_high, is_low, means = _sides(shares) > 0, _sides(shares) < 0, clustering.mixture.means
    words = np.full(shares.shape, "", object)
    words[:, is_high.any(axis=0) & is_low.any(axis=0)] = "medium"
    words[is_high], words[is_low] = "high", "low"
    words[is_high & (is_high.sum(axis=0) > 1) & (means == means.max(axis=0))] = "highest"
    words[is_low & (is_low.sum(axis=0) > 1) & (means == means.min(axis=0))] = "lowest"
    strengths = np.where(is_high | is_low, np.abs(shares - 0.5), 0.0)
    lines = []
    for k in range(clustering.n_clusters):
        strongest = order[np.argsort(-strengths[k, order], kind="stable")]
        traits = [f"{words[k, j]} {clustering.names[j]}" for j in strongest if words[k, j]]
        lines.append(", ".join(traits[:_MAX_TRAITS]) or "no single column sets it apart")
    return lines


@dataclass(frozen=True)
class Profiles:
    """The clusters' profiles. `order` has the columns, those that set the clusters apart first.

    `centres` (K, p) are the mixture's means, and `quartiles` (2, K, p) the lower and upper ones of
    each cluster's rows. `sides` (K, p) is 1 where a cluster is high, -1 where it is low, or 0.
    `overview` has a row for each cluster, with all that is not about a column.
    """

    names: list[str]
    order: Integers
    centres: Floats
    quartiles: Floats
    sides: Integers
    overview: pd.DataFrame
    rows_with_bad_cells: Integers

    @classmethod
    def of(cls, clustering: Clustering) -> "Profiles":
        """Describe the clusters by all their sound cells, on the scale of the fit."""
        mixture, sound = clustering.mixture, clustering.with_sound_cells()
        shares = _shares_above_the_rest(sound)
        order = np.argsort(-_separation(clustering).round(9), kind="stable")
        quartiles, overview = np.full((2, *mixture.means.shape), np.nan), []
        for k, line in enumerate(_descriptions(clustering, shares, order)):
            is_member = sound.labels == k
            sureness = clustering.probabilities[clustering.labels == k, k]
            if is_member.any():
                with warnings.catch_warnings(action="ignore"):  # of a column that is all missing
                    quartiles[:, k] = np.nanquantile(sound.X[is_member], [0.25, 0.75], axis=0)
            overview.append(
                {
                    "rows": len(sureness),
                    "weight": mixture.weights[k],
                    "mean_probability": sureness.mean() if len(sureness) else np.nan,
                    "rows_in_doubt": np.count_nonzero(sureness < DOUBT),
                    "description": line,
                }
            )
        return cls(
            clustering.names,
            order,
            mixture.means,
            quartiles,
            _sides(shares),
            pd.DataFrame(overview),
            np.bincount(sound.labels[sound.labels != clustering.labels], minlength=len(overview)),
        )

    def in_units(self, log: LogScale) -> "Profiles":
        """Convert to the data's units. A logarithmic column's centre is then its typical value."""
        return replace(self, centres=log.back(self.centres), quartiles=log.back(self.quartiles))

    def table(self) -> pd.DataFrame:
        """Return a row for each cluster. The data's columns keep their names, and ours give way."""
        centres = {self.names[j]: self.centres[:, j] for j in self.order}
        columns = {
            unused_name(str(name), centres): values for name, values in self.overview.items()
        }
        columns |= centres
        for j in self.order:
            for suffix, values in zip(("q1", "q3"), self.quartiles[:, :, j], strict=True):
                columns[unused_name(f"{self.names[j]}_{suffix}", columns)] = values
        columns[unused_name("rows_with_bad_cells", columns)] = self.rows_with_bad_cells
        return pd.DataFrame(columns).rename_axis(unused_name("cluster", columns))


def describe_clusters(model: Any, X: ArrayLike) -> pd.DataFrame:
    """Describe each cluster of a fitted mixture in terms of the data's columns.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted mixture of `rmbc` or `competitors`, scikit-learn's `GaussianMixture`, or a Pipeline
        that ends in one. A Pipeline is described in its transformed features.
    X : array-like of shape (n_samples, n_features)
        The rows to label and summarise. Outliers are found by the method's own rule or, if it has
        none, by the 0.999 ellipsoids. A row with bad cells still counts with its other cells.

    Returns
    -------
    clusters : pandas.DataFrame
        A row for each cluster, with its number of `rows`, its `weight` in the mixture, its rows'
        `mean_probability` of belonging to it, the number of `rows_in_doubt`, for which that is
        below 0.8, and a `description`. Then come the centres, with the columns that set the
        clusters apart first, and the rows' quartiles as `NAME_q1` and `NAME_q3`. The last column,
        `rows_with_bad_cells`, counts the outliers that fit the cluster but for those cells. The
        centre of a logarithmic column is its typical value. docs/read-a-fit.md gives the rule
        behind the description.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rmbc import RobustMixture, describe_clusters
    >>> X = load_iris(as_frame=True).data[:100].filter(like="length")
    >>> clusters = describe_clusters(RobustMixture(2, random_state=0).fit(X), X)
    >>> min(clusters["description"])
    'high petal length (cm), high sepal length (cm)'
    """
    clustering = Clustering.of(model, X)
    return Profiles.of(clustering).in_units(clustering.log).table()
