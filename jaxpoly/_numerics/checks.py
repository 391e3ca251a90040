"""Checks that raise at once on concrete values, and at run time on traced ones."""

import functools
import operator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpoly._numerics.precision import Numbers, as_numbers, is_traced, namespace

_T = TypeVar("_T")


def require(value: _T, holds: Any, message: str, *, got: Any = None, throw: bool = True) -> _T:
    """Return `value` if all of `holds` is true; otherwise raise, or give NaN without `throw`.

    Use the returned value: under `jit` the check lives only as long as that does. `got` is shown
    where it is concrete.
    """
    if not throw:
        xp = namespace(value, holds)
        # A product, so that the gradient is NaN too and not a silent zero.
        spoil = xp.where(xp.all(holds), 1.0, xp.nan)
        return jax.tree.map(lambda x: x * spoil if eqx.is_inexact_array(x) else x, value)
    if is_traced(holds):
        return eqx.error_if(value, ~jnp.all(holds), message)
    if not np.all(holds):
        shown = "" if got is None or is_traced(got) else f" Got {show(got)}."
        raise ValueError(message + shown)
    return value


def refuse_gradient(value: _T, wrt: Any, where: Any, message: str) -> _T:
    """Return `value`; differentiating it with respect to `wrt` raises if `where` is true."""
    return _guard(value, wrt, where, message) if is_traced(wrt) else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _guard(value: Any, wrt: Any, where: Any, message: str) -> Any:
    return value


@_guard.defjvp
def _guard_jvp(message: str, primals: Any, tangents: Any) -> Any:
    value, _, where = primals
    # The check rides on a factor of both, so that neither can be kept without it.
    one = eqx.error_if(jnp.ones((), jnp.int8), jnp.any(where), message)
    return jax.tree.map(lambda x: x * one, (value, tangents[0]))


def scalar(value: Any, name: str) -> Numbers:
    """`value` as one float, traced or not."""
    try:
        number = as_numbers(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a number, not {value!r}.") from error
    if number.ndim:
        raise ValueError(
            f"`{name}` must be one number, not an array of shape {number.shape}. "
            "Use `jax.vmap` for a batch."
        )
    return number


def whole_number(value: Any, name: str, *, least: int = 0) -> int:
    """`value` as a Python integer; `1e6` is one, `2.5` and `True` are not."""
    if is_traced(value):
        raise TypeError(f"`{name}` sets an array's size, so it cannot be traced: make it static.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.") from None
    if number < least:
        raise ValueError(f"`{name}` must be at least {least}, not {number}.")
    return number


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def show(value: Any) -> str:
    """Numbers as they appear in a message."""
    array = np.asarray(value, dtype=np.float64)
    return np.array2string(
        array, separator=", ", threshold=12, formatter={"float_kind": "{:.6g}".format}
    )
