"""A finished object's leaves are results that agree with each other, not parameters to be moved.

Such an object holds a `SEAL` among its leaves, and calls `require_intact` before it uses the rest.
Whatever moves all of the leaves moves the seal too.
"""

from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxpoly._numerics.precision import is_traced

SEAL = np.ones(())
SEAL.flags.writeable = False

_BUILD = "Build it from the marginals and the correlation"


def require_intact(seal: Any) -> None:
    if seal is SEAL:
        return
    # `eqx.tree_at` looks for its target in a copy whose leaves are not arrays.
    if not hasattr(seal, "shape") or not (is_traced(seal) or np.all(np.asarray(seal) == 1)):
        raise ValueError(
            "This object cannot be edited: its tables and its matched correlation would no longer "
            f"agree. {_BUILD} that you want."
        )
    if is_traced(seal):
        _unmoved(seal)


@jax.custom_jvp
def _unmoved(seal: Any) -> Any:
    return seal


def _unmoved_jvp(primals: Any, tangents: Any) -> Any:
    if not isinstance(tangents[0], SymbolicZero):
        raise TypeError(
            "A finished object has no gradient of its own: its leaves are tables and factors, not "
            f"parameters. {_BUILD} inside the function that you differentiate. To hold it fixed "
            "inside a larger model, pass it through `jax.lax.stop_gradient`."
        )
    return _unmoved(*primals), tangents[0]


_unmoved.defjvp(_unmoved_jvp, symbolic_zeros=True)
