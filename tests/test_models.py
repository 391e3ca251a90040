"""Every model crossed with every method: plain and under `jit`, in both float types.

In each model, y is jointly normal or Student's t, where y is the log of a draw or the draw itself.
So SciPy's multivariate laws give every expected value. docs/models.md shows the same grid.
"""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import jaxpoly as jp

pytestmark = pytest.mark.standard_promotion

N = 2**12
DF = 5
ABC = list("abc")
R = np.array([[1, 0.5, 0.3], [0.5, 1, 0.6], [0.3, 0.6, 1]])
LOADINGS = np.array([[0.7, 0.1], [0.5, -0.4], [0.6, 0.3]])
GROWTH = np.array([[0.6, 0.2], [-0.1, 0.5]])  # of the series: y[t] = GROWTH @ y[t - 1] + noise
SPACING, SHAPE, STEPS = (2.0, 0.5), (3, 2), 3
LOGNORMAL, STUDENT = stats.lognorm(1), stats.t(DF)


@dataclasses.dataclass
class Law:
    """Of y: a normal or t vector, perhaps held to ranges. It is written apart from jaxpoly."""

    centre: np.ndarray
    scatter: np.ndarray
    df: float | None = None
    ranges: dict = dataclasses.field(default_factory=dict)
    fixed: tuple = ()

    def given(self, entry, value):
        weights = self.scatter[entry] / self.scatter[entry, entry]
        scatter = self.scatter - np.outer(weights, self.scatter[entry])
        centre = self.centre + weights * (value - self.centre[entry])
        if self.df is None:
            return Law(centre, scatter, fixed=(entry,))
        return Law(
            centre, scatter * (self.df + value**2) / (self.df + 1), self.df + 1, {}, (entry,)
        )

    def within(self, ranges):
        return dataclasses.replace(self, ranges=ranges)

    def first(self, count):
        return Law(self.centre[:count], self.scatter[:count, :count])

    def of(self, entries):
        centre, scatter = self.centre[entries], self.scatter[np.ix_(entries, entries)]
        if self.df is None:
            return stats.multivariate_normal(centre, scatter, abseps=1e-9, releps=1e-5, seed=0)
        return stats.multivariate_t(centre, scatter, self.df, seed=0)

    def box(self, ranges):
        if not ranges:
            return 1.0
        low, high = np.array([*ranges.values()]).T
        if len(ranges) > 1:
            return self.of([*ranges]).cdf(high, lower_limit=low)
        [entry] = ranges
        one = stats.norm() if self.df is None else stats.t(self.df)
        spread = self.scatter[entry, entry] ** 0.5
        return -np.diff(one.sf((np.r_[low, high] - self.centre[entry]) / spread))[0]

    def exceeds(self, level):
        """The chance that the last entry does."""
        last = len(self.centre) - 1
        return self.box(self.ranges | {last: (level, np.inf)}) / self.box(self.ranges)

    def log_density(self, y):
        free = [entry for entry in range(len(y)) if entry not in self.fixed]
        return self.of(free).logpdf(y[free]) - np.log(self.box(self.ranges)), free


@dataclasses.dataclass
class Case:
    build: Callable
    law: Law
    places: list  # the last entry's, and before it another free one's
    other: int = 1  # that other entry
    refuses: tuple = ()

    def x(self, y):
        return y if self.law.df else np.exp(y)

    def y(self, x):
        return x if self.law.df else np.log(x)


def vector():
    return jp.RandomVector(dict.fromkeys(ABC, LOGNORMAL), R, kind="normal")


def of_factors(marginal, df=None):
    factors = jp.Factors(LOADINGS, names=["economy", "weather"])
    return jp.RandomVector(dict.fromkeys(ABC, marginal), factors, kind="normal", df=df)


def with_unit_diagonal(matrix):
    return matrix + np.diag(1 - matrix.diagonal())


def slanted(x, y):
    return np.exp(-np.hypot((x + 2 * y) / 2, y))


def field():
    return jp.RandomField(LOGNORMAL, slanted, SHAPE, spacing=SPACING, kind="normal")


