"""`RandomArray`: every public method of a model, written once.

A method imports what it alone needs, so that a script that only draws starts sooner.
"""

import functools
import math
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Sharding
from jaxtyping import Array, Float

from jaxpoly._array import nataf
from jaxpoly._array.marginals import Marginals
from jaxpoly._array.places import Places
from jaxpoly._array.values import normals, require_room
from jaxpoly._dependence.base import Copula
from jaxpoly._errors import listed
from jaxpoly._labels import Names, require_distinct
from jaxpoly._matching.kinds import kind_of
from jaxpoly._numerics.arrays import Scalar
from jaxpoly._numerics.checks import on_failure, throws, whole_number
from jaxpoly._numerics.modules import Module, assembled, replaced
from jaxpoly._numerics.precision import as_result, namespace, standard_promotion
from jaxpoly._numerics.seal import SEAL, Finished, as_built
from jaxpoly._sampling import engine
from jaxpoly._sampling.devices import placed
from jaxpoly._sampling.keys import Key
from jaxpoly._sampling.sampler import Sampler

if TYPE_CHECKING:
    from jaxpoly._array.report import Report
    from jaxpoly._boxes.conditioned import Conditioned
    from jaxpoly._boxes.conditions import Conditions
    from jaxpoly._reliability.result import FailureProbability
    from jaxpoly._sampling.estimate.mean import Estimate
    from jaxpoly._vector.vector import RandomVector

_A = TypeVar("_A", bound="RandomArray")
_P = ParamSpec("_P")
_T = TypeVar("_T")

_BYTES_PER_VALUE = 100  # of `x`, at the least, while the boxes of its values are found
_OF_VECTORS = ("marginals", "corr", "normal_corr", "df", "condition", "to_numpyro")
_BUILD = "Build it from the marginals and the correlation"
_FINISHED = Finished(
    edited="This object cannot be edited: its tables and its matched correlation would no longer "
    f"agree. {_BUILD} that you want.",
    differentiated="A finished object is a constant, so the gradient with respect to it is zero: "
    f"its leaves are tables and factors, not parameters. {_BUILD} inside the function that you "
    "differentiate. If it is meant to be fixed, pass it through `jax.lax.stop_gradient`.",
)


