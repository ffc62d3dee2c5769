import re
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import pytest
from matplotlib.colors import to_rgb
from scipy.spatial.distance import pdist
from support import ROOT, run_study

from rmbc.study.analysis.comparison import Comparer, compare
from rmbc.study.analysis.io import DATASET, read_run
from rmbc.study.analysis.results import Results
from rmbc.study.analysis.summary import summarise
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.report import figure_style
from rmbc.study.report.console import findings
from rmbc.study.report.html import write_report
from rmbc.study.report.markup import Block, Entry, Line, Table, render, write_table
from rmbc.study.report.tables import study_tables
from rmbc.study.report.win_loss import custom_win_losses

AWKWARD = "<b>a_b & 50%|x"
NAMES = AWKWARD, "[a] *", "\u03b1 \u2264 0.1", "\u03c3\u2081\u00b2", "Größe ± 5 °C"
TABLE = Table(
    "t",
    "Title",
    "Caption",
    [Block(["method", AWKWARD], {"": [Line(Entry(name), [Entry("1")]) for name in NAMES]})],
)


@pytest.fixture(scope="module")
def tables():
    results = Results.of(load_study(ROOT, {}), *read_run(ROOT / "results" / "reference"))
    return {table.name: table for table in study_tables(results)}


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
        ("TMixture", True),
        *((name, False) for name in ("ContaminatedMixture", "tclust2", "mclustnoise")),
        ("GaussianMixture", False),
        ("truth", True),
    ]
    assert {line.head.value: line.heading for line in lines if line.heading} == {
        "TMixture": "Further baselines"
    }
    assert [entry.printed for entry in lines[1].entries] == [
        "0.43",
        "1.28",
        "0.14",
        "0.02",
        "9.30",
        "9.75",
    ]
    column = [line.entries[4] for line in lines]
    assert min(column[:-1], key=lambda entry: float(entry.value)).best
    assert [entry.best for entry in column[:5] + column[-1:]] == [False] * 6
    assert re.search("over 500 replications.*In brackets is", tables["table3"].caption)
    assert r"\label{tab:table3}" in render("table.tex", table=tables["table3"])


@pytest.mark.parametrize("replications", [10, 500])
def test_bold_marks_only_the_best_and_a_short_run_says_what_it_misses(replications):
    study = load_study(ROOT, {"replications": replications})
    rows, record = read_run(ROOT / "results" / "reference")
    rows = rows[rows["replication"] <= replications]
    results = Results(
        study, rows, record, summarise(rows, {}), compare(rows, "RMBC"), Comparer(rows)
    )
    for table in study_tables(results)[1:3]:
        for title, lines in table.blocks[0].sections.items():
            rivals = [line.entries for line in lines if line.head.value != "truth"]
            for column in zip(*rivals, strict=True):
                values = [float(entry.value) for entry in column]
                best = max(values) if title.startswith("Sensitivity") else min(values)
                assert [entry.best for entry in column] == [value == best for value in values]
        for template in ("table.md", "table.tex"):
            warned = "rare bad fits are probably missing" in render(template, table=table)
            assert warned == (replications == 10)


@pytest.fixture(scope="module")
def chosen():
    """The frozen run, with mclust's rows as a user's method that gives its own density."""
    keys = {
        "only_scenarios": "SideNoise2,SideNoise3",
        "methods": {"mine": {"class": "sklearn.cluster.KMeans"}},
        "tables": {
            "measures": ["ari", "kld", "n_clusters"],
            "methods": ["tclust", "mine", "RMBC"],
            "names": {"mine": AWKWARD, "kld": "$D_{KL}$", "SideNoise3": "[*] λ"},
        },
    }
    study, (rows, record) = load_study(ROOT, keys), read_run(ROOT / "results" / "reference")
    rows = rows[rows["scenario"].isin(["SideNoise2", "SideNoise3"]) & (rows["replication"] <= 40)]
    rows.loc[rows["method"] == "mclust", ["method", "density_by"]] = "mine", "own"
    record["methods"]["mine"] = record["methods"].pop("mclust")
    summary, comparison = summarise(rows, {}, study.measures), compare(rows, "RMBC", study.measures)
    return Results(
        replace(study, replications=40),
        rows,
        record,
        summary,
        comparison,
        Comparer(rows, study.measures, study.shown_metrics),
    )


def test_tables_have_the_chosen_measures_methods_and_names(chosen):
    table = study_tables(chosen)[2]
    [block] = table.blocks
    assert block.header == ["method", "SideNoise2", "[*] λ"]
    assert list(block.sections) == ["ARI", "$D_{KL}$", "Clusters found"]
    lines = block.sections["$D_{KL}$"]
    assert [(line.head.value, line.entries[0].marks) for line in lines] == [
        ("tclust", ""),
        (AWKWARD, "d"),
        ("RMBC", ""),
    ]
    assert not any(e.best for line in block.sections["Clusters found"] for e in line.entries)


