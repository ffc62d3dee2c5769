import datetime
import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import blobs

from rmbc.cli import main
from rmbc.io.columns import select_features
from rmbc.io.files import UserError
from rmbc.io.source import STDIN
from rmbc.io.table import read_table

X = blobs(90, outliers=4)[0].round(3)
ROWS = [["site", "a", "b"], *([f"Köln {i}", a, b] for i, (a, b) in enumerate(X.tolist()))]
TEXT = "".join(",".join(map(str, row)) + "\n" for row in ROWS).encode()


def workbook(**sheets):
    book, stored = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(stored)
    return stored.getvalue()


def read(content, **options):
    Path("t").write_bytes(content)
    return read_table(Path("t"), **options)


def numbers(table, decimal=None):
    return select_features(table, None, decimal, False).values


FORMS = {
    "gzip": lambda: gzip.compress(TEXT),
    "gzip in two members": lambda: gzip.compress(TEXT[:99]) + gzip.compress(TEXT[99:]),
    "gzip of UTF-16": lambda: gzip.compress(TEXT.decode().encode("utf-16")),
    "workbook": lambda: workbook(data=ROWS),
    "numbers kept as text": lambda: workbook(data=[list(map(str, row)) for row in ROWS]),
    "after other sheets": lambda: workbook(empty=[], hidden=[[1, 2]] * 9, data=ROWS),
    "under a title, at C4": lambda: workbook(
        data=[["Survey"], [None, "second leg"], [], *([None, None, *row] for row in ROWS)]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table_from_a_file_and_from_a_pipe(in_tmp, monkeypatch, form):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS[form]())))
    for table in (read(FORMS[form]()), read_table(STDIN)):
        assert (table.names, table.columns[0][0]) == (["site", "a", "b"], "Köln 0")
        np.testing.assert_array_equal(numbers(table), X)


def test_a_cover_sheet_without_numbers_points_to_the_others(in_tmp):
    with pytest.raises(UserError, match=r"For another \(data\), set --sheet"):
        numbers(read(workbook(cover=[["Exported"], ["in July"]], data=ROWS)))


def test_a_sheet_is_chosen_by_name_or_number_and_the_default_is_named(in_tmp):
    content = workbook(first=ROWS[:10], Second=ROWS)
    assert read(content).notes == ["Read the sheet first. For another (Second), set --sheet."]
    for sheet in ("second", "2"):
        np.testing.assert_array_equal(numbers(read(content, sheet=sheet)), X)


def test_a_workbooks_numbers_survive_a_decimal_comma_and_dates_are_no_features(in_tmp):
    day = datetime.date(2020, 3, 1)
    content = workbook(data=[["day", "ok", "a"], [day, True, 1.234], [day, False, "2,5"]])
    table = read(content, decimal=",")
    assert [list(column) for column in table.columns[:2]] == [["2020-03-01"] * 2, ["TRUE", "FALSE"]]
    assert numbers(table, ",").tolist() == [[1.234], [2.5]]


def zipped(**members):
    stored = io.BytesIO()
    with zipfile.ZipFile(stored, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stored.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lambda: gzip.compress(TEXT)[:-20], {}, "cut short"),
        (lambda: workbook(data=ROWS)[:-50], {}, "not a valid .xlsx"),
        (lambda: zipped(table=TEXT), {}, "Unpack it"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(99), {}, "old .xls"),
        (lambda: workbook(data=[]), {}, "no rows"),
        (lambda: workbook(data=ROWS), {"sheet": "other"}, "Choose from data"),
        (lambda: TEXT, {"sheet": "1"}, "no sheets"),
    ],
)
def test_bad_input_is_explained(in_tmp, content, options, message):
    with pytest.raises(UserError, match=message):
        read(content(), **options)


@pytest.mark.parametrize(
    "content",
    [
        lambda: gzip.compress(TEXT * 100),
        lambda: workbook(data=[["x" * 30_000, i] for i in range(3)] + [[1.5, 2.5]] * 2000),
        lambda: workbook(data=[{"XFD": 1}] * 9),
    ],
)
def test_the_limit_holds_for_what_a_file_unpacks_to(in_tmp, monkeypatch, content):
    monkeypatch.setattr("rmbc.io.source.MAX_BYTES", 100_000)
    with pytest.raises(UserError, match="unpacked, is above the limit"):
        read(content())


@pytest.mark.parametrize(("name", "folder"), [("t.csv.gz", "t-robust"), ("-", "stdin-robust")])
def test_the_output_folder_has_the_tables_name(in_tmp, monkeypatch, name, folder):
    Path("t.csv.gz").write_bytes(gzip.compress(TEXT))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT)))
    assert main(["fit", name, "-k", "3"]) == 0
    assert len(Path(folder, "rows.csv").read_bytes().splitlines()) == 91
