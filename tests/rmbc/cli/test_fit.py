import csv
import json
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from support import blobs

from rmbc import RMBC, RobustMixture
from rmbc.cli import main, plots, tables
from rmbc.io import table
from rmbc.io.cells import to_number, to_numbers
from rmbc.io.columns import select_features
from rmbc.io.source import MAX_BYTES

X = blobs(90, outliers=4)[0].round(4)
CLEAN = "id,site,größe,depth\n" + "".join(
    f"{7 * i},Köln {i},{a},{b}\n" for i, (a, b) in enumerate(X)
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "German Excel": SEMICOLONS.replace("\n", "\r\n").encode("cp1252"),
    "Excel's hint": f"sep=;\n{SEMICOLONS}".encode(),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in SEMICOLONS.splitlines()
    ).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n", 5).encode(),
    "title": f"Survey of 2020, second leg\n\n{CLEAN}".encode(),
    "padded title": f"Survey,,,\n,,,\n{CLEAN}".encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "no header": "".join(f"{a},{b}\n" for a, b in X).encode(),
    "R's write.csv": (
        '"","a","b"\n' + "".join(f'"{3 * i}",{a},{b}\n' for i, (a, b) in enumerate(X))
    ).encode(),
    "R's write.table": (
        '"a" "b"\n' + "".join(f'"{3 * i}" {a} {b}\n' for i, (a, b) in enumerate(X))
    ).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_same_numbers(tmp_path, form):
    (tmp_path / "t.csv").write_bytes(SAVED[form])
    found = table.read_table(tmp_path / "t.csv")
    np.testing.assert_array_equal(select_features(found, None, None, False).values, X)
    if "site" in found.names:
        assert (found.names, found.columns[1][0]) == (["id", "site", "größe", "depth"], "Köln 0")


PAPERS = "-k", "3", "--method", "rmbc", "--no-standardise"


def fit(text, *options):
    Path("t.csv").write_text(text, encoding="utf-8")
    return main(["fit", "t.csv", *PAPERS, "--out", "out", *options])


