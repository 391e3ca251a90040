"""`fit` of labels and within bounds, and `to_frame` giving types back."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from scipy import stats

import jaxpoly as jp

ROWS = 2000
BY_PRICE = ("mews", "alley", "zoo", "bay")


@pytest.fixture(scope="module")
def homes():
    """Streets and sizes are cuts of normals, so a Gaussian copula holds all their association."""
    z = np.random.default_rng(0).multivariate_normal([0, 0, 0], 0.6 + 0.4 * np.eye(3), ROWS)
    sizes = pd.Categorical.from_codes(np.digitize(z[:, 2], [0, 1]), ["S", "M", "L"], ordered=True)
    street = np.array(BY_PRICE)[np.digitize(z[:, 1], [-1, 0.2, 0.8])]
    return pd.DataFrame({"price": 3e5 * np.exp(z[:, 0] / 4), "street": street, "size": sizes})


@pytest.mark.float32
def test_labels_come_back_with_their_shares_and_their_association(homes):
    rv = jp.fit(homes)
    assert [m.levels for m in rv.marginals] == [None, BY_PRICE, ("S", "M", "L")]
    drawn = rv.to_frame(rv.sample(0, 100_000))
    assert drawn["size"].dtype == homes["size"].dtype
    assert not drawn.street.cat.ordered
    for street, prices in homes.groupby("street").price:
        new = drawn.price[drawn.street == street]
        assert len(new) / len(drawn) == pytest.approx(
            len(prices) / ROWS, abs=4 * 0.5 / 100_000**0.5
        )
        assert new.mean() == pytest.approx(prices.mean(), abs=4 * prices.sem())


def test_the_order_owes_nothing_to_the_spelling_or_the_rows(homes):
    renamed = homes.assign(street=homes.street.str[::-1]).iloc[::-1]
    assert jp.fit(renamed).marginals[1].levels == tuple(name[::-1] for name in BY_PRICE)
    assert jp.fit({"alone": [*"abbbcc"]}).marginals[0].levels == ("b", "c", "a")


@pytest.mark.filterwarnings("ignore:The fit misses Spearman")
def test_the_report_says_how_much_association_is_kept(homes, tmp_path):
    assert jp.fit(homes[["price", "street"]]).report().labels[0].association_kept == pytest.approx(
        1, abs=0.02
    )
    # Three labels at the corners of a triangle: any one axis holds half of their spread.
    rng, corner = np.random.default_rng(0), np.arange(ROWS) % 3
    angle = 2 * np.pi * corner / 3
    x, y = rng.normal([np.cos(angle), np.sin(angle)])
    jp.fit({"x": x, "y": y, "corner": corner.astype(str)}).save(tmp_path / "fit.json")
    report = jp.load(tmp_path / "fit.json").report()
    kept = report.labels[0].association_kept
    assert kept == pytest.approx(0.5, abs=4 / ROWS**0.5)
    assert f"{kept:.0%}" in str(report)


def test_two_names_for_one_thing_get_one_order():
    first = np.array([*"abc"] * 20)
    rv = jp.fit({"lower": first, "upper": np.char.upper(first)})
    drawn = rv.to_frame(rv.sample(0, 100))
    assert (drawn.lower.str.upper() == drawn.upper).all()


GRADES = ["low", "high", None, "high", "mid", "high", "low"]
ORDER = ["low", "mid", "high", "top"]
ORDERED = pd.Categorical(GRADES, ORDER, ordered=True)


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (GRADES, ["high", "low", "mid"]),
        ([grade or np.nan for grade in GRADES], ["high", "low", "mid"]),
        (np.array([grade or "" for grade in GRADES]), ["high", "low", "mid"]),
        (pd.Series(GRADES, dtype="string"), ["high", "low", "mid"]),
        (pd.Categorical(GRADES, ORDER), ["high", "low", "mid"]),
        (polars.Series(GRADES, dtype=polars.Categorical), ["high", "low", "mid"]),
        (pyarrow.array(GRADES), ["high", "low", "mid"]),
        (ORDERED, ORDER),
        (polars.Series(GRADES, dtype=polars.Enum(ORDER)), ORDER),
        (pyarrow.chunked_array([pyarrow.array(ORDERED)]), ORDER),
    ],
)
def test_every_library_gives_the_same_labels(column, levels):
    with pytest.warns(jp.JaxpolyWarning, match="1 in 'grade'"):
        (grade,) = jp.fit({"grade": column}).marginals
    assert list(grade.levels or ()) == levels
    assert float(grade.mean) == pytest.approx(np.mean([levels.index(x) for x in GRADES if x]))


@pytest.mark.filterwarnings("ignore:.*missing values")
def test_booleans_counts_and_categories_keep_their_types():
    n = np.arange(60)
    table = {
        "flag": n % 3 == 0,
        "known": pd.array([None, *(n[1:] % 2 == 0)], dtype="boolean"),
        "count": n % 7,
        "plan": pd.Categorical([1, 2, 3, 5, 8, 13, *[5, 3] * 27]),
        "band": pd.cut(n % 5, [-1, 2, 4]),
        "real": np.sin(n),
    }
    rv = jp.fit(table, kind="normal")
    drawn = rv.to_frame(rv.sample(0, 5000))
    assert [dtype.kind for dtype in drawn.dtypes] == [*"bbiiOf"]
    assert drawn.flag.mean() == pytest.approx(1 / 3, abs=4 * 0.5 / 5000**0.5)
    assert set(drawn.plan) == {1, 2, 3, 5, 8, 13}
    assert list(drawn.band.cat.categories) == ["(-1, 2]", "(2, 4]"]


def test_measurements_that_were_read_as_text_draw_a_warning():
    with pytest.warns(jp.JaxpolyWarning, match="'depth' holds numbers as text"):
        jp.fit({"depth": [f"{x / 10}" for x in range(30)] * 5 + ["n/a"]})


def test_a_frame_never_rounds_or_invents_a_value():
    rv = jp.RandomVector({"n": stats.poisson(3), "case": jp.discrete({"a": 0.5, "b": 0.5})})
    frame = rv.to_frame([[2.5, 1], [3, np.nan]])
    assert frame.n.tolist() == [2.5, 3]
    assert frame.case.cat.codes.tolist() == [1, -1]
    with pytest.raises(ValueError, match="2 for 'case'"):
        rv.to_frame([[1, 2]])


@pytest.mark.float32
def test_draws_stay_inside_each_columns_bounds():
    share = 100 * np.random.default_rng(0).beta(5, 1.2, 200)
    rv = jp.fit({"free": share, "share": share}, kind="spearman", support={"share": (0, 100)})
    free, bounded = (m.from_normal(np.linspace(-8, 8, 99)) for m in rv.marginals)
    assert free.max() > 100 >= bounded.max() > 99.9


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"support": {"price": (0, 1e5)}}, ValueError, "'price' runs from"),
        ({"support": {"price": (1, 0)}}, ValueError, "'price'.*low < high"),
        ({"support": {"price": 5}}, (TypeError, ValueError), "'price'"),
        ({"support": {"prize": (0, None)}}, ValueError, "Did you mean 'price'"),
        ({"support": (0, 1)}, TypeError, "dict from column name to bounds"),
        ({"support": {"size": (0, 1)}}, ValueError, "'size' holds labels"),
        ({"families": {"street": jp.families.Normal}}, ValueError, "'street' holds labels"),
        ({"families": {0: jp.families.Normal}, "support": {0: (0, None)}}, ValueError, "both"),
    ],
)
def test_bad_bounds_name_the_column(homes, options, error, message):
    with pytest.raises(error, match=message):
        jp.fit(homes, **options)


@pytest.mark.filterwarnings("ignore:Of 2,000 rows, some have missing")
def test_ordered_categories_keep_their_order_as_an_arrow_dtype(homes):
    order = ("M", "S", "L")  # not that of their prices
    stated = homes[["price"]].assign(size=homes["size"].cat.reorder_categories(order))
    stated.loc[:9, "size"] = None
    held = pyarrow.Table.from_pandas(stated).to_pandas(types_mapper=pd.ArrowDtype)
    rv = jp.fit(held)
    assert rv.marginals[1].levels == order
    panels = jp.plot.scatter_matrix(held.dropna()).axes
    assert list(order) in [[tick.get_text() for tick in x.get_xticklabels()] for x in panels]
    np.testing.assert_allclose(rv.sample(0, 100), jp.fit(stated).sample(0, 100))


@pytest.mark.parametrize(
    "held",
    [
        pyarrow.Table.from_pandas,
        lambda frame: pyarrow.RecordBatch.from_pandas(frame.rename_axis("id")),
        lambda frame: pyarrow.Table.from_pandas(frame.set_index(frame.index * 2, append=True)),
        lambda frame: pyarrow.Table.from_pandas(frame).replace_schema_metadata(),
        lambda frame: pyarrow.Table.from_pandas(frame.assign(b=1)).drop_columns("b"),
        lambda frame: polars.from_arrow(pyarrow.Table.from_pandas(frame)),
    ],
    ids=["unnamed", "named", "two levels", "no metadata", "stale metadata", "polars"],
)
def test_a_stored_pandas_index_is_no_variable(homes, held):
    filtered = homes.loc[homes.street != "zoo", ["price"]]
    assert jp.fit(held(filtered)).names == ("price",)


def test_a_stored_pandas_index_labels_the_rows_of_a_matrix():
    corr = pd.DataFrame([[0.3, 1], [1, 0.3]], index=["b", "a"], columns=["a", "b"])
    rv = jp.RandomVector([stats.norm()] * 2, pyarrow.Table.from_pandas(corr))
    assert rv.names == ("a", "b")
    assert rv.normal_corr[0, 1] == pytest.approx(0.3)


def test_a_lazy_frame_is_collected():
    frame = polars.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), ["b", "a"])
    assert jp.fit(frame.lazy()).names == ("b", "a")
    corr = polars.LazyFrame({"a": [1.0, 0.3], "b": [0.3, 1.0]})
    rv = jp.RandomVector({"a": stats.norm(), "b": stats.norm(1)}, corr)
    expected = stats.multivariate_normal([0, 1], [[1, 0.3], [0.3, 1]]).logpdf(frame["a", "b"])
    np.testing.assert_allclose(rv.log_prob(frame.lazy()), expected, rtol=1e-6)
    loadings = polars.LazyFrame({"market": [0.5, 0.6]})
    np.testing.assert_array_equal(jp.Factors(loadings).loadings, [[0.5], [0.6]])
