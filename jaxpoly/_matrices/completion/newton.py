"""Completion by Newton's method, for any pattern.

It starts from the identity and moves the stated entries to their values, never so fast that the
matrix stops being positive definite.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxpoly._matrices.completion.result import Completion, Pattern
from jaxpoly._matrices.completion.systems import conjugate_gradients, sandwich
from jaxpoly._matrices.factor import tolerance
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Matrix, Scalar
from jaxpoly._numerics.loops import branch, while_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace

_MOST_STEPS = 60
_MOST_SHRINKAGE = 0.8  # of the variance in any direction, in one step
_QUADRATIC = 0.01  # a decrement below this falls quickly, unless it is only rounding
_STUCK = 0.01  # a step that is cut to less than this share of its length
_MOST_DIRECT = 4000  # stated entries of one triangle, for a step to be solved directly
_MOST_SCALED_STEPS = 15  # of conjugate gradients, in their first pass
_MOST_PRECONDITIONED_STEPS = 300  # and in their second


class _Iterate(NamedTuple):
    matrix: Matrix
    remaining: Scalar  # the share of their way that the stated entries have still to go
    decrement: Scalar  # the size of the last step, relative to the matrix
    precisions: Float[AnyArray, " d"]  # the inverse's diagonal, which grows where a fault lies
    finished: Flag
    infeasible: Flag  # proved so
    steps: Indices


def by_newton(given: Matrix, gaps: Pattern) -> Completion:
    """The completion of `given`, whose entries in the `gaps` are ignored."""
    xp = namespace(given)
    eps = float(np.finfo(given.dtype).eps)
    given = xp.where(gaps, 0, given)

    def unfinished(at: _Iterate) -> Flag:
        invertible = at.precisions.max() < 0.01 / eps
        return ~at.finished & (at.steps < _MOST_STEPS) & invertible

    identity = xp.eye(len(given), dtype=given.dtype)
    one = identity[0, 0]
    first = _Iterate(
        matrix=identity,
        remaining=one,
        decrement=one,
        precisions=identity.diagonal(),
        finished=xp.array(False),
        infeasible=xp.array(False),
        steps=xp.array(0),
    )
    last = while_loop(unfinished, lambda at: _advance(at, given, gaps), first)

    # A singular completion is only ever approached, so the last sliver is covered by scaling.
    at_limit = (last.remaining > 0) & (last.remaining < tolerance(given) / 2)
    found = xp.logical_and(~last.infeasible, last.finished | at_limit)
    filling = last.matrix / xp.where(found, 1 - last.remaining, 1)
    return Completion(xp.where(gaps, filling, given), found, last.infeasible, last.precisions)


def _advance(at: _Iterate, given: Matrix, gaps: Pattern) -> _Iterate:
    xp = namespace(at)
    eps = float(np.finfo(given.dtype).eps)
    whiten = xp.linalg.inv(xp.linalg.cholesky(at.matrix))
    inverse = dot(whiten.T, whiten)

    # Rough steps will do until the stated entries have arrived.
    final_accuracy = xp.clip(0.01 * at.decrement**2, eps**0.7, 1)
    accuracy = xp.where(at.remaining > 0, 1, final_accuracy)
    step = _newton_step(at.matrix, inverse, gaps, given, accuracy)
    variance_changes = xp.linalg.eigvalsh(dot(whiten, dot(step, whiten.T)))
    length = _MOST_SHRINKAGE / xp.maximum(-variance_changes[0], _MOST_SHRINKAGE)
    decrement = xp.linalg.norm(variance_changes)

    negligible = decrement < max(1e-5, eps**0.4)
    only_rounding = (decrement < _QUADRATIC) & (decrement > at.decrement / 2)
    converged = (at.remaining == 0) & (negligible | only_rounding)
    singular = (length < 1) & (at.remaining > 0) & (at.remaining < tolerance(given) / 8)
    multipliers = xp.where(gaps, 0, _inverse_after(inverse, step))
    infeasible = at.infeasible | _proves_infeasible(multipliers, given)
    stuck = infeasible & (length < _STUCK)  # only then does the inverse single out the culprits
    return _Iterate(
        matrix=at.matrix + length * step,
        remaining=at.remaining * (1 - length),
        decrement=decrement,
        precisions=inverse.diagonal(),
        finished=converged | singular | stuck,
        infeasible=infeasible,
        steps=at.steps + 1,
    )


def _inverse_after(inverse: Matrix, step: Matrix) -> Matrix:
    """To first order."""
    return inverse - dot(inverse, dot(step, inverse))


def _proves_infeasible(weights: Matrix, given: Matrix) -> Flag:
    """Being zero in the gaps, the weights give every completion the same weighted sum.

    For a valid correlation matrix that sum is at least d times their least eigenvalue.
    """
    xp = namespace(weights, given)
    slack = tolerance(given)
    total = (weights * given).sum() + slack * xp.trace(weights)

    def is_too_low() -> Flag:
        return total < (1 + slack) * len(given) * xp.linalg.eigvalsh(weights)[0]

    negative = total < 0  # a cheap first test
    return branch(negative, is_too_low, lambda: negative)


def _newton_step(
    matrix: Matrix, inverse: Matrix, gaps: Pattern, given: Matrix, accuracy: Scalar
) -> Matrix:
    """The step to the `given` entries that, to first order, makes the inverse zero in the gaps."""
    xp = namespace(matrix)
    stated_step = xp.where(gaps, 0, given - matrix)
    if xp is np and _has_few_stated(gaps):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.where(gaps, _direct_step(matrix, gaps, stated_step), stated_step)

    hessian = sandwich(inverse, gaps)
    right = xp.where(gaps, _inverse_after(inverse, stated_step), 0)
    scales = xp.outer(inverse.diagonal(), inverse.diagonal())
    # Scaling alone suits common factors. The second pass suits bands, and bounds the error.
    first = conjugate_gradients(
        hessian, lambda residual: residual / scales, right, accuracy / 3, _MOST_SCALED_STEPS
    )
    second = conjugate_gradients(
        hessian, sandwich(matrix, gaps), first.residual, accuracy, _MOST_PRECONDITIONED_STEPS
    )
    filling = first.solution + second.solution
    return stated_step + (filling + filling.T) / 2


def _has_few_stated(gaps: Pattern) -> Flag:
    """Whether a direct step costs no more than iterating does."""
    return np.triu(~gaps).sum() <= min(_MOST_DIRECT, 8 * len(gaps) + 200)


def _direct_step(matrix: Matrix, gaps: Pattern, stated_step: Matrix) -> Matrix:
    """By a multiplier for each stated entry: a few strong ones are the hardest to iterate on."""
    rows, columns = np.nonzero(np.triu(~gaps))
    of_rows = matrix[rows]
    of_columns = matrix[columns]
    system = of_rows.take(rows, axis=1) * of_columns.take(columns, axis=1)
    system += of_rows.take(columns, axis=1) * of_columns.take(rows, axis=1)
    factor = scipy.linalg.cho_factor(system.T, overwrite_a=True, check_finite=False)
    right = (matrix - stated_step)[rows, columns]
    multipliers = np.zeros_like(matrix)
    multipliers[rows, columns] = scipy.linalg.cho_solve(factor, right, check_finite=False)
    half = matrix @ multipliers @ matrix
    return matrix - (half + half.T)
