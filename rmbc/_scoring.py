"""`robust_score`: a score for cross-validation that outliers cannot dominate."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from rmbc._standardize import column_scales
from rmbc._validation import last_step
from rmbc.mixture import feature_major

# The uniform background's mixing weight, and the width of its box in robust column scales.
BACKGROUND_WEIGHT, BOX_WIDTH = 0.1, 6.0


def robust_score(estimator: Any, X: ArrayLike, y: None = None) -> float:
    """Score a fitted mixture on held-out rows that may contain outliers.

    A row's score is the log of weight times density in its most probable cluster, but never less
    than the log density of a thin uniform background. The background depends on X alone, so an
    outlier costs every fit the same. Splitting a cluster lowers the weight in its rows' scores,
    which penalises too many clusters. Pass this function as `scoring` to `GridSearchCV`.

    Parameters
    ----------
    estimator : estimator or Pipeline
        A fitted mixture with `score_samples` and `predict_proba`, or a Pipeline that ends in one.
        A Pipeline is scored on the transformed rows.
    X : array-like of shape (n_samples, n_features)
        The held-out rows.
    y : None, default=None
        Ignored. It is there for scikit-learn's interface.

    Returns
    -------
    score : float
        The mean of the rows' scores. Larger is better.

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
    estimator, X, _ = last_step(estimator, X)
    rows = check_array(X, dtype=np.float64, ensure_min_samples=2, ensure_all_finite="allow-nan")
    scales = column_scales(feature_major(rows))
    observed = ~np.isnan(rows[:, scales > 0])
    background = math.log(BACKGROUND_WEIGHT) - observed @ np.log(BOX_WIDTH * scales[scales > 0])
    in_cluster = estimator.score_samples(X) + np.log(estimator.predict_proba(X).max(axis=1))
    return float(np.fmax(in_cluster, background).mean())
