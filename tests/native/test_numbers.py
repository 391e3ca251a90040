"""The C++ itself, against NumPy and SciPy. `make test-kernel` runs this under the sanitisers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpoly as jp
from jaxpoly._marginals.base import table_of
from jaxpoly._native.library import fill, loaded
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._sampling import designs
from jaxpoly._sampling.keys import words
from jaxpoly._sampling.normals import normal_of
from jaxpoly._tables.stack import for_kernel, stack
from jaxpoly._tables.table import evaluate

pytestmark = pytest.mark.skipif(not jp.native_kernel(), reason="there is no kernel")
examples = functools.partial(
    settings, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)

KEY = np.array([0x9E3779B9, 5], np.uint32)
LIMIT = 8 * (1 - 2.0**-20)


@pytest.fixture(autouse=True, params=["float64", "float32", "float64-baseline", "float32-baseline"])
def tolerance(request, _precision):
    """Each test runs in both types, with the widest vectors and with those of the oldest CPUs."""
    jax.config.update("jax_enable_x64", "64" in request.param)
    loaded().jaxpoly_baseline_only("baseline" in request.param)
    yield 1e-11 if "64" in request.param else 2e-5
    loaded().jaxpoly_baseline_only(False)


@functools.cache
def tables():
    continuous = [stats.gamma(0.3), stats.beta(0.5, 2), stats.t(3), stats.norm(), stats.triang(0.3)]
    discrete = [stats.bernoulli(0.5), stats.poisson(4), stats.poisson(1e4), stats.poisson(1e6)]
    fitted = jp.fit_data(np.random.default_rng(0).gamma(2, size=500))
    return [table_of(jp.marginal(one)) for one in [*continuous, fitted, *discrete]]


@jax.jit(static_argnums=(0, 3, 4))
@standard_promotion
def plain_normals(*where):
    return normal_of(designs._tails(*where))


def stacked(which):
    return for_kernel(stack(tables(), which))


def assert_maps(values, which, z, tolerance):
    """Each value is its table's at a score within `tolerance` of z, which allows for steps."""
    for found, index, scores in zip(np.asarray(values), which, z, strict=True):
        low, high = (
            evaluate(tables()[index], np.clip(scores, -LIMIT, LIMIT) + shift)
            for shift in (-tolerance, tolerance)
        )
        slack = tolerance * np.maximum(abs(low), abs(high)) + 1e-36  # where float32 underflows
        assert np.all((low - slack <= found) & (found <= high + slack))


def expected_normals(key, variables, rows):
    """From JAX's own generator and SciPy's quantile."""
    variables, rows = np.broadcast_arrays(np.uint64(variables)[:, None], np.uint64(rows))
    counters = np.zeros((2, 2**16), np.uint32)  # one shape, to compile once
    counters[:, : rows.size] = (rows >> 32 << 16 | variables).ravel(), rows.ravel() % 2**32
    high, low = np.asarray(threefry_2x32(key, counters), np.uint64)[:, : rows.size]
    bits = (high << 32 | low).reshape(rows.shape)
    size = special.ndtri((np.minimum(bits, ~bits) + 0.5) / 2.0**64)
    return np.where(bits < ~bits, size, -size)


def counter_of(bits):
    """The counter for which `KEY` gives these 64 bits: Threefry, run backwards."""
    keys = [*map(int, KEY), int(KEY[0] ^ KEY[1]) ^ 0x1BD11BDA]
    first, second = divmod(bits, 2**32)
    for group in range(5, -1, -1):
        first = (first - keys[group % 3]) % 2**32
        second = (second - keys[(group + 1) % 3] - group) % 2**32
        for distance in ((24, 16, 29, 17), (6, 26, 15, 13))[group % 2] if group else ():
            second ^= first
            second = (second >> distance | second << 32 - distance) % 2**32
            first = (first - second) % 2**32
    return first % 2**16, first >> 16 << 32 | second


def test_normals_hold_to_the_last_bit_of_both_tails(tolerance):
    sizes = [0, *(int(2**power) for power in np.linspace(0, 63, 150)[:-1]), 2**63 - 1]
    for size in sizes:
        z = special.ndtri((size + 0.5) / 2**64)
        for bits, expected in [(size, z), (2**64 - 1 - size, -z)]:
            variable, row = counter_of(bits)
            found = np.asarray(fill("random", (KEY, words(row)), (2**16, 1)))[variable, 0]
            assert_allclose(found, expected, rtol=tolerance / 100, atol=tolerance / 100)


