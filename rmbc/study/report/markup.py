"""The structure of a table, and its rendering as Markdown, LaTeX and HTML.

Every text is escaped for the language in which it is rendered.
"""

import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from rmbc.io.files import write_text
from rmbc.study.wording import escape_markdown

_LINES_ON_A_PAGE, _LINES_OF_A_CAPTION = 40, 9
_MARKS = {
    "!": "differs from the published value",
    "?": "the run cannot tell whether this agrees with the published value",
    "c": "close to the published value, but not equal after rounding",
    "f": "some fits failed, and are left out of this value",
    "u": "fits whose density underflowed are left out, as in the published means",
    "d": "from the method's own density",
    "o": "from the method's own outlier labels",
    "r": "taken from the frozen run",
    "s": "stale: frozen before the code changed",
}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    # After the end of a row, these would be its options.
    **{character: f"{{{character}}}" for character in "[]*"},
}
# pdfLaTeX has no Greek in text.
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"""
for _name in _GREEK.split():
    _letter = f"GREEK {'CAPITAL' if _name.istitle() else 'SMALL'} LETTER {_name}"
    _LATEX[unicodedata.lookup(_letter.replace("ambda", "amda"))] = f"$\\{_name}$"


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
    """One row. Above it is its `heading`, if any, or a separator if it is `apart`."""

    head: Entry
    entries: list[Entry]
    apart: bool = False
    heading: str = ""
    highlighted: bool = False


@dataclass
class Block:
    """Columns under one header, in titled sections."""

    header: list[str]
    sections: dict[str, list[Line]]


@dataclass
class Table:
    """A titled table, in several blocks if it would be too wide."""

    name: str
    title: str
    caption: str
    blocks: list[Block] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def pages(self) -> list[list[Block]]:
        """The blocks, cut between sections into what fits a printed page."""
        pages: list[list[Block]] = [[]]
        room = _LINES_ON_A_PAGE - _LINES_OF_A_CAPTION
        for block in self.blocks:
            whole, part = sum(len(lines) + 2 for lines in block.sections.values()), None
            for title, lines in block.sections.items():
                needed = whole if part is None and whole <= _LINES_ON_A_PAGE else len(lines) + 2
                if needed > room and pages[-1]:
                    pages.append([])
                    room, part = _LINES_ON_A_PAGE, None
                if part is None:
                    part, room = Block(block.header, {}), room - 2
                    pages[-1].append(part)
                part.sections[title], room = lines, room - len(lines) - 2
        return pages

    @property
    def legend(self) -> dict[str, str]:
        """The meaning of the marks that occur."""
        lines = [line for block in self.blocks for part in block.sections.values() for line in part]
        used = "".join(entry.marks for line in lines for entry in [line.head, *line.entries])
        return {mark: meaning for mark, meaning in _MARKS.items() if mark in used}


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _printed_in_column(lines: list[Line], column: int) -> str:
    """Return a published value of a column, whose width aligns the cells that have none."""
    return next(filter(None, (line.entries[column].printed for line in lines)), "")


def render(template: str, **values: object) -> str:
    """Fill a template from the templates folder."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(tex=_latex, md=escape_markdown)
    environment.globals.update(printed_in_column=_printed_in_column)
    return environment.get_template(template).render(**values)


def write_table(folder: Path, table: Table) -> None:
    """Write a table as Markdown and as LaTeX."""
    for suffix in ("md", "tex"):
        write_text(folder / f"{table.name}.{suffix}", render(f"table.{suffix}", table=table))
