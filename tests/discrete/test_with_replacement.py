import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc.discrete import short_rows, sum_tree, tokens
from jaxmc.discrete.settings import Settings
from jaxmc.noise import counters
from tests import laws

KEY = jax.random.key(0)
INF, NAN = np.inf, np.nan


def draw(logits, count, **options):
    """`[count, rows]` draws, through the tree over all classes."""
    shape = (count, *np.shape(logits)[:-1])
    return np.asarray(jaxmc.categorical(KEY, logits, shape=shape, **options))


def draw_by_blocks(logits, count, **options):
    """One draw from each copy of a row, which opens one block of a long row."""
    return np.asarray(jaxmc.categorical(KEY, np.tile(logits, (count, 1)), **options))


@pytest.mark.parametrize("masked", [0, 16])
def test_law_of_extreme_rows_with_a_temperature_each(masked):
    rows = [
        ([0.3, -1, 2, 0, 1], 1, special.softmax([0.3, -1, 2, 0, 1])),
        ([0.3, -1, 2, 0, 1], 2.5, special.softmax(np.array([0.3, -1, 2, 0, 1]) / 2.5)),
        ([1e7, 1e7, -INF, 0, -INF], 1, [1, 1, 0, 0, 0]),
        ([-1e7, -INF, -INF, -1e7 + 1, -1e9], 1, [1, 0, 0, np.e, 0]),
        ([3e38, -3e38, 3e38, 0, 0], 1, [1, 0, 1, 0, 0]),
        ([INF, 5, -INF, INF, 1e30], 1, [1, 0, 0, 1, 0]),
        ([7, -INF, 0, -90, np.finfo("f4").min], INF, [1, 0, 1, 1, 0]),
        ([1, 1, 0, 0, 0], 1e-30, [1, 1, 0, 0, 0]),
    ]
    logits, temperature, expected = (np.array(column, "f4") for column in zip(*rows, strict=True))
    logits = np.pad(logits, ((0, 0), (0, masked)), constant_values=-INF)
    for drawn, law in zip(draw(logits, 50_000, temperature=temperature).T, expected, strict=True):
        laws.assert_frequencies(drawn, law)


@pytest.mark.optimised
def test_law_of_rows_drawn_by_blocks():
    logits = np.random.default_rng(0).normal(0, 1, 333).astype("f4")
    logits[5:70], logits[-1] = -INF, 2
    drawn = draw_by_blocks(logits, 30_000, temperature=0.7)
    laws.assert_frequencies(drawn, special.softmax(logits / 0.7))


def test_equal_logits_in_bfloat16():
    logits = np.zeros(1000, jnp.bfloat16)
    for drawn in draw(logits, 100_000), draw_by_blocks(logits, 20_000):
        laws.assert_mean(drawn, 499.5)
        laws.assert_frequencies(drawn, np.ones(1000))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64", "int32"])
def test_a_long_light_tail_in_every_dtype(dtype):
    places = np.array([0, 70_001, 131_071])
    logits = np.full((3, 131_072), -17, jnp.dtype(dtype))
    logits[np.arange(3), places] = 0
    with jax.enable_x64(dtype == "float64"):
        laws.assert_mean(draw(logits, 200_000) != places, 1 - 1 / (1 + 131_071 * np.exp(-17)))


