"""Fit and score one method on one data set, and encode the fit for the journal."""

import base64
import contextlib
import io
import random
import time
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rmbc.mixture import Mixture
from rmbc.study import faults
from rmbc.study.data.dataset import Dataset
from rmbc.study.run import methods
from rmbc.study.run.measures import Kept, Result, classify, score
from rmbc.study.run.result_adapter import read_kept, read_result
from rmbc.study.types import Method, Row


def true_result(dataset: Dataset) -> Result:
    """Return the truth as a fit.

    Its labels come from the true mixture. If there is none, or its components are not the classes,
    they are the true labels. It judges a row by its sound cells.
    """
    truth, bad_cells = dataset.truth, dataset.bad_cells if dataset.is_cellwise else None
    if truth is None or len(truth.weights) != dataset.n_clusters:
        return Result(dataset.labels, truth, bad_cells=bad_cells)
    labels = classify(truth, np.where(dataset.bad_cells, np.nan, dataset.X))
    return Result(labels, truth, ellipsoid_labels=labels, bad_cells=bad_cells)


def fit(method: Method, dataset: Dataset) -> tuple[Result, float]:
    """Return the method's result, and the seconds that its `fit` took."""
    if not method.definition:
        return true_result(dataset), 0.0
    # For methods that take no seed of their own.
    random.seed(dataset.method_seed)
    np.random.seed(dataset.method_seed)  # noqa: NPY002
    estimator, X = methods.build(method.definition, dataset), dataset.X.copy()
    began = time.perf_counter()
    estimator.fit(X)
    seconds = time.perf_counter() - began
    # scikit-learn may centre its input and move it back, which costs the last digit.
    if not (np.array_equal(X, dataset.X) or np.allclose(X, dataset.X, 1e-9, 1e-9, equal_nan=True)):
        raise ValueError("the method changed its input")
    fitted = estimator.output if isinstance(estimator, methods.Function) else estimator
    native, attribute = method.definition.get("own", ()), method.definition.get("labels")
    kept = read_kept(fitted, method.definition.get("keep", ()))
    result = read_result(fitted, dataset, native, attribute, as_in_paper=not method.is_custom)
    return replace(result, kept=kept), seconds


@contextlib.contextmanager
def _recording_warnings(row: Row) -> Iterator[None]:
    """Put the number of distinct warnings into a fit's row, with the first message of each kind."""
    first: dict[type, str] = {}
    row["n_warnings"] = 0

    def record(message: Any, category: type, *_: Any, **__: Any) -> None:
        row["n_warnings"] += 1
        if category not in first:
            first[category] = faults.describe(message)
            row["warning_message"] = "\n".join(first.values())

    # "default" passes each warning once, so one that comes in a loop costs next to nothing.
    with warnings.catch_warnings(action="default"):
        for incidental in (ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", incidental)
        warnings.showwarning = record
        yield


def run(method: Method, dataset: Dataset) -> Row:
    """Fit and score, and return the row. An error is recorded in the row, not raised."""
    row: Row = {}
    try:
        with _recording_warnings(row):
            result, row["seconds"] = fit(method, dataset)
        with warnings.catch_warnings(action="ignore"):
            outcome = {"status": "ok", "converged": result.converged}
            # The truth's labels and mixture follow from the data set, so they are not stored.
            packed = pack(dataset, result) if method.definition else {}
            return {**row, **score(dataset, result), **outcome, **packed}
    except (Exception, SystemExit) as error:
        row |= {**faults.failure(error), "setup": faults.is_setup_fault(error, method)}
        if np.isnan(dataset.X).any() and not isinstance(error, faults.ContractError):
            row["message"] += " (The data have missing cells, which this method may not accept.)"
        return row


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _array_text(value: Any) -> str:
    np.save(file := io.BytesIO(), value, allow_pickle=False)
    return _text(zlib.compress(file.getvalue(), 1))


def _array_of(text: str) -> Any:
    value = np.load(io.BytesIO(zlib.decompress(base64.b64decode(text))))
    return value if value.ndim else value.item()


def pack(dataset: Dataset, result: Result) -> Row:
    """Encode a fit's labels, mixture and kept attributes as text, for the custom measures.

    The labels are sorted by the true labels first. A good fit then has a few long runs, which
    compress well.
    """
    ordered = result.labels[np.argsort(dataset.labels, kind="stable")]
    packed: Row = {"labels": _text(zlib.compress(ordered.astype("<i4").tobytes()))}
    if mixture := result.mixture:
        triangles = mixture.covariances[:, *np.tril_indices(mixture.n_features)]
        table = np.column_stack([mixture.weights, mixture.means, triangles])
        packed["mixture"] = _text(table.astype("<f8").tobytes())
    if result.bad_cells is not None:
        packed["bad_cells"] = _array_text(result.bad_cells)
    if result.kept:
        packed["kept"] = {name: _array_text(value) for name, value in result.kept.items()}
    return packed


def stored_arrays(row: Row) -> list[Any]:
    """Return a stored fit's parameters as one flat array, then its kept attributes and its mask."""
    mixture = np.frombuffer(base64.b64decode(row.get("mixture", "")), "<f8")
    texts = [*row.get("kept", {}).values(), *filter(None, [row.get("bad_cells")])]
    return [mixture, *map(_array_of, texts)]


def unpack(dataset: Dataset, row: Row) -> Result:
    """Decode a stored row. This is the inverse of `pack`."""
    if "labels" not in row:
        return replace(true_result(dataset), ellipsoid_labels=None)
    labels, p, mixture = np.empty_like(dataset.labels), dataset.X.shape[1], None
    ordered = np.frombuffer(zlib.decompress(base64.b64decode(row["labels"])), "<i4")
    labels[np.argsort(dataset.labels, kind="stable")] = ordered
    if "mixture" in row:
        below, left = np.tril_indices(p)
        table = np.frombuffer(base64.b64decode(row["mixture"]), "<f8")
        weights, means, triangles = np.hsplit(table.reshape(-1, 1 + p + len(left)), [1, 1 + p])
        covariances = np.empty((len(weights), p, p))
        covariances[:, below, left] = covariances[:, left, below] = triangles
        mixture = Mixture(weights[:, 0], means, covariances)
    kept = Kept({name: _array_of(text) for name, text in row.get("kept", {}).items()})
    bad_cells = _array_of(row["bad_cells"]) if "bad_cells" in row else None
    return Result(labels, mixture, row["converged"], kept=kept, bad_cells=bad_cells)
