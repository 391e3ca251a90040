"""Array types. Set-up from concrete inputs runs in NumPy and the rest in JAX, by the same code."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

AnyArray = np.ndarray | jax.Array

# NumPy's arithmetic on arrays of no dimension gives scalars, so the aliases allow those too.
Scalar = Float[AnyArray, ""] | np.floating | float
Flag = Bool[AnyArray, ""] | np.bool_ | bool
Reals = Float[AnyArray, "..."] | np.floating
Flags = Bool[AnyArray, "..."] | np.bool_
Indices = Int[AnyArray, "..."] | np.integer
Matrix = Float[AnyArray, "d d"]