def written(delimiter=","):
    with Path("out/rows.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def test_the_outputs_are_the_estimators(in_tmp, capsys):
    assert fit(SEMICOLONS) == 0
    model, rows = RMBC(3, random_state=0).fit(X), written(";")
    assert [int(row["cluster"]) for row in rows] == list(model.labels_)
    assert [row["outlier"] for row in rows[:5]] == ["1"] * 4 + ["0"]
    assert (rows[9]["id"], rows[9]["site"]) == ("63", "Köln 9")
    assert float(rows[9]["distance"].replace(",", ".")) ** 2 == pytest.approx(
        model.mahalanobis(X)[9].min(), rel=1e-4
    )
    np.testing.assert_allclose(
        json.loads(Path("out/parameters.json").read_bytes())["means"], model.means_
    )
    assert Path("out/plot.png").read_bytes().startswith(b"\x89PNG")
    assert (
        "used: größe, depth.\nCarried through: id (identifier), site (text)"
        in capsys.readouterr().out
    )


@pytest.mark.parametrize("method", ["refined", "tclust", "otrimle", "mclust"])
def test_standardised_parameters_are_in_the_files_units(in_tmp, method):
    data = blobs(300)[0] * [1, 1e5]
    assert (
        fit("a,b\n" + "".join(f"{a},{b}\n" for a, b in data), "--standardise", "--method", method)
        == 0
    )
    means = np.array(sorted(json.loads(Path("out/parameters.json").read_bytes())["means"]))
    np.testing.assert_allclose(means / [1, -1e5], [[0, 0], [10, 10], [20, 20]], atol=0.5)


def test_formulas_stay_text_and_no_column_is_overwritten(in_tmp):
    text = (
        CLEAN.replace("Köln 0", "=1+1")
        .replace("Köln 1,", "@x,")
        .replace("site", "cluster")
        .replace("depth", "-$d^")
    )
    assert fit(text, "--columns", "4") == 0
    rows = written()
    assert [row["cluster"] for row in rows[:2]] == ["'=1+1", "'@x"]
    assert [float(row["'-$d^"]) for row in rows] == list(X[:, 1])
    assert "rmbc_cluster" in rows[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(str(X[5, 1]), "oops"), "row 6 (line 7), column 'depth' has 'oops'"),
        (CLEAN.replace(str(X[0, 0]), ""), "row 1 (line 2), column 'größe' is missing"),
        (
            CLEAN.replace(f"{X[0, 0]},{X[0, 1]}", "NA,NA"),
            "row 1 (line 2), column 'größe' is missing",
        ),
        (CLEAN.replace(str(X[5, 1]), "1e999"), "not a finite number"),
        (CLEAN.replace(str(X[5, 1]), "1,5"), "Line 7 has 5 cells"),
        ("x,1.5\n" + "2.5,3.5\n" * 9, "--header yes"),
        ("a;b\n" + "1,234;5,678\n" * 9, "--decimal"),
        ("1,5\n2,25\n" * 9, "one number or two"),
        (CLEAN + ",Total,900,80\n", "Line 92 says 'Total'"),
        ("a,b\n", "no rows"),
        ("a,b\nx,y\nz,w\n", "No column holds"),
        ("a,b\n1.5,2\n2.5,1\n1.5,2\n", "Lower -k"),
    ],
)
def test_bad_input_is_explained_and_nothing_is_written(in_tmp, capsys, text, message):
    assert fit(text, "--method", "rmbc") == 1
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_incomplete_rows_can_be_written_back_unfitted(in_tmp, capsys):
    assert fit(CLEAN.replace(str(X[5, 1]), "NA"), "--skip-incomplete") == 0
    assert [i for i, row in enumerate(written()) if not row["cluster"]] == [5]
    assert "first on lines 7" in capsys.readouterr().out


def test_the_input_is_never_overwritten(in_tmp):
    Path("rows.csv").write_text(CLEAN, encoding="utf-8")
    assert main(["fit", "rows.csv", "-k", "3", "--out", "."]) == 1
    assert Path("rows.csv").read_text(encoding="utf-8") == CLEAN


