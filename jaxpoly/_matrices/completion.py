"""The correlation matrix of greatest determinant that has some stated entries (Dempster, 1972).

Its inverse is zero in the gaps. A chordal pattern, such as a tree or a band, is filled by formula.
Otherwise Newton's method starts from the identity and moves the stated entries to their values,
never so fast that the matrix stops being positive definite.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from jaxpoly._matrices.factor import tolerance
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Matrix, Scalar
from jaxpoly._numerics.checks import on_failure, require, throws
from jaxpoly._numerics.loops import branch, while_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    compiled_if_traced,
    namespace,
    standard_promotion,
    stop_gradient,
)

Pattern = Bool[AnyArray, "d d"]
Linear = Callable[[Matrix], Matrix]

_MOST_STEPS = 60
_MOST_SHRINKAGE = 0.8  # of the variance in any direction, in one step
_MOST_DIRECT = 4000  # stated entries of one triangle, for a step to be solved directly
_NO_GRADIENT = (
    "The completed correlation matrix is too close to singular for its derivative to be found. "
    "Weaken the stated correlations, or turn on `jax_enable_x64`."
)


class Completion(NamedTuple):
    matrix: Matrix  # has the stated entries, even if none was `found`
    found: Flag
    impossible: Flag  # if neither flag is set, the stated entries are at or near their limit
    blame: Float[AnyArray, " d"]  # for a failure: how much each variable has to do with it


@compiled_if_traced
def completed(matrix: Matrix, stated: Pattern) -> Completion:
    """`matrix`, with new entries where `stated` is false. Both are symmetric."""
    if namespace(matrix, stated) is not np:
        matrix, gaps = jnp.asarray(matrix, dtype=float), ~jnp.asarray(stated)
        solution = _by_newton(stop_gradient(matrix), gaps)
        return solution._replace(matrix=_implicit(matrix, gaps, solution.matrix, throws()))
    if not np.isfinite(matrix).all():
        return Completion(matrix, np.False_, np.False_, np.zeros(len(matrix)))
    if order := _chordal_order(stated):
        return _by_regression(matrix, stated, order)
    return _by_newton(matrix, ~stated)


def _chordal_order(stated: Pattern) -> list[int] | None:
    """An order in which each variable's earlier partners are all paired with one another.

    If there is one, always taking the variable with most such partners finds it (Tarjan and
    Yannakakis, 1984).
    """
    order, partners = [], np.zeros(len(stated))
    for _ in stated:
        new = int(partners.argmax())
        earlier = np.array(order, int)[stated[new, order]]
        if len(earlier) and not stated[earlier[-1], earlier].all():
            return None
        order.append(new)
        partners += stated[new]
        partners[new] = -np.inf
    return order


def _by_regression(matrix: Matrix, stated: Pattern, order: list[int]) -> Completion:
    """Each variable depends on the earlier ones only through its partners among them."""
    result, blame = np.where(stated, matrix, 0), np.zeros(len(matrix))
    for count, new in enumerate(order):
        earlier = np.array(order[:count], int)
        partners, others = earlier[stated[new, earlier]], earlier[~stated[new, earlier]]
        group = np.r_[partners, new]
        block = result[np.ix_(group, group)]
        try:
            lower = scipy.linalg.cholesky(block, lower=True, check_finite=False)
            slopes = scipy.linalg.solve_triangular(lower[:-1, :-1].T, lower[-1, :-1])
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(block)
            if values[0] < -tolerance(matrix):
                blame[group] = vectors[:, 0] ** 2
                return Completion(result, np.False_, np.True_, blame)
            ridge = 1e-12 - 2 * min(values[0], 0)
            slopes = np.linalg.solve(
                block[:-1, :-1] + ridge * np.eye(len(partners)), block[-1, :-1]
            )
        result[new, others] = result[others, new] = slopes @ result[np.ix_(partners, others)]
    return Completion(result, np.True_, np.False_, blame)


class _Iterate(NamedTuple):
    matrix: Matrix
    left: Scalar  # the share of their way that the stated entries have still to go
    decrement: Scalar  # the size of the last step, relative to the matrix
    blame: Float[AnyArray, " d"]
    settled: Flag
    refuted: Flag
    steps: Indices


def _by_newton(given: Matrix, gaps: Pattern) -> Completion:
    xp, eps, slack = namespace(given), float(np.finfo(given.dtype).eps), tolerance(given)
    given, identity = xp.where(gaps, 0, given), xp.eye(len(given), dtype=given.dtype)

    def going(at: _Iterate) -> Flag:
        return ~at.settled & (at.steps < _MOST_STEPS) & (at.blame.max() < 0.01 / eps)

    def refutes(weights: Matrix) -> Flag:
        """Being zero in the gaps, they give every completion one weighted sum, which is too low."""
        total = (weights * given).sum() + slack * xp.trace(weights)
        return branch(
            total < 0,
            lambda: total < (1 + slack) * len(given) * xp.linalg.eigvalsh(weights)[0],
            lambda: total < 0,
        )

    def advance(at: _Iterate) -> _Iterate:
        whiten = xp.linalg.inv(xp.linalg.cholesky(at.matrix))
        inverse = dot(whiten.T, whiten)
        accuracy = xp.where(at.left > 0, 1, xp.clip(0.01 * at.decrement**2, eps**0.7, 1))
        step = _newton_step(at.matrix, inverse, gaps, given, accuracy)
        changes = xp.linalg.eigvalsh(dot(whiten, dot(step, whiten.T)))
        length = _MOST_SHRINKAGE / xp.maximum(-changes[0], _MOST_SHRINKAGE)
        decrement = xp.linalg.norm(changes)
        only_rounding = (decrement < 0.01) & (decrement > at.decrement / 2)
        converged = (at.left == 0) & ((decrement < max(1e-5, eps**0.4)) | only_rounding)
        singular = (length < 1) & (at.left > 0) & (at.left < slack / 8)
        multipliers = xp.where(gaps, 0, inverse - dot(inverse, dot(step, inverse)))
        refuted = at.refuted | refutes(multipliers)
        stuck = refuted & (length < 0.01)  # only then does the inverse single out the culprits
        moved = (at.matrix + length * step, at.left * (1 - length), decrement, inverse.diagonal())
        return _Iterate(*moved, converged | singular | stuck, refuted, at.steps + 1)

    one, no = identity[0, 0], xp.array(False)
    start = _Iterate(identity, one, one, identity.diagonal(), no, no, xp.array(0))
    last = while_loop(going, advance, start)
    at_limit = (last.left > 0) & (last.left < slack / 2)
    found = xp.logical_and(~last.refuted, last.settled | at_limit)
    matrix = xp.where(gaps, last.matrix / xp.where(found, 1 - last.left, 1), given)
    return Completion(matrix, found, last.refuted, last.blame)


def _newton_step(
    matrix: Matrix, inverse: Matrix, gaps: Pattern, given: Matrix, accuracy: Scalar
) -> Matrix:
    """The step to the `given` entries that, to first order, makes the inverse zero in the gaps."""
    xp = namespace(matrix)
    step = xp.where(gaps, 0, given - matrix)
    if xp is np and np.triu(~gaps).sum() <= min(_MOST_DIRECT, 8 * len(matrix) + 200):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.where(gaps, _direct_step(matrix, gaps, step), step)
    apply, scales = _sandwich(inverse, gaps), xp.outer(inverse.diagonal(), inverse.diagonal())
    right = xp.where(gaps, inverse - dot(inverse, dot(step, inverse)), 0)
    # Scaling alone suits common factors. The second pass suits bands, and bounds the error.
    first, rest, _ = _conjugate_gradients(apply, lambda r: r / scales, right, accuracy / 3, 15)
    second, *_ = _conjugate_gradients(apply, _sandwich(matrix, gaps), rest, accuracy, 300)
    filling = first + second
    return step + (filling + filling.T) / 2


def _direct_step(matrix: Matrix, gaps: Pattern, stated_step: Matrix) -> Matrix:
    """By a multiplier for each stated entry: a few strong ones are the hardest to iterate on."""
    rows, columns = np.nonzero(np.triu(~gaps))
    of_rows, of_columns = matrix[rows], matrix[columns]
    system = of_rows.take(rows, axis=1) * of_columns.take(columns, axis=1)
    system += of_rows.take(columns, axis=1) * of_columns.take(rows, axis=1)
    factor = scipy.linalg.cho_factor(system.T, overwrite_a=True, check_finite=False)
    multipliers = np.zeros_like(matrix)
    multipliers[rows, columns] = scipy.linalg.cho_solve(
        factor, (matrix - stated_step)[rows, columns], check_finite=False
    )
    half = matrix @ multipliers @ matrix
    return matrix - (half + half.T)


def _sandwich(outer: Matrix, gaps: Pattern) -> Linear:
    """For matrices that are zero outside the gaps."""
    return lambda inner: gaps * dot(outer, dot(inner, outer))


def _conjugate_gradients(
    apply: Linear, precondition: Linear, right: Matrix, accuracy: Scalar, most: int
) -> tuple[Matrix, Matrix, Flag]:
    """The solution, its residual, and whether that is within `accuracy`."""
    xp, direction = namespace(right), precondition(right)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        solution, residual, direction, size, count = state
        image = apply(direction)
        length = size / (direction * image).sum()
        residual = residual - length * image
        descent = precondition(residual)
        new_size = (residual * descent).sum()
        turned = descent + new_size / size * direction
        return solution + length * direction, residual, turned, new_size, count + 1

    start = (xp.zeros_like(right), right, direction, (right * direction).sum(), xp.array(0))
    last = while_loop(lambda state: (state[3] > accuracy**2) & (state[4] < most), advance, start)
    return last[0], last[1], last[3] <= accuracy**2


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _implicit(given: Matrix, gaps: Pattern, solution: Matrix, throw: bool) -> Matrix:
    """`solution`, with the derivatives in `given` that keep its inverse zero in the gaps."""
    return solution


@_implicit.defjvp
@standard_promotion
def _implicit_jvp(throw: bool, primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    matrix, gaps = _implicit(*primals, throw), primals[1]
    sandwich, limits = _sandwich(jnp.linalg.inv(matrix), gaps), np.finfo(matrix.dtype)

    def solve(apply: Linear, right: Matrix) -> Matrix:
        precondition, unit = (
            _sandwich(stop_gradient(matrix), gaps),
            abs(gaps * right).max() + limits.tiny,
        )
        solution, _, converged = _conjugate_gradients(
            apply, precondition, gaps * right / unit, float(limits.eps), 2000
        )
        with on_failure(throw=throw):
            return require(unit * solution, converged, _NO_GRADIENT)

    moved = jnp.where(gaps, 0, tangents[0])
    filling = jax.lax.custom_linear_solve(
        lambda inner: sandwich(gaps * inner), sandwich(moved), solve, symmetric=True
    )
    return matrix, moved - filling
