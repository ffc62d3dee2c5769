"""Read a `Result` from plain labels, a fitted estimator or a fitted Pipeline.

A Pipeline's last step is fitted to transformed data, so its mixture and its density are mapped back
to the coordinates of the data.
"""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import with_medians
from rmbc.mixture import OUTLIER, Mixture, full_covariances
from rmbc.study.data.custom import as_mask
from rmbc.study.data.dataset import Dataset
from rmbc.study.faults import ContractError
from rmbc.study.run.measures import Kept, Result, classify
from rmbc.study.types import ELLIPSOIDS, NATIVE_DENSITY, NATIVE_OUTLIERS

_TOLERANCE = 1e-6  # as a share of a column's range
_STEP = 1e-6  # of a central difference, also as a share of the range
_ESTIMATOR_ATTRIBUTES = ("fit", "labels_", "predict", "weights_")
_NO_ELLIPSOIDS = f"labels: {ELLIPSOIDS} needs a fit with weights_, means_ and covariances_"
_NO_DENSITY = "own: density needs a method score_samples(X), and the fit has none"


def _ranges(X: Floats) -> Floats:
    ranges = np.ptp(X, axis=0)
    return np.where(ranges > 0, ranges, 1.0)


def _agree(values: Floats, wanted: Floats) -> bool:
    close = values.shape == wanted.shape and np.abs(values - wanted) <= _TOLERANCE * _ranges(wanted)
    return bool(np.all(close))


@dataclass(frozen=True)
class Transform:
    """The fitted steps before a Pipeline's last. With none, it is the identity."""

    steps: list[Any]

    @classmethod
    def split(cls, estimator: Any) -> tuple["Transform", Any]:
        """Return an estimator's transform and its last step."""
        steps = []
        while hasattr(estimator, "named_steps"):
            *before, estimator = (step for _, step in estimator.steps)
            steps += [step for step in before if step is not None and not isinstance(step, str)]
        return cls(steps), estimator

    def __call__(self, X: Floats) -> Any:
        """Return the rows as the last step sees them."""
        rows = X.copy()
        for step in self.steps:
            rows = step.transform(rows)
        return rows

    def values(self, X: Floats) -> Floats:
        """Return the transformed rows as an array."""
        return np.asarray(self(X), dtype=np.float64)

    def affine(self, X: Floats) -> tuple[Floats, Floats] | None:
        """Return A and b if the transform is x A + b on these rows, with an invertible A."""
        try:
            Z = self.values(X)
        except ValueError:  # some rows are outside its domain
            return None
        if Z.shape != X.shape or not np.isfinite(Z).all():
            return None
        offsets, images = (X - X.mean(axis=0)) / _ranges(X), (Z - Z.mean(axis=0)) / _ranges(Z)
        slopes = np.linalg.lstsq(offsets, images)[0]
        if not _agree(offsets @ slopes, images) or np.linalg.cond(slopes) > 1e10:
            return None
        matrix = slopes / _ranges(X)[:, None] * _ranges(Z)
        return matrix, Z.mean(axis=0) - X.mean(axis=0) @ matrix

    def keeps_columns(self, X: Floats) -> bool:
        """Return whether a cell stays a cell, as under a scaler and not under a rotation."""
        if not self.steps:
            return True
        before, after = self.values(X), self.values(np.c_[np.roll(X[:, 0], 1), X[:, 1:]])
        return before.shape == X.shape and np.allclose(before[:, 1:], after[:, 1:], equal_nan=True)

    def _is_invertible(self, X: Floats) -> bool:
        rows = self(X)
        if np.shape(rows) != X.shape:
            return False
        for step in reversed(self.steps):
            rows = step.inverse_transform(rows)
        return _agree(np.asarray(rows, dtype=np.float64), X)

    def log_jacobian(self, X: Floats) -> Floats | None:
        """Return log |det Jacobian| at each row, or None if the transform is not invertible."""
        try:
            if not self._is_invertible(X):
                return None
            moves = np.diag(_STEP * _ranges(X))
            slopes = [(self.values(X + h) - self.values(X - h)) / (2 * h.sum()) for h in moves]
        except (AttributeError, ValueError):  # no inverse, or rows outside its domain
            return None
        logs = np.linalg.slogdet(np.stack(slopes, axis=1))[1]
        return logs if np.isfinite(logs).all() else None


