"""Which entries of a program's results some entries of its arguments can reach."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jaxpoly._numerics.programs.folding import ARITHMETIC, CALLS, MOVES, called

_ENTRYWISE = {*ARITHMETIC, "abs", "div", "exp", "integer_pow", "log", "log1p", "pow", "sqrt"}
_ENTRYWISE |= {"ceil", "clamp", "cos", "expm1", "floor", "round", "sign", "sin", "square", "tanh"}


def reached(closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A flag for each entry of each result, from those of the arguments. In doubt it is set."""
    program = getattr(closed, "jaxpr", closed)
    flags = dict(zip(program.invars, arguments, strict=True))

    def read(atom: Any) -> np.ndarray:
        flag = False if isinstance(atom, core.Literal) else flags.get(atom, False)
        return np.broadcast_to(flag, getattr(atom.aval, "shape", ()))

    for equation in program.eqns:
        found = _through(equation, list(map(read, equation.invars)))
        flags.update(zip(equation.outvars, found, strict=True))
    return list(map(read, program.outvars))


def _through(equation: Any, given: list[np.ndarray]) -> list[Any]:
    name = equation.primitive.name
    if name in CALLS:
        return reached(called(equation), given)
    if name in MOVES:
        return [MOVES[name](*given, **equation.params)]
    if name in _ENTRYWISE:
        return [functools.reduce(np.logical_or, given)]
    if name == "unstack":
        return list(np.moveaxis(given[0], equation.params["axis"], 0))
    # Of any other operation, every entry of each result may depend on every operand.
    is_reached = bool(equation.effects) or any(flags.any() for flags in given)
    return [is_reached] * len(equation.outvars)
