import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc import gradients, solvers
from tests import laws

KEY = jax.random.key(0)
COUNT = 40_000
LOGITS = np.array([0.5, -np.inf, -0.4, 1.0], "f4")
COSTS = np.array([1.0, 7.0, -2.0, 0.5], "f4")


def jacobian(probs):
    return np.diag(probs) - np.outer(probs, probs)


def estimates(gradient, loss, scale=1.0):
    """`COUNT` independent estimates of the gradient of the mean of `loss`, at `LOGITS`."""
    draw = jaxmc.perturb(solvers.argmax, gradient=gradient, scale=scale)
    total = jax.grad(lambda rows: jax.vmap(loss)(draw(KEY, rows)).sum())
    return np.asarray(jax.jit(total)(np.tile(LOGITS, (COUNT, 1))))


def linear(sample):
    return sample @ COSTS


def test_smoothed_argmax_with_a_mask():
    draw = jaxmc.perturb(solvers.argmax, gradient=gradients.Smoothed(200))
    each = jax.vmap(jax.value_and_grad(lambda key, logits: draw(key, logits)[1], 1), (0, None))
    values, slopes = jax.jit(each)(jax.random.split(KEY, 2000), np.array([0, 1, -np.inf], "f4"))
    laws.assert_mean(values, 0.7311, atol=5e-5)
    laws.assert_mean(slopes, [-0.1966, 0.1966, 0], atol=5e-5)
    assert not np.asarray(slopes)[:, 2].any()


def test_smoothed_gives_the_softmax_jacobian_row_by_row_at_any_scale():
    logits = np.array([[0.5, -1, 0], [1, 0, -np.inf]], "f4")

    def smoothed(key, logits, scale):
        return jaxmc.perturb(solvers.argmax, gradient=gradients.Smoothed(4), scale=scale)(
            key, logits
        )

    each = jax.jit(jax.vmap(jax.jacfwd(smoothed, (1, 2)), (0, None, None)))
    for scale in 0.5, 3.0:
        by_logits, by_scale = map(np.asarray, each(jax.random.split(KEY, COUNT), logits, scale))
        assert not by_logits[:, 0, :, 1].any() and not by_logits[:, 1, :, 0].any()
        for row in range(2):
            exact = jacobian(special.softmax(logits[row] / scale)) / scale
            laws.assert_mean(by_logits[:, row, :, row], exact)
            laws.assert_mean(
                by_scale[:, row], -exact @ np.nan_to_num(logits[row], neginf=0) / scale
            )


def test_entropy_of_masked_logits():
    draw = jaxmc.perturb(solvers.argmax, gradient=gradients.Smoothed(20_000))

    def entropy(logits, key):
        probs = draw(key, logits)
        return -(probs * jnp.log(jnp.where(probs > 0, probs, 1))).sum()

    each = jax.jit(jax.vmap(jax.value_and_grad(entropy), (None, 0)))
    values, slopes = each(np.array([0, 1, -np.inf], "f4"), jax.random.split(KEY, 50))
    laws.assert_mean(values, 0.5822, atol=1e-4)
    laws.assert_mean(slopes, [0.1966, -0.1966, 0], atol=1e-4)


def test_smoothed_takes_any_solver_and_reaches_what_it_closes_over():
    def mean(logits, weight, key):
        def solver(scores):
            return {"best": weight * scores.max(), "index": scores.argmax()}

        result = jaxmc.perturb(solver, gradient=gradients.Smoothed(8))(key, logits)
        return result["best"] + result["index"]

    each = jax.jit(jax.vmap(jax.grad(mean, (0, 1)), (None, None, 0)))
    by_logits, by_weight = each(LOGITS, 2.0, jax.random.split(KEY, COUNT))
    probs = special.softmax(LOGITS)
    laws.assert_mean(by_logits, 2 * probs + jacobian(probs) @ np.arange(4))
    laws.assert_mean(by_weight, special.logsumexp(LOGITS) + np.euler_gamma)


