"""How the clusters divide over the classes of a column that was not fitted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from rmbc._kernels.jit import Integers
from rmbc.cli.text import in_parts, one_line
from rmbc.io.columns import column_named, is_known_class
from rmbc.io.files import UserError
from rmbc.io.table import Table
from rmbc.mixture import OUTLIER

_FEW_VALUES, _MAX_CLASSES_SHOWN = 12, 50
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Classes:
    """A column's classes. `codes` and `labels` are those of the labelled rows that have a class."""

    column: str
    names: list[str]
    codes: Integers
    labels: Integers

    @classmethod
    def of(cls, table: Table, index: int, used: np.ndarray, labels: Integers) -> "Classes":
        """Read the classes of the `used` rows, which have these labels."""
        codes, cells = pd.factorize(table.columns[index].astype(object)[used])
        stripped = [cell.strip() for cell in cells]
        names = sorted(filter(is_known_class, set(stripped)))
        numbers = {name: number for number, name in enumerate(names)}
        codes = np.array([numbers.get(name, -1) for name in stripped])[codes]
        return cls(table.names[index], names, codes[codes >= 0], labels[codes >= 0])

    def counts(self, n_clusters: int) -> Integers:
        """Return each class's number of rows in each cluster, and last among the outliers."""
        groups = np.where(self.labels == OUTLIER, n_clusters, self.labels)
        shape = len(self.names), n_clusters + 1
        cells = np.ravel_multi_index((self.codes, groups), shape)
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    def rows(self) -> list[list[object]]:
        """Return the table of counts with its header, for the groups that have rows."""
        counts = self.counts(n_clusters := self.labels.max() + 1)
        groups = np.flatnonzero(counts.sum(axis=0))
        header = [one_line(self.column), *("outlier" if k == n_clusters else k for k in groups)]
        body = zip(self.names, counts[:, groups].tolist(), strict=True)
        return [header, *([one_line(name), *row] for name, row in body)]

    def association(self) -> float:
        """Return how much the clusters say about the classes, judged on a sample of the rows."""
        rows = np.random.default_rng(0).permutation(len(self.codes))[:_SAMPLE_ROWS]
        return adjusted_mutual_info_score(self.codes[rows], self.labels[rows])


def with_few_values(
    table: Table, unused: dict[str, str], used: np.ndarray, labels: Integers
) -> list[Classes]:
    """Return the unused columns that have few values, those that follow the clusters best first."""
    found = []
    for name in (name for name, why in unused.items() if why not in ("added by rmbc", "truth")):
        index = table.names.index(name)
        head = {cell.strip() for cell in table.columns[index][:_SAMPLE_ROWS]}
        if sum(map(is_known_class, head)) <= _FEW_VALUES:
            classes = Classes.of(table, index, used, labels)
            if 2 <= len(classes.names) <= min(_FEW_VALUES, len(classes.codes) / 2):
                found.append(classes)
    return sorted(found, key=lambda classes: -classes.association())


def truth_column(table: Table, wanted: str | None) -> int | None:
    """Return the index of the column that `--truth` names, or None without that option."""
    if wanted is None:
        return None
    index = column_named(table, wanted, "--truth")
    if not any(map(is_known_class, table.columns[index])):
        raise UserError(f"--truth: the column {table.names[index]!r} is empty. Name another.")
    return index


def agreement(truth: Classes, n_labelled: int) -> str:
    """Return a line with the adjusted Rand index, in which the outliers count as one cluster."""
    name, n_unknown = one_line(truth.column, 200), n_labelled - len(truth.codes)
    if not truth.names:
        return f"No row with a cluster has a value of {name}."
    rest = f", without the {n_unknown} rows that have none" if n_unknown else ""
    return f"ARI against {name}{rest}: {adjusted_rand_score(truth.codes, truth.labels):.3f}"


def can_be_shown(truth: Classes) -> bool:
    """Return whether a table of these classes has rows, but not too many."""
    return 0 < len(truth.names) <= _MAX_CLASSES_SHOWN


def compare_with_truth(truth: Classes, n_labelled: int) -> list[str]:
    """Return the lines of a confusion table and the ARI."""
    lines = in_parts(truth.rows()) if can_be_shown(truth) else []
    if truth.names and not lines:
        lines = [f"{one_line(truth.column)} has {len(truth.names)} classes, too many for a table."]
    return [*lines, agreement(truth, n_labelled)]
