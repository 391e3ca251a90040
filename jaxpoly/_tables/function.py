"""Tables of users' JAX functions, which are checked, and may close over traced values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxpoly._errors import warn
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flag, Reals, Scalar
from jaxpoly._numerics.checks import known_to_fail
from jaxpoly._numerics.precision import (
    as_numbers,
    eager_float64,
    fresh,
    if_concrete,
    namespace,
    setup,
    stop_gradient,
)
from jaxpoly._numerics.programs.indices import require_indices_in_range
from jaxpoly._numerics.sizes import round_up
from jaxpoly._numerics.warp import read_support
from jaxpoly._tables import build, flats, tails
from jaxpoly._tables.table import Table, evaluate

_CHUNK = 1024  # one shape, so one compilation
_PROBES = np.linspace(-6, 6, 1023) + 0.0037  # off the round numbers, where edges and kinks lie
_TOLERANCE = 1e-8  # in probability
_TRACED_FLATS = 3.7  # in z: a traced table can do without a point mass beyond, of under 1e-4
_NOT_INCREASING = (
    "must be finite, and increasing or flat, for |z| ≤ 6, and this one is not. For a decreasing "
    "function, negate z first. Apply one that rises and falls to the draws, or give its cases to "
    "`mixture`."
)
_OUTSIDE_SUPPORT = "gives values outside `support`. Correct it or drop it."
_FLAT_AND_TRACED = (
    "has a flat part, which is a point mass, and so cannot depend on numbers that `jit`, `grad` or "
    "`vmap` trace. Give it plain numbers, or leave the clipping out of it and clip the draws."
)
_call = eqx.filter_jit(lambda function, x: function(x))


class Tabulation(NamedTuple):
    """A table, with what is still to be checked and how closely it follows its source."""

    table: Table
    requirements: dict[str, Any]  # what must hold, by the message for when it does not
    error: Scalar = 0.0  # the largest |F(g(z)) - Φ(z)| measured against the source


class InJax(eqx.Module):
    """An elementwise JAX function, itself a pytree, that runs in float64 where all is concrete."""

    function: Callable[[Any], Any]

    def __call__(self, x: Reals) -> Any:
        values = if_concrete(InJax._on_host, self, x, otherwise=None)
        return self.function(jnp.asarray(x)) if values is None else values

    def _on_host(self, x: Reals) -> Reals:
        padding = round_up(x.size, _CHUNK) - x.size
        chunks = np.pad(np.ravel(x), (0, padding)).reshape(-1, _CHUNK)
        with eager_float64():
            values = [np.asarray(_call(self.function, chunk), np.float64) for chunk in chunks]
        return np.concatenate(values)[: x.size].reshape(x.shape)


def elementwise(function: Any, what: str) -> Callable[[Any], Any]:
    """A function of one number as one of arrays, with the tracers it closes over as its leaves."""
    if not callable(function):
        raise TypeError(f"`{what}` must be a JAX function of one number, not {function!r}.")
    # Through a new lambda, which JAX has no cached trace of: the function may read globals.
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    program = jax.make_jaxpr(lambda x: function(x))(number)
    if [result.shape for result in program.out_avals] != [()]:
        raise ValueError(
            f"`{what}` must map one number to one number; it gave {program.out_avals}."
        )
    require_indices_in_range(program, what)
    # A concrete function is traced again later, in float64.
    closed_over = if_concrete(lambda _: [], program.consts, otherwise=list(program.consts))

    def at_number(consts: list[Any], x: Any) -> Any:
        return jax.core.eval_jaxpr(program.jaxpr, consts, x)[0] if consts else function(x)

    def at_array(consts: list[Any], x: Any) -> Any:
        return jax.vmap(at_number, (None, 0))(consts, x.ravel()).reshape(x.shape).astype(float)

    return jax.tree_util.Partial(at_array, closed_over)


def tabulate_function(f: Any, what: str, support: Callable[[], Any] | None = None) -> Tabulation:
    """The table of z ↦ f(z). Without a `support` to call, the bounds are f's limits."""
    quantile = InJax(elementwise(f, what))
    x = quantile(fresh(_PROBES))
    requirements = {f"`{what}` {_NOT_INCREASING}": _never_falls(x)}
    is_concrete = if_concrete(lambda _: True, x, otherwise=False)
    if not is_concrete:
        requirements[f"`{what}` {_FLAT_AND_TRACED}"] = _has_no_flat(x)
    if support is None:
        bounds = _limits(quantile)
    else:
        # The argument tells `setup` whether anything is traced.
        bounds = setup(lambda _: as_numbers(read_support(support())))(quantile)
        requirements[f"`{what}` {_OUTSIDE_SUPPORT}"] = _stays_within(x, bounds)
    for message, holds in requirements.items():
        if known_to_fail(holds):
            raise ValueError(message)

    levelled = if_concrete(flats.find, quantile, otherwise=None)
    if levelled is None:
        table = build.tabulate_quantile(quantile, bounds, find_kinks=True)
    else:
        table = flats.tabulate_with_flats(levelled, np.asarray(bounds))
    error = if_concrete(_error, table, levelled or quantile, otherwise=np.nan)
    if error > _TOLERANCE:
        warn(
            f"`{what}` is reproduced to {error:.1e} in probability, not to {_TOLERANCE:.0e}: it is "
            "noisy, or has very many steps. Compute it in the type of its argument, or smooth the "
            "steps."
        )
    return Tabulation(table, requirements, error)


