import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import gradients, solvers

KEY = jax.random.key(0)
INF = np.inf
ESTIMATORS = [
    gradients.Relaxed(0.0),
    gradients.StraightThrough(0.5),
    gradients.GumbelRao(0.5, 3),
    gradients.ReinMax(),
    gradients.Smoothed(1),
    gradients.IMLE(1.0),
]


def test_every_estimator_makes_the_same_draw_in_half_precision_beside_bad_rows():
    logits = np.random.default_rng(0).normal(size=(2, 20, 5)).astype(jnp.bfloat16)
    logits[..., 3] = logits[0, 0] = -INF
    logits[0, 1, 2] = np.nan

    def run(gradient):
        sample, pull = jax.vjp(
            lambda x: jaxmc.perturb(solvers.argmax, gradient=gradient)(KEY, x), logits
        )
        return sample, pull(sample)[0]

    samples, slopes = zip(*jax.jit(lambda: [run(each) for each in ESTIMATORS])(), strict=True)
    assert {x.dtype for x in samples + slopes} == {np.dtype(jnp.bfloat16)}
    samples, slopes = np.array(samples, "f4").reshape(6, 40, 5), np.array(slopes, "f4")
    assert np.isnan(samples[:, :2]).all() and (samples[:, 2:] == samples[0, 2:]).all()
    assert (samples[:, 2:].sum(-1) == 1).all() and not samples[:, 2:, 3].any()
    assert np.isfinite(slopes.reshape(6, 40, 5)[:, 2:]).all() and not slopes[:, 1, :, 3].any()


@pytest.mark.parametrize("mapped", [(None, 0, None), (None, None, 0)])
def test_grad_and_vmap_commute_over_logits_and_over_settings(mapped):
    def loss(key, logits, setting):
        each = gradients.StraightThrough(setting), gradients.ReinMax(setting)
        each += gradients.Smoothed(2), gradients.IMLE(setting)
        draws = [jaxmc.perturb(solvers.argmax, gradient=g)(key, logits) for g in each]
        return sum((draw @ jnp.arange(3.0)) ** 2 for draw in draws)

    @jax.jit
    def both_orders(key, logits, setting):
        inside = jax.vmap(jax.grad(loss, 1), mapped)(key, logits, setting)
        outside = jax.grad(lambda x: jax.vmap(loss, mapped)(key, x, setting).sum())(logits)
        return inside if mapped[1] == 0 else inside.sum(0), outside

    stacks = jax.random.split(KEY), np.eye(2, 3, dtype="f4"), np.array([1, 2], "f4")
    arguments = (x if axis == 0 else x[0] for x, axis in zip(stacks, mapped, strict=True))
    np.testing.assert_allclose(*both_orders(*arguments), atol=1e-5)


@pytest.mark.parametrize(
    ("logits", "temperature", "scale", "message"),
    [
        ([0, np.nan], 1.0, 1.0, "NaN"),
        ([-INF, -INF], 1.0, 1.0, "nothing to choose"),
        ([0, 1], -1.0, 1.0, "temperature must be finite and 0 or more"),
        ([0, 1], np.nan, 1.0, "temperature must be"),
        ([0, 1], 1.0, 0.0, "scale above 0"),
    ],
)
def test_bad_values_are_errors(logits, temperature, scale, message):
    draw = jaxmc.perturb(solvers.argmax, gradient=gradients.ReinMax(temperature), scale=scale)
    with pytest.raises(jaxmc.SamplingError, match=message) as caught:
        draw(KEY, np.array(logits, "f4"))
    assert np.isnan(caught.value.result).all()


def test_masks_that_leave_no_matching_are_an_error():
    logits = np.zeros((2, 3, 3), "f4")
    logits[0, :2, 1:] = -INF
    with pytest.raises(jaxmc.SamplingError, match=r"1 of 2 rows.*nothing to choose") as caught:
        jaxmc.perturb(solvers.matching, gradient=gradients.IMLE(1.0))(KEY, logits)
    assert np.asarray(caught.value.result)[1].sum() == 3


