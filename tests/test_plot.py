"""Pictures: that they render, and that what they draw is the right numbers."""

import io
import sys

import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp

NOT_A_FORMULA = "cost in $^{$"


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


@pytest.fixture(scope="module")
def repaired():
    marginals = {NOT_A_FORMULA: stats.lognorm(1), "b": stats.lognorm(1), 7: stats.poisson(3)}
    with pytest.warns(jp.JaxpolyWarning):
        return jp.RandomVector(marginals, {(NOT_A_FORMULA, "b"): -0.6}, repair=True)


@pytest.mark.float32
def test_density_and_error_are_exact_even_in_float32():
    source = stats.gamma(2)
    density, error = render(jp.plot.marginal(source, source, name=NOT_A_FORMULA)).axes
    x, y = density.lines[0].get_data()
    np.testing.assert_allclose(y, source.pdf(x), atol=1e-6)
    assert abs(error.lines[0].get_ydata()).max() < 1e-9


def test_error_is_marginal_less_source():
    x, gap = jp.plot.marginal(stats.norm(0.1), stats.norm()).axes[1].lines[0].get_data()
    np.testing.assert_allclose(gap, stats.norm(0.1).cdf(x) - stats.norm.cdf(x), atol=1e-9)


def test_counts_are_drawn_as_probabilities():
    axes = jp.plot.marginal(stats.poisson(3), [1, 1, 2, 5, np.nan]).axes[0]
    assert axes.get_ylabel() == "probability"
    np.testing.assert_allclose(axes.lines[0].get_data(), [[1, 2, 5], [0.5, 0.25, 0.25]])
    values, masses = axes.lines[1].get_data()
    np.testing.assert_allclose(masses, stats.poisson(3).pmf(values), rtol=1e-8)


def test_a_point_mass_beside_a_density_has_its_own_axis():
    rain = np.r_[np.zeros(400), stats.gamma(2).rvs(600, random_state=0)]
    density, _, atoms = render(jp.plot.marginal(jp.fit_data(rain), rain)).axes
    assert (density.get_ylabel(), atoms.get_ylabel()) == ("density", "probability")
    for line in atoms.lines:
        np.testing.assert_allclose(line.get_data(), [[0], [0.4]], atol=0.005)


def test_a_constant_and_a_heavy_tail_get_a_usable_range():
    low, high = jp.plot.marginal(jp.polynomial([5.0]), [5.0] * 3).axes[0].get_xlim()
    assert low < 5 < high
    assert jp.plot.marginal(stats.cauchy()).axes[0].get_xlim()[1] < 20


def test_corr_curve_follows_the_lognormal_formula():
    axes = jp.plot.corr_curve(stats.lognorm(1), stats.lognorm(1), target=-0.9).axes[0]
    normal, corr = axes.lines[0].get_data()
    np.testing.assert_allclose(corr, np.expm1(normal) / np.expm1(1), atol=1e-8)
    assert axes.get_legend().texts[-1].get_text() == "target -0.9 is out of reach"


def test_scatter_matrix_aligns_data_by_name_and_skips_gaps(repaired):
    data = {7: [1, 2, 3], "date": ["x"] * 3, "b": [4, np.nan, 6], NOT_A_FORMULA: [7, 8, 9]}
    figure = render(jp.plot.scatter_matrix(repaired.sample(0, 3000), data, names=repaired.names))
    x, y = figure.axes[3].lines[0].get_data()
    assert sorted(zip(x, y, strict=True)) == [(7, 1), (8, 2), (9, 3)]


def test_achieved_corr_shows_the_repair(repaired):
    axes = render(jp.plot.achieved_corr(repaired)).axes[0]
    assert [-0.6, repaired.corr[0, 1]] in axes.lines[-1].get_xydata().tolist()
    assert NOT_A_FORMULA in axes.get_title()


def test_overview_renders_in_a_notebook(repaired):
    assert jp.plot.overview(repaired)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(("d", "title"), [(1, "samples"), (50, "6 of 50 variables")])
def test_overview_of_few_and_many_variables(d, title):
    figure = jp.plot.overview(jp.RandomVector([stats.norm()] * d, 0.2))
    assert figure.subfigs[0].get_suptitle().endswith(title)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: jp.plot.marginal(stats.norm(), np.ones((2, 2))), "1-D sample"),
        (lambda: jp.plot.scatter_matrix(np.ones((5, 13))), "1 to 12 variables"),
        (lambda: jp.plot.scatter_matrix(np.ones((5, 2)), np.ones((5, 3))), r"shape \(n, 2\)"),
        (lambda: jp.plot.scatter_matrix({"wind": [1]}, {"Wind": [1]}), "lacks 'wind'"),
        (lambda: jp.plot.scatter_matrix({"wind": [np.nan]}), "no finite value"),
        (lambda: jp.plot.corr_curve(stats.norm(), stats.norm(), target=50), r"\[-1, 1\]"),
    ],
)
def test_bad_input_is_refused_with_its_cause(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"jaxpoly\[plot\]"):
        jp.plot.marginal(stats.norm())


def test_labels_stand_on_the_axis_in_place_of_codes():
    demand = jp.discrete({"low": 0.3, "$mid$": 0.6999, "high": 0.0001})
    single = jp.plot.marginal(demand, ["low", "$mid$", None, "$mid$"])
    rain = jp.mixture([0.0, stats.gamma(2)], [0.6, 0.4])
    overview = jp.plot.overview(jp.RandomVector({"rain": rain, "demand": demand}, 0.3))
    cloud, last = overview.subfigs[0].axes[1:3]
    for axis in (single.axes[0].xaxis, cloud.yaxis, last.xaxis):
        assert [text.get_text() for text in axis.get_ticklabels()] == list(demand.levels)


def test_scatter_matrix_gives_labels_of_samples_and_data_the_same_places():
    demand = jp.discrete({"low": 0.3, "mid": 0.4, "high": 0.3})
    rv = jp.RandomVector({"demand": demand, "size": stats.norm()})
    samples, data = np.array([[0, 1.0], [2, 2.0]]), {"size": [5, 6], "demand": ["high", "mid"]}
    cloud = render(jp.plot.scatter_matrix(rv.to_frame(samples), data)).axes[1]
    assert [text.get_text() for text in cloud.xaxis.get_ticklabels()] == list(demand.levels)
    assert sorted(cloud.lines[0].get_xydata().tolist()) == [[1, 6], [2, 5]]
    with pytest.raises(ValueError, match=r"'demand' has labels.*to_frame"):
        jp.plot.scatter_matrix(samples, data, names=rv.names)
