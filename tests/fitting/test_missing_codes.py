"""Codes for a missing value are told from true masses and long tails."""

import numpy as np
import pytest

from jaxpoly._errors import JaxpolyWarning
from jaxpoly._fitting.data.missing_codes import missing_codes, warn_of_missing_codes

RNG = np.random.default_rng(0)
TEMPERATURE = RNG.normal(10, 6, 200).round(1)
FLOW = RNG.lognormal(7, 1, 200).round()
ANSWERS = RNG.integers(1, 6, 200)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (TEMPERATURE, [-999]),
        (TEMPERATURE, [-99.9]),
        (TEMPERATURE, [-9999, -999, 999.9]),
        (TEMPERATURE, [-32768]),
        (TEMPERATURE, [-1234]),
        (TEMPERATURE, [1e20]),
        (FLOW, [-99]),
        (FLOW, [-1]),
        (FLOW, [999999]),
        (ANSWERS, [97, 98, 99]),
        (ANSWERS, [-9]),
    ],
)
def test_repeated_codes_are_found(values, codes):
    assert missing_codes(np.r_[values, codes, codes, np.nan]) == codes


def test_one_customary_code_is_enough():
    with pytest.warns(JaxpolyWarning, match="Column 't' has -99.9 in 1 of 201 .*--missing -99.9`"):
        warn_of_missing_codes(np.r_[TEMPERATURE, -99.9].astype(float), "Column 't'")


@pytest.mark.parametrize(
    "values",
    [
        np.r_[np.zeros(50), 1e5 + TEMPERATURE],
        np.r_[FLOW, np.full(5, 2.5e6)],
        np.minimum(FLOW, 999),
        np.minimum(FLOW, 9999),
        np.r_[FLOW, 1234567],
        ANSWERS - 2,
        np.array([0, 0, 99, 99]),
        np.array([-999.0, -999.0]),
        np.array([]),
    ],
)
def test_masses_at_zero_or_a_cap_and_lone_extremes_are_data(values):
    assert missing_codes(values) == []


def test_ordinary_samples_raise_no_alarm():
    rng = np.random.default_rng(1)
    for n in np.repeat([10, 30, 300], 100):
        for values in rng.poisson(95, n), rng.normal(0, 50, n), rng.lognormal(3, 1, n):
            assert missing_codes(values.round()) == []
