"""The table input and output that `rmbc fit` and `rmbc predict` share.

Both read a table, write it back as rows.csv with each row's cluster, and may compare the clusters
with a column of known classes. `used` is a mask of the rows that get a label.
"""

import argparse
import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics.cluster import adjusted_rand_score, contingency_matrix

from rmbc._base import MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc.io.cells import looks_numeric
from rmbc.io.columns import Features, column_named, is_known_class
from rmbc.io.files import UserError, replacing
from rmbc.io.table import Table, read_table
from rmbc.mixture import OUTLIER

_BLOCK_ROWS = 10_000
_MAX_CLASSES_SHOWN = 50


def read_input(options: argparse.Namespace) -> Table:
    """Read the table that the command's options describe."""
    header = None if options.header is None else options.header == "yes"
    names = "encoding", "delimiter", "decimal", "skip", "sheet"
    return read_table(options.file, header=header, **{n: getattr(options, n) for n in names})


def rows_to_use(
    table: Table, features: Features, skip_incomplete: bool, notes: list[str]
) -> np.ndarray:
    """Return a mask of the rows to fit or label, and add notes about the missing values."""
    missing = np.isnan(features.values)
    used = missing.sum(axis=1) < (1 if skip_incomplete else len(features.names))
    if not used.any():
        raise UserError("Every row has a missing value. Choose fuller columns with --columns.")
    if not used.all():
        lines = ", ".join(map(str, table.lines[~used][:10]))
        kind = "incomplete" if skip_incomplete else "empty"
        notes.append(f"{np.sum(~used)} {kind} rows are not fitted, first on lines {lines}.")
    if count := missing[used].sum():
        notes.append(
            f"Missing cells: {count:,} of {missing[used].size:,}, in "
            f"{missing[used].any(axis=1).sum():,} rows. Those rows are judged by their other cells."
        )
    return used


def check_complete(table: Table, features: Features, cause: str, remedy: str) -> None:
    """Raise an error that names the first missing value, if there is one."""
    if len(places := np.argwhere(np.isnan(features.values))):
        row, column = places[0]
        more = f", and so are {len(places) - 1:,} more cells" * (len(places) > 1)
        raise UserError(
            f"In row {row + 1} (line {table.lines[row]}), column {features.names[column]!r} is "
            f"missing{more}. {cause} needs complete rows. {remedy}, or pass --skip-incomplete."
        )


def values_of(features: Features, used: np.ndarray) -> Floats:
    """Return the values of these rows, without a copy if they are all the rows."""
    return features.values if used.all() else features.values[used]


def check_not_overwritten(file: Path, outputs: list[Path]) -> None:
    """Raise an error if the input file is one of the outputs."""
    if file.exists() and any(path.exists() and path.samefile(file) for path in outputs):
        raise UserError(f"The output would overwrite {file}. Choose another folder with --out.")


def _escape_formula(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky and not looks_numeric(cell) and cell.strip() != "-" else cell


def added_columns(estimator: MixtureEstimator, X: ArrayLike, labels: Integers) -> dict[str, Any]:
    """Return the columns that rows.csv adds to the table, by name.

    An outlier's distance is that from its most probable cluster.
    """
    probabilities, squared_distances = estimator.predict_proba(X), estimator.mahalanobis(X)
    clusters = np.where(labels == OUTLIER, probabilities.argmax(axis=1), labels)
    distances = np.sqrt(squared_distances[np.arange(len(labels)), clusters])
    added = {"cluster": labels, "outlier": labels == OUTLIER, "distance": distances}
    return added | {f"probability_{k}": column for k, column in enumerate(probabilities.T)}


def _format_column(values: np.ndarray, used: np.ndarray, decimal: str) -> Iterator[str]:
    """Yield a cell for every row: the next of `values` if it is used, or else an empty one."""
    done = 0
    for first in range(0, len(used), _BLOCK_ROWS):
        mask = used[first : first + _BLOCK_ROWS]
        numbers = values[done : done + np.count_nonzero(mask)].tolist()
        done += len(numbers)
        cells = np.full(len(mask), "", object)
        cells[mask] = ("%.6g " * len(numbers) % tuple(numbers)).replace(".", decimal).split()
        yield from cells.tolist()


def write_rows(
    path: Path, table: Table, features: Features, used: np.ndarray, added: dict[str, Any]
) -> None:
    """Write the table back with its delimiter and decimal mark, and with the added columns.

    An added column whose name is taken gets the prefix "rmbc_".
    """
    names = list(table.names)
    columns = [
        iter(column) if name in features.names else map(_escape_formula, column)
        for name, column in zip(table.names, table.columns, strict=True)
    ]
    for name, values in added.items():
        names.append(
            next(new for n in itertools.count() if (new := "rmbc_" * n + name) not in names)
        )
        columns.append(_format_column(values, used, features.decimal))
    # With the byte-order mark, Excel reads the text as UTF-8.
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="," if table.delimiter == " " else table.delimiter)
        writer.writerow(map(_escape_formula, names))
        writer.writerows(zip(*columns, strict=True))


def truth_column(table: Table, wanted: str | None) -> int | None:
    """Return the index of the column that `--truth` names, or None without that option."""
    if wanted is None:
        return None
    index = column_named(table, wanted, "--truth")
    if not any(map(is_known_class, table.columns[index])):
        raise UserError(f"--truth: the column {table.names[index]!r} is empty. Name another.")
    return index


def compare_with_truth(table: Table, index: int, used: np.ndarray, labels: Integers) -> list[str]:
    """Return the lines of a confusion table and the ARI. The outliers count as one cluster."""
    cells = np.array([cell.strip() for cell in table.columns[index]], object)[used]
    known = np.array([is_known_class(cell) for cell in cells])
    if not known.any():
        return [f"No row with a cluster has a value of {table.names[index]}."]
    classes, codes = np.unique(cells[known], return_inverse=True)
    groups = np.where(labels == OUTLIER, labels.max() + 1, labels)[known]
    rest = "" if known.all() else f", without the {np.sum(~known)} rows that have none"
    ari = f"ARI against {table.names[index]}{rest}: {adjusted_rand_score(codes, groups):.3f}"
    if len(classes) > _MAX_CLASSES_SHOWN:
        return [f"{table.names[index]} has {len(classes)} classes, too many for a table.", ari]
    headings = ["outlier" if group > labels.max() else group for group in np.unique(groups)]
    rows = [headings, *contingency_matrix(codes, groups)]
    names = [" ".join(name.split())[:40] for name in (table.names[index], *classes)]
    width = max(map(len, names))
    lines = (
        name.ljust(width) + "".join(f" {cell:>8}" for cell in row)
        for name, row in zip(names, rows, strict=True)
    )
    return [*lines, ari]