@pytest.mark.parametrize(
    ("solver", "gradient"),
    [
        (solvers.matching, gradients.ReinMax()),
        (solvers.top_k(2), gradients.GumbelRao(1.0, 2)),
        (solvers.ranking, gradients.IMLE(1.0)),
        (jnp.sign, gradients.Relaxed(1.0)),
    ],
)
def test_a_pair_without_meaning_lists_those_that_have_one(solver, gradient):
    with pytest.raises(ValueError, match="your own function: Smoothed, IMLE\n"):
        jaxmc.perturb(solver, gradient=gradient)


@pytest.mark.parametrize(
    ("solver", "gradient", "message"),
    [
        (solvers.top_k, gradients.IMLE(1.0), "Call top_k"),
        (solvers.argmax, gradients.ReinMax, "must be an estimator"),
        (solvers.top_k(4), gradients.IMLE(1.0), "needs 4 classes"),
        (solvers.matching, gradients.IMLE(1.0), "last 2 axes"),
        (jnp.max, gradients.IMLE(1.0), "shaped like the logits"),
        (solvers.argmax, gradients.Smoothed(0), "between 1"),
        (solvers.argmax, gradients.Relaxed(np.ones(3)), "one for each problem"),
    ],
)
def test_bad_arguments(solver, gradient, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.perturb(solver, gradient=gradient)(KEY, np.zeros(3))


def test_a_custom_solver_is_mapped_over_the_batch_and_traced_once():
    shapes = []

    def solve(scores):
        shapes.append(scores.shape)
        return scores == scores.max()

    def draw(solver, temperature):
        gradient = gradients.Relaxed(np.array(temperature, "f4"))
        return jaxmc.perturb(solver, gradient=gradient)(KEY, np.arange(6).reshape(2, 3))

    def relax(scores, temperature):
        return jax.nn.softmax(scores / temperature)

    for temperature in [1, 0], [0.3, 2]:
        ours = draw(solvers.custom(solve, ndim=1, relax=relax), temperature)
        np.testing.assert_allclose(ours, draw(solvers.argmax, temperature), atol=1e-5)
    assert shapes == [(3,)]


def test_equal_arguments_give_one_value_that_compiles_once():
    def make(solver=solvers.argmax, kind=gradients.StraightThrough, temperature=0.5, **options):
        return jaxmc.perturb(solver, gradient=kind(temperature), **options)

    same = make(), make(temperature=jnp.array(0.5)), pickle.loads(pickle.dumps(make()))
    others = make(solvers.ranking), make(kind=gradients.Relaxed), make(temperature=0.6)
    others += make(scale=np.ones(2)), make(throw=False), make(np.sort, gradients.Smoothed, 2)
    assert len({*same}) == 1 and len({*same, *others}) == 7
    assert pickle.loads(pickle.dumps(others)) == others
    traces = []

    @functools.partial(jax.jit, static_argnums=0)
    def layer(draw, logits):
        traces.append(draw)
        return draw(KEY, logits)

    assert len({tuple(layer(draw, jnp.zeros(3)).tolist()) for draw in same}) == len(traces) == 1


@pytest.mark.parametrize("logits", [{"a": np.zeros(3)}, (np.zeros(3), np.zeros(2))])
def test_a_pytree_of_logits_is_refused_with_the_remedy(logits):
    with pytest.raises(TypeError, match=r"one array.*jax\.tree\.map"):
        jaxmc.perturb(solvers.argmax, gradient=gradients.ReinMax())(KEY, logits)


@pytest.mark.parametrize("gradient", ESTIMATORS)
def test_top_1_takes_the_gradients_of_argmax(gradient):
    pair = (jaxmc.perturb(each, gradient=gradient) for each in (solvers.top_k(1), solvers.argmax))
    assert len({*pair}) == 1