def _before_transform(mixture: Mixture, matrix: Floats, shift: Floats) -> Mixture:
    """Return the mixture of x, given the mixture of x @ matrix + shift."""
    inverse = np.linalg.inv(matrix)
    covariances = inverse.T @ mixture.covariances @ inverse
    return Mixture(mixture.weights, (mixture.means - shift) @ inverse, covariances)


def _read_mixture(estimator: Any, p: int) -> Mixture | None:
    if not all(hasattr(estimator, name) for name in ("weights_", "means_", "covariances_")):
        return None
    weights, means = np.asarray(estimator.weights_, float), np.asarray(estimator.means_, float)
    covariances, k = full_covariances(estimator, weights.size, p), weights.size
    shapes = weights.shape, means.shape, covariances.shape
    if shapes != ((k,), (k, p), (k, p, p)):
        raise ContractError(
            f"weights_, means_ and covariances_ have the shapes {shapes[0]}, {shapes[1]} and "
            f"{shapes[2]}, where {(k,)}, {(k, p)} and {(k, p, p)} are needed"
        )
    return Mixture(weights, means, covariances)


def _tidy_labels(given: Any, n: int) -> Integers:
    """Check the labels, number the clusters from 0, and turn any negative label into -1."""
    try:
        labels = np.asarray(given)
    except ValueError as error:
        raise ContractError(f"the labels are a ragged {type(given).__name__}") from error
    if labels.shape != (n,) or labels.dtype.kind not in "biuf":
        raise ContractError(
            f"the labels have the shape {labels.shape} and type {labels.dtype}, "
            f"where {n} whole numbers are needed"
        )
    if not np.isfinite(labels).all() or (labels % 1 != 0).any():
        raise ValueError("the labels are not all finite whole numbers")
    tidy = np.full(n, OUTLIER)
    tidy[labels >= 0] = np.unique(labels[labels >= 0], return_inverse=True)[1]
    return tidy


def _degrees_of_freedom(estimator: Any) -> Floats | None:
    """Return those of a t mixture, or None for any other fit."""
    df, k = (
        getattr(estimator, "degrees_of_freedom_", None),
        np.size(getattr(estimator, "weights_", ())),
    )
    # BayesianGaussianMixture has this attribute too, for its Wishart distributions.
    is_bayesian = hasattr(estimator, "degrees_of_freedom_prior_")
    return None if df is None or np.size(df) not in (1, k) or is_bayesian else np.ravel(df) + 0.0


def _is_contaminated_normal(estimator: Any) -> bool:
    return hasattr(estimator, "good_shares_") and hasattr(estimator, "inflations_")


def _has_logarithms(estimator: Any) -> bool:
    return len(getattr(estimator, "log_columns_", ())) > 0


def _has_own_density(estimator: Any) -> bool:
    """Return whether a mixture is known not to be normal. Any other must say so with `own`.

    Not every score_samples is a log density: that of BayesianGaussianMixture is not.
    """
    is_other = _is_contaminated_normal(estimator) or _has_logarithms(estimator)
    is_t = _degrees_of_freedom(estimator) is not None
    return is_t or (is_other and hasattr(estimator, "score_samples"))


def _t_density(mixture: Mixture, df: Floats, X: Floats) -> Floats:
    from scipy.stats import multivariate_t  # noqa: PLC0415 (slow, and rarely needed)

    parts = zip(mixture.means, mixture.covariances, df, strict=True)
    terms = [multivariate_t(*part).logpdf(X) for part in parts]
    return logsumexp(terms, axis=0, b=mixture.weights[:, None])


