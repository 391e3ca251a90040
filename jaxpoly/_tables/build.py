"""The one place where a quantile function becomes a table, whether it is concrete or traced."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import as_numbers, is_traced
from jaxpoly._tables import adaptive, traced
from jaxpoly._tables.table import Table
from jaxpoly._tables.tails import Quantile

_compiled = eqx.filter_jit(traced.tabulate_traced_quantile)


def tabulate_quantile(
    quantile: Quantile,
    support: Sequence[Scalar] | Reals,
    *,
    knots: Reals | Scalar | None = None,
    jumps: np.ndarray | None = None,
    find_kinks: bool = False,
) -> Table:
    """The table of an increasing map: in NumPy float64, or differentiable if anything is traced.

    Args:
        quantile: A pytree, such as a `jax.tree_util.Partial`, whose leaves are all that may be
            traced. It takes NumPy and JAX arrays alike; `function.InJax` makes a JAX function so.
        support: The least and the greatest value.
        knots: The z that must be edges of pieces, such as kinks. Traced ones are followed.
        jumps: The z at which a concrete map jumps over a gap in the support.
        find_kinks: Whether a traced map may have other kinks. The search costs twenty passes.
    """
    support = as_numbers(support)
    edges = as_numbers([] if knots is None else knots).ravel()
    if not is_traced(quantile, support, edges):
        return adaptive.tabulate_concrete_quantile(quantile, np.asarray(support), edges, jumps)
    if is_traced(edges):
        return _compiled(quantile, jnp.asarray(support), (), edges, find_kinks)
    return _compiled(quantile, jnp.asarray(support), tuple(edges.tolist()), None, find_kinks)
