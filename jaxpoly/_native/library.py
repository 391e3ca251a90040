"""Loading the compiled kernel, and calling it."""

import ctypes
import functools
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpoly._errors import warn
from jaxpoly._native.build import ANY_LIBRARY, library_name

FOLDER = Path(__file__).parent
_HANDLERS = ("jaxpoly_fill", "jaxpoly_require")
_TURNED_OFF = "is turned off by JAXPOLY_KERNEL=0"
_LARGE_DRAW = 10**6  # values
_has_said_missing = False


def native_kernel() -> bool:
    """Whether sampling on a CPU uses the C++ kernel.

    Without it, plain JAX gives the same draws, up to rounding, more slowly. It is built during
    installation if there is a C++ compiler, and the environment variable `JAXPOLY_KERNEL=0` turns
    it off. `jaxpoly --version` says why it is not in use. Like `jax.devices()`, this starts
    JAX's backends, so call it after `jax.distributed.initialize`.

    Example:
        >>> import jaxpoly as jp
        >>> route = "C++" if jp.native_kernel() else "plain JAX"
    """
    return not isinstance(loaded(), str)


def status() -> str:
    """Which route draws take on a CPU, and why, in words for `jaxpoly --version`."""
    return "native kernel" if native_kernel() else f"plain JAX: the native kernel {loaded()}"


def warn_if_missing(values: int) -> None:
    """Say once, at the first draw of many values on a CPU, that the kernel would be quicker."""
    global _has_said_missing
    if values < _LARGE_DRAW or _has_said_missing or jax.default_backend() != "cpu":
        return
    reason = loaded()
    # Windows has no kernel to get.
    if isinstance(reason, str) and reason != _TURNED_OFF and sys.platform != "win32":
        _has_said_missing = True
        warn(
            f"Drawing on plain JAX, which gives the same numbers more slowly: the native kernel "
            f"{reason}. To get it, install GCC or Clang, then jaxpoly again with "
            "`pip install --force-reinstall --no-deps --no-cache-dir .` in its clone. To do "
            "without it and this notice, set JAXPOLY_KERNEL=0."
        )


@functools.cache
def loaded() -> ctypes.CDLL | str:
    """The library, or why there is none. Settled once, since compiled code depends on it."""
    if os.environ.get("JAXPOLY_KERNEL") == "0":
        return _TURNED_OFF
    if not any(FOLDER.glob(ANY_LIBRARY)):
        return "was not built"
    path = FOLDER / library_name()
    if not path.exists():
        return "is out of date"
    try:
        library = ctypes.CDLL(str(path))
        # Until its CPU client exists, JAX puts off the registration; a refusal would then stop JAX.
        jax.local_devices(backend="cpu")
        for name in _HANDLERS:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return f"would not load ({error})"
    return library


def fill(
    source: str,
    inputs: tuple[ArrayLike, ...],
    shape: tuple[int, ...],
    *,
    strata: int = 0,
    mixing: tuple[ArrayLike, ...] = (),
    student: tuple[ArrayLike, ...] = (),
    tables: tuple[ArrayLike, ...] = (),
    by_rows: bool = False,
) -> Float[Array, "_ _"]:
    """One pass of the kernel: normals or scores, then any mixing, then any tables.

    Args:
        source: The name of a method, or "scores".
        inputs: The key, the first row, and Sobol's direction numbers if needed; or the scores.
        shape: The number of variables and of rows.
        strata: Of a Latin hypercube.
        mixing: A square factor; or loadings, and the weight of each variable's own normal.
        student: From `Student.for_kernel`.
        tables: From `stack.for_kernel`.
        by_rows: Whether the result has rows first.
    """
    result = jax.ShapeDtypeStruct(shape[::-1] if by_rows else shape, jnp.result_type(float))
    operands = *inputs, *mixing, *student, *tables
    return jax.ffi.ffi_call("jaxpoly_fill", result)(
        *operands,
        source=source,
        strata=np.int64(strata),
        mixing=np.int64(len(mixing)),
        student=bool(student),
        lookup=bool(tables),
        by_rows=by_rows,
    )


def require_in_kernel(failed: Array, messages: list[str]) -> Array:
    """1, or the error `messages[failed]` if that index is not negative."""
    lines = "\n".join(message.replace("\n", " ") for message in messages)
    return jax.ffi.ffi_call("jaxpoly_require", jax.typeof(failed))(failed, messages=lines)
