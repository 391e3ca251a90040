"""`save` and `load`: the round trip, the permanent files of each format, and damaged files."""

import datetime
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly._models import saved

# Written by the first release, with the values that it had then. Never write these two again.
FORMAT_1 = Path(__file__).with_name("format_1.json")
EXPECTED = json.loads(FORMAT_1.with_name("format_1_expected.json").read_text())

ATTRIBUTES = ("mean", "std", "support", "coefficients", "gamma", "delta", "loc", "scale", "shape")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "vector.json"


def assert_refused_once_damaged(document, where, value, path, message):
    part = document
    *steps, last = (int(step) if step.isdigit() else step for step in where.split())
    for step in steps:
        part = part[step]
    part[last] = value
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"vector.json: .*{message}"):
        jp.load(path)


def round_trip(vector, path):
    vector.save(path)
    json.loads(path.read_bytes(), parse_constant=pytest.fail)
    loaded = jp.load(path)
    assert (loaded.names, loaded.kind) == (vector.names, vector.kind)
    np.testing.assert_array_equal(loaded.corr, vector.corr)
    np.testing.assert_array_equal(loaded.normal_corr, vector.normal_corr)
    np.testing.assert_array_equal(loaded.sample(3, 2000), vector.sample(3, 2000))
    return loaded


@pytest.mark.parametrize("bits", [64, pytest.param(32, marks=pytest.mark.float32)])
def test_every_kind_of_marginal_survives(path, bits):
    rain = np.r_[np.zeros(80), stats.gamma(2).rvs(120, random_state=0)]
    pair = jp.RandomVector([stats.norm(), stats.poisson(3), stats.gamma(2)], 0.6)
    marginals = [
        stats.lognorm(1, loc=-3, scale=7),
        stats.poisson(4),
        jp.fit_data(rain),
        jp.fit_quantiles([0.1, 0.5, 0.9], [10, 14, 25], support=(0, None)),
        jp.fit_pwm(stats.gamma(2), 5),
        jp.polynomial([0, 1, 0.5]),
        jp.fit_johnson(0, 1, 0, -1.99),
        jp.families.Weibull(2, 3),
        *pair.condition({"x0": 1.0}).marginals,
    ]
    vector = jp.RandomVector(marginals, 0.2)
    loaded = round_trip(vector, path)
    assert loaded.corr.dtype == f"float{bits}"
    for before, after in zip(vector.marginals, loaded.marginals, strict=True):
        assert type(after) is type(before)
        assert getattr(after, "family", None) == getattr(before, "family", None)
        np.testing.assert_array_equal(after._fit_error(), before._fit_error())
        for name in ATTRIBUTES:
            np.testing.assert_allclose(
                getattr(after, name, 0), getattr(before, name, 0), rtol=1e-12, atol=1e-14
            )
    first = path.read_bytes()
    loaded.save(path)
    assert path.read_bytes() == first


@pytest.mark.parametrize("kind", ["pearson", "normal"])
def test_a_repaired_vector_keeps_its_target_and_is_not_solved_again(path, kind):
    with pytest.warns(jp.JaxpolyWarning):
        vector = jp.RandomVector([stats.expon()] * 3, -0.6, kind=kind, repair=True)
    with warnings.catch_warnings(action="error"):  # a second repair would warn again
        pair = round_trip(vector, path).report().pairs[0]
    assert (pair.target, pair.achieved) == (-0.6, vector.corr[0, 1])


def test_singular_and_conditioned_vectors(path):
    loaded = round_trip(jp.RandomVector([stats.expon()] * 3, 1.0), path)
    with pytest.raises(ValueError, match="singular"):
        loaded.log_prob([1.0, 1.0, 1.0])
    round_trip(jp.RandomVector([stats.expon()] * 4, 0.5).condition({"x1": 2.0}), path)


