"""A user's table with each row's cluster, and for an outlier the reason.

`rmbc fit` and `rmbc predict` both make one, and write it as rows.csv.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from competitors import OTRIMLE, MClust
from rmbc._base import MixtureEstimator
from rmbc._explain.clustering import Clustering
from rmbc._explain.outliers import NO_CAUSE, Causes, find_causes
from rmbc._kernels.jit import Floats, Integers
from rmbc.cli.log_scale import LogScale
from rmbc.cli.text import one_line, sensible_decimals, shown
from rmbc.io.columns import CAUSE_COLUMNS, Features
from rmbc.io.table import Table
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, squared_radius

_NAMING_COLUMNS = ("row names", "index", "text", "identifier", "date", "not chosen")


def distances_from_own(squared: Floats, labels: Integers, probabilities: Floats) -> Floats:
    """Return each row's distance from its cluster, or an outlier's from its most probable one."""
    clusters = np.where(labels == OUTLIER, probabilities.argmax(axis=1), labels)
    return np.sqrt(squared[np.arange(len(labels)), clusters])


@dataclass(frozen=True)
class Labelled:
    """A table, of which the rows in the mask `used` have been labelled by the `estimator`.

    `clustering` has those rows on the scale of the fit, which `log` converts to the file's units.
    Rows are numbered as in `clustering`. `level` is that of `--level`.
    """

    table: Table
    features: Features
    used: np.ndarray
    log: LogScale
    estimator: MixtureEstimator
    clustering: Clustering
    distances: Floats
    level: float | None = None

    @cached_property
    def outliers(self) -> Integers:
        """The outliers' row numbers."""
        return np.flatnonzero(self.clustering.labels == OUTLIER)

    @cached_property
    def causes(self) -> Causes:
        """The causes of each outlier, with the expected values in the file's units."""
        found = find_causes(self.clustering, self.level)
        return found._replace(expected=self.log.back(found.expected, found.columns))

    @cached_property
    def decimals(self) -> Integers:
        """The number of decimals that are worth showing of each column's centres."""
        means, sds = self.clustering.mixture.means, np.sqrt(self.clustering.variances)
        decimals, centres = sensible_decimals(means, sds), self.log.back(means)
        for j, offset in self.log.offsets.items():  # three digits of the smallest that is not 0
            smallest = centres[centres[:, j] > offset / 10, j].min(
                initial=centres[:, j].max() + offset
            )
            decimals[j] = 2 - math.floor(math.log10(smallest))
        return decimals

    @cached_property
    def _places(self) -> Integers:
        return np.flatnonzero(self.used)

    @cached_property
    def _naming_column(self) -> np.ndarray | None:
        """The cells of a column that is not fitted and tells the rows apart, if there is one."""
        for reason in _NAMING_COLUMNS:
            for name in (name for name, why in self.features.unused.items() if why == reason):
                cells = self.table.columns[self.table.names.index(name)]
                if len(set(cells[:1000])) > 0.8 * len(cells[:1000]):
                    return cells
        return None

    def name_of(self, row: int) -> str:
        """Return how the user would find a row: by its line, and its name if it has one."""
        place, names = self._places[row], self._naming_column
        name = "" if names is None else one_line(names[place])
        return f"line {self.table.lines[place]}" + (f" ({name})" if name else "")

    def cell(self, row: int, column: int) -> str:
        """Return a fitted cell as the file has it, unless that has very many digits."""
        cells = self.table.columns[self.table.names.index(self.features.names[column])]
        text, value = (
            one_line(cells[self._places[row]]),
            self.features.values[self._places[row], column],
        )
        return text if len(text) <= 12 or np.isnan(value) else f"{value:.8g}"

    def most_unusual(self, count: int) -> list[tuple[int, int, str]]:
        """Return the farthest outliers: each one's row, its nearest cluster, and the reason."""
        found = []
        for i in np.argsort(-self.distances[self.outliers], kind="stable")[:count]:
            row, pairs = (
                self.outliers[i],
                zip(self.causes.columns[i], self.causes.expected[i], strict=True),
            )
            reasons = (
                f"{one_line(self.features.names[j])} is {self.cell(row, j)}, "
                f"expected {shown(value, self.decimals[j])}"
                for j, value in pairs
                if j != NO_CAUSE
            )
            found.append((row, self.causes.clusters[i], "; ".join(reasons)))
        return found

    def cut_off(self) -> str:
        """Return a sentence that says at what distance a row becomes an outlier."""
        if self.level is None and isinstance(self.estimator, OTRIMLE):
            rule = (
                "OTRIMLE has no cut-off for distance: a row is an outlier if it is more likely "
                "to be noise than to be in any cluster."
            )
            nearest = self.distances[self.outliers].min(initial=np.inf)
            return f"{rule} The nearest is at {nearest:.2f}." if len(self.outliers) else rule
        if self.level is None and isinstance(self.estimator, MClust):
            return "MClust has no cut-off for distance: it puts every row in a cluster."
        if (level := self.level or OUTLIER_LEVEL) == 1:
            return "With --level 1 there is no cut-off for distance."
        radius = math.sqrt(squared_radius(self.estimator._mixture.n_features, level))
        lower = " It is lower for a row with missing cells."
        return (
            f"The cut-off for distance is {radius:.2f}: an outlier is farther from every cluster, "
            f"as {100 * (1 - level):.3g} % of a normal cluster's rows would be."
        ) + (lower if np.isnan(self.clustering.X).any() else "")

    def added_columns(self) -> dict[str, tuple[np.ndarray, Any]]:
        """Return what rows.csv adds: for each column, a mask of its filled rows and the values."""
        labels, causes = self.clustering.labels, self.causes
        added = {"cluster": labels, "outlier": labels == OUTLIER, "distance": self.distances}
        added |= {f"probability_{k}": p for k, p in enumerate(self.clustering.probabilities.T)}

        def of_outliers(chosen: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mask = np.zeros(len(self.used), bool)
            mask[self._places[self.outliers[chosen]]] = True
            return mask, values[chosen]

        explaining = [of_outliers(np.ones(len(self.outliers), bool), causes.clusters)]
        names = np.array(self.features.names, object)
        for columns, expected in zip(causes.columns.T, causes.expected.T, strict=True):
            explaining += [of_outliers(columns != NO_CAUSE, x) for x in (names[columns], expected)]
        columns = {name: (self.used, values) for name, values in added.items()}
        return columns | dict(zip(CAUSE_COLUMNS, explaining, strict=True))
