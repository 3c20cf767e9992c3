"""The estimators' errors and failures, and their life under `jit`, `vmap` and `shard_map`."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmc
from jaxmc import Box, Target, tuning
from tests import lowering

KEY = jax.random.key(0)
DRAWS = 200


def decay(x, rate):
    return -rate * x


def exponential(rate):
    return Target(decay, Box(0.0, np.inf), (rate,))


def log_z(rate):
    return jaxmc.log_normalizer(KEY, exponential(rate), DRAWS).value


def mean(rate, fn=lambda x: x, count=DRAWS):
    return jaxmc.expectation(KEY, exponential(rate), fn, count).value


def constant(rate):
    return mean(rate, lambda x: x < -1)


def entropy(rate):
    return jaxmc.entropy(KEY, exponential(rate), DRAWS).value


def traced_gradient(fn, *at):
    return jax.make_jaxpr(jax.grad(fn))(*at)


@pytest.mark.parametrize("estimate", [log_z, constant, entropy])
def test_a_failed_draw_raises_or_spoils_its_own_row_alone(estimate):
    with pytest.raises(jaxmc.SamplingError, match="UNBOUNDED"):
        jax.grad(estimate)(jnp.float32(0))
    rates = jnp.array([2.0, 0.0, np.nan])
    values, pullback = jax.vjp(jax.vmap(estimate), rates)
    tangents = jax.jvp(jax.vmap(estimate), (rates,), (jnp.ones(3),))[1]
    alone = jax.value_and_grad(estimate)(rates[0])
    for found, right in zip(
        (values, *pullback(jnp.ones(3)), tangents), (*alone, alone[1]), strict=True
    ):
        np.testing.assert_allclose(found, [right, np.nan, np.nan], rtol=1e-4)


def test_a_failed_row_that_the_loss_leaves_out_spoils_no_shared_gradient():
    def loss(rate):
        values = jax.vmap(log_z)(rate * jnp.array([1.0, 0.0, -1.0]))
        return jnp.where(jnp.isnan(values), 0.0, values).sum()

    assert jax.grad(loss)(jnp.float32(2)) == pytest.approx(jax.grad(log_z)(jnp.float32(2)))


def test_a_tangent_may_be_a_python_number():
    jaxpr = jax.make_jaxpr(lambda rate: jax.jvp(log_z, (rate,), (1.0,)))(2.0)
    assert "jaxmc_derivative" in str(jaxpr)


def test_without_throw_a_failure_is_nan():
    assert np.isnan(
        jaxmc.log_normalizer(KEY, exponential(jnp.float32(0)), DRAWS, throw=False)
    ).all()


def test_a_jump_in_fn_is_an_error_for_its_own_result_and_parameter_alone():
    def results(rate, level):
        return mean(rate, lambda x: {"tail": x**3 > level**3, "excess": jax.nn.relu(x - level)})

    at = jnp.float32(2), jnp.float32(0.5)
    tail = results(*at)["tail"]
    assert jax.grad(lambda a: results(at[0], a)["excess"])(at[1]) == pytest.approx(-tail)
    assert jax.grad(lambda rate: results(rate, at[1])["tail"])(at[0]) < 0
    with pytest.raises(TypeError, match="fn has a comparison"):
        jax.grad(lambda level: results(at[0], level)["tail"])(at[1])


def test_an_unused_result_cannot_spoil_a_gradient():
    def first(a):
        return mean(jnp.float32(2), lambda x: (a + x, jnp.sqrt(a * x)))[0]

    assert jax.grad(first)(0.0) == pytest.approx(1)


def test_a_curved_jump_in_the_density_is_an_error():
    def log_z(radius):
        target = Target(lambda x: jnp.where(x @ x < radius, 0.0, -1.0), Box(jnp.zeros(2), 5.0))
        return jaxmc.log_normalizer(KEY, target, 2, max_steps=30).value

    with pytest.raises(TypeError, match="log density has a comparison"):
        traced_gradient(log_z, 1.0)


def test_a_covariance_of_one_draw_is_an_error():
    with pytest.raises(TypeError, match="num_draws of 2"):
        traced_gradient(lambda rate: mean(rate, count=1), 2.0)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_a_second_derivative_is_an_error(outer, inner):
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.jit(outer(inner(log_z))).lower(jnp.float32(2))


def test_a_gradient_is_differentiable_in_what_the_target_does_not_see():
    def slope(weight):
        return jax.grad(lambda rate: weight**2 * log_z(rate))(jnp.float32(2))

    assert jax.grad(slope)(3.0) == pytest.approx(6 * slope(1.0))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda t: jaxmc.log_normalizer(KEY, t, 0), ValueError, "num_draws"),
        (lambda t: jaxmc.entropy(KEY, t, 1e3), TypeError, "num_draws"),
        (lambda t: jaxmc.entropy(0, t, 5), TypeError, "key"),
        (lambda t: jaxmc.entropy(KEY, decay, 5), TypeError, "Target"),
        (lambda t: jaxmc.expectation(KEY, t, 5, jnp.sin), TypeError, "fn must be a function"),
        (lambda t: jaxmc.expectation(KEY, t, lambda x: None, 5), TypeError, "real numbers"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call(exponential(2.0))


def test_eager_gradients_compile_once(compiles):
    jax.grad(entropy)(jnp.float32(2))
    rate = jnp.float32(3)
    compiles.clear()
    jax.grad(entropy)(rate)
    assert not compiles


def test_training_finds_the_maximum_likelihood_and_compiles_once(compiles, lenient):
    optimiser = optax.adam(0.03)

    def loss(log_rate, key):
        rate = jnp.exp(log_rate)
        return 0.25 * rate + jaxmc.log_normalizer(key, exponential(rate), DRAWS).value

    @jax.jit
    def step(log_rate, state, key):
        key, use = jax.random.split(key)
        update, state = optimiser.update(jax.grad(loss)(log_rate, use), state)
        return log_rate + update, state, key

    carry = jnp.zeros(()), optimiser.init(jnp.zeros(())), jax.random.PRNGKey(0)
    compiles.clear()
    for _ in range(300):
        carry = step(*carry)
    assert len(compiles) == 1
    assert np.exp(carry[0]) == pytest.approx(4, rel=0.15)


def test_memory_does_not_grow_with_draws_times_data():
    def loss(data):
        target = Target(lambda x: -jnp.log1p((x - data) ** 2).sum(), Box(-5.0, 5.0))
        return jaxmc.entropy(KEY, target, 100_000).value

    compiled = jax.jit(jax.grad(loss)).lower(jnp.zeros(10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40e6


def test_float64(x64):
    value, gradient = jax.value_and_grad(entropy)(2.0)
    assert value.dtype == gradient.dtype == np.float64
    assert value == pytest.approx(1 - np.log(2), abs=0.6) and gradient == pytest.approx(
        -0.5, abs=0.45
    )


def test_gradients_lower_for_accelerators():
    def loss(rate):
        return entropy(rate) + jaxmc.astar(KEY, exponential(rate), max_steps=30).value

    with tuning.use(tuning.ACCELERATOR):
        lowering.for_accelerators(jax.grad(loss), 2.0)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jaxmc
from jax.sharding import Mesh, PartitionSpec as P

def one(shared, own, key):
    target = jaxmc.Target(lambda x: -jax.nn.softplus(shared) * x, jaxmc.Box(0.0, 5.0))
    mean = jaxmc.expectation(key, target, lambda x: own * x, 4, max_steps=30).value
    return mean + jaxmc.astar(key, target, max_steps=30).value

keys, shared, own = jax.random.split(jax.random.key(0), 2), jnp.ones(()), jnp.array([1.0, 2.0])
plain = jax.vmap(one, (None, 0, 0))
mesh = Mesh(np.array(jax.devices()), "i")
sharded = jax.shard_map(plain, mesh=mesh, in_specs=(P(), P("i"), P("i")), out_specs=P("i"))

def derivatives(fn):
    total = lambda a, b: fn(a, b, keys).sum()
    tangent = jax.jvp(total, (shared, own), (jnp.ones(()), jnp.ones(2)))[1]
    return jnp.hstack([*jax.grad(total, (0, 1))(shared, own), tangent])

found, right = (jax.jit(derivatives, static_argnums=0)(fn) for fn in (sharded, plain))
np.testing.assert_allclose(found, right, rtol=1e-3, equal_nan=False)
np.testing.assert_allclose(found[:3].sum(), found[3], rtol=1e-3)
"""


def test_shard_map_sums_the_gradient_of_a_shared_parameter():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