def _native_density(estimator: Any, draws: Any) -> Floats:
    if not hasattr(estimator, "score_samples"):
        mixture, df = _read_mixture(estimator, np.shape(draws)[1]), _degrees_of_freedom(estimator)
        if mixture is None or df is None:
            raise ContractError(_NO_DENSITY)
        return _t_density(mixture, np.resize(df, len(mixture.weights)), np.asarray(draws))
    densities = np.asarray(estimator.score_samples(draws), dtype=np.float64)
    if densities.shape != (len(draws),):
        raise ContractError(
            f"score_samples gives the shape {densities.shape} for {len(draws)} rows, where one log "
            "density for each is needed"
        )
    if not (densities < np.inf).all():
        raise ValueError("score_samples gives NaN or +infinity")
    return densities


def _attribute(estimator: Any, attribute: str, key: str) -> Any:
    """Return an attribute that this configuration key names."""
    if hasattr(estimator, attribute):
        return getattr(estimator, attribute)
    close = difflib.get_close_matches(attribute, dir(estimator), n=1)
    hint = f"; did you mean {close[0]}?" if close else ""
    raise ContractError(f"{key}: the fit has no attribute {attribute}{hint}")


def _read_estimator(
    estimator: Any, rows: Any, native: tuple[str, ...], attribute: str | None
) -> Result:
    """Take the labels and any mixture of an estimator that was fitted to `rows`."""
    n, p = np.shape(rows)
    try:
        mixture = _read_mixture(estimator, p)
    except (ContractError, ValueError):
        if {NATIVE_DENSITY, NATIVE_OUTLIERS} - set(native):
            raise
        mixture = None  # no built-in measure needs it
    by_ellipsoids, has_labels = None, True
    if _has_logarithms(estimator):  # its ellipsoids are on another scale
        by_ellipsoids = estimator.predict(rows)
    if attribute == ELLIPSOIDS:
        if mixture is None:
            raise ContractError(_NO_ELLIPSOIDS)
        labels, has_labels = by_ellipsoids, False
    elif attribute:
        labels = _attribute(estimator, attribute, "labels")
        if callable(labels):  # such as predict_proba, whose most probable cluster is the label
            labels = np.asarray(labels(rows))
            labels = labels.argmax(axis=1) if labels.ndim == 2 else labels
    elif hasattr(estimator, "labels_"):
        labels = estimator.labels_
    elif hasattr(estimator, "predict"):
        labels = estimator.predict(rows)
    elif mixture is not None and NATIVE_OUTLIERS not in native:
        labels, has_labels = None, False
    else:
        rest = "" if NATIVE_OUTLIERS in native else ", nor weights_, means_ and covariances_"
        raise ContractError(f"the fit has neither labels_, nor predict(X){rest}")
    if NATIVE_DENSITY in native and not hasattr(estimator, "score_samples"):
        raise ContractError(_NO_DENSITY)
    if mixture is not None and NATIVE_DENSITY not in native and _has_own_density(estimator):
        native = (*native, NATIVE_DENSITY)
    converged = getattr(estimator, "converged_", None)
    converged = None if converged is None else bool(converged)
    if mixture is not None and not has_labels and labels is None:
        labels = by_ellipsoids = classify(mixture, np.asarray(rows, float))
    labels = _tidy_labels(labels, n)
    return Result(labels, mixture, converged, native, by_ellipsoids, flags_by_labels=has_labels)


def _with_bad_cells(result: Result, estimator: Any, dataset: Dataset, keeps_labels: bool) -> Result:
    """Add the cells that a method has marked. A row with such a cell belongs to its cluster."""
    mask, labels = as_mask(estimator.bad_cells_, dataset.X.shape, "bad_cells_"), result.labels
    if hasattr(estimator, "nearest_labels_") and not keeps_labels:
        is_regular = mask.any(axis=1) | (labels != OUTLIER)
        labels = _tidy_labels(np.where(is_regular, estimator.nearest_labels_, OUTLIER), len(mask))
    by_labels = result.flags_by_labels or not keeps_labels
    return replace(result, labels=labels, bad_cells=mask, flags_by_labels=by_labels)


