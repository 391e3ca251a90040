"""TOML models: every form of variable and correlation, and the mistakes that people make."""

import re

import numpy as np
import pytest

import jaxpoly as jp

TWO = '[variables]\na = { dist = "norm" }\nb = { dist = "lognorm", s = 1 }\n'
WIND = np.random.default_rng(0).weibull(2, 200).round(4)


@pytest.fixture
def load(save):
    save("day;wind\n" + "".join(f"Mon;{x}\n".replace(".", ",") for x in WIND), "weather.csv")
    return lambda text: jp.load(save(text, "model.toml"))


def test_every_form_of_variable(load):
    vector = load("""
        [variables]
        load     = { dist = "gumbel_r", loc = 100, scale = 20 }
        strength = { dist = "lognorm", mean = 300, std = 30 }
        cost     = { probs = [0.1, 0.5, 0.9], values = [10, 14, 25], support = [0, inf] }
        error    = { mean = 0, std = 1, skew = 1, excess_kurtosis = 2 }
        quintic  = { mean = 0, std = 1, skew = 2, excess_kurtosis = 6, fifth = 24, sixth = 120 }
        "wind speed" = { data = "weather.csv", column = "Wind", support = [0, 9] }

        [correlation]
        pairs = [["load", "strength", 0.3]]
    """)
    assert vector.names == ("load", "strength", "cost", "error", "quintic", "wind speed")
    gumbel, strength, cost, error, quintic, wind = vector.marginals
    assert gumbel.mean == pytest.approx(100 + 20 * np.euler_gamma)
    assert (strength.mean, strength.std) == pytest.approx((300, 30))
    assert (cost.icdf(0.9), *cost.support) == pytest.approx((25, 0, np.inf))
    np.testing.assert_array_equal(error.coefficients, jp.fit_moments(0, 1, 1, 2).coefficients)
    assert len(quintic.coefficients) == 6
    assert wind.mean == jp.fit_data(WIND, support=(0, 9)).mean
    assert (vector.corr[0, 1], vector.corr[0, 2]) == (0.3, 0)


def test_constants_scenarios_and_our_own_families(load):
    rate, duration, wind, size, scenario = load("""
        [variables]
        rate     = { value = 0.03 }
        duration = { dist = "pert", low = 4, mode = 6, high = 14 }
        wind     = { dist = "Weibull", shape = 2, scale = 8 }
        size     = { values = [40, 10, 20], weights = [0.5, 0.2, 0.3] }
        scenario = { values = ["low", "mid", "high"], weights = [0.3, 0.5, 0.2] }
    """).marginals
    assert (rate.mean, rate.std) == pytest.approx((0.03, 0))
    assert duration.mean == pytest.approx((4 + 4 * 6 + 14) / 6)
    assert wind.mean == pytest.approx(4 * np.sqrt(np.pi))
    assert (size.mean, size.levels) == (pytest.approx(28), None)
    assert (scenario.mean, scenario.levels) == (pytest.approx(0.9), ("low", "mid", "high"))


def test_mixtures_and_families_through_percentiles(load):
    rain, gusts, volume, duration = load("""
        [variables]
        rain = { mixture = [{ value = 0 }, { dist = "gamma", a = 0.8 }], weights = [0.6, 0.4] }
        gusts = { mixture = [10, { data = "weather.csv", column = "wind" }], weights = [0.5, 0.5] }
        volume = { dist = "lognorm", probs = [0.1, 0.9], values = [10, 25] }
        duration = { dist = "pert", mode = 6, probs = [0.1, 0.9], values = [5, 10] }
    """).marginals
    assert (rain.cdf(0.0), rain.mean) == pytest.approx((0.6, 0.32))
    assert gusts.mean == pytest.approx(5 + WIND.mean() / 2, abs=0.01)
    assert volume.icdf(0.5) == pytest.approx(np.sqrt(250))
    np.testing.assert_allclose(duration.icdf(np.array([0.1, 0.9])), [5, 10])


def test_df_gives_students_copula(load):
    vector = load(f'df = 4\nkind = "kendall"\n{TWO}[correlation]\npairs = [["a", "b", 0.5]]')
    assert (vector.df, vector.normal_corr[0, 1]) == pytest.approx((4, np.sin(np.pi / 4)))


@pytest.mark.parametrize(
    "entry",
    [
        'pairs = [["b", "a", 0.5], ["a", "b", 0.5]]',
        "matrix = [[1, 0.5], [0.5, 1]]",
        "matrix = [[1], [0.5, 1]]",
        "matrix = [[1, 0.5], [nan, 1]]",
        'file = "corr.csv"',
    ],
)
def test_every_form_of_correlation(load, save, entry):
    save(";B;A\nB;1;\nA;0,5;1\n", "corr.csv")
    vector = load(f'kind = "kendall"\n{TWO}[correlation]\n{entry}')
    assert vector.kind == "kendall"
    assert vector.normal_corr[0, 1] == pytest.approx(np.sin(np.pi / 4))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*its encoding was guessed")
