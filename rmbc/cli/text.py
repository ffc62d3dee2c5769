"""Numbers, names and tables as people read them."""

import math
import unicodedata
from collections.abc import Sequence

import numpy as np

from rmbc._kernels.jit import Floats, Integers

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


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def aligned(rows: Sequence[Sequence[object]]) -> list[str]:
    """Return the lines of a table whose first column names the rows. A wide one comes in parts."""
    names, *columns = ([str(cell) for cell in column] for column in zip(*rows, strict=True))
    width = max(map(_width, names))
    heads = [name + " " * (width - _width(name)) for name in names]
    parts = [heads]
    for column in columns:
        width = max(9, 2 + max(map(_width, column)))
        if _width(parts[-1][0]) + width > _LINE_WIDTH and parts[-1] is not heads:
            parts.append(heads)
        cells = (" " * (width - _width(cell)) + cell for cell in column)
        parts[-1] = [line + cell for line, cell in zip(parts[-1], cells, strict=True)]
    return [line for part in parts for line in ["", *part]][1:]
