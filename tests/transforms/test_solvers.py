import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxmc
from jaxmc import gradients, solvers
from tests import laws

KEY = jax.random.key(0)
INF = np.inf
HARD = gradients.StraightThrough(1.0)
TEMPERATURES = np.array([5, 1, 0.3, 0.02, 1e-6, 0], "f4")


def order_probability(logits, order):
    left = np.array(logits, float)
    prob = 1.0
    for item in order:
        prob *= special.softmax(left)[item]
        left[item] = -INF
    return prob


def test_argmax_follows_the_softmax_at_each_scale():
    logits = np.array([[0, 1, -INF], [0, 1, -INF], [1e7, 1e7, 0], [INF, 3, INF], [0, 1, 0]], "f4")
    draw = jaxmc.perturb(solvers.argmax, gradient=HARD, scale=np.array([1, 2, 1, 1, 0], "f4"))
    samples = np.asarray(draw(KEY, np.tile(logits, (20_000, 1, 1))))
    assert np.isin(samples, [0, 1]).all() and (samples.sum(-1) == 1).all()
    expected = [[1, np.e, 0], [1, np.e**0.5, 0], [1, 1, 0], [1, 0, 1]]
    for drawn, law in zip(samples.argmax(-1).T[:-1], expected, strict=True):
        laws.assert_frequencies(drawn, law)
    assert (samples[:, -1, 1] == 1).all()


@pytest.mark.parametrize("logits", [[0.5, -1, 0, 1], [1e9, 0, 1, 0], [1e7, 1e7, 0, 1]])
def test_rankings_and_subsets_follow_plackett_luce(logits):
    rows = np.tile(np.array(logits, "f4"), (20_000, 1))
    ranked = np.asarray(jaxmc.perturb(solvers.ranking, gradient=HARD)(KEY, rows))
    law = np.zeros((4,) * 4)
    for order in itertools.permutations(range(4)):
        law[order] = order_probability(logits, order)
    laws.assert_frequencies(ranked.argmax(-1) @ [64, 16, 4, 1], law)
    subsets = jaxmc.perturb(solvers.top_k(2), gradient=HARD)(KEY, rows)
    np.testing.assert_array_equal(subsets, ranked[:, :2].sum(1))


@pytest.mark.parametrize("shape", [(7, 7), (6, 3)])
def test_matching_agrees_with_scipy(shape):
    rng = np.random.default_rng(0)
    scores = np.where(rng.random((300, *shape)) < 0.45, -INF, rng.normal(size=(300, *shape)))
    scores[:100] = scores[:100].round()
    scores = scores.astype("f4")
    for ours, matrix in zip(np.asarray(jax.jit(solvers.matching)(scores)), scores, strict=True):
        try:
            best = matrix[optimize.linear_sum_assignment(matrix, maximize=True)].sum()
        except ValueError:
            assert np.isnan(ours).all()
            continue
        assert ours.sum() == min(shape) and ours.sum(0).max() == ours.sum(1).max() == 1
        assert matrix[ours == 1].sum() == pytest.approx(best, abs=1e-5)


def relaxed_and_hard(solver, shape):
    """Samples at each of `TEMPERATURES`, from logits with one mask."""
    logits = 2 * np.random.default_rng(0).normal(size=(200, len(TEMPERATURES), *shape)).astype("f4")
    logits.reshape(200, len(TEMPERATURES), -1)[..., 1] = -INF
    soft = jaxmc.perturb(solver, gradient=gradients.Relaxed(TEMPERATURES))(KEY, logits)
    hard = jaxmc.perturb(solver, gradient=gradients.Smoothed(1))(KEY, logits)
    soft, hard = np.asarray(soft), np.asarray(hard)
    assert (soft >= 0).all() and (soft <= 1).all()
    np.testing.assert_array_equal(soft[:, -1], hard[:, -1])
    np.testing.assert_allclose(soft[:, -2], hard[:, -2], atol=1e-3)
    assert np.abs(soft[:, 0] - hard[:, 0]).max() > 0.3
    return soft


def test_a_relaxed_k_hot_lies_in_the_unit_cube_and_sums_to_k():
    soft = relaxed_and_hard(solvers.top_k(3), (8,))
    np.testing.assert_allclose(soft.sum(-1), 3, atol=1e-5)
    assert (soft[..., 1] == 0).all()


def test_a_relaxed_ranking_is_doubly_stochastic():
    soft = relaxed_and_hard(solvers.ranking, (6,))
    np.testing.assert_allclose([soft.sum(-1), soft.sum(-2)], 1, atol=1e-5)
    assert (soft[..., -1, 1] == 1).all()


def test_a_relaxed_matching_is_nearly_doubly_stochastic_at_any_temperature():
    soft = relaxed_and_hard(solvers.matching, (5, 5))
    np.testing.assert_allclose(soft.sum(-1), 1, atol=1e-5)
    np.testing.assert_allclose(soft[:, 0].sum(-2), 1, atol=1e-5)
    np.testing.assert_allclose(soft.sum(-2), 1, atol=0.005)
    assert (soft[..., 0, 1] == 0).all()


def test_a_relaxed_wide_matching_solves_the_entropic_problem():
    scores = np.array([[2.0, 0.0, -1.0], [2.5, 0.5, 0.0]], "f4")

    def dual(prices):
        return special.logsumexp(scores - prices, 1).sum() + prices.sum()

    prices = optimize.minimize(dual, np.ones(3), bounds=[(0, None)] * 3, tol=1e-12).x
    soft = jax.jit(solvers.matching.relax)(scores, 1.0)
    np.testing.assert_allclose(soft, special.softmax(scores - prices, 1), atol=1e-4)


@pytest.mark.parametrize(
    ("solver", "shape"),
    [
        (solvers.argmax, (6,)),
        (solvers.top_k(2), (6,)),
        (solvers.ranking, (6,)),
        (solvers.matching, (3, 3)),
    ],
)
def test_relaxed_gradients_match_finite_differences(x64, solver, shape):
    @jax.jit
    @jax.value_and_grad
    def loss(point):
        gradient = gradients.Relaxed(point[0])
        draw = jaxmc.perturb(solver, gradient=gradient, scale=point[1])
        sample = draw(KEY, point[2:].reshape(shape)).ravel()
        return jnp.sin(sample * jnp.arange(sample.size, dtype=float)).sum()

    point = np.r_[1.5, 0.8, 0.3, -INF, np.linspace(-1, 1, np.prod(shape) - 2)]
    steps = 1e-6 * np.eye(len(point))
    differences = [(float(loss(point + h)[0]) - float(loss(point - h)[0])) / 2e-6 for h in steps]
    np.testing.assert_allclose(loss(point)[1], differences, atol=1e-5)
    for temperature, mask in (0, -INF), (1e-30, -INF), (0.005, np.finfo(float).min), (1, INF):
        point[0], point[3] = temperature, mask
        assert np.isfinite(loss(point)[1]).all()