def test_a_model_is_read_as_windows_saves_it(load, encoding):
    text = TWO.replace("a =", '"Höhe" =').replace("\n", "\r\n")
    assert load(text.encode(encoding)).names == ("Höhe", "b")


def test_an_unmet_target_raises_unless_repaired(load):
    text = TWO + '[correlation]\npairs = [["a", "b", 0.9]]'
    with pytest.raises(jp.InfeasibleCorrelationError, match="`repair = true`") as caught:
        load(text)
    assert "model.toml: " in str(caught.value)
    assert caught.value.variables == ("a", "b")
    with pytest.warns(jp.JaxpolyWarning):
        assert load("repair = true\n" + text).corr[0, 1] == pytest.approx(0.762874)


def test_the_keys_beside_data_say_how_to_read_it(load, save):
    save("".join(f"{x:.3f}\t1\n" for x in WIND + 1) + "M\t1\n-999\t1\n", "raw.tsv")
    entry = 'variables.a = { data = "raw.tsv", column = "x0"'
    for key in ('header = "none"', 'missing = ["M"]', 'decimal = "."'):
        with pytest.raises(ValueError, match=re.escape(key)):
            load(entry + " }")
        entry += ", " + key
    with pytest.warns(jp.JaxpolyWarning, match="2 of the sample's 202 values are missing"):
        vector = load(entry.replace('["M"]', '["M", -999]') + " }")
    assert vector.marginals[0].mean == pytest.approx(WIND.mean() + 1, abs=0.02)


@pytest.mark.parametrize(
    "entry",
    ["values = [10, 20, 40], probs = [0.2, 0.3, 0.5]", "values = [0, 1], probs = [0.1, 0.9]"],
)
def test_probabilities_that_look_like_masses_draw_a_warning(load, entry):
    with pytest.warns(jp.JaxpolyWarning, match="Variable 'a': .*sum to 1 and look like masses"):
        load(f"variables.a = {{ {entry} }}")


@pytest.mark.parametrize("probs", ["[0.1, 0.9]", "[0.2, 0.8], support = [-inf, inf]"])
def test_an_interval_is_not_taken_for_masses(load, probs):
    vector = load(f"variables.a = {{ values = [10, 20], probs = {probs} }}")
    assert vector.marginals[0].mean == pytest.approx(15)


def test_too_many_variables_are_counted(load):
    with pytest.raises(ValueError, match="has 20,001 variables; it needs 1 to 20,000"):
        load("[variables]\n" + "".join(f"x{at} = {{}}\n" for at in range(20_001)))


