"""A fitted polynomial as a marginal, with its tails raw or made safe.

A safe map is the polynomial over the stretch around the median where that rises, stays inside the
support and is backed by the fit. Past it, a distribution lends the shape of its own tail. A
sample's tail goes on as a straight line in z, or decays towards zero if the sample has one sign.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._fitting.gap import tolerated
from jaxpoly._fitting.polynomials.sample_or_table import Requirements, Source
from jaxpoly._marginals.base import Tabulated, checked, pending
from jaxpoly._marginals.polynomial import GRID, Polynomial
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag, Reals, Scalar
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.precision import as_result, compiled_if_traced, fresh, if_concrete, namespace
from jaxpoly._tables import pieces
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import BODY, Ends, Table, evaluate, locate, polynomial_at, region_at

TAILS = ("safe", "raw")

_WHOLE_LINE = np.array([-np.inf, np.inf])
_MEDIAN = len(GRID) // 2
_CLOSE = 0.01  # in z: how near a distribution the polynomial must stay where it was not fitted
_CORE = 0.25  # a polynomial that cannot be trusted this far from the median is of no use


class SafePolynomial(Tabulated):
    """A polynomial with safe tails. See `fit_pwm`."""

    _coefficients: Float[AnyArray, "*batch terms"] = eqx.field(kw_only=True)

    @property
    def coefficients(self) -> Float[Array, " terms"]:
        """The paper's a_k, lowest power first."""
        return as_result(checked(self._coefficients, self))


def finish(
    a: Float[AnyArray, " terms"],
    source: Source,
    fitted: np.ndarray,
    tails: str,
    requirements: Requirements,
) -> Polynomial | SafePolynomial:
    """The marginal of coefficients that were fitted to `source` for z in the range `fitted`."""
    waiting = pending(requirements)
    if tails == "raw":
        return Polynomial(a, _measured(horner, a, source, len(a) - 1), waiting)
    table, usable = _safe_table(a, source, fitted)
    message = (
        f"The polynomial of degree {len(a) - 1} does not rise through the middle of the "
        "distribution: the source cannot carry this degree. Lower it, or use `fit_data` for a "
        "sample and `marginal` for a distribution."
    )
    waiting |= pending({message: usable})
    error = _measured(evaluate, table, source, len(a) - 1)
    return SafePolynomial(table, error, _pending=waiting, _coefficients=a)


def _measured(at: Any, fitted: Any, source: Source, degree: int) -> Scalar:
    """The largest gap in probability between a map and its source; NaN if that is traced."""
    z = np.linspace(-5, 5, 2001)
    error = if_concrete(lambda s: _gap(z, at(fitted, z), s), source, otherwise=np.asarray(np.nan))
    if not isinstance(source, Table) and error > tolerated(len(source)):
        warn(
            f"The polynomial of degree {degree} misses the sample by {error:.2f} "
            "in probability. Try another degree, or `fit_data`."
        )
    return error


def _gap(z: Reals, x: Reals, source: Source) -> Scalar:
    # A raw polynomial may turn, so the probability below a value is not always Φ(z).
    order = np.argsort(x, kind="stable")
    probs = normal.ndtr(z)
    masses = np.gradient(probs)
    own = np.cumsum(masses[order]) + (probs - np.cumsum(masses))[order]
    x = x[order]
    if isinstance(source, Table):
        return np.max(abs(np.interp(x, evaluate(source, z), probs) - own))
    below, above = (np.searchsorted(source, x, side) / len(source) for side in ("left", "right"))
    return np.max(np.maximum(below - own, own - above).clip(0))


