"""Write a table back with each row's cluster."""

import csv
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from rmbc.io.files import replacing
from rmbc.io.numbers import looks_numeric
from rmbc.io.table import Table
from rmbc.mixture import OUTLIER
from rmbc.numerics.jit import Floats, Integers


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


def write_rows(
    path: Path, table: Table, decimal: str, fitted: np.ndarray, added: dict[str, Any]
) -> None:
    """Write the table back in its own delimiter and decimal mark, with the added columns."""
    names, columns = list(table.names), [map(as_text, column) for column in table.columns]
    for name, values in added.items():
        names.append(
            next(new for n in itertools.count() if (new := "rmbc_" * n + name) not in names)
        )
        cells = np.full(len(fitted), "", object)
        cells[fitted] = [f"{value:.6g}".replace(".", decimal) for value in values.tolist()]
        columns.append(iter(cells))  # type: ignore[arg-type]
    # With the byte-order mark, Excel reads the text as UTF-8.
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="," if table.delimiter == " " else table.delimiter)
        writer.writerow(map(as_text, names))
        writer.writerows(zip(*columns, strict=True))
