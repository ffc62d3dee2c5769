"""Tables as Markdown, LaTeX and HTML. Every text is escaped for its language."""

import re
import unicodedata
from pathlib import Path

import jinja2

from rmbc.io.files import write_text
from rmbc.study.report.layout import Line, Table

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


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


def _printed_in_column(lines: list[Line], column: int) -> str:
    """Give a published value of a column, whose width aligns the cells that have none."""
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
    environment.filters.update(tex=_latex, md=_markdown)
    environment.globals.update(printed_in_column=_printed_in_column)
    return environment.get_template(template).render(**values)


def write_table(folder: Path, table: Table) -> None:
    """Write a table as Markdown and as LaTeX."""
    for suffix in ("md", "tex"):
        write_text(folder / f"{table.name}.{suffix}", render(f"table.{suffix}", table=table))
