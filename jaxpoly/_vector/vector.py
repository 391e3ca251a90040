"""The random vector."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jax.sharding import Sharding
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Copula, Correlations
from jaxpoly._dependence.gaussian import Shift, Shifted
from jaxpoly._errors import import_extra, listed
from jaxpoly._labels import Names, columns_of, require_distinct
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.codes import coded
from jaxpoly._marginals.distinct import ready_to_sample, variables_of
from jaxpoly._marginals.shifted import ShiftedMarginal
from jaxpoly._matching.kinds import kind_of
from jaxpoly._matrices import target
from jaxpoly._numerics.arrays import AnyArray, Scalar
from jaxpoly._numerics.checks import on_failure, show, throws, whole_number
from jaxpoly._numerics.precision import as_result, if_concrete, standard_promotion
from jaxpoly._reliability.result import FailureProbability
from jaxpoly._sampling import engine
from jaxpoly._sampling.devices import placed
from jaxpoly._sampling.estimate import expectation
from jaxpoly._sampling.keys import Key
from jaxpoly._tables.stack import Stack
from jaxpoly._vector import boxes, nataf
from jaxpoly._vector.building import Parts, built
from jaxpoly._vector.condition import conditioned
from jaxpoly._vector.finished import SEAL, as_built
from jaxpoly._vector.frame import as_frame
from jaxpoly._vector.inputs import normals, vectors
from jaxpoly._vector.report import Report, report
from jaxpoly._vector.roster import Roster, enrolled

_T = TypeVar("_T")
Vectors = Float[Array, "*batch d"]


class RandomVector(eqx.Module):
    """Random vectors with given marginals and a given correlation, by a Gaussian or t copula.

    An immutable pytree. Build it once and sample as often as you like, or build it inside `jit`
    and differentiate through it.

    Args:
        marginals: A list, or a dict or Series from name to marginal; anything that `marginal`
            accepts will do. This is the column order. A list's variables are named "x0", "x1", …
        corr: A (d, d) matrix, or one triangle of it with NaN in the other; one number for every
            pair; a dict `{("a", "b"): 0.3}`, with other pairs at 0; a labelled table (pandas,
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

    Attributes:
        kind: As given.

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

    kind: str = eqx.field(static=True)
    _roster: Roster = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)
    _stored: tuple[Marginal, ...]
    _stack: Stack
    _dependence: Copula
    _held_shift: Shift | None  # on the way to `_stored`, where conditioning made many marginals
    _seal: Scalar

    # Equinox wraps each bound method in a pytree, which takes longer than drawing 100 vectors.
    __getattribute__ = object.__getattribute__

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
            vars(self).update(_fields(parts, kind))

    @staticmethod
    def _of(
        names: Names,
        marginals: tuple[Marginal, ...],
        copula: Copula,
        kind: str,
        shift: Shift | None = None,
    ) -> "RandomVector":
        """From parts that are solved already."""
        parts = Parts(marginals, variables_of(marginals, names), copula)
        vector = object.__new__(RandomVector)
        vars(vector).update(_fields(parts, kind), _held_shift=shift)
        return vector

    @property
    def names(self) -> Names:
        """The variables' names, in column order."""
        return self._roster.names

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        """Their marginals."""
        return self._marginals_at(range(len(self.names)))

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
        df = self._copula.df
        return None if df is None else as_result(df)

    @property
    def _copula(self) -> Copula:
        return as_built(self._dependence, self._seal)

    @property
    def _tables(self) -> Stack:
        return as_built(self._stack, self._seal)

    @property
    def _shift(self) -> Shift | None:
        return as_built(self._held_shift, self._seal)

    @property
    def _sampler(self) -> engine.Sampler:
        shift, copula = self._shift, self._copula
        return engine.Sampler(self._tables, copula if shift is None else Shifted(copula, shift))

    def __repr__(self) -> str:
        df = self._dependence.df
        shown = "" if df is None else f", df={if_concrete(show, df, otherwise='…')}"
        return f"RandomVector({listed(self.names, 12)}, kind={self.kind!r}{shown})"

    def sample(
        self,
        key: Key,
        n: int,
        *,
        method: str = "random",
        sharding: Sharding | None = None,
        given: Mapping[Hashable, Any] | None = None,
    ) -> Float[Array, "n d"]:
        """Draw `n` vectors. A longer run starts with the shorter one, except in a hypercube.

        Args:
            key: A JAX key or an integer seed.
            n: The number of rows.
            method: `"random"`, `"sobol"` (scrambled; best with a power of two), `"lhs"` (a Latin
                hypercube) or `"antithetic"` (rows 2k and 2k + 1 mirror each other). Each chooses
                the independent normals U. `"matched"` is for few, costly runs: every column is a
                Latin hypercube of its own marginal, and the sample's own correlation is `corr`.
                It cannot be traced.
            sharding: A `NamedSharding` that splits the rows over devices. The numbers are the same.
            given: Conditions by name: a value, a label, or a closed range `(low, high)` with None
                for an open end. The draws are exact however rare these are, and have all d
                columns. Only with `method="random"`.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> laws = {"flag": stats.bernoulli(0.5), "size": stats.norm()}
            >>> rv = jp.RandomVector(laws, 0.6, kind="normal")
            >>> flag, size = rv.sample(0, 100_000, given={"flag": 1}).mean(axis=0)
            >>> print(f"{flag:.2f} {size:.2f}")
            1.00 0.48
        """
        n = whole_number(n, "n")
        with on_failure(throw=self._throw):
            if given is not None and (entries := boxes.entries_of(given, self.names)):
                return boxes.sample(self, entries, key, n, method, sharding)
        if method == "matched":
            return placed(self._matched(key, n), sharding)
        return engine.sample(self._sampler, key, n, method, sharding)

    def batches(
        self, key: Key, n: int, batch_size: int, *, method: str = "random", start: int = 0
    ) -> Iterator[Float[Array, "rows d"]]:
        """Arrays of at most `batch_size` rows that join up to `sample(key, n)[start:]`."""
        if method == "matched":
            n, batch_size, start = engine.batch_counts(n, batch_size, start)
            rows = self._matched(key, n)
            return (placed(rows[at : at + batch_size]) for at in range(start, n, batch_size))
        return engine.batches(self._sampler, key, n, batch_size, method, start)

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
            method: As for `sample`, but not `"matched"`, which gives no standard error.
            sharding: As for `sample`.
        """
        return expectation.expect(self._sampler, f, key, n, batch_size, method, sharding)

    def failure_probability(
        self, g: Callable[[Float[Array, " d"]], Any], key: Key, n: int = 10_000
    ) -> FailureProbability:
        """P(g(x) ≤ 0), however small, with its standard error and its design points.

        `jax.grad` of the result's `mean` or `beta` reaches the marginals' parameters, the
        correlation, and whatever `g` closes over. It cannot run under `jit` or `vmap`.

        Args:
            g: A JAX function from one (d,) vector to a margin, such as capacity less demand. It
                may call a simulator through `jax.pure_callback`.
            key: A JAX key or an integer seed.
            n: About how many times to evaluate `g`, from 1,000 to 10⁹. A hard problem takes more.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> rv = jp.RandomVector({"strength": stats.norm(50, 3), "load": stats.norm(25, 4)})
            >>> found = rv.failure_probability(lambda x: x[0] - x[1], 0)
            >>> print(f"{found.mean:.0e} at β = {found.beta:.2f}, by {found.method}")
            3e-07 at β = 5.00, by importance sampling
        """
        from jaxpoly._reliability import failure  # few scripts need its imports

        return failure.failure_probability(self._sampler, self.names, g, key, n)

    @standard_promotion
    def from_normal(self, u: Any) -> Vectors:
        """Map independent standard normals, (..., d), to X: the Nataf transformation.

        Normals that the variables share come first and add to d: with `df`, one that sets the
        common scale; then one for each of the `Factors`.
        """
        return nataf.from_normal(
            self._sampler, as_result(normals(u, self.names, self._copula.width))
        )

    @standard_promotion
    def to_normal(self, x: Any) -> Vectors:
        """Map X, (..., d), to independent standard normals; the shortest, if several would do.

        With `df`, X does not fix the first normal. It gets the value at which the copula's χ² has
        its mean given X. `from_normal` gives X back, but these normals are not independent.
        """
        return nataf.to_normal(self._sampler, as_result(self._vectors(x)))

    @standard_promotion
    def log_prob(self, x: Any) -> Float[Array, "*batch"]:
        """The joint log density at x, (..., d); -inf outside the support.

        A value with a point mass counts with its probability, so for discrete variables this is
        the log of the joint probability. It is then as accurate as `cdf`, and has the same limit.

        Raises:
            ValueError: If there is no density: a marginal is not monotone, or some continuous
                variables are functions of others.
        """
        with on_failure(throw=self._throw):
            if self._tables.has_atoms:
                return boxes.log_prob(self, x)
            x = self._require_density(as_result(self._vectors(x)))
            return nataf.log_prob(self._sampler, x)

    @standard_promotion
    def cdf(self, x: Any) -> Float[Array, "*batch"]:
        """The probability that every variable is at most its entry of x, (..., d).

        It is within 1e-4 and within 1%, or there is a warning. The same call gives the same number.

        Raises:
            ValueError: If x bounds more than 100 variables that depend on others. An entry of
                `inf` leaves its variable free.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> print(f"{jp.RandomVector([stats.norm()] * 2, 0.5).cdf([0, 0]):.6f}")
            0.333333
        """
        with on_failure(throw=self._throw):
            return boxes.cdf(self, x)

    @standard_promotion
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
        with on_failure(throw=self._throw):
            marginals, kind = self._tabulated("condition"), kind_of(self.kind)
            names, marginals, copula, shift = conditioned(
                self.names, marginals, self._copula, kind, given
            )
            return RandomVector._of(names, marginals, copula, self.kind, shift)

    @standard_promotion
    def select(self, names: Iterable[Hashable]) -> "RandomVector":
        """The vector of these variables alone, in this order. Nothing is matched again.

        It has the same law as those columns of this vector, but its own draws for a given key.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> rv = jp.RandomVector(dict.fromkeys("abc", stats.expon()), {("a", "c"): 0.6})
            >>> pair = rv.select(["c", "a"])
            >>> print(pair.names, f"{pair.corr[0, 1]:.1f}")
            ('c', 'a') 0.6
        """
        one = isinstance(names, str) or not isinstance(names, Iterable)
        chosen = columns_of([names] if one else names, self.names, "`select`")
        if not chosen:
            raise ValueError("`select` was given no names. Name at least one variable.")
        kept = tuple(self.names[i] for i in chosen)
        require_distinct(kept, "`select`")
        with on_failure(throw=self._throw):
            copula = self._copula.selected(np.array(chosen))
            return RandomVector._of(kept, self._marginals_at(chosen), copula, self.kind)

    def report(self) -> Report:
        """Each marginal's fit error, and each pair's target, bounds, ρz and result. Print it."""
        return report(self.names, self._tabulated("report"), self._copula, kind_of(self.kind))

    def to_numpyro(self) -> Any:
        """This vector as a NumPyro distribution, for use as a prior or as a likelihood.

        Its variables must be continuous. Otherwise pass `log_prob` to `numpyro.factor`.
        """
        import_extra("numpyro", "numpyro", "`to_numpyro`")
        from jaxpoly._vector.numpyro import NatafDistribution

        with on_failure(throw=self._throw):
            self._require_density(None)
        return NatafDistribution(self)

    def to_frame(self, x: Any) -> Any:
        """Samples, (n, d), as a pandas DataFrame with the variables' names as columns.

        Labels come back as categoricals, truth values as booleans, and counts as integers.
        """
        rows = np.array(self._vectors(x), ndmin=2)
        return as_frame(rows, self.names, self._unshifted())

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

    @standard_promotion
    def _matched(self, key: Key, n: int) -> Float[np.ndarray, "n d"]:
        from jaxpoly._vector.matched.design import matched  # few scripts need its imports

        return matched(self.names, self.marginals, self._copula, self.kind, key, n)

    def _vectors(self, x: Any) -> Float[AnyArray, "*batch d"]:
        """Values of X in column order, with any labels as their codes."""

        def read(i: int, column: Any) -> Any:
            return coded(column, self.names[i], self._stored[self._roster.which[i]].levels, "`x`")

        has_labels = any(marginal.levels is not None for marginal in self._stored)
        return vectors(x, self.names, "x", read if has_labels else None)

    def _marginals_at(self, chosen: Sequence[int]) -> tuple[Marginal, ...]:
        distinct = as_built(self._stored, self._seal)
        stored = tuple(distinct[self._roster.which[i]] for i in chosen)
        if self._shift is None:
            return stored
        centre, spread = self._shift
        return tuple(map(ShiftedMarginal, stored, *(x[np.array(chosen)] for x in (centre, spread))))

    def _unshifted(self) -> tuple[Marginal, ...]:
        """Marginals that take the same values as `marginals`, and whose tables are made already."""
        distinct = as_built(self._stored, self._seal)
        return tuple(distinct[i] for i in self._roster.which)

    def _tabulated(self, method: str) -> tuple[Marginal, ...]:
        """The marginals, for a method that needs the table of each."""
        if self._shift is not None:
            raise ValueError(
                f"Conditioning gave this vector too many distinct marginals for `{method}`. Take "
                "some variables first with `select`, or give all conditions to the original vector."
            )
        return self.marginals

    def _matrices(self) -> Correlations:
        if len(self.names) > target.MOST_IN_MATRIX:
            raise ValueError(
                f"A matrix of {len(self.names):,} variables is too large to form. Take some of "
                "them first: `rv.select(names).corr`."
            )
        return self._copula.matrices()

    def _require_density(self, value: _T) -> _T:
        if self._tables.has_atoms or self._tables.may_turn:
            variables = variables_of(self._unshifted(), self.names)
            value = nataf.require_continuous(value, variables)
        return nataf.require_regular(value, self._copula)


def _fields(parts: Parts, kind: str) -> dict[str, Any]:
    roster, stored = enrolled(parts.variables.names, parts.marginals)
    return {
        "kind": kind,
        "_roster": roster,
        "_throw": throws(),
        "_stored": stored,
        "_stack": ready_to_sample(parts.variables),
        "_dependence": parts.copula,
        "_held_shift": None,
        "_seal": SEAL,
    }
