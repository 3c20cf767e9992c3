"""Networks that are bounded as wholes, against their values at many points of many boxes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import jaxmc
from jaxmc import bounds
from jaxmc.bounds import cost
from jaxmc.bounds.networks import finding
from jaxmc.envelopes.bids import Request
from jaxmc.samplers import searches
from jaxmc.tracing.hoisting import hoisted
from jaxmc.tracing.problem import Problem
from tests import laws
from tests.bounds import checks

pytestmark = pytest.mark.usefixtures("lenient")

WIDTH = 12
RNG = np.random.default_rng(0)
FIRST, SECOND, THIRD, BIAS, LAST = (
    (2 * RNG.normal(size=shape) / shape[0] ** 0.5).astype("f4")
    for shape in [(4, WIDTH), (WIDTH, WIDTH), (WIDTH, WIDTH), (WIDTH,), (WIDTH,)]
)
STATE = np.array([0.3, -1.2], "f4")


def perceptron(activation, scale=1.0):
    def score(x, state=STATE):
        hidden = activation(jnp.concatenate([state, 3 * x]) @ FIRST + BIAS)
        return activation(SECOND * scale @ hidden - BIAS) @ LAST / scale

    return score


def normalised(x):
    hidden = jnp.tanh(x @ FIRST[:2] + BIAS)
    centred = hidden - hidden.mean()
    return jax.nn.relu(centred / jnp.sqrt((centred**2).mean() + 1e-3) @ SECOND) @ LAST


def gated_and_residual(x):
    hidden = jnp.sin(jnp.exp(-x * x) @ FIRST[:2])
    hidden += jax.nn.sigmoid(hidden @ SECOND) * jnp.minimum(hidden @ THIRD, BIAS)
    return -((hidden @ SECOND - BIAS) ** 2).sum() - (x**2).sum()


def twins(x):
    trunk = jax.nn.relu(x @ FIRST[:2] + BIAS)
    both = jnp.abs(jnp.stack([trunk, trunk[::-1]]) @ THIRD).mean(0) @ LAST
    return jnp.minimum(both + trunk @ BIAS, perceptron(jax.nn.relu)(x))


def data_over_a_scalar(x):
    return jnp.tanh(BIAS / (2 + (jnp.tanh(x @ FIRST[:2]) ** 2).sum()) @ SECOND) @ LAST


def without_a_residual_link(x):
    weights = {"params": {"scale": LAST, "bias": BIAS}}
    return (linen.relu(linen.LayerNorm().apply(weights, x @ FIRST[2:])) @ BIAS[:, None])[0]


class Block(linen.Module):
    @linen.compact
    def __call__(self, x):
        hidden = linen.Dense(WIDTH)(x) + BIAS
        hidden += linen.Dense(WIDTH)(linen.relu(linen.LayerNorm()(hidden)))
        return linen.Dense(1)(hidden)[0]


def from_linen():
    weights = jax.jit(Block().init)(jax.random.key(0), STATE)
    return lambda x: Block().apply(weights, x)


def from_equinox():
    one, two = jax.random.split(jax.random.key(0))
    first, norm = eqx.nn.Linear(2, WIDTH, key=one), eqx.nn.LayerNorm(WIDTH)
    rest = eqx.nn.MLP(WIDTH, "scalar", WIDTH, 1, key=two)
    return lambda x: rest(norm(first(x)))


NETWORKS = {
    "relu": lambda: perceptron(jax.nn.relu),
    "tiny weights": lambda: perceptron(jax.nn.relu, 1e-30),
    "tanh": lambda: perceptron(jnp.tanh),
    "silu": lambda: perceptron(jax.nn.silu),
    "gelu": lambda: perceptron(jax.nn.gelu),
    "normalised": lambda: normalised,
    "gated and residual": lambda: gated_and_residual,
    "twins": lambda: twins,
    "data over a scalar": lambda: data_over_a_scalar,
    "linen": from_linen,
    "equinox": from_equinox,
}


@pytest.mark.optimised
@pytest.mark.parametrize("name", NETWORKS)
def test_sound_and_of_second_order(name):
    fn, boxes = NETWORKS[name](), checks.float_boxes((2,), count=1000)
    assert cost.has_network(fn, STATE)
    values, _, form = checks.assert_sound(fn, boxes, overflows=True)
    # With no tolerance, on the boxes where only rounding is left.
    low, high, _ = boxes
    small = (abs(np.stack([low, high])) < 3).all((0, 2)) & (high - low < 1e-3).all(1)
    assert (values.max(1) <= form.upper)[small].all() and (values.min(1) >= form.lower)[small].all()
    assert np.median((form.above - form.below)[small]) < 2e-3 * (1 + np.median(abs(values[small])))


def test_the_passes_are_tighter_than_the_rules_alone(monkeypatch):
    fn, centres = perceptron(jax.nn.relu), RNG.uniform(-1, 1, (200, 2)).astype("f4")

    def gap():
        form = checks.RUN(lambda c: bounds.enclose_sloped(fn, c - 0.2, c + 0.2), centres)
        return (form.above - form.below).mean()

    together = gap()
    monkeypatch.setattr(finding, "find", lambda *_: {})
    assert together < gap() / 2


@pytest.mark.parametrize("name", ["normalised", "linen", "equinox"])
def test_a_normalised_layer_is_bounded_on_any_box(name):
    fn = without_a_residual_link if name == "linen" else NETWORKS[name]()
    form = checks.RUN(lambda end: bounds.enclose_sloped(fn, -end, end), np.full((1, 2), 1e18, "f4"))
    assert -500 < form.lower[0] < form.upper[0] < 500


def test_a_regression_is_no_network():
    assert not cost.has_network(lambda x: BIAS @ jax.nn.softplus(x @ FIRST[:2]), STATE)


def test_the_states_products_are_hoisted():
    def score(x, encoder, state):
        code = jnp.tanh(state @ encoder) @ THIRD
        joined = jnp.concatenate([code[:1], x[:1], code[1:-2], x[1:]])
        return jnp.tanh(SECOND @ joined) @ LAST + jnp.tanh(joined @ THIRD) @ BIAS

    args = RNG.normal(size=(500, WIDTH)).astype("f4") / 20, RNG.normal(size=500).astype("f4")
    problem = Problem.of(jaxmc.Target(score, jaxmc.Box(-np.ones(2), 1.0), args), "")
    density = hoisted(problem.density, problem.base.example())
    assert density.operations < problem.density.operations / 5
    np.testing.assert_allclose(density(STATE), score(STATE, *args), rtol=1e-5)


@pytest.mark.parametrize("base", [jaxmc.Box, jaxmc.Normal])
def test_a_single_draw_from_a_network_on_a_box_is_a_search(base):
    target = jaxmc.Target(perceptron(jax.nn.relu), base(-np.ones(2), 1.0))
    bid = searches.bid(Request(Problem.of(target, ""), 1, 1000))
    assert (bid.method is not None) == (base is jaxmc.Box)


def test_one_draw_for_each_state_of_a_module_on_the_whole_plane():
    from flax import nnx  # Late, since flax lags behind the newest JAX, where CI collects this.

    rngs = nnx.Rngs(0)
    layers = nnx.Linear(3, WIDTH, rngs=rngs), nnx.LayerNorm(WIDTH, rngs=rngs), jax.nn.relu
    module = nnx.Sequential(*layers, nnx.Linear(WIDTH, 1, rngs=rngs))

    def log_density(x, module, state):
        return 2 * module(jnp.concatenate([state, x]))[0]

    def draw(key, state):
        target = jaxmc.Target(log_density, jaxmc.Normal(jnp.zeros(2), 1.0), (module, state))
        return jaxmc.astar(key, target, max_steps=500)

    states = jnp.tile(jnp.array([[0.5], [-1.0]]), (500, 1))
    draws = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), len(states)), states)
    assert draws.exact.all()
    axis = np.linspace(-6, 6, 301, dtype="f4")
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    heights = jax.jit(jax.vmap(lambda x, state: log_density(x, module, state), (0, None)))
    for row in 0, 1:
        masses = np.exp(heights(grid, states[row]) - (grid**2).sum(1) / 2) * 0.04**2 / (2 * np.pi)
        x = np.asarray(draws.value[row::2])
        laws.assert_mean(np.c_[x, x**2], masses @ np.c_[grid, grid**2] / masses.sum())
        laws.assert_mean(draws.gumbel[row::2], np.log(masses.sum()) + np.euler_gamma)
