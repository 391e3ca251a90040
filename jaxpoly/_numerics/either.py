"""One result by two routes: the kernel where it can run, and plain JAX for all else.

JAX learns the platform, and whether it is exporting, only when it lowers a program. So the choice
is a primitive, which also spares a CPU the time to trace the route that it does not take.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxpoly._native.library import native_kernel
from jaxpoly._numerics.meshes import varying_as
from jaxpoly._numerics.precision import standard_promotion

_Route = Callable[..., Array]
_either = Primitive("native_or_plain")


def either(native: _Route, plain: _Route, *args: Any) -> Array:
    """`plain(*args)`, which `native(*args)` equals. Neither may close over a traced value."""
    if not native_kernel():
        return plain(*args)
    leaves, structure = jax.tree.flatten(args)
    x64 = jnp.result_type(float) == jnp.float64

    def of_leaves(route: _Route) -> _Route:
        @standard_promotion
        def run(*leaves: Array) -> Array:
            with jax.enable_x64(x64):  # it is traced later, when settings may have changed
                result = route(*structure.unflatten(leaves))
            # `shard_map` takes a foreign call's result to be the same on all devices, and would
            # then not sum a gradient over them.
            return functools.reduce(varying_as, leaves, result)

        return run

    return _either.bind(*leaves, native=of_leaves(native), plain=of_leaves(plain), batched=False)


@_either.def_impl
def _outside_jit(*args: Array, plain: _Route, **_: Any) -> Array:
    return plain(*args)


@_either.def_abstract_eval
def _result_type(*types: Any, native: _Route, **_: Any) -> Any:
    return jax.make_jaxpr(native)(*types).out_avals[0]


def _lower(context: Any, *args: Any, plain: _Route, **_: Any) -> Any:
    return mlir.lower_fun(plain, multiple_results=False)(context, *args)


def _lower_for_cpu(context: Any, *args: Any, native: _Route, plain: _Route, batched: bool) -> Any:
    module = context.module_context
    # An exported program must run without jaxpoly, and XLA can split only its own operations.
    may_be_split = batched and getattr(module.axis_context, "num_devices", 1) > 1
    needs_plain = module.lowering_parameters.for_export or may_be_split
    return _lower(context, *args, plain=plain if needs_plain else native)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **routes: Any) -> Any:
    """The value may still come from the kernel; the derivative is always plain JAX's."""
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    }
    plain = _of_some(routes["plain"], primals)
    moved = {place: primals[place] for place in moving}
    _, tangent = jax.jvp(plain, (moved,), (moving,))
    return _either.bind(*primals, **routes), tangent


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, native: _Route, plain: _Route, **_: Any
) -> tuple[Array, int]:
    """The kernel takes the members of a batch in turn, and plain JAX takes them together."""

    def in_turn(*args: Array) -> Array:
        mapped = {
            place: jnp.moveaxis(args[place], axis, 0)
            for place, axis in enumerate(axes)
            if axis is not None
        }
        return jax.lax.map(_of_some(native, args), mapped)

    together = jax.vmap(plain, in_axes=tuple(axes))
    is_split_over_mesh = any(any(jax.typeof(arg).sharding.spec) for arg in args)
    if is_split_over_mesh:
        return together(*args), 0
    return _either.bind(*args, native=in_turn, plain=together, batched=True), 0


def _of_some(route: _Route, args: Sequence[Array]) -> Callable[[dict[int, Array]], Array]:
    """`route` as a function of some of its arguments, by their places."""
    return lambda some: route(*(some.get(place, arg) for place, arg in enumerate(args)))


mlir.register_lowering(_either, _lower)
mlir.register_lowering(_either, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_either] = _jvp
batching.primitive_batchers[_either] = _batch
