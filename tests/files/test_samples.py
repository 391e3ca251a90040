"""Samples are written exactly, as they come."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_equal

from jaxpoly._files.read.tables import read_table
from jaxpoly._files.write.samples import write_samples


def test_csv_on_stdout(capfd):
    batches = [np.array([[0.1, 3, 2]]), np.empty((0, 3)), np.array([[-np.inf, 1e20, 1 / 3]])]
    write_samples(None, ["x", "=n", 'a,"b"'], batches, rows=2, whole=[False, True, False])
    assert capfd.readouterr().out == (
        'x,"\'=n","a,""b"""\n0.1,3,2.0\n-inf,100000000000000000000,0.3333333333333333\n'
    )


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".npy"])
def test_numbers_come_back_exactly(tmp_path, suffix):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 3)) * 10.0 ** rng.integers(-300, 300, (500, 3))
    x[:, 1] = rng.poisson(4, 500)
    path = tmp_path / f"x{suffix}"
    batches = np.array_split(np.asfortranarray(x), 7)
    write_samples(path, list("abc"), batches, rows=500, whole=[False, True, False])
    if suffix == ".npy":
        assert_equal(np.load(path), x)
    else:
        assert_equal(read_table(path).columns, dict(zip("abc", x.T, strict=True)))


ODD_NAMES = [
    *["=1+1", "+a", "-a", "@a", "a,b", 'a"b', "$a", "$5", "a;b", "a\tb", "a\nb", " a ", "größe"],
    *["'a", "'=a", "0", "1.5", "1,5", "NA", "2020-01-01", "# a", "a:", "sep=;", "kg", "Total"],
]


@pytest.mark.parametrize("names", [ODD_NAMES, *([name] for name in ODD_NAMES)], ids=repr)
def test_names_come_back(tmp_path, names):
    path, x = tmp_path / "x.csv", np.full((2, len(names)), 1.234)
    write_samples(path, names, [x], rows=2, whole=[False] * len(names))
    table = read_table(path)
    assert list(table.columns) == names
    assert_equal(table.columns[names[0]], [1.234, 1.234])


@pytest.mark.parametrize("name", ["1-2", "3/4", "MAR1", "SEPT2", "TRUE", "=1+1", "1e5", "5%"])
def test_names_that_a_spreadsheet_would_convert_stay_text(capfd, name):
    write_samples(None, [name], [], rows=0, whole=[False])
    assert capfd.readouterr().out == f'"\'{name}"\n'


def test_parquet_counts_are_integers(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    path = tmp_path / "x.parquet"
    write_samples(path, ["=n", "x"], [np.ones((1, 2))], rows=1, whole=[True, False])
    types = {field.name: str(field.type) for field in parquet.read_schema(path)}
    assert types == {"=n": "int64", "x": "double"}


@pytest.mark.parametrize(
    ("name", "batch", "message"),
    [
        ("x.npy", [[1.0], [2.0]], "hold 2 rows, but `rows` is 1"),
        ("x.csv", [[1.0, 2.0]], r"shape \(1, 2\)"),
        ("x.csv", [[1.5]], "'n' is marked as whole but has 1.5"),
        ("x.parquet", [[1e30]], "cannot hold"),
        ("x.xlsx", [[1.0]], "End the name in .csv, .parquet or .npy"),
    ],
)
def test_failure_leaves_no_file(tmp_path, name, batch, message):
    with pytest.raises(ValueError, match=message):
        write_samples(tmp_path / name, ["n"], [np.array(batch)], rows=1, whole=[True])
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_memory_does_not_grow_with_rows(tmp_path, suffix):
    batches = (np.ones((500, 4)) for _ in range(200))  # 3.2 MB in all
    tracemalloc.start()
    write_samples(tmp_path / f"x{suffix}", list("abcd"), batches, rows=100_000, whole=[False] * 4)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 500_000


def test_no_heavy_library_is_imported(tmp_path):
    script = """
import sys, numpy as np
from jaxpoly._files.read import matrices, tables
from jaxpoly._files.write import samples
for name, absent in [("x.csv", {"pyarrow", "openpyxl"}), ("x.parquet", set())]:
    samples.write_samples(name, ["a"], [np.ones((2, 1))], rows=2, whole=[True])
    tables.read_table(name)
    assert not (absent | {"jax", "pandas"}) & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
