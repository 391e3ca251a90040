"""Runs a user's program so that an index past the end, which only a run can show, gives NaN."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._numerics.programs.indices import MASKS, looked_up

_JAX_ITSELF = str(Path(jax.__file__).parent / "_src")
_Stray = Array | None  # whether a value rests on a stray index; None if it cannot


def looks_up(program: Any) -> bool:
    """Whether the user's own code takes entries by an index, outside any loop or branch."""
    return _is_users(program) and any(
        looked_up(equation) or (_is_jit(equation) and looks_up(equation.params["jaxpr"].jaxpr))
        for equation in program.eqns
    )


@standard_promotion
def evaluated_with_nan(program: Any, constants: Sequence[Any], *arguments: Any) -> list[Array]:
    """The results as floats. One that rests on a stray index is NaN."""
    results = _run(program, constants, [(argument, None) for argument in arguments])
    return [
        jnp.where(False if stray is None else stray, jnp.nan, jnp.asarray(value, float))
        for value, stray in results
    ]


def _run(
    program: Any, constants: Sequence[Any], arguments: Sequence[tuple[Any, _Stray]]
) -> list[tuple[Any, _Stray]]:
    known = dict(zip(program.invars, arguments, strict=True))
    known |= {name: (x, None) for name, x in zip(program.constvars, constants, strict=True)}

    def read(atom: Any) -> tuple[Any, _Stray]:
        return (atom.val, None) if isinstance(atom, core.Literal) else known[atom]

    for equation in program.eqns:
        given = list(map(read, equation.invars))
        if _is_jit(equation):
            inner = equation.params["jaxpr"]
            found = _run(inner.jaxpr, inner.consts, given)
        else:
            names = list({atom: 0 for atom in equation.invars if isinstance(atom, core.Var)})
            alone = program.replace(
                constvars=[], invars=names, outvars=equation.outvars, eqns=[equation]
            )
            values = jax.core.eval_jaxpr(alone, [], *(known[name][0] for name in names))
            stray = _stray(equation, given, _is_users(program))
            found = [(value, stray) for value in values]
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, program.outvars))


def _stray(equation: Any, given: list[tuple[Any, _Stray]], is_users: bool) -> _Stray:
    name, values = equation.primitive.name, [value for value, _ in given]
    flags = []
    for place, (_, stray) in enumerate(given):
        if stray is None:
            continue
        if name == "select_n" and place:  # a `where` that leaves it out is its guard
            stray &= jnp.all(values[0] == place - 1)
        elif name in MASKS and given[1 - place][1] is None:
            stray &= jnp.all(values[1 - place] != 0)
        flags.append(stray)
    for length, operand, column in looked_up(equation) if is_users else ():
        index = jnp.asarray(values[operand])[column]
        flags.append(jnp.any((index < 0) | (index >= length)))
    return functools.reduce(jnp.logical_or, flags) if flags else None


def _is_jit(equation: Any) -> bool:
    return equation.primitive.name == "jit"


def _is_users(program: Any) -> bool:
    return _JAX_ITSELF not in (program.debug_info.func_src_info or "")
