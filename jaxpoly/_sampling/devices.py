"""Spreading rows over devices, and knowing what a device can hold."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jaxtyping import Array, Float


class Layout(NamedTuple):
    """The mesh axes that rows are split over."""

    mesh: Mesh
    axes: tuple[str, ...]

    @property
    def shares(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def position(self) -> jax.Array:
        """Which share of the rows this device has; for use inside `spread`."""
        return jax.lax.axis_index(self.axes) if self.axes else jax.numpy.int32(0)

    def spread(self, function: Callable[..., Any], *, by_rows: bool) -> Callable[..., Any]:
        """Run `function` on every device, each with all of the arguments."""
        result = PartitionSpec(self.axes) if by_rows and self.axes else PartitionSpec()
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=PartitionSpec(), out_specs=result, check_vma=False
        )


def layout_of(sharding: Sharding | None) -> Layout | None:
    if sharding is None:
        return None
    is_named = isinstance(sharding, NamedSharding)
    if isinstance(sharding, Sharding) and not is_named and sharding.num_devices == 1:
        return Layout(Mesh(np.array(list(sharding.device_set)), ("rows",)), ("rows",))
    if not isinstance(sharding, NamedSharding) or not isinstance(sharding.mesh, Mesh):
        raise TypeError(
            "`sharding` must be like `NamedSharding(mesh, PartitionSpec('rows'))`, "
            f"not {sharding!r}."
        )
    rows, *columns = tuple(sharding.spec) or (None,)
    if any(axis is not None for axis in columns):
        raise ValueError(
            f"Only rows can be split over devices, but {sharding.spec} splits the variables. "
            "Name mesh axes in the first position alone."
        )
    return Layout(sharding.mesh, (rows,) if isinstance(rows, str) else tuple(rows or ()))


def check_split(n: int, layout: Layout | None) -> None:
    if layout and n % layout.shares:
        raise ValueError(
            f"n = {n:,} rows cannot be split evenly over {layout.shares} devices. Ask for "
            f"{n + -n % layout.shares:,}."
        )


def placed(
    rows: Float[np.ndarray, "n ..."], sharding: Sharding | None = None
) -> Float[Array, "n ..."]:
    """Rows that were made on the host."""
    check_split(len(rows), layout_of(sharding))
    return jax.device_put(np.asarray(rows, jax.dtypes.canonicalize_dtype(float)), sharding)


def check_memory(n: int, d: int, layout: Layout | None) -> None:
    """Refuse an array that cannot fit, before the operating system ends the process for it."""
    size = n * d * jax.dtypes.canonicalize_dtype(float).itemsize
    if size < 2**28:
        return
    devices = layout.mesh.local_devices if layout else jax.local_devices()[:1]
    share = size / (layout.shares if layout else 1)
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    needed, room = (share, limit) if limit else (share * len(devices), host_memory())
    if needed > room or n >= 2**31:
        raise ValueError(
            f"n = {n:,} draws of {d:,} values each take {size / 1e9:,.1f} GB, too much for one "
            f"array in {room / 1e9:,.1f} GB of memory. Stream them with `batches(key, n, "
            "batch_size)`, or average a function of them with `expect(f, key, n)`. A series "
            "has both as methods of `over(steps)`, and `jaxpoly sample` streams it to a file."
        )


def host_memory() -> float:
    """Physical memory, or a container's limit if that is lower."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path, encoding="ascii") as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):  # no such limit
            continue
    return min(limits)
