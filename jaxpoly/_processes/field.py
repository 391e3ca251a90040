"""The random field."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.sharding import Sharding
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Correlations
from jaxpoly._dependence.circulant import Circulant, Shape
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.convert import marginal as as_marginal
from jaxpoly._marginals.distinct import ready_to_sample, variables_of
from jaxpoly._matching.kinds import kind_of
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.checks import on_failure, refuse_traced, require, whole_number
from jaxpoly._numerics.precision import as_result, stacked, standard_promotion
from jaxpoly._processes.embedding import embedded
from jaxpoly._processes.grid import Grid, read_grid, target_on
from jaxpoly._sampling import engine
from jaxpoly._sampling.estimate import expectation
from jaxpoly._sampling.keys import Key
from jaxpoly._tables.stack import Stack
from jaxpoly._vector.finished import SEAL, as_built
from jaxpoly._vector.report import NOT_TRACED, PairRow, Report, marginal_rows

_NAMES = ("field",)


class RandomField(eqx.Module):
    """A stationary field on a grid, with a given marginal and a given correlation at every lag.

    An immutable pytree. Build it inside `jit` or `grad` to differentiate in the marginal's
    parameters, and in whatever `corr` closes over.

    Args:
        marginal: The distribution at each point; anything that `marginal` accepts.
        corr: A function of one array of signed distances for each axis.
        shape: The number of points along each of one to three axes.
        spacing: The distance between neighbours: one number, or one for each axis.
        kind: What `corr` measures, as for `RandomVector`.
        repair: Build the closest field that exists, with a warning, if the target cannot be met.
        throw: If False, bad values give NaN instead of an error, so a `vmap` survives them.
        embedding: The shape of the periodic grid that the field is cut from. By default it is
            twice `shape`, and is enlarged if the correlation needs it. Under `jit`, `grad` and
            `vmap` it cannot be enlarged: pass the `embedding` of a field built outside them.

    Attributes:
        kind: As given.

    Raises:
        InfeasibleCorrelationError: If the target cannot be met.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> from scipy import stats
        >>> layered = lambda x, z: np.exp(-np.hypot(x / 8, z / 2))
        >>> soil = jp.RandomField(stats.lognorm(0.5), layered, (64, 32), spacing=(1, 0.5))
        >>> print(soil.sample(0, 10).shape, f"{soil.corr[8, 0]:.4f} {soil.normal_corr[8, 0]:.4f}")
        (10, 64, 32) 0.3679 0.3975
    """

    kind: str = eqx.field(static=True)
    _marginal: Marginal
    _spacing: Reals
    _tables: Stack
    _dependence: Circulant
    _held: Correlations
    _change: Scalar
    _seal: Scalar

    __getattribute__ = object.__getattribute__  # as for `RandomVector`

    @standard_promotion
    def __init__(
        self,
        marginal: Any,
        corr: Callable[..., Any],
        shape: int | Sequence[int],
        *,
        spacing: Any = 1.0,
        kind: str = "pearson",
        repair: bool = False,
        throw: bool = True,
        embedding: int | Sequence[int] | None = None,
    ):
        with on_failure(throw=throw):
            chosen, grid = kind_of(kind), read_grid(shape, spacing, embedding)
            self._marginal = as_marginal(marginal)
            variables = variables_of([self._marginal], _NAMES)
            defined = chosen.defined(variables)

            def target_of(grid: Grid) -> Reals:
                target = chosen.checked(variables, target_on(grid, corr))
                return require(target, defined, f"The field's marginal {chosen.why_not}")

            self._dependence, self._held, self._change = embedded(
                grid, target_of, chosen.measure(variables), kind,
                enlarge=embedding is None, repair=repair,
            )  # fmt: skip
            self.kind, self._spacing, self._seal = kind, stacked(grid.spacing), SEAL
            self._tables = ready_to_sample(variables)

    @property
    def shape(self) -> Shape:
        """The number of points along each axis."""
        return self._dependence.shape

    @property
    def spacing(self) -> Float[Array, "*batch axes"]:
        """The distance between neighbours along each axis."""
        return as_result(self._intact._spacing)

    @property
    def embedding(self) -> Shape:
        """The shape of the periodic grid that the field is cut from. A draw's cost follows it."""
        return self._dependence.torus

    @property
    def marginal(self) -> Marginal:
        """The distribution at each point."""
        return self._intact._marginal

    @property
    def corr(self) -> Float[Array, "..."]:
        """The correlation, of this field's `kind`, that each point really has with the first."""
        return as_result(self._intact._held.achieved)

    @property
    def normal_corr(self) -> Float[Array, "..."]:
        """The same for the underlying normals."""
        return as_result(self._intact._held.normal)

    @property
    def _intact(self) -> "RandomField":
        return as_built(self, self._seal)

    @property
    def _sampler(self) -> engine.Sampler:
        intact = self._intact
        return engine.Sampler(intact._tables, intact._dependence)

    def __repr__(self) -> str:
        return f"RandomField(shape={self.shape}, kind={self.kind!r})"

    def sample(
        self, key: Key, n: int, *, method: str = "random", sharding: Sharding | None = None
    ) -> Float[Array, "n ..."]:
        """Draw `n` fields, as `RandomVector.sample` draws rows: an array of `(n, *shape)`."""
        n = whole_number(n, "n")
        return self._on_grid(engine.sample(self._sampler, key, n, method, sharding))

    def batches(
        self, key: Key, n: int, batch_size: int, *, method: str = "random", start: int = 0
    ) -> Iterator[Float[Array, "rows ..."]]:
        """Arrays of at most `batch_size` fields that join up to `sample(key, n)[start:]`."""
        return map(self._on_grid, engine.batches(self._sampler, key, n, batch_size, method, start))

    def expect(
        self,
        f: Callable[[Float[Array, "..."]], Any],
        key: Key,
        n: int,
        *,
        batch_size: int | None = None,
        method: str = "random",
        sharding: Sharding | None = None,
    ) -> expectation.Estimate:
        """The mean of `f(field)` over `n` fields, and its standard error, as for a vector."""
        if not callable(f):
            raise TypeError(f"`f` must be a JAX function of one field, not {f!r}.")
        return expectation.expect(
            self._sampler, lambda x: f(self._on_grid(x)), key, n, batch_size, method, sharding
        )

    def report(self) -> Report:
        """The fit error of the marginal, and the target and the result at a few lags."""
        refuse_traced(self, NOT_TRACED)
        variables, only = variables_of([self.marginal], _NAMES), np.zeros(1, int)
        bounds = [float(end[0]) for end in kind_of(self.kind).measure(variables).bounds(only, only)]
        target, normal, achieved = (np.asarray(lags, float) for lags in self._held)
        origin = (0,) * len(self.shape)
        lags = [
            (*origin[:axis], 2**power, *origin[axis + 1 :])
            for axis, points in enumerate(self.shape)
            for power in range(0, (points - 1).bit_length(), 2)
        ]
        worst = tuple(map(int, np.unravel_index(abs(achieved - target).argmax(), self.shape)))
        row = functools.partial(PairRow, origin)
        pairs = tuple(
            row(lag, float(target[lag]), *bounds, float(normal[lag]), float(achieved[lag]))
            for lag in dict.fromkeys([*lags, worst])
            if lag != origin
        )
        rows = marginal_rows([self.marginal], variables)
        return Report(self.kind, rows, pairs, float(self._change), _total=len(pairs))

    def _on_grid(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], *self.shape)
