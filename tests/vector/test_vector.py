"""Building a vector, its forms of input, and the Nataf transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp

L, N, U = stats.lognorm(1), stats.norm(), stats.uniform()
FULL = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
ABC = {"a": N, "b": N, "c": N}
BOTH_PRECISIONS = [pytest.param(1e-7), pytest.param(1e-5, marks=pytest.mark.float32)]


@pytest.mark.parametrize(
    "corr",
    [
        FULL.tolist(),
        jnp.asarray(FULL),
        np.where(np.tri(3), FULL, np.nan),
        np.where(np.tri(3).T, FULL, np.nan),
        [[1, None, None], [0.5, 1, None], [0.2, -0.3, 1]],
        {("a", "b"): 0.5, ("c", "a"): 0.2, ("b", "c"): -0.3},
        pd.DataFrame(FULL),
        pd.DataFrame(FULL, list("abc"), list("abc")).loc[list("cab"), list("bca")],
    ],
)
def test_every_form_of_corr(corr):
    assert_allclose(jp.RandomVector(ABC, corr).corr, FULL, atol=1e-7)


def test_a_number_none_and_unnamed_pairs():
    assert_array_equal(jp.RandomVector(ABC, 0.25).corr, 0.25 + 0.75 * np.eye(3))
    assert_array_equal(jp.RandomVector(ABC).normal_corr, np.eye(3))
    assert jp.RandomVector(ABC, {("a", "b"): 0.5}).corr[0, 2] == 0
    assert jp.RandomVector([N, N]).names == ("x0", "x1")


def test_names_in_different_orders():
    labels = ["price", "wind", "load"]
    table = pd.DataFrame([[1, -0.2, 0.6], [-0.2, 1, 0.3], [0.6, 0.3, 1]], labels, labels)
    marginals = {"wind": L, "load": N, "price": U}
    rv = jp.RandomVector(marginals, table)
    assert_allclose(
        rv.normal_corr[np.triu_indices(3, 1)], [0.393250, -0.269912, 0.613996], atol=5e-7
    )
    passed = jax.jit(lambda rv: rv)(rv)
    assert passed.names == ("wind", "load", "price")
    mapped = jax.vmap(lambda key, rv: rv.sample(key, 5), (0, None))(jnp.arange(2), rv)
    assert_allclose(mapped[1], passed.sample(1, 5))
    assert_allclose(rv.from_normal([0, 0, 0]), [1, 0, 0.5], atol=1e-12)
    frame = rv.to_frame(rv.sample(0, 5))
    assert list(frame.columns) == ["wind", "load", "price"]
    assert_array_equal(rv.to_normal(frame[labels]), rv.to_normal(frame.to_numpy()))
    with pytest.raises(ValueError, match="unknown label 'prize' and lacks 'price'"):
        jp.RandomVector(
            marginals, table.rename(index={"price": "prize"}, columns={"price": "prize"})
        )
    with pytest.raises(ValueError, match="lacks 'load'"):
        jp.RandomVector(marginals, table.iloc[:2, :2])


@pytest.mark.parametrize(
    ("corr", "message"),
    [
        (np.eye(3), r"shape \(3, 3\).*2 marginals"),
        ([1, 0.5], "square"),
        ([[1, 0.5], [0.2, 1]], r"symmetric.*'a', 'b'.*0.5.*0.2"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 0.5], [0.5, 2]], "diagonal.*'b'.*2"),
        ([[1, 1.5], [1.5, 1]], r"'a', 'b'.*1.5"),
        (np.nan, "NaN"),
        ({("a", "bb"): 0.5}, "'bb'.*Did you mean 'b'"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "symmetric"),
        ({"a": 0.5}, "pair of names"),
    ],
)
def test_bad_corr(corr, message):
    with pytest.raises(ValueError, match=message):
        jp.RandomVector({"a": N, "b": N}, corr)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jp.RandomVector([]), ValueError, "from 1 to"),
        (lambda: jp.RandomVector([N] * 20_001, 0.1), ValueError, "20,000"),
        (lambda: jp.RandomVector(N), TypeError, "list"),
        (lambda: jp.RandomVector({"a": [3.0]}), TypeError, "'a'"),
        (lambda: jp.RandomVector([N], kind="rank"), ValueError, "'spearman'"),
        (
            lambda: jp.RandomVector([jp.polynomial([0, 0, 1]), N], 0.1, kind="kendall"),
            ValueError,
            "'x0'.*turns",
        ),
        (lambda: jp.RandomVector([N]).sample(0, -1), ValueError, "at least 0"),
        (lambda: jp.RandomVector([N]).sample(0, 2.5), TypeError, "whole number"),
        (lambda: jp.RandomVector([N]).sample(0.5, 2), TypeError, "key"),
        (lambda: jp.RandomVector([N]).sample(0, 2, method="halton"), ValueError, "'sobol'"),
        (lambda: jp.RandomVector([N]).sample(0, 10**13), ValueError, "batches.*expect"),
        (lambda: jp.RandomVector([N]).from_normal([1, 2]), ValueError, r"\(\.\.\., 1\)"),
    ],
)
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.float32
def test_values_beyond_float32_are_refused():
    with pytest.raises(ValueError, match=r"'big'.*jax_enable_x64"):
        jp.RandomVector({"big": stats.lognorm(1, scale=1e60)})


@pytest.mark.parametrize("corr", [-0.5, 1.5, [[1, 0.1], [0.2, 1]]])
def test_throw_false_gives_nan(corr):
    assert np.isnan(jp.RandomVector([L, L], corr, throw=False).sample(0, 4)).all()


def test_nataf_is_cholesky_then_the_quantiles():
    dists = [stats.gamma(2), stats.triang(0.3), L]
    rv = jp.RandomVector(dists, FULL, kind="normal")
    u = np.random.default_rng(0).normal(size=(4, 50, 3))
    p = stats.norm.cdf(u @ np.linalg.cholesky(FULL).T)
    x = np.stack([dist.ppf(p[..., i]) for i, dist in enumerate(dists)], axis=-1)
    assert_allclose(rv.from_normal(u), x, rtol=1e-8)
    assert_allclose(rv.to_normal(x), u, atol=1e-8)
    assert_allclose(rv.from_normal([0, 0, 20])[2], np.exp(20 * np.linalg.cholesky(FULL)[2, 2]))
    assert_allclose(
        rv.to_normal([stats.gamma(2).median(), stats.triang(0.3).median(), 0]),
        [0, 0, -np.inf],
        atol=1e-9,
    )


def test_a_nearby_input_gives_nearby_draws():
    plus, minus = (jp.RandomVector([N, N], rho).sample(0, 1000) for rho in (1e-9, -1e-9))
    assert abs(plus - minus).max() < 1e-7
    assert_array_equal(
        jp.RandomVector([N, stats.norm(0, 2)], 1e-9).sample(0, 1000), np.asarray(plus) * [1, 2]
    )


def kernel(length):
    index = np.arange(60)
    return np.exp(-(((index[:, None] - index) / length) ** 2))


@pytest.mark.parametrize("tolerance", BOTH_PRECISIONS)
def test_a_singular_matrix_can_be_sampled(tolerance):
    x = jp.RandomVector([L, L], 1).sample(0, 1000)
    assert_allclose(x[:, 0], x[:, 1], rtol=tolerance)
    rv = jp.RandomVector([N] * 3, -0.5)
    x = rv.sample(0, 1000)
    assert abs(x.sum(axis=1)).max() < tolerance
    assert_allclose(rv.from_normal(rv.to_normal(x)), x, atol=10 * tolerance)
    n = 40_000
    x = np.asarray(jp.RandomVector([N] * 60, jnp.asarray(kernel(8))).sample(0, n))
    assert np.all(abs(np.corrcoef(x.T) - kernel(8)) <= 5 * (1 - kernel(8) ** 2) / np.sqrt(n) + 1e-6)


@pytest.mark.parametrize("tolerance", BOTH_PRECISIONS)
def test_singular_under_jit(tolerance):
    root = jax.jit(lambda corr: jp.RandomVector([N] * 60, corr).from_normal(jnp.eye(60)))(kernel(8))
    assert_allclose(root.T @ root, kernel(8), atol=10 * tolerance)


def test_draws_vary_continuously_into_singularity():
    def draws(corr):
        return jp.RandomVector([N] * len(corr), corr).sample(0, 200)

    assert abs(draws(kernel(8)) - draws(kernel(8.0001))).max() < 2e-3
    # Cholesky's factor has a different limit along each of these two paths.
    for twist in (1, -1):
        angles = [np.array([0, twist * step, 1.0]) for step in (0, 1e-7)]
        assert abs(np.subtract(*(draws(np.cos(a[:, None] - a)) for a in angles))).max() < 1e-3
    seam = [np.array([[1, rho], [rho, 1]]) for rho in (1 - 1.0001e-5, 1 - 0.9999e-5)]
    assert abs(draws(seam[0]) - draws(seam[1])).max() < 1e-5


def test_a_second_vector_compiles_nothing(caplog):
    def use(marginals, corr, key):
        rv = jp.RandomVector(marginals, corr)
        return rv.to_normal(rv.sample(key, 333))

    use([stats.gamma(2), stats.beta(2, 3), L], 0.3, 0)
    with jax.log_compiles():
        use([stats.t(5), stats.triang(0.4), jp.fit_pwm(stats.gamma(3), 7)], FULL, 1)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_an_equal_marginal_is_set_up_once():
    rv = jp.RandomVector([stats.gamma(2.5) for _ in range(3)] + [stats.gamma(2.5, scale=2)])
    assert rv.marginals[0] is rv.marginals[2] and rv.marginals[3].mean == 2 * rv.marginals[0].mean


def test_later_changes_to_the_input_do_not_reach_the_vector():
    corr = FULL.copy()
    rv = jp.RandomVector(ABC, corr)
    corr[:] = 0
    assert_array_equal(rv.corr, FULL)
    assert rv.report().pairs[0].target == 0.5


def test_report():
    report = jp.RandomVector({"cost": L, "load": N, "odd": stats.cauchy()}, {(0, 1): 0.3}).report()
    assert report.pairs[0][:2] == ("cost", "load")
    assert_allclose(report.pairs[0][2:], [0.3, -0.762874, 0.762874, 0.393250, 0.3], atol=5e-7)
    assert 0 < report.marginals[0].fit_error < 1e-9 and np.isnan(report.pairs[1].upper)
    assert "cost, load  0.300000  -0.762874  0.762874  0.393250  0.300000" in str(report)
    assert str(jp.RandomVector([N]).report()).startswith("Marginals")


def test_report_of_a_large_vector_shows_the_worst_rows():
    with pytest.warns(jp.JaxpolyWarning):
        text = str(jp.RandomVector([L] * 70, {(40, 50): -0.9}, repair=True).report())
    assert len(text.splitlines()) < 50 and "worst 20 of 2,415" in text
    assert text.split("achieved\n")[1].startswith("x40, x50")
