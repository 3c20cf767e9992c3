"""Bad targets end with the right status, and leave the other rows of a batch alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Box, Normal, SamplingError, Status, Target
from tests import laws

KEY = jax.random.key(0)
INF, NAN = np.inf, np.nan


def thinning(key, target, shape):
    return jaxmc.sample(key, target, shape, max_regions=1024)


SAMPLERS = pytest.mark.parametrize("sampler", [jaxmc.astar, thinning])


def parabola(x, offset):
    return offset - x**2


def assert_statuses(draws, statuses):
    expected = np.broadcast_to(np.array(statuses)[:, None], draws.status.shape)
    np.testing.assert_array_equal(draws.status, expected)
    np.testing.assert_array_equal(np.isnan(draws.value), expected != 0)
    np.testing.assert_array_equal(np.isnan(draws.gumbel), expected != 0)


@SAMPLERS
def test_bad_rows_get_their_status_and_harm_no_other(sampler):
    rows = [
        ((0, 1, -1, 1), Status.EXACT),
        ((NAN, 1, -1, 1), Status.INVALID_DENSITY),
        ((INF, 1, -1, 1), Status.INVALID_DENSITY),
        ((-INF, 1, -1, 1), Status.ZERO_MASS),
        ((0, 0, -1, 1), Status.INVALID_DENSITY),
        ((0, -1, -1, 1), Status.INVALID_DENSITY),
        ((0, 1, 1, 1), Status.ZERO_MASS),
        ((0, 1, 1, -1), Status.ZERO_MASS),
        ((0, 1, NAN, 1), Status.INVALID_DENSITY),
        ((0, 2, -INF, INF), Status.EXACT),
    ]
    parameters, statuses = (np.array(column, np.float32) for column in zip(*rows, strict=True))

    @jax.vmap
    def draw(row):
        return sampler(KEY, Target(parabola, Normal(0.0, *row[1:]), (row[0],)), (100,))

    draws = draw(parameters)
    assert_statuses(draws, statuses)
    assert draws.steps[statuses != 0].max() <= 1
    clean = draw(np.where(statuses[:, None] == 0, parameters, parameters[0]))
    np.testing.assert_array_equal(draws.value[statuses == 0], clean.value[statuses == 0])


@SAMPLERS
def test_errors_name_the_cause_and_the_remedy(sampler):
    for offset, base, words in [
        (NAN, Normal(0.0, 1.0), r"INVALID_DENSITY.*NaN or \+inf.*Check the data"),
        (-INF, Normal(0.0, 1.0), "ZERO_MASS.*-inf on the whole base"),
        (0.0, Normal(0.0, -1.0), "positive, finite scale.*scale=-1"),
        (0.0, Normal(0.0, 1.0, 2.0, 1.0), "empty or reversed.*low < high"),
    ]:
        with pytest.raises(SamplingError, match=words):
            sampler(KEY, Target(parabola, base, (offset,)), (100,))


@SAMPLERS
def test_a_bound_that_is_too_low_or_nan(sampler):
    def draw(height):
        return sampler(
            KEY, Target(lambda x: -(x**2), Box(-1.0, 1.0), bound=lambda *_: height), (100,)
        )

    statuses = [Status.EXACT, *[Status.BOUND_VIOLATED] * 3]
    assert_statuses(jax.vmap(draw)(jnp.array([0.0, -2.0, -INF, NAN])), statuses)


@SAMPLERS
def test_a_density_that_is_nan_on_a_part_of_the_box(sampler):
    def draw(low):
        return sampler(KEY, Target(lambda x: 9 * jnp.log(x), Box(low, 1.0)), (100,))

    assert_statuses(jax.vmap(draw)(jnp.array([0.0, -0.05])), [Status.EXACT, Status.INVALID_DENSITY])


@SAMPLERS
def test_heavy_tails_are_right_and_improper_ones_unbounded(sampler):
    def draw(power):
        target = Target(lambda x: -power * jnp.log1p(x**2), Box(-INF, INF))
        return sampler(KEY, target, (3000,))

    draws = jax.vmap(draw)(jnp.array([1.0, 0.5, 0.25, 0.0, -1.0]))
    assert_statuses(draws, [Status.EXACT, *[Status.UNBOUNDED] * 4])
    laws.assert_cdf(draws.value[0], stats.cauchy.cdf)
    laws.assert_gumbel(draws.gumbel[0], np.log(np.pi))


@SAMPLERS
def test_a_pole_is_right_or_flagged(sampler):
    def draw(power, pole):
        target = Target(lambda x: -power * jnp.log(x - pole), Box(pole, pole + 1))
        return sampler(KEY, target, (1000,))

    # Floats resolve a pole at zero, but not one at one.
    draws = jax.vmap(draw)(jnp.array([0.5, 1.0, 2.0, 0.7]), jnp.array([0.0, 0.0, 0.0, 1.0]))
    assert_statuses(draws, [Status.EXACT, *[Status.UNBOUNDED] * 3])
    laws.assert_cdf(draws.value[0], np.sqrt)


@pytest.mark.parametrize(
    ("sampler", "words"),
    [(jaxmc.astar, "fewer dimensions"), (jaxmc.sample, "acceptance rate.*NUTS")],
)
def test_a_hopeless_target_gives_up(sampler, words):
    target = Target(lambda x: -1e4 * ((x - 0.3) ** 2).sum() ** 1.5, Box(jnp.full(50, -1.0), 1.0))
    with pytest.raises(SamplingError, match=f"OUT_OF_STEPS.*{words}"):
        sampler(KEY, target)


def test_a_failed_integer_is_outside_every_support():
    draws = jaxmc.astar(
        KEY, Target(lambda i: 0.0 * i, jaxmc.Integers(3, 3)), max_steps=9, throw=False
    )
    assert draws.status == Status.ZERO_MASS.value and draws.value == np.iinfo(np.int32).min


GOOD = Target(jnp.sin, Box(0.0, 1.0))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jaxmc.astar(GOOD, KEY), TypeError, r"must be a key.*astar\(key, target"),
        (lambda: jaxmc.astar(0, GOOD), TypeError, "jax.random.key"),
        (lambda: jaxmc.astar(jax.random.split(KEY), GOOD), ValueError, "Use jax.vmap"),
        (lambda: jaxmc.astar(KEY, jnp.sin), TypeError, "Expected a jaxmc.Target"),
        (lambda: Target(Box(0, 1), jnp.sin), TypeError, "The order is"),
        (lambda: Target(jnp.sin, (0.0, 1.0)), TypeError, "A base is a Box"),
        (lambda: Target(jnp.add, Box(0, 1), jnp.ones(2)), TypeError, r"args=\(data,\)"),
        (lambda: Box("0", 1), TypeError, "numbers or arrays"),
        (
            lambda: jaxmc.astar(KEY, Target(jnp.sin, Box(0, [1, 1]))),
            TypeError,
            r"scalar.*\.sum\(\)",
        ),
        (lambda: jaxmc.astar(KEY, Target(lambda x: x > 0, Box(0, 1))), TypeError, "real number"),
        (
            lambda: jaxmc.astar(KEY, Target(jnp.sin, Box(0, 1), split=lambda *_: 0)),
            TypeError,
            "axis",
        ),
        (lambda: jaxmc.astar(KEY, GOOD, (-1,)), ValueError, "shape"),
        (lambda: jaxmc.astar(KEY, GOOD, max_steps=0), ValueError, "max_steps"),
        (lambda: jaxmc.astar(KEY, GOOD, width=1.5), TypeError, "width"),
        (lambda: jaxmc.astar_fixed_depth(KEY, GOOD, depth=10**4, width=10**4), ValueError, "depth"),
    ],
)
def test_wrong_calls_are_errors_at_trace_time(call, error, words):
    with pytest.raises(error, match=words):
        jax.eval_shape(call)


def test_a_primitive_with_no_rule_is_named():
    target = Target(lambda x: jnp.linalg.eigvalsh(x)[0], Box(jnp.zeros((2, 2)), 1.0))
    with pytest.raises(NotImplementedError, match=r"(?s)eigh.*bound"):
        jax.eval_shape(jaxmc.astar, KEY, target)


@SAMPLERS
def test_a_density_may_overflow_far_from_its_mass(sampler, optimised):
    def log_density(t):
        # At both far ends this is inf - inf.
        return -0.5 * (3 / jnp.exp(t)) ** 2 - 5 * jnp.log(jnp.exp(t)) + t

    draws = sampler(KEY, Target(log_density, Box(-INF, INF)), (5000,))
    laws.assert_cdf(np.exp(2 * draws.value), stats.invgamma(2, scale=4.5).cdf)


def test_a_tail_that_cannot_be_excluded_is_named():
    def log_density(p):
        return -(p["a"] ** 2) - jnp.abs(p["b"])

    def bound(low, high):  # It never falls along b.
        return -(jnp.clip(0.0, low["a"], high["a"]) ** 2)

    target = Target(log_density, {"a": Box(-INF, INF), "b": Box(0.0, INF)}, bound=bound)
    with pytest.raises(SamplingError, match=r"OUT_OF_STEPS.*far out along b, so no proposal"):
        jaxmc.sample(KEY, target, (10,), max_regions=512)
    with pytest.raises(SamplingError, match=r"OUT_OF_STEPS.*far out along b: give"):
        jaxmc.astar(KEY, target, width=16, max_steps=2000)


def test_an_overflow_fails_only_the_draws_that_it_could_have_been():
    """With a weight of 0, exp(-x) makes a NaN below -88.7, and the law is the prior's, shifted."""

    def draw(centre):
        def log_density(x, weight):
            return -x - weight * jnp.exp(-x)

        return jaxmc.astar(KEY, Target(log_density, Normal(centre, 0.5), (0.0,)), (2000,))

    draws = jax.vmap(draw)(jnp.array([0.0, -88.5]))
    assert draws.exact[0].all()
    laws.assert_cdf(draws.value[0], stats.norm(-0.25, 0.5).cdf)
    assert (draws.status[1] == Status.INVALID_DENSITY.value).mean() > 0.45
    assert np.isnan(draws.value[1][~draws.exact[1]]).all()


def test_a_leaf_with_no_coordinates():
    def log_density(x):
        return -x["none"].sum() - x["rate"]

    target = Target(log_density, {"none": Box(jnp.zeros((0, 3)), 1.0), "rate": Box(0.0, INF)})
    draws = jaxmc.astar(KEY, target, (2000,)).value
    assert draws["none"].shape == (2000, 0, 3)
    laws.assert_cdf(draws["rate"], stats.expon.cdf)
    assert jax.eval_shape(lambda: jaxmc.entropy(KEY, target, 8)).value.shape == ()
    with pytest.raises(ValueError, match="no coordinates"):
        jaxmc.sample(KEY, Target(jnp.sum, Box(jnp.zeros(0), 1.0)))


@SAMPLERS
def test_draws_among_the_least_floats_are_not_certified(sampler):
    """Near 0 the density is s^(1 - power), though each logarithm seems to oppose the other."""

    def draw(power):
        target = Target(lambda s: -power * jnp.log(s) - jnp.log1p(2 / s), Box(0.0, 1.0))
        return sampler(KEY, target, (20,))

    draws = jax.vmap(draw)(jnp.array([1.0, 3.0]))
    assert draws.exact[0].all() and not draws.exact[1].any()
