"""The reading of a linear mixed model, in each of its spellings, against the program as written."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample

import jaxmc
from jaxmc.envelopes.bids import Request
from jaxmc.envelopes.latent.effects import method, model
from jaxmc.measures.product import flatten
from jaxmc.structure.evaluation import Outer
from jaxmc.structure.split import unflatten
from jaxmc.tracing import on_host
from jaxmc.tracing.problem import Problem

pytestmark = pytest.mark.usefixtures("lenient")

ROWS, LEVELS, PARENTS = 700, 260, 7
RNG = np.random.default_rng(0)
GROUP, OTHER = RNG.integers(0, LEVELS - 3, ROWS), RNG.integers(0, PARENTS, ROWS)
T, Y, WEIGHTS = RNG.normal(1, 1, ROWS), RNG.normal(size=ROWS), RNG.uniform(0.5, 2, ROWS)


def scale(name, *shape):
    return sample(name, dist.HalfNormal(1.0).expand(shape))


def normal(name, *shape):
    return sample(name, dist.Normal(0.0, 2.0).expand(shape))


def observe(mean, weights=1.0):
    sample("y", dist.Normal(mean + normal("slope") * T, scale("noise") / weights), obs=Y)


def centred_covariance():
    scales = scale("scales", 2)
    covariance = jnp.outer(scales, scales) * sample("rho", dist.LKJ(2, 2.0))
    with plate("levels", LEVELS):
        u = sample("u", dist.MultivariateNormal(jnp.array([0.5, -1.0]), covariance))
    observe(u[GROUP, 0] + u[GROUP, 1] * T)


def centred_root():
    root = scale("scales", 2)[:, None] * sample("rho", dist.LKJCholesky(2, 0.7))
    u = sample("u", dist.MultivariateNormal(normal("mean", 2), scale_tril=root).expand([LEVELS]))
    observe(u[GROUP, 0] + u[GROUP, 1] * T)


def non_centred_root():
    u = jnp.diag(scale("scales", 2)) @ sample("rho", dist.LKJCholesky(2)) @ normal("z", 2, LEVELS)
    observe((u.T[GROUP] * np.c_[np.ones(ROWS), T]).sum(1))


def by_hand():
    rho, z0, z1 = sample("rho", dist.Uniform(-1, 1)), normal("z0", LEVELS), normal("z1", LEVELS)
    slopes = scale("b") * (rho * z0 + jnp.sqrt(1 - rho**2) * z1)
    observe(scale("a") * z0[GROUP] + slopes[GROUP] * T)


def nested_centred():
    parents = sample("parents", dist.Normal(normal("mean"), scale("a")).expand([PARENTS]))
    observe(sample("u", dist.Normal(parents[np.arange(LEVELS) % PARENTS], scale("b")))[GROUP])


def crossed_and_weighted():
    first = sample("u", dist.Normal(0, sample("a", dist.Gamma(2, 1)) ** -0.5).expand([LEVELS]))
    observe(first[GROUP] + jnp.exp(normal("b")) * normal("z", PARENTS)[OTHER], WEIGHTS)


def known_noise_and_a_mask():
    u = sample("u", dist.Normal(normal("mean"), scale("a")).expand([LEVELS]))
    sample("y", dist.Normal(u[GROUP], WEIGHTS).mask(T > 0), obs=Y)


def two_levels_in_a_row():
    z = normal("z", LEVELS)
    observe(scale("a") * (z[GROUP] - z[GROUP[::-1]]))


def read(program):
    """Whether each check holds, and the log density as read and as written, at a random point."""
    problem = Problem.of(jaxmc.from_numpyro(program), "")
    inside = method.bid(Request(problem, 1000, 10**6)).method.inside
    structure = inside.grouping.expansion.structure
    leaves, tree = jax.tree.flatten(problem)
    x = np.random.default_rng(1).uniform(0.3, 0.9, problem.base.size).astype(np.float32)

    def both(x, *leaves):
        problem = jax.tree.unflatten(tree, leaves)
        found, theta = model.of(inside.grouping, inside.layout, problem), x[np.r_[structure.outer]]
        outer, point = Outer(list(theta), list(jnp.log(theta))), unflatten(problem, x)
        reading = found.log_density(outer, flatten(point)[np.r_[structure.inner]])
        return (
            found.soundness,
            reading,
            problem.log_density(point) + problem.base.log_density(point),
        )

    return on_host.run(both, list(map(jax.typeof, (x, *leaves))), (x, *leaves))


@pytest.mark.parametrize(
    "program",
    [
        centred_covariance,
        centred_root,
        pytest.param(non_centred_root, marks=pytest.mark.portable),
        by_hand,
        nested_centred,
        crossed_and_weighted,
        known_noise_and_a_mask,
    ],
)
def test_the_reading_is_the_program(program):
    soundness, reading, written = read(program)
    assert all(soundness)
    np.testing.assert_allclose(reading, written, rtol=1e-5)


def test_a_row_that_reads_two_levels_fails_its_check():
    assert not read(two_levels_in_a_row)[0].single


def test_a_three_by_three_covariance_is_refused_at_once():
    def program():
        root = scale("scales", 3)[:, None] * sample("rho", dist.LKJCholesky(3))
        observe(((normal("z", 20, 3) @ root.T)[GROUP % 20] * np.vander(T, 3)).sum(1))

    with pytest.raises(jaxmc.SamplingError, match=r"it has 7 variances.* the limit is 4"):
        jaxmc.sample(jax.random.key(0), jaxmc.from_numpyro(program), (1000,))


def two_factors(first, second):
    def program():
        u, v = scale("a") * normal("u", first.max() + 1), scale("b") * normal("v", second.max() + 1)
        observe(u[first] + v[second])

    return jaxmc.from_numpyro(program)


def test_two_large_factors_must_be_nested():
    first = np.arange(ROWS) % 600
    assert "Obstacles" not in jaxmc.explain(two_factors(first, first // 2))
    with pytest.raises(jaxmc.SamplingError, match=r"crossed factors.* limit is about 10 million"):
        jaxmc.sample(jax.random.key(0), two_factors(first, GROUP), (1000,))


def test_a_small_model_stays_with_one_dense_solve():
    assert "for each level" not in jaxmc.explain(two_factors(GROUP % 20, OTHER))
