"""`expect`: which function it runs, how far its error can be trusted, and its gradients."""

import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpoly as jp
from jaxpoly._sampling.estimate import fold
from jaxpoly._sampling.estimate.statistic import Statistic

METHODS = ["random", "sobol", "lhs", "antithetic"]
N = stats.norm()


def uniform():
    return jp.RandomVector([stats.uniform()])


def with_callback(shift):
    def simulator(x):
        return x + np.asarray(shift, x.dtype)

    return lambda x: jax.pure_callback(simulator, x[0], x[0], vmap_method="expand_dims")


def with_ref(shift):
    ref = jax.new_ref(jnp.array(shift))
    return lambda x: x[0] + ref[...]


def with_nested_array(shift):
    matrix = np.full((40, 40), shift)
    return jax.jit(lambda x: x[0] + jnp.mean(matrix))


def with_batching_rule(shift):
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda _, batched, x: (x + shift, batched[0]))
    return lambda x: function(x[0])


@pytest.mark.compile_bound
@pytest.mark.parametrize("make", [with_callback, with_ref, with_nested_array, with_batching_rule])
def test_one_function_is_never_taken_for_another(make):
    rv = jp.RandomVector([N])
    means = [rv.expect(make(shift), 0, 16).mean for shift in (0.0, 100.0)]
    assert_allclose(means, np.mean(rv.sample(0, 16)) + np.array([0.0, 100.0]), atol=1e-9)


@pytest.mark.compile_bound
def test_an_identical_function_is_compiled_once_whatever_arrays_it_reads():
    rv = jp.RandomVector([N])

    def mean(weights):
        return rv.expect(lambda x: jnp.sum(jax.nn.softplus(x) * weights), 0, 16).mean

    first = mean(np.ones(3))
    compilations = fold._compiled.cache_info().misses
    assert_allclose(mean(np.full(3, 100.0)), 100 * first)
    assert fold._compiled.cache_info().misses == compilations


def test_the_function_keeps_the_users_promotion_rules():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank"):
        jp.RandomVector([N]).expect(lambda x: x + jnp.ones((2, 2)), 0, 16)


