"""NumPyro's distributions whose stated support or density is not what they draw."""

import jax
import numpy as np
import numpyro.distributions as nd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions.transforms import AffineTransform
from scipy import stats

import jaxpoly as jp

P = np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])


def moved(base, loc, scale):
    return nd.TransformedDistribution(base, AffineTransform(loc, scale))


@pytest.mark.parametrize(
    ("theirs", "scipys"),
    [
        (moved(nd.HalfNormal(1.0), 5.0, 1.0), stats.halfnorm(5)),
        (moved(nd.Beta(5.0, 5.0), 1.0, 1.0), stats.beta(5, 5, 1)),
    ],
    ids=["half-normal", "beta"],
)
def test_a_transform_moves_the_support(theirs, scipys):
    marginal = jp.marginal(theirs)
    assert_allclose([*marginal.icdf(P), marginal.mean], [*scipys.ppf(P), scipys.mean()], rtol=1e-8)
    assert_allclose(marginal.support, scipys.support())


def test_a_traced_transform_may_mirror():
    def mean(shift):
        return jp.marginal(moved(nd.HalfNormal(1.0), shift, -shift)).mean

    expected = 1 - np.sqrt(2 / np.pi)
    assert_allclose(jax.jit(jax.value_and_grad(mean))(5.0), [5 * expected, expected], rtol=1e-7)


def test_a_subclass_is_checked_against_its_draws():
    class Shifted(nd.HalfNormal):
        def sample(self, key, sample_shape=()):
            return 0.2 + super().sample(key, sample_shape)

    with pytest.raises(ValueError, match="'load': The draws of NumPyro's Shifted differ"):
        jp.RandomVector({"load": Shifted(1.0)})


def test_a_density_that_does_not_integrate_to_one_is_refused():
    # The search for the mass finds only one of two peaks that are this narrow.
    peaks = nd.Normal(np.array([3.0, 777.7]), np.array([1.0, 1e-4]))
    with pytest.raises(ValueError, match="does not integrate to 1"):
        jp.marginal(nd.MixtureSameFamily(nd.Categorical(np.array([0.5, 0.5])), peaks))


def test_a_transformed_count_is_refused():
    with pytest.raises(TypeError, match="transformed discrete"):
        jp.marginal(moved(nd.Poisson(3.0), 0.0, 2.0))


def test_a_delta_is_a_constant():
    assert jp.marginal(nd.Delta(4.5)).support == (4.5, 4.5)


def test_a_power_tail_is_read_without_warnings():
    assert_allclose(jp.marginal(nd.Pareto(2.0, 3.0)).icdf(P), stats.pareto(3, scale=2).ppf(P))
