"""Numbers, lists and small tables as text, for every message and report."""

import math
import re
from collections.abc import Container, Iterable, Sequence
from typing import Any

NOTHING = "n/a"


def number(value: float, digits: int = 2) -> str:
    """Format a figure, in powers of ten if it is huge."""
    if math.isnan(value):
        return NOTHING
    return f"{value:.1e}" if abs(value) >= 1e5 else f"{round(value, digits) + 0.0:.{digits}f}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 fit" or "1,200 fits"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(names: Iterable[str], most: int = 6) -> str:
    """Join the distinct names with commas. Beyond `most`, they are only counted."""
    distinct = list(dict.fromkeys(names))
    if len(distinct) <= most + 1:
        return ", ".join(distinct)
    return f"{', '.join(distinct[:most])} and {len(distinct) - most:,} more"


def at_most(count: int, lines: list[str], where: str) -> list[str]:
    """Cut lines to `count`, of which the last says `where` the others are."""
    if len(lines) <= count:
        return lines
    return [*lines[: count - 1], f"... and {len(lines) - count + 1:,} more, in {where}."]


def aligned(rows: Sequence[Any], left: Container[int] = (0,), markdown: bool = False) -> list[str]:
    """Lay out a table whose first row is its header. Only the columns in `left` are flush left."""
    from tabulate import tabulate  # noqa: PLC0415 (slow, and many processes print no table)

    sides = ["left" if place in left else "right" for place in range(len(rows[0]))]
    header, layout = ("firstrow", "pipe") if markdown else ((), "plain")
    return tabulate(rows, header, layout, disable_numparse=True, colalign=sides).splitlines()


def escape_markdown(text: str) -> str:
    """Keep a text from being read as Markdown or HTML."""
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.splitlines()))


def markdown_code(text: str) -> str:
    """Return a text as inline code, whatever backticks it holds."""
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {' '.join(text.splitlines())} {fence}"
