"""`complete=True`: unstated pairs get the R_Z of greatest determinant."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpoly as jp

NORMAL = jp.marginal(stats.norm())
STAR = {("a", "b"): 0.8, ("a", "c"): 0.8}


def normals(names):
    return dict.fromkeys(names, NORMAL)


def square(side, last=None):
    """Four variables in a ring, the smallest pattern that no formula fills."""
    return {(0, 1): side, (1, 2): side, (2, 3): side, (3, 0): side if last is None else last}


def across(side):
    """The determinant of the ring, (1 - x)² ((1 + x)² - 4 side²), is greatest at this x."""
    return (jnp.sqrt(1 + 8 * side**2) - 1) / 2


def test_a_gap_gets_the_product_along_its_path():
    rv = jp.RandomVector(normals("abc"), STAR, complete=True)
    np.testing.assert_allclose(rv.corr, [[1, 0.8, 0.8], [0.8, 1, 0.64], [0.8, 0.64, 1]], atol=1e-9)
    assert rv.corr[0, 1] == rv.corr[0, 2] == 0.8


def test_the_product_is_taken_in_normal_space_and_labels_decide():
    blank = np.nan
    frame = pd.DataFrame(
        [[1, blank, blank], [0.7, 1, blank], [blank, 0.7, 1]], [*"bac"], columns=[*"bac"]
    )
    rv = jp.RandomVector(dict.fromkeys("abc", stats.lognorm(1)), frame, complete=True)
    normal = np.log1p(0.7 * np.expm1(1))
    assert float(rv.corr[1, 2]) == pytest.approx(np.expm1(normal**2) / np.expm1(1), abs=1e-6)


def test_without_the_option_the_errors_name_it():
    with pytest.raises(jp.InfeasibleCorrelationError, match="taken as 0; `complete=True`"):
        jp.RandomVector(normals("abc"), STAR)
    with pytest.raises(ValueError, match=r"NaN at both.*complete=True"):
        jp.RandomVector(normals("ab"), [[1, np.nan], [np.nan, 1]])
    with pytest.raises(jp.InfeasibleCorrelationError) as caught:
        jp.RandomVector(normals("abc"), STAR | {("b", "c"): 0})
    assert "complete" not in str(caught.value)


@pytest.mark.parametrize("share", [0.03, 0.1, 0.5, 0.97])
@pytest.mark.parametrize("strength", [0.5, 0.97])
def test_any_pattern_leaves_zeros_in_the_inverse(share, strength):
    rng = np.random.default_rng(0)
    loadings = rng.normal(0.5, 1, (60, 4))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    full = strength * loadings @ loadings.T + (1 - strength) * np.eye(60)
    gaps = np.triu(rng.random((60, 60)) > share, 1)
    gaps |= gaps.T
    rv = jp.RandomVector([NORMAL] * 60, np.where(gaps, np.nan, full), kind="normal", complete=True)
    found = np.asarray(rv.normal_corr)
    np.testing.assert_allclose(found[~gaps], full[~gaps], atol=1e-15)
    assert abs(np.linalg.inv(found)[gaps]).max() < 1e-6


def test_a_band_continues_as_an_autoregression():
    lag = abs(np.subtract.outer(np.arange(60), np.arange(60)))
    band = np.where(lag <= 3, 0.999**lag, np.nan)
    rv = jp.RandomVector([NORMAL] * 60, band, kind="normal", complete=True)
    np.testing.assert_allclose(rv.corr, 0.999**lag, atol=1e-9)


def test_perfect_correlations_are_completed():
    rv = jp.RandomVector([NORMAL] * 4, {(0, 1): -1, (0, 2): 0.5}, complete=True)
    np.testing.assert_allclose(rv.corr[1], [-1, 1, -0.5, 0], atol=1e-9)
    ring = jp.RandomVector([NORMAL] * 4, square(0.5, last=1), complete=True)
    assert float(ring.corr[0, 2]) == pytest.approx(0.5, abs=1e-5)


def test_a_variable_with_no_variance_and_no_stated_pair_stays_independent():
    marginals = normals("abc") | {"wild": stats.cauchy(), "fixed": 3.0}
    rv = jp.RandomVector(marginals, STAR, complete=True)
    np.testing.assert_array_equal(rv.corr[3:], np.eye(5)[3:])


@pytest.mark.parametrize(
    "pairs", [square(0.9, last=-0.9), {(0, 1): 0.9, (0, 2): 0.9, (1, 2): -0.9, (2, 3): 0.9}]
)
def test_a_contradiction_names_its_variables(pairs):
    with pytest.raises(jp.InfeasibleCorrelationError, match="contradict one another") as caught:
        jp.RandomVector([NORMAL] * 6, pairs | {(4, 5): 0.3}, complete=True)
    assert caught.value.cause == "target"
    assert {"x0", "x1", "x2"} <= set(caught.value.variables) <= {"x0", "x1", "x2", "x3"}


def test_marginals_can_be_what_rules_a_completion_out():
    pairs = {(0, 1): -0.3, (0, 2): -0.3, (1, 2): -0.3}
    with pytest.raises(jp.InfeasibleCorrelationError, match="these marginals") as caught:
        jp.RandomVector([stats.lognorm(1)] * 4, pairs, complete=True)
    assert caught.value.cause == "normal"


def test_a_repair_counts_only_stated_pairs():
    pairs = square(0.9, last=-0.9) | {(0, 4): 0.5}
    with pytest.warns(jp.JaxpolyWarning, match="largest change is 0.192"):
        rv = jp.RandomVector([NORMAL] * 6, pairs, kind="normal", complete=True, repair=True)
    corr = np.asarray(rv.corr)
    # Three equal angles and the supplement of a fourth close the ring at 45°.
    np.testing.assert_allclose(corr[[0, 1, 2], [1, 2, 3]], 0.5**0.5, atol=1e-4)
    np.testing.assert_allclose(corr[4], [*(0.5 * corr[0, :4]), 1, 0], atol=1e-3)


def test_the_report_and_a_saved_file_know_what_was_stated(tmp_path):
    rv = jp.RandomVector(normals("abc"), STAR, complete=True)
    rv.save(tmp_path / "star.json")
    again = jp.load(tmp_path / "star.json")
    np.testing.assert_array_equal(again.normal_corr, rv.normal_corr)
    report = again.report()
    assert report.largest_change == 0
    assert np.isnan(report.pairs[2].target)
    assert str(report).splitlines()[-2].split()[2::4] == ["-", "0.640000"]


def test_a_model_file_has_the_option(tmp_path):
    variables = "".join(f'{name} = {{ dist = "norm" }}\n' for name in "abc")
    model = f'[variables]\n{variables}[correlation]\npairs = [["a", "b", 0.8], ["a", "c", 0.8]]'
    (path := tmp_path / "star.toml").write_text(model)
    with pytest.raises(jp.InfeasibleCorrelationError, match="`complete = true` atop the file"):
        jp.load(path)
    path.write_text("complete = true\n" + model)
    assert float(jp.load(path).corr[1, 2]) == pytest.approx(0.64)


def completed_entry(pairs, **options):
    return jp.RandomVector([NORMAL] * 4, pairs, kind="normal", complete=True, **options).corr[0, 2]


def test_two_derivatives_are_those_of_the_closed_form():
    def derivatives(f):
        return lambda side: jax.jvp(jax.value_and_grad(f), (side,), (1.0,))

    found = jax.jit(derivatives(lambda side: completed_entry(square(side))))(0.8)
    np.testing.assert_allclose(found, derivatives(across)(0.8), rtol=1e-7)


@pytest.mark.float32
def test_a_traced_matrix_is_completed_in_float32_or_gives_nan():
    def entry(side, last):
        matrix = jnp.full((4, 4), jnp.nan).at[[0, 1, 2], [1, 2, 3]].set(side).at[3, 0].set(last)
        return completed_entry(matrix, throw=False)

    sides, lasts = jnp.array([0, 0.5, 0.99, 0.9]), jnp.array([0, 0.5, 0.99, -0.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(entry, (0, 1))))(sides, lasts)
    np.testing.assert_allclose(values, [*across(sides[:3]), np.nan], atol=1e-5)
    expected = jax.vmap(jax.grad(across))(sides[:3])
    np.testing.assert_allclose(sum(slopes), [*expected, np.nan], atol=1e-3)


def test_a_traced_contradiction_raises():
    with pytest.raises(Exception, match="No values for the unstated pairs"):
        jax.jit(lambda last: completed_entry(square(0.9, last)))(-0.9).block_until_ready()
