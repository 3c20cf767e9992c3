"""The samplers under `jit`, `vmap`, `scan`, `grad` and `export`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Normal, Target, tuning
from tests import cases, lowering

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 20)


def shifted(x, center):
    return -8 * ((x - center) ** 2).sum()


def draw_one(key, center):
    return jaxmc.astar(key, Target(shifted, Box(jnp.full(2, -5.0), 5.0), (center,)), max_steps=60)


def test_nested_vmaps_closures_and_scan_give_the_draws_of_a_loop():
    def closed(key, center):
        return jaxmc.astar(
            key, Target(lambda x: shifted(x, center), Box(jnp.full(2, -5.0), 5.0)), max_steps=60
        )

    centers = jnp.array([-2.0, 0.0, 3.0])
    nested = jax.jit(jax.vmap(jax.vmap(closed, (None, 0)), (0, None)))(KEYS, centers)
    for row, column in [(0, 0), (7, 1), (19, 2)]:
        single = draw_one(KEYS[row], centers[column])
        found = jax.tree.map(lambda leaf, at=(row, column): leaf[at], nested)
        chex.assert_trees_all_close(found, single, atol=1e-6)
    scanned = jax.lax.map(lambda key: draw_one(key, centers[1]), KEYS)
    np.testing.assert_allclose(scanned.value, nested.value[:, 1], atol=1e-6)


def test_both_kinds_of_key_give_the_same_draw():
    center = jnp.float32(1)
    chex.assert_trees_all_equal(draw_one(jax.random.PRNGKey(0), center), draw_one(KEY, center))


def test_an_empty_shape():
    assert jaxmc.astar(KEY, cases.clutter(2), (3, 0), max_steps=9).value.shape == (3, 0, 2)


@pytest.mark.portable
def test_new_data_does_not_recompile(compiles):
    def log_density(x, data):
        return -50 * ((x - data) ** 2).sum()

    def by_args(data):
        return jaxmc.astar(KEY, Target(log_density, Normal(0.0, 9.0), (data,)), max_steps=30)

    def by_closure(data):
        target = Target(lambda x: log_density(x, data), Normal(0.0, 9.0))
        return jaxmc.astar(KEY, target, max_steps=30)

    ones, twos = jnp.ones(3), 2 * jnp.ones(3)
    by_closure(ones), by_args(ones)
    before = len(compiles)
    second = by_args(twos)
    third = by_closure(twos)
    assert len(compiles) == before
    assert second.value == third.value == pytest.approx(2, abs=0.3)


def test_programs_that_differ_in_a_constant_are_told_apart():
    def draw(center):
        inner = jax.jit(lambda x: -50 * ((x - np.full(2, center, np.float32)) ** 2).sum())
        return jaxmc.astar(KEY, Target(inner, Box(0.0, 4.0)), max_steps=30).value

    assert [round(float(draw(center))) for center in (1, 3)] == [1, 3]


def test_a_target_is_a_pytree_even_with_a_callable_pytree():
    def target(center):
        return Target(jax.tree_util.Partial(shifted, center=center), Box(-5.0, 5.0))

    targets = jax.vmap(target)(jnp.array([-3.0, 3.0]))
    draws = jax.vmap(lambda target: jaxmc.astar(KEY, target, max_steps=30))(targets)
    np.testing.assert_allclose(draws.value, [-3, 3], atol=1)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.portable
def test_a_gradient_through_a_gumbel_is_an_error(wrap):
    with pytest.raises(TypeError, match=r"expectation.*stop_gradient"):
        jax.grad(wrap(lambda c: draw_one(KEY, c).gumbel))(jnp.float32(1))


def test_a_forward_derivative_through_a_gumbel_is_never_a_silent_zero():
    def total(center):
        return draw_one(KEY, center).gumbel

    with pytest.raises(TypeError, match="expectation"):
        jax.jit(jax.jacfwd(total))(jnp.float32(1))
    with pytest.warns(RuntimeWarning, match="expectation"):
        assert np.isnan(jax.jacfwd(total)(jnp.float32(1)))


@pytest.mark.parametrize("derivative", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))])
def test_stop_gradient_on_a_draw_works(derivative):
    def loss(center):
        return center * jax.lax.stop_gradient(draw_one(KEY, center).value[0])

    center = jnp.float32(1)
    assert derivative(loss)(center) == pytest.approx(float(draw_one(KEY, center).value[0]))


SAMPLERS = {
    "astar": jaxmc.astar,
    "fixed_depth": lambda key, target: jaxmc.astar_fixed_depth(key, target, depth=40, width=2),
    "sample": lambda key, target: jaxmc.sample(key, target, (300,), max_regions=256),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_accelerator_s_tuning_lowers_for_it_and_gives_the_same_draws(name):
    def batched():
        return jax.jit(jax.vmap(lambda key: tuple(SAMPLERS[name](key, cases.clutter(2)))))

    with tuning.use(tuning.ACCELERATOR):
        function = batched()
        lowering.for_accelerators(function, KEYS)
        value, *_ = function(KEYS)
    np.testing.assert_allclose(value, batched()(KEYS)[0], atol=1e-5)
