"""`rmbc diff`: what changed between two runs."""

import argparse
from pathlib import Path

from rmbc.io.files import write_text
from rmbc.io.output import Outputs
from rmbc.study.analysis.diff import Changes, Run
from rmbc.study.analysis.diff_text import PAGE, TERMINAL, WHOLE, describe


def diff(options: argparse.Namespace) -> None:
    """Print the most important changes. If there are more, write all of them to a file."""
    path = options.out or Path("rmbc-diff.md")
    files = Outputs(path.parent, f"diff-{path.name}", "--out")
    if options.out:
        files.check([path.name])
    changes = Changes(Run.read(options.old), Run.read(options.new))
    text = describe(changes, PAGE if options.markdown else TERMINAL)
    print(text.markdown() if options.markdown else text.plain())
    if text.is_cut or options.out:
        with files.replacing() as written:
            write_text(written / path.name, describe(changes, WHOLE).markdown())
        shown = f"These are {len(text.rows)} of {len(changes.table):,} changed cells. "
        print(f"{shown if text.is_cut else ''}The whole comparison is in {path}.")
