"""Derivatives of a failure probability, against those of its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jaxpoly as jp


@pytest.fixture
def plane():
    return jp.RandomVector([stats.norm(), stats.norm()])


@pytest.mark.float32
def test_in_the_marginals_the_correlation_and_the_margin():
    def estimated(p):
        marginals = [jp.families.LogNormal(p[0], p[1]), jp.families.LogNormal(0.0, p[2])]
        rv = jp.RandomVector(marginals, p[3], kind="normal")
        found = rv.failure_probability(lambda x: x[0] - p[4] * x[1], 0)
        return found.mean, found.beta

    def exact(p):
        beta = (p[0] - jnp.log(p[4])) / jnp.sqrt(p[1] ** 2 + p[2] ** 2 - 2 * p[3] * p[1] * p[2])
        return ndtr(-beta), beta

    p = jnp.array([1.3, 0.15, 0.2, 0.25, 1.1])
    (of_mean, of_beta), wanted = jax.jacrev(estimated)(p), jax.jit(jax.jacfwd(exact))(p)
    np.testing.assert_allclose(of_mean, wanted[0], rtol=0.04)
    np.testing.assert_allclose(of_beta, wanted[1], rtol=3e-3)


def test_in_a_bound_of_the_support():
    """A score function would give 0 or the wrong sign: P(U > 0.999) = 1 - 0.999 / high."""

    def estimated(high):
        rv = jp.RandomVector([jp.families.Uniform(0.0, high), stats.norm()])
        return rv.failure_probability(lambda x: 0.999 - x[0], 0).mean

    assert jax.grad(estimated)(1.0) == pytest.approx(0.999, rel=0.04)


@pytest.mark.parametrize(
    ("margin", "exact", "within"),
    [
        (lambda c, x: jnp.max(c - x), lambda c: ndtr(-c) ** 2, 0.15),
        (lambda c, x: c**2 - x @ x, lambda c: jnp.exp(-(c**2) / 2), 0.1),
        (lambda c, x: jnp.exp(4 * x[0]) - jnp.exp(4 * c), ndtr, 0.04),
    ],
    ids=["corner", "circle", "steep and likely"],
)
def test_on_surfaces_that_are_not_planes(plane, margin, exact, within):
    found = jax.grad(lambda c: plane.failure_probability(lambda x: margin(c, x), 0).mean)(3.0)
    np.testing.assert_allclose(found, jax.jit(jax.grad(exact))(3.0), rtol=within)


def test_other_fields_do_not_pass_for_constants(plane):
    def stderr(c):
        return plane.failure_probability(lambda x: c - x[0], 0).stderr

    assert np.isnan(jax.grad(stderr)(3.0))


def test_a_step_in_the_margin_warns(plane):
    def mean(c):
        return plane.failure_probability(lambda x: jnp.where(x[1] > c, -1, c - x[0]), 0).mean

    with pytest.warns(jp.JaxpolyWarning, match="leaves out that part"):
        jax.grad(mean)(3.0)


def test_discrete_variables_are_refused():
    rv = jp.RandomVector([stats.poisson(2), stats.norm()])
    with pytest.raises(TypeError, match="point masses"):
        jax.grad(lambda c: rv.failure_probability(lambda x: c - x.sum(), 0).mean)(9.0)


@pytest.mark.parametrize(
    "transform",
    [jax.jit, lambda f: lambda c: jax.vmap(f)(jnp.array([c])), jax.hessian],
    ids=["jit", "vmap", "hessian"],
)
def test_other_transformations_are_refused(plane, transform):
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        transform(lambda c: plane.failure_probability(lambda x: c - x[0], 0).mean)(3.0)
