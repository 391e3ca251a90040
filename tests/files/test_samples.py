"""Samples are written exactly, as they come."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_equal

from jaxpoly._files.read.tables import read_table
from jaxpoly._files.write.column import Column
from jaxpoly._files.write.samples import write_samples

LABELS = ("none", "=1+1", "1-2", 'größe, "XL"')
MIXED = [
    Column("σ"),
    Column("n", True),
    Column("=a", True, LABELS),
    Column("b", True, (False, True)),
]
DRAWS = np.array([[0.1 + 0.2, 3, 1, 0], [-2.5, 0, 0, 1], [1e-30, 7, 2, 1], [4, 1, 3, 0]])
GIVEN_BACK = [
    (0.1 + 0.2, 3, "=1+1", False),
    (-2.5, 0, "none", True),
    (1e-30, 7, "1-2", True),
    (4.0, 1, 'größe, "XL"', False),
]


def test_csv_goes_to_standard_output(capfd):
    batches = [np.array([[0.1, 3, 2]]), np.empty((0, 3)), np.array([[-np.inf, 1e20, 1 / 3]])]
    write_samples(None, [Column("x"), Column("=n", True), Column('a,"b"')], batches, 2)
    assert capfd.readouterr().out == (
        'x,"\'=n","a,""b"""\n0.1,3,2.0\n-inf,100000000000000000000,0.3333333333333333\n'
    )


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".npy"])
def test_numbers_come_back_exactly(tmp_path, suffix):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 3)) * 10.0 ** rng.integers(-300, 300, (500, 3))
    x[:, 1] = rng.poisson(4, 500)
    path = tmp_path / f"x{suffix}"
    batches = np.array_split(np.asfortranarray(x), 7)
    write_samples(path, [Column("a"), Column("b", True), Column("c")], batches, 500)
    if suffix == ".npy":
        assert_equal(np.load(path), x)
    else:
        assert_equal(read_table(path).columns, dict(zip("abc", x.T, strict=True)))


def test_labels_in_csv_are_kept_from_becoming_formulas_or_dates(capfd):
    write_samples(None, MIXED, [DRAWS], 4)
    assert capfd.readouterr().out.splitlines()[1:] == [
        '0.30000000000000004,3,"\'=1+1",False',
        "-2.5,0,none,True",
        '1e-30,7,"\'1-2",True',
        '4.0,1,"größe, ""XL""",False',
    ]


def test_labels_in_a_workbook_are_text(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_samples(tmp_path / "x.xlsx", MIXED, [DRAWS], 4)
    sheet = openpyxl.load_workbook(tmp_path / "x.xlsx").active
    assert list(sheet.values) == [("σ", "n", "=a", "b"), *GIVEN_BACK]
    assert [{cell.data_type for cell in column[1:]} for column in sheet.columns] == [
        *map(set, "nnsb")
    ]
    assert sheet["C1"].data_type == "s"


def test_labels_in_parquet_keep_their_order(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    write_samples(tmp_path / "x.parquet", MIXED, [DRAWS], 4)
    table = parquet.read_table(tmp_path / "x.parquet")
    assert [tuple(row.values()) for row in table.to_pylist()] == GIVEN_BACK
    assert [str(table[name].type) for name in "σnb"] == ["double", "int64", "bool"]
    assert table["=a"].type.ordered and tuple(table["=a"].chunk(0).dictionary.to_pylist()) == LABELS


def test_labels_make_a_numpy_file_one_of_records(tmp_path):
    write_samples(tmp_path / "x.npy", MIXED, [DRAWS[:1], DRAWS[1:]], 4)
    records = np.load(tmp_path / "x.npy")
    assert (records.dtype.names, records.tolist()) == (("σ", "n", "=a", "b"), GIVEN_BACK)
    assert [records[name].dtype.kind for name in records.dtype.names] == list("fiUb")


ODD_NAMES = [
    *["=1+1", "+a", "-a", "@a", "a,b", 'a"b', "$a", "$5", "a;b", "a\tb", "a\nb", " a ", "größe"],
    *["'a", "'=a", "0", "1.5", "1,5", "NA", "2020-01-01", "# a", "a:", "sep=;", "kg", "Total"],
]


@pytest.mark.parametrize("names", [ODD_NAMES, *([name] for name in ODD_NAMES)], ids=repr)
def test_names_come_back(tmp_path, names):
    path, x = tmp_path / "x.csv", np.full((2, len(names)), 1.234)
    write_samples(path, list(map(Column, names)), [x], 2)
    table = read_table(path)
    assert list(table.columns) == names
    assert_equal(table.columns[names[0]], [1.234, 1.234])


@pytest.mark.parametrize("name", ["1-2", "3/4", "MAR1", "SEPT2", "TRUE", "=1+1", "1e5", "5%"])
def test_names_that_a_spreadsheet_would_convert_stay_text(capfd, name):
    write_samples(None, [Column(name)], [], 0)
    assert capfd.readouterr().out == f'"\'{name}"\n'


@pytest.mark.parametrize(
    ("name", "column", "n", "message"),
    [
        ("x.parquet", Column("n", True), 1, "'n' has the count 1e.30"),
        ("x.xlsx", Column("n", True), 1, "'n' has the count 1e.30"),
        ("x.xlsx", Column("n"), 2**20, "holds 1,048,575 rows"),
        ("x.xlsx", Column("n", True, ("a\a",)), 1, "control characters"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_and_leaves_no_file(
    tmp_path, name, column, n, message
):
    with pytest.raises(ValueError, match=message):
        write_samples(tmp_path / name, [column], [np.array([[1e30]])], n)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_memory_does_not_grow_with_rows(tmp_path, suffix):
    batches = (np.ones((500, 4)) for _ in range(200))  # 3.2 MB in all
    tracemalloc.start()
    write_samples(tmp_path / f"x{suffix}", list(map(Column, "abcd")), batches, 100_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 500_000


def test_no_heavy_library_is_imported(tmp_path):
    script = """
import pathlib, sys, numpy as np
from jaxpoly._files.read import matrices, tables
from jaxpoly._files.write import samples
for name, absent in [("x.csv", {"pyarrow", "openpyxl"}), ("x.parquet", set())]:
    samples.write_samples(pathlib.Path(name), [samples.Column("a", True)], [np.ones((2, 1))], 2)
    tables.read_table(name)
    assert not (absent | {"jax", "pandas"}) & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
