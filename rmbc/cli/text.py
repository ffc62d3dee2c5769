"""Numbers, names and tables as people read them."""

import math
import unicodedata
from collections.abc import Sequence

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc.study.wording import aligned

_LINE_WIDTH = 100


def one_line(text: str, most: int = 40) -> str:
    """Return a name or a cell on one short line, without characters that control a terminal."""
    words = "".join(" " if unicodedata.category(c) == "Cc" else c for c in text[: 20 * most])
    line = " ".join(words.split())
    return line if len(line) <= most else line[: most - 3] + "..."


def sensible_decimals(centres: Floats, widths: Floats) -> Integers:
    """Return the decimals that give two digits of each column's narrowest cluster, (K, p) to (p,).

    A cluster of tied values has no width, so none counts as narrower than a hundredth of the range.
    """
    scales = np.maximum(widths.min(axis=0), 0.01 * (np.ptp(centres, axis=0) + widths.max(axis=0)))
    scales = np.where(scales > 0, scales, np.abs(centres[0]) / 100)
    scales = np.where((scales > 0) & np.isfinite(scales), scales, 10.0)
    return 1 - np.floor(np.log10(scales)).astype(int)


def shown(value: float, decimals: int) -> str:
    """Write a number to so many decimals. Only a huge or a tiny scale gets an exponent."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if abs(value) >= 1e12 or decimals > 8:
        return f"{round(float(value), int(decimals)):z.12g}"
    return f"{value:z.{max(decimals, 0)}f}"


def in_parts(rows: Sequence[Sequence[object]]) -> list[str]:
    """Return the lines of a table whose first column names the rows. A wide one comes in parts."""
    lines, first = [], 1
    for end in range(2, len(rows[0]) + 1):
        wider = aligned([[row[0], *row[first : end + 1]] for row in rows])
        if end == len(rows[0]) or max(map(len, wider)) > _LINE_WIDTH:
            lines += ["", *aligned([[row[0], *row[first:end]] for row in rows])]
            first = end
    return lines[1:]
