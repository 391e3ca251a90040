"""Workbooks and Parquet files, and the limits on size."""

import datetime
import os
import re
import zipfile
from decimal import Decimal

import pytest
from numpy import nan
from numpy.testing import assert_equal

from jaxpoly._errors import JaxpolyWarning
from jaxpoly._files.read.rows import Options
from jaxpoly._files.read.tables import read_table

DAY = datetime.date(2012, 1, 1)


def test_a_workbook_keeps_its_numbers_and_skips_its_dates(save_workbook):
    rows = [["Title"], [], [None, "day", " a ", "b"], [None, DAY, 1.234, "2,5"], [None, DAY, -1e-7]]
    table = read_table(save_workbook(rows))
    assert_equal(table.columns, {"a": [1.234, -1e-7], "b": [2.5, nan]})
    assert table.skipped == {"day": "date"}


@pytest.mark.parametrize(
    ("cell", "message"),
    [("oops", "row 3: column 'a' has 'oops'"), ("=A2*2", "A3 has no saved result"), (DAY, "2012")],
)
def test_a_bad_cell_of_a_workbook_is_named(save_workbook, cell, message):
    with pytest.raises(ValueError, match=message):
        read_table(save_workbook([["a"], [1], [cell], [2]]))


@pytest.fixture
def save_formula(save_workbook, tmp_path):
    def save_with(result, *, asks_to_recalculate):
        path, source = tmp_path / "saved.xlsx", save_workbook([["a"], [1], ["=A2*2"]])
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                content = re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, old.read(name))
                flag = b'fullCalcOnLoad="%d"' % asks_to_recalculate
                new.writestr(name, content.replace(b'fullCalcOnLoad="1"', flag))
        return path

    return save_with


@pytest.mark.parametrize(("result", "asks"), [(2, False), (2, True), (0, False)])
def test_formulas_give_their_saved_results(save_formula, result, asks):
    path = save_formula(result, asks_to_recalculate=asks)
    assert_equal(read_table(path).columns, {"a": [1, result]})


def test_the_zero_that_xlsxwriter_saves_for_a_formula_is_refused(save_formula):
    with pytest.raises(ValueError, match="A3 has no saved result"):
        read_table(save_formula(0, asks_to_recalculate=True))


def test_a_sheet_can_be_chosen(save_workbook):
    path = save_workbook([["a"], [1]], [["b"], [2]])
    assert_equal(read_table(path, None, Options(sheet="sheet1")).columns, {"b": [2]})
    with pytest.raises(ValueError, match="no sheet 'Data', only 'Sheet', 'Sheet1'"):
        read_table(path, None, Options(sheet="Data"))


def test_choice_of_sheet_is_reported(save_workbook):
    with pytest.warns(JaxpolyWarning, match="3 sheets with content; read 'Sheet2'"):
        table = read_table(save_workbook([], [["Cover"]], [["a"], [1]], [["b"], [2]]))
    assert_equal(table.columns, {"a": [1]})


def test_parquet_columns_are_read_by_their_types(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    columns = {
        "n": [1, None],
        "day": [DAY, DAY],
        "price": [Decimal("0.3"), Decimal("1.1")],
        "sky": ["sun", "fog"],
        "typed": ["1.5", None],
        "gap": [None, None],
    }
    path = tmp_path / "t.parquet"
    parquet.write_table(arrow.table(columns), path)
    table = read_table(path)
    assert_equal(table.columns, {"n": [1, nan], "price": [0.3, 1.1], "typed": [1.5, nan]})
    assert table.skipped == {"day": "date", "sky": "text", "gap": "empty"}
    parquet.write_table(arrow.table({"x": [1.0, float("inf")]}), path)
    with pytest.raises(ValueError, match="row 2: column 'x' has inf"):
        read_table(path)


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.xls"])
def test_content_that_belies_the_extension(save, name):
    with pytest.raises(ValueError, match=rf"{name}:? cannot"):
        read_table(save("a,b\n1,2\n", name))


def test_a_zip_bomb_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(20 * 2**20))
    with pytest.raises(ValueError, match="unpacks to 20 MiB"):
        read_table(tmp_path / "t.xlsx")


def test_a_huge_file_is_refused(save):
    path = save("a\n1\n")
    os.truncate(path, 3 * 2**30)
    with pytest.raises(ValueError, match="limit is 2,048 MiB"):
        read_table(path)


@pytest.mark.parametrize("cell", ["1,", "x" * 200], ids=["wide", "long"])
def test_a_huge_line_is_refused(save, cell):
    with pytest.raises(ValueError, match="line 1 is too long"):
        read_table(save(cell * 40_000))
