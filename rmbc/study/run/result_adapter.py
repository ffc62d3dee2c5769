"""Read a method's result, whatever its style."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER, Mixture
from rmbc.study.data.dataset import Dataset
from rmbc.study.faults import ContractError
from rmbc.study.fitting.pipelines import Transform, pulled_back
from rmbc.study.run.measures import Result
from rmbc.study.types import OWN_DENSITY, OWN_OUTLIERS

_SIGNS_OF_A_FIT = ("fit", "labels_", "predict", "weights_")


def _full_covariances(estimator: Any, n_components: int, p: int) -> Floats:
    given = np.asarray(estimator.covariances_, float)
    kind = getattr(estimator, "covariance_type", "full")
    if kind == "tied" and given.shape == (p, p):
        return np.tile(given, (n_components, 1, 1))
    if (kind, given.shape) in (("diag", (n_components, p)), ("spherical", (n_components,))):
        return given.reshape(n_components, 1, -1) * np.eye(p)
    return given


def _read_mixture(estimator: Any, p: int) -> Mixture | None:
    if not all(hasattr(estimator, name) for name in ("weights_", "means_", "covariances_")):
        return None
    weights, means = np.asarray(estimator.weights_, float), np.asarray(estimator.means_, float)
    covariances, k = _full_covariances(estimator, weights.size, p), weights.size
    shapes = weights.shape, means.shape, covariances.shape
    if shapes != ((k,), (k, p), (k, p, p)):
        raise ContractError(
            f"weights_, means_ and covariances_ have the shapes {shapes[0]}, {shapes[1]} and "
            f"{shapes[2]}, where {(k,)}, {(k, p)} and {(k, p, p)} are needed"
        )
    return Mixture(weights, means, covariances)


def _tidy_labels(given: Any, n: int) -> Integers:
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


def _own_density(estimator: Any, draws: Any) -> Floats:
    densities = np.asarray(estimator.score_samples(draws), dtype=np.float64)
    if densities.shape != (len(draws),):
        raise ContractError(
            f"score_samples gives the shape {densities.shape} for {len(draws)} rows, where one log "
            "density for each is needed"
        )
    if not (densities < np.inf).all():
        raise ValueError("score_samples gives NaN or +infinity")
    return densities


def _read_estimator(estimator: Any, rows: Any, own: tuple[str, ...]) -> Result:
    """Take the labels and any mixture of an estimator that was fitted to `rows`."""
    n, p = np.shape(rows)
    try:
        mixture = _read_mixture(estimator, p)
    except (ContractError, ValueError):
        if {OWN_DENSITY, OWN_OUTLIERS} - set(own):
            raise
        mixture = None  # no built-in measure needs it
    if hasattr(estimator, "labels_"):
        labels = estimator.labels_
    elif hasattr(estimator, "predict"):
        labels = estimator.predict(rows)
    elif mixture is not None and OWN_OUTLIERS not in own:
        labels = mixture.classify(np.asarray(rows))
    else:
        rest = "" if OWN_OUTLIERS in own else ", nor weights_, means_ and covariances_"
        raise ContractError(f"the fit has neither labels_, nor predict(X){rest}")
    if OWN_DENSITY in own and not hasattr(estimator, "score_samples"):
        raise ContractError("own: density needs a method score_samples(X), and the fit has none")
    converged = getattr(estimator, "converged_", None)
    converged = None if converged is None else bool(converged)
    return Result(_tidy_labels(labels, n), mixture, converged, own)


def _behind(transform: Transform, last: Any, inner: Result, dataset: Dataset) -> Result:
    """Give a Pipeline's result from its last step's, in the data's own coordinates."""
    draws, mixture, result = dataset.fresh_draws, inner.mixture, replace(inner, mixture=None)
    if mixture is None and OWN_DENSITY not in inner.own:
        return result
    affine = transform.affine(np.vstack([dataset.X, draws]))
    if mixture is not None:
        result = replace(
            result,
            mixture=pulled_back(mixture, *affine) if affine else None,
            ellipsoid_labels=mixture.classify(transform.values(dataset.X)),
        )
    if not len(draws):
        return result
    stretch = np.linalg.slogdet(affine[0])[1] if affine else transform.log_stretch(draws)
    if stretch is None:
        return result
    if mixture is None or OWN_DENSITY in inner.own:
        return replace(result, log_density=_own_density(last, transform(draws)) + stretch)
    return replace(result, log_density=mixture.log_density(transform.values(draws)) + stretch)


def read_result(fitted: Any, dataset: Dataset, own: Sequence[str] = ()) -> Result:
    """Read a fitted estimator, a fitted Pipeline, or plain labels."""
    if fitted is None:
        raise ContractError("it returned None, where labels or a fitted object are needed")
    if not any(hasattr(fitted, name) for name in _SIGNS_OF_A_FIT):
        if OWN_DENSITY in own:
            raise ContractError("own: density needs a fitted object, and these are plain labels")
        return Result(_tidy_labels(fitted, len(dataset.X)), own=tuple(own))
    transform, last = Transform.split(fitted)
    result = _read_estimator(last, transform(dataset.X), tuple(own))
    if transform.steps:
        return _behind(transform, last, result, dataset)
    if OWN_DENSITY in own and len(dataset.fresh_draws):
        return replace(result, log_density=_own_density(last, dataset.fresh_draws.copy()))
    return result
