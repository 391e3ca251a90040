"""Any copula, given values or intervals for some of its scores.

The given variables are drawn inside their box. A free draw of all the entries is then moved by its
regression on them (Matheron's rule), so that no conditional matrix is ever formed. That needs only
the copula's `mix` and some columns of its correlation, so it serves vectors, series and fields.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._boxes import reduction
from jaxpoly._boxes.conditions import Conditions, Ends, Intervals
from jaxpoly._boxes.interval import Interval, finite, narrowed, widened_in_proportion
from jaxpoly._boxes.reduction import Block, Columns
from jaxpoly._boxes.tied import Held, Tied
from jaxpoly._dependence.base import Copula, Dependence
from jaxpoly._errors import listed
from jaxpoly._matrices.regression import Regression
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, with_entries
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace, stop_gradient
from jaxpoly._numerics.student import Variate, stretched
from jaxpoly._tables.stack import Stack, map_anywhere

_MOST_WEIGHTS = 2**26


class Roles(NamedTuple):
    """The entry of each condition, and how it is met."""

    entries: tuple[int, ...]
    is_exact: tuple[bool, ...]  # one score, and not an interval
    is_tied: tuple[bool, ...]  # dependent on other entries

    def rows(self, *, tied: bool, exact: bool | None = None) -> Columns:
        """The numbers of the conditions of one sort."""
        chosen = np.equal(self.is_tied, tied)
        return np.flatnonzero(chosen if exact is None else chosen & np.equal(self.is_exact, exact))

    @property
    def tied_rows(self) -> Columns:
        """In the order that `Tied` has them."""
        return np.r_[self.rows(tied=True, exact=True), self.rows(tied=True, exact=False)]


class Free(NamedTuple):
    """A draw that knows nothing of the conditions."""

    scores: Block  # of the Gaussian copula
    log_scale: Float[AnyArray, "1 rows"] | None  # of a t copula, where a table gives it


class Conditioned(Dependence):
    """`prior`, given conditions. Its scores are in the prior's terms, and so not standard normals.

    A draw's normals are those of the prior's Gaussian copula, then those of the ranges, and last
    any that sets a t copula's scale.
    """

    prior: Copula
    roles: Roles = eqx.field(static=True)
    scores: Ends
    values: Ends
    tied: Tied
    weights: Float[AnyArray, "entries tied"]  # of the regression on the tied variables
    log_scale: Stack | None  # unless a t copula's scale is drawn together with ranges

    @staticmethod
    def of(
        prior: Copula,
        conditions: Conditions,
        intervals: Intervals,
        has_atoms: Bool[np.ndarray, " given"],
    ) -> "Conditioned":
        """`has_atoms` tells the variables whose one value may be a whole interval of scores."""
        entries = conditions.entries
        copula = with_given_factors(prior, entries)
        is_exact = np.array(conditions.is_value) & ~has_atoms
        is_tied = reduction.linked(copula)[entries]
        roles = Roles(*(tuple(flags.tolist()) for flags in (entries, is_exact, is_tied)))
        rows, exact_count = roles.tied_rows, int(np.sum(is_tied & is_exact))
        reduction.require_few("given", rows[:exact_count], rows[exact_count:])
        _require_room(copula.size, len(rows))

        across = reduction.correlations(copula, np.arange(copula.size), entries[rows])
        among = across[entries[rows]]
        named = listed([conditions.subjects[row].name for row in np.sort(rows)], 12)
        law = reduction.law_of(copula)
        tied = Tied(among, law, intervals.scores[rows], exact_count, named)
        if_concrete(Tied.set_up, tied, otherwise=None)  # refuses contradictions at once
        if law is None:  # a Gaussian copula, or factors alone, which say nothing of a scale
            log_scale = prior.log_scale(0)
        elif tied.ranged:  # the scale is drawn together with the ranges
            log_scale = None
        else:  # each exact value adds a degree of freedom
            log_scale = prior.log_scale(exact_count)
        weights = Regression.on(among).weights(across)
        return Conditioned(
            prior, roles, intervals.scores, intervals.values, tied, weights, log_scale
        )

    @property
    def entries(self) -> Columns:
        """The entry of each condition."""
        return np.array(self.roles.entries, int)

    @property
    def gaussian(self) -> Copula:
        """The Gaussian copula that gives the free draws."""
        return with_given_factors(self.prior, self.entries).normals_and_scale()[0]

    @property
    def size(self) -> int:
        return self.prior.size

    @property
    def width(self) -> int:
        of_factors = len(self.prior.factor_names) * (self.entries[-1] >= self.size)
        of_gaussian = self.prior.normals_and_scale()[0].width + of_factors
        return int(of_gaussian) + self.tied.width + (self.log_scale is not None)

    @property
    def wanted_rows(self) -> int:
        return self.prior.wanted_rows

    @property
    def fixed(self) -> Bool[np.ndarray, "..."]:
        def single(values: Ends) -> np.ndarray:
            return np.asarray(values[:, 0] == values[:, 1])

        is_single = if_concrete(single, self.values, otherwise=np.array(self.roles.is_exact))
        return np.isin(np.arange(self.size), self.entries[is_single])

    @property
    def is_map(self) -> bool:
        """Whether `mix` of independent normals has the right law with no weights."""
        return self.tied.width <= 1

    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "size rows"]:
        free = self.free(normals)
        if self.tied.ranged:
            held, _ = self.tied.proposed(self._of_ranges(normals))
        elif self.tied.law is not None and free.log_scale is not None:
            held = self.tied.at_scale(jnp.exp(free.log_scale[0]))
        else:
            held = self.tied.at_scale(jnp.ones(normals.shape[1]))
        return jnp.asarray(self.moved(free, held))

    def log_weights(self, normals: Float[Array, "width rows"]) -> Float[Array, " rows"]:
        """The weights that `mix` needs, unless it `is_map`. They are at most 1."""
        return jnp.asarray(self.tied.proposed(self._of_ranges(normals))[1])

    def free(self, normals: Float[Array, "width rows"]) -> Free:
        """The part of a draw that the conditions have no say in."""
        gaussian = self.gaussian
        scores = gaussian.mix(normals[: gaussian.width])
        if self.log_scale is None:
            return Free(scores, None)
        return Free(scores, map_anywhere(self.log_scale, normals[-1:]))

    def moved(self, free: Free, held: Held) -> Block:
        """The scores of the draw that has these tied variables. It runs in NumPy or JAX alike."""
        # Of the free draw, only what the tied variables do not explain is kept.
        scaled = held.scale * free.scores
        tied_entries = self.entries[self.roles.tied_rows]
        z = scaled + dot(as_numbers(self.weights), held.variates - scaled[tied_entries])
        if self.tied.law is not None:
            z = self.tied.law.score(Variate(z))
        z = self._with_lone_variables(z)
        z = confined(z, self.entries, _inset(as_numbers(self.scores)))[: self.size]

        law = reduction.law_of(self.prior)
        if law is not None and free.log_scale is not None and self.tied.law is None:
            # Factors say nothing of a t copula's scale.
            z = law.score(stretched(z, free.log_scale))
        return z

    def _of_ranges(self, normals: Float[Array, "width rows"]) -> Block:
        start = self.gaussian.width
        return normals[start : start + self.tied.width]

    def _with_lone_variables(self, z: Block) -> Block:
        """A given variable that depends on no other is squeezed into its own interval."""
        if not len(rows := self.roles.rows(tied=False)):
            return z
        entries, ends = self.entries[rows], as_numbers(self.scores)[rows]
        low, high, own = ends[:, :1], ends[:, 1:], z[entries]
        interval = Interval(*widened_in_proportion(low, high))
        inside = interval.quantile(normal.ndtr(own), normal.ndtr(-own))
        return with_entries(z, entries, narrowed(inside, low, high))


def with_given_factors(copula: Copula, entries: Columns) -> Copula:
    """The copula that has all these entries, some of which may be its factors."""
    is_factor = entries >= copula.size
    if not is_factor.any():
        return copula
    # Factors are normals even under a t copula, so conditions on them alone need only its Gaussian.
    return (copula.normals_and_scale()[0] if is_factor.all() else copula).with_factors()


def confined(block: Block, entries: Columns, ends: Ends) -> Block:
    """With these entries held to their ends, which only rounding would pass."""
    xp, own = namespace(block, ends), block[entries]
    low, high = ends[:, :1], ends[:, 1:]
    inside = xp.where(own <= low, low, xp.where(own >= high, high, own))
    return with_entries(block, entries, inside)


def _inset(scores: Ends) -> Ends:
    """A score on the very end of its interval might belong to the next discrete value."""
    eps = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    return scores + 2 * eps * stop_gradient(abs(finite(scores)) + eps) * np.array([1.0, -1.0])


def _require_room(size: int, tied: int) -> None:
    if size * tied > _MOST_WEIGHTS:
        raise ValueError(
            f"With {size:,} variables, `given` takes at most {_MOST_WEIGHTS // size:,} that depend "
            f"on others, not {tied:,}. In a vector, give the values of continuous ones to "
            "`condition` first."
        )