def test_a_file_above_the_limit_is_refused_unread(in_tmp, capsys):
    with Path("big.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert main(["fit", "big.csv", "-k", "3"]) == 1
    assert "1 GiB" in capsys.readouterr().err


def run_on_clean(in_tmp, *words):
    Path("t.csv").write_text(CLEAN, encoding="utf-8")
    return main(["fit", "t.csv", *words])


@pytest.mark.parametrize("words", [[], ["-k", "auto"], ["-k", "2,3,4"], ["--method", "robust"]])
def test_without_one_number_the_clusters_are_counted(in_tmp, capsys, words):
    assert run_on_clean(in_tmp, *words) == 0
    assert "Number of clusters: 3, chosen among" in capsys.readouterr().out
    stored = json.loads(Path("t-robust/parameters.json").read_text(encoding="utf-8"))
    assert (stored["method"], len(stored["weights"])) == ("RobustMixture", 3)
    assert max(stored["criterion"], key=stored["criterion"].get) == "3"
    assert Path("t-robust/criterion.png").read_bytes().startswith(b"\x89PNG")
    assert run_on_clean(in_tmp, "-k", "2", "--method", "robust") == 0
    assert not Path("t-robust/criterion.png").exists()


def test_one_number_and_no_method_is_robustmixture(in_tmp, capsys):
    assert run_on_clean(in_tmp, "-k", "3") == 0
    output = capsys.readouterr().out
    assert output.startswith("RobustMixture on 90 rows")
    assert run_on_clean(in_tmp, "--method", "tclust") == 1
    assert "needs -k with one number" in capsys.readouterr().err


def test_standardising_sees_both_of_two_unequal_clusters_and_survives_a_spike(in_tmp):
    rng = np.random.default_rng(0)
    unequal = rng.normal(np.repeat([0, 50], [750, 250]))
    spike = rng.normal(size=1000) * (rng.random(1000) < 0.4)
    assert fit("a,b\n" + "".join(map("{},{}\n".format, unequal, spike)), "--standardise") == 0
    expected = [stats.mstats.winsorize(column, (0.1, 0.1)).std() for column in (unequal, spike)]
    scales = json.loads(Path("out/parameters.json").read_bytes())["scales"]
    np.testing.assert_allclose(scales, expected)


def test_excluded_columns_and_the_truth_are_carried_through_and_compared(in_tmp, capsys):
    classes = np.array(["7", "8", "9"])[np.arange(90) // 31]
    classes[10] = ""
    rows = (f"{a},{b},{a * b},{a - b},{known}\n" for (a, b), known in zip(X, classes, strict=True))
    words = "--exclude", "c", "--exclude", "4", "--truth", "kind"
    assert fit("a,b,c,d,kind\n" + "".join(rows), *words) == 0
    output, labels = capsys.readouterr().out, RMBC(3, random_state=0).fit_predict(X)
    assert "used: a, b.\nCarried through: kind (truth)." in output
    known = classes != ""
    assert f"have none: {adjusted_rand_score(classes[known], labels[known]):.3f}" in output
    counts = pd.crosstab(classes[known], labels[known])[[0, 1, 2, -1]]
    lines = [line.split() for line in output[output.index("\nkind ") + 1 :].splitlines()[:4]]
    assert lines[0] == ["kind", "0", "1", "2", "outlier"]
    assert lines[1:] == counts.reset_index().astype(str).to_numpy().tolist()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--exclude", "dept"], "--exclude: there is no column 'dept'. Choose from depth"),
        (["--truth", "9"], "--truth: there is no column '9'"),
        (["--exclude", "depth", "--truth", "größe"], "is left out"),
    ],
)
def test_a_wrong_choice_of_columns_is_named(in_tmp, capsys, words, message):
    assert fit(CLEAN, *words) == 1
    assert message in capsys.readouterr().err


def test_a_warning_names_the_files_column_and_the_commands_remedy(in_tmp, capsys):
    wide = np.c_[blobs()[0], np.random.default_rng(0).normal(0, 1e4, 300)]
    pd.DataFrame(wide, columns=["a", "b", "n_samples"]).to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", *PAPERS, "--method", "tclust"]) == 0
    [line] = [line for line in capsys.readouterr().out.splitlines() if "unlike scales" in line]
    assert line.startswith("Warning: The columns are on unlike scales: column 'n_samples' is")
    assert "Leave out --no-standardise, or use --method robust." in line


@pytest.mark.parametrize("mark", ".,")
def test_plain_numbers_are_read_as_by_the_whole_syntax(mark):
    rng = np.random.default_rng(0)
    for _ in range(5000):
        cell = "".join(rng.choice(list("0123456789+-eE.,"), rng.integers(6)))
        # The space sends a cell past the shortcut.
        np.testing.assert_equal(to_number(cell, mark), to_number(f" {cell}", mark), cell)


@pytest.mark.parametrize("mark", ".,")
def test_a_column_is_read_as_its_cells_are(mark):
    rng = np.random.default_rng(0)
    odd = ["inf", "nan", "1_0", "1e999", "1e-999", "\u0663", "0x1", "1 000", "0.1", "0,1", "-0"]
    drawn = ["".join(rng.choice(list("0123456789+-eE.,"), rng.integers(6))) for _ in range(3000)]
    for cell in odd + drawn:
        read = to_numbers(np.array(["7", cell], np.dtypes.StringDType()), mark)
        np.testing.assert_equal(read.tolist(), [7.0, to_number(f" {cell}", mark)], cell)


