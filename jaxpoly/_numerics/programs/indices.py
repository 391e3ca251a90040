"""Finds an index past the end in a user's function, for which JAX would read the last entry."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpoly._numerics.precision import if_concrete
from jaxpoly._numerics.programs.folding import CALLS, called, folded

MASKS = {"mul", "and"}  # with a 0, these guard a stray read as `where` does
# `at[index].get(mode="clip")` gives the same equation as `[index]`; only its origin differs.
_CLIPS = re.compile(r"\(_IndexUpdateRef\.get\)")
_MOST_EQUATIONS = 20_000  # that are followed round loops


class _Stray(NamedTuple):
    """Stands for a value that was read past the end of an array, or computed from such a one."""

    place: int
    length: int


_Value = np.ndarray | _Stray | None  # None is a value that only a run would show


def require_indices_in_range(program: core.ClosedJaxpr, what: str) -> None:
    """Raise if a result rests on an index that is out of range whatever the arguments are."""
    if not _has_indices(program.jaxpr):
        return
    with np.errstate(all="ignore"):
        results = _Reader().results(program, [None] * len(program.in_avals))
    if stray := _first_stray(results):
        raise IndexError(
            f"`{what}` reads index {stray.place} of an array of length {stray.length}, for which "
            "JAX would silently take the nearest entry. Indices start at 0. If that entry is "
            'meant, write `array.at[index].get(mode="clip")`.'
        )


def _has_indices(program: Any) -> bool:
    return any(
        looked_up(equation) or any(map(_has_indices, core.jaxprs_in_params(equation.params)))
        for equation in program.eqns
    )


class _Reader:
    """Runs as much of a program as does not depend on its arguments."""

    def __init__(self):
        self._left = _MOST_EQUATIONS

    def results(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        program = getattr(closed, "jaxpr", closed)
        constants = map(_whole_numbers, getattr(closed, "consts", ()))
        values: dict[Any, _Value] = dict(zip(program.constvars, constants, strict=False))
        values.update(zip(program.invars, arguments, strict=True))

        def read(atom: Any) -> _Value:
            return _whole_numbers(atom.val) if isinstance(atom, core.Literal) else values.get(atom)

        self._left -= len(program.eqns)
        for equation in program.eqns:
            found = self._through(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, found, strict=True))
        return list(map(read, program.outvars))

    def _through(self, equation: Any, given: list[Any]) -> list[_Value]:
        name, count = equation.primitive.name, len(equation.outvars)
        if name in CALLS:
            return self.results(called(equation), given)
        if name == "scan" and "num_carry" in equation.params:
            return self._scan(given, **equation.params)
        if name == "cond":
            branches = equation.params["branches"]
            if isinstance(given[0], np.ndarray):
                return self.results(branches[np.clip(given[0], 0, len(branches) - 1)], given[1:])
            given = [given[0], *(x for one in branches for x in self.results(one, given[1:]))]
        elif name == "while":
            given = given + self._first_round(given, **equation.params)
        elif all(isinstance(value, np.ndarray) for value in given) and count == 1:
            return [_stray_read(equation, given) or folded(equation, given)]
        elif name == "select_n" and not isinstance(given[0], _Stray):
            return [_selected(*given)]
        elif name in MASKS and any(isinstance(x, np.ndarray) and not x.all() for x in given):
            return [None]
        return [_first_stray(given) or _stray_read(equation, given)] * count

    def _scan(
        self, given: list[Any], jaxpr: Any, length: int, num_consts: int, num_carry: int, **how: Any
    ) -> list[_Value]:
        fixed, rest = given[:num_consts], given[num_consts:]
        carry, rows = rest[:num_carry], rest[num_carry:]
        stacked: list[_Value] = [None] * (len(jaxpr.out_avals) - num_carry)
        for step in range(length)[:: -1 if how["reverse"] else 1]:
            row = [np.asarray(x[step]) if isinstance(x, np.ndarray) else x for x in rows]
            found = self.results(jaxpr, [*fixed, *carry, *row])
            carry = found[:num_carry]
            stacked = [_first_stray(pair) for pair in zip(stacked, found[num_carry:], strict=True)]
            if self._left < 0 or not any(isinstance(x, np.ndarray) for x in (*carry, *rows)):
                carry = [_first_stray([value]) for value in carry]
                break
        return [*carry, *stacked]

    def _first_round(
        self, given: list[Any], body_jaxpr: Any, cond_nconsts: int, body_nconsts: int, **_: Any
    ) -> list[_Value]:
        """Of a `while_loop`, whose own state is taken as unknown."""
        fixed = given[cond_nconsts : cond_nconsts + body_nconsts]
        return self.results(body_jaxpr, fixed + [None] * len(body_jaxpr.out_avals))


def _selected(which: np.ndarray | None, *cases: _Value) -> _Stray | None:
    """A known `where` that leaves out a stray read, even in part, is taken to be its guard."""
    if which is None:
        return _first_stray(cases)
    return _first_stray([case for number, case in enumerate(cases) if (which == number).all()])


def looked_up(equation: Any) -> list[tuple[int, int, Any]]:
    """For each axis that an equation indexes: its length, and the operand and part with the index.

    A longer slice is left out, as is a lookup whose `mode` says what to do past the end.
    """
    name, how = equation.primitive.name, equation.params
    places: dict[int, tuple[int, Any]]
    if name == "dynamic_slice" and not _CLIPS.search(str(equation.source_info.traceback)):
        places = {axis: (1 + axis, ...) for axis in range(len(how["slice_sizes"]))}
    elif name == "gather" and how["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = how["dimension_numbers"].start_index_map
        places = {axis: (1, (..., column)) for column, axis in enumerate(axes)}
    else:
        return []
    shape = equation.invars[0].aval.shape
    return [(shape[axis], *at) for axis, at in places.items() if how["slice_sizes"][axis] == 1]


def _stray_read(equation: Any, given: list[Any]) -> _Stray | None:
    for length, operand, column in looked_up(equation):
        if isinstance(given[operand], np.ndarray):
            indices = given[operand][column]
            for index in np.extract((indices < 0) | (indices >= length), indices)[:1].tolist():
                return _Stray(index - length * (index < 0), length)  # JAX has added the length
    return None


def _first_stray(values: Sequence[_Value]) -> _Stray | None:
    return next((value for value in values if isinstance(value, _Stray)), None)


def _whole_numbers(value: Any) -> np.ndarray | None:
    if isinstance(value, jax.Ref) or jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended):
        return None
    if jax.typeof(value).dtype.kind not in "biu":
        return None
    with jax.transfer_guard("allow"):
        return if_concrete(np.asarray, value, otherwise=None)
