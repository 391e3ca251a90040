"""A smooth marginal through an expert's quantiles."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._fitting.quantiles import monotone_spline
from jaxpoly._marginals.base import Tabulated, pending
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import refuse_traced, show
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace, standard_promotion
from jaxpoly._numerics.warp import Warp, read_support
from jaxpoly._tables import adaptive, traced
from jaxpoly._tables.table import Table, evaluate
from jaxpoly._tables.tails import Quantile

# Where a traced table has edges between two knots: the spline bends most next to them.
_SPLITS = np.array([0, 1, 3, 8, 16, 24, 29, 31]) / 32
_MOST_PAST_ZERO = 0.005  # in probability


@standard_promotion
def fit_quantiles(probs: Any, values: Any, *, support: tuple[Any, Any] | None = None) -> Tabulated:
    """A smooth, strictly increasing map that meets these quantiles exactly, such as P10/P50/P90.

    Past the outermost quantiles the tails are normal; lognormal with one bound; and logit-normal
    with two. Two quantiles give exactly that distribution. Gradients reach `values` and the bounds.
    If values of one sign leave over 0.5% on the other side of zero, and that end of `support` is
    None, there is a warning, unless they are traced.

    Args:
        probs: Two or more probabilities P(X ≤ value), strictly between 0 and 1. Not traced.
        values: The quantile at each, strictly inside the support.
        support: `(low, high)`. An open end is ±inf or None; a traced end must be finite.

    Example:
        >>> import jaxpoly as jp
        >>> cost = jp.fit_quantiles([0.1, 0.5, 0.9], [10, 14, 25], support=(0, None))
        >>> print(f"{cost.icdf(0.9):.3f} {cost.cdf(10.0):.3f}")
        25.000 0.100
    """
    probs, values = _read_pairs(probs, values)
    low, high = read_support(support)
    has_low, has_high = (if_concrete(math.isfinite, end, otherwise=True) for end in (low, high))
    warp = Warp((has_low, has_high), low, high)
    waiting = pending(_requirements(probs, values, warp))
    knots = normal.ndtri(probs)
    if namespace(values, low, high) is jnp:
        table = _traced_table(tuple(knots.tolist()), jnp.asarray(values, dtype=float), warp)
        return Tabulated(table, np.asarray(np.nan), _pending=waiting)
    table = _concrete_table(knots, values, warp)
    _warn_of_lost_sign(table, values, support)
    return Tabulated(table, np.asarray(0.0))


def _warn_of_lost_sign(table: Table, values: Float[np.ndarray, " knots"], support: Any) -> None:
    low, high = (None, None) if support is None else support
    if low is None and values[0] > 0:
        sign, side, outward, kept, left = "positive", "below", -1, "(0, {})", "(-inf, {})"
    elif high is None and values[-1] < 0:
        sign, side, outward, kept, left = "negative", "above", 1, "({}, 0)", "({}, inf)"
    else:
        return
    z = np.linspace(-5, 5, 10_001)
    past = normal.ndtr(z)[outward * evaluate(table, -outward * z) > 0].max(initial=0)
    if past > _MOST_PAST_ZERO:
        other = f"{table.support[int(outward < 0)]:g}"
        warn(
            f"The quantiles {show(values)} are all {sign}, but the fit puts {past:.1%} of its "
            f"values {side} zero. To keep the sign, give `support` as {kept.format(other)}; if "
            f"such values are meant, as {left.format(other)}."
        )


def _read_pairs(
    probs: Any, values: Any
) -> tuple[Float[np.ndarray, " knots"], Float[AnyArray, " knots"]]:
    """Both as arrays, in order of probability."""
    refuse_traced(
        probs,
        "`probs` cannot be traced, because it lays out the table. Pass it as a list or a NumPy "
        "array; `values` and `support` may be traced.",
    )
    try:
        probs, values = as_numbers(probs), as_numbers(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`probs` and `values` must be lists of numbers ({error}).") from error
    if probs.ndim != 1 or probs.shape != values.shape or len(probs) < 2:
        raise ValueError(
            "`probs` and `values` must be two lists of the same length, at least 2; got shapes "
            f"{probs.shape} and {values.shape}."
        )
    if not np.all((probs > 0) & (probs < 1)):
        advice = (
            "Divide percentages by 100."
            if np.any(probs > 1)
            else "Give a least or a greatest value as `support=(low, high)`."
        )
        raise ValueError(f"`probs` must lie strictly between 0 and 1; got {show(probs)}. {advice}")
    order = np.argsort(probs)
    if not np.all(np.diff(normal.ndtri(probs[order])) > 0):
        raise ValueError(f"`probs` must all differ; got {show(probs)}. Keep one value for each.")
    return probs[order], values[order]


def _requirements(
    probs: Float[np.ndarray, " knots"], values: Float[AnyArray, " knots"], warp: Warp
) -> dict[str, Any]:
    low, high = warp.low, warp.high
    got = if_concrete(lambda x: f"; got {show(x)}", values, otherwise="")
    ends = if_concrete(" ({:g}, {:g})".format, low, high, otherwise="")
    finite = [
        abs(end) < np.inf if has else True
        for end, has in zip((low, high), warp.bounded, strict=True)
    ]
    return {
        f"`support`{ends} must be (low, high) with low < high.": low < high,
        "A traced end of `support` must be finite. Give an open end as None.": (
            finite[0] & finite[1]
        ),
        f"`values` must be finite{got}.": abs(values) < np.inf,
        f"`values` must rise strictly with `probs` {show(probs)}{got}. Each probability is "
        "P(X ≤ value): for a chance of exceeding the value, pass 1 - p.": values[1:] > values[:-1],
        f"`values` must lie strictly inside `support`{ends}{got}. Widen the support.": (
            (values[0] > low) & (values[-1] < high)
        ),
    }


def _quantile(
    knots: Float[AnyArray, " knots"], values: Float[AnyArray, " knots"], warp: Warp
) -> Quantile:
    if not any(warp.bounded):  # the warp's own sinh would make the tails heavy
        return monotone_spline.through(knots, values).at
    spline = monotone_spline.through(knots, warp.to_line(values))
    return lambda z: warp.to_support(spline.at(z))


def _concrete_table(
    knots: Float[np.ndarray, " knots"], values: Float[np.ndarray, " knots"], warp: Warp
) -> Table:
    message = (
        f"The quantiles {show(values)} are too uneven, or too close to a bound or to one another, "
        "for floats to follow. Drop the most extreme one, widen `support`, or shift the variable."
    )
    with np.errstate(all="ignore"):
        try:
            support = np.array([warp.low, warp.high])
            table = adaptive.tabulate_concrete_quantile(
                _quantile(knots, values, warp), support, knots
            )
        except ValueError as error:
            raise ValueError(message) from error
        miss = abs(evaluate(table, knots) - values)
    if not np.all(miss <= 1e-9 * (abs(values) + np.ptp(values))):
        raise ValueError(message)
    return table


@eqx.filter_jit
def _traced_table(scores: tuple[float, ...], values: Float[Array, " knots"], warp: Warp) -> Table:
    knots = np.array(scores)
    edges = np.append(knots[:-1, None] + np.diff(knots)[:, None] * _SPLITS, knots[-1])
    quantile = _quantile(jnp.asarray(knots, dtype=float), values, warp)
    return traced.tabulate_traced_quantile(
        quantile, jnp.stack([warp.low, warp.high]), tuple(edges), None, False
    )
