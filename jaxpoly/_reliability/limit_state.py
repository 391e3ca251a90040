"""A user's `g` as a function of the independent normals, with a count of its evaluations.

The value of `g` is the margin. A point `u` is a vector of independent normals, from which the
sampler's dependence makes scores, and its marginals make values.
"""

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
from jaxpoly._numerics.sizes import power_of_two_below
from jaxpoly._sampling.estimate.integrand import Integrand, traced
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._tables.stack import Block

Points = Float[np.ndarray, "points width"]
Point = Float[np.ndarray, " width"]
PerPoint = Float[np.ndarray, " points"]

TINY = 1e-300  # the least divisor, where a length may be 0

_BLOCK = 2**22  # values that go to the device at once
_HELD = 2**24  # values in one array of points on the host
_BLOCKS_IN_A_RUN = 300
_LEAST_ROWS = 16
_MOST_ROWS = 1024
_WEIGHED_ROWS = 256  # in a block whose weights are taken, which calls no `g`


class Model(NamedTuple):
    """All the numbers that the margin depends on."""

    sampler: Sampler
    constants: Sequence[Any]

    def with_leaves(self, numbers: Sequence[int], values: Sequence[Any]) -> "Model":
        """With these values for the leaves that have these numbers."""
        leaves, structure = jax.tree.flatten(self)
        given = dict(zip(numbers, values, strict=True))
        return structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])


class Slopes(NamedTuple):
    """The margin at some points, with its gradients."""

    margin: PerPoint
    gradient: Points  # in the independent normals
    score_gradient: Float[np.ndarray, "points d"]


