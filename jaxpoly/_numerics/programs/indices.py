"""Finds an index past the end in a user's function, for which JAX would read the last entry."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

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


class Lookup(NamedTuple):
    """An axis of an array from which an equation takes single entries."""

    length: int  # of the axis
    operand: int  # the operand that holds the indices
    part: Any  # selects them from that operand


class _Stray(NamedTuple):
    """Stands for a value that was read past the end of an array, or computed from such a one."""

    place: int  # the index, as the user wrote it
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
        self._equations_left = _MOST_EQUATIONS

    def results(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        """What can be known of the results of a jaxpr, closed or not."""
        program = getattr(closed, "jaxpr", closed)
        constants = map(_whole_numbers, getattr(closed, "consts", ()))
        values: dict[Any, _Value] = dict(zip(program.constvars, constants, strict=False))
        values.update(zip(program.invars, arguments, strict=True))

        def read(atom: Any) -> _Value:
            return _whole_numbers(atom.val) if isinstance(atom, core.Literal) else values.get(atom)

        self._equations_left -= len(program.eqns)
        for equation in program.eqns:
            found = self._through(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, found, strict=True))
        return list(map(read, program.outvars))

    def _through(self, equation: Any, given: list[Any]) -> list[_Value]:
        """What can be known of the results of an equation, from its operands."""
        name = equation.primitive.name
        count = len(equation.outvars)
        if name in CALLS:
            return self.results(called(equation), given)
        if name == "scan" and "num_carry" in equation.params:
            return self._scan(given, **equation.params)
        if name == "cond":
            return self._cond(given, equation.params["branches"], count)
        if name == "while":
            return [_first_stray(given + self._first_round(given, **equation.params))] * count
        if count == 1 and all(map(_is_known, given)):
            return [_stray_read(equation, given) or folded(equation, given)]
        if name == "select_n" and not isinstance(given[0], _Stray):
            return [_selected(*given)]
        if name in MASKS and any(_is_known(value) and not value.all() for value in given):
            return [None]
        return [_first_stray(given) or _stray_read(equation, given)] * count

    def _cond(self, given: list[Any], branches: Sequence[Any], count: int) -> list[_Value]:
        which, *operands = given
        if _is_known(which):
            taken = int(np.clip(which, 0, len(branches) - 1))
            return self.results(branches[taken], operands)
        of_any = [value for branch in branches for value in self.results(branch, operands)]
        return [_first_stray([which, *of_any])] * count

    def _scan(
        self, given: list[Any], jaxpr: Any, length: int, num_consts: int, num_carry: int, **how: Any
    ) -> list[_Value]:
        """Follow the loop for as long as one round can differ from the next in a known way."""
        constants = given[:num_consts]
        carry = given[num_consts : num_consts + num_carry]
        scanned = given[num_consts + num_carry :]
        stacked: list[_Value] = [None] * (len(jaxpr.out_avals) - num_carry)
        steps = reversed(range(length)) if how["reverse"] else range(length)
        for step in steps:
            items = [np.asarray(x[step]) if _is_known(x) else x for x in scanned]
            found = self.results(jaxpr, [*constants, *carry, *items])
            carry = found[:num_carry]
            stacked = [_first_stray(pair) for pair in zip(stacked, found[num_carry:], strict=True)]
            if self._equations_left < 0 or not any(map(_is_known, (*carry, *scanned))):
                carry = [_first_stray([value]) for value in carry]  # the rest is now unknown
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


def looked_up(equation: Any) -> list[Lookup]:
    """The axes that an equation indexes.

    A longer slice is left out, as is a lookup whose `mode` says what to do past the end.
    """
    name = equation.primitive.name
    params = equation.params
    if name == "dynamic_slice" and not _CLIPS.search(str(equation.source_info.traceback)):
        # After the array comes one operand for each axis.
        shape = equation.invars[0].aval.shape
        by_axis = {axis: Lookup(length, 1 + axis, ...) for axis, length in enumerate(shape)}
    elif name == "gather" and params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        # After the array comes one operand, with a column for each axis that is indexed.
        shape = equation.invars[0].aval.shape
        axes = params["dimension_numbers"].start_index_map
        by_axis = {axis: Lookup(shape[axis], 1, (..., column)) for column, axis in enumerate(axes)}
    else:
        return []
    return [lookup for axis, lookup in by_axis.items() if params["slice_sizes"][axis] == 1]


def _stray_read(equation: Any, given: list[Any]) -> _Stray | None:
    """The first known index of an equation that is out of range."""
    for length, operand, part in looked_up(equation):
        if not _is_known(given[operand]):
            continue
        indices = given[operand][part]
        outside = np.extract((indices < 0) | (indices >= length), indices)
        if outside.size:
            index = int(outside[0])
            # JAX has added the length to a negative index.
            return _Stray(index - length if index < 0 else index, length)
    return None


def _is_known(value: _Value) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray)


def _first_stray(values: Sequence[_Value]) -> _Stray | None:
    return next((value for value in values if isinstance(value, _Stray)), None)


def _whole_numbers(value: Any) -> np.ndarray | None:
    """A constant of concrete integers or flags, of which indices are made; otherwise None."""
    if isinstance(value, jax.Ref) or jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended):
        return None
    if jax.typeof(value).dtype.kind not in "biu":
        return None
    with jax.transfer_guard("allow"):
        return if_concrete(np.asarray, value, otherwise=None)
