"""Correlations: what a pair can attain, and what a vector achieves."""

from typing import Any

import numpy as np

from jaxpoly._array.report import Report
from jaxpoly._numerics.checks import scalar
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._vector.pairs import read_problem
from jaxpoly._vector.vector import RandomVector
from jaxpoly.plot._canvas import (
    GUIDE,
    MODEL,
    PLAIN,
    SOURCE,
    Axes,
    Figure,
    corr_name,
    label,
    new_figure,
)

_LIMITS = (-1.05, 1.05)
_MOST_RANGES = 45  # more bars than this hide the points


@standard_promotion
def corr_curve(
    x: Any, y: Any, *, kind: str = "pearson", target: float | None = None, df: float | None = None
) -> Figure:
    """The correlation ρx of two marginals against that of their normals, ρz, with its bounds.

    Args:
        x: Anything that `jaxpoly.marginal` accepts.
        y: Likewise.
        kind: What ρx measures, as for `RandomVector`.
        target: A value of ρx to mark, with its ρz if it can be attained.
        df: The degrees of freedom of a t copula, as for `RandomVector`.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> figure = jp.plot.corr_curve(stats.lognorm(1), stats.lognorm(1), target=0.5)
        >>> print(*(text.get_text() for text in figure.axes[0].get_legend().texts), sep="; ")
        ρx = ρz; bounds -0.368 and 1.000; target 0.5 at ρz = 0.620
    """
    figure = new_figure(5.0, 4.8)
    axes = figure.subplots()
    measure = read_problem({"x": x, "y": y}, 1.0, kind, df=df).measure
    pair = np.array([0]), np.array([1])
    # Closer together near ±1, where rank correlations are steep.
    normal = -np.cos(np.linspace(0, np.pi, 61))
    reached = measure.implied(*pair, normal)
    lower, upper = (bound.item() for bound in measure.bounds(*pair))

    axes.plot(normal, reached, color=MODEL, zorder=3)
    axes.plot(_LIMITS, _LIMITS, ":", color=GUIDE, linewidth=1, label="ρx = ρz")
    bounds = f"bounds {lower:.3f} and {upper:.3f}"
    axes.axhspan(_LIMITS[0], lower, color=GUIDE, alpha=0.2, linewidth=0, label=bounds)
    axes.axhspan(upper, _LIMITS[1], color=GUIDE, alpha=0.2, linewidth=0)
    if target is not None:
        target = float(scalar(target, "target"))
        if not abs(target) <= 1:
            raise ValueError(f"`target` must lie in [-1, 1]; got {target}.")
        root, met = measure.solve(*pair, np.array([target]))
        where = f"at ρz = {root[0]:.3f}" if met.all() else "is out of reach"
        axes.axhline(target, color=SOURCE, linewidth=1, label=f"target {target:g} {where}")
        if met.all():
            axes.plot(root[0], target, "o", color=SOURCE, zorder=4)
    axes.set(xlim=_LIMITS, ylim=_LIMITS, xlabel="ρz", ylabel=f"ρx, {corr_name(kind)}")
    axes.set_aspect("equal")
    axes.locator_params(nbins=5)
    axes.legend(loc="lower right")
    return figure


@standard_promotion
def achieved_corr(vector: RandomVector) -> Figure:
    """Each pair's achieved correlation against its target; a repair moves it off the diagonal.

    Past 1000 pairs, it shows those of `vector.report()`: the furthest from their target.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> figure = jp.plot.achieved_corr(jp.RandomVector([stats.norm(), stats.expon()], 0.5))
        >>> figure.axes[0].get_title()
        'Every target is met'
    """
    figure = new_figure(5.0, 5.0)
    draw_achieved(figure.subplots(), report_of(vector))
    return figure


def report_of(vector: RandomVector) -> Report:
    """The vector's report; anything but a vector is refused."""
    if not isinstance(vector, RandomVector):
        raise TypeError(f"`vector` must be a RandomVector, not a {type(vector).__name__}.")
    return vector.report()


def draw_achieved(axes: Axes, report: Report) -> None:
    """Each pair's achieved correlation against its target."""
    stated = [pair for pair in report.pairs if not np.isnan(pair.target)]
    columns = [(pair.target, pair.achieved, pair.lower, pair.upper) for pair in stated]
    target, achieved, lower, upper = np.reshape(columns, (-1, 4)).T
    axes.plot(_LIMITS, _LIMITS, ":", color=GUIDE, linewidth=1)
    if 0 < len(target) <= _MOST_RANGES:
        axes.vlines(target, lower, upper, color=GUIDE, alpha=0.25, linewidth=3, label="attainable")
    missed = abs(achieved - target) > 1e-6
    for chosen, colour, name in ((~missed, MODEL, "met"), (missed, SOURCE, "changed")):
        if chosen.any():
            axes.plot(target[chosen], achieved[chosen], "o", color=colour, markersize=5, label=name)
    title = "Every target is met"
    if missed.any():
        worst = stated[np.argmax(abs(achieved - target))]
        pair = f"{label(worst.first)}, {label(worst.second)}"
        title = f"Largest change {report.largest_change:.3g}\n{pair}"
    axes.set_title(title, fontsize="medium", **PLAIN)
    axes.set(xlim=_LIMITS, ylim=_LIMITS, ylabel="achieved")
    axes.set_xlabel(f"target {corr_name(report.kind)}")
    axes.set_aspect("equal")
    axes.locator_params(nbins=5)
    if len(target):
        axes.legend(loc="upper left", fontsize="small")
