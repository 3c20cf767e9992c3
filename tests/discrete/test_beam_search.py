import dataclasses
import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from tests import laws

KEY = jax.random.key(0)
LENGTH = 3
# Logits by position, token before last, and last token. Token 2 never follows itself.
TABLE = np.random.default_rng(0).normal(size=(LENGTH, 3, 3, 3)).astype("f4")
TABLE[:, :, 2, 2] = -np.inf


def step(table, state, token):
    logits = jnp.asarray(table)[state["position"], state["seen"][0], token]
    return {"position": state["position"] + 1, "seen": (token,)}, logits


def search(key, table=TABLE, **options):
    model = jax.tree_util.Partial(step, table)
    state = {"position": 0, "seen": (0,)}
    return jaxmc.stochastic_beam_search(key, model, state, 1, length=LENGTH, **options)


def enumerate_sequences(table=TABLE, eos=None):
    """The probability of each sequence, indexed by its digits in base 3."""
    probs = np.zeros((3,) * LENGTH)
    for tokens in itertools.product(range(3), repeat=LENGTH):
        context, prob = (0, 1, *tokens), 1.0
        for i, token in enumerate(tokens):
            if eos in tokens[:i]:
                prob *= token == eos
            else:
                prob *= special.softmax(table[i, context[i], context[i + 1]].astype(float))[token]
        probs[tokens] = prob
    return probs.ravel()


@pytest.mark.optimised
def test_pairs_of_sequences_match_enumeration():
    keys = jax.random.split(KEY, 40_000)
    beams = jax.vmap(functools.partial(search, beam_size=2, eos=0))(keys)
    beams = jax.tree.map(np.asarray, beams)
    codes, probs = beams.tokens @ [9, 3, 1], enumerate_sequences(eos=0)
    pairs = np.outer(probs / (1 - probs), probs) * (1 - np.eye(27))
    laws.assert_frequencies(codes @ [27, 1], pairs)
    laws.assert_mean((beams.weights[..., None] * np.eye(27)[codes]).sum(1), probs)
    np.testing.assert_allclose(beams.log_probs, np.log(probs[codes]), atol=1e-5)
    laws.assert_gumbel(beams.gumbels[:, 0], 0.0)
    times = np.exp(-beams.gumbels.astype(float))
    laws.assert_cdf((times[:, 1] - times[:, 0]) * (1 - probs[codes[:, 0]]), "expon")


def test_a_wide_beam_lists_every_sequence_once():
    beams = jax.tree.map(np.asarray, search(KEY, beam_size=30, eos=0))
    probs = enumerate_sequences(eos=0)
    count = np.count_nonzero(probs)
    codes = beams.tokens[:count] @ [9, 3, 1]
    assert sorted(codes) == np.flatnonzero(probs).tolist()
    np.testing.assert_allclose(beams.weights[:count], probs[codes], 1e-5)
    assert (np.diff(beams.gumbels[:count]) <= 0).all()
    assert (beams.tokens[count:] == -1).all() and (beams.weights[count:] == 0).all()
    assert (beams.log_probs[count:] == -np.inf).all()


def test_only_the_logits_of_unfinished_sequences_must_be_valid():
    table = TABLE.copy()
    table[:, :, 0] = np.nan
    assert np.isclose(search(KEY, table, beam_size=30, eos=0).weights.sum(), 1)
    for fault, message in (np.nan, "NaN"), (-np.inf, "masked every token"):
        table[1, :, 1] = fault
        with pytest.raises(jaxmc.SamplingError, match=message) as caught:
            search(KEY, table, beam_size=30, eos=0)
        assert (caught.value.result.tokens == -1).all()
        assert np.isnan(caught.value.result.weights).all()
    with pytest.raises(jaxmc.SamplingError, match="`eos` is not a token"):
        search(KEY, beam_size=30, eos=3)


def test_the_gradient_of_the_estimate_is_unbiased():
    def estimate(table, key):
        beams = search(key, table, beam_size=4, eos=0)
        return beams.weights @ beams.tokens.sum(-1).astype(float)

    def exact(table):
        return enumerate_sequences(table, eos=0) @ np.indices((3,) * LENGTH).sum(0).ravel()

    direction = np.random.default_rng(1).normal(size=TABLE.shape)
    slope = (exact(TABLE + 1e-5 * direction) - exact(TABLE - 1e-5 * direction)) / 2e-5
    gradients = jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(
        TABLE, jax.random.split(KEY, 10_000)
    )
    laws.assert_mean((np.asarray(gradients) * direction).sum((1, 2, 3, 4)), slope)


def test_long_sequences_over_a_large_vocabulary_with_one_compile():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=2)
    def uniform(state, token):
        return state, jnp.zeros(1000, jnp.bfloat16)

    options = {"beam_size": 4, "length": 100}
    keys = KEY, *jax.random.split(KEY, 60)
    runs = [jaxmc.stochastic_beam_search(key, uniform, None, 0, **options) for key in keys]
    tokens, log_probs, _, weights = (np.array(field) for field in zip(*runs, strict=True))
    laws.assert_frequencies(tokens.ravel(), np.ones(1000))
    np.testing.assert_allclose(log_probs, -100 * np.log(1000), 1e-5)
    laws.assert_mean(weights.sum(-1), 1)


def test_a_model_may_be_an_object_that_holds_arrays():
    @dataclasses.dataclass
    class Model:
        logits: np.ndarray

        def __call__(self, state, token):
            return state, self.logits

    def search_with(size):
        model = Model(np.zeros(size, "f4"))
        return jaxmc.stochastic_beam_search(KEY, model, (), 0, beam_size=2, length=3)

    for size in 2, 3:
        assert jax.eval_shape(functools.partial(search_with, size)).tokens.shape == (2, 3)


@pytest.mark.parametrize(
    ("model", "start", "beam_size", "message"),
    [
        (lambda state, token: jnp.zeros(3), 0, 2, "must return"),
        (lambda state, token: (state, jnp.zeros((2, 3))), 0, 2, "for one sequence"),
        (step, np.zeros(2, int), 2, "one integer token"),
        (step, 0, 0, "beam_size must be between 1"),
        (TABLE, 0, 2, "must be a function"),
    ],
)
def test_bad_arguments(model, start, beam_size, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.stochastic_beam_search(KEY, model, (), start, beam_size=beam_size, length=2)
