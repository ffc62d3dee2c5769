"""The structure of a table, and its rendering as Markdown, LaTeX and HTML.

Every text is escaped for the language in which it is rendered.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import jinja2
from pylatexenc import latexencode

from rmbc import _templates
from rmbc.io.files import write_text
from rmbc.study.wording import escape_markdown

_LINES_ON_A_PAGE, _LINES_OF_A_CAPTION = 40, 9
_MARKS = {
    "!": "differs from the published value",
    "?": "the run cannot tell whether this agrees with the published value",
    "v": "agrees, but the allowed difference exceeds half the published value",
    "c": "close to the published value, but not equal after rounding",
    "f": "some fits failed, and are left out of this value",
    "u": "fits whose density underflowed are left out, as in the published means",
    "w": "includes fits whose density underflowed, which the mean KLD leaves out",
    "k": "not told the number of clusters",
    "t": "timed on another machine",
    "d": "from the method's own density",
    "o": "the MCR and the sensitivity are both from the method's own labels",
    "e": "the MCR and the sensitivity are both from its 0.999 ellipsoids",
    "r": "taken from the frozen run",
    "s": "stale: frozen before the code changed",
}
# After the end of a row, [ ] and * would be its options. Cyrillic is left to the document's setup.
_OUR_LATEX = [(re.compile(r"\|"), r"\\textbar{}"), (re.compile(r"[]\[*\u0400-\u04ff]"), r"{\g<0>}")]
_LATEX = latexencode.UnicodeToLatexEncoder(
    conversion_rules=[
        latexencode.UnicodeToLatexConversionRule(latexencode.RULE_REGEX, _OUR_LATEX),
        "defaults",
    ],
    unknown_char_warning=False,
)


@dataclass
class Entry:
    """One cell. `printed` is the published value, and `marks` are keys of the legend."""

    value: str
    error: str = ""
    printed: str = ""
    best: bool = False
    marks: str = ""
    replications: int | None = None  # set only if it differs from the run's


@dataclass
class Line:
    """One row. Above it is its `heading`, if any, or a separator if it is `apart`.

    A line that `begins_group` only gets some space above it.
    """

    head: Entry
    entries: list[Entry]
    apart: bool = False
    heading: str = ""
    highlighted: bool = False
    begins_group: bool = False


@dataclass
class Block:
    """Columns under one header, in titled sections.

    The first `n_heads` columns name the rows. `header_marks` are keys of the legend, by column.
    For LaTeX, `stacked` has some headers in two parts, and equal upper parts span their columns.
    """

    header: list[str]
    sections: dict[str, list[Line]]
    n_heads: int = 1
    header_marks: dict[int, str] = field(default_factory=dict)
    stacked: dict[int, tuple[str, str]] = field(default_factory=dict)
    is_prose: bool = False  # the last column then wraps

    @property
    def heads(self) -> list[Entry]:
        """The header with its marks."""
        return [
            Entry(name, marks=self.header_marks.get(i, "")) for i, name in enumerate(self.header)
        ]

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """The upper line of a stacked header: each text with its first and last column, from 1."""
        spans = []
        columns = range(len(self.header))
        for text, group in itertools.groupby(columns, lambda i: self.stacked.get(i, ("", ""))[0]):
            places = list(group)
            spans.append((text, places[0] + 1, places[-1] + 1))
        return spans

    @property
    def lower_heads(self) -> list[Entry]:
        """The lower line of the header."""
        lower = {place: parts[1] for place, parts in self.stacked.items()}
        return [replace(e, value=lower.get(i, e.value)) for i, e in enumerate(self.heads)]

    def in_pieces(self, most: int) -> Iterator["Block"]:
        """Yield the block, or if a section has more than `most` lines, equal pieces of each."""
        if all(len(lines) <= most for lines in self.sections.values()):
            yield self
            return
        for title, lines in self.sections.items():
            size = math.ceil(len(lines) / math.ceil(len(lines) / most))
            for first in range(0, len(lines), size):
                yield replace(self, sections={title: lines[first : first + size]})


@dataclass
class Table:
    """A titled table, in several blocks if it would be too wide."""

    name: str
    title: str
    caption: str
    blocks: list[Block] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def plain_title(self) -> str:
        """The title without its number, which LaTeX gives itself."""
        return re.sub(r"^Table \d\. ", "", self.title)

    @property
    def pages(self) -> list[list[Block]]:
        """The blocks, cut between sections into what fits a printed page."""
        pages: list[list[Block]] = [[]]
        room = _LINES_ON_A_PAGE - _LINES_OF_A_CAPTION
        for block in [piece for each in self.blocks for piece in each.in_pieces(room + 2)]:
            whole, part = sum(len(lines) + 2 for lines in block.sections.values()), None
            for title, lines in block.sections.items():
                needed = whole if part is None and whole <= _LINES_ON_A_PAGE else len(lines) + 2
                if needed > room and pages[-1]:
                    pages.append([])
                    room, part = _LINES_ON_A_PAGE, None
                if part is None:
                    part, room = replace(block, sections={}), room - 2
                    pages[-1].append(part)
                part.sections[title], room = lines, room - len(lines) - 2
        return pages

    @property
    def legend(self) -> dict[str, str]:
        """The meaning of the marks that occur."""
        lines = [line for block in self.blocks for part in block.sections.values() for line in part]
        used = "".join(entry.marks for line in lines for entry in [line.head, *line.entries])
        used += "".join(mark for block in self.blocks for mark in block.header_marks.values())
        return {mark: meaning for mark, meaning in _MARKS.items() if mark in used}


@functools.lru_cache(4096)
def _latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", _LATEX.unicode_to_latex(text))


def _printed_in_column(lines: list[Line], column: int) -> str:
    """Return a published value of a column, whose width aligns the cells that have none."""
    return next(filter(None, (line.entries[column].printed for line in lines)), "")


@functools.cache
def _environment() -> jinja2.Environment:
    environment = _templates.environment(__package__)
    environment.filters.update(tex=_latex, md=escape_markdown)
    environment.globals.update(printed_in_column=_printed_in_column)
    return environment


def render(template: str, **values: object) -> str:
    """Fill a template from the templates folder."""
    return _environment().get_template(template).render(**values)


def write_table(folder: Path, table: Table) -> None:
    """Write a table as Markdown and as LaTeX."""
    for suffix in ("md", "tex"):
        write_text(folder / f"{table.name}.{suffix}", render(f"table.{suffix}", table=table))
