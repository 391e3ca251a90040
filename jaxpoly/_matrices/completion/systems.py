"""The linear systems of a completion, whose unknowns are the entries in the gaps."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpoly._matrices.completion.result import Pattern
from jaxpoly._numerics.arrays import Flag, Indices, Matrix, Scalar
from jaxpoly._numerics.loops import while_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace

Linear = Callable[[Matrix], Matrix]


def sandwich(outer: Matrix, gaps: Pattern) -> Linear:
    """The map from X to `outer @ X @ outer`, kept only in the gaps."""
    return lambda inner: gaps * dot(outer, dot(inner, outer))


class Solved(NamedTuple):
    """Where conjugate gradients stopped."""

    solution: Matrix
    residual: Matrix
    converged: Flag


class _Iterate(NamedTuple):
    solution: Matrix
    residual: Matrix
    direction: Matrix
    squared_error: Scalar  # the residual's squared norm, as the preconditioner measures it
    steps: Indices


def conjugate_gradients(
    apply: Linear, precondition: Linear, right: Matrix, accuracy: Scalar, most_steps: int
) -> Solved:
    """Solve `apply(x) = right`, until the residual is within `accuracy` in the preconditioned norm.

    That norm bounds the error relative to the matrix, however nearly singular it is. JAX's and
    SciPy's solvers can stop only on the plain norm, which does not.
    """
    xp = namespace(right)

    def advance(at: _Iterate) -> _Iterate:
        image = apply(at.direction)
        length = at.squared_error / (at.direction * image).sum()
        solution = at.solution + length * at.direction
        residual = at.residual - length * image
        descent = precondition(residual)
        squared_error = (residual * descent).sum()
        direction = descent + squared_error / at.squared_error * at.direction
        return _Iterate(solution, residual, direction, squared_error, at.steps + 1)

    def unfinished(at: _Iterate) -> Flag:
        return (at.squared_error > accuracy**2) & (at.steps < most_steps)

    descent = precondition(right)
    first = _Iterate(xp.zeros_like(right), right, descent, (right * descent).sum(), xp.array(0))
    last = while_loop(unfinished, advance, first)
    return Solved(last.solution, last.residual, last.squared_error <= accuracy**2)
