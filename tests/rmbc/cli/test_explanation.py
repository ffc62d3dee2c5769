"""What `rmbc fit` and `rmbc predict` say about the clusters and the outliers."""

import json
import pickle
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from rmbc import RMBC, RobustMixture
from rmbc._findings import Finding, Remedy
from rmbc.cli import main, plots
from rmbc.cli.text import sensible_decimals, shown
from rmbc.mixture import Mixture

GROUPS = np.arange(240) % 3


def shops():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "shop": [f"S{i}" for i in range(240)],
            "rent": rng.normal(900, 30, 240).round(),
            "staff": (8 + 7 * GROUPS + rng.normal(size=240)).round(1),
            "area": (200 - 40 * GROUPS + rng.normal(0, 4, 240)).round(1),
            "kind": np.array(["kiosk", "store", "hall"])[GROUPS],
        }
    )
    table.loc[4, "area"] *= 100
    return table


def fit(table, *options, **writing):
    table.to_csv("t.csv", index=False, **writing)
    assert main(["fit", "t.csv", "-o", "out", *options]) == 0


def read(name, **options):
    return pd.read_csv(name, encoding="utf-8-sig", **options)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = [], "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_clusters_and_the_outlier_are_explained_everywhere(in_tmp, capsys):
    fit(shops())
    output, page = capsys.readouterr().out, Page("out/report.html")
    cut_off = f"cut-off for distance is {stats.chi(3).ppf(0.999):.2f}"
    for text in (output, page.text):
        assert re.search(r"line 6 \(S4\).*area is 1\d{4}(.0)?, expected 1[56]\d\.\d", text)
        assert "high area, low staff" in text
        assert cut_off in text
    assert re.search(r"centre of cluster .*\narea .*\nstaff .*\nrent .*\n\nkind ", output)
    assert page.tags.count("img") == 4
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)

    rows, clusters = read("out/rows.csv"), read("out/clusters.csv")
    assert list(rows.columns[11:14]) == ["nearest_cluster", "cause_1", "expected_1"]
    assert rows.loc[4, ["nearest_cluster", "cause_1"]].tolist() == [rows["cluster"][1], "area"]
    assert rows.loc[rows["cause_1"].notna(), "outlier"].all()
    regular = rows[rows["outlier"] == 0]
    assert regular["nearest_cluster"].tolist() == regular["cluster"].tolist()
    stored = json.loads(Path("out/parameters.json").read_text())
    np.testing.assert_allclose(clusters[stored["columns"]], stored["means"], rtol=1e-4)
    counts = pd.crosstab(rows["cluster"], rows["kind"]).drop(-1)
    assert clusters["kind=store"].tolist() == counts["store"].tolist()

    assert main(["predict", "out", "t.csv", "-o", "again"]) == 0
    assert cut_off in capsys.readouterr().out
    pd.testing.assert_frame_equal(read("again/rows.csv"), rows, atol=1e-5)


def test_names_and_cells_stay_text(in_tmp, capsys):
    name, cell = "=1+<script>$\\x$", "@<img src=x>\x1b[2J"
    table = shops().rename(columns={"area": name}).replace({"kiosk": cell, "S4": cell})
    fit(table, "-k", "3", "--method", "robust", sep=";", decimal=",")
    page = Page("out/report.html")
    assert "script" not in page.tags
    assert page.tags.count("img") == 3
    assert name in page.text
    assert "\x1b" not in capsys.readouterr().out
    rows, clusters = (read(f"out/{f}.csv", sep=";", decimal=",") for f in ("rows", "clusters"))
    assert rows.loc[4, "cause_1"] == f"'{name}"
    assert sorted(clusters[f"'{name}"].round(-1)) == [120, 160, 200]


def test_one_cluster_is_no_groups_and_an_input_called_clusters_survives(in_tmp, capsys):
    shops()[["rent"]].to_csv("clusters.csv", index=False)
    before = Path("clusters.csv").read_bytes()
    assert main(["fit", "clusters.csv", "-o", "."]) == 1
    assert main(["fit", "clusters.csv", "-o", "out"]) == 0
    assert "no separate groups were found" in capsys.readouterr().out
    assert Path("clusters.csv").read_bytes() == before
    assert len(read("out/clusters.csv")) == 1


@pytest.mark.parametrize("options", [[], ["--log", "net sales,2"]])
def test_log_is_chosen_or_given_stored_and_reported_in_the_files_units(in_tmp, capsys, options):
    rng = np.random.default_rng(0)
    sales = np.exp(rng.normal(3 + 3 * GROUPS, 0.3))
    table = pd.DataFrame({"net sales": sales, "a, b": sales * rng.lognormal(0, 0.3, 240)})
    table = table.assign(rent=shops()["rent"])
    table.loc[7, "a, b"] *= 100
    fit(table, *options)
    assert "Fitted on a logarithmic scale: net sales, a, b." in capsys.readouterr().out
    rows, clusters = read("out/rows.csv"), read("out/clusters.csv")
    np.testing.assert_allclose(sorted(clusters["net sales"]), np.exp([3, 6, 9]), rtol=0.1)
    assert rows.loc[7, "expected_1"] == pytest.approx(sales[7], rel=0.3)

    table.loc[0, "net sales"] = 0
    table.to_csv("new.csv", index=False)
    assert main(["predict", "out", "new.csv", "-o", "again"]) == 0
    assert read("again/rows.csv")["cluster"].tolist() == [-1, *rows["cluster"][1:]]
    (-table).to_csv("new.csv", index=False)
    assert main(["predict", "out", "new.csv"]) == (1 if options else 0)
    if options:
        assert "line 3, column 'net sales' has -" in capsys.readouterr().err
    else:
        assert read("new-predicted/rows.csv")["outlier"].all()
        fit(table, "-k", "3", "--no-log")
        assert "logarithmic" not in capsys.readouterr().out


