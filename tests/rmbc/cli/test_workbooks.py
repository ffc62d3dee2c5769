"""A workbook, its export to CSV and a Parquet file are read alike, within the limits."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from pyarrow import parquet

from rmbc.cli import main
from rmbc.io import source
from rmbc.io.cells import is_missing, to_number
from rmbc.io.columns import select_features, without_codes
from rmbc.io.files import UserError
from rmbc.io.table import read_table

pytestmark = pytest.mark.usefixtures("in_tmp")
RNG = np.random.default_rng(0)
SHARES = np.r_[RNG.normal(0.15, 0.01, 60), RNG.normal(0.3, 0.01, 40)].round(3)
OTHER, CODES = RNG.normal(50, 5, 100).round(1), RNG.integers(1000, 9999, 100)


def save(name, rows, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, number_format in zip(book.active.columns, formats, strict=False):
        for cell in column[1:]:
            cell.number_format = number_format
    book.save(name)
    return book


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((text, -3.44) for text in ("(3.44)", "3.44-", "($3.44)", "$ (3.44)", "(3.44%)")),
        *((text, -3.44) for text in ("(3.44)%", "3.44- €", "-$3.44", "$-3.44", "(3.44 €)")),
        ("(1,234.5)", -1234.5),
        (" $ -   ", 0),
        *((text, np.nan) for text in ("(3.44", "3.44)", "-3.44-", "(-3)", "3-4")),
    ],
)
def test_negative_numbers_as_accounts_write_them(cell, value):
    np.testing.assert_equal(to_number(cell, "."), value)


def test_a_spreadsheets_error_values_are_missing():
    errors = "#DIV/0!", "#VALUE!", "#NAME?", "#N/A", "#WERT!", "#NV", "#¡VALOR!", "Err:502"
    assert all(map(is_missing, errors))
    assert not any(map(is_missing, ("#12", "#red", "Error", "#1!")))


@pytest.mark.parametrize(
    ("value", "number_format", "shown"),
    [
        (0.125, "0.0%", "12.5%"),
        (0.07, "0%", "7%"),
        (-1.5, "[Red]0.00%;(0.00%)", "-150%"),
        (12.5, '0.0"%"', "12.5"),
        (12.5, r"0.0\%", "12.5"),
        (1234, "00000", "01234"),
        (12345678, r"000\-00\-0000", "012-34-5678"),
        (5551234567, r"(###) 000\-0000", "(555) 123-4567"),
        (1234, "#,##0", "1234"),
        (1234, "# ##0", "1234"),
        (1234500, "#,##0,", "1234.500"),
        (3.5, "00.0", "3.5"),
    ],
)
def test_a_cell_is_read_as_the_sheet_shows_it(value, number_format, shown):
    save("t.xlsx", [["a", "b"], *[[value, 1.5]] * 3], [number_format])
    assert read_table(Path("t.xlsx")).columns[0][0] == shown


@pytest.fixture
def tables():
    rows = zip(OTHER, SHARES, CODES.tolist(), strict=True)
    save("book.xlsx", [["a", "share", "zip"], *rows], ["General", "0.0%", "00000"])
    plain = pd.DataFrame({"a": OTHER, "share": SHARES, "zip": [f"{x:05}" for x in CODES]})
    plain.to_csv("fractions.csv", index=False)
    plain.assign(share=[f"{x:.1%}" for x in SHARES]).to_csv("export.csv", index=False)
    plain.assign(share=100 * SHARES).to_csv("hundreds.csv", index=False)
    return ["book.xlsx", "export.csv", "fractions.csv", "hundreds.csv"]


def test_a_workbook_and_its_export_give_one_fit(tables):
    for name in tables[:2]:
        assert main(["fit", name, "-k", "2", "--method", "rmbc"]) == 0
    book, export = (Path(f"{n}-rmbc/parameters.json").read_text() for n in ("book", "export"))
    assert book == export
    assert json.loads(book)["columns"] == ["a", "share"]


# A fit to the fractions is what versions up to 1.3.0 stored for the workbook.
@pytest.mark.parametrize("options", [[], ["--log", "share"]])
@pytest.mark.parametrize("fitted", ["book.xlsx", "fractions.csv", "hundreds.csv"])
def test_a_fit_predicts_percentages_however_they_are_written(tables, fitted, options):
    assert main(["fit", fitted, "-k", "2", "--method", "robust", "--out", "fit", *options]) == 0
    labels = pd.read_csv("fit/rows.csv")["cluster"]
    for name in tables if fitted == "book.xlsx" else tables[:2]:
        assert main(["predict", "fit", name, "--out", "new"]) == 0
        assert pd.read_csv("new/rows.csv")["cluster"].equals(labels)


def test_cells_that_lack_their_columns_percent_format_are_on_its_scale():
    book = save("t.xlsx", [["share", "a"], *zip([-999, *SHARES[1:]], OTHER, strict=True)], ["0%"])
    for cell in book.active["A"][-10:]:
        cell.number_format = "General"
    book.save("t.xlsx")
    table = without_codes(read_table(Path("t.xlsx")), ["-999"], None)
    features = select_features(table, None, None, True)
    np.testing.assert_allclose(features.values[:, 0], [np.nan, *100 * SHARES[1:]])
    assert features.notes[0].endswith("10 in share.")


def test_two_currencies_in_a_workbooks_column_are_refused():
    book = save("t.xlsx", [["price"], *zip(OTHER)], ["#,##0.00\\ [$€-407]"])
    assert read_table(Path("t.xlsx")).columns[0][0] == str(OTHER[0])
    book.active["A9"].number_format = '"$"#,##0.00'
    book.save("t.xlsx")
    with pytest.raises(UserError, match=r"€ on line 2 and \$ on line 9"):
        select_features(read_table(Path("t.xlsx")), None, None, True)


def test_hidden_rows_and_columns_get_a_note():
    book = save("t.xlsx", [["a", "b"], *zip(OTHER, SHARES, strict=True)])
    assert read_table(Path("t.xlsx")).notes == []
    book.active.row_dimensions[5].hidden = book.active.column_dimensions["B"].hidden = True
    book.save("t.xlsx")
    assert read_table(Path("t.xlsx")).notes == [
        "The sheet's hidden columns and rows were read too."
    ]


def rewritten(name, change):
    with zipfile.ZipFile(io.BytesIO(Path(name).read_bytes())) as old:
        members = {member: old.read(member) for member in old.namelist()}
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as new:
        for member, content in members.items():
            new.writestr(member, change(content))


def test_a_kind_of_workbook_that_is_not_read_is_named():
    save("t.xlsx", [["a"], [1.5]])
    usual = b"schemas.openxmlformats.org/officeDocument/2006/"
    rewritten("t.xlsx", lambda xml: xml.replace(usual, b"purl.oclc.org/ooxml/officeDocument/"))
    Path("t.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(500))
    with zipfile.ZipFile("t.ods", "w") as archive:
        archive.writestr("content.xml", "")
    for name, kind in {"t.xlsx": "Strict", "t.xls": r"old \.xls", "t.ods": "OpenDocument"}.items():
        with pytest.raises(UserError, match=f"{kind}.*Save it as"):
            read_table(Path(name))


LONG = "x" * 100_000
INLINE, SHARED = b't="inlineStr"><is><t>SHORT</t></is>', b't="s"><v>0</v>'
PART = f'<Override PartName="/xl/strings.xml" ContentType="{SHARED_STRINGS}"/></Types>'.encode()


def write_bomb(kind):
    if kind == "workbook":
        save("t", [["SHORT"]] * 1000)
        rewritten("t", lambda xml: xml.replace(INLINE, SHARED).replace(b"</Types>", PART))
        with zipfile.ZipFile("t", "a", zipfile.ZIP_DEFLATED) as archive:
            strings = f'<sst xmlns="{SHEET_MAIN_NS}"><si><t>{LONG}</t></si></sst>'
            return archive.writestr("xl/strings.xml", strings)
    column, options = pa.array([LONG] * 1000), {}
    if kind == "differences":
        options = {"use_dictionary": False, "column_encoding": {"a": "DELTA_BYTE_ARRAY"}}
    column = {
        "category": column.dictionary_encode(),
        "list": pa.ListArray.from_arrays([0, 1000], column),
        "fixed": column.cast(pa.binary(len(LONG))),
    }.get(kind, column)
    return parquet.write_table(pa.table({"a": column}), "t", compression="zstd", **options)


@pytest.mark.parametrize("kind", ["workbook", "text", "category", "list", "fixed", "differences"])
def test_a_long_text_that_many_cells_share_counts_for_each(kind, monkeypatch):
    write_bomb(kind)
    assert Path("t").stat().st_size < 200_000
    monkeypatch.setattr(source, "MAX_BYTES", 10_000_000)
    with pytest.raises(UserError, match="unpacked, is above the limit"):
        read_table(Path("t"))
