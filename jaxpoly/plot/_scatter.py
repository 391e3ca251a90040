"""A scatter matrix of samples, optionally over data."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpoly._fitting.data.labelled import stated_order
from jaxpoly._labels import (
    Names,
    aligned_rows,
    as_names,
    axis_labels,
    default_names,
    is_numbering,
    labelled_entries,
    positions,
)
from jaxpoly.plot._canvas import (
    MODEL,
    PLAIN,
    SOURCE,
    Axes,
    Figure,
    FigureBase,
    label,
    new_figure,
    show_levels,
)
from jaxpoly.plot._profile import Values, Window, bin_edges, window_of

Panels = dict[tuple[int, int], Axes]  # by row and column

MOST_POINTS = 3000
_MOST_VARIABLES = 12
_MOST_LEVELS = 30  # a variable with no more values than this is drawn with jitter


def scatter_matrix(
    samples: Any, data: Any = None, *, names: Iterable[Hashable] | None = None
) -> Figure:
    """Every pair of up to 12 variables as a cloud of points, with histograms on the diagonal.

    A cloud has at most 3000 points, and values of a discrete variable are spread a little.

    Args:
        samples: An (n, d) array, a DataFrame or a dict of columns. To see labels and not their
            codes, pass `rv.to_frame(x)`.
        data: The same, to draw underneath. NaN is left out.
        names: The variables. They label an array's columns, and select those of a DataFrame or
            a dict. By default, the labels of `samples`, or else of `data`.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> rv = jp.RandomVector({"load": stats.gumbel_r(), "cost": stats.lognorm(0.5)}, 0.5)
        >>> figure = jp.plot.scatter_matrix(rv.sample(0, 1000), names=rv.names)
        >>> len(figure.axes)
        3
    """
    names = (_column_names(samples) or _column_names(data)) if names is None else as_names(names)
    tables = {"samples": _columns(samples, names, "samples")}
    d = len(tables["samples"])
    names = default_names(d) if names is None else names
    if not 1 <= d <= _MOST_VARIABLES:
        raise ValueError(
            f"A scatter matrix shows 1 to {_MOST_VARIABLES} variables; got {d}. Select fewer."
        )
    if data is not None:
        tables = {"data": _columns(data, names, "data"), **tables}
    levels = [
        _levels(name, [table[i] for table in tables.values()]) for i, name in enumerate(names)
    ]
    layers = {what: _numbers(table, levels, names, what) for what, table in tables.items()}
    side = max(4.0, 1.7 * d + 0.6)
    figure = new_figure(side, side)
    finite = [[column[np.isfinite(column)] for column in layer] for layer in layers.values()]
    windows = [window_of(np.concatenate(columns)) for columns in zip(*finite, strict=True)]
    windows = [(-0.5, len(x) - 0.5) if x else w for x, w in zip(levels, windows, strict=True)]
    panels = triangle(figure, names, windows)
    colours = [SOURCE, MODEL][-len(layers) :]
    # Many more samples than data would hide the data, and seem to reach further.
    points = min(MOST_POINTS, max(300, min(layer.shape[1] for layer in layers.values())))
    for layer, colour in zip(layers.values(), colours, strict=True):
        draw_clouds(panels, layer, colour, points)
    for i, columns in enumerate(zip(*finite, strict=True)):
        _draw_histograms(panels[i, i], columns, colours, windows[i])
    show_all_levels(panels, levels)
    if data is not None:
        keys = [panels[0, 0].plot([], [], "o", color=colour)[0] for colour in colours]
        figure.legend(keys, list(layers), loc="upper right", frameon=False)
    return figure


def triangle(figure: FigureBase, names: Sequence[Hashable], windows: Sequence[Window]) -> Panels:
    """Labelled axes on and below the diagonal."""
    d, panels = len(names), {}
    grid = figure.add_gridspec(d, d)
    for row in range(d):
        for column in range(row + 1):
            axes = panels[row, column] = figure.add_subplot(grid[row, column])
            axes.set_xlim(windows[column])
            axes.locator_params(nbins=4)
            axes.tick_params(labelsize="small", labelbottom=row == d - 1, labelleft=column == 0)
            if row == d - 1:
                axes.tick_params(axis="x", labelrotation=45)  # long numbers would collide
                axes.set_xlabel(label(names[column]), **PLAIN)
            if row != column:
                axes.set_ylim(windows[row])
            if column == 0 and d > 1:
                axes.set_ylabel(label(names[row]), **PLAIN)
    return panels


def show_all_levels(panels: Panels, levels: Sequence[Names | None]) -> None:
    """Put the labels of labelled variables on every panel's axes."""
    for (row, column), axes in panels.items():
        show_levels(axes.xaxis, levels[column])
        if row != column:
            show_levels(axes.yaxis, levels[row])