def test_a_warning_names_its_variable(load, save):
    save("x\n" + "\n".join([*map(str, WIND[:50]), "NA", *map(str, WIND[50:])]), "gaps.csv")
    with pytest.warns(jp.JaxpolyWarning, match="Variable 'a'"):
        load('variables.a = { data = "gaps.csv", column = "x" }')


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('{ dist = "lognormal", mean = 3, std = 1 }', "takes mu, sigma.*Did you mean 'lognorm'"),
        ('{ dist = "weibull", c = 2 }', "takes shape, scale.*Did you mean 'weibull_min'"),
        ('{ dist = "perth" }', "Did you mean 'pert'"),
        ('{ dist = "pert", min = 1, mode = 2, max = 3 }', "the keys are low, mode, high"),
        ('{ dist = "pert", low = 1, mode = 4, high = 3 }', "`mode` from `low` to `high`"),
        ('{ dist = "norm", probs = [0.1, 0.9] }', "`values` must be given"),
        ('{ dist = "norm", probs = [0.1, 0.1], values = [1, 2] }', "all different"),
        ('{ dist = "norm", probs = [0.1, 0.9], values = [1] }', "length 2"),
        ('{ dist = "norm", quantiles = { "0.1" = 1 } }', "the keys are probs, values"),
        ('{ dist = "norm", probs = [0.1, 0.5, 0.9], values = [1, 2, 9] }', "nearest"),
        ("{ mixture = [1, 2] }", "`weights` must be given"),
        ("{ mixture = [1, 2], weights = [0.5, 0.6] }", "sum to 1"),
        ("{ mixture = [], weights = [] }", ""),
        ('{ mixture = [{ dits = "norm" }], weights = [1] }', "Did you mean 'dist'"),
        ('{ value = "3" }', "must be a number"),
        ("{ value = nan }", "finite"),
        ("{ values = [1, 2] }", "`probs` or `weights`"),
        ('{ values = ["a", "b"], probs = [0.4, 0.6] }', "labels take `weights`"),
        ('{ values = ["a", "a"], weights = [0.4, 0.6] }', "'a' is given 2 times"),
        ("{ values = [1, 2], weights = [40, 60] }", "sum to 1"),
        ("{ values = [1, 2], weights = [1] }", "2 weights"),
        ("{ values = [], weights = [] }", "a list of numbers"),
        ('{ dist = "norm", scal = 2 }', "Did you mean 'scale'"),
        ('{ dits = "norm", mean = 0, std = 1 }', "Did you mean 'dist'"),
        ('{ loc = 0, distribution = "norm" }', "Did you mean 'dist'"),
        ('{ dist = "norm", loc = "1" }', "must be a number"),
        ('{ dist = "norm", scale = -1 }', ""),
        ('{ dist = "norm", loc = [1, 2] }', ""),
        ("{ dist = 3 }", "must be text"),
        ("{ probs = [0.1, 0.9], value = [1, 2] }", "Did you mean 'values'"),
        ("{ probs = [0.1, 0.9] }", "`values` must be given"),
        ("{ probs = [0.1, 0.9], values = [1, true] }", "numbers only"),
        ("{ probs = [0.1, 0.9], values = [1, 2], support = [0] }", "length 2"),
        ("{ mean = 0, std = 1 }", "does not settle"),
        ("{ mean = 0, std = 1, skew = 0, kurtosis = 3 }", "Did you mean 'excess_kurtosis'"),
        ('{ data = "weather.csv", colum = "wind" }', "Did you mean 'column'"),
        ('{ data = "weather.csv", column = "wnd" }', "Did you mean .wind"),
        ('{ data = "weather.csv", column = "wind", header = 0 }', "a line number, from 1"),
        ('{ data = "weather.csv", column = "wind", decimal = ";" }', "must be one of"),
        ('{ data = "weather.csv", column = "wind", missing = [[1]] }', "numbers and words"),
        ('{ data = "weather.csv", column = "wind", sheet = "a" }', "has no sheets"),
        ('{ data = "weather.csv", column = "day" }', "holds text"),
        ('{ data = "gone.csv", column = "wind" }', "cannot read .*gone.csv"),
        ('{ speed = { dist = "norm" } }', "dot needs quotation marks"),
        ("5", "in braces"),
    ],
)
def test_a_bad_variable_is_named(load, entry, message):
    with pytest.raises(ValueError, match=f"model.toml: variable 'c': .*{message}"):
        load(f"{TWO}c = {entry}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO.replace("variables", "variable"), "Did you mean 'variables'"),
        ("[variables]", "1 to 20,000"),
        ('kind = "spearmann"\n' + TWO, "Did you mean 'spearman'"),
        ('repair = "no"\n' + TWO, "true or false"),
        ('df = "fit"\n' + TWO, "`df` must be a number"),
        ("df = 0\n" + TWO, "df"),
        (TWO + "df = 4", "top of the file"),
        (TWO + "repair = true", "top of the file"),
        (TWO + "[correlation]\nrepair = true", "top of the file"),
        (TWO + "[correlation]\npair = []", "Did you mean 'pairs'"),
        (TWO + "[correlation]\npairs = []\nmatrix = []", "give one of"),
        (TWO + '[correlation]\npairs = ["a", "b", 0.3]', "list of lists"),
        (TWO + '[correlation]\npairs = [["A", "b", 0.3]]', "Did you mean 'a'"),
        (TWO + '[correlation]\npairs = [["a", "b", nan]]', "from -1 to 1"),
        (TWO + '[correlation]\npairs = [["a", "b", 0.3], ["b", "a", 0.4]]', "both 0.3 and 0.4"),
        (TWO + "[correlation]\nmatrix = [[1, 0.3], [1]]", "for 'b' has 1 entries"),
        (TWO + "c = { dist = norm }", "line 4.*needs quotation marks"),
        (TWO + 'c = { dist = "norm", loc = 0,5 }', "decimals with a point"),
        ("repair = True\n" + TWO, "lower case"),
        ("repair =\xa0true\n" + TWO, "non-breaking"),
        (TWO + 'wind speed = { dist = "norm" }', "Quote such a name"),
        (TWO + r'c = { data = "C:\data.csv" }', "write /"),
    ],
)
def test_a_bad_model_is_explained(load, text, message):
    with pytest.raises(ValueError, match=f"model.toml: .*{message}"):
        load(text)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "a = " + "[" * 10**6, "nested over 16"),
        (lambda: "a = " + "{b = " * 10**5, "nested over 16"),
        (lambda: '"a".' * 10**5 + "a = 1", "nested over 16"),
        (lambda: 'a = "' + '\\"' * 10**5, "not valid TOML"),
        (lambda: "#" * (16 * 2**20 + 1), "limit is 16 MiB"),
    ],
)
def test_a_model_that_would_stall_the_parser_is_refused(load, make, message):
    with pytest.raises(ValueError, match=message):
        load(make())


def test_brackets_in_names_and_comments_are_not_nesting(load):
    name = "[" * 20 + "a." * 20
    assert load(f"variables.'{name}' = {{ dist = 'norm' }} # {name}").names == (name,)
