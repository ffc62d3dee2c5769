"""A factorial study: its statistics against plain computations, and what it writes."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import image
from scipy import stats
from support import ROOT, fits, run_study, study_in, write_study

from rmbc.study.analysis.comparison import Comparer, compare
from rmbc.study.analysis.factors import pooled_mean, with_factors
from rmbc.study.analysis.io import DATASET, read_run
from rmbc.study.analysis.results import Results
from rmbc.study.config.load import load_study
from rmbc.study.report import figure_style, figures
from rmbc.study.report.html import _write_tables, write_report
from rmbc.study.report.win_loss import custom_win_losses
from rmbc.study.types import BUILTIN_MEASURES, SECONDS

SWEEP = {"n": [40, 80], "noise_features": [0, 1], "separation": [1, 1.5, 2]}
CODE = """
def cut(X, at, k=None):
    return X[:, 0] > at
def size(dataset, result):
    return result.labels.mean()
"""


@pytest.fixture(scope="module")
def factorial(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("factorial"))
        methods = {
            "mine": {"function": "mine.py:cut", "sweep": {"at": [1, 2, 3]}},
            "base": {"function": "mine.py:cut", "params": {"at": 2.5, "k": "$K"}},
        }
        tables = {"measures": ["mcr", "design", "seconds"], "names": {"n": "rows & 5%"}}
        keys = {"tables": tables, "measures": {"design": "mine.py:size"}, "baseline": "base"}
        write_study(CODE, methods, sweep=SWEEP, **keys)
        keys = {"study": "s.yaml", "only_scenarios": "Two", "replications": 7}
        results = Results.of(*run_study(folder / "out", **keys))
        return results, write_report(results, 2)


def read(results, name):
    return pd.read_csv(results.study.folder / name)


def only(table, query):
    [row] = table.query(query).to_dict("records")
    return row


def test_every_csv_file_has_the_factors_and_they_are_not_read_as_measures(factorial):
    results, _ = factorial
    for name in ("replications.csv.gz", "summary.csv", "comparison.csv", "rivals.csv"):
        for row in read(results, name).drop_duplicates(["scenario", "method"]).itertuples():
            assert row.scenario.startswith(f"Two@n={row.factor_n}@")
            assert float(row.scenario.rpartition("=")[2]) == row.factor_separation
            assert row.method.partition("@at=")[2] == f"{row.factor_at:g}".replace("nan", "")
    assert not any("factor" in name for name in read_run(results.study.folder)[0])


def test_a_scenario_and_a_method_may_sweep_the_same_name(tmp_path):
    study = study_in(tmp_path, sweep={"n": [50]}, methods={"RMBC": {"sweep": {"n": ["a", 1]}}})
    table = pd.DataFrame({"scenario": ["SideNoise3@n=50"], "method": "RMBC@n=a"})
    assert dict(with_factors(study, table).iloc[0, 2:]) == {"factor_n": 50, "factor_method_n": "a"}


def test_marginal_means_the_overall_test_and_ranks_are_taken_by_replication(factorial):
    results, _ = factorial
    rows = read(results, "replications.csv.gz").query("method != 'truth'")
    means = rows.query("method == 'base' and factor_n == 80").groupby("replication")["mcr"].mean()
    marginal = read(results, "marginal_means.csv")
    cell = only(marginal, "method == 'base' and factor == 'n' and level == 80 and metric == 'mcr'")
    assert [cell["mean"], cell["mcse"]] == pytest.approx([means.mean(), stats.sem(means)])
    mcr = rows.pivot(index=DATASET, columns="method", values="mcr")
    gaps = (mcr["mine@at=1"] - mcr["base"]).round(9)
    cell = only(results.overall, "method == 'mine@at=1' and baseline == 'base' and metric == 'mcr'")
    test = stats.ttest_1samp(gaps.groupby("replication").mean(), 0)
    assert cell["p_value"] == pytest.approx(test.pvalue)
    assert (cell["n_better"], cell["n_worse"]) == ((gaps < 0).sum(), (gaps > 0).sum())
    ranks = results.ranks.query("metric == 'mcr'").set_index("method")["mean_rank"]
    expected = stats.rankdata(mcr.round(9), axis=1).mean(axis=0)
    assert list(ranks[mcr.columns]) == pytest.approx(expected)


def test_the_error_of_a_pooled_mean_is_right_with_unequal_replications():
    rng = np.random.default_rng(0)
    draws = [
        pooled_mean([(np.arange(10), each[:10]), (np.arange(40), each + rng.normal(size=40))])
        for each in rng.normal(size=(3000, 40))
    ]
    means, errors, _ = np.transpose(draws)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(means.std(), rel=0.05)


def test_each_measure_has_one_table_with_a_row_for_each_setting(factorial):
    results, _ = factorial
    folder = results.study.folder / "tables"
    head, _, *lines = [x for x in (folder / "mcr.md").read_text().splitlines() if x[:1] == "|"]
    assert head.startswith(r"| rows \& 5% | noise\_features | separation |")
    assert re.findall(r"(\w+)[^|]*<sup>ko", head) == ["mine"] * 3
    assert len(lines) == 12
    mean = results.summary.query("method == 'base' and metric == 'mcr'")["mean"].iloc[0]
    assert f"| {mean:.2f} ±" in lines[0].replace("*", "")
    assert lines[1].startswith("| 40 | 0 | 1.5 |")
    assert (folder / "mcr.tex").read_text().count(r"\begin{table}") == 1
    assert "| Factor separation | 1, 1.5, 2 |" in (folder / "design.md").read_text()
    assert (folder / "measure_design.md").exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_tables_and_figures_fit_the_pages_of_an_article(factorial):
    folder = factorial[0].study.folder
    tables = (rf"\input{{tables/{p.stem}}}\clearpage" for p in folder.glob("tables/*.tex"))
    pictures = (
        rf"\begin{{figure}}\includegraphics[width=\linewidth]{{figures/{p.name}}}\end{{figure}}"
        for p in folder.glob("figures/*.pdf")
    )
    (folder / "all.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
        + "".join([*tables, *pictures, r"\end{document}"])
    )
    command = ["pdflatex", "-halt-on-error", "all"]
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
    assert not re.search("Overfull|too large", finished.stdout)


def test_the_figures_of_a_sweep_are_no_taller_than_a_page_and_have_no_type_3_font(factorial):
    paths = list(factorial[0].study.folder.glob("figures/*.pdf"))
    assert {"nested_loop", "curves", "parameters", "seconds"} <= {path.stem for path in paths}
    for path in paths:
        assert b"Type3" not in path.read_bytes()
        height, width, _ = image.imread(path.with_suffix(".png")).shape
        assert height <= 9 / 7 * width


def test_many_panels_go_on_further_pages_and_each_method_looks_different():
    swept = {"class": "sklearn.cluster.KMeans", "sweep": {"tol": list(range(30))}}
    every = [measure.name for measure in BUILTIN_MEASURES[:7]]
    study = load_study(ROOT, {"methods": {"mine": swept}, "tables": {"measures": every}})
    rows, record = read_run(ROOT / "results" / "reference")
    results = Results.of(study, rows[rows["replication"] <= 2], record)
    pages = [plan for plan in figures.plans(results) if plan.name.startswith("spread")]
    assert [plan.name for plan in pages] == ["spread", "spread-2", "spread-3"]
    assert pages[0].draw().get_figheight() <= 9
    styles = [figure_style.style_of(results, name) for name in study.method_names]
    colours = [style["color"] for style in styles]
    assert colours.count(colours[0]) == 1
    assert len({tuple(style.values()) for style in styles}) == len(styles)


def test_the_report_has_no_leftovers_and_the_message_has_all_of_the_users_methods(factorial):
    results, message = factorial
    page = (results.study.folder / "report.html").read_text(encoding="utf-8")
    page = re.sub('src="data:[^"]*"', "", page)
    assert not re.search(r"Table \d|tuning|the paper|reproduced", page + message)
    assert page.index("Marginal means") < page.index("Undecided")
    for at in (1, 2, 3):
        assert re.search(rf"mine \(at = {at}\) +base +\d+ : \d+ +\d+ : \d+", message)


def test_bad_fits_do_not_hide_a_methods_losses(tmp_path):
    rng = np.random.default_rng(0)
    theirs = rng.uniform(1, 2, 20)
    ours = theirs + np.r_[np.full(3, -0.1), 90, rng.uniform(0.1, 0.2, 16)]
    rows = pd.concat([fits("mine", ours), fits("RMBC", theirs), fits("truth", theirs)])
    cell = only(compare(rows, "RMBC"), "method == 'mine'")
    assert (cell["verdict"], cell["typical_verdict"]) == ("undecided", "worse")
    assert (cell["n_better"], cell["n_worse"]) == (3, 17)
    assert cell["p_sign"] == pytest.approx(stats.binomtest(3, 20).pvalue)
    study = study_in(tmp_path, methods={"mine": {"class": "sklearn.cluster.KMeans"}})
    entries = {name: {"source": "run", "hardware": ""} for name in ("mine", "RMBC")}
    [win_loss] = custom_win_losses(Results.of(study, rows, {"methods": entries}))
    assert "it wins 0 and loses 1. It has 5.0 % bad fits, and RMBC 0.0 %" in win_loss.sentence


def test_a_difference_says_if_it_includes_fits_that_the_mean_leaves_out():
    results = Results.of(load_study(ROOT, {}), *read_run(ROOT / "results" / "reference"))
    key = ["scenario", "condition", "method", "metric"]
    both = results.summary.merge(results.comparison, on=key).query("n_left_out_x > 0")
    assert len(both) > 0
    assert (both["n_left_out_y"] >= both["n_left_out_x"]).all()
    assert not results.comparison.query("metric != 'kld'")["n_left_out"].any()


def test_times_are_summarised_but_tested_only_on_one_machine(factorial):
    results, _ = factorial
    [cell, *_] = results.summary.query("metric == 'seconds'").itertuples()
    times = results.rows.query("scenario == @cell.scenario and method == @cell.method")["seconds"]
    assert cell.mean == pytest.approx(times.mean())
    assert "seconds" not in results.ranked_metrics
    machines = {"base": "here", "mine@at=1": "here", "mine@at=2": "there"}
    comparer = Comparer(results.rows, [SECONDS], ["seconds"], machines=machines)
    assert set(comparer.by_setting(comparer.against("base"))["method"]) == {"mine@at=1"}


def test_pooled_means_mark_failed_fits_and_need_no_baseline(in_tmp):
    code = "def cut(X, top):\n    assert X[0, 0] < top\n    return X[:, 0] > 2"
    methods = {"mine": {"function": "mine.py:cut", "sweep": {"top": [2, 99]}}}
    methods["absent"] = {"function": "mine.py:cut", "params": {"top": 98}}
    write_study(code, methods, sweep={"n": [40, 80]}, baseline="absent", only_methods="mine")
    results = Results.of(*run_study("out", study="s.yaml", only_scenarios="Two", replications=8))
    assert set(results.failures["method"]) == {"mine@top=2"}
    _write_tables(results, Path("tables"))
    overall = Path("tables/overall.md").read_text()
    marked = {
        "2" in line.split("|")[1]
        for line in overall.splitlines()
        if "<sup>f" in line and "|" in line
    }
    assert marked == {True}
    assert "verdict" not in overall
    assert "<sup>f" in Path("tables/marginal_means.md").read_text()
