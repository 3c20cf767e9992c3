"""Two approximate samplers, written as a config's own methods: `function(key, target, shape)`.

Both take a target over one `Normal` prior, and return bare values.
"""

import functools
import math

import jax
from jax import Array
from numpyro.infer import MCMC, NUTS

import jaxmc


def _from_prior(key: Array, target: jaxmc.Target, count: int) -> Array:
    return jaxmc.exponential_race(key, target.base, count)[1]


@functools.partial(jax.jit, static_argnames=("shape", "particles"))
def sir(key: Array, target: jaxmc.Target, shape: tuple, particles: int = 10_000) -> Array:
    """Sampling importance resampling: draws of the prior, chosen by their likelihoods."""
    prior_key, choice_key = jax.random.split(key)
    points = _from_prior(prior_key, target, particles)
    weights = jax.nn.softmax(jax.vmap(target.evaluate)(points))
    return jax.random.choice(choice_key, points, shape, p=weights)


@functools.partial(jax.jit, static_argnames=("shape", "warmup"))
def nuts(key: Array, target: jaxmc.Target, shape: tuple, warmup: int = 500) -> Array:
    """One chain of numpyro's NUTS, started at a draw of the prior."""

    def potential(x: Array) -> Array:
        return -target.evaluate(x) - target.base.log_density(x).sum()

    start_key, chain_key = jax.random.split(key)
    start = _from_prior(start_key, target, 1)[0]
    kernel = NUTS(potential_fn=potential)
    chain = MCMC(kernel, num_warmup=warmup, num_samples=math.prod(shape), progress_bar=False)
    chain.run(chain_key, init_params=start)
    return chain.get_samples().reshape(*shape, *start.shape)