@pytest.mark.float32
@pytest.mark.parametrize("method", ["random", "sobol"])
def test_the_estimate_scales_with_the_variable(method):
    def estimate(scale):
        rv = jp.RandomVector([stats.lognorm(0.5, scale=scale)])
        return np.array(rv.expect(lambda x: x[0], 0, 2**15, method=method), float) / scale

    usual = estimate(1)
    if method == "random":
        assert_allclose(usual[1], stats.lognorm(0.5).std() / 2**7.5, rtol=0.03)
    for scale in (1e-20, 1e-16, 1e17, 1e20):
        assert_allclose(estimate(scale), usual, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.compile_bound
def test_two_standard_errors_cover_rare_events_and_skewed_functions(method):
    rv, n, runs = jp.RandomVector([N]), 4096, 600
    chances = np.array([1, 3.1, 5, 9, 18, 47, 2047.5]) / n
    sigmas = np.array([0.2, 1, 1.5])

    def f(x):
        return x[0] > -special.ndtri(chances), jnp.exp(sigmas * x[0])

    def run(seed):
        return rv.expect(f, seed, n, method=method)

    found = jax.tree.map(np.asarray, jax.lax.map(run, jnp.arange(runs)))
    for mean, stderr, truth in zip(*found, (chances, np.exp(sigmas**2 / 2)), strict=True):
        covered = np.mean(abs(mean - truth) <= 2 * stderr, axis=0)
        assert covered.min() >= 0.9


@pytest.mark.parametrize("method", ["random", "sobol"])
@pytest.mark.compile_bound
def test_an_event_that_no_draw_hits_is_reported_with_its_bound(method):
    def f(x):
        return {"hit": x[0] > np.array([0.0, 7.0]), "excess": jnp.maximum(x[0] - 7, 0), "one": 1.0}

    message = r"\['excess'\]`, `f\(x\)\['hit'\]\[1\]` had.* 1,000 draws.* 0\.003 "
    with pytest.warns(jp.JaxpolyWarning, match=message):
        mean, stderr = jp.RandomVector([N]).expect(f, 0, 1000, method=method)
    assert_allclose([mean["hit"][1], 2 * stderr["hit"][1], stderr["one"]], [0, 0.003, 0])


@pytest.mark.compile_bound
@pytest.mark.parametrize(("order", "method"), [(1, "random"), (-1, "antithetic")])
def test_the_gradient_in_the_correlation_of_a_discrete_variable(order, method):
    marginals, n = [jp.marginal(N), jp.marginal(stats.poisson(3))][::order], 200_000

    def mean(parameters):
        rho, factor = parameters
        rv = jp.RandomVector(marginals, rho)
        return rv.expect(lambda x: 1e6 + factor * x[0] * x[1], 0, n, method=method).mean

    # E[XY] = ρ √3. One draw's term has a deviation under 8, and a pair's under 8 √2.
    slopes = jax.jit(jax.grad(mean))(jnp.array([0.4, 1.0]))
    assert_allclose(slopes, [3**0.5, 0.4 * 3**0.5], atol=4 * 8 * (2 / n) ** 0.5)


def test_an_indicator_has_its_derivatives_in_the_correlation():
    marginals, rho = [jp.marginal(N)] * 2, 0.5

    def orthant(rho):
        rv = jp.RandomVector(marginals, rho, kind="normal")
        return rv.expect(lambda x: jnp.all(x > 0), 0, 2**17, method="sobol").mean

    # The probability is 1/4 + arcsin(ρ) / 2π.
    found = jax.jit(lambda rho: jax.jvp(jax.grad(orthant), (rho,), (1.0,)))(rho)
    exact = np.array([1, rho / (1 - rho**2)]) / (2 * np.pi * np.sqrt(1 - rho**2))
    assert_allclose(found, exact, atol=0.01)


@pytest.mark.compile_bound
def test_a_gradient_that_would_miss_a_jump_warns():
    rv, coins = jp.RandomVector([N]), [jp.marginal(N), jp.marginal(stats.bernoulli(0.5))]

    def differentiate(function):
        jax.eval_shape(jax.grad(function), 0.5)

    with pytest.warns(jp.JaxpolyWarning, match="Differentiate `expect`"):
        differentiate(lambda rho: jp.RandomVector(coins, rho, kind="normal").sample(0, 4).sum())
    with pytest.warns(jp.JaxpolyWarning, match="indicator"):
        differentiate(lambda level: rv.expect(lambda x: x[0] > level, 0, 16).mean)
    with pytest.warns(jp.JaxpolyWarning, match="indicator"):
        differentiate(
            lambda mu: jp.RandomVector([jp.families.Normal(mu)]).expect(jnp.floor, 0, 16).mean[0]
        )
    differentiate(lambda a: rv.expect(lambda x: a * (x[0] > 0).astype(float), 0, 16).mean)
    differentiate(lambda a: rv.expect(lambda x: jax.scipy.special.ndtr(x[0] - a), 0, 16).mean)


@pytest.mark.parametrize("batch_size", [None, pytest.param(100, marks=pytest.mark.compile_bound)])
def test_expect_is_the_mean_of_the_sample(batch_size):
    rv = jp.RandomVector([stats.gamma(2), stats.poisson(3), stats.t(4)], 0.3)
    n = 140_001
    x = np.asarray(rv.sample(3, n))
    found = rv.expect(
        lambda x: {"x": x, "more": (x[0] > 2, jnp.outer(x, x))}, 3, n, batch_size=batch_size
    )
    assert_allclose(found.mean["x"], x.mean(axis=0), rtol=1e-11)
    assert_allclose(found.stderr["x"], stats.sem(x), rtol=1e-11)
    assert_allclose(found.mean["more"][0], np.mean(x[:, 0] > 2), rtol=1e-12)
    assert_allclose(found.mean["more"][1], x.T @ x / n, rtol=1e-11)


def lognormals():
    return jp.RandomVector([stats.lognorm(0.2)] * 5, 0.3, kind="normal")


def geometric_mean(x):
    return jnp.prod(x) ** 0.2


GEOMETRIC_MEAN = np.exp(0.04 * (5 + 20 * 0.3) / 25 / 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.compile_bound
def test_the_error_of_a_smooth_function_covers_the_truth_and_is_not_inflated(method):
    rv, runs, nominal = lognormals(), 400, 2 * special.ndtr(2) - 1

    def run(seed):
        return rv.expect(geometric_mean, seed, 2048, method=method)

    mean, stderr = np.array(jax.lax.map(run, jnp.arange(runs)))
    excess = np.mean(abs(mean - GEOMETRIC_MEAN) < 2 * stderr) - nominal
    noise = 3.5 * np.sqrt(nominal * (1 - nominal) / runs)
    if method in ("sobol", "lhs"):  # their error allows for tails that the replicates missed
        assert excess > -noise and np.median(stderr) < 2 * np.std(mean)
    else:
        assert abs(excess) < noise
    assert_allclose(run(1), [mean[1], stderr[1]], rtol=1e-7)


@pytest.mark.compile_bound
def test_sobol_is_twenty_times_as_accurate_and_says_so():
    rv = lognormals()

    def errors(method):
        found = [rv.expect(geometric_mean, seed, 2**16, method=method) for seed in range(16)]
        mean, stderr = np.array(found).T
        return np.array([np.sqrt(np.mean((mean - GEOMETRIC_MEAN) ** 2)), np.median(stderr)])

    assert np.all(errors("random") > 20 * errors("sobol"))


@pytest.mark.float32
def test_sums_stay_accurate_in_float32():
    rv, n = jp.RandomVector([stats.norm(1000, 1)]), 40_000_000
    found = rv.expect(lambda x: x[0], 0, n, batch_size=4096)
    exact = (
        sum(np.sum(part, dtype=np.float64) for part in map(np.asarray, rv.batches(0, n, 10**6))) / n
    )
    assert abs(float(found.mean) - exact) <= np.spacing(np.float32(1000))
    assert_allclose(found.stderr, n**-0.5, rtol=1e-3)


@pytest.mark.compile_bound
def test_expect_and_its_gradient_need_no_more_memory_for_more_rows():
    marginals = [jp.marginal(stats.norm())] * 2

    def loss(rho, n):
        return jp.RandomVector(marginals, rho).expect(lambda x: x[0] * x[1] * rho, 0, n).mean

    def compiled(n):
        return jax.jit(jax.grad(lambda rho: loss(rho, n))).lower(0.5).compile()

    small, huge = compiled(10**6), compiled(10**9)
    assert (
        huge.memory_analysis().temp_size_in_bytes < 1.1 * small.memory_analysis().temp_size_in_bytes
    )
    assert abs(small(0.5) - 1) < 4 * 1.7e-3  # d(ρ²)/dρ; one draw's deviation is under 1.7


@pytest.mark.compile_bound
def test_expect_sees_a_changed_closure():
    rv, level = uniform(), np.zeros(3)

    def f(x):
        return 0 * x[0] + level

    for value in (1.0, 2.0):
        level = np.full(3, value)
        assert_allclose(rv.expect(f, 0, 10), [[value] * 3, [0] * 3])


@pytest.mark.compile_bound
def test_expect_warns_of_nan_and_refuses_too_few_rows():
    with pytest.warns(jp.JaxpolyWarning, match="NaN"):
        uniform().expect(lambda x: jnp.log(x - 0.5), 0, 100)
    with pytest.raises(ValueError, match="n ≥ 16"):
        uniform().expect(jnp.sum, 0, 5, method="sobol")


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.compile_bound
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(fold, "_QUIET_SECONDS", 0)
    uniform().expect(jnp.sum, 0, 100)
    assert ("draws" in stream.getvalue()) == terminal


def running_sum(term, count):
    return jax.lax.fori_loop(0, count, lambda i, total: total + term(i), 0.0)


@pytest.mark.parametrize(
    ("f", "index"),
    [
        (lambda x: x[2], 2),
        (lambda x: x[-3] > 0, -3),
        (lambda x: x[np.array([0, 7])].sum(), 7),
        (lambda x: x[jnp.arange(2) + 1], 2),
        (jax.jit(lambda x: jnp.outer(x, x)[1, 4]), 4),
        (lambda x: running_sum(lambda i: x[i], 3), 2),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x[5], lambda: x[0]), 5),
        (lambda x: jax.lax.while_loop(lambda s: s < 1, lambda s: s + x[5] ** 2, 0.0), 5),
    ],
)
def test_an_index_past_the_end_is_refused(f, index):
    with pytest.raises(IndexError, match=f"`f` reads index {index} of an array of length 2"):
        jp.RandomVector([N, N]).expect(f, 0, 16)