def test_the_report_opens_with_the_users_method_and_its_worst_fits(chosen, tmp_path):
    [win_loss] = custom_win_losses(chosen)
    theirs = chosen.comparison.query("method == 'mine' and metric in ('ari', 'kld')")["verdict"]
    assert win_loss.tally("RMBC") == [sum(theirs == v) for v in ("better", "undecided", "worse")]
    results = replace(chosen, study=replace(chosen.study, outdir=str(tmp_path)))
    write_report(results)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search(r"</h1>\s*<p[^>]*>Against RMBC, &lt;b&gt;a_b &amp; 50%\|x wins", page)
    assert AWKWARD not in page
    mcr = chosen.rows.pivot(index=DATASET, columns="method", values="mcr")
    assert "rmbc replay mine {} {} {} ".format(*(mcr["mine"] - mcr["truth"]).idxmax()) in page


def test_twelve_methods_have_distinct_colours():
    swept = {"tclust": {"sweep": {"alpha": [k / 100 for k in range(12)]}}}
    study = load_study(ROOT, {"methods": swept})
    shown = [name for name in study.fitted if name.startswith("tclust@")]
    results = SimpleNamespace(study=study, shown_methods=shown)
    colours = [to_rgb(figure_style.style_of(results, name)["color"]) for name in shown]
    assert pdist(colours).min() > 0.2


def test_text_stays_text():
    assert r"| \<b\>a\_b \& 50%\|x | 1 |" in render("table.md", table=TABLE)
    assert r"\ensuremath{<}b\ensuremath{>}a\_b \& 50\%\textbar{}x & 1" in render(
        "table.tex", table=TABLE
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(tables, chosen, tmp_path):
    long = replace(tables["table3"], name="long", blocks=tables["table3"].blocks * 3)
    tables = {**tables, "long": long, "chosen": replace(study_tables(chosen)[2], name="chosen")}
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
    assert not re.search("Overfull|too large", finished.stdout)


LOUD = """
import warnings
def loud(X, eigenvalue_ratio_of_the_fit):
    for _ in range(3):
        if X[0, 0] > X[1, 0]:
            warnings.warn("<careful>", RuntimeWarning)
    return X[:, 0] > 3
"""


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A user's swept method beside the frozen rows, of which the baseline has none."""
    folder = tmp_path_factory.mktemp("swept")
    (folder / "loud.py").write_text(LOUD)
    loud = {
        "function": f"{folder}/loud.py:loud",
        "sweep": {"eigenvalue_ratio_of_the_fit": [10, 1000]},
    }
    methods = {"loud": loud, "RMBC": {"params": {"tol": 1}}}
    study, rows, record = run_study(folder, methods=methods, only_methods="loud", replications=6)
    results = Results.of(study, rows, record)
    write_report(results)
    return results, (folder / "report.html").read_text(encoding="utf-8")


def test_warnings_are_counted_by_setting_with_a_command_that_shows_one(swept):
    results, page = swept
    name = results.shown_methods[0]
    for setting in results.study.settings:
        first_rows = {r: generate(setting, r).X[:2, 0] for r in range(1, 7)}
        warned = [r for r, (first, second) in first_rows.items() if first > second]
        fits = results.rows.query("method == @name and condition == @setting.condition")
        assert list(fits["n_warnings"]) == [r in warned for r in first_rows]
        assert (
            f"<td>{len(warned)}</td><td>RuntimeWarning: &lt;careful&gt;</td><td><code "
            f'class="command">rmbc replay {name} SideNoise3 {setting.condition} {warned[0]} '
        ) in page


def test_the_users_method_leads_every_table_below_a_first_figure(swept):
    results, page = swept
    assert page.index("<img") < page.index("<table")
    for table in study_tables(results)[1:]:
        for lines in table.blocks[0].sections.values():
            assert [line.highlighted for line in lines[:3]] == [True, True, False]
    assert re.search(r'Source hash.*\n.*<tr class="yours">\n<td>loud', page)


def test_the_report_does_not_contradict_itself(swept):
    results, page = swept
    assert "taken from the frozen run" in page
    assert "loses" in page
    alone = "nothing is compared"
    assert alone not in page
    name = results.custom_methods[0]
    by_itself = replace(
        results, record=results.record | {"methods": {name: results.record["methods"][name]}}
    )
    assert alone in custom_win_losses(by_itself)[0].sentence  # so the check above can fail
    for value in (10, 1000):
        assert f"loud (eigenvalue_ratio_of_the_fit = {value})" in findings(results, [])
