"""Compare the clusters with a column of known classes."""

import numpy as np

from rmbc._kernels.jit import Integers
from rmbc.io.columns import column_named, is_known_class
from rmbc.io.files import UserError
from rmbc.io.table import Table
from rmbc.mixture import OUTLIER

_MOST_CLASSES_SHOWN = 50


def truth_column(table: Table, wanted: str | None) -> int | None:
    """Find the column that `--truth` names."""
    if wanted is None:
        return None
    place = column_named(table, wanted, "--truth")
    if not any(map(is_known_class, table.columns[place])):
        raise UserError(f"--truth: the column {table.names[place]!r} is empty. Name another.")
    return place


def comparison(table: Table, place: int, fitted: np.ndarray, labels: Integers) -> list[str]:
    """Give the lines of the confusion table and the ARI, in which the outliers are one group."""
    from sklearn.metrics.cluster import adjusted_rand_score, contingency_matrix  # noqa: PLC0415

    cells = np.array([cell.strip() for cell in table.columns[place]], object)[fitted]
    known = np.array([is_known_class(cell) for cell in cells])
    if not known.any():
        return [f"No row with a cluster has a value of {table.names[place]}."]
    classes, codes = np.unique(cells[known], return_inverse=True)
    groups = np.where(labels == OUTLIER, labels.max() + 1, labels)[known]
    rest = "" if known.all() else f", without the {np.sum(~known)} rows that have none"
    ari = f"ARI against {table.names[place]}{rest}: {adjusted_rand_score(codes, groups):.3f}"
    if len(classes) > _MOST_CLASSES_SHOWN:
        return [f"{table.names[place]} has {len(classes)} classes, too many for a table.", ari]
    heads = ["outlier" if group > labels.max() else group for group in np.unique(groups)]
    rows = [heads, *contingency_matrix(codes, groups)]
    names = [" ".join(name.split())[:40] for name in (table.names[place], *classes)]
    width = max(map(len, names))
    lines = (
        name.ljust(width) + "".join(f" {cell:>8}" for cell in row)
        for name, row in zip(names, rows, strict=True)
    )
    return [*lines, ari]
