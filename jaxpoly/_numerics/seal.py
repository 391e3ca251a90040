"""A finished object's leaves are results that agree with each other, not parameters to be moved.

Such an object holds a `SEAL` among its leaves, and reads the others through `as_built`.
Whatever moves all of the leaves moves the seal too.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jax.custom_derivatives import zero_from_primal

from jaxpoly._errors import warn
from jaxpoly._numerics.derivatives import intercept, moves
from jaxpoly._numerics.precision import is_traced

_T = TypeVar("_T")

SEAL = np.ones(())
SEAL.flags.writeable = False


class Finished(NamedTuple):
    """What to tell a user who has moved the leaves of one sort of finished object."""

    edited: str  # an error
    differentiated: str  # a warning


def as_built(parts: _T, seal: Any, messages: Finished) -> _T:
    """These parts of a finished object: refused if it was edited, and constant under `grad`."""
    if seal is SEAL:
        return parts
    if is_traced(seal):
        traced, rest = eqx.partition(parts, is_traced)
        rule = functools.partial(_zero_if_seal_moves, messages.differentiated)
        return eqx.combine(intercept(rule, traced, seal), rest)
    # `eqx.tree_at` looks for its target in a copy whose leaves are not arrays.
    if not hasattr(seal, "shape") or not np.all(np.asarray(seal) == 1):
        raise ValueError(messages.edited)
    return parts


def _zero_if_seal_moves(warning: str, parts: Any, _: Any, of_parts: Any, of_seal: Any) -> Any:
    if not moves(of_seal):  # the object was built from what is being moved
        return of_parts
    warn(warning)
    return zero_from_primal(parts, symbolic_zeros=True)
