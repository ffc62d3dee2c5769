"""A user's table with each row's cluster, and for an outlier the reason.

`rmbc fit` and `rmbc predict` both make one, and write it as rows.csv.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from competitors import OTRIMLE, MClust
from rmbc._base import MixtureEstimator
from rmbc._explain.clustering import Clustering
from rmbc._explain.outliers import NO_CAUSE, causes_of
from rmbc._kernels.jit import Floats, Integers
from rmbc.cli.parameters import StoredFit
from rmbc.cli.text import one_line, sensible_decimals, shown
from rmbc.io.columns import Features
from rmbc.io.table import Table
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, squared_radius

_AS_A_WHOLE = "outlying as a whole"
_NAMING_COLUMNS = ("row names", "index", "text", "identifier", "date", "not chosen")


def _distances_from_own(squared: Floats, labels: Integers, probabilities: Floats) -> Floats:
    """Return each row's distance from its cluster, or an outlier's from its most probable one."""
    clusters = np.where(labels == OUTLIER, probabilities.argmax(axis=1), labels)
    return np.sqrt(squared[np.arange(len(labels)), clusters])


@dataclass(frozen=True)
class Labelled:
    """A table, of which the rows in the mask `used` have been labelled by the `estimator`.

    Rows are numbered as in `clustering`, which has only those. `level` is that of `--level`.
    """

    table: Table
    features: Features
    used: np.ndarray
    estimator: MixtureEstimator
    clustering: Clustering
    distances: Floats
    level: float | None = None

    @classmethod
    def of(
        cls,
        table: Table,
        features: Features,
        used: np.ndarray,
        fit: StoredFit,
        level: float | None = None,
        labels: Integers | None = None,
    ) -> "Labelled":
        """Label the rows with a fit, unless they have `labels`, and explain the outliers."""
        rows, estimator = features.values if used.all() else features.values[used], fit.estimator
        X: Any = fit.for_estimator(rows)
        if hasattr(estimator, "feature_names_in_"):
            X = pd.DataFrame(X, columns=features.names, copy=False)
        labels = estimator.predict(X, level=level) if labels is None else labels
        probabilities = estimator.predict_proba(X)
        distances = _distances_from_own(estimator.mahalanobis(X), labels, probabilities)
        del X  # a copy of all the numbers
        clustering = Clustering.judged(
            estimator, rows, features.names, labels, probabilities, fit.screen, fit.seen
        )
        return cls(table, features, used, estimator, clustering, distances, level)

    @cached_property
    def outliers(self) -> Integers:
        """The outliers' row numbers."""
        return np.flatnonzero(self.clustering.labels == OUTLIER)

    @cached_property
    def causes(self) -> tuple[Integers, Floats]:
        """Each outlier's bad columns, and the values that one would expect there."""
        return causes_of(self.clustering.verdicts)

    @cached_property
    def _precision(self) -> tuple[Integers, Floats]:
        """Each column's usual decimals, and the least size that is told from 0."""
        means, sds = self.clustering.mixture.means, np.sqrt(self.clustering.variances)
        centres, above = self.clustering.log.back(np.array([means, means + sds]))
        widths = above - centres
        for j in self.clustering.log.offsets:  # where a wide cluster's centre is still exact
            widths[:, j] = np.minimum(widths[:, j], centres[:, j] / 3)
        sizes = np.where(np.abs(centres) > widths, np.abs(centres), np.inf)
        return sensible_decimals(centres, widths), sizes.min(axis=0) / 10

    def decimals(self, value: float, column: int) -> int:
        """Return the decimals that are worth showing. A small value keeps two digits."""
        usual, least = (each[column] for each in self._precision)
        if not least <= abs(value) < math.inf:
            return int(usual)
        return max(int(usual), 1 - math.floor(math.log10(abs(value))))

    def shown(self, value: float, column: int) -> str:
        """Write a centre or an expected value of this column."""
        return shown(value, self.decimals(value, column))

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
            row = self.outliers[i]
            reasons = (
                f"{one_line(self.features.names[j])} is {self.cell(row, j)}, "
                f"expected {self.shown(value, j)}"
                for j, value in zip(self.causes[0][i], self.causes[1][i], strict=True)
                if j != NO_CAUSE
            )
            found.append((row, self.clustering.nearest[row], "; ".join(reasons) or _AS_A_WHOLE))
        return found

    def kinds_of_outlier(self) -> list[str]:
        """Return sentences that count the two kinds of outlier, and each column's bad cells."""
        bad = self.clustering.verdicts.bad
        if not len(bad):
            return []
        n_rows, counts = np.count_nonzero(bad.any(axis=1)), bad.sum(axis=0)
        lines = [
            f"Outliers that fit a cluster but for their bad cells: {n_rows:,}. "
            f"Rows that are {_AS_A_WHOLE}: {len(bad) - n_rows:,}."
        ]
        if n_rows:
            columns = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            each = (f"{one_line(self.features.names[j])} {counts[j]:,}" for j in columns)
            lines.append(f"Bad cells by column: {', '.join(each)}.")
        return lines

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
        lower = " The cut-off is lower for a row with missing cells."
        return (
            f"The cut-off for distance is {radius:.2f}. A row is an outlier if it is farther than "
            f"that from every cluster, which happens to {100 * (1 - level):.3g} % of normal rows."
        ) + (lower if np.isnan(self.clustering.X).any() else "")

    def added_columns(self) -> dict[str, tuple[np.ndarray, Any]]:
        """Return what rows.csv adds: for each column, a mask of its filled rows and the values."""
        labels = self.clustering.labels
        added = {"cluster": labels, "outlier": labels == OUTLIER, "distance": self.distances}
        added |= {f"probability_{k}": p for k, p in enumerate(self.clustering.probabilities.T)}
        added["nearest_cluster"] = self.clustering.nearest
        columns = {name: (self.used, values) for name, values in added.items()}
        names, (causes, expected) = np.array(self.features.names, object), self.causes
        for place, chosen in enumerate(causes.T != NO_CAUSE):
            mask = np.zeros(len(self.used), bool)
            mask[self._places[self.outliers[chosen]]] = True
            columns[f"cause_{place + 1}"] = mask, names[causes[chosen, place]]
            columns[f"expected_{place + 1}"] = mask, expected[chosen, place]
        return columns
