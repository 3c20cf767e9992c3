import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from tests import laws

KEY = jax.random.key(0)
INF = np.inf
COUNT = 20_000
# Short rows perturb every class; long ones go by blocks, and here the last block is not full.
PLACES = {5: [0, 1, 2, 3, 4], 400: [3, 4, 130, 131, 399]}


def draw(live, classes):
    """Two draws from five live classes in a masked row, with indices counted among the five."""
    logits = np.full((COUNT, classes), -INF, "f4")
    logits[:, PLACES[classes]] = live
    drawn = jax.tree.map(np.asarray, jaxmc.top_k(KEY, logits, 2))
    assert np.isin(drawn.indices, PLACES[classes]).all()
    return drawn._replace(indices=np.searchsorted(PLACES[classes], drawn.indices))


@pytest.mark.parametrize("classes", PLACES)
def test_orders_gumbels_and_weights_match_enumeration(classes):
    live = np.array([1.0, 3.0, 2.5, 0.0, 2.0])
    probs = special.softmax(live)
    drawn = draw(live, classes)
    orders = np.zeros((5, 5))
    for i, j in itertools.permutations(range(5), 2):
        orders[i, j] = probs[i] * probs[j] / (1 - probs[i])
    laws.assert_frequencies(drawn.indices @ [5, 1], orders)
    laws.assert_mean((drawn.weights[..., None] * np.eye(5)[drawn.indices]).sum(1), probs)
    laws.assert_gumbel(drawn.gumbels[:, 0], special.logsumexp(live))
    times = np.exp(-drawn.gumbels.astype(float))
    rate_left = np.exp(live).sum() - np.exp(live)[drawn.indices[:, 0]]
    laws.assert_cdf((times[:, 1] - times[:, 0]) * rate_left, "expon")


@pytest.mark.parametrize("classes", PLACES)
@pytest.mark.parametrize(
    ("live", "second"),
    [
        ([0, -200, -201, -200, -INF], [0, np.e, 1, np.e, 0]),
        ([-1e9, -1e9, 0, -1e9, -1e9], [1, 1, 0, 1, 1]),
        ([0, 1, 0, -INF, 1e8], [1, np.e, 1, 0, 0]),
        ([0, INF, 0, 1, -INF], [1, 0, 1, np.e, 0]),
        ([1e7, 0, 1e7, 0, 1e7], [1, 0, 1, 0, 1]),
    ],
)
def test_the_second_place_is_right_at_any_range(classes, live, second):
    drawn = draw(live, classes)
    laws.assert_frequencies(drawn.indices[:, 1], second)
    laws.assert_mean(drawn.weights.sum(-1), 1, atol=1e-6)


def test_slots_beyond_the_support_are_unfilled():
    logits = jnp.log(jnp.array([0.0, 10.0, 3.0, 0.0]))
    # The logits are constants here, which invites the compiler to fold them into the noise.
    over_keys = jax.jit(jax.vmap(lambda key: [jaxmc.top_k(key, logits + x, 3) for x in (0, 1e9)]))
    drawn, huge = jax.tree.map(np.asarray, over_keys(jax.random.split(KEY, COUNT)))
    assert (np.sort(drawn.indices) == [-1, 1, 2]).all() and (drawn.gumbels[:, 2] == -INF).all()
    laws.assert_mean((drawn.indices == [1, 2, -1]).all(-1), 10 / 13)
    np.testing.assert_allclose(drawn.weights, np.array([0, 10, 3, 0])[drawn.indices] / 13, 1e-5)
    laws.assert_mean(huge.indices[:, 0] == 1, 0.5)


def test_more_slots_than_classes_with_integer_logits():
    drawn = jaxmc.top_k(KEY, np.array([[[0, 1000]]]), 4)
    assert drawn.indices.tolist() == [[[1, 0, -1, -1]]]
    assert drawn.weights.tolist() == [[[1, 0, 0, 0]]] and abs(drawn.gumbels[0, 0, 0] - 1000) < 45


@pytest.mark.optimised
def test_a_light_tail_of_a_long_row_in_bfloat16():
    logits = np.full((4000, 2048), -9, jnp.bfloat16)
    logits[:, 77] = 0
    indices = np.asarray(jaxmc.top_k(KEY, logits, 4).indices)
    laws.assert_mean(indices[:, 0] == 77, 1 / (1 + 2047 * np.exp(-9)))
    tail = np.delete(np.arange(2048), 77)
    laws.assert_frequencies(indices[indices != 77] // 32, np.bincount(tail // 32))
    laws.assert_frequencies(indices[indices != 77] % 32, np.bincount(tail % 32))
    assert (np.diff(np.sort(indices)) > 0).all()


@pytest.mark.parametrize("classes", PLACES)
def test_bad_rows_harm_no_others(classes):
    logits = np.zeros((COUNT, classes), "f4")
    clean = jaxmc.top_k(KEY, logits, 2)
    logits[0], logits[1, 2], logits[2, -1] = -INF, np.nan, np.nan
    with pytest.raises(jaxmc.SamplingError, match="NaN") as caught:
        jaxmc.top_k(KEY, logits, 2)
    indices, _, weights = map(np.asarray, caught.value.result)
    assert (indices[:3] == -1).all() and (weights[0] == 0).all() and np.isnan(weights[1:3]).all()
    np.testing.assert_array_equal(indices[3:], np.asarray(clean.indices)[3:])


def test_the_gradient_of_the_estimate_is_unbiased():
    logits, values = np.array([0.5, -INF, 1, -1, 0], "f4"), np.array([1, 9, -2, 3, 0], "f4")

    def estimate(rows):
        drawn = jaxmc.top_k(KEY, rows, 2)
        return (drawn.weights * jnp.asarray(values)[drawn.indices]).sum()

    probs = special.softmax(logits)
    gradients = jax.jit(jax.grad(estimate))(np.tile(logits, (COUNT, 1)))
    laws.assert_mean(gradients, probs * (values - probs @ values))


@pytest.mark.parametrize("k", [0, -1, 2.0])
def test_k_must_be_a_positive_integer(k):
    with pytest.raises((TypeError, ValueError), match=r"^k "):
        jaxmc.top_k(KEY, np.zeros(3), k)
