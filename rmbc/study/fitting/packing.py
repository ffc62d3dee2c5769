"""A fit's labels and parameters as short text, from which a new measure can be computed."""

import base64
import zlib

import numpy as np

from rmbc.mixture import Mixture
from rmbc.study.data.dataset import Dataset
from rmbc.study.run.measures import Result
from rmbc.study.types import Row


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def pack(dataset: Dataset, result: Result) -> Row:
    """Give a row's fields. In the order of the true labels, a good fit's are a few long runs."""
    ordered = result.labels[np.argsort(dataset.labels, kind="stable")]
    packed = {"labels": _text(zlib.compress(ordered.astype("<i4").tobytes()))}
    if mixture := result.mixture:
        triangles = mixture.covariances[:, *np.tril_indices(mixture.n_features)]
        table = np.column_stack([mixture.weights, mixture.means, triangles])
        packed["mixture"] = _text(table.astype("<f8").tobytes())
    return packed


def unpack(dataset: Dataset, row: Row) -> Result:
    """Give back the labels, the mixture and the convergence of a stored row."""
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
    return Result(labels, mixture, row["converged"])
