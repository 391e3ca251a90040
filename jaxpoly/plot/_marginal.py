"""A marginal against its source."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxpoly._marginals import convert
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.foreign.numpyro import is_numpyro
from jaxpoly._numerics.precision import eager_float64, standard_promotion
from jaxpoly.plot._canvas import (
    GUIDE,
    MODEL,
    PLAIN,
    SOURCE,
    Axes,
    Figure,
    label,
    new_figure,
    show_levels,
)
from jaxpoly.plot._profile import (
    POINTS,
    Profile,
    Values,
    Window,
    profile_of,
    sample_profile,
    window_of,
)

_MOST_STEMS = 60
_KOLMOGOROV_95 = 1.358  # times 1/√n: how far a sample's distribution function strays by chance


@standard_promotion
def marginal(fitted: Any, source: Any = None, *, name: object = "x") -> Figure:
    """A marginal's density and point masses; with a source, that too, and the error against it.

    Args:
        fitted: Anything that `jaxpoly.marginal` accepts.
        source: The distribution or the 1-D sample that it should follow. NaN is left out.
        name: The label of the horizontal axis.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> source = stats.gamma(2)
        >>> figure = jp.plot.marginal(jp.fit_pwm(source, 5), source, name="load")
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['density', 'error in P(X ≤ x)']
    """
    figure = new_figure(5.0 if source is None else 10.0, 3.6)
    panels = figure.subplots(1, 1 if source is None else 2, squeeze=False)[0]
    fitted = convert.marginal(fitted)
    reference = None if source is None else _reference(_coded(source, fitted.levels))
    window = window_of(fitted)
    if reference is not None:
        other = window_of(reference)
        window = min(window[0], other[0]), max(window[1], other[1])
    model, wanted = profile_of(fitted, window), None
    if isinstance(reference, np.ndarray):
        wanted = sample_profile(reference, model, window)
        _draw_sample_error(panels[1], fitted, reference, window)
    elif reference is not None:
        wanted = profile_of(reference, window)
        # SciPy's own function shows the error of the table too.
        exact: Any = source if hasattr(source, "cdf") and not is_numpyro(source) else reference
        _draw_error(panels[1], fitted, exact.cdf, window)
    draw_profiles(panels[0], model, wanted)
    for axes in panels:
        show_levels(axes.xaxis, fitted.levels)
        axes.set_xlim(window)
        axes.set_xlabel(label(name), **PLAIN)
    return figure


def draw_profiles(
    axes: Axes, model: Profile, source: Profile | None = None, *, labelled: bool = True
) -> None:
    """Densities and point masses differ in unit, so where both occur each has its own axis."""
    profiles = [model] if source is None else [model, source]
    has_density = any(len(profile.x) for profile in profiles)
    has_atoms = any(len(profile.atoms) for profile in profiles)
    for_atoms = axes.twinx() if has_density and has_atoms else axes
    if has_density:
        _draw_densities(axes, model, source)
    if has_atoms:
        _draw_atoms(for_atoms, model, source)
    if not labelled:
        axes.set_yticks([])
        for_atoms.set_yticks([])
        return
    for_atoms.set_ylabel("probability")
    axes.set_ylabel("density" if has_density else "probability")
    if source is not None:
        keys = [axes.plot([], [], color=colour)[0] for colour in (MODEL, SOURCE)]
        axes.legend(keys, ["marginal", "source"], frameon=False)


def _coded(source: Any, levels: tuple[Any, ...] | None) -> Any:
    """A sample of labels as their codes. An array from `sample` holds codes already."""
    if levels is None or not isinstance(source, Iterable) or isinstance(source, jax.Array):
        return source
    codes, values = {level: code for code, level in enumerate(levels)}, list(source)
    if not any(value in codes for value in values):
        return source
    if strange := [value for value in values if isinstance(value, str) and value not in codes]:
        raise ValueError(f"`source` has the label {strange[0]!r}, which the marginal lacks.")
    return [codes.get(value, np.nan) for value in values]


def _reference(source: Any) -> Marginal | Values:
    if not isinstance(source, list | tuple | range) and not hasattr(source, "__array__"):
        return convert.marginal(source)
    sample = np.asarray(source, dtype=np.float64)
    if sample.ndim != 1 or not np.isfinite(sample).any():
        raise ValueError(
            "`source` must be a distribution, or a 1-D sample with a finite value in it; got an "
            f"array of shape {sample.shape}."
        )
    return np.sort(sample[np.isfinite(sample)])


def _draw_densities(axes: Axes, model: Profile, source: Profile | None) -> None:
    if source is not None:
        axes.fill_between(source.x, source.density, color=SOURCE, alpha=0.45, linewidth=0)
    axes.plot(model.x, model.density, color=MODEL)
    heights = np.concatenate([model.density, [] if source is None else source.density])
    heights = heights[np.isfinite(heights) & (heights > 0)]
    if len(heights):  # a pole would press the rest of the curve against the axis
        axes.set_ylim(0, 1.1 * min(heights.max(), 3 * np.quantile(heights, 0.97)))


def _draw_atoms(axes: Axes, model: Profile, source: Profile | None) -> None:
    few = len(model.atoms) <= _MOST_STEMS
    if source is not None:
        axes.plot(source.atoms, source.masses, "o", color=SOURCE, markersize=8 if few else 3)
    if few:
        axes.vlines(model.atoms, 0, model.masses, color=MODEL)
    axes.plot(model.atoms, model.masses, "o", color=MODEL, markersize=4 if few else 1.5)
    axes.set_ylim(0, 1.1 * np.max([*model.masses, *(source.masses if source else [])]))
    if not len(model.x) and np.all(model.atoms % 1 == 0):
        axes.locator_params(axis="x", integer=True)


def _draw_error(axes: Axes, fitted: Marginal, cdf: Callable[[Values], Any], window: Window) -> None:
    x = np.linspace(*window, POINTS)
    with eager_float64():
        gap = np.asarray(fitted.cdf(x)) - np.asarray(cdf(x))
    axes.plot(x, gap, color=MODEL, linewidth=1)
    axes.axhline(0, color=GUIDE, linewidth=0.6)
    axes.set_ylabel("error in P(X ≤ x)")


def _draw_sample_error(axes: Axes, fitted: Marginal, sample: Values, window: Window) -> None:
    chance = _KOLMOGOROV_95 / np.sqrt(len(sample))
    axes.axhspan(-chance, chance, color=SOURCE, alpha=0.15, linewidth=0, label="chance, 95%")
    _draw_error(axes, fitted, lambda x: np.searchsorted(sample, x, "right") / len(sample), window)
    axes.legend()