def draw_clouds(
    panels: Panels, columns: Float[np.ndarray, "d n"], colour: str, points: int
) -> None:
    """Scatter up to `points` rows in the panel of each pair."""
    generator = np.random.default_rng(0)
    # Not the first rows, nor every k-th: data may be sorted or seasonal.
    rows = generator.choice(columns.shape[1], min(columns.shape[1], points), replace=False)
    shown = [_jittered(column[rows], generator) for column in columns]
    style = {"markersize": 2.5, "markeredgewidth": 0, "alpha": np.clip(600 / len(rows), 0.3, 0.9)}
    for (row, column), axes in panels.items():
        if row != column:
            axes.plot(shown[column], shown[row], "o", color=colour, rasterized=True, **style)


def _jittered(values: Values, generator: np.random.Generator) -> Values:
    levels = np.unique(values[np.isfinite(values)])
    if not 1 < len(levels) <= min(_MOST_LEVELS, len(values) / 4):
        return values
    reach = min(0.25 * np.diff(levels).min(), 0.03 * (levels[-1] - levels[0]))
    return values + generator.uniform(-reach, reach, len(values))


def _draw_histograms(
    axes: Axes, columns: Sequence[Values], colours: Sequence[str], window: Window
) -> None:
    joined = np.concatenate(columns)
    inside = joined[(joined >= window[0]) & (joined <= window[1])]
    edges = bin_edges(inside if len(inside) else joined)
    for column, colour in zip(columns, colours, strict=True):
        shares = np.histogram(column, edges)[0] / len(column)
        is_data = colour == SOURCE
        axes.stairs(shares, edges, color=colour, fill=is_data, alpha=0.45 if is_data else 1)
    axes.set_yticks([])


def _column_names(table: Any) -> Names | None:
    labels = axis_labels(table, -1)
    return None if labels is None or is_numbering(labels) else labels


def _columns(table: Any, names: Names | None, what: str) -> list[Any]:
    entries = labelled_entries(table, f"`{what}`")
    if entries is None:
        rows = np.asarray(table, dtype=np.float64)
        shape, chosen = rows.shape, list(rows.T) if rows.ndim == 2 else []
    else:
        labels, columns = tuple(entries), list(aligned_rows(entries).values())
        order = None if names is None else positions(labels, names, f"`{what}`", extra=True)
        chosen = columns if order is None else [columns[i] for i in order]
        shape = np.stack([np.asarray(column, object) for column in chosen], axis=1).shape
    if len(shape) != 2 or (names is not None and shape[1] != len(names)):
        width = "d" if names is None else len(names)
        raise ValueError(f"`{what}` must have shape (n, {width}); got {shape}.")
    return chosen


def _levels(name: Hashable, columns: Sequence[Any]) -> Names | None:
    """A variable's labels, in the samples' order, which come last; None if it has only numbers."""
    found = [_labels_in(column) for column in reversed(columns)]
    if not any(isinstance(level, str) for levels in found for level in levels):
        return None
    if not all(found):
        raise ValueError(
            f"{name!r} has labels in one of `samples` and `data`, and numbers in the other. "
            "`rv.to_frame(x)` turns the codes of samples into labels."
        )
    return tuple(dict.fromkeys(level for levels in found for level in levels))


def _labels_in(column: Any) -> Sequence[Hashable]:
    categories = getattr(getattr(column, "dtype", None), "categories", None)  # pandas
    if categories is not None:
        return list(categories)
    if order := stated_order(column):
        return order
    return sorted({value for value in np.asarray(column, object) if isinstance(value, str)})


def _numbers(
    columns: Sequence[Any], levels: Sequence[Names | None], names: Names, what: str
) -> Float[np.ndarray, "d n"]:
    coded = []
    for column, labels, name in zip(columns, levels, names, strict=True):
        if labels is not None:
            codes = {level: code for code, level in enumerate(labels)}
            column = [codes.get(value, np.nan) for value in np.asarray(column, object)]
        coded.append(np.asarray(column, dtype=np.float64))
        if not np.isfinite(coded[-1]).any():
            raise ValueError(f"Column {name!r} of `{what}` has no finite value. Leave it out.")
    return np.stack(coded)
