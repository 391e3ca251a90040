"""A whole vector on one page."""

import numpy as np

from jaxpoly._array.report import Report
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._vector.vector import RandomVector
from jaxpoly.plot._canvas import MODEL, PLAIN, Axes, Figure, corr_name, label, new_figure
from jaxpoly.plot._correlation import draw_achieved, report_of
from jaxpoly.plot._marginal import draw_profiles
from jaxpoly.plot._profile import profile_of, window_of
from jaxpoly.plot._scatter import MOST_POINTS, draw_clouds, show_all_levels, triangle

_MOST_IN_CLOUDS = 6
_MOST_WITH_NUMBERS = 7
_MOST_WITH_NAMES = 25


@standard_promotion
def overview(vector: RandomVector) -> Figure:
    """Marginals, clouds of samples, the correlation matrix, and target against achieved.

    Of more than six variables, the marginals and clouds show those in the pairs that are furthest
    from their target, then in the strongest.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> figure = jp.plot.overview(jp.RandomVector([stats.norm(), stats.expon()], 0.5))
        >>> len(figure.subfigs)
        2
    """
    figure = new_figure(13.0, 8.5)
    report = report_of(vector)
    grid = figure.add_gridspec(1, 2, width_ratios=[2, 1])
    left, right = map(figure.add_subfigure, (grid[0], grid[1]))
    chosen, d = _chosen(vector, report), len(vector.names)
    windows = [window_of(vector.marginals[i]) for i in chosen]
    panels = triangle(left, [vector.names[i] for i in chosen], windows)
    for k, i in enumerate(chosen):
        draw_profiles(panels[k, k], profile_of(vector.marginals[i], windows[k]), labelled=False)
    samples = np.asarray(vector.sample(0, MOST_POINTS), np.float64)
    draw_clouds(panels, samples.T[chosen], MODEL, MOST_POINTS)
    show_all_levels(panels, [vector.marginals[i].levels for i in chosen])
    note = f": {len(chosen)} of {d:,} variables" if len(chosen) < d else ""
    left.suptitle(f"Marginals and samples{note}", fontsize="medium")
    above, below = right.subplots(2, 1)
    _draw_matrix(above, vector)
    draw_achieved(below, report)
    return figure


def _chosen(vector: RandomVector, report: Report) -> list[int]:
    pairs = sorted(report.pairs, key=lambda pair: (-pair.change, -abs(pair.achieved)))
    names = dict.fromkeys([*(name for pair in pairs for name in pair[:2]), vector.names[0]])
    return sorted(vector.names.index(name) for name in list(names)[:_MOST_IN_CLOUDS])


def _draw_matrix(axes: Axes, vector: RandomVector) -> None:
    corr, d = np.asarray(vector.corr), len(vector.names)
    image = axes.imshow(corr, cmap="RdBu", vmin=-1, vmax=1)
    axes.set_title(f"Achieved {corr_name(vector.kind)}", fontsize="medium")
    if d <= _MOST_WITH_NAMES:
        labels, size = list(map(label, vector.names)), "small" if d <= 12 else "xx-small"
        axes.set_xticks(range(d), labels, fontsize=size, rotation=45, ha="right", **PLAIN)
        axes.set_yticks(range(d), labels, fontsize=size, **PLAIN)
    if d > _MOST_WITH_NUMBERS:
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), ticks=[-1, 0, 1])
        return
    for (row, column), value in np.ndenumerate(corr):
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(
            column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size="small"
        )