def test_a_table_of_many_blocks_comes_back_whole(in_tmp, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_ROWS", 7)
    monkeypatch.setattr(tables, "_BLOCK_ROWS", 11)
    lines = CLEAN.splitlines()
    lines[12], lines[60] = '77,"two\nlines",,1', "413,=A1,NA,2"
    assert fit("\n".join(lines), "--skip-incomplete") == 0
    found, kept = pd.read_csv("out/rows.csv"), np.delete(np.arange(len(X)), [11, 59])
    assert list(found["site"][[11, 59, 60]]) == ["two\nlines", "'=A1", "Köln 60"]
    assert list(found["cluster"].dropna().index) == list(kept)
    assert list(found["cluster"][kept]) == list(RMBC(3, random_state=0).fit(X[kept]).labels_)


BLOBS = pd.DataFrame(blobs(120, p=3)[0].round(2), columns=list("abc"))
BODY = BLOBS.to_csv(index=False, header=False)


def dollars(value):
    return f"(${-value:,.2f})" if value < 0 else f"${value:,.2f}"


AS_PEOPLE_HAVE_THEM = {
    "ids in two runs": BLOBS.assign(patient=np.r_[1001:1061, 2001:2061]).to_csv(index=False),
    "shuffled ids": BLOBS.assign(x=np.arange(120) * 7 % 120).to_csv(index=False),
    "sparse ids by name": BLOBS.assign(OrderNo=np.arange(120) ** 2).to_csv(index=False),
    "dates as digits": BLOBS.assign(day=20240101 + np.arange(120) % 9 * 100).to_csv(index=False),
    "percent and dollars": BLOBS.assign(
        a=BLOBS.a.map("{}%".format), b=BLOBS.b.map(dollars), c=BLOBS.c.map("USD {}".format)
    ).to_csv(index=False),
    "euros": "a;b;c\n" + BODY.replace(",", " €;").replace(".", ",").replace("\n", " %\n"),
    "savetxt": "# a b c\n" + BODY.replace(",", " "),
    "savetxt with commas": "# made by me, on Monday\n# a,b,c\n" + BODY,
    "comments above a header": "# three words here\n#\na b c\n" + BODY.replace(",", " "),
    "units": "a,b,c\nmm,,1/s\n" + BODY,
    "descriptions and units": "Title\na,b,c\nlength,mass,time\n[mm],(g),%\n" + BODY,
}


@pytest.mark.parametrize("form", AS_PEOPLE_HAVE_THEM)
def test_only_the_measurements_are_read(tmp_path, form):
    (tmp_path / "t.csv").write_text(AS_PEOPLE_HAVE_THEM[form], encoding="utf-8")
    features = select_features(table.read_table(tmp_path / "t.csv"), None, None, False)
    assert features.names == list("abc")
    np.testing.assert_array_equal(features.values, BLOBS)


def test_counts_are_no_identifiers_and_a_row_that_starts_with_a_hash_is_data(tmp_path):
    rng = np.random.default_rng(0)
    counts = {"age": rng.integers(18, 90, 120), "cost": np.sort(rng.choice(9999, 120, False))}
    given = pd.DataFrame({"#": ["#1", *map("r{}".format, range(119))], **counts, "room_no": 3})
    given.to_csv(tmp_path / "t.csv", index=False)
    features = select_features(table.read_table(tmp_path / "t.csv"), None, None, False)
    assert (features.names, len(features.values)) == (["age", "cost", "room_no"], 120)


def test_two_currencies_in_a_column_are_refused(in_tmp, capsys):
    assert fit("a,b\n" + "$1.5,2.5\n" * 5 + "£2.5,1.5\n") == 1
    assert "'a' has $ on line 2 and £ on line 7" in capsys.readouterr().err


def test_the_commands_own_output_gives_the_same_fit(in_tmp, capsys):
    assert fit(CLEAN) == 0
    for source, out in (("out", "second"), ("second", "third")):
        assert main(["fit", f"{source}/rows.csv", *PAPERS, "--out", out]) == 0
        first, again = (json.loads(Path(f, "parameters.json").read_text()) for f in ("out", out))
        assert again | {"carried_through": []} == first | {"carried_through": []}
    assert "rmbc_probability_2 (added by rmbc)" in capsys.readouterr().out


@pytest.mark.parametrize("extra", [{}, {"same": 1.5, "total": BLOBS.a + BLOBS.b}])
def test_rows_with_missing_cells_are_fitted_and_predicted(in_tmp, capsys, extra):
    given = BLOBS.assign(site="x", **extra)
    given.loc[::10, "c"], given.loc[5, given.columns != "site"] = np.nan, np.nan
    assert fit(given.to_csv(index=False), "--method", "robust") == 0
    output = capsys.readouterr().out
    assert output.startswith("RobustMixture on 119 rows")
    assert "Missing cells: 12 of" in output
    assert "Rows left out as empty: 1, first on lines 7" in output
    fitted = pd.read_csv("out/rows.csv").drop(5)
    assert adjusted_rand_score(fitted.index % 3, fitted["cluster"]) > 0.97
    assert main(["predict", "out", "t.csv", "--out", "again"]) == 0
    assert "Missing cells: 12 of" in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv("again/rows.csv").drop(5), fitted, atol=1e-4)


