"""Array types. Set-up from concrete inputs runs in NumPy and the rest in JAX, by the same code."""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

AnyArray = np.ndarray | jax.Array

# NumPy's arithmetic on arrays of no dimension gives scalars, so these two allow those too.
Scalar = Float[AnyArray, ""] | np.floating | float
Flag = Bool[AnyArray, ""] | np.bool_ | bool
Reals = Float[AnyArray, "..."]
Flags = Bool[AnyArray, "..."]
Indices = Int[AnyArray, "..."]
Matrix = Float[AnyArray, "d d"]

# For a function that gives NumPy's arrays for NumPy's, and JAX's for JAX's.
Same = TypeVar("Same", bound=AnyArray)


def with_entries(array: AnyArray, index: Any, values: AnyArray, *, in_place: bool = False) -> Any:
    """`array`, with `values` at `index`. With `in_place`, a NumPy array is not copied first."""
    if isinstance(array, jax.Array) or isinstance(values, jax.Array):
        return jax.numpy.asarray(array).at[index].set(values)
    result = array if in_place else array.copy()
    result[index] = values
    return result