def traced_margin(g: Callable[[Array], Any], shape: tuple[int, ...]) -> tuple[Integrand, list[Any]]:
    """The program of `g` and its constants. Refuses a `g` that gives no margin."""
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
    """Evaluates blocks of one size, so that little is compiled. Rows that pad a block count too.

    Attributes:
        width: The number of independent normals in a point.
        size: The number of variables.
        rows: The points in a block, a power of two.
        most_points: How many may be held in one array, in whole blocks.
        reversed: Whether the margin's sign is turned, so that the event of interest is survival.
        calls: The evaluations of `g` so far.
        undefined: The draws so far at which `g` was NaN.
        nearest_undefined: The one of those that is nearest the origin.
    """

    def __init__(self, function: Integrand, model: Model, n: int):
        self.function = function
        self.model = model._replace(sampler=jax.device_put(model.sampler))
        self.width = model.sampler.dependence.width
        self.size = model.sampler.dependence.size
        self.rows = _rows_in_block(n, self.width)
        self.most_points = max(_HELD // self.width // self.rows, 1) * self.rows
        self.reversed = False
        self.calls = 0
        self.undefined = 0
        self.nearest_undefined: Point | None = None
        self._dtype = jnp.result_type(float)

    def batch(self, wanted: float) -> int:
        """About so many points: whole blocks, that fit in memory."""
        blocks = max(round(wanted / self.rows), 1)
        return min(blocks * self.rows, self.most_points)

    def margins(self, u: Points) -> PerPoint:
        """The event is `margin <= 0`. NaN counts as a failure."""
        g = self._raw(u)
        is_undefined = np.isnan(g)
        if is_undefined.any():
            self.undefined += int(is_undefined.sum())
            known = [] if self.nearest_undefined is None else [self.nearest_undefined]
            self.nearest_undefined = min([*known, *u[is_undefined]], key=lambda u: u @ u).copy()
        return self._signed(np.where(is_undefined, -np.inf, g))

    def probe(self, u: Points) -> PerPoint:
        """As `margins`, for points that are not draws and may be absurd: NaN stays NaN."""
        return self._signed(self._raw(u))

    def probe_scores(self, scores: Float[np.ndarray, "points d"]) -> PerPoint:
        """As `probe`, for scores that no normals need give."""
        blocks = self.blocks(scores, self.rows)
        parts = [self._called(_values(self.model.sampler, block)) for block in blocks]
        return self._signed(_joined(parts, len(scores)))

    def slopes(self, u: Points) -> Slopes:
        """Only if the margin `has_gradient`. A single point is not padded to a block."""
        sampler, constants = self.model
        parts = []
        for block in self.blocks(u, 1 if len(u) == 1 else self.rows):
            _, values = _mapped(sampler, block)
            margin, value_gradient = _slopes(self.function, constants, values)
            parts.append((margin, *_pulled_back(sampler, block, value_gradient)))
            self.calls += block.shape[1]
        sign = -1 if self.reversed else 1
        return Slopes(*(sign * _joined(field, len(u)) for field in zip(*parts, strict=True)))

    def scores_and_values(self, u: Points) -> tuple[np.ndarray, np.ndarray]:
        """The variables' scores and values at these points, each (points, d)."""
        if not len(u):
            return np.empty((0, self.size)), np.empty((0, self.size))
        parts = [_mapped(self.model.sampler, block) for block in self.blocks(u, self.rows)]
        scores, values = (_joined(field, len(u)) for field in zip(*parts, strict=True))
        return scores, values

    def energy_gradients(
        self, scores: Float[np.ndarray, "points d"]
    ) -> Float[np.ndarray, "points d"]:
        """The gradient of the energy, which is minus the scores' joint log density."""
        blocks = self.blocks(scores, self.rows)
        parts = [_energy_gradients(self.model.sampler, block) for block in blocks]
        return _joined(parts, len(scores))

    def log_weights(self, u: Points) -> PerPoint:
        """Those that a model with conditions needs, if it `is_weighted`."""
        parts = [_log_weights(self.model.sampler, block) for block in self.blocks(u, _WEIGHED_ROWS)]
        return _joined(parts, len(u))

    @functools.cached_property
    def is_weighted(self) -> bool:
        """Whether the normals map to proposals, and not to exact draws."""
        block = jax.ShapeDtypeStruct((self.width, 1), self._dtype)
        return _log_weights.eval_shape(self.model.sampler, block) is not None

    def blocks(self, u: Points, rows: int) -> Iterator[Float[np.ndarray, "width rows"]]:
        """The points, transposed, in blocks of one size. The last point pads the last block."""
        for start in range(0, len(u), rows):
            block = u[start : start + rows]
            if len(block) < rows:
                block = np.pad(block, ((0, rows - len(block)), (0, 0)), mode="edge")
            yield np.ascontiguousarray(block.T, self._dtype)

    @functools.cached_property
    def has_gradient(self) -> bool:
        """Whether the margin is continuous in the normals, and JAX can differentiate it."""
        tables = self.model.sampler.tables
        has_gaps = tables.gaps is not None and tables.gaps > 0
        if self.is_weighted or tables.has_jumps or has_gaps:
            return False
        block = jax.ShapeDtypeStruct((self.size, 1), self._dtype)
        try:
            _slopes.eval_shape(self.function, self.model.constants, block)
        except (ValueError, TypeError, NotImplementedError):  # a callback, or a `while_loop`
            return False
        return True

    def _raw(self, u: Points) -> PerPoint:
        parts = []
        for block in self.blocks(u, self.rows):
            _, values = _mapped(self.model.sampler, block)
            parts.append(self._called(values))
        return _joined(parts, len(u))

    def _called(self, values: Block) -> np.ndarray:
        self.calls += self.rows
        return np.asarray(_margins(self.function, self.model.constants, values))

    def _signed(self, g: PerPoint) -> PerPoint:
        if not self.reversed:
            return g
        # A margin of exactly 0 is a failure, so it must not count as survival too.
        return np.where(g == 0, np.finfo(float).tiny, -g)


def _rows_in_block(n: int, width: int) -> int:
    wanted = min(max(n // _BLOCKS_IN_A_RUN, _LEAST_ROWS), _MOST_ROWS)
    fitting = max(_BLOCK // width, 2)
    return power_of_two_below(min(wanted, fitting))


def margins_of(function: Integrand, model: Model, u: Float[Array, "width rows"]) -> Array:
    """The whole map in JAX, for derivatives in the model."""
    _, values = _mapped(model.sampler, u)
    return _apply(function, model.constants, values)


def _joined(parts: Sequence[Any], count: int) -> np.ndarray:
    """Results of blocks as one array, with the points first and without the padding."""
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
def _energy_gradients(sampler: Sampler, scores: Block) -> Block:
    copula = cast(Copula, in_default_type(sampler.dependence))
    return scores - jax.grad(lambda scores: copula.log_density(scores).sum())(scores)


@jax.jit
def _pulled_back(sampler: Sampler, u: Array, value_gradient: Block) -> tuple[Array, Block]:
    """From a gradient in the values, those in the normals and in the scores."""
    sampler = in_default_type(sampler)
    scores, unmix = jax.vjp(sampler.dependence.mix, u)
    # Each value depends on its own score alone, so a forward pass gives the same as a backward one.
    _, score_gradient = jax.jvp(sampler.values, (scores,), (value_gradient,))
    (gradient,) = unmix(score_gradient)
    return gradient, score_gradient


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
