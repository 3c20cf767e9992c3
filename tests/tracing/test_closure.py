import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Target
from jaxmc.tracing.closure import Closure
from jaxmc.tracing.problem import Problem
from jaxmc.xla.lanes_last import lanes_last

X = jax.ShapeDtypeStruct((), np.float32)


def program(fn):
    return Closure.trace(fn, (X,), ())[0].program


def test_programs_compare_by_content():
    assert program(lambda x: jnp.logaddexp(x, 1.0)) == program(lambda x: jnp.logaddexp(x, 1.0))
    assert program(lambda x: jnp.logaddexp(x, 1.0)) != program(lambda x: jnp.logaddexp(x, 2.0))


def forward_rule(slope):
    fn = jax.custom_jvp(jnp.sin)
    fn.defjvps(lambda tangent, *_: slope * tangent)
    return lambda x: fn(x)


def backward_rule(slope):
    return jax.custom_gradient(lambda x: (x, lambda cotangent: slope * cotangent))


@pytest.mark.portable
@pytest.mark.parametrize("with_slope", [forward_rule, backward_rule])
def test_derivative_rules_compare_by_what_they_compute(with_slope):
    assert program(with_slope(2.0)) == program(with_slope(2.0))
    assert program(with_slope(2.0)) != program(with_slope(-2.0))


@pytest.mark.portable
@pytest.mark.parametrize("with_slope", [forward_rule, backward_rule])
def test_the_rules_inside_a_jitted_function_count(with_slope):
    one, same, other = (jax.jit(with_slope(slope)) for slope in (2.0, 2.0, -2.0))
    assert program(one) == program(one) == program(same) != program(other)


def test_a_jitted_function_shows_what_its_backward_rule_reads_today():
    slope = [2.0]
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, cotangent: (slope[0] * cotangent,))
    jitted = jax.jit(fn)
    before = program(jitted)
    slope[0] = -2.0
    assert program(jitted) != before


def test_a_jitted_function_shows_what_its_arrays_hold_today():
    scale, slopes = np.array(1, np.float32), np.ones(3, np.float32)
    steep = jax.custom_jvp(lambda x: x)
    steep.defjvps(lambda tangent, *_: slopes * tangent)
    jitted = jax.jit(lambda x: scale * steep(jnp.full(3, x)).sum())
    run = jax.jit(lambda closure: jax.value_and_grad(closure)(np.float32(1)))

    def today():
        return run(Closure.trace(jitted, (X,), ())[0])

    assert today() == (3, 3)
    scale[...] = 2
    assert today() == (6, 6)
    slopes[:] = 5
    assert today() == (6, 30)


def height(fn, *args):
    return Problem.of(Target(fn, Box(0.0, 1.0), args), "").log_density(jnp.float32(0.5))


def test_a_new_target_sees_what_its_function_reads_today():
    from flax import nnx  # Late, since flax lags behind the newest JAX, where CI collects this.

    class Shift(nnx.Module):
        def __init__(self):
            self.by = nnx.Param(jnp.zeros(()))

    settings, data, module = {"power": 1}, np.zeros(2, np.float32), Shift()

    def log_density(x):
        return x ** settings["power"] + (x * data).sum() + module.by[...]

    old = Problem.of(Target(log_density, Box(0.0, 1.0)), "")
    settings["power"], data[:], module.by[...] = 2, 3.0, jnp.float32(10)
    assert height(log_density) == 13.25
    assert old.log_density(jnp.float32(0.5)) == 0.5


def test_args_may_hold_functions_strings_and_settings():
    def log_density(x, options, dropout):
        assert options["name"] == "ramp"
        return dropout(options["link"](x) * jnp.ones(options["size"])).sum()

    options = {"name": "ramp", "link": jnp.square, "size": 3}
    assert height(log_density, options, eqx.nn.Dropout(inference=True)) == 0.75


def test_gradients_reach_a_module_in_the_args_of_a_jitted_target():
    network = eqx.nn.MLP(1, "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))

    @jax.jit
    def log_z(target):
        return jaxmc.log_normalizer(jax.random.key(0), target, 4000).value

    def exact(network):
        return jax.nn.logsumexp(jax.vmap(network)(jnp.linspace(-2, 2, 4001)[:, None]))

    def target(network):
        return Target(lambda x, network: network(x), Box(jnp.full(1, -2.0), 2.0), (network,))

    found, right = (eqx.filter_grad(f)(network) for f in (lambda n: log_z(target(n)), exact))
    chex.assert_trees_all_close(found, right, atol=0.03)


@pytest.mark.portable
def test_products_run_at_full_precision():
    inner = jax.jit(lambda w: jnp.einsum("ij,j", np.ones((3, 2), np.float32), w))
    problem = Problem.of(Target(lambda w: inner(w).sum() + w @ w, Box(jnp.zeros(2), 1.0)), "")
    text = jax.jit(jax.grad(problem.log_density)).lower(jnp.zeros(2)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_lanes_last_is_vmap(capsys):
    def fn(x, table):
        jax.debug.print("seen {}", x[0])
        mixed = jnp.concatenate([x, jnp.sin(x[::-1])]).reshape(2, 3)
        return jnp.logaddexp(mixed @ table, x.max()).sum(0), table[jnp.argmax(x)], table.sum()

    xs, table = np.random.default_rng(0).normal(size=(2, 20, 3)).astype(np.float32)
    ours, plain = (jax.jit(jax.vmap(f, (0, None)))(xs, table[:3]) for f in (lanes_last(fn), fn))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, plain)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("seen") == 40
