"""`nearest_corr` against published distances, closed forms and its optimality conditions."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jaxpoly._errors import JaxpolyWarning
from jaxpoly._matrices.nearest import solve as nearest_module
from jaxpoly._matrices.nearest.solve import nearest, nearest_corr
from jaxpoly._matrices.symmetric import symmetric

NAN = np.nan
INVALID = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
REPAIRED = np.array([[1, 0.5, 0.5], [0.5, 1, -0.5], [0.5, -0.5, 1]])
TRUST_FIRST_ROW = np.array([[1, 1e6, 1e6], [1e6, 1, 1], [1e6, 1, 1]])
# With two correlations of 0.9 the third is at least cos(2 arccos 0.9).
FIRST_ROW_KEPT = np.array([[1, 0.9, 0.9], [0.9, 1, 0.62], [0.9, 0.62, 1]])

jitted = jax.jit(nearest_corr)


def random_symmetric(order, low, high, seed=0):
    upper = np.triu(np.random.default_rng(seed).uniform(low, high, (order, order)), 1)
    return upper + upper.T + np.eye(order)


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def assert_valid(result):
    result = np.asarray(result)
    assert (result == result.T).all()
    assert (result.diagonal() == 1).all()
    least = np.linalg.eigvalsh(result.astype(float))[0]
    assert least >= -4 * len(result) * np.finfo(result.dtype).eps


def assert_optimal(result, multiplier):
    """The KKT conditions, given the multiplier Z off its diagonal: Z ⪰ 0 and Z X = 0."""
    assert_valid(result)
    multiplier = multiplier - np.diag((multiplier * result).sum(axis=1))
    assert_close(multiplier @ result, 0, 1e-9)
    assert np.linalg.eigvalsh(multiplier)[0] > -1e-9


def test_distances_match_the_reference(reference):
    for name, known in json.loads((reference / "higham" / "nearest.json").read_text()).items():
        matrix = np.loadtxt(reference / "higham" / f"{name}.csv", delimiter=",")
        result = nearest_corr(matrix)
        assert_valid(result)
        distance = np.linalg.norm(np.asarray(result) - matrix)
        assert distance == pytest.approx(known["frobenius_distance"], abs=1e-9), name


def test_three_impossible_correlations():
    assert_close(nearest_corr(INVALID.tolist()), REPAIRED, 1e-13)
    assert_close(nearest_corr(INVALID + 4 * np.eye(3)), REPAIRED, 1e-13)


def test_convergence_is_quadratic(monkeypatch):
    monkeypatch.setattr(nearest_module, "_MAX_STEPS", 8)
    matrix = random_symmetric(94, -1, 1)
    result = nearest(matrix)
    assert_optimal(result, result - matrix)


def test_valid_input_is_unchanged():
    steps = np.arange(60)
    kernel = np.exp(-(((steps[:, None] - steps) / 8) ** 2))
    for matrix in [np.eye(1), np.ones((4, 4)), REPAIRED, kernel]:
        assert (nearest_corr(matrix) == matrix).all()
        assert (nearest_corr(matrix, weights=np.zeros_like(matrix)) == matrix).all()
    assert (jitted(REPAIRED) == REPAIRED).all()


@pytest.mark.parametrize("order", [8, 36])  # either side of the switch to conjugate gradients
class TestWeights:
    @pytest.mark.parametrize("low", [0.1, -1], ids=["positive", "some zero"])
    def test_result_is_optimal(self, order, low):
        matrix = random_symmetric(order, -1, 1)
        weights = np.maximum(random_symmetric(order, low, 3, seed=1), 0)
        result = nearest(matrix, weights)
        assert_optimal(result, weights**2 * (result - matrix))

    @pytest.mark.parametrize("trust", [1e4, 1e6])
    @pytest.mark.parametrize("block", [FIRST_ROW_KEPT * 0.9 + 0.1 * np.eye(3), INVALID])
    def test_trusted_block_comes_first(self, order, trust, block):
        matrix, weights = random_symmetric(order, -1, 1), np.ones((order, order))
        matrix[:3, :3], weights[:3, :3] = block, trust
        result = nearest(matrix, weights)
        assert_valid(result)
        kept = REPAIRED if block is INVALID else block
        assert_close(result[:3, :3], kept, 1e-6)
        assert_close(result, nearest_with_fixed_block(matrix, kept), 1e-5)

    def test_free_entries_are_completed(self, order):
        band = np.eye(order, k=1) + np.eye(order, k=-1)
        result = nearest(np.eye(order) + 0.9 * band, band)
        assert_valid(result)
        assert_close(result.diagonal(1), 0.9, 1e-10)


def nearest_with_fixed_block(matrix, block):
    """By SciPy, over unit vectors whose inner products are X, with the first few held still."""
    order, fixed = len(matrix), len(block)
    values, vectors = np.linalg.eigh(block)
    held = np.pad(vectors * np.sqrt(np.maximum(values, 0)), [(0, 0), (0, order - fixed)])

    def unit_rows(flat):
        free = flat.reshape(-1, order)
        lengths = np.linalg.norm(free, axis=1, keepdims=True)
        return np.vstack([held, free / lengths]), lengths

    def loss(flat):
        rows, lengths = unit_rows(flat)
        error = rows @ rows.T - matrix
        pull, free = 4 * (error @ rows)[fixed:], rows[fixed:]
        gradient = (pull - free * (pull * free).sum(axis=1, keepdims=True)) / lengths
        return (error**2).sum(), gradient.ravel()

    start = np.random.default_rng(2).normal(size=(order - fixed) * order)
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-16)
    rows, _ = unit_rows(best.x)
    return rows @ rows.T


def test_only_ratios_of_weights_matter():
    for scale in [1e-200, 1, 1e200]:
        assert_close(nearest_corr(INVALID, weights=scale * TRUST_FIRST_ROW), FIRST_ROW_KEPT, 1e-10)
    assert_valid(nearest_corr(INVALID, weights=np.zeros((3, 3))))


@pytest.mark.float32
def test_concrete_input_is_solved_in_float64():
    result = nearest_corr(INVALID)
    assert result.dtype == jnp.float32
    assert (result == REPAIRED).all()
    assert nearest(INVALID).dtype == np.float64
    assert (jax.jit(lambda: nearest_corr(INVALID))() == REPAIRED).all()


@pytest.mark.float32
def test_jit_and_vmap_in_float32():
    batch = jax.jit(jax.vmap(nearest_corr))(jnp.array([INVALID, FIRST_ROW_KEPT, np.eye(3)]))
    assert_close(batch, [REPAIRED, FIRST_ROW_KEPT, np.eye(3)], 2e-6)
    sweep = jax.jit(jax.vmap(lambda weights: nearest_corr(INVALID, weights=weights)))
    weighted = sweep(jnp.array([TRUST_FIRST_ROW, np.ones((3, 3))]))
    assert_close(weighted, [FIRST_ROW_KEPT, REPAIRED], 1e-5)
    for result in [*batch, *weighted]:
        assert result.dtype == jnp.float32
        assert_valid(result)


def test_gradient_is_refused():
    with pytest.raises((RuntimeError, ValueError), match="cannot be differentiated"):
        jax.jit(jax.grad(lambda matrix: jitted(matrix)[0, 1]))(INVALID).block_until_ready()


def test_a_stopped_gradient_is_allowed():
    def entry(matrix):
        return matrix[0, 1] * jitted(jax.lax.stop_gradient(matrix))[0, 1]

    assert jax.grad(entry)(INVALID)[0, 1] == pytest.approx(0.5)


def test_no_convergence_warns(monkeypatch):
    monkeypatch.setattr(nearest_module, "_MAX_STEPS", 1)
    matrix = random_symmetric(8, -1, 1)
    for weights in [None, np.ones((8, 8))]:
        with pytest.warns(JaxpolyWarning, match="did not converge"):
            assert_valid(nearest_corr(matrix, weights=weights))
    with pytest.warns(JaxpolyWarning, match="did not converge"):
        jitted(matrix).block_until_ready()
        jax.effects_barrier()


def test_entries_that_swamp_the_diagonal_warn():
    with pytest.warns(JaxpolyWarning, match="far beyond"):
        assert_valid(nearest_corr(1e17 * random_symmetric(8, -1, 1)))


def test_frames_are_aligned_by_label():
    matrix = pd.DataFrame(INVALID, index=[*"abc"], columns=[*"abc"]).loc[[*"cab"]]
    weights = pd.DataFrame(TRUST_FIRST_ROW, index=[*"abc"], columns=[*"abc"])
    result = nearest_corr(matrix, weights=weights.loc[[*"bac"], [*"cba"]])
    assert_close(result, FIRST_ROW_KEPT, 1e-10)
    with pytest.raises(ValueError, match="unknown label 'x' and lacks 'a'"):
        nearest_corr(matrix, weights=weights.rename(index={"a": "x"}, columns={"a": "x"}))
    with pytest.raises(ValueError, match="'x' is not"):
        nearest_corr(matrix.rename(index={"a": "x"}))


def test_one_triangle_counts_as_symmetric():
    matrix = random_symmetric(300, -1, 1)  # several tiles
    triangle = np.where(np.tri(300, dtype=bool), NAN, matrix)
    assert (symmetric(triangle, "`corr`") == matrix).all()
    assert np.isnan(triangle[1, 0])
    assert_close(jitted(np.where(np.tri(3, dtype=bool), NAN, INVALID)), REPAIRED, 1e-13)
    assert jax.grad(lambda r: symmetric(jnp.array([[NAN, r], [NAN, 1]]), "`corr`").sum())(0.3) == 2


@pytest.mark.parametrize(
    ("matrix", "weights", "message"),
    [
        ([[1, 0.5], [0.2, 1]], None, r"symmetric.*\[0, 1\] is 0.5.*\[1, 0\] is 0.2"),
        ([[1, NAN], [NAN, 1]], None, r"NaN at both \[0, 1\] and \[1, 0\]"),
        ([[1, 0], [np.inf, 1]], None, r"\[1, 0\] is inf"),
        (np.ones((2, 3)), None, r"square.*\(2, 3\)"),
        ([[1], [0.5, 1]], None, "equal length"),
        (np.eye(2), [[1, -2], [-2, 1]], r"negative.*\[0, 1\] is -2"),
        (np.eye(2), np.ones((3, 3)), r"`weights` has shape \(3, 3\)"),
        (np.eye(2), [1, 2], r"`weights` must be a square"),
    ],
)
def test_bad_input_is_named(matrix, weights, message):
    with pytest.raises(ValueError, match=message):
        nearest_corr(matrix, weights=weights)


def test_bad_input_is_refused_under_jit():
    with pytest.raises((RuntimeError, ValueError), match="must be symmetric"):
        jitted(np.triu(INVALID)).block_until_ready()
