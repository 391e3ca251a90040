"""`sample` and `batches`: the checks on a user's request, and then the sampler."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Sharding
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Dependence
from jaxpoly._errors import warn
from jaxpoly._native.library import warn_if_missing
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import on_failure, throws, whole_number
from jaxpoly._numerics.precision import in_default_type, standard_promotion
from jaxpoly._sampling.designs import Design, design, normals
from jaxpoly._sampling.devices import check_memory, check_split, layout_of
from jaxpoly._sampling.gradients import minding_jumps
from jaxpoly._sampling.keys import Key, Words, checked_key, key_words
from jaxpoly._sampling.sampler import Request, Sampler

Shape = tuple[int, ...]


def sample(
    sampler: Sampler,
    shape: Shape,
    key: Key,
    n: int,
    method: str = "random",
    sharding: Sharding | None = None,
) -> Float[Array, "n ..."]:
    """The first `n` rows of a key's run, each of this shape."""
    layout = layout_of(sharding)
    check_split(n, layout)
    check_memory(n, math.prod(shape), layout)
    request = Request(checked_design(sampler, method, n), n, shape, layout)
    warn_if_missing(n * math.prod(shape))
    return _minding_jumps(sampler).draw(request, checked_key(key), 0)[0]


def batches(
    sampler: Sampler, shape: Shape, key: Key, n: int, batch_size: int, method: str, start: int
) -> Iterator[Float[Array, "rows ..."]]:
    """Rows `start` to `n` of that run, a batch at a time. Bad arguments are refused at once."""
    n, batch_size, start = batch_counts(n, batch_size, start)
    rows = min(batch_size, max(n - start, 1))
    check_memory(rows, math.prod(shape), None)
    request = Request(checked_design(sampler, method, n), rows, shape, None)
    checked, throw = checked_key(key), throws()
    warn_if_missing((n - start) * math.prod(shape))

    def in_turn() -> Iterator[Array]:
        bookmark = None
        for first in range(start, n, rows):
            with on_failure(throw=throw):  # this runs after `batches` has returned
                drawn, bookmark = _minding_jumps(sampler).draw(request, checked, first, bookmark)
            # A short last batch is cut from a whole one, which is compiled already.
            yield drawn if first + rows <= n else jax.lax.slice_in_dim(drawn, 0, n - first)

    return in_turn()


def batch_counts(n: Any, batch_size: Any, start: Any) -> tuple[int, int, int]:
    """The three counts of `batches`, checked."""
    size = whole_number(batch_size, "batch_size", least=1)
    return whole_number(n, "n"), size, whole_number(start, "start")


def checked_design(sampler: Sampler, method: str, n: int) -> Design:
    """The design for a run of `n` rows, if the sampler can give it."""
    chosen = design(method, n)
    sampler.require_design(method, n)
    return chosen


@jax.jit(static_argnames="rows")
@standard_promotion
def random_scores(
    dependence: Dependence, key: AnyArray, first: Words, rows: int
) -> Float[Array, "size rows"]:
    """The scores behind some random rows, for code that goes on in NumPy."""
    drawn = normals(Design("random"), key_words(key), jnp.asarray(first), rows, dependence.width)
    return in_default_type(dependence).mix(drawn)


def _minding_jumps(sampler: Sampler) -> Sampler:
    dependence = minding_jumps(sampler.tables, sampler.dependence, _warn_of_jumps)
    return sampler if dependence is sampler.dependence else sampler._replace(dependence=dependence)


def _warn_of_jumps(_: list[bool]) -> None:
    warn(
        "The draws are being differentiated in the correlation or the conditions, but some "
        "variables are discrete, or have point masses or gaps. Their draws jump as those change, "
        "and this gradient leaves the jumps out. Differentiate `expect`, which accounts for them "
        "in a model without conditions."
    )
