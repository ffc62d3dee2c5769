import shutil
import subprocess
from dataclasses import replace

import pytest
from support import ROOT

from rmbc.study.analysis.results import Results
from rmbc.study.design.loading import load_study
from rmbc.study.report.layout import Block, Entry, Line, Table
from rmbc.study.report.markup import render, write_table
from rmbc.study.report.tables import study_tables

AWKWARD = "<b>a_b & 50%|x"
TABLE = Table(
    "t",
    "Title",
    "Caption",
    [Block(["method", AWKWARD], {"": [Line(Entry(AWKWARD), [Entry("1")])]})],
)


@pytest.fixture(scope="module")
def tables():
    study = replace(load_study(ROOT, {}), outdir=str(ROOT / "results" / "reference"))
    return {table.name: table for table in study_tables(Results.read(study))}


def test_table_3_has_the_papers_layout_and_marks_the_best_but_not_the_truth(tables):
    [block] = tables["table3"].blocks
    assert list(block.sections) == ["MCR %", "KLD", "Sensitivity %"]
    lines = block.sections["KLD"]
    assert [line.head.value for line in lines[:5]] == [
        "RMBC",
        "otrimle",
        "tclust",
        "tclustoracle",
        "mclust",
    ]
    assert [(line.head.value, line.apart) for line in lines[5:]] == [
        ("RefinedRMBC", True),
        ("RobustMixture", False),
        ("truth", True),
    ]
    assert [entry.printed for entry in lines[1].entries] == [
        "0.43",
        "1.28",
        "0.14",
        "0.02",
        "9.30",
        "9.75",
    ]
    column = [line.entries[4] for line in lines]
    least = min((entry.value for entry in column[:-1]), key=float)
    assert [entry.best for entry in column] == [*(e.value == least for e in column[:-1]), False]


def test_text_stays_text():
    assert r"| \<b\>a\_b \& 50%\|x | 1 |" in render("table.md", table=TABLE)
    assert r"\textless{}b\textgreater{}a\_b \& 50\%\textbar{}x & 1" in render(
        "table.tex", table=TABLE
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(tables, tmp_path):
    for table in [*tables.values(), TABLE]:
        write_table(tmp_path, table)
    body = "".join(rf"\input{{{name}}}" for name in [*tables, "t"])
    (tmp_path / "all.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs,graphicx}}\begin{{document}}{body}\end{{document}}"
    )
    finished = subprocess.run(
        ["pdflatex", "-halt-on-error", "all"], cwd=tmp_path, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stdout
    assert "Overfull" not in finished.stdout