def _stays_within(x: Reals, bounds: Reals) -> Flag:
    slack = 1e-6 * (abs(x[0]) + abs(x[-1]))
    return (x[0] >= bounds[0] - slack) & (x[-1] <= bounds[1] + slack)


def _never_falls(x: Reals) -> Flag:
    """By more than float32 rounds, since a function may compute in that whatever it is given."""
    median = x[len(x) // 2]
    with np.errstate(invalid="ignore"):
        steps = x[1:] - x[:-1]
    rounding = 16 * np.finfo(np.float32).eps * (abs(x[1:]) + abs(median))
    return (steps >= -rounding).all() & (abs(x) < np.inf).all()


def _has_no_flat(x: Reals) -> Flag:
    """Rounding may flatten a function near a bound, but not in the middle, and not abruptly."""
    third = len(x) // 3
    middle = x[third : 2 * third + 1 : 31]  # a dozen probes, far apart
    rises_in_middle = (middle[1:] > middle[:-1]).all()

    # Compare each step with the rise over it and the four steps on either side.
    typical = abs(x[abs(_PROBES) < 1]).max()
    x = x[abs(_PROBES) < _TRACED_FLATS]
    here, following = x[4:-5], x[5:-4]
    rise_around = x[9:] - x[:-9]
    rounding = 256 * np.finfo(x.dtype).eps * (abs(here) + typical)
    stalls_abruptly = (following <= here) & (rise_around > rounding)
    return rises_in_middle & ~stalls_abruptly.any()


def _limits(quantile: InJax) -> Reals:
    """The limits at z = ±inf where there are any, with the derivatives of the values far out."""
    outward = np.array([-1.0, 1.0])
    limits = stop_gradient(quantile(outward * np.inf))
    xp = namespace(limits)
    far_z = outward * tails.trusted_reach(limits.dtype)
    far = quantile(xp.where(xp.isfinite(limits), far_z, 0))
    bounded = xp.isfinite(limits) & (outward * (limits - stop_gradient(far)) >= 0)
    far = xp.where(bounded, far, 0)
    return xp.where(bounded, limits + (far - stop_gradient(far)), outward * np.inf)


def _error(table: Table, quantile: tails.Quantile) -> float:
    """The miss in x, turned into one in probability by the local slope."""
    step = 1e-3
    before, exact, after = quantile(_PROBES + np.array([[-step], [0], [step]]))
    miss = abs(evaluate(table, _PROBES) - exact) - 16 * np.spacing(abs(exact))
    with np.errstate(all="ignore"):
        in_z = np.where(miss > 0, np.minimum(miss * (2 * step) / abs(after - before), 1), 0)
    return float(np.max(in_z * np.exp(normal.log_density(_PROBES))))
