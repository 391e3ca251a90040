"""A user's `g` as a function of the independent normals, with a count of its evaluations."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Copula
from jaxpoly._numerics.precision import in_default_type
from jaxpoly._sampling.estimate.integrand import Integrand, traced
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._tables.stack import Block

Points = Float[np.ndarray, "points width"]
Point = Float[np.ndarray, " width"]
PerPoint = Float[np.ndarray, " points"]

_BLOCK = 2**22  # values that go to the device at once
_HELD = 2**24  # values in one array of points on the host
_BLOCKS_IN_A_RUN = 300
_WEIGHED = 256  # points at once


class Model(NamedTuple):
    """All the numbers that the margin depends on."""

    sampler: Sampler
    constants: Sequence[Any]

    def with_leaves(self, numbers: Sequence[int], values: Sequence[Any]) -> "Model":
        (leaves, structure), given = jax.tree.flatten(self), dict(zip(numbers, values, strict=True))
        return structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])


class Slopes(NamedTuple):
    margin: PerPoint
    by_normal: Points
    by_score: Float[np.ndarray, "points d"]


def traced_margin(g: Callable[[Array], Any], shape: tuple[int, ...]) -> tuple[Integrand, list[Any]]:
    try:
        function, constants = traced(g, shape, "g")
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "`g` must be written in JAX: use `jnp` for `np` and `math`, and `jnp.where` for `if`. "
            "Call any other simulator through `jax.pure_callback`."
        ) from error
    if (count := sum(math.prod(leaf.shape) for leaf in function.shapes)) != 1:
        raise ValueError(
            f"`g` must return one number, not {count}. Take `jnp.min` of several margins if any "
            "one of them is enough to fail, or `jnp.max` if all must."
        )
    if function.shapes[0].dtype == bool:
        raise TypeError(
            "`g` returned True or False. Return a margin that is 0 or less on failure, such as "
            "`capacity - demand`: its size shows the way to a rare event."
        )
    return function, constants


class LimitState:
    """Evaluates blocks of one size, so that little is compiled. Rows that pad a block count too."""

    def __init__(self, function: Integrand, model: Model, n: int):
        self.function, self.model = function, model._replace(sampler=jax.device_put(model.sampler))
        self.width, self.size = model.sampler.dependence.width, model.sampler.dependence.size
        rows = min(max(n // _BLOCKS_IN_A_RUN, 16), 1024, max(_BLOCK // self.width, 2))
        self.rows = 1 << (rows.bit_length() - 1)
        self.most_points = max(_HELD // self.width // self.rows, 1) * self.rows
        self.reversed = False  # whether the event of interest is survival
        self.calls = 0
        self.undefined = 0  # draws at which `g` was NaN
        self.nearest_undefined: Point | None = None
        self._dtype = jnp.result_type(float)

    def batch(self, wanted: float) -> int:
        """About so many points: whole blocks, that fit in memory."""
        return min(max(round(wanted / self.rows), 1) * self.rows, self.most_points)

    def margins(self, u: Points) -> PerPoint:
        """The event is `margin <= 0`. NaN counts as a failure."""
        g = self._raw(u)
        if (undefined := np.isnan(g)).any():
            self.undefined += int(undefined.sum())
            known = [] if self.nearest_undefined is None else [self.nearest_undefined]
            self.nearest_undefined = min([*known, *u[undefined]], key=lambda u: u @ u).copy()
        return self._signed(np.where(undefined, -np.inf, g))

    def probe(self, u: Points) -> PerPoint:
        """As `margins`, for points that are not draws and may be absurd: NaN stays NaN."""
        return self._signed(self._raw(u))

    def slopes(self, u: Points) -> Slopes:
        (sampler, constants), parts = self.model, []
        for block in self.blocks(u, 1 if len(u) == 1 else self.rows):
            margin, by_value = _slopes(self.function, constants, _mapped(sampler, block)[1])
            parts.append((margin, *_pulled_back(sampler, block, by_value)))
            self.calls += block.shape[1]
        sign = -1 if self.reversed else 1
        return Slopes(*(sign * _joined(part, len(u)) for part in zip(*parts, strict=True)))

    def scores_and_values(self, u: Points) -> tuple[np.ndarray, np.ndarray]:
        if not len(u):
            return np.empty((0, self.size)), np.empty((0, self.size))
        parts = [_mapped(self.model.sampler, block) for block in self.blocks(u, self.rows)]
        scores, values = (_joined(part, len(u)) for part in zip(*parts, strict=True))
        return scores, values

    def probe_scores(self, scores: Float[np.ndarray, "points d"]) -> PerPoint:
        """As `probe`, for scores that no normals need give."""
        (sampler, constants), parts = self.model, []
        for block in self.blocks(scores, self.rows):
            parts.append(np.asarray(_margins(self.function, constants, _values(sampler, block))))
            self.calls += self.rows
        return self._signed(_joined(parts, len(scores)))

    def pulls(self, scores: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "points d"]:
        """Minus the gradient of the scores' joint log density."""
        parts = [_pulls(self.model.sampler, block) for block in self.blocks(scores, self.rows)]
        return _joined(parts, len(scores))

    def log_weights(self, u: Points) -> PerPoint:
        """Those that a model with conditions needs, if it `is_weighted`."""
        parts = [_log_weights(self.model.sampler, block) for block in self.blocks(u, _WEIGHED)]
        return _joined(parts, len(u))

    @functools.cached_property
    def is_weighted(self) -> bool:
        """Whether the normals map to proposals, and not to exact draws."""
        block = jax.ShapeDtypeStruct((self.width, 1), self._dtype)
        return _log_weights.eval_shape(self.model.sampler, block) is not None

    def blocks(self, u: Points, rows: int) -> Iterator[Float[np.ndarray, "width rows"]]:
        for start in range(0, len(u), rows):
            block = u[start : start + rows]
            if len(block) < rows:
                block = np.pad(block, ((0, rows - len(block)), (0, 0)), mode="edge")
            yield np.ascontiguousarray(block.T, self._dtype)

    @functools.cached_property
    def has_gradient(self) -> bool:
        tables = self.model.sampler.tables
        if self.is_weighted or tables.has_jumps or (tables.gaps is not None and tables.gaps > 0):
            return False
        block = jax.ShapeDtypeStruct((self.size, 1), self._dtype)
        try:
            _slopes.eval_shape(self.function, self.model.constants, block)
        except (ValueError, TypeError, NotImplementedError):  # a callback, or a `while_loop`
            return False
        return True

    def _raw(self, u: Points) -> PerPoint:
        (sampler, constants), parts = self.model, []
        for block in self.blocks(u, self.rows):
            parts.append(np.asarray(_margins(self.function, constants, _mapped(sampler, block)[1])))
            self.calls += self.rows
        return _joined(parts, len(u))

    def _signed(self, g: PerPoint) -> PerPoint:
        return np.where(g == 0, np.finfo(float).tiny, -g) if self.reversed else g


