"""Checks that raise at once on concrete values, and at run time on traced ones.

A user's `throw=False` makes them give NaN instead. A public function says so once, with
`on_failure`, and every check beneath it follows.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._native.library import require_in_kernel
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.derivatives import intercept, moves
from jaxpoly._numerics.either import either
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    is_traced,
    namespace,
    standard_promotion,
)

_T = TypeVar("_T")

# Unlike a `ContextVar`, this is part of the key under which JAX keeps traced and compiled code.
_THROW = jax.make_user_context(default_value=True)


def on_failure(*, throw: bool) -> contextlib.AbstractContextManager:
    """Within this context, a failed check raises if `throw` is true, and otherwise gives NaN."""
    return _THROW(bool(throw))


def throws() -> bool:
    """Whether a failed check raises here. A derivative's rule runs later, so it must be told."""
    return _THROW.value


def require(value: _T, holds: Any, message: str) -> _T:
    """Return `value` if all of `holds` is true; otherwise raise, or give NaN.

    Use the returned value: under `jit` the check lives only as long as that does.
    """
    return require_each(value, namespace(holds).all(holds)[None], [message])


@standard_promotion
def require_each(value: _T, holds: Any, messages: Sequence[str]) -> _T:
    """As `require`, with a message for each entry of `holds`."""
    if not is_traced(holds):
        if np.all(holds):
            return value
        if throws():
            raise ValueError(messages[int(np.argmin(holds))])
        return _times(value, np.nan)
    if not throws():
        return _times(value, jnp.where(jnp.all(holds), 1.0, jnp.nan))
    if not messages:
        return value
    first_failure = jnp.where(jnp.all(holds), -1, jnp.argmin(holds)).astype(jnp.int32)
    return _times(value, _one_unless(first_failure, list(messages)).astype(float))


def known_to_fail(holds: Any) -> bool:
    """Whether some of `holds` is false already, so that an error can give the numbers."""
    return not is_traced(holds) and not np.all(holds)


def must_raise(holds: Any) -> bool:
    """As `known_to_fail`, for a caller that has a fuller error than `require` would raise."""
    return throws() and known_to_fail(holds)


def _one_unless(failed: Array, messages: list[str]) -> Array:
    """1, or at run time the error `messages[failed]` if that index is not negative."""

    def by_callback(failed: Array) -> Array:
        return eqx.branched_error_if(jnp.int32(1), failed >= 0, jnp.maximum(failed, 0), messages)

    def by_kernel(failed: Array) -> Array:
        return require_in_kernel(failed, messages)

    # JAX's persistent cache takes no program with a callback. Otherwise a callback is better: it
    # raises when the program is called, and the kernel only when the result is read.
    if _persistent_cache_is_on():
        return either(by_kernel, by_callback, failed)
    return by_callback(failed)


def _persistent_cache_is_on() -> bool:
    return bool(getattr(jax.config, "jax_compilation_cache_dir", None))


def _times(value: _T, factor: Any) -> _T:
    """A check rides on a factor, so that neither the value nor its gradient can escape it."""

    def times(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return as_result(leaf) * as_result(factor) if is_traced(factor) else leaf * factor

    return jax.tree.map(times, value)


def refuse_gradient(value: _T, wrt: Any, where: Any, message: str | tuple[str, ...]) -> _T:
    """Return `value`; where `where` is true, differentiating `wrt` raises, or gives NaN.

    There is one message, or one for each entry of `where`.
    """
    tracers = [leaf for leaf in jax.tree.leaves(wrt) if is_traced(leaf)]
    if not tracers:
        return value
    if isinstance(message, str):
        where = namespace(where).any(where)[None]
        message = (message,)
    rule = functools.partial(_checked_tangent, message, throws())
    return intercept(rule, value, (tracers, where))


@standard_promotion
def _checked_tangent(
    messages: tuple[str, ...], throw: bool, _: Any, context: Any, tangent: Any, of_context: Any
) -> Any:
    """The rule of `refuse_gradient`: each tangent is multiplied by a 1 that carries the check."""
    _, where = context
    of_wrt, _ = of_context
    moving = [leaf for leaf in of_wrt if moves(leaf)]
    if moving:
        with on_failure(throw=throw):
            one = require_each(jnp.ones(()), ~jnp.asarray(where), messages)
    else:
        # Only an outer derivative can move `wrt`, so this derivative is guarded in turn.
        one = intercept(functools.partial(_checked_tangent, messages, throw), jnp.ones(()), context)
    # Tied to the tangent of `wrt`, the check survives even where the value itself has none.
    zero = sum(jnp.sum(0 * leaf) for leaf in moving)

    def checked(leaf: Any) -> Any:
        dtype = leaf.dtype
        if not jnp.issubdtype(dtype, jnp.inexact):
            return leaf
        if not moves(leaf):
            leaf = jnp.zeros(leaf.shape, dtype)
        return ((leaf + zero) * one).astype(dtype)

    return jax.tree.map(checked, tangent)


def notify(tell: Callable[..., None], when: Any, *values: Any) -> None:
    """Call `tell` with NumPy `values` if `when` is true: at once, or when traced code runs.

    With `throw=False`, traced code never calls the host.
    """

    def tell_if(when: Any, *values: Any) -> None:
        if when:
            tell(*map(np.asarray, values))

    if not is_traced(when, values):
        return tell_if(when, *values)
    if throws():  # under `vmap` both branches run, so the callback looks at the flag too
        jax.lax.cond(when, lambda: jax.debug.callback(tell_if, when, *values), lambda: None)


def refuse_traced(value: Any, message: str) -> None:
    """Raise a `TypeError` if any leaf of `value` is traced."""
    if is_traced(value):
        raise TypeError(message)


def scalar(value: Any, name: str) -> Float[AnyArray, ""]:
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
    return number.copy() if isinstance(number, np.ndarray) else number  # the user's may change


def whole_number(value: Any, name: str, *, least: int = 0, most: int | None = None) -> int:
    """`value` as a Python integer; `1e6` is one, `2.5` and `True` are not."""
    number = value if type(value) is int else _as_int(value, name)
    if number < least:
        raise ValueError(f"`{name}` must be at least {least}, not {number}.")
    if most is not None and number > most:
        raise ValueError(f"`{name}` must be at most {most}, not {number}.")
    return number


def _as_int(value: Any, name: str) -> int:
    refuse_traced(value, f"`{name}` sets an array's size, so it cannot be traced: make it static.")
    if isinstance(value, float):
        if value.is_integer():
            return int(value)
    elif not isinstance(value, bool):
        with contextlib.suppress(TypeError):
            return operator.index(value)
    raise TypeError(f"`{name}` must be a whole number, not {value!r}.")


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """`value`, which must be one of the `choices` for the argument called `name`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def show(value: Any) -> str:
    """Numbers as they appear in a message."""
    array = np.asarray(value, dtype=np.float64)
    return np.array2string(
        array, separator=", ", threshold=12, formatter={"float_kind": "{:.6g}".format}
    )
