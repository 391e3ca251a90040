"""The random vector."""

from collections.abc import Hashable, Mapping
from typing import Any, cast

from jaxtyping import Array, Float

from jaxpoly._array.array import RandomArray, public
from jaxpoly._array.marginals import Marginals
from jaxpoly._dependence.base import Correlations, VectorCopula
from jaxpoly._errors import import_extra, listed
from jaxpoly._marginals.base import Marginal
from jaxpoly._matching.kinds import kind_of
from jaxpoly._matching.measure import Variables
from jaxpoly._matrices.target import MOST_IN_MATRIX
from jaxpoly._numerics.checks import on_failure, show
from jaxpoly._numerics.precision import as_result, if_concrete, standard_promotion
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._vector.building import built
from jaxpoly._vector.condition import conditioned
from jaxpoly._vector.places import Named


class RandomVector(RandomArray):
    """Random vectors with given marginals and a given correlation, by a Gaussian or t copula.

    It is a `RandomArray` of shape `(d,)`, and has all of its methods. Build it once and sample as
    often as you like, or build it inside `jit` and differentiate through it.

    Args:
        marginals: A list, or a dict or Series from name to marginal; anything that `marginal`
            accepts will do. This is the column order. A list's variables are named "x0", "x1", …
        corr: A (d, d) matrix, or one triangle of it with NaN in the other; one number for every
            pair; a dict `{("a", "b"): 0.3}`, with other pairs at 0; a labelled frame (pandas,
            polars, Arrow or xarray), aligned by name; `Factors`; or None for independence.
        kind: What `corr` measures: `"pearson"`, `"spearman"` (mid-ranks), `"kendall"` (tau-b), or
            `"normal"` for the correlation R_Z of the underlying normals.
        repair: Build the closest vector that exists, with a warning, if the target cannot be met.
        throw: If False, bad values give NaN instead of an error, so a `vmap` survives them.
        complete: Pairs that are not stated (left out of a dict, or NaN in both triangles) get the
            R_Z of greatest determinant, which adds no dependence beyond what the others imply.
        df: The degrees of freedom, 1 or more, of Student's t copula, under which extremes come
            together; None for the Gaussian. R_Z is then the t copula's own matrix. `corr=None`
            makes that the identity, which is not independence.

    Raises:
        InfeasibleCorrelationError: If the target cannot be met.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> from scipy import stats
        >>> rv = jp.RandomVector({"load": stats.gumbel_r(), "cost": stats.lognorm(0.5)}, 0.5)
        >>> x = rv.sample(0, 1_000_000)
        >>> print(x.shape, f"{np.corrcoef(x.T)[0, 1]:.2f} {rv.normal_corr[0, 1]:.4f}")
        (1000000, 2) 0.50 0.5249
    """

    @standard_promotion
    def __init__(
        self,
        marginals: Any,
        corr: Any = None,
        *,
        kind: str = "pearson",
        repair: bool = False,
        throw: bool = True,
        complete: bool = False,
        df: Any = None,
    ):
        with on_failure(throw=throw):
            parts = built(marginals, corr, kind=kind, repair=repair, complete=complete, df=df)
            own = Marginals.of(parts.variables.names, parts.marginals)
            vars(self).update(vars(RandomVector._from(kind, own, parts.copula, parts.variables)))

    @staticmethod
    def _from(
        kind: str, marginals: Marginals, copula: VectorCopula, variables: Variables | None = None
    ) -> "RandomVector":
        """From a copula that is matched already."""
        sampler = Sampler(marginals.tables(variables), copula)
        return RandomVector._of(kind, Named(marginals.roster), marginals, sampler)

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        """The variables' marginals, in column order."""
        return self._intact._marginals.each()

    @property
    def corr(self) -> Float[Array, "*batch d d"]:
        """The correlation, of this vector's `kind`, that the samples really have."""
        return as_result(self._matrices().achieved)

    @property
    def normal_corr(self) -> Float[Array, "*batch d d"]:
        """R_Z, the correlation of the underlying normals."""
        return as_result(self._matrices().normal)

    @property
    def df(self) -> Float[Array, "*batch"] | None:
        """The degrees of freedom of the t copula; None for the Gaussian."""
        df = self._intact._copula.df
        return None if df is None else as_result(df)

    def __repr__(self) -> str:
        df = self._copula.df
        shown = "" if df is None else f", df={if_concrete(show, df, otherwise='…')}"
        return f"RandomVector({listed(self.names, 12)}, kind={self.kind!r}{shown})"

    @public
    @standard_promotion
    def condition(self, given: Mapping[Hashable, Any]) -> "RandomVector":
        """The vector of the other variables, given values for some continuous ones or `Factors`.

        Unlike `given`, this leaves the given variables out, and the result has its own `marginals`
        and `corr`.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> rv = jp.RandomVector({"a": stats.norm(), "b": stats.norm()}, 0.6)
            >>> b = rv.condition({"a": 1.0}).marginals[0]
            >>> print(f"{b.mean:.3f} {b.std:.3f}")
            0.600 0.800
        """
        marginals, copula = conditioned(self._marginals, self._copula, kind_of(self.kind), given)
        return RandomVector._from(self.kind, marginals, copula)

    @public
    def to_numpyro(self) -> Any:
        """This vector as a NumPyro distribution, for use as a prior or as a likelihood.

        Its variables must be continuous. Otherwise pass `log_prob` to `numpyro.factor`.
        """
        import_extra("numpyro", "numpyro", "`to_numpyro`")
        from jaxpoly._array.densities import require_density
        from jaxpoly._vector.numpyro import NatafDistribution

        require_density(None, self._sampler.tables, self._copula, self._marginals)
        return NatafDistribution(self)

    @property
    def _copula(self) -> VectorCopula:
        return cast(VectorCopula, self._sampler.dependence)

    def _matrices(self) -> Correlations:
        if len(self.names) > MOST_IN_MATRIX:
            raise ValueError(
                f"A matrix of {len(self.names):,} variables is too large to form. Take some of "
                "them first: `rv.select(names).corr`."
            )
        return self._intact._copula.matrices()