def field_law():
    points = np.indices(SHAPE).reshape(2, -1) * np.array(SPACING)[:, None]
    return Law(np.zeros(6), slanted(*(axis[:, None] - axis for axis in points)))


def series_lags():
    covariance = linalg.solve_discrete_lyapunov(GROWTH, np.eye(2))
    deviations = np.outer(*[covariance.diagonal() ** 0.5] * 2)
    return [np.linalg.matrix_power(GROWTH, lag) @ covariance / deviations for lag in range(STEPS)]


def series():
    return jp.RandomSeries(dict.fromkeys("pq", LOGNORMAL), series_lags()[:2], kind="normal")


def series_law():
    lags, steps = series_lags(), range(STEPS)
    blocks = [[lags[s - t] if s >= t else lags[t - s].T for t in steps] for s in steps]
    return Law(np.zeros(2 * STEPS), np.block(blocks))


NORMAL = Law(np.zeros(3), R)
T = Law(np.zeros(3), with_unit_diagonal(LOADINGS @ LOADINGS.T), DF)
WITH_ECONOMY = np.vstack([LOADINGS, [1, 0]])
CONDITIONED = ("to_normal", "matched")
RANGED = (*CONDITIONED, "select")
CASES = {
    "vector": Case(vector, NORMAL, ["b", "c"]),
    "t vector": Case(lambda: of_factors(STUDENT, DF), T, ["b", "c"]),
    "field": Case(field, field_law(), [(0.0, 0.5), (4.0, 0.5)]),
    "series": Case(lambda: series().over(STEPS), series_law(), [(0, "q"), (2, "q")]),
    "given a value": Case(
        lambda: vector().given({"a": np.exp(1.5)}), NORMAL.given(0, 1.5), ["b", "c"], 1, CONDITIONED
    ),
    "t given a value": Case(
        lambda: of_factors(STUDENT, DF).given({"a": 2.0}),
        T.given(0, 2.0),
        ["b", "c"],
        1,
        CONDITIONED,
    ),
    "given a factor": Case(
        lambda: of_factors(LOGNORMAL).given({"economy": -1.0}),
        Law(np.zeros(4), with_unit_diagonal(WITH_ECONOMY @ WITH_ECONOMY.T)).given(3, -1.0).first(3),
        ["b", "c"],
        refuses=(*CONDITIONED, "log_prob"),
    ),
    "given a range": Case(
        lambda: vector().given({"a": (np.e, None)}),
        NORMAL.within({0: (1, np.inf)}),
        ["b", "c"],
        refuses=RANGED,
    ),
    "given two ranges": Case(
        lambda: vector().given({"b": (None, 1.0)}).given({"a": (np.e, None)}),
        NORMAL.within({0: (1, np.inf), 1: (-np.inf, 0)}),
        ["b", "c"],
        refuses=(*RANGED, "from_normal", "sobol"),
    ),
    "series given a value": Case(
        lambda: series().over(STEPS).given({(0, "p"): np.exp(1.5)}),
        series_law().given(0, 1.5),
        [(0, "q"), (2, "q")],
        refuses=CONDITIONED,
    ),
}
LEVEL = 0.7  # of y's last entry
# Asked of each model, by name. Their results are checked by the `check_` function of that name.
TRACEABLE = {
    "sample": lambda m, case: m.sample(3, N),
    "sobol": lambda m, case: m.sample(3, N, method="sobol"),
    "batches": lambda m, case: jnp.concatenate([*m.batches(3, N, N // 2, start=N // 4)]),
    "expect": lambda m, case: m.expect(lambda x: x.ravel()[-1] > case.x(LEVEL), 3, N),
    "from_normal": lambda m, case: m.from_normal(normals(m.width)),
    "to_normal": lambda m, case: m.from_normal(m.to_normal(case.x(a_point(case)).reshape(m.shape))),
    "log_prob": lambda m, case: m.log_prob(case.x(a_point(case)).reshape(m.shape)),
    "probability": lambda m, case: m.probability({case.places[-1]: (case.x(LEVEL), None)}),
    "cdf": lambda m, case: m.cdf(case.x(bounding_the_last(case)).reshape(m.shape)),
    "select": lambda m, case: m.select(case.places).normal_corr[0, 1],
}
# The grid's coordinates are traced in a field that is passed to `jit`.
NEEDS_SPACING = ("probability",)


def normals(width):
    return np.random.default_rng(0).standard_normal((N, width))


def a_point(case):
    y = np.linspace(-0.2, 0.9, len(case.law.centre))
    y[list(case.law.fixed)] = case.law.centre[list(case.law.fixed)]
    for entry, ends in case.law.ranges.items():
        y[entry] = np.clip(y[entry], ends[0] + 0.1, ends[1] - 0.1)
    return y


def bounding_the_last(case):
    return np.r_[np.full(len(case.law.centre) - 1, np.inf), LEVEL]


@functools.cache
def built(name, dtype):
    return CASES[name].build()


@pytest.fixture(params=["float64", pytest.param("float32", marks=pytest.mark.float32)])
def dtype(request):
    return request.param


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def check_draws(x, case, model):
    assert x.shape == (N, *model.shape)
    y = case.y(np.asarray(x, float).reshape(N, -1))
    chance = case.law.exceeds(LEVEL)
    assert abs(np.mean(y[:, -1] > LEVEL) - chance) < 4 * np.sqrt(chance * (1 - chance) / N)
    for entry in case.law.fixed:
        assert_allclose(y[:, entry], case.law.centre[entry], rtol=1e-6)
    for entry, (low, high) in case.law.ranges.items():
        assert low - 1e-6 <= y[:, entry].min() and y[:, entry].max() <= high + 1e-6
    if not case.law.ranges and case.law.df is None:
        assert_allclose(y.mean(axis=0), case.law.centre, atol=4.5 / N**0.5)
        assert_allclose(np.cov(y.T), case.law.scatter, atol=4.5 * (2 / N) ** 0.5)


check_sample = check_sobol = check_from_normal = check_draws


def check_batches(x, case, model):
    assert_allclose(x, model.sample(3, N)[N // 4 :], rtol=1e-4, atol=1e-5)


def check_expect(found, case, model):
    assert abs(found.mean - case.law.exceeds(LEVEL)) < 4 * found.stderr < 0.04
    last = np.asarray(model.sample(3, N)).reshape(N, -1)[:, -1]
    assert_allclose(found.mean, np.mean(last > case.x(LEVEL)), atol=1.5 / N)


def check_to_normal(x, case, model):
    assert_allclose(x.ravel(), case.x(a_point(case)), rtol=2e-5 if x.dtype == "float32" else 1e-8)


def check_log_prob(found, case, model):
    y = a_point(case)
    expected, free = case.law.log_density(y)
    expected -= 0 if case.law.df else y[free].sum()  # the slope of the logarithm
    assert_allclose(found, expected, atol=2e-3 if case.law.ranges else 2e-5)


def check_probability(found, case, model):
    assert_allclose(found, case.law.exceeds(LEVEL), atol=5e-4)


def check_cdf(found, case, model):
    check_probability(1 - found, case, model)


def check_select(found, case, model):
    pair = case.law.scatter[np.ix_([case.other, -1], [case.other, -1])]
    assert_allclose(found, pair[0, 1] / np.sqrt(pair[0, 0] * pair[1, 1]), atol=3e-6)


def assert_refuses(call):
    """With a way out, which names something else to call."""
    with pytest.raises(ValueError, match=r"(?s)(Use|use|Call|Give) .*(`\w+`|method=)"):
        call()


@pytest.mark.parametrize("method", TRACEABLE)
def test_a_method_gives_the_closed_form_or_a_way_out(name, method, dtype):
    case, model = CASES[name], built(name, dtype)
    call = functools.partial(TRACEABLE[method], model, case)
    if method in case.refuses:
        return assert_refuses(call)
    found = call()
    assert all(leaf.dtype == dtype for leaf in jax.tree.leaves(found))
    globals()[f"check_{method}"](found, case, model)


def test_the_same_holds_for_a_model_that_is_passed_to_jit(name, dtype):
    case, model = CASES[name], built(name, dtype)

    def all_methods(passed):
        return {
            method: call(model if name == "field" and method in NEEDS_SPACING else passed, case)
            for method, call in TRACEABLE.items()
            if method not in case.refuses
        }

    for method, found in jax.jit(all_methods)(model).items():
        globals()[f"check_{method}"](found, case, model)


def test_a_failure_probability(name, dtype):
    case, model, level = CASES[name], built(name, dtype), 3.2
    found = model.failure_probability(lambda x: case.x(level) - x.ravel()[-1], 0, 4000)
    assert abs(found.mean - case.law.exceeds(level)) < 4 * found.stderr < 0.5 * found.mean
    assert found.importances.shape == found.design_points.shape[1:] == model.shape
    assert max(found.importance, key=found.importance.get) == case.places[-1]
    if case.law.df is None and not case.law.ranges:
        assert_allclose(found.beta, stats.norm.isf(case.law.exceeds(level)), atol=2e-3)
    with pytest.raises(TypeError, match="Call it in a Python loop"):
        jax.jit(lambda m: m.failure_probability(lambda x: x.sum(), 0))(model)


def test_rows_are_the_same_on_several_devices(name):
    case, model = CASES[name], built(name, "float64")
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    x = model.sample(3, N, sharding=sharding)
    assert len(x.addressable_shards) == 4
    assert_allclose(x, model.sample(3, N), rtol=1e-12)
    found = model.expect(
        lambda x: x.ravel()[-1] > case.x(LEVEL), 3, N, batch_size=256, sharding=sharding
    )
    check_expect(found, case, model)


def test_a_matched_design(name):
    case, model = CASES[name], built(name, "float64")
    if "matched" in case.refuses:
        return assert_refuses(lambda: model.sample(0, 200, method="matched"))
    x = np.asarray(model.sample(0, 200, method="matched"))
    assert x.shape == (200, *model.shape)
    strata = (STUDENT if case.law.df else LOGNORMAL).ppf((np.arange(200) + 0.5) / 200)
    assert_allclose(np.sort(x.reshape(200, -1)[:, -1]), strata, rtol=1e-7)


def test_a_saved_model_keeps_its_draws_and_its_report(name, dtype, tmp_path):
    model = built(name, dtype)
    model.save(tmp_path / "model.json")
    again = jp.load(tmp_path / "model.json")
    assert type(again) is type(model) and again.shape == model.shape
    assert_array_equal(again.sample(3, N), model.sample(3, N))
    assert repr(again.report()) == repr(model.report())
    assert repr(model.report()).startswith("Given" if "given" in name else "Marginals")
    assert_allclose(model.report().marginals[0].mean, 0 if "t " in name else np.exp(0.5), atol=1e-6)


def test_a_frame_has_a_column_for_each_name(name):
    model = built(name, "float64")
    x = model.sample(3, N)[:4]
    frame = model.to_frame(x)
    assert tuple(frame.columns) == model.names
    assert_array_equal(frame.to_numpy().ravel(), x.ravel())


def public_methods(cls):
    return {name for name, x in vars(cls).items() if inspect.isfunction(x) and name[0] != "_"}


def test_each_method_is_written_once_and_is_in_the_manual():
    methods = public_methods(jp.RandomArray)
    for model in (jp.RandomVector, jp.RandomField):
        assert not public_methods(model) & methods
    page = (Path(__file__).parents[1] / "docs" / "models.md").read_text("utf-8")
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE))
    assert methods <= set(re.findall(r"`(\w+)", first_cells))


def test_what_another_model_has_is_pointed_to():
    with pytest.raises(AttributeError, match=r"over\(steps\).expect"):
        series().expect(jnp.sum, 0, N)
    with pytest.raises(AttributeError, match=r"select\(places\)"):
        _ = built("series", "float64").corr
