"""Gives a user's program derivatives that stay in range in any units.

JAX differentiates a / b through b⁻², which float32 loses once b is beyond 1e±19. The slope is then
0 or infinite, though the value is right. These rules form nothing so large or small on the way.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._numerics.programs.folding import CUSTOM_RULES

_Pair = tuple[Array, Array]


class _Substitute(NamedTuple):
    """What to call in place of an operation."""

    function: Callable[..., Array]
    exponent: float | None = None  # if the function is a negative power, which still needs a rule


def with_scale_safe_derivatives(program: Any) -> Any:
    """A jaxpr with the same values; the very same object, if it has nothing to replace.

    It takes any parameter of an equation, since those hold the programs of calls and loops.
    """
    if isinstance(program, core.Jaxpr):
        equations = list(map(_rewritten_equation, program.eqns))
        return program if _all_same(equations, program.eqns) else program.replace(eqns=equations)
    if isinstance(program, core.ClosedJaxpr):
        inner = with_scale_safe_derivatives(program.jaxpr)
        return program if inner is program.jaxpr else program.replace(jaxpr=inner)
    if type(program) is tuple:  # the branches of a `cond`
        branches = tuple(map(with_scale_safe_derivatives, program))
        return program if _all_same(branches, program) else branches
    return program


def _all_same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewritten_equation(equation: Any) -> Any:
    if equation.primitive.name in CUSTOM_RULES:
        return equation
    if substitute := _substitute_for(equation):
        call = _equation_of(substitute, *(atom.aval for atom in equation.invars))
        return equation.replace(primitive=call.primitive, params=call.params)
    params = {name: with_scale_safe_derivatives(value) for name, value in equation.params.items()}
    if _all_same(params.values(), equation.params.values()):
        return equation
    return equation.replace(params=params)


def _substitute_for(equation: Any) -> _Substitute | None:
    """None, unless JAX's own derivative of the operation can leave the range of floats."""
    name = equation.primitive.name
    if name not in ("div", "atan2", "rsqrt", "integer_pow", "pow"):
        return None
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return None
    last_operand = equation.invars[-1]  # the divisor, or the exponent
    is_literal = isinstance(last_operand, core.Literal)
    if name == "div" and not is_literal:
        return _Substitute(_quotient)
    if name == "atan2":
        return _Substitute(_angle)
    if name == "rsqrt":
        return _Substitute(jax.lax.rsqrt, -0.5)
    if name == "integer_pow" and equation.params["y"] < 0:
        return _Substitute(jax.lax.integer_pow, equation.params["y"])
    if name == "pow" and is_literal and np.ndim(last_operand.val) == 0 and last_operand.val < 0:
        return _Substitute(jax.lax.pow, float(last_operand.val))
    return None


@functools.lru_cache(maxsize=256)
def _equation_of(substitute: _Substitute, *operands: Any) -> Any:
    """One equation that applies the substitute to operands of these types."""
    function, exponent = substitute
    if exponent is not None:
        function = _negative_power(function, exponent)
    (equation,) = jax.make_jaxpr(jax.jit(function))(*operands).eqns
    return equation


def _negative_power(function: Callable[..., Array], exponent: float) -> Callable[..., Array]:
    """`function`, which is x^p, with its derivative taken as p · x^p · (dx / x)."""

    @jax.custom_jvp
    def power(*operands: Array) -> Array:
        if function is jax.lax.integer_pow:  # whose exponent is no operand
            return function(*operands, exponent)
        return function(*operands)

    @power.defjvp
    @standard_promotion
    def _(operands: tuple[Array, ...], tangents: tuple[Array, ...]) -> _Pair:
        value = power(*operands)
        return value, (exponent * value) * (tangents[0] / operands[0])

    return power


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return jax.lax.div(a, b)


@_quotient.defjvp
@standard_promotion
def _quotient_jvp(operands: _Pair, tangents: _Pair) -> _Pair:
    a, b = operands
    da, db = tangents
    value = _quotient(a, b)
    return value, (da - value * db) / b


@jax.custom_jvp
def _angle(y: Array, x: Array) -> Array:
    return jax.lax.atan2(y, x)


@_angle.defjvp
@standard_promotion
def _angle_jvp(operands: _Pair, tangents: _Pair) -> _Pair:
    y, x = operands
    dy, dx = tangents
    radius = jnp.hypot(y, x)
    return _angle(y, x), (x / radius * dy - y / radius * dx) / radius