def test_names_keep_their_types(path):
    names = [np.int64(3), "3", (("a", 1), None), 2.5, False, np.str_("ρ\n")]
    jp.RandomVector(dict.fromkeys(names, stats.norm())).save(path)
    assert repr(jp.load(path).names) == repr((3, "3", (("a", 1), None), 2.5, False, "ρ\n"))


def test_a_shared_marginal_is_stored_once(path):
    jp.RandomVector([jp.marginal(stats.gamma(2)) for _ in range(3)] * 10).save(path)
    assert len(json.loads(path.read_bytes())["marginals"]) == 1
    assert len(set(map(id, jp.load(path).marginals))) == 1


@pytest.mark.float32
def test_a_vector_that_has_been_through_jit(path):
    round_trip(jax.jit(lambda v: v)(jp.RandomVector([stats.expon()] * 3, 0.0)), path)


def test_what_cannot_be_saved_leaves_the_old_file(path, monkeypatch):
    path.write_text("old")
    vector = jp.RandomVector([stats.norm()] * 2)
    with pytest.raises(TypeError, match=r"str\(name\)"):
        jp.RandomVector({datetime.date(2020, 1, 1): stats.norm()}).save(path)
    with pytest.raises(ValueError, match="NaN"):
        jp.RandomVector([stats.expon()] * 2, -0.99, throw=False).save(path)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda v: v.save(path))(vector)
    with pytest.raises(ValueError, match="batch"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), vector).save(path)
    monkeypatch.setattr(saved, "MAX_SAVED_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        vector.save(path)
    assert path.read_text() == "old"


def test_format_1_opens_with_the_values_that_it_was_saved_with():
    vector = jp.load(FORMAT_1)
    assert vector.names[9:14] == (7, 2.5, None, ("site", (1, True)), '=ρ, "$"')
    for marginal, expected in zip(vector.marginals, EXPECTED["marginals"], strict=True):
        assert type(marginal).__name__ == expected["class"]
        found = [marginal.mean, marginal.std, *marginal.from_normal(EXPECTED["z"]).tolist()]
        wanted = [expected["mean"], expected["std"], *expected["values"]]
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(vector.marginals[0].from_normal(2.0), np.exp(2), rtol=1e-9)
    assert vector.marginals[7].family == "SU"
    assert vector.report().pairs[0][2:] == pytest.approx((-0.6, -1 / np.e, 1, -1, -1 / np.e))


# These files, and the draws that they gave when they were written, are permanent too.
DRAWS_2 = json.loads(FORMAT_1.with_name("format_2_expected.json").read_text())


@pytest.mark.parametrize("name", DRAWS_2)
def test_format_2_keeps_its_draws(name):
    drawn = jp.load(FORMAT_1.with_name(name)).sample(0, *np.shape(DRAWS_2[name])[:-1])
    np.testing.assert_allclose(drawn, DRAWS_2[name], rtol=1e-8, atol=1e-9)


def test_format_2_opens_whole():
    vector, book = (jp.load(FORMAT_1.with_name(f"format_2{x}.json")) for x in ("", "_factors"))
    scenario, soil, share, rate = vector.marginals[:4]
    assert (scenario.levels, soil.levels) == (("low", "mid", "high"), ("clay", "silt", "sand"))
    found = [share.mean, share.cdf(0.0), rate.mean, vector.corr[5, 6], book.corr[0, 1], book.df]
    np.testing.assert_allclose(found, [0.2, 0.6, 0.03, 0.64, 0.09, 4])
    assert np.isnan(vector.report().pairs[-1].target)


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ("format", 4, "format 4, from a newer jaxpoly"),
        ("format", True, "no format number"),
        ("surprise", 1, "'surprise' does not belong"),
        ("variables", [], "1 to 2,000,000"),
        ("variables 1 name", "lognormal", "occurs twice"),
        ("variables 0 name", {}, "plain value"),
        ("variables 0 marginal", -1, "variable 'lognormal': `marginal` must be a position"),
        ("correlation kind", "person", "Did you mean 'pearson'"),
        ("correlation normal 1", [0.1, 0.2], "length 1"),
        ("correlation normal 2", [0.9, 0.9], "not positive semidefinite"),
        ("correlation target 1", [7], "from -1 to 1"),
        ("marginals 0", 5, "list of objects"),
        ("marginals 0 type", "pickle", "`type` must be one of"),
        ("marginals 0 map low", "0", "variable 'lognormal': `map`: `low` must be a number"),
        ("marginals 0 map high", -1, "is above"),
        ("marginals 0 map lower_tail", {"z": 0}, "`anchor` and `scale` must be given"),
        ("marginals 0 map pieces start 0", 3, "rising"),
        ("marginals 0 map pieces inverse_width 0", -1, "negative"),
        ("marginals 0 map pieces coefficients 3 0", None, "numbers only"),
        ("marginals 0", {"type": "polynomial", "coefficients": [], "fit_error": 0}, "1 to 41"),
        ("marginals 0", {"type": "family", "family": "__class__", "parameters": {}}, "one of"),
        (
            "marginals 0",
            {"type": "family", "family": "Rayleigh", "parameters": {"scale": -1}},
            "pos",
        ),
    ],
)
def test_a_damaged_file_is_refused(path, where, value, message):
    document = json.loads(FORMAT_1.read_bytes())
    del document["variables"][3:]
    for key in ("target", "achieved", "normal"):
        del document["correlation"][key][3:]
    assert_refused_once_damaged(document, where, value, path, message)


