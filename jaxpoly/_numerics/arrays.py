"""Array types. Set-up from concrete inputs runs in NumPy and the rest in JAX, by the same code."""

from typing import TypeVar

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
