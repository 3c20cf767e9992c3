"""Library densities, unchanged, from end to end. `tests/bounds` checks their bounds one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as jstats
from numpyro.infer.util import potential_energy
from scipy import stats

import jaxmc
from tests import laws

KEY = jax.random.key(0)
LINE = jaxmc.Box(-np.inf, np.inf)

SCIPY = {
    "beta": (2.0, 3.0),
    "cauchy": (1.0, 2.0),
    "chi2": (4.0,),
    "expon": (1.0, 2.0),
    "gamma": (2.5, 0.0, 3.0),
    "gennorm": (1.5,),
    "gumbel_l": (1.0, 2.0),
    "gumbel_r": (1.0, 2.0),
    "laplace": (1.0, 2.0),
    "logistic": (1.0, 2.0),
    "norm": (100.0, 0.1),
    "pareto": (2.0,),
    "t": (3.0, 1.0, 2.0),
    "truncnorm": (-1.0, 2.0),
    "uniform": (1.0, 2.0),
}


@pytest.fixture(scope="module")
def scipy_draws():
    branches = [
        lambda x, name=name: getattr(jstats, name).logpdf(x, *SCIPY[name]) for name in SCIPY
    ]

    def draw(index):
        target = jaxmc.Target(lambda x: jax.lax.switch(index, branches, x), LINE)
        return jaxmc.sample(KEY, target, (20_000,))

    with jax.numpy_dtype_promotion("standard"):
        return jax.vmap(draw)(jnp.arange(len(SCIPY)))


@pytest.mark.parametrize(("row", "name"), list(enumerate(SCIPY)))
def test_scipy_logpdf_on_the_whole_line(scipy_draws, row, name):
    np.testing.assert_array_equal(scipy_draws.status[row], 0)
    laws.assert_cdf(scipy_draws.value[row], getattr(stats, name)(*SCIPY[name]).cdf)
    laws.assert_gumbel(scipy_draws.gumbel[row], 0.0)


def test_a_numpyro_mixture_of_multivariate_normals(lenient):
    means = jnp.array([[-4.0, 0.0], [3.0, 5.0]])
    covariances = jnp.array([[[1.0, 0.9], [0.9, 1.0]], [[0.5, -0.2], [-0.2, 2.0]]])
    mixture = dist.MixtureSameFamily(
        dist.Categorical(jnp.array([0.3, 0.7])), dist.MultivariateNormal(means, covariances)
    )
    draws = jaxmc.sample(
        KEY, jaxmc.Target(mixture.log_prob, jaxmc.Box(jnp.full(2, -np.inf), np.inf)), (50_000,)
    )
    laws.assert_mean(draws.value, [0.9, 3.5])
    laws.assert_gumbel(draws.gumbel, 0.0)


def test_a_numpyro_potential_in_unconstrained_coordinates(lenient):
    data = jnp.array([1.0, -2.0, 0.5, 3.0])

    def model():
        precision = numpyro.sample("precision", dist.Gamma(2.0, 1.0))
        numpyro.sample("data", dist.Normal(0.0, precision**-0.5), obs=data)

    target = jaxmc.Target(lambda z: -potential_energy(model, (), {}, z), {"precision": LINE})
    draws = jaxmc.sample(KEY, target, (20_000,))
    laws.assert_cdf(np.exp(draws.value["precision"]), stats.gamma(4, scale=1 / 8.125).cdf)