def test_classes_far_below_float32_resolution():
    places = np.array([0, 262_144])
    logits = np.full((2, 262_145), -20.5, "f4")
    logits[np.arange(2), places] = 0
    drawn = draw(logits, 2_000_000)
    laws.assert_mean(drawn != places, 3.276e-4)
    laws.assert_frequencies((drawn[drawn[:, 0] != 0, 0] - 1) // 32_768, np.ones(8))


@pytest.mark.parametrize("masked", [0, 16])
def test_a_class_of_probability_1e_minus_14_has_its_share_of_the_uniform(monkeypatch, masked):
    # No sample is large enough to show this, so the uniforms are set around the class's share.
    points = jnp.array([[0.999, 1.001]]) * float(np.exp(-32))
    for module in short_rows, sum_tree:
        monkeypatch.setattr(
            module, "uniform_at", lambda _, __, fork, ___: jnp.where(fork, 1, points)
        )
    logits = np.array([[0, -32] + [-INF] * masked], "f4")
    arguments = np.zeros((1, 1, 2), "u4"), logits, Settings(np.ones((1, 1), "f4"))
    assert jax.jit(lambda *x: tokens.draw(False, *x, counters((1, 2))))(*arguments)[0].tolist() == [
        [[1, 0]]
    ]


def test_ten_million_classes_and_one():
    logits = np.full(10_000_000, -INF, "f2")
    logits[9_999_998] = -3
    assert jaxmc.categorical(KEY, logits) == 9_999_998
    assert jaxmc.categorical(KEY, jnp.array([-5.0])) == 0


def test_large_integers_keep_their_differences():
    logits = np.array([2**31 - 1, 2**31 - 2, -(2**31)], np.int32)
    laws.assert_frequencies(draw(logits, 20_000), [np.e, 1, 0])


@pytest.mark.parametrize("classes", [5, 1001])
def test_bad_rows_harm_no_others(classes):
    logits = np.random.default_rng(0).normal(size=(64, classes)).astype("f4")
    temperature = np.ones(64, "f4")
    clean = np.asarray(jaxmc.categorical(KEY, logits, temperature=temperature))
    logits[0] = logits[4] = -INF
    logits[1, 0] = logits[2, -1] = logits[3, classes // 2] = logits[4, 1] = NAN
    temperature[5:7] = -1, NAN
    logits[7, -1] = logits[8, 2] = INF
    with pytest.raises(jaxmc.SamplingError, match=r"6 of 64 rows, first at \[1\].*NaN") as caught:
        jaxmc.categorical(KEY, logits, temperature=temperature)
    np.testing.assert_array_equal(caught.value.result, [-1] * 7 + [classes - 1, 2, *clean[9:]])


def test_a_row_without_mass_is_an_error_outside_jit_only():
    logits = jnp.full(3, -INF)
    with pytest.raises(jaxmc.SamplingError, match="Every logit is -inf") as caught:
        jaxmc.categorical(KEY, logits)
    assert caught.value.status == jaxmc.Status.ZERO_MASS
    assert jaxmc.categorical(KEY, logits, throw=False) == -1
    assert jax.jit(jaxmc.categorical)(KEY, logits) == -1


def test_cold_half_precision_gives_the_argmax():
    assert (draw(np.array([10, 20], "f2"), 1000, temperature=1e-4) == 1).all()


@pytest.mark.parametrize("classes", [5, 1001])
def test_temperature_zero_is_argmax_with_its_ties(classes):
    logits = np.random.default_rng(0).normal(size=(64, classes)).round(0).astype("f4")
    logits[0] *= 1e-30
    logits[1] *= 1e37
    logits[2, :3] = -INF
    drawn = jaxmc.categorical(KEY, logits, temperature=np.zeros(64, "f4"))
    np.testing.assert_array_equal(drawn, logits.argmax(-1))


@pytest.mark.parametrize(
    ("sizes", "axis", "shape"),
    [((3, 2, 4), 0, None), ((2, 3, 1), -2, (5, 2, 4)), ((1, 2, 3), 2, (4, 2)), ((0, 3), -1, None)],
)
def test_axis_and_shape_follow_jax(sizes, axis, shape):
    # Each row has a sure winner, so the two must agree draw for draw.
    logits = 1000 * np.random.default_rng(0).permutation(np.prod(sizes)).reshape(sizes).astype("f4")
    ours = jaxmc.categorical(KEY, logits, axis, shape)
    np.testing.assert_array_equal(
        ours, jax.random.categorical(KEY, logits, axis, shape), strict=True
    )


def test_draws_along_broadcast_axes_are_independent():
    drawn = np.asarray(jaxmc.categorical(KEY, jnp.zeros((2, 1, 3)), shape=(20_000, 2, 2)))
    laws.assert_frequencies(drawn.reshape(-1, 4) @ 3 ** np.arange(4), np.ones(81))


def test_vmap_gives_the_draws_of_separate_calls():
    logits = np.random.default_rng(0).normal(size=(2, 1001)).astype("f4")
    keys = jax.random.split(jax.random.PRNGKey(0), 40)
    separate = np.array([[jaxmc.categorical(key, row) for key in keys] for row in logits])
    over_keys = jax.vmap(jaxmc.categorical, (0, None))
    np.testing.assert_array_equal(jax.vmap(over_keys, (None, 0))(keys, logits), separate)
    nested = jax.vmap(over_keys, (0, None))(keys.reshape(5, 8, 2), logits[0])
    np.testing.assert_array_equal(nested.ravel(), separate[0])


def test_keys_that_share_a_row_do_not_each_read_it():
    keys = jax.random.split(KEY, 10_000)
    over_keys = jax.jit(jax.vmap(jaxmc.categorical, (0, None)))
    memory = over_keys.lower(keys, jnp.zeros(65_536)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * (8 * 65_536 + 16 * 10_000)


def test_works_inside_grad():
    def loss(logits):
        return logits[jaxmc.categorical(KEY, logits, temperature=logits[0])]

    np.testing.assert_array_equal(jax.grad(loss)(jnp.array([1.0, 99.0])), [0, 1])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, np.zeros(3)), {}, "must be a key"),
        ((KEY, 1.0), {}, "scalar"),
        ((KEY, np.zeros((2, 0))), {}, "empty"),
        ((KEY, np.zeros(2, "c8")), {}, "real"),
        ((KEY, np.zeros(3), 1), {}, "out of range"),
        ((KEY, np.zeros((2, 3))), {"shape": (5,)}, "does not broadcast to shape"),
        ((KEY, np.zeros((2, 3))), {"temperature": np.ones(3)}, "one for each row"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.categorical(*arguments, **options)
