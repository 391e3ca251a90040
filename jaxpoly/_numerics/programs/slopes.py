"""Gives a user's program derivatives that stay in range in any units.

JAX differentiates a / b through b⁻², which float32 loses once b is beyond 1e±19. The slope is then
0 or infinite, though the value is right. These rules form nothing so large or small on the way.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from jaxpoly._numerics.precision import standard_promotion

_OWN_RULES = {"custom_jvp_call", "custom_vjp_call"}
_Pair = tuple[Array, Array]


def with_wide_slopes(program: Any) -> Any:
    """A jaxpr with the same values. Anything else that holds none is returned as it is."""
    if isinstance(program, core.Jaxpr):
        equations = list(map(_mended, program.eqns))
        same = all(new is old for new, old in zip(equations, program.eqns, strict=True))
        return program if same else program.replace(eqns=equations)
    if isinstance(program, core.ClosedJaxpr):
        inner = with_wide_slopes(program.jaxpr)
        return program if inner is program.jaxpr else program.replace(jaxpr=inner)
    if type(program) is tuple:  # the branches of a `cond`
        parts = tuple(map(with_wide_slopes, program))
        return (
            program if all(new is old for new, old in zip(parts, program, strict=True)) else parts
        )
    return program


def _mended(equation: Any) -> Any:
    if equation.primitive.name in _OWN_RULES:
        return equation
    if rule := _rule(equation):
        call = _call(*rule, *(atom.aval for atom in equation.invars))
        return equation.replace(primitive=call.primitive, params=call.params)
    inner = {name: with_wide_slopes(value) for name, value in equation.params.items()}
    same = all(inner[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=inner)


def _rule(equation: Any) -> tuple[Callable[..., Array], float | None] | None:
    """The function to call instead, and the exponent if it is a falling power."""
    name = equation.primitive.name
    if name not in ("div", "atan2", "rsqrt", "integer_pow", "pow"):
        return None
    last = equation.invars[-1]
    is_fixed = isinstance(last, core.Literal)
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return None
    if name == "div":
        return None if is_fixed else (_quotient, None)
    if name == "atan2":
        return _angle, None
    if name == "rsqrt":
        return jax.lax.rsqrt, -0.5
    if name == "integer_pow":
        return (jax.lax.integer_pow, equation.params["y"]) if equation.params["y"] < 0 else None
    return (
        (jax.lax.pow, float(last.val)) if is_fixed and np.ndim(last.val) == 0 > last.val else None
    )


@functools.lru_cache(maxsize=256)
def _call(function: Callable[..., Array], exponent: float | None, *operands: Any) -> Any:
    """One equation that applies the function."""
    if exponent is not None:
        function = _falling_power(function, exponent)
    (equation,) = jax.make_jaxpr(jax.jit(function))(*operands).eqns
    return equation


def _falling_power(function: Callable[..., Array], exponent: float) -> Callable[..., Array]:
    @jax.custom_jvp
    def power(*operands: Array) -> Array:
        return (
            function(*operands, exponent)
            if function is jax.lax.integer_pow
            else function(*operands)
        )

    @power.defjvp
    @standard_promotion
    def _(operands: tuple[Array, ...], moves: tuple[Array, ...]) -> _Pair:
        value = power(*operands)
        return value, (exponent * value) * (moves[0] / operands[0])

    return power


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return jax.lax.div(a, b)


@_quotient.defjvp
@standard_promotion
def _quotient_jvp(operands: _Pair, moves: _Pair) -> _Pair:
    value = _quotient(*operands)
    return value, (moves[0] - value * moves[1]) / operands[1]


@jax.custom_jvp
def _angle(y: Array, x: Array) -> Array:
    return jax.lax.atan2(y, x)


@_angle.defjvp
@standard_promotion
def _angle_jvp(operands: _Pair, moves: _Pair) -> _Pair:
    (y, x), radius = operands, jnp.hypot(*operands)
    return _angle(y, x), (x / radius * moves[0] - y / radius * moves[1]) / radius
