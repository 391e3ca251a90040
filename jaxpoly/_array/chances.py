"""A user's conditions: reading them, giving a model them, and their probability."""

import math
from typing import Any, cast

import numpy as np
from jaxtyping import Array, Float

from jaxpoly._array.densities import surveyed
from jaxpoly._array.marginals import Marginals
from jaxpoly._array.places import Places
from jaxpoly._boxes import joint
from jaxpoly._boxes.conditioned import Conditioned
from jaxpoly._boxes.conditions import (
    Conditions,
    Intervals,
    Subject,
    intervals_of,
    require_possible,
)
from jaxpoly._boxes.given import GivenSampler
from jaxpoly._boxes.reduction import read_tables
from jaxpoly._dependence.base import Copula
from jaxpoly._labels import Names, labelled_entries, require_distinct
from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._numerics.checks import refuse_traced, require_each
from jaxpoly._numerics.precision import as_numbers, as_result, if_concrete, namespace
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import Stack
from jaxpoly._tables.table import Table


def read_conditions(
    conditions: Any, places: Places, marginals: Marginals, factors: Names, what: str
) -> Conditions:
    """From a dict whose keys are places, or the names of factors."""
    stated = labelled_entries(conditions, what)
    if stated is None:
        raise TypeError(
            f"{what} takes a dict from name to a value or a range, like "
            "{'flag': 1, 'age': (40, None)}."
        )
    on_factors = [key for key in stated if key in factors]
    on_places = [key for key in stated if key not in factors]
    entries, _ = places.locate(on_places, what)
    refuse_traced(
        entries,
        f"{what} needs to know the field's `spacing`, which is traced here. Call it outside `jit`, "
        "or let the function close over the field.",
    )
    of_factors = [math.prod(places.shape) + factors.index(name) for name in on_factors]
    subjects = subjects_at(np.r_[entries, of_factors].astype(int), places, marginals, factors)
    require_distinct([subject.name for subject in subjects], what)
    return Conditions.read(subjects, [stated[key] for key in (*on_places, *on_factors)], what)


def subjects_at(
    entries: np.ndarray, places: Places, marginals: Marginals, factors: Names
) -> list[Subject]:
    """What stands at each entry. Those of factors come last."""
    size = math.prod(places.shape)
    of_draw, of_factors = entries[entries < size], entries[entries >= size].tolist()
    levels = (marginal.levels for marginal in marginals.unshifted(places.variables(of_draw)))
    subjects = list(map(Subject, of_draw.tolist(), places.at(of_draw), levels))
    return subjects + [Subject(entry, factors[entry - size]) for entry in of_factors]


def given_sampler(
    tables: Stack, prior: Copula, places: Places, marginals: Marginals, conditions: Conditions
) -> GivenSampler:
    """The sampler of a model under conditions, which are refused if they cannot hold."""
    with np.errstate(all="ignore"):
        intervals = require_possible(intervals_of(conditions, tables, prior.size), conditions)
        intervals, has_atoms = _surveyed(
            intervals, tables, places, marginals, conditions, "`given`"
        )
        return GivenSampler(tables, Conditioned.of(prior, conditions, intervals, has_atoms))


def probability(
    sampler: Sampler, places: Places, marginals: Marginals, asked: Conditions
) -> Float[Array, ""]:
    """The chance that a draw meets all the `asked` conditions."""
    if not asked.subjects:
        return as_result(1.0)
    tables, (low, high) = sampler.tables, asked.ends.T
    messages = [
        f"The condition on {subject.name!r} is NaN, or is a range whose low end is above its high."
        for subject in asked.subjects
    ]
    with np.errstate(all="ignore"):
        intervals = intervals_of(asked, tables, sampler.dependence.size)
        intervals, _ = _surveyed(intervals, tables, places, marginals, asked, "`probability`")
        scores = require_each(intervals.scores, low <= high, messages)
        return as_result(_chance(sampler, "probability", asked.entries, scores[:, None])[0])


def cdf(
    sampler: Sampler, places: Places, marginals: Marginals, x: Float[AnyArray, "*batch size"]
) -> Float[Array, "*batch"]:
    """The chance that no entry of a draw exceeds that of x, for each flattened x."""
    tables, batch, size = sampler.tables, x.shape[:-1], x.shape[-1]
    block = as_numbers(x).reshape(-1, size).T
    is_free = if_concrete(
        lambda x: (x == np.inf).all(axis=1), block, otherwise=np.zeros(size, bool)
    )
    entries = np.flatnonzero(~is_free)
    if not len(entries):
        return as_result(np.ones(batch))
    block, _ = surveyed(block[entries], tables, marginals, places.variables(entries), "`cdf`")
    with np.errstate(all="ignore"):
        high = read_tables(_top_score, tables, entries, block)
        xp = namespace(high)
        ends = xp.stack([xp.full_like(high, -np.inf), high], axis=-1)
        return as_result(_chance(sampler, "cdf", entries, ends).reshape(batch))


def _top_score(table: Table, x: Reals) -> Reals:
    return inverse.cell(table, x).high


def _chance(sampler: Sampler, what: str, entries: np.ndarray, ends: joint.Ends) -> joint.Rows:
    if isinstance(sampler, GivenSampler):
        return joint.conditional_chance(what, sampler.conditioned, entries, ends)
    return joint.chance(what, cast(Copula, sampler.dependence), entries, ends)


def _surveyed(
    intervals: Intervals,
    tables: Stack,
    places: Places,
    marginals: Marginals,
    conditions: Conditions,
    purpose: str,
) -> tuple[Intervals, np.ndarray]:
    """As `surveyed`, for each condition. A factor is continuous."""
    entries = conditions.entries
    variables = places.variables(entries[entries < math.prod(places.shape)])
    intervals, has_atoms = surveyed(intervals, tables, marginals, variables, purpose)
    return intervals, np.pad(has_atoms, (0, len(entries) - len(has_atoms)))
