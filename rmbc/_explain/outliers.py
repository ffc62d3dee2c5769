"""Which cells make a row an outlier."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rmbc._explain.clustering import Clustering
from rmbc._kernels.jit import Floats, Integers
from rmbc._screening.bad_cells import Verdicts
from rmbc.mixture import OUTLIER

MIN_CAUSES = 3  # a table has room for so many, or for more if a row needs it
NO_CAUSE = -1


def causes_of(verdicts: Verdicts) -> tuple[Integers, Floats]:
    """Return the columns of each outlier's bad cells, the worst first, and the expected values.

    The rows are padded with NO_CAUSE and NaN.
    """
    m, width = len(verdicts.bad), max(MIN_CAUSES, verdicts.bad.sum(axis=1).max(initial=0))
    rows, columns = np.nonzero(verdicts.bad)
    columns = columns[np.lexsort((-verdicts.surprises[rows, columns], rows))]
    places = np.arange(len(rows)) - rows.searchsorted(rows)
    causes, expected = np.full((m, width), NO_CAUSE), np.full((m, width), np.nan)
    causes[rows, places], expected[rows, places] = columns, verdicts.expected[rows, columns]
    return causes, expected


def explain_outliers(model: Any, X: ArrayLike, *, level: float | None = None) -> pd.DataFrame:
    """Name the cells that make each outlier one, and the values that one would expect there.

    The causes are the row's bad cells: those that are too far from what its other cells lead one to
    expect in its nearest cluster. The worst comes first. A row has no cause if it is outlying as a
    whole: over half of its cells would be bad, or none stands out.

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
        `expected_1` the expected one. The same three follow with 2, 3 and, if a row has more bad
        cells, further numbers. They are NaN where they are not needed.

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
    rows = np.flatnonzero(clustering.labels == OUTLIER)
    table: dict[str, Any] = {"nearest_cluster": clustering.nearest[rows]}
    causes, expected = causes_of(clustering.verdicts)
    for place, columns in enumerate(causes.T):
        cells = clustering.outliers[np.arange(len(rows)), columns]
        table[f"cause_{place + 1}"] = np.array([*clustering.names, np.nan], object)[columns]
        table[f"value_{place + 1}"] = np.where(columns != NO_CAUSE, cells, np.nan)
        table[f"expected_{place + 1}"] = expected[:, place]
    return pd.DataFrame(table, index=X.index[rows] if isinstance(X, pd.DataFrame) else rows)
