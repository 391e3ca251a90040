"""One short use of each thing that leans on another library.

`make test-lowest` and `make test-newest` run it at both ends of the allowed versions.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp
from jaxpoly._cli.main import main

N = 4096
RHO_Z = np.log1p(0.5 * np.expm1(0.25)) / 0.25  # gives two lognorm(0.5) a correlation of 0.5


@pytest.fixture(scope="module")
def pair():
    with jax.enable_x64():
        return jp.RandomVector({"a": stats.lognorm(0.5), "b": stats.lognorm(0.5)}, 0.5)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    wind = 4 * rng.weibull(2, 300)
    return pd.DataFrame({"wind": wind, "calls": rng.poisson(wind)})


@pytest.mark.parametrize(
    ("given", "twin"),
    [
        (stats.gamma(2), stats.gamma(2)),
        (stats.poisson(3), stats.poisson(3)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
    ],
)
def test_scipy_distributions_keep_their_quantiles(given, twin):
    p = np.array([0.01, 0.3, 0.99])
    assert_allclose(jp.marginal(given).icdf(p), twin.ppf(p), rtol=1e-8)


def test_the_density_is_that_of_a_lognormal_pair(pair):
    x = np.array([0.7, 1.9])
    logs = stats.multivariate_normal(cov=0.25 * np.array([[1, RHO_Z], [RHO_Z, 1]]))
    assert_allclose(pair.log_prob(x), logs.logpdf(np.log(x)) - np.log(x).sum(), atol=1e-6)


def test_a_sharded_run_equals_a_plain_one(pair):
    sharding = NamedSharding(jax.make_mesh((1,), ("rows",)), PartitionSpec("rows"))
    assert_array_equal(pair.sample(0, N, sharding=sharding), pair.sample(0, N))
    mean, stderr = pair.expect(jnp.sum, 0, N, sharding=sharding)
    assert abs(mean - 2 * np.exp(0.125)) < 4 * stderr


def test_sobol_points_give_the_mean(pair):
    mean, stderr = pair.expect(jnp.sum, 0, N, method="sobol")
    assert abs(mean - 2 * np.exp(0.125)) < 4 * stderr


@pytest.mark.run_bound
def test_the_gradient_of_a_matched_correlation():
    def normal_corr(rho):
        return jp.normal_corr([jp.families.LogNormal(0, 1)] * 2, rho)[0, 1]

    slope = jax.jit(jax.grad(normal_corr))(0.5)
    assert_allclose(slope, np.expm1(1) / (1 + 0.5 * np.expm1(1)), rtol=1e-6)


def test_an_unattainable_target_is_repaired_to_its_bound():
    with pytest.warns(jp.JaxpolyWarning):
        rv = jp.RandomVector([stats.lognorm(1)] * 2, -0.9, repair=True)
    assert_allclose(rv.corr[0, 1], -np.exp(-1), atol=1e-5)


def test_numpyro_distributions_go_in_and_come_out(pair):
    import numpyro.distributions as dist

    assert_allclose(jp.marginal(dist.LogNormal(0.0, 0.5)).mean, np.exp(0.125), rtol=1e-7)
    x = np.array([0.7, 1.9])
    assert_allclose(pair.to_numpyro().log_prob(x), pair.log_prob(x), rtol=1e-12)


def test_a_frame_is_fitted_by_likelihood(frame):
    rv = jp.fit(frame, families={"wind": jp.families.Weibull})
    assert_allclose(rv.marginals[0].shape, stats.weibull_min.fit(frame.wind, floc=0)[0], rtol=1e-3)
    assert list(rv.to_frame(rv.sample(0, N))) == ["wind", "calls"]


def test_the_command_line_goes_from_a_workbook_to_parquet_and_a_picture(frame, tmp_path):
    import openpyxl

    data, model, rows, picture = (
        str(tmp_path / name) for name in ("data.xlsx", "model.json", "rows.parquet", "plot.png")
    )
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.to_numpy().tolist()]:
        book.active.append(row)
    book.save(data)
    assert main(["fit", data, "-o", model]) == 0
    assert main(["sample", model, "-n", str(N), "-o", rows]) == 0
    assert main(["check", model, "--plot", picture]) == 0
    assert_allclose(jp.load(model).corr, frame.corr(), atol=1e-5)
    assert_array_equal(pd.read_parquet(rows), jp.load(model).sample(0, N))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
