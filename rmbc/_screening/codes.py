"""Values such as -999, which plainly stand for a missing one."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rmbc._kernels.jit import Floats

_NINES = [10.0**digits - 1 for digits in range(1, 11)]
_SIZES = [
    *_NINES,
    *(nines - less for nines in _NINES[1:] for less in (1, 2)),  # 98 and 97 are further answers
    *(nines // 9 * digit for nines in _NINES[2:] for digit in (7, 8)),
    *(round(nines + decimals, 3) for nines in _NINES[1:] for decimals in (0.9, 0.99, 0.999)),
]
_USUAL_CODES = np.sort([-1.0, *_SIZES, *(-size for size in _SIZES)])
# A code must occur this often in the table, unless it is as telling as -999.
_MIN_COUNT = 3
# A gap of one width makes a code plain. A narrow one does if so many cells of a column hold the
# code, or if it is plain in another column.
_NARROW_GAP, _PILE = 0.2, 5
_TAIL = 0.02  # of the other values, which may lie beyond their bulk
_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"


def _gap(value: float, count: int, others: Floats) -> float:
    """Return how far a value lies outside the sorted `others`, in widths of their bulk.

    It is 0 if the value may be one of them, and infinite if only its sign sets it apart.
    """
    cut = int(_TAIL * len(others))
    steps = np.diff(others[cut : len(others) - cut])
    if not len(steps := steps[steps > 0]):
        return 0.0
    if value > 0 and np.mean(others // 1 % 10 == 9) > 0.5:  # prices such as 19.99
        return 0.0
    gap = max(others[cut] - value, value - others[-1 - cut])
    n_near = np.count_nonzero(np.abs(others - value) <= gap / 2)
    if gap <= 0 or n_near >= count:
        return 0.0
    if value < 0 <= others[cut] and gap >= 2 * np.median(steps):
        return np.inf
    return 0.0 if value == -1 else gap / steps.sum()


@dataclass(frozen=True)
class Codes:
    """For each code, the columns in which it is one. Elsewhere it may be a real value."""

    columns: dict[float, list[int]]

    @classmethod
    def of(cls, X: Floats) -> "Codes":
        """Find the usual codes that lie far outside some column.

        A detection limit has other values beside it, and a real spike is seldom made of nines.
        """
        ordered = np.sort(X.T)
        ends = ([column.searchsorted(_USUAL_CODES, side) for column in ordered] for side in _SIDES)
        first, after = map(np.array, ends)
        counts, columns = after - first, {}
        present = np.flatnonzero(counts.any(axis=0))
        if not len(present):
            return cls({})
        gaps = np.zeros((len(ordered), len(present)))
        for j, column in enumerate(ordered):
            column = column[: column.searchsorted(np.nan)]
            # One code must not hide another, as -999 would hide -998.
            is_long = np.abs(_USUAL_CODES[present]) > 9
            others = column[~np.isin(column, _USUAL_CODES[present[is_long]])]
            for place, code in enumerate(present):
                value = _USUAL_CODES[code]
                rest = others if is_long[place] else others[others != value]
                gaps[j, place] = _gap(value, max(counts[j, code], 1), rest)
        for place, code in enumerate(present):
            value, count, gap = _USUAL_CODES[code], counts[:, code], gaps[:, place]
            is_apart = (gap > _NARROW_GAP) & (count > 0)
            is_plain = (gap >= 1) | (is_apart & (count >= _PILE) & (abs(value) > 9))
            if count[is_plain].sum() >= (1 if value <= -999 else _MIN_COUNT):
                columns[float(value)] = np.flatnonzero(is_plain | is_apart).tolist()
        return cls(columns)

    def cells(self, X: Floats) -> np.ndarray:
        """Return a mask of the cells that hold a code."""
        found = np.zeros(X.shape, bool)
        for value, columns in self.columns.items():
            found[:, columns] |= X[:, columns] == value
        return found

    def found_in(self, X: Floats) -> dict[float, list[int]]:
        """Return each code that these rows have, with the columns in which they have it."""
        found = {v: [j for j in each if (X[:, j] == v).any()] for v, each in self.columns.items()}
        return {value: columns for value, columns in found.items() if columns}

    def as_missing(self, X: Floats) -> Floats:
        """Return the rows with NaN in place of the codes."""
        return np.where(self.cells(X), np.nan, X) if self.columns else X
