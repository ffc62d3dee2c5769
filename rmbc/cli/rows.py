"""Write a table back with each row's cluster."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc.io.columns import Features
from rmbc.io.files import replacing
from rmbc.io.table import Table, looks_numeric
from rmbc.mixture import OUTLIER

_BLOCK_ROWS = 10_000


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky and not looks_numeric(cell) and cell.strip() != "-" else cell


def added_columns(
    labels: Integers, probabilities: Floats, squared_distances: Floats
) -> dict[str, Any]:
    """Give the columns that describe each row, from arrays of the shapes (n,), (n, K), (n, K)."""
    own = np.where(labels == OUTLIER, probabilities.argmax(axis=1), labels)
    distances = np.sqrt(squared_distances[np.arange(len(labels)), own])
    added = {"cluster": labels, "outlier": labels == OUTLIER, "distance": distances}
    return added | {f"probability_{k}": column for k, column in enumerate(probabilities.T)}


def _cells(values: np.ndarray, fitted: np.ndarray, decimal: str) -> Iterator[str]:
    """Yield the text of the fitted rows' values, and nothing for the other rows."""
    done = 0
    for first in range(0, len(fitted), _BLOCK_ROWS):
        own = fitted[first : first + _BLOCK_ROWS]
        numbers = values[done : done + np.count_nonzero(own)].tolist()
        done += len(numbers)
        cells = np.full(len(own), "", object)
        cells[own] = ("%.6g " * len(numbers) % tuple(numbers)).replace(".", decimal).split()
        yield from cells.tolist()


def write_rows(
    path: Path, table: Table, features: Features, fitted: np.ndarray, added: dict[str, Any]
) -> None:
    """Write the table back in its own delimiter and decimal mark, with the added columns."""
    names = list(table.names)
    columns = [
        iter(column) if name in features.names else map(as_text, column)
        for name, column in zip(table.names, table.columns, strict=True)
    ]
    for name, values in added.items():
        names.append(
            next(new for n in itertools.count() if (new := "rmbc_" * n + name) not in names)
        )
        columns.append(_cells(values, fitted, features.decimal))
    # With the byte-order mark, Excel reads the text as UTF-8.
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="," if table.delimiter == " " else table.delimiter)
        writer.writerow(map(as_text, names))
        writer.writerows(zip(*columns, strict=True))
