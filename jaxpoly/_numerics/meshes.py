"""Running on arrays that are spread over devices, and whose types say how."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, PartitionSpec

_T = TypeVar("_T")


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh with explicit axes that is set, or that a leaf is on; otherwise the current one."""
    current = jax.sharding.get_abstract_mesh()
    meshes = [current, *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))]
    return next((mesh for mesh in meshes if mesh.explicit_axes), current)


def on_any_mesh(function: Callable[..., _T]) -> Callable[..., _T]:
    """Let the compiler place the work on explicit mesh axes.

    JAX would otherwise ask each lookup and loop how its result is sharded. The arguments are
    pytrees of arrays. Results are split as the leading axes of the last argument are.
    """

    @jax.jit
    def placed_by_compiler(*args: Any) -> _T:
        mesh = mesh_of(args)
        last = jax.tree.leaves(args)[-1]
        split = tuple(jax.typeof(last).sharding.spec)
        automatic: Any = jax.sharding.auto_axes(function, axes=mesh.explicit_axes)
        with jax.sharding.use_abstract_mesh(mesh):
            shapes = jax.eval_shape(lambda: automatic(*args, out_sharding=PartitionSpec()))
            specs = jax.tree.map(lambda shape: PartitionSpec(*split[: shape.ndim]), shapes)
            return automatic(*args, out_sharding=specs)

    @functools.wraps(function)
    def run(*args: Any) -> _T:
        if mesh_of(args).explicit_axes:
            return placed_by_compiler(*args)
        return function(*args)

    return run


def varying_as(constant: Any, like: Any) -> Any:
    """Inside `shard_map`, give a constant the type of `like`, which may differ between devices."""
    axes = tuple(_varying(like) - _varying(constant))
    return jax.lax.pcast(constant, axes, to="varying") if axes else constant


def _varying(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


def loop_state(start: _T, step: Callable[[_T], _T]) -> _T:
    """On a mesh, give the constants that start a loop the type that its steps will give them."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:
        start = jax.tree.map(_on_current_mesh, start)
    if not mesh.manual_axes:
        return start
    typed = jax.tree.map(varying_as, start, jax.eval_shape(step, start))
    before, after = ([_varying(leaf) for leaf in jax.tree.leaves(tree)] for tree in (start, typed))
    # One leaf's new type may pass to another in the next step, so go on until none changes.
    return start if before == after else loop_state(typed, step)


def _on_current_mesh(leaf: Any) -> Any:
    unplaced = jax.typeof(leaf).sharding.mesh.empty
    return jax.sharding.reshard(leaf, PartitionSpec()) if unplaced else leaf
