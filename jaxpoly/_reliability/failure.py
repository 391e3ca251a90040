"""`failure_probability`: its checks, its warnings, and its place in JAX's transformations."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array
from scipy import special

from jaxpoly._errors import listed, warn
from jaxpoly._labels import Names
from jaxpoly._numerics.checks import whole_number
from jaxpoly._numerics.modules import replaced
from jaxpoly._numerics.precision import as_result, is_traced, runs_now, standard_promotion
from jaxpoly._reliability import strategy, surface
from jaxpoly._reliability.importance_factors import importances
from jaxpoly._reliability.limit_state import LimitState, Model, traced_margin
from jaxpoly._reliability.result import FailureProbability
from jaxpoly._sampling.estimate.integrand import Integrand
from jaxpoly._sampling.estimate.program import Response
from jaxpoly._sampling.keys import Key, checked_key, key_words
from jaxpoly._sampling.sampler import Sampler

_LEAST_CALLS = 1000
_MOST_CALLS = 10**9
_MATTERS = 1.5  # design points are reported up to so much further than the nearest
_ROUGH = 0.5  # a relative standard error
_FAR_FROM_FIRST_ORDER = 100  # a ratio of probabilities
_ALIGNED = 0.999  # the cosine between a design point and its gradient, unless it is a corner
_NOT_TRACED = (
    "`failure_probability` chooses its method from the numbers that it sees, so it cannot run "
    "under `jit`, `vmap` or `scan`, or be differentiated twice. Call it in a Python loop: it "
    "compiles its own work, once. `jax.grad` works outside `jit`."
)


def failure_probability(
    sampler: Sampler,
    shape: tuple[int, ...],
    names: Names,
    g: Callable[[Array], Any],
    key: Key,
    n: int,
) -> FailureProbability:
    """P(g(x) ≤ 0) for the sampler's draws of this shape, from about `n` calls of `g`."""
    n = whole_number(n, "n", least=_LEAST_CALLS, most=_MOST_CALLS)
    # `g` is traced here alone, under the user's own promotion settings.
    function, constants = traced_margin(g, shape)
    key = checked_key(key)
    if not runs_now(key):
        raise TypeError(_NOT_TRACED)
    with jax.transfer_guard("allow"):
        found = _differentiable(function, Model(sampler, constants), names, key, n)
    design_points = found.design_points.reshape(len(found.design_points), *shape)
    return replaced(
        found, design_points=design_points, importances=found.importances.reshape(shape)
    )


@standard_promotion
def _differentiable(
    function: Integrand, model: Model, names: Names, key: Any, n: int
) -> FailureProbability:
    """The estimate, with a rule for its derivative in those leaves of the model that are traced.

    The search needs numbers. Outside `jit`, JAX hands them to a rule even while it differentiates.
    """
    leaves = jax.tree.leaves(model)
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    rng = np.random.Generator(np.random.SFC64(np.asarray(key_words(key)).tolist()))

    def limit_state(values: Sequence[Array]) -> LimitState:
        if is_traced(values):
            raise TypeError(_NOT_TRACED)
        return LimitState(function, model.with_leaves(traced, values), n)

    def run(values: Sequence[Array]) -> FailureProbability:
        state = limit_state(values)
        return _result(state, strategy.estimate(state, rng, n), rng, n, names)

    if not traced:
        return run([])
    with_rule = jax.custom_jvp(run)

    @functools.partial(with_rule.defjvp, symbolic_zeros=True)
    @standard_promotion
    def _(primals: Any, tangents: Any) -> tuple[FailureProbability, FailureProbability]:
        state = limit_state(primals[0])
        by_leaf = zip(traced, tangents[0], strict=True)
        moving = {i: tangent for i, tangent in by_leaf if _moves(tangent)}
        _require_derivative(state, [is_traced(constant) for constant in model.constants])
        with jax.core.eval_context():  # inside a derivative, JAX dispatches each call slowly
            outcome = strategy.estimate(state, rng, n)
            of_mean, of_beta = _gradients(state, outcome, rng, n, list(moving))
            found = _result(state, outcome, rng, n, names)
        mean = _along(moving.values(), of_mean)
        beta = _along(moving.values(), of_beta)
        # A zero would pass for the derivative of the other fields.
        unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan) * mean, found)
        return found, dataclasses.replace(unknown, mean=mean, beta=beta)

    return with_rule([leaves[i] for i in traced])


def _along(tangents: Iterable[Array], gradients: list[np.ndarray]) -> Any:
    """The derivative in the direction of the tangents."""
    pairs = zip(gradients, tangents, strict=True)
    return sum((as_result(gradient) * tangent).sum() for gradient, tangent in pairs)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)


def _require_derivative(state: LimitState, constants: list[bool]) -> None:
    if not state.has_gradient:
        raise TypeError(
            "The derivative of a failure probability needs variables without point masses or gaps, "
            "no conditions that are met by rejection, and a `g` that `jax.grad` can "
            "differentiate. Take a difference of two runs instead."
        )
    if Response.JUMP in state.function.responses_to(constants, vector=True):
        warn(
            "`g` compares or rounds a number. If it jumps across 0 there, the derivative of the "
            "probability leaves out that part of the failure surface. If there is only a kink, "
            "write it with `jnp.minimum`, `jnp.maximum` or `abs`."
        )


