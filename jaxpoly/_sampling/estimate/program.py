"""What a traced program shows: whether it is the same as another, and where it may jump."""

import enum
import hashlib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpoly._numerics.programs.folding import CUSTOM_RULES
from jaxpoly._numerics.programs.indices import looked_up

_PLAIN_CALLS = {"jit", "checkpoint", "remat2"}
_CLIPS = {"max", "min", "clamp", "reduce_max", "reduce_min"}
_STEPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
# JAX's own functions that choose between formulae, but are continuous.
_CONTINUOUS = re.compile(r"jax._src.(scipy.special|nn.functions)\.py|\((_interp|hypot)\)")


def signature(program: Any) -> Hashable:
    """Equal for two jaxprs only if they give the same values from the same arguments and constants.

    It says nothing of their derivatives.
    """
    numbers: dict[Any, int] = {}  # variables are known by the order in which they first appear

    def of_atom(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _hashable(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def of_equation(equation: Any) -> Hashable:
        parameters = equation.params
        if equation.primitive.name in CUSTOM_RULES:  # the rules are new objects in each trace
            parameters = parameters["call_jaxpr"]
        atoms = tuple(map(of_atom, (*equation.invars, *equation.outvars)))
        checked_axes = len(looked_up(equation))  # a lookup that clips has the same parameters
        return equation.primitive, _hashable(parameters), atoms, checked_axes

    inputs = tuple(map(of_atom, (*program.constvars, *program.invars)))
    equations = tuple(map(of_equation, program.eqns))
    outputs = tuple(map(of_atom, program.outvars))
    return inputs, equations, outputs


def _hashable(value: Any) -> Hashable:
    """A stand-in for a parameter of an equation, equal only where the parameters are."""
    if isinstance(value, core.ClosedJaxpr):
        return signature(value.jaxpr), _hashable(value.consts)
    if isinstance(value, core.Jaxpr):
        return signature(value)
    if isinstance(value, dict):
        return _hashable(sorted(value.items()))
    if isinstance(value, tuple | list):
        return type(value), *map(_hashable, value)
    if _is_numbers(value):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    if callable(value) or not isinstance(value, Hashable):  # such as a callback, or a `Ref`
        return _Identical(value)
    return type(value), value


def _is_numbers(value: Any) -> bool:
    if isinstance(value, jax.Ref):
        return False
    is_array = hasattr(value, "__array__") and isinstance(getattr(value, "dtype", None), np.dtype)
    return is_array or isinstance(value, float | complex)


class _Identical:
    """Equal only for the very same object, which it keeps alive so that its `id` is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and self.value is other.value


class Response(enum.IntEnum):
    """The roughest way in which a value may depend on some inputs."""

    NONE = 0
    SMOOTH = 1
    FLAT = 2  # continuous, but perhaps constant over a region, as `maximum(x, 0)` is
    JUMP = 3


def responses(program: Any, inputs: Mapping[Any, Response]) -> list[Response]:
    """The response of each output of a jaxpr, given those of some of its inputs."""
    known = dict(inputs)

    def of(atom: Any) -> Response:
        return Response.NONE if isinstance(atom, core.Literal) else known.get(atom, Response.NONE)

    for equation in program.eqns:
        given = [of(atom) for atom in equation.invars]
        if any(given):
            known.update(zip(equation.outvars, _through(equation, given), strict=True))
    return [of(atom) for atom in program.outvars]


def _through(equation: Any, given: list[Response]) -> list[Response]:
    """The response of each output of an equation, from those of its operands."""
    name = equation.primitive.name
    inner_programs = list(core.jaxprs_in_params(equation.params))
    if name in _PLAIN_CALLS:
        called = inner_programs[0]
        return responses(called, dict(zip(called.invars, given, strict=True)))

    # In a loop or a branch, any input may reach any output.
    added = _own_response(equation)
    for program in inner_programs:
        inputs = dict.fromkeys(program.invars, Response.SMOOTH)
        added = max([added, *responses(program, inputs)])
    if name in CUSTOM_RULES:  # whoever wrote the rule vouches for the derivative
        added = min(added, Response.FLAT)
    return [max(added, *given)] * len(equation.outvars)


def _own_response(equation: Any) -> Response:
    """The roughness that the operation itself brings in."""
    name = equation.primitive.name
    if name in _CLIPS or "callback" in name:
        return Response.FLAT
    if not _is_step(equation):
        return Response.NONE
    is_continuous = _CONTINUOUS.search(str(equation.source_info.traceback))
    return Response.FLAT if is_continuous else Response.JUMP


def _is_step(equation: Any) -> bool:
    def is_float(atom: Any) -> bool:
        return jnp.issubdtype(atom.aval.dtype, jnp.floating)

    if equation.primitive.name == "convert_element_type":
        return is_float(equation.invars[0]) and not is_float(equation.outvars[0])
    return equation.primitive.name in _STEPS and is_float(equation.invars[0])
