"""The one rule for whether a call runs in NumPy or is compiled.

The two routes round differently. So the rule looks only at a call's arguments, never at earlier
calls, and the same call always gives the same bits.

Set-up, such as building a table, does not ask: it needs float64, so known values stay in NumPy.
"""

from typing import Any

import jax

from jaxpoly._numerics.precision import is_traced

# NumPy gets through this much work in about the time that JAX takes to compile.
_MOST_WORK_IN_NUMPY = 2**19


def runs_in_numpy(*inputs: Any, work: float) -> bool:
    """Whether the inputs are known now and the work is little. If not, the call is compiled.

    Args:
        *inputs: Pytrees of arrays. One that a user has put on particular devices stays there.
        work: The call's cost in NumPy. The unit is the cost of finding one value's normal score.
    """
    if work > _MOST_WORK_IN_NUMPY or is_traced(inputs):
        return False
    return not any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(inputs))