def _covariance_factors(estimator: Any, dataset: Dataset) -> Floats | float:
    """Return what turns a heavy-tailed fit's matrices into estimates of the true covariances.

    On data with outliers, the fitted tails mostly hold those, and say nothing about the clusters.
    """
    has_outliers = dataset.labels.min() < 0 or dataset.bad_cells.any()
    if _is_contaminated_normal(estimator):
        good = np.asarray(estimator.good_shares_)
        return 1.0 if has_outliers else good + (1 - good) * estimator.inflations_
    if (df := _degrees_of_freedom(estimator)) is None:
        return 1.0
    df = np.asarray((dataset.degrees_of_freedom or np.inf) if has_outliers else df, float)
    return 1 + 2 / np.where(df > 2, df - 2, np.nan)


def _through_pipeline(transform: Transform, last: Any, inner: Result, dataset: Dataset) -> Result:
    """Map the result of a Pipeline's last step back to the coordinates of the data.

    The mixture can be mapped only through an affine transform, and the density through any
    invertible one. The ellipsoid labels need neither.
    """
    draws, mixture, result = dataset.fresh_draws, inner.mixture, replace(inner, mixture=None)
    if mixture is None and NATIVE_DENSITY not in inner.native:
        return result
    affine = transform.affine(np.vstack([with_medians(dataset.X), draws]))
    if mixture is not None:
        result = replace(result, mixture=_before_transform(mixture, *affine) if affine else None)
        if inner.ellipsoid_labels is None:
            labels = classify(mixture, transform.values(dataset.X))
            result = replace(result, ellipsoid_labels=labels)
    if not len(draws):
        return result
    log_jacobian = np.linalg.slogdet(affine[0])[1] if affine else transform.log_jacobian(draws)
    if log_jacobian is None:
        return result
    if mixture is None or NATIVE_DENSITY in inner.native:
        return replace(result, log_density=_native_density(last, transform(draws)) + log_jacobian)
    return replace(result, log_density=mixture.log_density(transform.values(draws)) + log_jacobian)


def read_result(
    fitted: Any,
    dataset: Dataset,
    native: Sequence[str] = (),
    attribute: str | None = None,
    as_in_paper: bool = False,
) -> Result:
    """Read a fitted estimator, a fitted Pipeline, or plain labels.

    `attribute` names the estimator's labels, if they are not the usual ones. For a method that is
    scored `as_in_paper`, the ellipsoids flag the outliers whatever its labels say.
    """
    if fitted is None:
        raise ContractError("it returned None, where labels or a fitted object are needed")
    if not attribute and not any(hasattr(fitted, name) for name in _ESTIMATOR_ATTRIBUTES):
        if NATIVE_DENSITY in native:
            raise ContractError("own: density needs a fitted object, and these are plain labels")
        return Result(_tidy_labels(fitted, len(dataset.X)), native=tuple(native))
    transform, last = Transform.split(fitted)
    result = _read_estimator(last, transform(dataset.X), tuple(native), attribute)
    result = replace(result, flags_by_labels=result.flags_by_labels and not as_in_paper)
    if dataset.is_cellwise and hasattr(last, "bad_cells_") and transform.keeps_columns(dataset.X):
        result = _with_bad_cells(result, last, dataset, keeps_labels=bool(attribute))
    if result.mixture:
        result = replace(result, covariance_factors=_covariance_factors(last, dataset))
    if transform.steps:
        return _through_pipeline(transform, last, result, dataset)
    if NATIVE_DENSITY in result.native and len(dataset.fresh_draws):
        return replace(result, log_density=_native_density(last, dataset.fresh_draws.copy()))
    return result


def read_kept(fitted: Any, names: Sequence[str]) -> Kept:
    """Read the attributes that the key `keep` names, from an estimator or its last step."""
    kept = Kept()
    for name in names:
        owner = fitted if hasattr(fitted, name) else Transform.split(fitted)[1]
        given = _attribute(owner, name, "keep")
        try:
            value = np.array(given)
        except ValueError:  # ragged
            value = np.array(None)
        if value.dtype.kind not in "biuf":
            raise ContractError(f"keep: {name} is {given!r:.40}, not a number or an array of them")
        kept[name] = value if value.ndim else value.item()
    return kept