def margins_of(function: Integrand, model: Model, u: Float[Array, "width rows"]) -> Array:
    """The whole map in JAX, for derivatives in the model."""
    return _apply(function, model.constants, _mapped(model.sampler, u)[1])


def _joined(parts: Sequence[Any], count: int) -> np.ndarray:
    return np.concatenate([np.asarray(part).T for part in parts], dtype=float)[:count]


# The vector's map is compiled apart from `g`, so that a new `g` has little to compile.
@jax.jit
def _mapped(sampler: Sampler, u: Float[Array, "width rows"]) -> tuple[Block, Block]:
    sampler = in_default_type(sampler)
    scores = sampler.dependence.mix(u)
    return scores, sampler.values(scores)


@jax.jit
def _values(sampler: Sampler, scores: Block) -> Block:
    return in_default_type(sampler).values(scores)


@jax.jit
def _log_weights(sampler: Sampler, u: Array) -> Array | None:
    return in_default_type(sampler).log_weights(u)


@jax.jit
def _pulls(sampler: Sampler, scores: Block) -> Block:
    copula = cast(Copula, in_default_type(sampler.dependence))
    return scores - jax.grad(lambda scores: copula.log_density(scores).sum())(scores)


@jax.jit
def _pulled_back(sampler: Sampler, u: Array, by_value: Block) -> tuple[Array, Block]:
    sampler = in_default_type(sampler)
    scores, unmix = jax.vjp(sampler.dependence.mix, u)
    # Each value depends on its own score alone, so a forward pass gives the same as a backward one.
    _, by_score = jax.jvp(sampler.values, (scores,), (by_value,))
    return unmix(by_score)[0], by_score


def _apply(function: Integrand, constants: Sequence[Any], x: Block) -> Float[Array, " rows"]:
    try:
        leaves = function(constants, x)
    except NotImplementedError:  # a callback with no `vmap_method`
        leaves = jax.lax.map(functools.partial(function.of_one, constants), x.T)
    return jnp.concatenate([leaf.ravel() for leaf in leaves]).astype(float)


_margins = jax.jit(_apply, static_argnums=0)


@jax.jit(static_argnums=0)
def _slopes(function: Integrand, constants: Sequence[Any], x: Block) -> tuple[Array, Block]:
    margins, back = jax.vjp(functools.partial(_apply, function, constants), x)
    return margins, back(jnp.ones_like(margins))[0]