@examples(max_examples=10)
@given(n=st.integers(1, 3000))
def test_a_latin_hypercube_has_one_row_in_each_stratum(tolerance, n):
    u = special.ndtr(np.float64(fill("lhs", (KEY, words(0)), (3, n), strata=n)))
    assert_allclose(np.sort(u), np.tile((np.arange(n) + 0.5) / n, (3, 1)), atol=0.5 / n + tolerance)


@pytest.mark.parametrize(
    ("method", "n", "first"),
    [("sobol", 2**32, 2**32 - 300), ("lhs", 2**31 - 1, 2**31 - 301)],
)
@pytest.mark.standard_promotion
def test_spread_points_match_plain_jax_to_the_last_row(tolerance, method, n, first):
    where = designs.design(method, n), KEY, words(first), 300, 5
    assert_allclose(
        designs.through_kernel(*where, 5), plain_normals(*where), rtol=0, atol=tolerance
    )


@examples(max_examples=12)
@given(
    d=st.integers(1, 70),
    rows=st.integers(1, 700),
    first=st.sampled_from([0, 7, 2**32 - 9, 2**33 - 9, 2**47 + 1]),
    method=st.sampled_from(["random", "antithetic"]),
    mixing=st.sampled_from([None, np.tril, np.triu, np.asarray]),
    by_rows=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_one_pass_at_any_shape(tolerance, d, rows, first, method, mixing, by_rows, seed):
    rng, numbers = np.random.default_rng(seed), first + np.arange(rows)
    if method == "random":
        u = expected_normals(KEY, np.arange(d), numbers)
    else:
        u = expected_normals(KEY, np.arange(d), numbers // 2) * (-1) ** (numbers % 2)
    factor = mixing(rng.normal(size=(d, d)) / d**0.5) if mixing else None
    which, source = rng.integers(len(tables()), size=d), (method, (KEY, words(first)), (d, rows))
    assert_allclose(fill(*source), u, rtol=0, atol=tolerance / 10)
    x = fill(*source, mixing=(factor,) if mixing else (), tables=stacked(which), by_rows=by_rows)
    assert_maps(np.asarray(x).T if by_rows else x, which, factor @ u if mixing else u, tolerance)


@examples(max_examples=8)
@given(d=st.integers(1, 200), k=st.integers(1, 5), rows=st.integers(1, 300), by_rows=st.booleans())
def test_factors_at_any_shape(tolerance, d, k, rows, by_rows):
    rng, u = np.random.default_rng(d), expected_normals(KEY, np.arange(k + d), np.arange(rows))
    loadings, own, which = rng.normal(0, 0.3, (d, k)), rng.random(d), np.arange(d) % len(tables())
    stages = {"mixing": (loadings, own), "tables": stacked(which), "by_rows": by_rows}
    x = np.asarray(fill("random", (KEY, words(0)), (d, rows), **stages))
    assert_maps(x.T if by_rows else x, which, loadings @ u[:k] + own[:, None] * u[k:], tolerance)


@pytest.mark.parametrize("rows", [1, 3, 130])
def test_each_block_of_variables_has_its_own_key(tolerance, rows):
    found = np.asarray(fill("random", (KEY, words(0)), (65_540, rows)))
    further = threefry_2x32(KEY, np.array([0x2FFFF, 1], np.uint32))
    for key, variables, numbers in [
        (KEY, slice(65_530, 65_535), 65_530),
        (further, slice(-5, None), 0),
    ]:
        expected = expected_normals(key, numbers + np.arange(5), np.arange(rows))
        assert_allclose(found[variables], expected, rtol=0, atol=tolerance / 10)


def test_rows_have_the_same_bits_in_any_batch_and_on_any_thread():
    factor, which = np.tril(np.random.default_rng(0).normal(size=(7, 7))) / 3, np.arange(7)

    def draw(first, rows):
        stages = {"mixing": (factor,), "tables": stacked(which), "by_rows": True}
        return np.asarray(fill("random", (KEY, words(first)), (7, rows), **stages))

    whole = draw(0, 100_000)  # large enough for threads, and for huge pages in float64
    for first, rows in [(0, 1), (255, 3), (99_001, 999)]:
        assert_array_equal(draw(first, rows), whole[first : first + rows])


@examples(max_examples=15)
@given(st.lists(st.floats(-9, 9, width=32) | st.floats(width=32, allow_nan=False), max_size=50))
def test_lookup_at_edges_and_in_tails(tolerance, scores):
    which = np.arange(len(tables()))
    z = [np.resize(np.r_[scores, np.linspace(-9, 9, 577), t.pieces[:, 0]], 2000) for t in tables()]
    z = np.asarray(z, jnp.result_type(float))
    found = fill("scores", (z,), z.shape, tables=stacked(which))
    assert_maps(found, which, np.float64(z), tolerance)


def test_a_step_is_exactly_where_its_table_puts_it():
    z = np.array([[-1e-30, 0, 1e-30, np.nan]], jnp.result_type(float))
    assert_array_equal(fill("scores", (z,), z.shape, tables=stacked([6])), [[0, 1, 1, np.nan]])


def test_nan_stays_nan():
    z = np.full((len(tables()), 5), np.nan, jnp.result_type(float))
    assert np.isnan(fill("scores", (z,), z.shape, tables=stacked(np.arange(len(z))))).all()


@examples(max_examples=60)
@given(
    damage=st.dictionaries(
        st.integers(0, 9),
        st.floats(width=32)
        | st.integers(-3, 40)
        | st.sampled_from([511, 512, 2**22, 2**31, 2**63]),
        min_size=1,
    ),
    seed=st.integers(0, 2**32),
)
def test_a_damaged_table_is_never_read_out_of_bounds(damage, seed):
    """The sanitisers see any stray read. Without them, whatever lies outside is still not a 7."""
    rng, d = np.random.default_rng(seed), len(tables())
    arrays = [np.array(array) for array in stacked(np.arange(d))]
    for field, value in damage.items():
        arrays[field][rng.random(arrays[field].shape) < 0.5] = value
    z = rng.normal(0, 4, (d, 300)).astype(arrays[0].dtype)
    fill("scores", (z,), z.shape, tables=tuple(arrays)).block_until_ready()

    arrays = [array.copy() for array in arrays]
    pieces, switches, support, lattice = arrays[1], arrays[5], arrays[8], arrays[9]
    pieces[:, 0] = np.nan_to_num(pieces[:, 0]).clip(-1e4, 1e4)
    pieces[:, 1:], lattice[:] = [0, 7, 0, 0, 0, 0, 0], 0
    switches[:] = support[:] = -np.inf, np.inf
    assert_array_equal(fill("scores", (z,), z.shape, tables=tuple(arrays)), 7)


@pytest.mark.parametrize("weight", [1, 1e30, np.inf])
def test_the_t_copula_keeps_to_its_table_for_any_score(weight):
    student = jp.RandomVector([stats.norm()] * 2, df=1)._copula
    *log_scale, scores = map(np.array, student.kernel_stages()["student"])
    scores[:, 0], scores[:, 1:] = 7, 0
    factor = np.diag([weight, weight]).astype(scores.dtype)
    z = fill("random", (KEY, words(0)), (2, 300), mixing=(factor,), student=(*log_scale, scores))
    assert np.all((np.abs(z) == 7) | (np.isnan(z) & (weight > 1)))


def test_arrays_of_the_wrong_shape_or_type_are_refused():
    z, whole = np.zeros((2, 5), jnp.result_type(float)), [np.asarray(a) for a in stacked([0, 1])]
    changes = [(field, whole[field][..., :-1]) for field in range(len(whole))]
    changes += [(1, whole[1][:0]), (0, whole[0].astype(np.int32))]
    for field, array in changes:
        arrays = (*whole[:field], array, *whole[field + 1 :])
        with pytest.raises(jax.errors.JaxRuntimeError, match="wrong types or shapes"):
            fill("scores", (z,), z.shape, tables=arrays).block_until_ready()


def test_a_failed_requirement_raises_its_own_message():
    require = jax.ffi.ffi_call("jaxpoly_require", jax.ShapeDtypeStruct((3,), np.int32))
    assert_array_equal(require(np.int32([-1, -1, -1]), messages="first"), 1)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(?m): second$"):
        require(np.int32([-1, 1, 0]), messages="first\nsecond\nthird").block_until_ready()
