"""Series and fields: their draws, and their correlation at each lag."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpoly._array.values import with_codes
from jaxpoly._dependence.base import Correlations
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._numerics.sizes import ceil_div
from jaxpoly._processes.field import RandomField
from jaxpoly._processes.series import RandomSeries
from jaxpoly.plot._canvas import (
    GUIDE,
    MODEL,
    PLAIN,
    SOURCE,
    Figure,
    corr_name,
    label,
    new_figure,
    show_levels,
)

_MOST_PANELS = 8
_MOST_PATHS = 10
_MOST_MARKS = 40


@standard_promotion
def paths(series: RandomSeries, samples: Any = None) -> Figure:
    """A panel for each of the first eight variables, with one path in front and nine behind it.

    Args:
        series: The series.
        samples: Paths of `(n, steps, d)`, or one of `(steps, d)`. By default ten are drawn, over
            two periods or 200 steps.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> len(jp.plot.paths(jp.RandomSeries(stats.gamma(2), [1, 0.9])).axes)
        1
    """
    _require(series, RandomSeries)
    if samples is None:
        samples = series.sample(0, _MOST_PATHS, int(np.clip(2 * series.period, 200, 20_000)))
    values = np.array(with_codes(samples, series.names, None, "`samples`"), np.float64, ndmin=3)
    if values.ndim > 3 or not values.size:
        raise ValueError(f"`samples` must hold paths, (n, steps, d); got shape {values.shape}.")
    count = min(len(series.names), _MOST_PANELS)
    figure = new_figure(9.0, 1.0 + 1.6 * count)
    panels = figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0]
    for i, (axes, marginal) in enumerate(zip(panels, series._typical(), strict=False)):
        axes.plot(values[1:_MOST_PATHS, :, i].T, color=GUIDE, linewidth=0.5, alpha=0.25)
        axes.plot(values[0, :, i], color=MODEL, linewidth=0.9)
        axes.set_ylabel(label(series.names[i]), **PLAIN)
        axes.margins(x=0)
        show_levels(axes.yaxis, marginal.levels)
    panels[-1].set_xlabel("step")
    return figure


@standard_promotion
def field(field: RandomField, sample: Any = None) -> Figure:
    """One field as an image, its first axis across: a line for one axis, the middle slice of three.

    Args:
        field: The field.
        sample: An array of the field's shape. By default one is drawn.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> from scipy import stats
        >>> soil = jp.RandomField(stats.gamma(2), lambda x, y: np.exp(-np.hypot(x, y)), (16, 8))
        >>> jp.plot.field(soil).axes[0].get_xlim()[1].item()
        15.5
    """
    _require(field, RandomField)
    values = np.asarray(field.sample(0, 1)[0] if sample is None else sample, np.float64)
    if values.shape != field.shape:
        raise ValueError(
            f"`sample` must be one field, of shape {field.shape}; got {values.shape}. Of several, "
            "give `samples[0]`."
        )
    spacing, levels = np.asarray(field.spacing, np.float64), field.marginal.levels
    figure = new_figure(8.0, 4.5)
    axes = figure.subplots()
    axes.set_xlabel("distance along axis 0")
    if values.ndim == 1:
        axes.plot(spacing[0] * np.arange(len(values)), values, color=MODEL, linewidth=0.9)
        show_levels(axes.yaxis, levels)
        return figure
    if values.ndim == 3:
        middle = values.shape[2] // 2
        axes.set_title(f"At {middle * spacing[2]:g} along axis 2", fontsize="medium")
        values = values[..., middle]
    width, height = values.shape * spacing[:2]
    left, bottom = -spacing[:2] / 2
    image = axes.imshow(
        values.T,
        origin="lower",
        extent=(left, left + width, bottom, bottom + height),
        aspect="equal" if 0.1 < width / height < 10 else "auto",
        interpolation="nearest",
    )
    axes.set_ylabel("distance along axis 1")
    show_levels(figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1))).ax.yaxis, levels)
    return figure


@standard_promotion
def autocorrelation(model: RandomSeries | RandomField) -> Figure:
    """The target, the achieved and the normal-space correlation against the lag.

    A series has a panel for each of its first eight variables, with a line for each season. A
    field has one for each axis.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> series = jp.RandomSeries(stats.lognorm(1), [1, 0.8, 0.6, 0.5])
        >>> len(jp.plot.autocorrelation(series).axes)
        1
    """
    _require(model, RandomSeries, RandomField)
    curves = list(_by_variable(model) if isinstance(model, RandomSeries) else _by_axis(model))
    rows = ceil_div(len(curves), 4)
    columns = ceil_div(len(curves), rows)
    figure = new_figure(1.5 + 3.0 * columns, 0.5 + 3.0 * rows)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, (name, lags, (target, normal, achieved)) in zip(panels, curves, strict=False):
        marks = slice(None, None, 1 + len(lags) // _MOST_MARKS)
        lines = (
            axes.plot(lags[marks], target[marks], "o", color=SOURCE, markerfacecolor="none")[0],
            axes.plot(lags, achieved, color=MODEL)[0],
            axes.plot(lags, normal, ":", color=GUIDE)[0],
        )
        axes.set_xlabel(name, **PLAIN)
        axes.locator_params("x", integer=lags.dtype.kind == "i")
        if axes is panels[0]:
            axes.legend(lines, ("target", "achieved", "normal space"), frameon=False)
            axes.set_ylabel(corr_name(model.kind))
    for axes in panels[len(curves) :]:
        axes.remove()
    return figure


def _by_variable(series: RandomSeries) -> Iterator[tuple[str, np.ndarray, Correlations]]:
    usual = series._plan.links.usual.T
    for i, name in enumerate(series.names[:_MOST_PANELS]):
        own = Correlations(*(np.asarray(part)[usual, i, i] for part in series._held))
        yield f"lag of {label(name)}", np.arange(len(usual)), own


def _by_axis(field: RandomField) -> Iterator[tuple[str, np.ndarray, Correlations]]:
    for axis, (points, step) in enumerate(zip(field.shape, np.asarray(field.spacing), strict=True)):
        line = tuple(slice(None) if other == axis else 0 for other in range(len(field.shape)))
        along = Correlations(*(np.asarray(part)[line] for part in field._grid.held))
        yield f"distance along axis {axis}", float(step) * np.arange(points), along


def _require(model: Any, *classes: type) -> None:
    if not isinstance(model, classes):
        wanted = " or a ".join(known.__name__ for known in classes)
        raise TypeError(f"This picture is of a {wanted}, not of a {type(model).__name__}.")
    refuse_traced(model, "A picture needs concrete values: draw it outside `jit` and `grad`.")
