"""Validation of an estimator's parameters and data."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from rmbc._kernels.jit import Floats

Seed = int | np.random.RandomState | np.random.Generator | None


def generator(random_state: Seed) -> np.random.Generator:
    """Return a NumPy Generator for any value that scikit-learn accepts as `random_state`."""
    if isinstance(random_state, np.random.Generator | numbers.Integral):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))


def check_counts(estimator: Any, *names: str) -> None:
    """Raise an error unless each named parameter is an integer of at least 1."""
    for name in names:
        check_scalar(getattr(estimator, name), name, numbers.Integral, min_val=1)


def check_number(estimator: Any, name: str, low: float, below: float = np.inf) -> None:
    """Raise an error unless the named parameter lies in [low, below)."""
    value = getattr(estimator, name)
    if not low <= check_scalar(value, name, numbers.Real) < below:
        raise ValueError(f"{name} must be at least {low} and below {below}, not {value}.")


def eigenvalue_bound(estimator: Any) -> float:
    """Validate `eigenvalue_ratio`, and cap it where rounding would swamp an eigenvalue."""
    ratio = check_scalar(estimator.eigenvalue_ratio, "eigenvalue_ratio", numbers.Real)
    if not ratio >= 1:
        raise ValueError(f"eigenvalue_ratio must be at least 1, not {ratio}.")
    return float(min(ratio, 1e12))


def count_distinct(X: Floats, enough: int) -> int:
    """Count the distinct rows, but stop early at `enough`. Only a smaller count is exact."""
    head = X[: 100 * enough]
    if len(np.unique(head[:, 0])) >= enough:
        return enough
    # Not np.unique(X, axis=0), which ignores Ctrl-C for seconds on a million rows.
    row_codes, count = np.zeros(len(X), np.int64), 1
    for column in X.T:
        values, codes = np.unique(column, return_inverse=True)
        distinct, row_codes = np.unique(row_codes * len(values) + codes, return_inverse=True)
        if (count := len(distinct)) >= enough:
            break
    return count


def require_distinct_rows(rows: Floats, n_components: int) -> None:
    """Raise an error if all rows are equal, or fewer are distinct than `n_components`."""
    distinct = count_distinct(rows, max(n_components, 2))
    if distinct == 1:
        raise ValueError("All rows are equal, so there is nothing to fit. Check the data.")
    if distinct < n_components:
        raise ValueError(
            f"The data have {distinct} distinct rows (n_samples={len(rows)}), fewer than "
            f"n_components={n_components}. Lower n_components."
        )


def training_data(estimator: BaseEstimator, X: ArrayLike, n_components: int) -> Floats:
    """Validate the data passed to `fit`, and return them as a float64 array."""
    rows = validate_data(estimator, X, dtype=np.float64, order="C", ensure_min_samples=2)
    require_distinct_rows(rows, n_components)
    return rows


def new_data(estimator: BaseEstimator, X: ArrayLike) -> Floats:
    """Validate the data passed to a fitted estimator, and return them as a float64 array."""
    check_is_fitted(estimator)
    return validate_data(estimator, X, dtype=np.float64, order="C", reset=False)


def require_more_rows_than_features(n: int, p: int) -> None:
    """Raise an error if n rows are too few for a covariance matrix of p features."""
    if n <= p:
        raise ValueError(
            f"A covariance matrix needs more rows than features, but n_samples={n} and "
            f"n_features={p}. Use more rows or fewer features."
        )


def check_weights(sample_weight: ArrayLike | None, n: int) -> Floats:
    """Validate `sample_weight`, and return it as an array. None means all ones."""
    if sample_weight is None:
        return np.ones(n)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have the shape ({n},), not {weights.shape}.")
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("No sample_weight may be negative, and not all weights may be zero.")
    return weights
