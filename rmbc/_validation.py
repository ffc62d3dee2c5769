"""Validation of an estimator's parameters and data."""

import contextlib
import datetime
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state, check_scalar, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from rmbc._findings import Finding, Remedy
from rmbc._kernels.jit import Floats
from rmbc._missing import with_medians

Seed = int | np.random.RandomState | np.random.Generator | None
# A covariance matrix takes the cube of this many operations, and a fit needs thousands of them.
MAX_FEATURES = 2000
_MANY_FEATURES = 100
_TEXT_OR_TIME = str, datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_TO_FEWER_COLUMNS = Remedy.FEWER_COLUMNS, "reduce them to a few dozen principal components (PCA)"


def generator(random_state: Seed) -> np.random.Generator:
    """Return a NumPy Generator for any value that scikit-learn accepts as `random_state`."""
    if isinstance(random_state, np.random.Generator | numbers.Integral):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))


def check_counts(estimator: Any, *names: str) -> None:
    """Raise an error unless each named parameter is an integer of at least 1."""
    for name in names:
        check_scalar(getattr(estimator, name), name, numbers.Integral, min_val=1)


def cluster_counts(requested: Any, allowed: str = "") -> list[int]:
    """Validate one or several numbers of clusters, and return them in ascending order."""
    counts = list(requested) if isinstance(requested, Iterable) else [requested]
    are_whole = all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in counts)
    if not (counts and are_whole and min(counts) >= 1):
        raise ValueError(
            f"n_components must be {allowed}a positive integer or a list of positive integers, "
            f"not {requested!r}."
        )
    return sorted(set(map(int, counts)))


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
        text = f"The data have {distinct} distinct rows, too few for {n_components} clusters."
        raise ValueError(Finding(text, Remedy.LOWER_K))


def column_names(X: Any) -> list[Any]:
    """Return the names of a table of pandas, polars or pyarrow. An array has none."""
    return list(X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", []))


def last_step(model: Any, X: Any) -> tuple[Any, Any, list[str]]:
    """Return an estimator or a Pipeline's last, with the rows that it sees and their names."""
    names = column_names(X) or getattr(model, "feature_names_in_", None)
    while hasattr(model, "named_steps"):
        *before, model = (step for _, step in model.steps if step not in (None, "passthrough"))
        for step in before:
            X, given, names = step.transform(X), names, None
            with contextlib.suppress(AttributeError):  # not every step can name its output
                names = column_names(X) or step.get_feature_names_out(given)
    numbered = (f"x{j}" for j in range(getattr(model, "n_features_in_", 0) or np.shape(X)[1]))
    return model, X, list(map(str, numbered if names is None else names))


def _column_name(X: Any, j: int) -> str:
    """Return a table's name for a column, or else its number."""
    return repr(names[j]) if (names := column_names(X)) else str(j)


def _require_numeric_columns(X: Any, n_rows: int | None) -> None:
    """Raise an error that names a column with dates, or with text, in its first rows."""
    if hasattr(X, "iloc") and hasattr(X, "columns"):
        others = (j for j, dtype in enumerate(X.dtypes) if dtype.kind not in "biufc")
        columns = {j: X.iloc[:n_rows, j].dropna() for j in others}
    elif isinstance(X, np.ndarray):
        columns = dict(enumerate(X[:n_rows].T)) if X.ndim == 2 and X.dtype.kind in "OmM" else {}
    else:
        columns = {j: np.asarray(X[name][:n_rows]) for j, name in enumerate(column_names(X))}
    for j, column in columns.items():
        for value in column if column.dtype.kind not in "biufc" else ():
            try:
                if isinstance(value, _TEXT_OR_TIME):  # scikit-learn has messages for the rest
                    float(str(value))
            except ValueError as error:
                raise ValueError(
                    f"Column {_column_name(X, j)} has {str(value)!r:.50}, which is not a number. "
                    "Drop that column, or convert it to numbers."
                ) from error


def _rows(estimator: BaseEstimator, X: ArrayLike, **options: Any) -> Floats:
    """Convert the data to a float64 array. NaN is allowed only if the estimator's tags say so."""
    _require_numeric_columns(X, 100)  # since dates would be converted to numbers
    try:
        rows = validate_data(
            estimator, X, dtype=np.float64, order="C", ensure_all_finite="allow-nan", **options
        )
    except (TypeError, ValueError):
        _require_numeric_columns(X, None)
        raise
    if not (missing := np.isnan(rows)).any():
        return rows
    if not get_tags(estimator).input_tags.allow_nan:
        j = int(missing.any(axis=0).argmax())
        raise ValueError(
            f"Column {_column_name(X, j)} has a missing value (NaN) in {missing[:, j].sum()} of "
            f"{len(rows)} rows, and {type(estimator).__name__} needs complete rows. Drop those "
            "rows, or use RobustMixture, which fits them."
        )
    if (empty := missing.all(axis=1)).any():
        raise ValueError(
            f"Row {empty.argmax()} is empty: all its values are NaN. Drop the empty rows "
            f"({empty.sum()} of {len(rows)})."
        )
    return rows


def require_values_in_each_column(X: Any, rows: Floats) -> None:
    """Raise an error if a column of `rows` is all NaN. `X` has the columns' names."""
    if (empty := np.isnan(rows).all(axis=0)).any():
        name = _column_name(X, int(empty.argmax()))
        raise ValueError(
            Finding(f"Column {name} is empty: all its values are missing.", Remedy.DROP_COLUMN)
        )


def _announce_long_fit(estimator: Any, n: int, p: int, n_components: int) -> None:
    """Warn at the start if so many columns will make the fit take minutes.

    An estimator's `_nanoseconds` is its measured time, divided by K p^2 (n + p).
    """
    minutes = getattr(estimator, "_nanoseconds", 0) * n_components * p**2 * (n + p) / 60e9
    if p >= _MANY_FEATURES and minutes >= 1:
        duration = f"{minutes:.0f} minutes" if minutes >= 1.5 else "a minute"
        text = f"With {p:,} columns, this fit may take {duration} or more."
        warnings.warn(Finding(text, *_TO_FEWER_COLUMNS, when="To save time"), stacklevel=5)


def training_data(estimator: BaseEstimator, X: ArrayLike, n_components: int) -> Floats:
    """Validate the data passed to `fit`, and return them as a float64 array."""
    rows = _rows(estimator, X, ensure_min_samples=2)
    if rows.shape[1] > MAX_FEATURES:
        text = f"The data have {rows.shape[1]:,} columns, above the limit of {MAX_FEATURES:,}."
        raise ValueError(Finding(text, *_TO_FEWER_COLUMNS))
    require_values_in_each_column(X, rows)
    require_distinct_rows(with_medians(rows), n_components)
    _announce_long_fit(estimator, len(rows), rows.shape[1], n_components)
    return rows


def new_data(estimator: BaseEstimator, X: ArrayLike) -> Floats:
    """Validate the data passed to a fitted estimator, and return them as a float64 array."""
    check_is_fitted(estimator)
    return _rows(estimator, X, reset=False)


def require_more_rows_than_features(n: int, p: int) -> None:
    """Raise an error if n rows are too few for a covariance matrix of p features."""
    if n <= p:
        text = f"A covariance matrix needs more rows than features, but {n} rows have {p} features."
        raise ValueError(Finding(text, "use more rows", Remedy.FEWER_COLUMNS))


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
