"""The random field."""

from collections.abc import Callable, Sequence
from typing import Any, cast

from jaxtyping import Array, Float

from jaxpoly._array.array import RandomArray
from jaxpoly._array.marginals import Marginals
from jaxpoly._dependence.circulant import Circulant, Shape
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.convert import marginal as as_marginal
from jaxpoly._matching.kinds import kind_of
from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.checks import on_failure, require
from jaxpoly._numerics.precision import as_result, stacked, standard_promotion
from jaxpoly._processes.corr_function import target_on
from jaxpoly._processes.embedding import embedded
from jaxpoly._processes.grid import Grid, read_grid
from jaxpoly._processes.places import FIELD, OnGrid
from jaxpoly._sampling.sampler import Sampler


class RandomField(RandomArray):
    """A stationary field on a grid, with a given marginal and a given correlation at every lag.

    It is a `RandomArray` of the grid's shape, and has all of its methods. Build it inside `jit` or
    `grad` to differentiate in the marginal's parameters, and in whatever `corr` closes over.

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
            chosen = kind_of(kind)
            grid = read_grid(shape, spacing, embedding)
            marginals = Marginals.of(FIELD, (as_marginal(marginal),))
            variables = marginals.variables()
            defined = chosen.defined(variables)

            def target_of(grid: Grid) -> Reals:
                target = chosen.checked(variables, target_on(grid, corr))
                return require(target, defined, f"The field's marginal {chosen.why_not}")

            measure = chosen.measure(variables)
            enlarge = embedding is None
            found = embedded(grid, target_of, measure, kind, enlarge=enlarge, repair=repair)
            places = OnGrid(grid.shape, stacked(grid.spacing), found.held, found.change)
            sampler = Sampler(marginals.tables(variables), found.dependence)
            vars(self).update(vars(RandomField._of(kind, places, marginals, sampler)))

    @property
    def spacing(self) -> Float[Array, "*batch axes"]:
        """The distance between neighbours along each axis."""
        return as_result(self._grid.spacing)

    @property
    def embedding(self) -> Shape:
        """The shape of the periodic grid that the field is cut from. A draw's cost follows it."""
        return cast(Circulant, self._copula).torus

    @property
    def marginal(self) -> Marginal:
        """The distribution at each point."""
        return self._intact._marginals.stored[0]

    @property
    def corr(self) -> Float[Array, "..."]:
        """The correlation, of this field's `kind`, that each point really has with the first."""
        return as_result(self._grid.held.achieved)

    @property
    def normal_corr(self) -> Float[Array, "..."]:
        """The same for the underlying normals."""
        return as_result(self._grid.held.normal)

    def __repr__(self) -> str:
        return f"RandomField(shape={self.shape}, kind={self.kind!r})"

    @property
    def _grid(self) -> OnGrid:
        return cast(OnGrid, self._intact._places)
