"""Workbooks and Parquet files, and the limits on size."""

import datetime
import os
import zipfile
from decimal import Decimal

import pytest
from numpy import nan
from numpy.testing import assert_equal

from jaxpoly._errors import JaxpolyWarning
from jaxpoly._files.read.tables import read_table

DAY = datetime.date(2012, 1, 1)


def test_workbook(save_workbook):
    rows = [["Title"], [], [None, "day", " a ", "b"], [None, DAY, 1.234, "2,5"], [None, DAY, -1e-7]]
    table = read_table(save_workbook(rows))
    assert_equal(table.columns, {"a": [1.234, -1e-7], "b": [2.5, nan]})
    assert table.skipped == {"day": "date"}


@pytest.mark.parametrize(
    ("cell", "message"),
    [("oops", "row 3: column 'a' has 'oops'"), ("=A2*2", "A3 has no saved result"), (DAY, "2012")],
)
def test_bad_workbook_cell(save_workbook, cell, message):
    with pytest.raises(ValueError, match=message):
        read_table(save_workbook([["a"], [1], [cell], [2]]))


def test_formulas_give_their_saved_results(save_workbook, tmp_path):
    path = tmp_path / "calculated.xlsx"
    source = save_workbook([["a"], [1], ["=A2*2"]])
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            new.writestr(name, content.replace(b"<v />", b"<v>2</v>"))
    assert_equal(read_table(path).columns, {"a": [1, 2]})


def test_choice_of_sheet_is_reported(save_workbook):
    with pytest.warns(JaxpolyWarning, match="3 sheets with content; read 'Sheet2'"):
        table = read_table(save_workbook([], [["Cover"]], [["a"], [1]], [["b"], [2]]))
    assert_equal(table.columns, {"a": [1]})


def test_parquet(tmp_path):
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


def test_zip_bomb(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(20 * 2**20))
    with pytest.raises(ValueError, match="unpacks to 20 MiB"):
        read_table(tmp_path / "t.xlsx")


def test_huge_file(save):
    path = save("a\n1\n")
    os.truncate(path, 3 * 2**30)
    with pytest.raises(ValueError, match="limit is 2,048 MiB"):
        read_table(path)


@pytest.mark.parametrize("cell", ["1,", "x" * 200], ids=["wide", "long"])
def test_huge_line(save, cell):
    with pytest.raises(ValueError, match="line 1 is too long"):
        read_table(save(cell * 40_000))
