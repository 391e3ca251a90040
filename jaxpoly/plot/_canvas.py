"""What all pictures share: the figure, the colours, and names as plain text."""

import functools
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxpoly._errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure
    from matplotlib.figure import FigureBase as FigureBase
else:  # matplotlib is imported when a picture is drawn
    Axes = Figure = FigureBase = Any

# Blue and orange stay apart for colour-blind readers.
MODEL, SOURCE, GUIDE = "#0072b2", "#e69f00", "#777777"

# Without these, matplotlib reads what stands between two `$` as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_LONGEST_LABEL = 24
_MOST_LEVELS = 25


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so it opens no window and needs no closing."""
    module = import_extra("matplotlib.figure", "plot", "Plotting")
    figure = module.Figure(figsize=(width, height), layout="constrained")
    # Notebooks learn to show figures only once pyplot has made one.
    figure._repr_png_ = functools.partial(_png, figure)
    return figure


def label(name: object) -> str:
    """A name on one line, cut short if it is long."""
    text = " ".join(str(name).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def show_levels(axis: Any, levels: Sequence[object] | None) -> None:
    """Put labels in place of their codes; of many, only so many as can be read."""
    if levels is not None:
        codes = range(0, len(levels), 1 + len(levels) // _MOST_LEVELS)
        labels = [label(levels[code]) for code in codes]
        crowded = axis.axis_name == "x" and sum(map(len, labels)) > 40
        axis.set_ticks(
            codes, labels, **PLAIN, **({"rotation": 45, "ha": "right"} if crowded else {})
        )


def corr_name(kind: str) -> str:
    """A kind of correlation as an axis calls it."""
    return f"{kind.capitalize()} correlation"


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