def _gradients(
    state: LimitState,
    outcome: strategy.Outcome,
    rng: np.random.Generator,
    n: int,
    moving: list[int],
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The gradients of the probability and of β, in the leaves that have these numbers."""
    if outcome.mixture is None:
        raise ValueError(
            "The derivative of a failure probability needs importance sampling, which could not "
            "cover this event. Raise n, or take a difference of two runs."
        )
    gradient = functools.partial(surface.gradient_of_sum, state, moving)
    of_mean = gradient(*surface.surface_points(state, rng, outcome.mixture, n))
    if outcome.points:
        nearest = outcome.points[0]
        steepness = np.linalg.norm(nearest.gradient)
        # At a corner the slope of one face does not tell how the point moves.
        if abs(nearest.gradient @ nearest.u) >= _ALIGNED * steepness * nearest.distance:
            return of_mean, gradient(nearest.u[None], np.array([1 / steepness]))
    return of_mean, [np.full_like(part, np.nan) for part in of_mean]


def _result(
    state: LimitState, outcome: strategy.Outcome, rng: np.random.Generator, n: int, names: Names
) -> FailureProbability:
    _warn_of_nan(state, names)
    _warn_of_estimate(state, outcome)
    _warn_of_design_points(state, outcome)
    points = [
        point for point in outcome.points if point.distance <= outcome.points[0].distance + _MATTERS
    ]
    betas = [outcome.side * point.distance + 0.0 for point in points]  # never -0.0
    u = np.array([point.u for point in points]).reshape(-1, state.width)
    _, design_points = state.scores_and_values(u)
    mean, stderr = _rounded(state, outcome)
    return FailureProbability(
        mean=mean,
        stderr=stderr,
        beta=as_result(betas[0] if betas else np.nan),
        design_points=as_result(design_points),
        betas=as_result(betas),
        importances=as_result(importances(state, outcome, rng, n)),
        names=names,
        method=outcome.method,
        calls=state.calls,
    )


def _rounded(state: LimitState, outcome: strategy.Outcome) -> tuple[Array, Array]:
    """The probability of failure in the default float type, and an error that counts rounding."""
    if state.reversed:
        mean = as_result(1 - outcome.mean)
        rounding = abs(1 - float(mean) - outcome.mean)
        unrounded = f"1 - {outcome.mean:.3g}"
        way_out = "Ask for the probability of `-g`"
    else:
        mean = as_result(outcome.mean)
        rounding = abs(float(mean) - outcome.mean)
        unrounded = f"{outcome.mean:.3g}"
        way_out = "Turn on `jax_enable_x64`"
    if rounding > outcome.stderr:
        warn(
            f"The probability is {unrounded}, which {mean.dtype} rounds to {float(mean):.9g}. "
            f"{way_out}."
        )
    stderr = max(np.hypot(outcome.stderr, rounding), np.finfo(mean.dtype).tiny)
    return mean, as_result(stderr)


def _warn_of_design_points(state: LimitState, outcome: strategy.Outcome) -> None:
    if outcome.refuted:
        warn(
            "The slope of `g` leads to a design point that is not the nearest: draws cross the "
            "surface g(x) = 0 closer in. So there is no design point, and `beta` is NaN; the "
            "probability stands. The usual cause is a step, such as `round`, `floor` or a table, "
            "whose slope is 0. Interpolate it, or use `-scipy.stats.norm.ppf(mean)` for β."
        )
    if not outcome.points:
        return
    betas = outcome.side * np.array([point.distance for point in outcome.points])
    first_order = special.ndtr(-betas).sum()
    mean = 1 - outcome.mean if state.reversed else outcome.mean
    if mean - 2 * outcome.stderr > _FAR_FROM_FIRST_ORDER * first_order:
        warn(
            f"β = {betas[0]:.3f} overstates the safety: the design points suggest a probability of "
            f"{first_order:.1g}, but it is {mean:.2g}, since the failure surface is far from flat. "
            f"Design by `mean`, or by `-scipy.stats.norm.ppf(mean)`, which is "
            f"{-special.ndtri(mean):.2f}."
        )


def _warn_of_nan(state: LimitState, names: Names) -> None:
    if state.nearest_undefined is not None:
        _, (x,) = state.scores_and_values(state.nearest_undefined[None])
        place = listed(zip(names, x, strict=True), show=lambda pair: f"{pair[0]} = {pair[1]:.6g}")
        warn(
            f"`g` returned NaN for {state.undefined:,} of {state.calls:,} vectors, for example at "
            f"{place}. They count as failures, so the probability may be too high. Make `g` return "
            f"a number there: a positive one, if that is safe.{state.function.nan_hint}"
        )


def _warn_of_estimate(state: LimitState, outcome: strategy.Outcome) -> None:
    event = "g(x) > 0" if state.reversed else "g(x) ≤ 0"
    if not outcome.mean:
        warn(
            f"No vector with {event} was found in {state.calls:,} calls of `g`. That event is "
            f"impossible, or rarer than about {outcome.stderr:.1g}, or the values of `g` do not "
            "lead to it. Check the sign and the units of `g`, give it a slope where it is flat, or "
            "raise n."
        )
    elif outcome.stderr > _ROUGH * outcome.mean:
        warn(
            f"The probability of {event} is known only roughly, as {outcome.mean:.1g}, and may be "
            "several times larger or smaller. Raise n."
        )
