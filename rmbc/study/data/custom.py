"""Call a generator function, check what it returns, and add the scenario's outliers."""

import contextlib
import copy
import pickle
import random
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import with_medians
from rmbc._standardize import column_scales
from rmbc.mixture import OUTLIER, Mixture
from rmbc.study import user_code
from rmbc.study.data import synthetic
from rmbc.study.faults import ContractError
from rmbc.study.setting import OUTLIER_NAMES, Setting
from rmbc.study.types import BAD_CELLS, MIXTURE_PARTS

# A generator's rows, labels, true mixture and further values.
Drawn = tuple[Floats, Integers, Mixture | None, dict[str, Any]]


@contextlib.contextmanager
def _globals_seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, for code that ignores its `rng`, and restore them after."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def _rows(given: Any) -> Floats:
    try:
        X = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ContractError(f"returned an X that is not a table of numbers ({error})") from error
    if X.ndim != 2 or len(X) < 2 or X.size == 0:
        raise ContractError(f"returned an X of the shape {X.shape}, where (n, p) is needed")
    if np.isinf(X).any():
        raise ContractError("returned an X with infinity in it")
    missing = np.isnan(X)
    if missing.all(axis=1).any() or missing.all(axis=0).any():
        raise ContractError("returned an X in which a whole row or column is NaN")
    X[missing] = np.nan  # NaN has many bit patterns, and the checksum needs one
    return X


def _labels(given: Any, n: int) -> Integers:
    """Number the classes from 0, and the outliers -1."""
    classes = np.asarray(given, dtype=object)
    if classes.shape != (n,):
        raise ContractError(f"returned labels of the shape {classes.shape} for {n} rows of X")
    if all(isinstance(label, str) for label in classes):
        classes = classes.astype(str)
        regular = ~np.isin(classes, OUTLIER_NAMES)
    else:
        classes = np.array(classes.tolist())
        numeric = classes.dtype.kind in "biuf" and np.isfinite(classes).all()
        if not numeric or np.any(classes % 1):
            raise ContractError("returned labels that are neither all whole numbers nor all text")
        regular = classes >= 0
    if not regular.any():
        raise ContractError("returned labels that mark every row as an outlier")
    labels = np.full(n, OUTLIER)
    labels[regular] = np.unique(classes[regular], return_inverse=True)[1]
    return labels


def _truth(given: Any, p: int) -> Mixture | None:
    """Return the true mixture from a mapping, a fitted estimator, a mixture or a triple."""
    if given is None:
        return None
    try:
        if isinstance(given, Mapping):
            given = [given[part] for part in MIXTURE_PARTS]
        elif hasattr(given, "means_"):
            given = [getattr(given, f"{part}_") for part in MIXTURE_PARTS]
        elif hasattr(given, "means"):
            given = [getattr(given, part) for part in MIXTURE_PARTS]
        truth = Mixture(*given)
        _ = truth.factors  # refuses a matrix that is no covariance
    except (TypeError, ValueError, KeyError, AttributeError) as error:
        raise ContractError(
            f"returned a third value that is not (weights, means, covariances): {error}"
        ) from error
    if truth.n_features != p:
        raise ContractError(f"returned a mixture of {truth.n_features} features for an X of {p}")
    return truth


def as_mask(given: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Check a mask of cells, which may also hold 0 and 1."""
    mask = np.asarray(given)
    if mask.shape != shape:
        raise ContractError(f"{name} has the shape {mask.shape}, where {shape} is needed")
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ContractError(f"{name} holds other values than True and False, or 1 and 0")
    return mask.astype(bool)


def _extra(given: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ContractError(f"returned {type(given).__name__} as its fourth value, not a dict")
    try:  # it is sent to other processes, and the generator may keep and change it
        extra = pickle.loads(pickle.dumps(dict(given or {})))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ContractError(f"returned a fourth value that cannot be pickled ({error})") from error
    if BAD_CELLS in extra:
        extra[BAD_CELLS] = as_mask(extra[BAD_CELLS], shape, f"returned {BAD_CELLS} that")
    return extra


def _generated(definition: dict[str, Any], rng: np.random.Generator) -> Drawn:
    function = user_code.load(definition["generator"])
    try:
        try:
            with _globals_seeded(int(rng.integers(2**31))):
                given = function(rng, **copy.deepcopy(definition["params"]))
        except (Exception, SystemExit) as error:
            raise ContractError(f"raised {user_code.explain(error)}") from error
        if not isinstance(given, tuple | list) or len(given) not in (2, 3, 4):
            raise ContractError(f"returned {type(given).__name__} instead of X, labels")
        X, labels, truth, extra = [*given, None, None][:4]
        X = _rows(X)
        return X, _labels(labels, len(X)), _truth(truth, X.shape[1]), _extra(extra, X.shape)
    except ContractError as error:
        raise ContractError(f"{definition['generator']} {error}") from error.__cause__


def class_moments(X: Floats, labels: Integers) -> Mixture:
    """Return the normal mixture with the proportions, means and covariances of the classes."""
    X = with_medians(X)
    classes = [X[labels == k] for k in np.unique(labels[labels != OUTLIER])]
    variances = np.vstack(classes).var(axis=0)
    ridge = np.diag(np.where(variances > 0, 1e-6 * variances, 1.0))
    sizes = np.array([len(rows) for rows in classes])
    covariances = [np.cov(rows.T, bias=True) + ridge for rows in classes]
    means = [rows.mean(axis=0) for rows in classes]
    return Mixture(sizes / sizes.sum(), np.array(means), np.array(covariances))


def _contaminated(
    setting: Setting, drawn: Drawn, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Add outliers. They replace generated rows, but are appended to the rows of a table."""
    X, labels, truth, extra = drawn
    sound = np.where(extra.get(BAD_CELLS, False), np.nan, X)
    definition, n, clean = setting.definition, len(X), with_medians(sound)[labels != OUTLIER]
    box = definition["outliers"]["box"]
    if box != "doubled" and len(box) != X.shape[1]:
        raise ValueError(
            f"outliers.box has {len(box)} pairs, and the data {X.shape[1]} features. Fix the box"
        )
    if truth is None and definition["outliers"].get("redraw"):
        truth = class_moments(sound, labels)
    if "file" in definition:
        count = synthetic.count_to_add(definition, n, setting.contamination, rng)
        X, labels = np.pad(X, ((0, count), (0, 0))), np.pad(labels, (0, count))
        rows = np.arange(n, n + count)
    else:
        rows = synthetic.rows_to_replace(definition, n, setting.contamination, rng)
    X[rows] = synthetic.draw_outliers(definition, truth, clean, len(rows), rng)
    labels[rows] = OUTLIER
    return X, labels


def draw(setting: Setting, rng: np.random.Generator) -> Drawn:
    """Return a data set's rows, its labels, its truth if that is known, and any further values."""
    X, labels, truth, extra = drawn = _generated(setting.definition, rng)
    if setting.contamination > 0:
        X, labels = _contaminated(setting, drawn, rng)
    if setting.definition.get("standardise"):
        scales = column_scales(X.T)
        scales[scales == 0] = 1.0
        X /= scales
        if truth is not None:
            covariances = truth.covariances / np.outer(scales, scales)
            truth = Mixture(truth.weights, truth.means / scales, covariances)
    return X, labels, truth, extra
