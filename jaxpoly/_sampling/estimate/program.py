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

from jaxpoly._numerics.programs.indices import looked_up

_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
_CLIPS = {"max", "min", "clamp", "reduce_max", "reduce_min"}
_STEPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
# JAX's own functions that choose between formulae, but are continuous.
_CONTINUOUS = re.compile(r"jax._src.(scipy.special|nn.functions)\.py|\((_interp|hypot)\)")


def signature(program: Any) -> Hashable:
    """Equal for two jaxprs only if they give the same values from the same arguments and constants.

    It says nothing of their derivatives.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _parameter(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def line(equation: Any) -> Hashable:
        parameters = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            parameters = parameters["call_jaxpr"]
        names = tuple(map(name, (*equation.invars, *equation.outvars)))
        return equation.primitive, _parameter(parameters), names, len(looked_up(equation))

    inputs = tuple(map(name, (*program.constvars, *program.invars)))
    return inputs, tuple(map(line, program.eqns)), tuple(map(name, program.outvars))


def _parameter(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        closed = isinstance(value, core.ClosedJaxpr)
        return (signature(value.jaxpr), _parameter(value.consts)) if closed else signature(value)
    if isinstance(value, dict):
        return _parameter(sorted(value.items()))
    if isinstance(value, tuple | list):
        return type(value), *map(_parameter, value)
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
    name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
    if name in ("jit", "checkpoint", "remat2"):
        return responses(inner[0], dict(zip(inner[0].invars, given, strict=True)))
    found = [max(given)]
    for program in inner:
        found += responses(program, dict.fromkeys(program.invars, Response.SMOOTH))
    if name in _CUSTOM_RULES:  # whoever wrote the rule vouches for the derivative
        found = [max(given), min(max(found), Response.FLAT)]
    elif name in _CLIPS or "callback" in name:
        found.append(Response.FLAT)
    elif _is_step(equation):
        continuous = _CONTINUOUS.search(str(equation.source_info.traceback))
        found.append(Response.FLAT if continuous else Response.JUMP)
    return [max(found)] * len(equation.outvars)


def _is_step(equation: Any) -> bool:
    def is_float(atom: Any) -> bool:
        return jnp.issubdtype(atom.aval.dtype, jnp.floating)

    if equation.primitive.name == "convert_element_type":
        return is_float(equation.invars[0]) and not is_float(equation.outvars[0])
    return equation.primitive.name in _STEPS and is_float(equation.invars[0])
