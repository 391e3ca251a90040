"""Whole correlation matrices from traced inputs, differentiable to second order at least.

The series, or Kendall's formula, carries the derivatives. Where it is not exact, a loop over the
hard pairs finds the true value, slope and curvature in ρz, and a parabola makes up the difference.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._correlation import exact, series
from jaxpoly._correlation.variables import Variables, formula, inverse_formula
from jaxpoly._numerics.precision import as_result, is_traced
from jaxpoly._numerics.roots import implicit, with_slope
from jaxpoly._tables.assemble import padded
from jaxpoly._tables.table import Table

Matrix = Float[Array, "d d"]


class _Problem(NamedTuple):
    """What the compiled functions need of `Variables`."""

    kind: str
    may_turn: bool
    hermite: Array
    tables: list[Table]  # empty unless the loop over hard pairs, seconds to compile, is needed

    @property
    def varies(self) -> Array:
        return self.hermite.any(axis=0)


def implied(variables: Variables, normal: Matrix) -> tuple[Matrix, Array]:
    """The correlations, and which of them are known to be accurate."""
    return _implied(_problem(variables), normal)


def match(variables: Variables, target: Matrix) -> tuple[Matrix, Array, Array]:
    """R_Z, which targets it meets, and which of its entries are known to be accurate."""
    return _match(_problem(variables), target)


def _smooth(problem: _Problem, rho: Matrix) -> Matrix:
    if problem.kind == "kendall":
        return formula("kendall", rho) * jnp.outer(problem.varies, problem.varies)
    return series.value(problem.hermite, problem.hermite, rho)


def _off_diagonal(matrix: Array) -> Array:
    return jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def _problem(variables: Variables) -> _Problem:
    def is_rough(table: Table) -> bool:
        hermite = table.series.hermite
        return table.has_atoms or (not is_traced(hermite) and 1e-7 < 1 - hermite @ hermite < 1)

    tables = variables.tables if any(map(is_rough, variables.tables)) else []
    return _Problem(variables.kind, variables.may_turn, as_result(variables.hermite), tables)


def _tied_pairs(problem: _Problem) -> Array:
    tied = np.array([table.has_atoms for table in problem.tables])
    return jnp.outer(problem.varies, problem.varies) & (tied | tied[:, None])


def _for_hard_pairs(
    problem: _Problem, hard: Array, signs: Matrix, work: Callable[..., Array], results: Array
) -> Array:
    """`results`, (d, d, …), with `work(curve, i, j)` in place for each hard pair."""
    widest = max(len(table.pieces) for table in problem.tables)
    alike = (
        dataclasses.replace(t, pieces=padded(t.pieces, widest), has_atoms=True, may_turn=False)
        for t in problem.tables
    )
    tables = jax.lax.stop_gradient(jax.tree.map(lambda *leaves: jnp.stack(leaves), *alike))

    def one_pair(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, results = state
        i, j = jnp.unravel_index(jnp.argmax(waiting), waiting.shape)
        both = jax.tree.map(lambda leaf: leaf[jnp.stack([i, j])], tables)
        summaries = jax.vmap(lambda table: exact.summary(table, problem.kind))(both)
        first, second = (jax.tree.map(lambda leaf, k=k: leaf[k], (both, summaries)) for k in (0, 1))
        side = jnp.where(signs[i, j] < 0, -1.0, 1.0)
        end = exact.bound(first[0], second[0], side, problem.kind)
        result = work(exact.curve((first[1], second[1]), side, end, problem.kind), i, j)
        return waiting.at[i, j].set(False), results.at[i, j].set(result).at[j, i].set(result)

    return jax.lax.while_loop(lambda s: s[0].any(), one_pair, (jnp.triu(hard, 1), results))[1]


def _corrected(
    problem: _Problem, hard: Array, at: Matrix, true: Array
) -> Callable[[Matrix], Matrix]:
    """The smooth curve, bent to have the value and derivatives `true` at `at` for hard pairs."""

    def smooth(rho: Matrix) -> Matrix:
        return _smooth(problem, rho)

    (value, slope), (_, bend) = jax.jvp(
        lambda rho: with_slope(smooth, rho), (at,), (jnp.ones_like(at),)
    )
    own = jax.lax.stop_gradient(jnp.stack([value, slope, bend], axis=-1))
    gap = jnp.where(hard[..., None], true - own, 0)
    return lambda rho: (
        smooth(rho) + gap[..., 0] + (rho - at) * (gap[..., 1] + (rho - at) * gap[..., 2] / 2)
    )


@eqx.filter_jit
def _implied(problem: _Problem, normal: Matrix) -> tuple[Matrix, Array]:
    rho = _off_diagonal(normal)
    at, hermite = jax.lax.stop_gradient((rho, problem.hermite))
    doubt = series.truncation(hermite, hermite, len(hermite), at)
    if problem.tables:
        hard = _tied_pairs(problem) if problem.kind == "kendall" else doubt > 1e-9
        hard &= ~np.eye(len(at), dtype=bool)
        blank = jnp.zeros((*at.shape, 3))
        true = _for_hard_pairs(problem, hard, at, lambda c, i, j: exact.taylor(c, at[i, j]), blank)
        corr, doubt = _corrected(problem, hard, at, true)(rho), 0 * doubt
    else:
        corr = _smooth(problem, rho)
    return _off_diagonal(corr) + jnp.eye(len(corr)), ~(doubt > 1e-5)


@eqx.filter_jit
def _match(problem: _Problem, target: Matrix) -> tuple[Matrix, Array, Array]:
    target = _off_diagonal(target)
    wanted, hermite = jax.lax.stop_gradient((target, problem.hermite))
    active = jnp.outer(problem.varies, problem.varies) & ~np.eye(len(target), dtype=bool)
    if problem.kind == "kendall":
        rho, reached = inverse_formula("kendall", wanted), jnp.where(active, wanted, 0)
        hard = _tied_pairs(problem) & active
    else:
        terms = jnp.array(len(hermite))
        rho, reached, certain = series.invert(
            hermite, hermite, wanted, terms, may_turn=problem.may_turn
        )
        hard = ~certain & active

    def solve(curve: exact.Curve, i: Array, j: Array) -> Array:
        root = jnp.where(wanted[i, j] == 0, 0, exact.invert(curve, wanted[i, j], rho[i, j]))
        taylor = exact.taylor(curve, root)
        # Inside the bounds the target is met, however steep the curve is in float32.
        inside = jnp.abs(wanted[i, j]) <= jnp.abs(curve.bound)
        return jnp.append(taylor.at[0].set(jnp.where(inside, wanted[i, j], curve.bound)), root)

    if problem.tables:
        found = _for_hard_pairs(problem, hard, wanted, solve, jnp.zeros((*rho.shape, 4)))
        rho, reached = jnp.where(hard, found[..., 3], rho), jnp.where(hard, found[..., 0], reached)
        curve, accurate = _corrected(problem, hard, rho, found[..., :3]), jnp.ones_like(hard)
    else:
        curve = functools.partial(_smooth, problem)
        accurate = ~(series.truncation(hermite, hermite, len(hermite), rho) > 1e-5)
    rho = implicit(lambda rho: jnp.where(active, curve(rho), rho) - target, rho)
    return (rho + rho.T) / 2 + jnp.eye(len(rho)), series.is_met(reached, wanted), accurate