def test_counts_with_zeros_are_fitted_as_log1p(in_tmp):
    counts = np.random.default_rng(0).poisson(np.array([1, 30, 900])[GROUPS, None], (240, 2))
    fit(pd.DataFrame(counts, columns=["a", "b"]), "--log", "a,b", "-k", "3", "--method", "robust")
    direct = RobustMixture(3, random_state=0).fit(np.log1p(counts))
    stored = json.loads(Path("out/parameters.json").read_text())
    assert stored["log"] == {"a": 1, "b": 1}
    np.testing.assert_allclose(stored["means"], direct.means_, rtol=1e-6)


@pytest.mark.parametrize(
    ("centres", "widths", "expected"),
    [
        ([5.456e-226, 1250.37], [1e-9, 310], ["0", "1250"]),
        ([-1e-17, 0.00123456], [1e-4, 2e-4], ["0.00000", "0.00123"]),
        ([2000000.512, 2000001.25], [0.1, 0.2], ["2000000.51", "2000001.25"]),
        ([1.23456e-12, 5e-12], [1e-13, 2e-13], ["1.23e-12", "5e-12"]),
    ],
)
def test_centres_have_sensible_digits(centres, widths, expected):
    [decimals] = sensible_decimals(np.c_[centres], np.c_[widths])
    assert [shown(centre, decimals) for centre in centres] == expected


def test_only_discrete_columns_are_jittered_and_values_stay_apart():
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(1, 7, 500), rng.normal(size=500)]
    moved = plots.jittered(X)
    assert len(np.unique(moved[:, 0])) == 500
    np.testing.assert_array_equal(np.c_[moved[:, 0].round(), moved[:, 1]], X)


def test_the_best_view_is_fishers():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(240, 5)) + rng.normal(0, 3, (3, 5))[GROUPS]) * [1, 10, 100, 1, 1]
    groups = [X[k::3] for k in range(3)]
    mixture = Mixture([1 / 3] * 3, [g.mean(0) for g in groups], [np.cov(g.T) for g in groups])
    ours = X @ plots.separating_directions(mixture)[0]
    theirs = LinearDiscriminantAnalysis().fit_transform(X, GROUPS)
    assert all(abs(stats.pearsonr(ours[:, j], theirs[:, j])[0]) > 0.999 for j in range(2))


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ([], "Give a smaller number of clusters with -k."),
        (["-k", "3"], "Lower -k."),
        (["-k", "3", "--method", "rmbc"], "Lower -k, or use --method robust."),
    ],
)
def test_the_advice_can_be_followed(in_tmp, capsys, monkeypatch, words, advice):
    remedies = Remedy.MORE_ITERATIONS, Remedy.LOWER_K, Remedy.GIVE_MEANS, Remedy.USE_ROBUST
    for method in (RMBC, RobustMixture):
        monkeypatch.setattr(method, "_checks", [lambda _: Finding("Odd n_components.", *remedies)])
    fit(shops(), *words)
    assert f"Warning: Odd n_components. {advice}\n" in capsys.readouterr().out


def test_python_is_told_to_raise_max_iter_only_if_there_is_one(monkeypatch):
    X = shops()[["staff", "area"]]
    monkeypatch.setattr("rmbc._robust.core.FINAL_STEPS", 1)
    monkeypatch.setattr("rmbc._robust.core.FINAL_TOLERANCE", -np.inf)
    with pytest.warns(UserWarning, match=r"iterations\. Check that"):
        RobustMixture(3).fit(X)
    with pytest.warns(UserWarning, match=r"iterations\. Raise max_iter, or check") as caught:
        RMBC(3, max_iter=1, tol=0).fit(X)
    assert str(pickle.loads(pickle.dumps(caught[0].message))) == str(caught[0].message)


def test_a_dirty_table_is_cleaned_explained_and_predicted_alike(in_tmp, capsys):
    rng, table = np.random.default_rng(1), shops()
    table["dose"] = (0.003 * 300.0**GROUPS * rng.lognormal(0, 0.3, 240)).round(5)
    table["rent per area"] = (table["rent"] / table["area"]).round(3)
    table.loc[10:29, "staff"] *= 10
    table.loc[40:45, ["rent", "staff"]] = -999
    table.loc[50, ["rent", "staff", "area", "dose"]] = 5000, 400, 900, 1e9
    fit(table, "-k", "3")
    output, page, rows = capsys.readouterr().out, Page("out/report.html"), read("out/rows.csv")
    for text in (output, page.text):
        assert "Fitted on a logarithmic scale: dose." in text
        assert "rent per area follows from rent, area, so" in text
        assert "-999 is taken for a missing one. Cells by column: rent 6, staff 6." in text
        assert re.search(r"Bad cells by column: staff 2[01], area 1", text)
        assert re.search(r"line 52 \(S50\).*outlying as a whole", text)
        assert re.search(r"dose\s*0\.00(29|30|31)", text)
    assert rows.loc[10:29, ["cluster", "cause_1"]].drop_duplicates().to_numpy().tolist() == [
        [-1, "staff"]
    ]
    assert not rows.loc[40:45, "outlier"].any()
    assert pd.crosstab(rows["nearest_cluster"], rows["kind"]).max().sum() >= 239
    clusters = read("out/clusters.csv")
    assert (clusters["rows"] + clusters["rows_with_bad_cells"]).sum() >= 237
    assert main(["predict", "out", "t.csv", "-o", "again"]) == 0
    assert "Bad cells by column: staff" in capsys.readouterr().out
    pd.testing.assert_frame_equal(read("again/rows.csv"), rows, rtol=1e-4, atol=1e-5)
