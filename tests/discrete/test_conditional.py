import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from tests import laws

KEY = jax.random.key(0)
COUNT = 30_000


def test_matches_rejection_sampling():
    logits = np.array([1.0, -0.5, 0.3, -np.inf], "f4")
    ours = np.asarray(jaxmc.conditional_gumbels(KEY, logits, np.full(COUNT, 1)))
    plain = logits + np.random.default_rng(0).gumbel(size=(10 * COUNT, 4))
    kept = plain[plain.argmax(-1) == 1]
    for view in ([1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1]):
        assert stats.ks_2samp(ours[:, :3] @ view, kept[:, :3] @ view).pvalue > laws.FALSE_ALARM
    assert (ours[:, 3] == -np.inf).all()


def test_a_drawn_winner_gives_back_independent_gumbels():
    logits = np.array([2.0, 0.0, -1.0, 1.0], "f4")
    index = np.random.default_rng(0).choice(4, COUNT, p=special.softmax(logits.astype(float)))
    noise = np.asarray(jaxmc.conditional_gumbels(KEY, logits, index)) - logits
    for column in noise.T:
        laws.assert_gumbel(column, 0.0)
    laws.assert_independent(noise[:, 0], noise[:, 3])


@pytest.mark.parametrize("logits", [[0, 0, 0, -200], [1e7, 1e7, 1e7, 1e7], [3, 0, 0, -1e9]])
def test_the_winner_is_strict_however_unlikely(logits):
    perturbed = np.asarray(
        jaxmc.conditional_gumbels(KEY, np.array(logits, "f4"), np.full(COUNT, 3))
    )
    assert (perturbed.argmax(-1) == 3).all() and np.isfinite(perturbed).all()
    laws.assert_mean(perturbed[:, 3], special.logsumexp(logits) + np.euler_gamma, 1e-8 * logits[0])


def test_the_gradient_matches_finite_differences(x64):
    logits = np.array([0.2, -np.inf, 1.0, -0.7])

    @jax.jit
    def total(logits):
        return jaxmc.conditional_gumbels(KEY, logits, 3)[np.array([0, 2, 3])] @ np.arange(1.0, 4)

    differences = [
        (total(logits + step) - total(logits - step)) / 2e-6 for step in 1e-6 * np.eye(4)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(logits), differences, atol=1e-6)


def test_an_impossible_winner_is_an_error_or_nan():
    logits = np.array([0, -np.inf, 1], "f2")
    with pytest.raises(jaxmc.SamplingError, match="cannot win") as caught:
        jaxmc.conditional_gumbels(KEY, logits, np.array([0, 1, -1, 3]))
    assert np.isnan(caught.value.result).tolist() == [[False] * 3] + [[True] * 3] * 3
    assert caught.value.result.dtype == np.float32
    with pytest.raises(TypeError, match="integers"):
        jaxmc.conditional_gumbels(KEY, logits, 1.0)
    with pytest.raises(ValueError, match="one index for each row"):
        jaxmc.conditional_gumbels(KEY, np.zeros((2, 3)), np.zeros(3, int))