def test_an_index_past_the_end_of_a_field_is_refused():
    field = jp.RandomField(N, lambda h: np.exp(-abs(h)), 8)
    with pytest.raises(IndexError, match="index 8 of an array of length 8"):
        field.expect(lambda x: x[8], 0, 16)


@pytest.mark.compile_bound
def test_a_guarded_index_is_accepted_and_a_drawn_one_past_the_end_gives_nan():
    rv, costs = jp.RandomVector([stats.poisson(2), N]), jnp.array([1.0, 2.0, 4.0])

    def f(x):
        count = x[0].astype(int)
        return {
            "loop": running_sum(lambda i: jnp.where(i < 1, x[i + 1], 0), 2),
            "clip": costs.at[count].get(mode="clip"),
            "where": jnp.where(count < 3, costs[count], 4),
            "mask": (count < 3).astype(float) * costs[count],
            "interp": jnp.interp(x[0], jnp.arange(3.0), costs),
            "stray": jax.jit(lambda count: costs[count] > 1)(count),
        }

    with pytest.warns(jp.JaxpolyWarning, match="index past the end"):
        mean = rv.expect(f, 0, 100).mean
    counts, other = np.asarray(rv.sample(0, 100)).T
    clipped = 2 ** counts.clip(0, 2)
    assert_allclose([mean["clip"], mean["where"], mean["interp"]], clipped.mean())
    assert_allclose([mean["loop"], mean["mask"]], [other.mean(), np.mean(clipped * (counts < 3))])
    assert np.isnan(mean["stray"])


