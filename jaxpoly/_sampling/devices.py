"""Spreading rows over devices, and knowing what a device can hold."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jaxtyping import Array, Float

from jaxpoly._numerics.sizes import round_up

_SURELY_FITS = 2**28  # bytes, below which the devices are not asked
_TOO_MANY_ROWS = 2**31  # for one array, whose indices have 32 bits
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Layout(NamedTuple):
    """The mesh axes that rows are split over."""

    mesh: Mesh
    axes: tuple[str, ...]

    @property
    def shares(self) -> int:
        """The number of equal parts that the rows are split into."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def position(self) -> jax.Array:
        """Which share of the rows this device has; for use inside `spread`."""
        return jax.lax.axis_index(self.axes) if self.axes else jax.numpy.int32(0)

    def spread(self, function: Callable[..., Any], *, by_rows: bool) -> Callable[..., Any]:
        """Run `function` on every device, each with all of the arguments.

        With `by_rows`, each result is a share of the rows. Otherwise they must all be the same.
        """
        result = PartitionSpec(self.axes) if by_rows and self.axes else PartitionSpec()
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=PartitionSpec(), out_specs=result, check_vma=False
        )


def layout_of(sharding: Sharding | None) -> Layout | None:
    """A user's `sharding`, checked."""
    if sharding is None:
        return None
    is_named = isinstance(sharding, NamedSharding)
    if isinstance(sharding, Sharding) and not is_named and sharding.num_devices == 1:
        mesh = Mesh(np.array(list(sharding.device_set)), ("rows",))
        return Layout(mesh, ("rows",))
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
    if isinstance(rows, str):
        return Layout(sharding.mesh, (rows,))
    return Layout(sharding.mesh, tuple(rows or ()))


def check_split(n: int, layout: Layout | None) -> None:
    """Refuse a number of rows that the devices cannot share equally."""
    if layout and n % layout.shares:
        raise ValueError(
            f"n = {n:,} rows cannot be split evenly over {layout.shares} devices. Ask for "
            f"{round_up(n, layout.shares):,}."
        )


def placed(
    rows: Float[np.ndarray, "n ..."], sharding: Sharding | None = None
) -> Float[Array, "n ..."]:
    """Rows that were made on the host, moved to the devices in the default float type."""
    check_split(len(rows), layout_of(sharding))
    return jax.device_put(np.asarray(rows, jax.dtypes.canonicalize_dtype(float)), sharding)


def check_memory(n: int, d: int, layout: Layout | None) -> None:
    """Refuse an array that cannot fit, before the operating system ends the process for it."""
    size = n * d * jax.dtypes.canonicalize_dtype(float).itemsize
    if size < _SURELY_FITS:
        return
    devices = layout.mesh.local_devices if layout else jax.local_devices()[:1]
    share = size / (layout.shares if layout else 1)
    statistics = devices[0].memory_stats() or {}
    if room := statistics.get("bytes_limit"):
        needed = share
    else:  # CPU devices, which all draw on the host's memory
        room = host_memory()
        needed = share * len(devices)
    if needed > room or n >= _TOO_MANY_ROWS:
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
    for path in _CONTAINER_LIMITS:
        try:
            with open(path, encoding="ascii") as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):  # no such limit
            continue
    return min(limits)
