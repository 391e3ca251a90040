"""Runs a user's program so that an index past the end, which only a run can show, gives NaN."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._numerics.programs.indices import MASKS, looked_up

_JAX_ITSELF = str(Path(jax.__file__).parent / "_src")


class _Tracked(NamedTuple):
    value: Any
    is_stray: Array | None = None  # whether it rests on an index out of range; None if it cannot


def looks_up(program: Any) -> bool:
    """Whether the user's own code takes entries by an index, outside any loop or branch."""

    def does(equation: Any) -> bool:
        if _is_jit(equation):
            return looks_up(equation.params["jaxpr"].jaxpr)
        return bool(looked_up(equation))

    return _is_users(program) and any(map(does, program.eqns))


@standard_promotion
def evaluated_with_nan(program: Any, constants: Sequence[Any], *arguments: Any) -> list[Array]:
    """The results as floats. One that rests on a stray index is NaN."""
    results = _run(program, constants, [_Tracked(argument) for argument in arguments])
    return [
        jnp.where(False if is_stray is None else is_stray, jnp.nan, jnp.asarray(value, float))
        for value, is_stray in results
    ]


def _run(program: Any, constants: Sequence[Any], arguments: Sequence[_Tracked]) -> list[_Tracked]:
    known = dict(zip(program.invars, arguments, strict=True))
    known.update(zip(program.constvars, map(_Tracked, constants), strict=True))

    def read(atom: Any) -> _Tracked:
        return _Tracked(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in program.eqns:
        given = list(map(read, equation.invars))
        if _is_jit(equation):
            inner = equation.params["jaxpr"]
            found = _run(inner.jaxpr, inner.consts, given)
        else:
            values = _evaluated_alone(program, equation, known)
            is_stray = _is_stray(equation, given, check_indices=_is_users(program))
            found = [_Tracked(value, is_stray) for value in values]
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, program.outvars))


def _evaluated_alone(program: Any, equation: Any, known: dict[Any, _Tracked]) -> list[Any]:
    """One equation, as a program of its own, so that JAX's public evaluator can run it."""
    inputs = list(dict.fromkeys(atom for atom in equation.invars if isinstance(atom, core.Var)))
    alone = program.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    return jax.core.eval_jaxpr(alone, [], *(known[variable].value for variable in inputs))


def _is_stray(equation: Any, given: list[_Tracked], check_indices: bool) -> Array | None:
    """Whether an equation uses a stray operand, or itself reads past the end of an array."""
    flags = [
        _unless_guarded(operand.is_stray, equation, given, place)
        for place, operand in enumerate(given)
        if operand.is_stray is not None
    ]
    if check_indices:
        for length, operand, part in looked_up(equation):
            index = jnp.asarray(given[operand].value)[part]
            flags.append(jnp.any((index < 0) | (index >= length)))
    return functools.reduce(jnp.logical_or, flags) if flags else None


def _unless_guarded(is_stray: Array, equation: Any, given: list[_Tracked], place: int) -> Array:
    """The flag of the operand at `place`, cleared if a `where` or a mask leaves that one out."""
    name = equation.primitive.name
    if name == "select_n" and place > 0:
        which = given[0].value
        return is_stray & jnp.all(which == place - 1)
    if name in MASKS:
        mask = given[1 - place]  # the other operand
        if mask.is_stray is None:
            return is_stray & jnp.all(mask.value != 0)
    return is_stray


def _is_jit(equation: Any) -> bool:
    return equation.primitive.name == "jit"


def _is_users(program: Any) -> bool:
    """False for JAX's own functions, which may rely on an index being clipped."""
    return _JAX_ITSELF not in (program.debug_info.func_src_info or "")