@compiled_if_traced
def _safe_table(a: Float[AnyArray, " terms"], source: Source, fitted: Reals) -> tuple[Table, Flag]:
    """The table, and whether the polynomial is trusted over enough of the middle to be of use."""
    xp = namespace(a)
    edges = xp.asarray(GRID, dtype=a.dtype)
    left, right = edges[:-1], edges[1:]
    z = pieces.points(left, right)
    values = horner(a, xp.clip(z, -BODY, BODY))
    backed = (right > fitted[0]) & (left < fitted[1])
    if isinstance(source, Table):
        support = source.support
        exact = evaluate(source, xp.clip(z, -BODY, BODY))
        slope = (exact[:, -1] - exact[:, 0]) / (right - left)
        backed |= abs(values - exact).max(axis=1) < _CLOSE * slope
    else:
        support = xp.where(xp.stack([source[0] >= 0, source[-1] <= 0]), 0, fresh(_WHOLE_LINE))
    rises = (xp.diff(values) > 0).all(axis=1) & pieces.is_monotone(pieces.interpolate(values))
    sound = rises & (values[:, 0] > support[0]) & (values[:, -1] < support[1])
    # Stopping a piece short of trouble leaves the tail some slope and some room.
    trusted = backed & sound & xp.roll(sound, 1) & xp.roll(sound, -1)
    position = xp.arange(len(left))
    first = xp.max(xp.where(~trusted & (position < _MEDIAN), position, 0)) + 1
    last = xp.min(xp.where(~trusted & (position >= _MEDIAN), position, len(left) - 1))
    switch = edges[xp.stack([first, last])]

    if isinstance(source, Table):
        ends, logs = _borrowed_tails(a, source, support, switch, z)
    else:
        ends, logs = _plain_tails(a, source, support, switch, z)
    stored = xp.where(region_at(ends, left[:, None])[0], logs, values)
    table = assemble(pieces.rows(left, right, pieces.monotone_quintics(stored)), ends, support)
    return table, (switch[0] <= -_CORE) & (switch[1] >= _CORE)


def _borrowed_tails(
    a: Float[AnyArray, " terms"], source: Table, support: Reals, switch: Reals, z: Reals
) -> tuple[Ends, Reals]:
    """The source's own tails, moved or squeezed to meet the polynomial."""
    xp = namespace(a)
    bounded = xp.isfinite(support)
    junction = horner(a, switch)
    centre = xp.where(bounded, support, source.ends.anchor)

    def log_distance(z: Reals, lower: Reals) -> Reals:
        stored = polynomial_at(source.pieces, locate(source.pieces, z), z)
        outer, anchor, scale = region_at(source.ends, z)
        own = xp.where(lower, centre[0], centre[1])
        in_logs = outer & (anchor == own)  # far out, only the logarithm can be represented
        x = xp.where(outer, anchor + scale * xp.exp(xp.where(outer & ~in_logs, stored, 0)), stored)
        direct = xp.log(xp.where(in_logs | (x == own), 1, abs(x - own)))
        return xp.where(in_logs, stored + xp.log(abs(scale)), direct)

    at_switch = log_distance(switch, np.array([True, False]))
    lower = z[:, :1] < 0
    beyond = xp.where(lower, xp.minimum(z, switch[0]), xp.maximum(z, switch[1]))
    logs = log_distance(beyond, lower) - xp.where(lower, at_switch[0], at_switch[1])
    scale = xp.where(bounded, junction - centre, xp.exp(at_switch) * xp.asarray([-1, 1]))
    return Ends(switch, xp.where(bounded, centre, junction - scale), scale), logs


def _plain_tails(
    a: Float[AnyArray, " terms"], source: Reals, support: Reals, switch: Reals, z: Reals
) -> tuple[Ends, Reals]:
    """Tails that go on as a straight line in z, or decay towards a bound at zero."""
    xp = namespace(a)
    outward = np.array([-1, 1], dtype=a.dtype)
    bounded = xp.isfinite(support)
    junction = horner(a, switch)
    # The mean slope over the last stretch is steadier than the slope at its end.
    inner = switch - outward * xp.minimum(xp.maximum(abs(switch), _CORE), 1)
    own = (junction - horner(a, inner)) / (switch - inner)
    # Where values lie past the junction, the slope that gives their mean excess counts for more.
    chance = normal.ndtr(-abs(switch))
    excess = xp.maximum(outward * (source[:, None] - junction), 0).mean(axis=0)
    theirs = excess / (xp.exp(normal.log_density(switch)) - abs(switch) * chance)
    weight = chance * len(source)
    slope = (own + weight * theirs) / (1 + weight)
    scale = xp.where(bounded, junction, outward * slope)
    lower = z[:, :1] < 0
    depth = xp.maximum(xp.where(lower, switch[0] - z, z - switch[1]), 0)
    decay = xp.where(lower, *(slope / abs(scale)))
    is_bounded = xp.where(lower, *bounded)
    logs = xp.where(is_bounded, -decay * depth, xp.log1p(depth))
    return Ends(switch, junction - scale, scale), logs
