"""The random vector."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax.sharding import Sharding
from jaxtyping import Array, Float

from jaxpoly._correlation.inputs import read
from jaxpoly._errors import import_extra
from jaxpoly._marginals.base import Marginal
from jaxpoly._numerics.checks import whole_number
from jaxpoly._numerics.precision import as_result
from jaxpoly._sampling import engine
from jaxpoly._sampling.estimate import expectation
from jaxpoly._sampling.keys import Key
from jaxpoly._vector import copula, nataf
from jaxpoly._vector.condition import conditioned
from jaxpoly._vector.report import Report, report

Vectors = Float[Array, "*batch d"]


class RandomVector(eqx.Module):
    """Random vectors with given marginals and a given correlation matrix, by a Gaussian copula.

    An immutable pytree. Build it once and sample as often as you like, or build it inside `jit`
    and differentiate through it.

    Args:
        marginals: A list, or a dict from name to marginal; anything that `marginal` accepts will
            do. This order is the column order. A list's variables are named "x0", "x1", …
        corr: A (d, d) matrix, or one triangle of it with NaN in the other; one number for every
            pair; a dict `{("a", "b"): 0.3}`, with other pairs at 0; a labelled DataFrame, aligned
            by name; or None for independence.
        kind: What `corr` measures: `"pearson"`, `"spearman"` (mid-ranks), `"kendall"` (tau-b), or
            `"normal"` for the correlation R_Z of the underlying normals.
        repair: Build the closest vector that exists, with a warning, if the target cannot be met.
        throw: If False, bad values give NaN instead of an error, so a `vmap` survives them.

    Attributes:
        names: The variables' names, in column order.
        marginals: Their marginals.
        kind: As given.
        corr: The correlation, of that kind, that the samples really have.
        normal_corr: R_Z.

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

    names: tuple[Hashable, ...] = eqx.field(static=True)
    marginals: tuple[Marginal, ...]
    kind: str = eqx.field(static=True)
    corr: Float[Array, "d d"]
    normal_corr: Float[Array, "d d"]
    _copula: copula.Copula = eqx.field(repr=False)
    _throw: bool = eqx.field(static=True, repr=False)

    # Equinox wraps each bound method in a pytree, which takes longer than drawing 100 vectors.
    __getattribute__ = object.__getattribute__

    def __init__(
        self,
        marginals: Any,
        corr: Any = None,
        *,
        kind: str = "pearson",
        repair: bool = False,
        throw: bool = True,
    ):
        if isinstance(corr, copula.Copula):  # solved already: conditioned, or read from a file
            self.names, self.marginals, solved = tuple(marginals), tuple(marginals.values()), corr
        else:
            inputs = read(marginals, corr, kind, throw=throw)
            self.names, self.marginals = inputs.names, inputs.marginals
            solved = copula.solve(inputs, repair=repair, throw=throw)
        self.kind, self._copula, self._throw = kind, solved, throw
        self.corr, self.normal_corr = as_result(solved.corr), as_result(solved.normal)

    def sample(
        self, key: Key, n: int, *, method: str = "random", sharding: Sharding | None = None
    ) -> Float[Array, "n d"]:
        """Draw `n` vectors. A longer run starts with the shorter one, except for `"lhs"`.

        Args:
            key: A JAX key or an integer seed.
            n: The number of rows.
            method: `"random"`, `"sobol"` (scrambled; best with a power of two), `"lhs"` (a Latin
                hypercube) or `"antithetic"` (rows 2k and 2k + 1 mirror each other). Each chooses
                the independent normals U.
            sharding: A `NamedSharding` that splits the rows over devices. The numbers are the same.
        """
        return engine.sample(self._copula.sampler, key, whole_number(n, "n"), method, sharding)

    def batches(
        self, key: Key, n: int, batch_size: int, *, method: str = "random", start: int = 0
    ) -> Iterator[Float[Array, "rows d"]]:
        """Arrays of at most `batch_size` rows that join up to `sample(key, n)[start:]`."""
        n, start = whole_number(n, "n"), whole_number(start, "start")
        batch_size = whole_number(batch_size, "batch_size", least=1)
        return engine.batches(self._copula.sampler, key, n, batch_size, method, start)

    def expect(
        self,
        f: Callable[[Float[Array, " d"]], Any],
        key: Key,
        n: int,
        *,
        batch_size: int | None = None,
        method: str = "random",
        sharding: Sharding | None = None,
    ) -> expectation.Estimate:
        """The mean of `f(x)` over `n` vectors, and its standard error, in bounded memory.

        Args:
            f: A JAX function from one (d,) vector to any pytree of arrays.
            key: A JAX key or an integer seed.
            n: Rounded up to whole pairs for `"antithetic"`, and to eight equal independent
                replicates for `"sobol"` and `"lhs"`; those give the standard error.
            batch_size: The most rows to hold at once. Lower it if `f` needs much memory.
            method: As for `sample`.
            sharding: As for `sample`.
        """
        n = whole_number(n, "n")
        if batch_size is not None:
            batch_size = whole_number(batch_size, "batch_size", least=1)
        return expectation.expect(self._copula.sampler, f, key, n, batch_size, method, sharding)

    def from_normal(self, u: Any) -> Vectors:
        """Map independent standard normals, (..., d), to X: the Nataf transformation."""
        return nataf.from_normal(self._copula.sampler, self._vectors(u, "u"))

    def to_normal(self, x: Any) -> Vectors:
        """Map X, (..., d), to independent standard normals; the shortest, if R_Z is singular."""
        return nataf.to_normal(self._copula.sampler, self._copula.singular, self._vectors(x, "x"))

    def log_prob(self, x: Any) -> Float[Array, "*batch"]:
        """The joint log density at x, (..., d); -inf outside the support.

        Raises:
            ValueError: If there is no density: a marginal has point masses or is not monotone, or
                R_Z is singular.
        """
        x = nataf.require_density(self._vectors(x, "x"), self._copula, self.names, self._throw)
        return nataf.log_prob(self._copula.sampler, x)

    def condition(self, given: Mapping[Hashable, Any]) -> "RandomVector":
        """The vector of the other variables, given values for some continuous ones.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> rv = jp.RandomVector({"a": stats.norm(), "b": stats.norm()}, 0.6)
            >>> b = rv.condition({"a": 1.0}).marginals[0]
            >>> print(f"{b.mean:.3f} {b.std:.3f}")
            0.600 0.800
        """
        marginals, solved = conditioned(
            self.names, self.marginals, self._copula, self.kind, given, throw=self._throw
        )
        return RandomVector(marginals, solved, kind=self.kind, throw=self._throw)

    def report(self) -> Report:
        """Each marginal's fit error, and each pair's target, bounds, ρz and result. Print it."""
        return report(self.names, self.marginals, self._copula, self.kind)

    def to_numpyro(self) -> Any:
        """This vector as a NumPyro distribution, for use as a prior or as a likelihood."""
        import_extra("numpyro", "numpyro", "`to_numpyro`")
        from jaxpoly._vector.numpyro import NatafDistribution

        nataf.require_density(None, self._copula, self.names, self._throw)
        return NatafDistribution(self)

    def to_frame(self, x: Any) -> Any:
        """Samples, (n, d), as a pandas DataFrame with the variables' names as columns."""
        pandas = import_extra("pandas", "pandas", "`to_frame`")
        rows = np.array(x, ndmin=2)
        self._check_last_axis(rows.shape, "x")
        return pandas.DataFrame(rows, columns=list(self.names))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this vector as JSON, whole or not at all. `load` gives one with the same draws.

        Example:
            >>> import tempfile, jaxpoly as jp
            >>> rv = jp.RandomVector([jp.families.Gamma(2), jp.families.Normal()], 0.5)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rv.save(f"{folder}/model.json")
            ...     again = jp.load(f"{folder}/model.json")
            >>> bool((again.sample(0, 100) == rv.sample(0, 100)).all())
            True
        """
        from jaxpoly._models.saved import save

        save(self, path)

    def _vectors(self, value: Any, what: str) -> Vectors:
        if hasattr(value, "columns") and set(self.names) <= set(value.columns):
            value = value[list(self.names)]
        elif hasattr(value, "iloc") and value.ndim == 1 and set(self.names) <= set(value.index):
            value = value.loc[list(self.names)]
        array = as_result(value)
        self._check_last_axis(array.shape, what)
        return array

    def _check_last_axis(self, shape: tuple[int, ...], what: str) -> None:
        if shape[-1:] != (len(self.names),):
            raise ValueError(
                f"`{what}` must have shape (..., {len(self.names)}), one entry for each variable; "
                f"got {shape}."
            )
