"""Layouts that say more than rows and columns do: what `jaxpoly fit` takes from each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpoly as jp
from jaxpoly._cli.main import main

PUBLISHED = Path(__file__).parent / "published"


@pytest.fixture
def fit(tmp_path, capsys):
    """The fitted vector, or None if the file is refused; and what was said."""

    def fit_file(path, *options):
        model = tmp_path / "model.json"
        status = main(["fit", str(path), "-o", str(model), "--kind", "normal", *options])
        return None if status else jp.load(model), capsys.readouterr().err

    return fit_file


def assert_fits(rv, names, rows):
    expected = jp.fit(dict(zip(names, rows.T, strict=True)), kind="normal")
    assert rv.names == names
    np.testing.assert_allclose(*([m.mean for m in each.marginals] for each in (rv, expected)))


@pytest.mark.filterwarnings("ignore::jaxpoly.JaxpolyWarning")  # twelve rows are few
@pytest.mark.parametrize("count", ["3", "3 4 3 1"])
def test_a_geo_eas_file_has_a_name_on_each_line(fit, save, count):
    text = (PUBLISHED / "geo_eas.dat").read_text().replace("\n3\n", f"\n{count}\n")
    rv, said = fit(save(text, "plugs.dat"))
    rows = np.loadtxt(PUBLISHED / "geo_eas.dat", skiprows=5)
    assert_fits(rv, ("porosity", "permeability mD", "thickness"), rows)
    assert "to 12 rows" in said and "left" not in said


@pytest.mark.filterwarnings("ignore::jaxpoly.JaxpolyWarning")
def test_remarks_after_the_last_number_are_left_out(fit):
    rv, said = fit(PUBLISHED / "remarks.txt")
    rows = np.loadtxt(PUBLISHED / "remarks.txt", skiprows=1, usecols=range(3))
    assert_fits(rv, ("tmax", "tmin", "rain"), rows)
    assert "line 12: 'Provisional' is a remark after the data; left it out, and 1 more" in said


@pytest.mark.parametrize("row", ["7.1 E 3.9 41.7", "7.1 41.7 not final", "7.1 3.9 1 041.7"])
def test_a_shifted_row_is_no_remark(fit, save, row):
    rv, said = fit(save((PUBLISHED / "remarks.txt").read_text() + row, "shifted.txt"))
    assert rv is None and "line 14 has 4 cells" in said


def test_a_pandas_index_in_parquet_is_left_out_unless_it_is_asked_for(fit, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "age": rng.normal(40, 5, 200)})
    frame.set_index("age").to_parquet(path := tmp_path / "t.parquet")
    rv, said = fit(path)
    assert rv.names == ("x",) and "'age' (pandas index)" in said
    assert fit(path, "--columns", "x,age")[0].names == ("x", "age")