def test_too_many_columns_are_refused_and_a_slow_fit_is_announced(in_tmp, capsys, monkeypatch):
    np.savetxt("wide.txt", np.random.default_rng(0).normal(size=(9, 2001)), "%.3f")
    assert main(["fit", "wide.txt"]) == 1
    assert "2,001 columns, above the limit of 2,000. Choose fewer" in capsys.readouterr().err
    np.savetxt("wide.txt", np.random.default_rng(0).normal(size=(9, 1000)), "%.3f")
    monkeypatch.setattr(
        RobustMixture, "_fit_best_version", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    assert main(["fit", "wide.txt"]) == 130
    assert "With 1,000 columns, this fit may take" in capsys.readouterr().err


def test_parquet_is_read_or_its_extra_is_named(in_tmp, capsys, monkeypatch):
    Path("broken").write_bytes(b"PAR1\0\0PAR1")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pyarrow", None)
        assert main(["fit", "broken"]) == 1
    assert "rmbc[parquet]" in capsys.readouterr().err
    assert main(["fit", "broken"]) == 1
    assert "not a valid Parquet file" in capsys.readouterr().err
    given = BLOBS.mask(BLOBS.a[3] == BLOBS)
    given.assign(day=pd.Timestamp("2020-01-02"), site="x").sample(frac=1).sort_index().to_parquet(
        "t"
    )
    features = select_features(table.read_table(Path("t")), None, None, True)
    np.testing.assert_array_equal(features.values, given)


def test_the_picture_shows_the_columns_that_separate_the_clusters():
    means = np.zeros((3, 8))
    means[1, [4, 5]], means[2, 7] = 5, 9
    covariance = np.eye(8)
    covariance[4, 5] = covariance[5, 4] = 0.999
    covariance[0, 0] = 0
    chosen = plots.separating_columns(np.full(3, 1 / 3), means, np.array([covariance] * 3))
    assert chosen[:2] == [7, 4]
    assert 0 not in chosen


@pytest.mark.parametrize("words", [[], ["--method", "rmbc"]])
def test_the_right_number_of_clusters_finds_the_wines_whatever_their_units(in_tmp, words):
    wine = load_wine(as_frame=True)
    wine.data.to_csv("wine.csv", index=False)
    assert main(["fit", "wine.csv", "-k", "3", *words]) == 0
    rows = pd.read_csv(f"wine-{'rmbc' if words else 'robust'}/rows.csv")
    assert adjusted_rand_score(wine.target, rows["cluster"]) > (0.6 if words else 0.85)
