"""A researcher's own figures, tables and Snakemake rules."""

import re
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, rmbc, study_in, write_study

from rmbc.io.files import UserError
from rmbc.study.report.custom_figures import _as_table
from rmbc.study.report.markup import render
from rmbc.study.types import CustomFigure

pytestmark = pytest.mark.usefixtures("blank")
RUN = "run", "--configfile", "s.yaml"
CODE = """
def cut(X):
    return X[:, 0] > 2
def box(rows, summary):
    return rows.boxplot("mcr", by="method")
def sizes(rows, summary):
    return rows.groupby("method").size().rename(open("head.txt").read())
def broken(rows, summary):
    return summary["absent"]
"""


def test_own_figures_and_rules_are_made_and_follow_their_inputs():
    page = (ROOT / "docs" / "your-paper.md").read_text(encoding="utf-8")
    with Path("Snakefile").open("a") as snakefile:
        snakefile.write("\n\n" + re.search(r"```python\n(rule .*?)```", page, re.DOTALL)[1])
    Path("head.txt").write_text("a_b & <c>")
    with Path("config/config.yaml").open("a") as configuration:
        configuration.write("extra: {metric: ari, word: no}\n")
    write_study(CODE, figures={name: f"mine.py:{name}" for name in ("box", "sizes")})
    assert "Means over 1 clean setting" in rmbc("run", "excerpt", *RUN[1:])
    out = Path("results/run")
    assert set(pd.read_csv(out / "excerpt.csv")["metric"]) == {"ari"}
    assert (out / "figures/box.pdf").read_bytes().startswith(b"%PDF")
    assert r"a\_b \&" in (out / "tables/sizes.tex").read_text()
    report = (out / "report.html").read_text()
    assert 'alt="box"' in report
    assert "a_b &amp; &lt;c&gt;" in report
    fits = sorted(out.glob("fits/*/*.rows"))
    Path("head.txt").write_text("count")
    rmbc("run", "excerpt", *RUN[1:], "--config", "extra={metric: mcr}")
    assert set(pd.read_csv(out / "excerpt.csv")["metric"]) == {"mcr"}
    assert "| count |" in (out / "tables/sizes.md").read_text()
    assert sorted(out.glob("fits/*/*.rows")) == fits
    assert "extra" not in (out / "run.json").read_text()


@pytest.mark.slow
def test_a_figure_that_fails_is_named_and_its_old_files_go():
    write_study(CODE, figures={"box": "mine.py:box"})
    rmbc(*RUN)
    write_study(CODE, figures={"box": "mine.py:broken"})
    assert "figures.box is left out: mine.py:broken raised KeyError" in rmbc(*RUN)
    assert not Path("results/run/figures/box.pdf").exists()


@pytest.mark.slow
def test_a_figure_follows_a_variable_that_it_reads():
    code = CODE.replace('open("head.txt").read()', '__import__("os").environ["HEAD"]')
    write_study(code, figures={"sizes": "mine.py:sizes"})
    for head in ("first", "second"):
        rmbc(*RUN, HEAD=head)
        assert f"| {head} |" in Path("results/run/tables/sizes.md").read_text()


def test_a_figure_needs_a_free_name_and_a_function():
    for figures, message in (({"Overview": "mine.py:box"}, "Rename"), ({"b": "mine.py:b"}, "'b'")):
        write_study(CODE, figures=figures)
        with pytest.raises(UserError, match=message):
            study_in("out", study="s.yaml", only_scenarios="Two")


def test_a_frame_keeps_its_index_its_small_numbers_and_its_gaps():
    frame = pd.DataFrame({"m": ["a", "b"], "x": [0.000123456, None], "n": [1.0, 2.5]})
    text = render("table.md", table=_as_table(CustomFigure("t", "T", "", {}), frame))
    assert "| m | x | n |" in text
    assert "| a | 0.0001235 | 1.0 |\n| b |  | 2.5 |" in text
    wide = frame.pivot_table("n", "m", aggfunc=["min", "max"])
    text = render("table.md", table=_as_table(CustomFigure("t", "T", "", {}), wide))
    assert "| m | min, n | max, n |" in text
