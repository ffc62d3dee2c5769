"""`--log`: fit some columns on a logarithmic scale, and report them in the file's units."""

from dataclasses import dataclass

import numpy as np

from rmbc._kernels.jit import Floats
from rmbc.io.columns import Features
from rmbc.io.files import UserError
from rmbc.io.table import Table

# A column is strongly skewed if its upper tail is this many times as long as its lower one.
_SKEWED = 3
_MIN_DISTINCT_VALUES, _MAX_JUDGED_ROWS = 10, 10_000


def _offset(values: Floats) -> float:
    """Return the number to add before the logarithm. It scales with the column's unit.

    For counts with zeros it is 1. Without zeros it is negligible, but lets new rows have them.
    """
    positive = values[values > 0]
    smallest = float(positive.min()) if len(positive) else 1.0
    return smallest if (values == 0).any() else smallest / 100


@dataclass(frozen=True)
class LogScale:
    """The map x -> log(x + offset) of some columns. `offsets` is keyed by a column's place."""

    offsets: dict[int, float]

    @classmethod
    def of(cls, X: Floats, places: list[int]) -> "LogScale":
        """Choose the offsets for these columns of X."""
        return cls({j: _offset(X[:, j]) for j in sorted(places)})

    def check(self, table: Table, features: Features) -> None:
        """Raise an error that names the first negative value in a logarithmic column."""
        for j in self.offsets:
            if len(rows := np.flatnonzero(features.values[:, j] < 0)):
                raise UserError(
                    f"On line {table.lines[rows[0]]}, column {features.names[j]!r} has "
                    f"{features.values[rows[0], j]:.12g}, but --log takes no negative values. Fit "
                    "it without --log or, if that value means missing, declare it with --missing."
                )

    def forward(self, X: Floats) -> Floats:
        """Convert rows from the file's units."""
        converted = X.copy() if self.offsets else X
        for j, offset in self.offsets.items():
            converted[:, j] = np.log(X[:, j] + offset)
        return converted

    def back(self, values: Floats, columns: np.ndarray | None = None) -> Floats:
        """Convert to the file's units. A value's column is in `columns`, or on the last axis."""
        places = np.arange(values.shape[-1]) if columns is None else columns
        for j, offset in self.offsets.items():
            with np.errstate(over="ignore"):
                values = np.where(places == j, np.maximum(np.exp(values) - offset, 0), values)
        return values


def _tail_ratio(values: Floats) -> float:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return (high - middle) / max(middle - low, 1e-3 * (high - middle), 1e-300)


def is_strongly_skewed(column: Floats) -> bool:
    """Return whether a column spans a factor of ten, with a tail that a logarithm shortens."""
    if (column < 0).any():
        return False
    values = column[column > 0]
    values = values[:: len(values) // _MAX_JUDGED_ROWS + 1]
    if len(np.unique(values)) < _MIN_DISTINCT_VALUES:
        return False
    low, high = np.quantile(values, [0.05, 0.95])
    return high >= 10 * low and _tail_ratio(values) > max(_SKEWED, 2 * _tail_ratio(np.log(values)))
