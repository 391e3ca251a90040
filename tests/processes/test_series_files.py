"""A series in a saved file, on the command line and in pictures."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly._cli.main import main

DAYS = pd.date_range("2020-01-01", periods=400)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"flow": rng.gamma(3, size=400), "step": rng.poisson(3, 400)})


@pytest.fixture(scope="module")
def series(table):
    with jax.enable_x64():
        return jp.fit_series(table, period=7.5, seasons=2, kind="normal")


def test_a_saved_series_gives_the_same_paths(series):
    series.save("series.json")
    again = jp.load("series.json")
    assert (
        repr(again) == "RandomSeries('flow', 'step', order=1, period=7.5, seasons=2, kind='normal')"
    )
    np.testing.assert_array_equal(again.sample(1, 2, 20), series.sample(1, 2, 20))
    assert str(again.report()) == str(series.report())


def test_a_repair_is_saved_with_its_target():
    with pytest.warns(jp.JaxpolyWarning):
        series = jp.RandomSeries(stats.lognorm(1), [1, -0.5], repair=True)
    series.save("series.json")
    assert jp.load("series.json").report().largest_change == pytest.approx(0.5 - 1 / np.e)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.update(period=0), "`period`"),
        (lambda x: x.update(seasons=1), "`marginal` must be a list of length 1"),
        (lambda x: x.update(order=10**9), "`order`"),
        (lambda x: x["links"].pop(), "`links` must be a list of length 6"),
        (lambda x: x["links"].reverse(), "`season` must be 0"),
        (lambda x: x["links"][0].update(normal=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda x: x["links"][1].update(normal=[[1, 1], [1, -1]]), "positive semidefinite"),
    ],
)
def test_a_spoilt_file_is_refused(series, spoil, message):
    series.save("series.json")
    document = json.loads(Path("series.json").read_text())
    spoil(document["dependence"])
    Path("series.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        jp.load("series.json")


def test_the_command_line_fits_and_streams_the_same_paths(series, table, capsys):
    table.assign(date=DAYS).to_csv("data.csv", index=False)
    fit = "fit data.csv -o m.json --series --period 7.5 --seasons 2 --kind normal"
    assert main(fit.split()) == 0
    assert main(["sample", "m.json", "-n", "20", "--paths", "2", "--seed", "1", "-o", "x.csv"]) == 0
    drawn = pd.read_csv("x.csv", index_col=["path", "step_"]).rename_axis(["path", "step"])
    pd.testing.assert_frame_equal(drawn, series.to_frame(series.sample(1, 2, 20)))
    assert main(["check", "m.json"]) == 0
    assert "flow[t] in season 1, step[t-1] in season 0" in capsys.readouterr().out
    assert main(["sample", "m.json", "-n", "20", "--method", "sobol"]) == 2


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", ".parquet", ".xlsx"]
)
def test_the_command_line_names_a_gap_in_the_dates(table, form, capsys):
    is_text = form.startswith("%")
    gappy = table.assign(date=DAYS.strftime(form) if is_text else DAYS).drop(40)
    path = "data.csv" if is_text else f"data{form}"
    {".parquet": gappy.to_parquet, ".xlsx": gappy.to_excel}.get(form, gappy.to_csv)(
        path, index=False
    )
    assert main(["fit", path, "-o", "m.json", "--series"]) == 2
    assert "at row 40." in capsys.readouterr().err
    assert not Path("m.json").exists()


HOLDERS = {
    "pandas": lambda frame: frame,
    "polars": polars.from_pandas,
    "lazy": lambda frame: polars.from_pandas(frame).lazy(),
    "arrow": lambda frame: pyarrow.Table.from_pandas(frame, preserve_index=False),
    "arrow index": lambda frame: pyarrow.Table.from_pandas(frame.set_index("date")),
    "arrow in pandas": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: dict(frame, date=list(frame.date.dt.to_pydatetime())),
    "text": lambda frame: frame.assign(date=frame.date.astype(str)),
}


def in_berlin(table, step):
    """The clocks go forward on the second day."""
    dates = pd.date_range("2024-03-30", periods=len(table), freq=step, tz="Europe/Berlin")
    return table[["flow"]].assign(date=dates)


@pytest.mark.parametrize("step", ["D", "h"])
@pytest.mark.parametrize("held", HOLDERS.values(), ids=HOLDERS)
def test_a_clock_change_is_no_gap(table, held, step):
    dated = in_berlin(table, step)
    assert jp.fit_series(held(dated), kind="normal").names == ("flow",)
    before = "2024-04-08 " if step == "D" else "2024-03-30.09:00"
    with pytest.raises(ValueError, match=f"gap is between {before}.*at row 10"):
        jp.fit_series(held(dated.drop(10).reset_index(drop=True)))


@pytest.mark.parametrize("path", ["data.csv", "data.parquet"])
def test_a_clock_change_in_a_file_is_no_gap(table, path, capsys):
    dated = in_berlin(table, "D").set_index("date")
    (dated.to_csv if path == "data.csv" else dated.to_parquet)(path)
    assert main(["fit", path, "-o", "m.json", "--series", "--kind", "normal"]) == 0
    assert "warning" not in capsys.readouterr().err


def test_options_of_a_series_are_refused_for_a_vector(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "data.csv", "-o", "m.json", "--period", "12"])
    jp.RandomVector([stats.norm()]).save("m.json")
    assert main(["sample", "m.json", "-n", "5", "--paths", "2"]) == 2
    assert capsys.readouterr().err.count("--series") == 2


def test_pictures_show_the_values_that_they_are_given(series):
    x = np.arange(40.0).reshape(2, 10, 2)
    np.testing.assert_array_equal(
        jp.plot.paths(series, x).axes[1].lines[-1].get_ydata(), x[0, :, 1]
    )
    achieved = jp.plot.autocorrelation(series).axes[0].lines[3]
    np.testing.assert_array_equal(achieved.get_ydata(), series.corr[1, :, 0, 0])

    field = jp.RandomField(stats.norm(), lambda *h: 0.5 ** sum(map(abs, h)), x.shape, spacing=2)
    np.testing.assert_array_equal(
        jp.plot.field(field, x).axes[0].images[0].get_array(), x[..., 1].T
    )
    distance, target = jp.plot.autocorrelation(field).axes[1].lines[0].get_data()
    np.testing.assert_allclose(target, 0.5**distance)
    with pytest.raises(TypeError, match="of a RandomSeries, not of a RandomField"):
        jp.plot.paths(field)
