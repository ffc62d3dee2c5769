"""Ordinary files that are easy to misread."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from support import blobs

from rmbc.cli import main
from rmbc.io.columns import select_features
from rmbc.io.files import UserError
from rmbc.io.table import read_table
from rmbc.study import generate

BASE = pd.DataFrame(blobs(90)[0].round(2), columns=["a", "b"])


def features(table, **writing):
    table.to_csv("t.csv", index=False, **writing)
    return select_features(read_table(Path("t.csv")), None, None, True)


@pytest.mark.parametrize("mark", ".,")
def test_a_limit_is_read_as_its_number_and_counted(in_tmp, mark):
    cells = [text.replace(".", mark) for text in ["<0.5", "< 0.5", "≤0.25", ">=2400", "7.5"] * 18]
    bands = ["<18", "18-65", ">65"] * 30
    found = features(BASE.assign(**{"<5": cells}, age=bands), sep=";", decimal=mark)
    assert found.values[:5, 2].tolist() == [0.5, 0.5, 0.25, 2400, 7.5]
    assert found.unused == {"age": "text"}
    assert found.notes[0].endswith("their limit: 72 in <5.")


def test_codes_are_missing_in_the_fit_in_its_predictions_and_in_a_study(in_tmp, capsys):
    table = BASE.astype(object).assign(kind=np.arange(90) // 30)
    table.loc[[3, 4], "a"], table.loc[[5, 6], "b"] = ["-999.00", 99], ["no answer", " -999"]
    table.to_csv("t.csv", index=False)
    words = "--missing", "-999,99", "--missing", "no answer", "--truth", "kind"
    assert main(["fit", "t.csv", "-o", "out", *words]) == 0
    assert main(["predict", "out", "t.csv", "-o", "again"]) == 0
    assert capsys.readouterr().out.count("-999 were read as missing: 1 in a, 1 in b.") == 2
    for folder in ("out", "again"):
        rows = pd.read_csv(f"{folder}/rows.csv", dtype=str)
        assert rows.loc[3:6, "outlier"].tolist() == ["0"] * 4
        assert rows.loc[3, "a"] == "-999.00"

    scenario = {"file": "t.csv", "label": "kind", "skip_incomplete": True}
    scenario["missing"] = [99, -999, "no answer"]
    Path("s.yaml").write_text(json.dumps({"scenarios": {"T": scenario}}))
    X = generate("T", "clean", 1, study="s.yaml").X
    np.testing.assert_array_equal(X, BASE.drop([3, 4, 5, 6]))


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("date", 44199 + 3 * np.arange(90), "date"),
        ("OrderDate", 44199.25 + 3 * np.arange(90), "date"),
        ("mandate", 44199 + 3 * np.arange(90), None),
        ("day", 3 * np.arange(90), None),
        ("rank", [""] * 60 + list(np.random.default_rng(0).permutation(30) + 1), None),
        ("patient", [""] * 3 + list(np.random.default_rng(0).permutation(87) + 1), "identifier"),
    ],
)
def test_day_numbers_are_dates_and_a_sparse_rank_is_a_measurement(in_tmp, name, cells, reason):
    assert features(BASE.assign(**{name: cells})).unused.get(name) == reason


def test_parquet_is_read_by_its_schema(in_tmp):
    frame = BASE.astype("float32").assign(
        postcode=pd.Categorical(["10115", "80331"] * 45), grade=pd.Categorical([1, 2, 3] * 30)
    )
    table = pa.Table.from_pandas(frame.set_axis(pd.Index(np.arange(90) ** 2, name="patient")))
    table = table.append_column("until", pa.array([3_000_000, None] * 45, pa.date32()))
    parquet.write_table(table.append_column("at", pa.array([10**15] * 90, pa.timestamp("ms"))), "t")
    read = read_table(Path("t"))
    found = select_features(read, None, None, False)
    np.testing.assert_array_equal(found.values, BASE)
    assert list(found.unused.values()) == ["category", "category", "index", "date", "date"]
    assert read.columns[-2][:2].tolist() == ["10183-09-21", ""]


def test_a_formula_without_a_value_is_explained(in_tmp, capsys):
    book = openpyxl.Workbook()
    for i, row in enumerate([["a", "b"], *BASE.to_numpy().tolist()], start=1):
        book.active.append([*row, "c" if i == 1 else f"=A{i}*2" if i > 88 else i % 7])
    book.save("t.xlsx")
    assert main(["fit", "t.xlsx", "-k", "3", "--method", "rmbc"]) == 1
    assert (
        "no stored value were read as missing: 3, the first in cell C89" in capsys.readouterr().err
    )


def test_a_long_field_is_read_and_an_unclosed_quote_is_not(in_tmp):
    limit, essay = csv.field_size_limit(), "word; and,\n" * 120_000
    BASE.assign(note=[essay] + ["x"] * 89).to_csv("t.csv", index=False, sep=";")
    assert read_table(Path("t.csv")).columns[2][0] == essay
    assert csv.field_size_limit() == limit
    lines = BASE.assign(note="x").to_csv(index=False, sep=";").splitlines()
    lines[40] = lines[40].replace("x", '"x')
    Path("t.csv").write_text("\n".join(lines))
    with pytest.raises(UserError, match="Line 41 has an unclosed quote"):
        read_table(Path("t.csv"))


@pytest.mark.parametrize(
    ("encoding", "text"), [("shift_jis", "東京　、支店"), ("cp1250", "Ťažký ťah")]
)
def test_the_numbers_of_any_code_page_are_read(in_tmp, encoding, text):
    found = features(BASE.assign(**{text: text}), encoding=encoding)
    np.testing.assert_array_equal(found.values, BASE)
    assert "set --encoding" in read_table(Path("t.csv")).notes[0]
    assert read_table(Path("t.csv"), encoding=encoding).names[2] == text


@pytest.mark.parametrize("unit", [" mm", "mm", "g", " °C", " km/h", "\u00a0µg/dl", " m²"])
@pytest.mark.parametrize("mark", ".,")
def test_numbers_with_a_unit_are_read_as_the_plain_ones(in_tmp, unit, mark):
    cells = [f"{x}{unit}".replace(".", mark) for x in BASE["b"][:-1]]
    found = features(BASE.assign(b=[*cells, "NA"]), sep=";", decimal=mark)
    np.testing.assert_array_equal(found.values[:, 1], [*BASE["b"][:-1], np.nan])
    assert found.units == {"b": unit.strip().lower()}


@pytest.mark.parametrize(
    "names",
    [
        ["1st", "3rd", "3rd"],
        ["1A", "2A", "1B"],
        ["1 Elm", "2 Oak", "3 Ash"],
        ["2020Q1", "2020Q2", "2020Q3"],
    ],
)
def test_names_that_begin_with_a_number_are_text(in_tmp, names):
    assert features(BASE.assign(c=names * 30)).unused == {"c": "text"}


@pytest.mark.parametrize(("odd", "said"), [("4 cm", "cm on line 4"), ("900", "no unit on line 4")])
def test_two_units_in_a_column_are_refused(in_tmp, odd, said):
    assert features(
        BASE.assign(c=["1 year", "2 years", "5 Years", "7 years", "0", "-999"] * 15)
    ).names == ["a", "b", "c"]
    with pytest.raises(UserError, match=f"'c' has mm on line 2 and {said}"):
        features(BASE.assign(c=["39 mm", "41 mm", odd] * 30))


@pytest.mark.parametrize(("one", "other"), [("mW", "MW"), ("Gb", "GB"), ("mPa", "MPa")])
def test_units_that_differ_only_in_case_are_two_units(in_tmp, one, other):
    with pytest.raises(UserError, match="Convert it to one unit"):
        features(BASE.assign(c=[f"39 {one}", f"41 {one}", f"4 {other}"] * 30))


@pytest.mark.parametrize(
    ("fitted", "same", "other"), [("{} mm", "{}mm", "{} cm"), ("${}", "{} USD", "€{}")]
)
def test_new_rows_in_another_unit_are_refused(in_tmp, capsys, fitted, same, other):
    for name, form in {"t": fitted, "same": same, "plain": "{}", "other": other}.items():
        BASE.assign(b=BASE["b"].abs().map(form.format)).to_csv(f"{name}.csv", index=False)
    assert main(["fit", "t.csv", "-k", "3", "-o", "out"]) == 0
    assert [main(["predict", "out", f"{name}.csv"]) for name in ("same", "plain")] == [0, 0]
    assert main(["predict", "out", "other.csv"]) != 0
    assert "Column 'b' is in" in capsys.readouterr().err


def test_a_class_that_is_coded_as_a_number_is_not_fitted(in_tmp):
    codes = np.arange(90) % 3
    coded = {"class": codes, "true_label": codes - 1, "Target": codes + 0.0, "ageGroup": codes}
    measured = {"class_size": codes + 20, "sales_target": 7 * np.arange(90), "subclass": codes}
    found = features(BASE.assign(**coded, **measured))
    assert found.unused == dict.fromkeys(coded, "class")


def test_a_zero_byte_is_named_with_its_line(in_tmp):
    Path("t.csv").write_text(BASE.to_csv(index=False).replace("\n", "\n\0", 2).replace("\0", "", 1))
    with pytest.raises(UserError, match="line 3 has a zero byte"):
        read_table(Path("t.csv"))


def test_a_warning_about_standardised_columns_names_the_value_in_the_file(in_tmp, capsys):
    BASE.assign(a=np.where(np.arange(90) % 9, BASE["a"], -999)).to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "-k", "3", "--method", "rmbc"]) == 0
    said = capsys.readouterr().out
    assert "The value -999 lies far outside" in said
    assert set(re.findall(r"[Tt]he value (-?[\d.]*\d)", said)) == {"-999"}
