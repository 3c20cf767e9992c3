"""The first call's time follows the size of its program, so that size must not creep up."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc import problems

KEY = jax.random.key(0)


def equations(jaxpr):
    """As XLA sees them: a function counts once for each call."""
    eqns = getattr(jaxpr, "eqns", ())
    inner = (sum(map(equations, jax.tree.leaves(eqn.params))) for eqn in eqns)
    return sum(count or 1 for count in inner)


def robust_regression(key, x):
    target = jaxmc.Target(lambda w: -jnp.log1p((w * x - 1) ** 2).sum(), jaxmc.Normal(0.0, 2.0))
    return jaxmc.sample(key, target, (10_000,))


def many_clutter_posteriors(key, points):
    def draw(points):
        return jaxmc.astar(key, problems.clutter_target(points, bounds="auto"))

    return jax.vmap(draw)(points)


def logistic_regression(key, x):
    prior = jaxmc.Normal(jnp.zeros(x.shape[1]), 2.0)
    return jaxmc.sample(
        key, jaxmc.Target(lambda w: jax.nn.log_sigmoid(x @ w).sum(), prior), (4000,)
    )


def unknown_noise(key, x):
    base = jaxmc.Normal(jnp.zeros(x.shape[1]), 2.0), jaxmc.Box(0.0, 10.0)
    target = jaxmc.Target(lambda p: jax.scipy.stats.norm.logpdf(x @ p[0], 1.0, p[1]).sum(), base)
    return jaxmc.sample(key, target, (4000,))


@pytest.mark.parametrize(
    ("program", "shape", "most"),
    [
        (robust_regression, (50,), 5000),
        (many_clutter_posteriors, (1000, 6, 2), 5500),
        (logistic_regression, (500, 30), 6900),
        (unknown_noise, (500, 30), 5700),
    ],
)
def test_equations(program, shape, most):
    size = equations(jax.make_jaxpr(program)(KEY, jnp.ones(shape)).jaxpr)
    assert most / 2 < size <= most, "Shrink the program; or if it has shrunk, lower the limit."