def test_straight_through_and_gumbel_rao_share_their_mean():
    noise = np.random.default_rng(0).gumbel(size=(1_000_000, 4))
    soft = special.softmax((LOGITS + 2 * noise) / 0.7, -1)
    exact = (soft * (COSTS - (soft @ COSTS)[:, None])).mean(0) / 0.7
    plain = estimates(gradients.StraightThrough(0.7), linear, scale=2.0)
    averaged = estimates(gradients.GumbelRao(0.7, 10), linear, scale=2.0)
    laws.assert_mean(plain, exact, atol=1e-3)
    laws.assert_mean(averaged, exact, atol=1e-3)
    assert averaged.var(0).sum() < plain.var(0).sum() / 2


def test_reinmax_is_unbiased_for_a_quadratic_loss():
    exact = jacobian(special.softmax(LOGITS / 2)) @ (COSTS - 0.3) ** 2 / 2
    laws.assert_mean(estimates(gradients.ReinMax(), lambda x: (linear(x) - 0.3) ** 2, 2.0), exact)


def test_reinmax_follows_its_formula_at_another_temperature():
    plain, warm = special.softmax(LOGITS), special.softmax(LOGITS / 1.5)
    options = np.array([2 * jacobian((hot + warm) / 2) - jacobian(plain) / 2 for hot in np.eye(4)])
    errors = np.abs(estimates(gradients.ReinMax(1.5), linear)[:, None] - options @ COSTS).max(-1)
    assert errors.min(-1).max() < 1e-5
    laws.assert_frequencies(errors.argmin(-1), plain)


def test_imle_is_a_finite_difference_of_the_softmax():
    exact = (special.softmax(LOGITS) - special.softmax(LOGITS - 0.5 * COSTS)) / 0.5
    laws.assert_mean(estimates(gradients.IMLE(0.5), linear), exact)


def test_imle_with_a_solver_that_closes_over_a_mapped_value():
    def loss(logits, threshold):
        draw = jaxmc.perturb(lambda scores: scores > threshold, gradient=gradients.IMLE(0.5))
        return linear(draw(KEY, logits))

    # Moving the threshold is all that differs between the rows, so a grid integrates it out.
    thresholds = np.linspace(-50, 50, 100_000, dtype="f4")
    slope = jax.jit(jax.grad(lambda x: jax.vmap(loss, (None, 0))(x, thresholds).sum()))(LOGITS)
    np.testing.assert_allclose(slope / 1000, np.where(np.isfinite(LOGITS), COSTS, 0), atol=0.01)
    with pytest.raises(TypeError, match="closes over"):
        jax.eval_shape(jax.grad(loss, 1), LOGITS, 0.0)


def test_a_new_estimator_plugs_in():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Identity(gradients.Gradient):
        def __call__(self, problem):
            return gradients.with_gradient_of(problem.sample(), problem.logits)

    np.testing.assert_array_equal(estimates(Identity(), linear)[0], COSTS)


@pytest.mark.portable
def test_estimators_of_one_layout_are_different_pytrees():
    kinds = gradients.Relaxed, gradients.StraightThrough, gradients.ReinMax, gradients.IMLE
    for a, b in itertools.combinations(kinds, 2):
        assert jax.tree.structure(a(0.5)) != jax.tree.structure(b(0.5))
    doubled = jax.tree.map(lambda x: 2 * x, gradients.GumbelRao(0.5, 10))
    assert doubled == gradients.GumbelRao(1.0, 10)


@pytest.mark.portable
def test_new_estimators_of_one_layout_never_share_a_program():
    """A cache mistakes about one such pair in a hundred, if it goes by their structures."""

    def constant(value):
        @jax.tree_util.register_dataclass
        @dataclasses.dataclass(frozen=True)
        class Constant(gradients.Gradient):
            def __call__(self, problem):
                return jnp.zeros(value + 1)

        return jaxmc.perturb(jnp.sign, gradient=Constant())

    for value in range(200):
        assert jax.eval_shape(constant(value), KEY, LOGITS).shape == (value + 1,)