def public(method: Callable[Concatenate[_A, _P], _T]) -> Callable[Concatenate[_A, _P], _T]:
    """Run a method on the model as it was built, and with the `throw` that it was built with."""

    @functools.wraps(method)
    def run(self: _A, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        with on_failure(throw=self._throw):
            return method(self._intact, *args, **kwargs)

    return run


class RandomArray(Module):
    """Random arrays of one shape: independent normals, through a dependence, through marginals.

    Make one with `RandomVector`, `RandomField`, `RandomSeries.over` or `given`. All have the same
    methods. It is an immutable pytree, so it passes through `jit`, `vmap` and `scan`.

    A *place* names one entry of a draw. In a vector it is a variable's name. In a field it is a
    tuple of coordinates, in the units of `spacing` and from 0. In a series it is `(step, name)`.

    Attributes:
        kind: The kind of correlation that the model was asked for.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> week = jp.RandomSeries({"flow": stats.lognorm(0.5)}, [1, 0.8]).over(7)
        >>> print(week.shape, f"{week.expect(lambda x: x.sum(), 0, 2**20).mean:.1f}")
        (7, 1) 7.9
    """

    kind: str = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)
    _places: Places
    _marginals: Marginals
    _sampler: Sampler
    _conditions: "Conditions | None"
    _seal: Scalar

    def __init__(self, *_: Any, **__: Any):
        raise TypeError(
            "Make one with `RandomVector`, `RandomField`, `RandomSeries.over` or `given`."
        )

    @classmethod
    def _of(cls, kind: str, places: Places, marginals: Marginals, sampler: Sampler) -> Self:
        """From parts that agree already. It keeps the `throw` that holds here."""
        return assembled(
            cls,
            kind=kind,
            _throw=throws(),
            _places=places,
            _marginals=marginals,
            _sampler=sampler,
            _conditions=None,
            _seal=SEAL,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self._places.shape

    @property
    def width(self) -> int:
        """How many independent normals a draw takes."""
        return self._sampler.dependence.width

    @property
    def names(self) -> Names:
        """The variables' names. In a vector or a series, they are those of the last axis."""
        return self._places.names

    def __repr__(self) -> str:
        given = ""
        if self._conditions is not None:
            given = f", given {listed(subject.name for subject in self._conditions.subjects)}"
        return f"RandomArray(shape={self.shape}, kind={self.kind!r}{given})"

    if not TYPE_CHECKING:  # a type checker would take every name for an attribute

        def __getattr__(self, name):
            if name in _OF_VECTORS and not hasattr(type(self), name):
                raise AttributeError(
                    f"Only a `RandomVector` has `{name}`. `select(places)` makes one from some "
                    "entries of this model."
                )
            return object.__getattribute__(self, name)

    @public
    def sample(
        self,
        key: Key,
        n: int,
        *,
        method: str = "random",
        sharding: Sharding | None = None,
        given: Mapping[Hashable, Any] | None = None,
    ) -> Float[Array, "n ..."]:
        """`n` draws, as `(n, *shape)`. A longer run starts with a shorter one, but for a hypercube.

        Args:
            key: A JAX key or an integer seed.
            n: The number of draws.
            method: `"random"`, `"sobol"` (scrambled; best with a power of two), `"lhs"` (a Latin
                hypercube) or `"antithetic"` (rows 2k and 2k + 1 mirror each other). Each chooses
                the independent normals. `"matched"` is for few, costly runs: every entry is a
                Latin hypercube of its own marginal, and the sample's own correlation is the
                model's. It cannot be traced.
            sharding: A `NamedSharding` that splits the rows over devices. The numbers are the same.
            given: Conditions. This is short for `model.given(conditions).sample(...)`.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> rv = jp.RandomVector([stats.expon(), stats.norm()], 0.6)
            >>> x = rv.sample(0, 2**14, method="sobol")
            >>> print(x.shape, f"{x[:, 0].mean():.3f}")
            (16384, 2) 1.000
        """
        n = whole_number(n, "n")
        model = self if given is None else self.given(given)
        if method == "matched":
            return placed(model._matched(key, n), sharding)
        return engine.sample(model._sampler, self.shape, key, n, method, sharding)

    @public
    def batches(
        self, key: Key, n: int, batch_size: int, *, method: str = "random", start: int = 0
    ) -> Iterator[Float[Array, "rows ..."]]:
        """Arrays of at most `batch_size` draws that join up to `sample(key, n)[start:]`."""
        if method == "matched":
            n, batch_size, start = engine.batch_counts(n, batch_size, start)
            rows = self._matched(key, n)
            return (placed(rows[at : at + batch_size]) for at in range(start, n, batch_size))
        return engine.batches(self._sampler, self.shape, key, n, batch_size, method, start)

    @public
    def expect(
        self,
        f: Callable[[Float[Array, "..."]], Any],
        key: Key,
        n: int,
        *,
        batch_size: int | None = None,
        method: str = "random",
        sharding: Sharding | None = None,
    ) -> "Estimate":
        """The mean of `f(x)` over `n` draws, and its standard error, in bounded memory.

        Args:
            f: A JAX function from one draw, of this model's `shape`, to any pytree of arrays.
            key: A JAX key or an integer seed.
            n: Rounded up to whole pairs for `"antithetic"`, and to eight equal independent
                replicates for `"sobol"` and `"lhs"`; those give the standard error.
            batch_size: The most draws to hold at once. Lower it if `f` needs much memory.
            method: As for `sample`, but not `"matched"`, which gives no standard error.
            sharding: As for `sample`.
        """
        from jaxpoly._sampling.estimate.fold import fold
        from jaxpoly._sampling.estimate.mean import Mean

        return fold(self._sampler, self.shape, f, Mean(), key, n, batch_size, method, sharding)

    @public
    def failure_probability(
        self, g: Callable[[Float[Array, "..."]], Any], key: Key, n: int = 10_000
    ) -> "FailureProbability":
        """P(g(x) ≤ 0), however small, with its standard error and its design points.

        `jax.grad` of the result's `mean` or `beta` reaches the marginals' parameters, the
        correlation, and whatever `g` closes over. It cannot run under `jit` or `vmap`.

        Args:
            g: A JAX function from one draw to a margin, such as capacity less demand. It may call
                a simulator through `jax.pure_callback`.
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
        from jaxpoly._reliability import failure

        places = self._places.at(range(math.prod(self.shape)))
        return failure.failure_probability(self._sampler, self.shape, places, g, key, n)

    @public
    @standard_promotion
    def from_normal(self, u: Any) -> Float[Array, "..."]:
        """Map independent standard normals, `(..., width)`, to draws: the Nataf transformation.

        In a vector, normals that the variables share come first: with `df`, one that sets the
        common scale; then one for each of the `Factors`; then one for each variable.
        """
        self._sampler.require_map("`from_normal`")
        u = as_result(
            normals(u, self.names if self.shape == (len(self.names),) else (), self.width)
        )
        return nataf.from_normal(self._sampler, u).reshape(*u.shape[:-1], *self.shape)

    @public
    @standard_promotion
    def to_normal(self, x: Any) -> Float[Array, "*batch width"]:
        """Map draws to normals that `from_normal` maps back; the shortest, if several would do.

        With `df`, a draw does not fix the first normal. It gets the value at which the copula's χ²
        has its mean given the draw. A field may have up to 10,000 points.
        """
        if self._conditions is not None:
            raise ValueError(
                "`to_normal` cannot undo conditions, since a draw does not fix the normals of the "
                "given variables. Call it on the model without them; or in a vector, use "
                "`condition`, which leaves the given variables out."
            )
        return nataf.to_normal(self._sampler, as_result(self._places.values(x, self._marginals)))

    @public
    @standard_promotion
    def log_prob(self, x: Any) -> Float[Array, "*batch"]:
        """The joint log density at x, `(..., *shape)`; -inf outside the support.

        A value with a point mass counts with its probability, so for discrete variables this is
        the log of the joint probability. It is then as accurate as `cdf`, and has the same limit.
        Under conditions, it is the density of the entries that they leave free. A field may have
        up to 10,000 points.

        Raises:
            ValueError: If there is no density: a marginal is not monotone, or some continuous
                variables are functions of others.
        """
        from jaxpoly._array import densities

        tables = self._sampler.tables
        if tables.has_atoms:
            require_room(x, self.shape, _BYTES_PER_VALUE)
        x = self._places.values(x, self._marginals)
        joint = densities.log_prob(tables, self._copula, self._places, self._marginals, x)
        if self._conditions is None:
            return joint
        log_evidence = self._log_evidence(self._conditions)
        low, high = as_result(self._conditions.ends).T
        given = as_result(x[..., self._conditions.entries])
        is_outside = ((given < low) | (given > high)).any(axis=-1)
        return jnp.where(is_outside, -np.inf, joint - log_evidence)

    @public
    @standard_promotion
    def cdf(self, x: Any) -> Float[Array, "*batch"]:
        """The probability that every entry of a draw is at most that of x, `(..., *shape)`.

        It is within 1e-4 and within 1%, or there is a warning. The same call gives the same number.

        Raises:
            ValueError: If x bounds more than 100 entries that depend on others. An entry of `inf`
                is left free.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> print(f"{jp.RandomVector([stats.norm()] * 2, 0.5).cdf([0, 0]):.6f}")
            0.333333
        """
        from jaxpoly._array import chances

        require_room(x, self.shape, _BYTES_PER_VALUE)
        x = self._places.values(x, self._marginals)
        return chances.cdf(self._sampler, self._places, self._marginals, x)

    @public
    @standard_promotion
    def probability(self, conditions: Mapping[Hashable, Any]) -> Float[Array, ""]:
        """The chance that a draw meets these conditions, which are as for `given`.

        Entries that are not named are free. One value of a continuous variable has the chance 0.
        The accuracy and the limit are those of `cdf`.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> rv = jp.RandomVector(dict.fromkeys("abc", stats.norm()), 0.5)
            >>> print(f"{rv.probability({'a': (0, None), 'c': (0, None)}):.4f}")
            0.3333
        """
        from jaxpoly._array import chances

        asked = self._read(conditions, "`probability`")
        return chances.probability(self._sampler, self._places, self._marginals, asked)

    @public
    @standard_promotion
    def given(self, conditions: Mapping[Hashable, Any]) -> "RandomArray":
        """The same array, under conditions. Its draws are exact however rare those are.

        Args:
            conditions: For each of some places, or named `Factors`: a value, a label, or a closed
                range `(low, high)` with None for an open end. They add to any that hold already.

        Given several ranges or discrete values, or any with `df`, the draws come by rejection. Such
        a model has only `method="random"`, no `from_normal`, and no gradient in its draws.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> laws = {"flag": stats.bernoulli(0.5), "size": stats.norm()}
            >>> flagged = jp.RandomVector(laws, 0.6, kind="normal").given({"flag": 1})
            >>> flag, size = flagged.sample(0, 100_000).mean(axis=0)
            >>> print(f"{flag:.2f} {size:.2f}")
            1.00 0.48
        """
        return self._under(self._read(conditions, "`given`"))

    @public
    @standard_promotion
    def select(self, places: Any = None, *, names: Any = None) -> "RandomVector":
        """The vector of the entries at these places, in this order. Nothing is matched again.

        It has the same law as those entries, but its own draws for a given key. `names` is another
        word for `places`.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> rv = jp.RandomVector(dict.fromkeys("abc", stats.expon()), {("a", "c"): 0.6})
            >>> pair = rv.select(["c", "a"])
            >>> print(pair.names, f"{pair.corr[0, 1]:.1f}")
            ('c', 'a') 0.6
        """
        from jaxpoly._vector.vector import RandomVector  # which is built on this class

        places = places if names is None else names
        entries, kept = self._places.locate(
            [places] if self._places.is_one(places) else places, "`select`"
        )
        if not kept:
            raise ValueError("`select` was given no names. Name at least one place.")
        require_distinct(kept, "`select`")
        if self._conditions is not None:
            return self._selected_under(self._conditions, kept)
        marginals = self._marginals.selected(self._places.variables(entries), kept)
        variables = marginals.variables()
        copula = self._copula.selected_and_measured(entries, kind_of(self.kind), variables)
        return RandomVector._from(self.kind, marginals, copula, variables)

    @public
    def report(self) -> "Report":
        """Each marginal's fit error, and each pair's target, bounds, ρz and result. Print it.

        Under conditions, it lists them, and its figures describe the model without them.
        """
        from jaxpoly._array.report import report

        kind = kind_of(self.kind)
        return report(self._places, self._marginals, self._copula, kind, self._conditions)

    @public
    def to_frame(self, x: Any) -> Any:
        """Draws as a pandas DataFrame, with a column for each of the `names`.

        A series is indexed by `path` and `step`, and a field by `draw` and its coordinates. Labels
        come back as categoricals, truth values as booleans, and counts as integers.
        """
        return self._places.frame(x, self._marginals)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this model as JSON, whole or not at all. `load` gives one with the same draws.

        Example:
            >>> import tempfile, jaxpoly as jp
            >>> rv = jp.RandomVector([jp.families.Gamma(2), jp.families.Normal()], 0.5)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rv.save(f"{folder}/model.json")
            ...     again = jp.load(f"{folder}/model.json")
            >>> bool((again.sample(0, 100) == rv.sample(0, 100)).all())
            True
        """
        from jaxpoly._models.saved import save  # which is built on this class

        save(self._intact, path)

    @property
    def _intact(self) -> Self:
        return as_built(self, self._seal, _FINISHED)

    @property
    def _copula(self) -> Copula:
        """The dependence before any conditions."""
        dependence = self._sampler.dependence
        if self._conditions is None:
            return cast(Copula, dependence)
        return cast("Conditioned", dependence).prior

    @property
    def _unconditioned(self) -> "RandomArray":
        """For questions only: a series' random draws need a sampler of its own."""
        sampler = Sampler(self._sampler.tables, self._copula)
        return replaced(self, _sampler=sampler, _conditions=None)

    def _read(self, conditions: Any, what: str) -> "Conditions":
        from jaxpoly._array import chances

        factors = self._copula.factor_names
        return chances.read_conditions(conditions, self._places, self._marginals, factors, what)

    def _under(self, conditions: "Conditions") -> "RandomArray":
        """Under these conditions, as well as its own."""
        from jaxpoly._array import chances

        if not conditions.subjects:
            return self
        if self._conditions is not None:
            conditions = self._conditions.joined(conditions)
        places, marginals = self._places, self._marginals
        tables = self._sampler.tables
        sampler = chances.given_sampler(tables, self._copula, places, marginals, conditions)
        model = RandomArray._of(self.kind, places, marginals, sampler)
        return replaced(model, _conditions=conditions)

    def _log_evidence(self, conditions: "Conditions") -> Float[Array, ""]:
        """The log of the given values' density, times the chance of the ranges under them."""
        from jaxpoly._array import chances

        if conditions.entries[-1] >= math.prod(self.shape):
            raise ValueError(
                "`log_prob` cannot take conditions on a factor, which is no part of a draw. Give "
                "the factor's value to `condition`, whose vector has a `log_prob`."
            )
        is_value = np.array(conditions.is_value)
        values, ranges = conditions.only(is_value), conditions.only(~is_value)
        prior = self._unconditioned
        under_values = prior._under(values)._sampler
        chance = chances.probability(under_values, self._places, self._marginals, ranges)
        log_evidence = namespace(chance).log(chance)
        if values.subjects:
            valued = prior.select([subject.name for subject in values.subjects])
            log_evidence += valued.log_prob(values.ends[:, 0])
        return log_evidence

    def _selected_under(self, conditions: "Conditions", kept: Names) -> "RandomVector":
        """Given values of continuous variables, the others have a copula of the same sort."""
        given = [subject.name for subject in conditions.subjects]
        roles = cast("Conditioned", self._sampler.dependence).roles
        if not all(roles.is_exact) or not set(given).isdisjoint(kept):
            raise ValueError(
                "Under conditions, `select` needs them all to be values of continuous variables, "
                "at places other than those selected. Otherwise the result would have no copula of "
                "the same sort. Call `select` first, with the given places too, and then `given`."
            )
        at_places = [name for name in given if name not in self._copula.factor_names]
        vector = self._unconditioned.select([*kept, *at_places])
        return vector.condition(dict(zip(given, conditions.ends[:, 0], strict=True)))

    @standard_promotion
    def _matched(self, key: Key, n: int) -> Float[np.ndarray, "n ..."]:
        from jaxpoly._array.matched import design

        if self._conditions is not None:
            raise ValueError(
                'method="matched" arranges each entry\'s own marginal, which conditions change. '
                "Use another method; or in a vector, `condition`, which gives the new marginals."
            )
        size = math.prod(self.shape)
        design.require_searchable(size, (self, key))
        with jax.core.eval_context():
            vector = self.select(self._places.at(range(size)))
        rows = design.matched(vector.names, vector.marginals, vector._copula, self.kind, key, n)
        return rows.reshape(n, *self.shape)
