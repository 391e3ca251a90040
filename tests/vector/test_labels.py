"""Labels decide where a value goes, whatever library they come from."""

import collections

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp
from jaxpoly import families

N = stats.norm()
R = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
ABC = list("abc")
FRAME = pd.DataFrame(R, ABC, ABC)
CAB = {"c": stats.norm(3), "a": stats.norm(1), "b": stats.norm(2)}


def polars(**columns):
    return pl.DataFrame(columns)


def xarray(values, **coordinates):
    return xr.DataArray(values, list(coordinates.items()))


@pytest.mark.parametrize(
    "corr",
    [
        lambda: FRAME,
        lambda: FRAME.iloc[::-1],
        lambda: FRAME.iloc[::-1].reset_index(),
        lambda: pa.table(FRAME.to_dict("list")),
        lambda: polars(**FRAME.to_dict("list")),
        lambda: polars(name=ABC[::-1], **FRAME.iloc[::-1].to_dict("list")),
        lambda: xarray(R[::-1], row=ABC[::-1], column=ABC),
        lambda: FRAME.to_records(index=False),
    ],
)
@pytest.mark.parametrize("container", [dict, pd.Series, collections.namedtuple("Trio", "c a b")])
def test_marginals_and_matrix_in_different_orders(corr, container):
    rv = jp.RandomVector(container(**CAB) if container is not pd.Series else pd.Series(CAB), corr())
    assert rv.names == ("c", "a", "b")
    assert_allclose([m.mean for m in rv.marginals], [3, 1, 2])
    assert_allclose(rv.corr, R[np.ix_([2, 0, 1], [2, 0, 1])])


def test_numbers_as_names_are_labels_too():
    rv = jp.RandomVector({2: N, 0: N, 1: N}, pd.DataFrame(R))
    assert_allclose(rv.corr[1, 2], 0.9)
    with pytest.raises(ValueError, match="could be one of those numbers"):
        jp.RandomVector({1: N, 2: N, 3: N}, pd.DataFrame(R))
    with pytest.raises(ValueError, match="not one of the variables"):
        jp.RandomVector({1: N, 2: N, 3: N}, {(0, 1): 0.9})


@pytest.mark.parametrize(
    "values",
    [
        lambda: pd.DataFrame({"b": [2.0], "note": ["text"], "a": [1.0], "c": [3.0]}),
        lambda: pd.Series({"a": 1.0, "b": 2.0, "c": 3.0}),
        lambda: {"a": [1.0], "b": [2.0], "c": [3.0]},
        lambda: polars(a=[1.0], b=[2.0], c=[3.0]),
        lambda: xarray([[1.0, 2.0, 3.0]], row=[0], name=ABC),
    ],
)
def test_values_are_taken_by_label(values):
    frame = jp.RandomVector(CAB).to_frame(values())
    assert frame.to_dict("list") == {"c": [3], "a": [1], "b": [2]}


def test_values_with_other_labels_are_refused():
    with pytest.raises(ValueError, match="lacks 'c'"):
        jp.RandomVector(CAB).log_prob(pd.Series({"a": 1.0, "b": 2.0, "C": 3.0}))


@pytest.mark.parametrize("method", ["log_prob", "to_normal", "from_normal"])
def test_a_frame_with_no_label_in_common_goes_by_position(method):
    call, rows = getattr(jp.RandomVector(CAB), method), np.array([[0.5, 1.0, 2.0]])
    with pytest.warns(jp.JaxpolyWarning, match="'p', 'q', 'r'.*by position"):
        assert_allclose(call(pd.DataFrame(rows, columns=list("pqr"))), call(rows))
    with pytest.raises(ValueError, match="lacks 'c'"):
        call({"p": 0.5, "q": 1.0, "r": 2.0})


def test_a_dict_that_jit_has_sorted_draws_a_warning():
    marginals = {name: families.Normal(1.0) for name in ("wind", "load", "price")}

    def trace(marginals, corr):
        jax.eval_shape(lambda m: jp.RandomVector(m, corr, kind="normal").corr, marginals)

    with pytest.warns(jp.JaxpolyWarning, match="sort the keys.*OrderedDict"):
        trace(marginals, R)
    trace(collections.OrderedDict(marginals), R)
    trace(marginals, {("wind", "load"): 0.9})
    with pytest.warns(jp.JaxpolyWarning, match="sort the keys.*`loadings` has no labels"):
        trace(marginals, jp.Factors([0.9, 0.9, 0.0]))
    trace(marginals, jp.Factors([0.5] * 3))
    trace(marginals, jp.Factors(pd.Series({"wind": 0.9, "load": 0.9, "price": 0.0})))


@pytest.mark.float32
def test_a_frame_has_the_stated_whole_numbers_that_float32_rounds():
    rv = jp.RandomVector([123_456_789, jp.discrete({0: 0.5, 450_000_000_000: 0.5})])
    frame = rv.to_frame(np.array([[123_456_789, 0], [123_456_789, 4.5e11]], np.float32))
    assert frame.to_numpy().tolist() == [[123_456_789, 0], [123_456_789, 450_000_000_000]]


def test_gaps_that_pandas_counted_come_back_as_gaps():
    shares = pd.Series(["a", "a", "a", np.nan]).value_counts(normalize=True, dropna=False)
    rv = jp.RandomVector([jp.discrete(shares)])
    assert rv.marginals[0].levels == ("a", None)
    assert rv.to_frame([[0], [1]])["x0"].isna().tolist() == [False, True]


def test_labels_that_look_like_numbers_are_read_as_labels():
    rv = jp.RandomVector({"grade": jp.discrete({"1": 0.2, "0": 0.8})})
    frame = rv.to_frame([[0], [1]])
    assert rv.to_frame(frame)["grade"].tolist() == ["1", "0"]
    assert rv.from_normal(rv.to_normal(frame)).tolist() == [[0], [1]]


def test_none_as_a_label_comes_back_from_a_frame():
    rv = jp.RandomVector([jp.discrete({"a": 0.7, None: 0.3})])
    assert_allclose(rv.log_prob(rv.to_frame([[0], [1]])), np.log([0.7, 0.3]))