@pytest.mark.float32
@pytest.mark.compile_bound
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_slopes_of_quotients_and_powers_hold_in_any_units(unit):
    rv = jp.RandomVector([stats.uniform(1, 1)])

    def means(factor, unit):
        def f(x):
            size = factor * x[0] * unit
            forms = [jax.jit(jnp.divide)(unit, size), unit * size**-1, unit * size**-1.0]
            return jnp.stack([*forms, unit**0.5 * jax.lax.rsqrt(size), jnp.arctan2(unit, size)])

        return rv.expect(f, 0, 64).mean

    x = np.asarray(rv.sample(0, 64), float)
    exact = [-np.mean(1 / x)] * 3 + [-np.mean(x**-0.5) / 2, -np.mean(x / (1 + x**2))]
    assert_allclose(jax.jit(jax.jacrev(means))(1.0, unit), exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "sign", "batch_size"), [("random", 1, None), ("sobol", -1, None), ("random", 1, 64)]
)
def test_a_tail_too_heavy_for_an_error_bar_warns(method, sign, batch_size):
    rv = jp.RandomVector([stats.pareto(1.2)])

    def f(x):
        return jnp.array([jnp.log(x[0]), sign * x[0]])

    for key in range(5):
        with pytest.warns(jp.JaxpolyWarning, match=r"tail of `f\(x\)\[1\]`.* t\^-1\.[0-4]"):
            rv.expect(f, key, 10**5, method=method, batch_size=batch_size)


def test_ordinary_tails_are_quiet():
    rv = jp.RandomVector([N, N])

    def f(x):
        z = x[0]
        rare = [z > 2.5, jnp.maximum(z - 2.5, 0), 1000 * (z > 2.5).astype(float) + x[1]]
        return *rare, jax.nn.sigmoid(10 * (z - 3)), jnp.exp(np.array([1, 1.5]) * z)

    for n in (4000, 10**4, 10**5):
        for key in range(10):
            mean, stderr = rv.expect(f, key, n)
            assert abs(mean[0] - N.sf(2.5)) < 4 * stderr[0]


@pytest.mark.compile_bound
def test_a_constant_beside_a_discrete_variable_is_no_unseen_event():
    rv = jp.RandomVector([stats.poisson(3), 0.5, stats.bernoulli(1e-9)])
    found = rv.expect(lambda x: (x[:2], jnp.array([x[0], 2 * x[1], 1.0])), 0, 100)
    assert_allclose([found.stderr[0][1], *found.stderr[1][1:]], 0)
    with pytest.warns(jp.JaxpolyWarning, match=r"`f\(x\)\[2\]` had the same value"):
        rv.expect(lambda x: x, 0, 100)


def test_too_many_rows_are_refused():
    with pytest.raises(ValueError, match=r"`n` must be at most [\d,]+ here"):
        uniform().expect(jnp.sum, 0, 10**15)


class Largest(Statistic):
    def empty(self, stream):
        return jnp.array(-np.inf)

    def update(self, stream, state, results, weights, turn):
        return jnp.maximum(state, jnp.where(weights > 0, results[0], -np.inf).max())

    def merge(self, first, second):
        return jnp.maximum(first, second)

    def result(self, stream, states, run):
        return states.max()


def test_another_statistic_needs_no_change_to_the_loop():
    rv = jp.RandomVector([stats.norm()] * 2, 0.5)
    largest = fold.fold(rv._sampler, rv.shape, jnp.sum, Largest(), 0, 1000, 64, "random", None)
    assert_allclose(largest, rv.sample(0, 1000).sum(axis=1).max())