@pytest.mark.parametrize(
    "text",
    ['{"format": 1, "vari', '{"format": NaN}', '{"a":' + "[" * 10**5 + "]" * 10**5 + "}"],
    ids=["cut short", "NaN", "deep"],
)
def test_only_strict_json_is_read(path, text):
    path.write_text(text)
    with pytest.raises(ValueError, match="not valid JSON"):
        jp.load(path)


# Written when format 3 was new, with the draws that they had then. Never write these again.
DRAWS_3 = json.loads(FORMAT_1.with_name("format_3_expected.json").read_text())


@pytest.mark.parametrize("name", DRAWS_3)
def test_format_3_keeps_its_draws(name):
    drawn = jp.load(FORMAT_1.with_name(f"{name}.json")).sample(7, 4)
    np.testing.assert_allclose(drawn, DRAWS_3[name], rtol=1e-8, atol=1e-10)


def test_format_3_opens_whole():
    field, given, steps = (
        jp.load(FORMAT_1.with_name(f"format_3{x}.json")) for x in ("", "_given", "_steps")
    )
    assert (field.shape, field.embedding, field.kind) == ((4, 3), (8, 6), "spearman")
    np.testing.assert_allclose([*field.spacing, field.corr[1, 0]], [2, 0.5, np.exp(-2)])
    assert given.report().given == {"grade": "high", "cost": (None, 3.0), "economy": -1.0}
    assert given.report().marginals[1].fit_error > 0
    assert steps.shape == (5, 1)


@pytest.mark.parametrize(
    ("name", "where", "value", "message"),
    [
        ("", "dependence shape", [4, 0], "positive whole numbers"),
        ("", "dependence embedding", [6, 6], "at least twice"),
        ("", "dependence spacing", [2, -1], "positive numbers"),
        ("", "dependence amplitude 0 0", 5.0, "give the correlation"),
        ("", "dependence normal 1", [0.5], "length 3"),
        ("", "steps", 3, "does not belong"),
        ("_given", "given 1 entry", 0, "after the one before"),
        ("_given", "given 0 value", 7, "probability 0"),
        ("_given", "dependence names", ["a", "b"], "length 1"),
        ("_steps", "steps", 2.5, "whole number"),
        ("_shift", "shift spread 0", 0, "above 0"),
    ],
)
def test_a_damaged_file_of_format_3_is_refused(path, name, where, value, message):
    document = json.loads(FORMAT_1.with_name(f"format_3{name}.json").read_bytes())
    assert_refused_once_damaged(document, where, value, path, message)
