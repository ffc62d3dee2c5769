"""The commands keep the user's files, other tables' results and excluded columns safe."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, blobs

from rmbc.cli import main

pytestmark = pytest.mark.usefixtures("in_tmp")
RELEASED = ROOT / "tests/released"


def write(name, seed=0, **columns):
    Path(name).parent.mkdir(exist_ok=True)
    X, _ = blobs(90, outliers=4, seed=seed)
    pd.DataFrame({**columns, "a": X[:, 0], "b": X[:, 1]}).to_csv(name, index=False)


def fit(*words):
    return main(["fit", *words, "-k", "3", "--method", "rmbc"])


def test_a_users_file_is_named_or_left_alone(capsys):
    write("t.csv")
    Path("out").mkdir()
    for name in ("criterion.png", "report.html"):
        Path("out", name).write_text("mine")
    assert fit("t.csv", "--out", "out") != 0
    assert "out/report.html" in capsys.readouterr().err
    assert not Path("out/rows.csv").exists()
    for name in ("criterion.png", "report.html"):
        Path("out", name).rename(f"out/my {name}")
    assert fit("t.csv", "--out", "out") == fit("t.csv", "--out", "out") == 0
    assert {path.read_text() for path in Path("out").glob("my *")} == {"mine"}
    labelled = Path("out/rows.csv").read_bytes()
    assert main(["predict", "out/parameters.json", "t.csv", "--out", "out"]) != 0
    assert Path("out/rows.csv").read_bytes() == labelled


def test_another_table_of_the_same_name_does_not_replace_the_results(capsys):
    write("2023/data.csv")
    write("2024/data.csv", seed=1)
    assert fit("2023/data.csv") == 0
    first = Path("data-rmbc/rows.csv").read_bytes()
    assert fit("2024/data.csv") != 0
    assert "another table" in capsys.readouterr().err
    assert Path("data-rmbc/rows.csv").read_bytes() == first
    write("2023/data.csv", seed=2)  # corrected, and still the same table
    assert fit("2023/data.csv") == 0


def test_an_earlier_releases_fit_is_replaced():
    write("t.csv")
    shutil.copytree(RELEASED / "a8017ca/fit", "out")
    assert fit("t.csv", "--out", "out") == 0
    assert len(pd.read_csv("out/rows.csv")) == 90


def test_an_excluded_column_is_only_in_rows_csv(capsys):
    names, diagnoses = [f"Zora{i}x" for i in range(90)], ["gout", "mumps", "lupus"] * 30
    write("t.csv", patient=names, diagnosis=diagnoses)
    assert fit("t.csv", "--exclude", "patient,diagnosis", "--out", "out") == 0
    assert list(pd.read_csv("out/rows.csv")["patient"]) == names
    assert main(["predict", "out", "t.csv"]) == 0
    texts = [Path("out", n).read_text() for n in ("report.html", "clusters.csv", "parameters.json")]
    for text in (*texts, *capsys.readouterr()):
        assert not [word for word in (*names, "mumps", "lupus", "diagnosis") if word in text]


def test_diff_does_not_write_over_a_users_file(capsys):
    run = str(RELEASED / "format1/results")
    Path("notes.md").write_text("mine")
    assert main(["diff", run, run, "--out", "notes.md"]) != 0
    assert Path("notes.md").read_text() == "mine"
    assert (
        main(["diff", run, run, "--out", "d.md"]) == main(["diff", run, run, "--out", "d.md"]) == 0
    )
