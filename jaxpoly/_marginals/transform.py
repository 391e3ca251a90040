"""Any increasing JAX function of a standard normal, as a marginal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._marginals import jax_quantile
from jaxpoly._marginals.base import Marginal, Tabulated, pending
from jaxpoly._numerics import normal
from jaxpoly._numerics.precision import Numbers, eager_float64, is_traced
from jaxpoly._tables import tails, traced
from jaxpoly._tables.table import Table, evaluate

Scalar = Float[Array, ""]

_PROBES = np.linspace(-6, 6, 1023) + 0.0037
_NOT_INCREASING = (
    "`from_transform` needs a function that is finite and strictly increasing for |z| ≤ 6, and "
    "this one is not. For a decreasing f, pass `lambda z: f(-z)`; for steps, use `marginal`."
)


def elementwise(
    function: Callable[[Scalar], Scalar], what: str
) -> tuple[Callable[[Array], Array], bool]:
    """A function of one number as one of arrays, and whether it closes over traced values."""
    if not callable(function):
        raise TypeError(f"`{what}` must be a JAX function of one number, not {function!r}.")
    # Through a new lambda, which JAX has no cached trace of: the function may read globals.
    program = jax.make_jaxpr(lambda x: function(x))(
        jax.ShapeDtypeStruct((), jnp.result_type(float))
    )
    if [result.shape for result in program.out_avals] != [()]:
        raise ValueError(
            f"`{what}` must map one number to one number; it gave {program.out_avals}."
        )
    return (lambda x: jax.vmap(function)(x.ravel()).reshape(x.shape).astype(float)), is_traced(
        program.consts
    )


def from_transform(f: Callable[[Scalar], Scalar]) -> Marginal:
    """The marginal X = f(Z) of an increasing JAX function. Gradients reach what `f` closes over.

    Example:
        >>> import jax, jax.numpy as jnp, jaxpoly as jp
        >>> def mean(sigma):
        ...     return jp.from_transform(lambda z: jnp.exp(sigma * z)).mean
        >>> print(f"{mean(1.0):.3f} {jax.grad(mean)(1.0):.3f}")
        1.649 1.649
    """
    quantile, has_tracers = elementwise(f, "f")
    if has_tracers:
        table, rises = jax.jit(lambda: _traced_table(quantile))()
        return Tabulated(table, np.asarray(np.nan), _pending=pending({_NOT_INCREASING: rises}))
    with eager_float64():
        compiled = jax.jit(quantile)
        on_host = jax_quantile.in_chunks(compiled)
        pending({_NOT_INCREASING: _rises(on_host(_PROBES))})
        limits = on_host(np.array([-np.inf, np.inf, -36, 36]))
        table = jax_quantile.tabulate(compiled, np.asarray(_support(limits[:2], limits[2:])))
        error = _error(table, on_host)
    if error > 1e-8:
        warn(
            f"`from_transform` reproduces f to {error:.1e} in probability, not to 1e-08: f is "
            "noisy or has flat stretches. Compute it in the type of its argument, and make it rise."
        )
    return Tabulated(table, np.asarray(error))


def _rises(x: Numbers) -> Numbers:
    """Rounding may flatten a function near a bound, but not in the middle."""
    steps, size = x[1:] - x[:-1], abs(x[1:])
    rounding = 16 * np.finfo(np.float32).eps * (size + abs(x[511]))
    middle = x[341:683:31]
    return (steps >= -rounding).all() & (middle[1:] > middle[:-1]).all() & (size < np.inf).all()


def _support(limits: Numbers, far: Numbers) -> Array:
    """The limits at z = ±inf where f has them, with the derivatives of the values `far` out."""
    outward = jnp.array([-1.0, 1.0])
    limits, frozen = jax.lax.stop_gradient((limits, far))
    bounded = jnp.isfinite(limits) & (outward * (limits - frozen) >= 0)
    return jnp.where(bounded, limits + (far - frozen), outward * jnp.inf)


def _traced_table(quantile: Callable[[Array], Array]) -> tuple[Table, Array]:
    limits = jax.lax.stop_gradient(quantile(jnp.array([-jnp.inf, jnp.inf])))
    reach = tails.trusted_reach(limits.dtype)
    far = quantile(jnp.where(jnp.isfinite(limits), jnp.array([-reach, reach]), 0))
    table = traced.tabulate(quantile, _support(limits, far), adapt=True)
    return table, _rises(quantile(jnp.asarray(_PROBES)))


def _error(table: Table, quantile: Callable[[np.ndarray], np.ndarray]) -> float:
    """The miss in x, turned into one in probability by the local slope."""
    before, exact, after = quantile(_PROBES + np.array([[-1e-3], [0], [1e-3]]))
    miss = abs(evaluate(table, _PROBES) - exact) - 16 * np.spacing(abs(exact))
    with np.errstate(all="ignore"):
        in_z = np.where(miss > 0, np.minimum(miss * 2e-3 / abs(after - before), 1), 0)
    return float(np.max(in_z * np.exp(normal.log_density(_PROBES))))
