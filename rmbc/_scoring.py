"""A score of held-out rows that outliers cannot dominate."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array

from rmbc._standardize import column_scales
from rmbc.mixture import feature_major

# The background: this share of the rows, on a box this many robust scales wide in each column.
BACKGROUND_SHARE, BOX_WIDTH = 0.1, 6.0


def robust_score(estimator: Any, X: ArrayLike, y: None = None) -> float:
    """Score a fitted mixture on held-out rows that may hold outliers. Larger is better.

    Each row counts with its log density in its own cluster, times that cluster's weight, or with
    that of a thin uniform background if this is more. So an outlier costs every fit the same, and
    splitting a cluster costs its rows a part of their weight. The background depends on X alone.

    Parameters
    ----------
    estimator : a fitted mixture, or a Pipeline that ends in one
        It needs `score_samples` and `predict_proba`. A Pipeline is scored on the transformed rows.
    X : array-like of shape (n, p)
    y : ignored

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV
    >>> from rmbc import RefinedRMBC, robust_score
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(600, 2)) + 8 * rng.integers(3, size=(600, 1))
    >>> X[::12] = rng.uniform(-50, 50, (50, 2))
    >>> grid = {"n_components": [1, 2, 3, 4]}
    >>> GridSearchCV(RefinedRMBC(random_state=0), grid, scoring=robust_score).fit(X).best_params_
    {'n_components': 3}
    """
    if isinstance(estimator, Pipeline):
        return robust_score(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    scales = column_scales(feature_major(check_array(X, dtype=np.float64, ensure_min_samples=2)))
    background = math.log(BACKGROUND_SHARE) - np.log(BOX_WIDTH * scales[scales > 0]).sum()
    own = estimator.score_samples(X) + np.log(estimator.predict_proba(X).max(axis=1))
    return float(np.fmax(own, background).mean())
