"""Truncated and coupled draws, against sorting."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from scipy import stats

import jaxmc
from tests import laws
from tests.discrete import sorting

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 3000)
SHORT, LONG = (7, "float32"), (4099, "bfloat16")


def draw(key, logits, settings, coupled=False):
    return jaxmc.categorical(key, logits, **settings, coupled=coupled)


@functools.cache
def mapped(axes, coupled):
    return jax.jit(jax.vmap(functools.partial(draw, coupled=coupled), axes))


def by_row(logits, settings, coupled):
    """A key for each row, as a server has."""
    return np.asarray(mapped(0, coupled)(KEYS[: len(logits)], logits, settings))


def noisy_argmax(keys, log_probs):
    classes = np.arange(log_probs.shape[-1])
    return (log_probs + np.asarray(jax.vmap(jaxmc.coupled_noise, (0, None))(keys, classes))).argmax(
        -1
    )


@pytest.mark.parametrize("size", [SHORT, LONG])
def test_law_of_every_combination(size):
    # 164 tests of frequencies in all: a false alarm for fewer than 1 seed in 600.
    logits, settings, expected = sorting.combinations(*size)
    drawn = np.asarray(mapped((0, None, None), False)(KEYS, logits, settings))
    for column, law in zip(drawn.T, np.exp(expected), strict=True):
        assert law[column].all()
        if 1 - law.max() > 0.01:
            # Thirty groups of about equal mass, by rank, so that a wrong cutoff shows.
            order = np.argsort(-law, kind="stable")
            groups = (30 * (np.cumsum(law[order]) - law[order])).astype(int)[np.argsort(order)]
            laws.assert_frequencies(groups[column], np.bincount(groups, law))


def test_testing_a_draw_gives_the_token_that_a_shared_cutoff_gives():
    logits, settings, expected = sorting.combinations(*LONG)
    alone = by_row(logits, settings, False)
    assert np.isfinite(expected[np.arange(len(alone)), alone]).all()
    shared = jax.vmap(jax.vmap(draw, (0, None, None)))
    pairs = jnp.stack([KEYS[: len(logits)], KEYS[-len(logits) :]], 1)
    np.testing.assert_array_equal(shared(pairs, logits, settings)[:, 0], alone)


@pytest.mark.parametrize("coupled", [False, True])
def test_nested_vmaps_give_the_draws_of_separate_calls(coupled):
    logits = np.random.default_rng(0).normal(size=(3, 2, 7)).astype("f4")
    keys, min_p = KEYS[:12].reshape(4, 3), np.array([0, 0.3, 0.9], "f4")

    def one(key, logits, min_p):
        return jaxmc.categorical(key, logits, shape=(5, 2), min_p=min_p, coupled=coupled)

    separate = np.array([list(map(one, row, logits, min_p)) for row in keys])
    np.testing.assert_array_equal(
        jax.vmap(jax.vmap(one), (0, None, None))(keys, logits, min_p), separate
    )
    by_setting = jax.vmap(one, (None, None, 0))(keys[1, 2], logits[2], min_p)
    np.testing.assert_array_equal(by_setting[2], separate[1, 2])


@pytest.mark.parametrize("coupled", [False, True])
def test_a_token_depends_on_its_own_row_alone(coupled):
    logits, settings, _ = sorting.combinations(*LONG)
    tokens = by_row(logits, settings, coupled)
    order = np.random.default_rng(0).permutation(len(logits))
    keys, logits, settings = jax.tree.map(lambda x: x[order], (KEYS, logits, settings))
    logits[0, 5], logits[1], logits[2, -1] = np.nan, -np.inf, np.nan
    settings["top_k"][3], settings["top_p"][4], settings["min_p"][5] = -2, -0.1, 1.5
    moved = mapped(0, coupled)(keys, logits, settings)
    np.testing.assert_array_equal(moved, [-1] * 6 + [*tokens[order][6:]])


def test_a_few_rows_tested_in_turn_keep_their_tokens():
    logits, settings, _ = sorting.combinations(*LONG)
    settings["top_k"][:], settings["top_p"][:] = 0, 0.3
    among_many = by_row(logits, settings, False)
    for rows in np.arange(24).reshape(6, 4):
        top_p = np.where(np.isin(np.arange(len(logits)), rows), settings["top_p"], 1)
        among_few = by_row(logits, settings | {"top_p": top_p}, False)
        np.testing.assert_array_equal(among_few[rows], among_many[rows])


def test_filters_that_are_off_leave_the_plain_draw():
    logits, settings, _ = sorting.combinations(*LONG)
    settings["top_k"][:], settings["top_p"][:], settings["min_p"][:] = 0, 1, 0
    plain = by_row(logits, {"temperature": settings["temperature"]}, False)
    np.testing.assert_array_equal(by_row(logits, settings, False), plain)


@pytest.mark.parametrize("size", [SHORT, LONG])
def test_a_coupled_draw_is_the_argmax_of_every_combination(size):
    logits, settings, expected = sorting.combinations(*size)
    np.testing.assert_array_equal(
        by_row(logits, settings, True), noisy_argmax(KEYS[: len(logits)], expected)
    )


def test_rows_share_coupled_noise_and_further_draws_do_not():
    logits = np.random.default_rng(0).normal(0, 3, (2, 8192)).astype("f4")
    logits[1, 3000:] = -np.inf
    # A small class in a block of large ones wins only after many blocks have been opened.
    logits[0, ::32] = 12
    drawn = jaxmc.categorical(KEY, logits, shape=(100, 2), top_p=0.97, coupled=True)
    noise = np.asarray(
        jaxmc.coupled_noise(KEY, np.arange(8192), draw=np.arange(100)[:, None, None])
    )
    expected = np.array([sorting.log_probs(row, top_p=0.97)[0] for row in logits])
    np.testing.assert_array_equal(drawn, (expected + noise).argmax(-1))


def test_coupled_noise_is_independent_and_gumbel():
    noise = np.asarray(jaxmc.coupled_noise(KEY, np.arange(64), draw=np.arange(20_000)[:, None]))
    laws.assert_cdf(noise, stats.gumbel_r.cdf)
    laws.assert_gumbel(noise.max(-1), np.log(64))
    laws.assert_frequencies(noise.argmax(-1), np.ones(64))
    laws.assert_independent(noise[:, :32].max(-1), noise[:, :32].argmax(-1))
    for other in noise[:, 1], noise[:, 32], np.roll(noise[:, 0], 1):
        laws.assert_independent(noise[:, 0], other)
    few = jaxmc.coupled_noise(KEY, np.array([40, -1, 3]))
    np.testing.assert_allclose(few, [noise[0, 40], np.nan, noise[0, 3]], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"min_p": 1.5}, jaxmc.SamplingError, "min_p must be between 0 and 1.*not 1.5"),
        ({"top_p": np.ones(3)}, ValueError, "one top_p, or one for each row"),
        ({"coupled": jnp.array(True)}, TypeError, "static"),
    ],
)
def test_bad_settings(options, error, message):
    with pytest.raises(error, match=message):
        jaxmc.categorical(KEY, np.zeros((2, 3)), **options)


@pytest.mark.parametrize(("kind", "coupled"), [(AxisType.Auto, False), (AxisType.Explicit, True)])
def test_a_sharded_vocabulary_is_never_gathered(kind, coupled):
    # A device's share, 12,565 classes, is not a whole number of blocks.
    logits = np.random.default_rng(0).normal(0, 3, (2, 50_260)).astype("f4")
    settings = {"top_k": np.array([0, 40]), "top_p": 0.3}
    mesh = jax.make_mesh((4,), ("classes",), (kind,))
    sharded = jax.device_put(logits, jax.NamedSharding(mesh, jax.P(None, "classes")))

    def both(logits):
        return draw(KEY, logits, settings, coupled), jaxmc.filter_logits(logits, top_p=0.3)

    with jax.set_mesh(mesh):
        compiled = jax.jit(both).lower(sharded).compile()
        tokens, log_probs = map(np.asarray, compiled(sharded))
    moves = re.findall(r"= (.*) (?:all-\w+|all-to-all|collective-permute)\(", compiled.as_text())
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(moves))
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes) < logits.size / 4

    np.testing.assert_allclose(log_probs[0], sorting.log_probs(logits[0], top_p=0.3)[0], atol=1e-5)
    expected = [
        sorting.log_probs(row, 1, k, 0.3)[0] for row, k in zip(logits, (0, 40), strict=True)
    ]
    assert np.isfinite([expected[0][tokens[0]], expected[1][tokens[1]]]).all()
    if coupled:
        np.testing.assert_array_equal(tokens, noisy_argmax(KEY[None], np.array(expected)))
