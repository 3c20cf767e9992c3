"""The derivative of every single draw, against the derivative of the quantile function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, Target
from jaxmc.autodiff import pathwise
from jaxmc.tracing.problem import Problem
from tests import laws

KEY = jax.random.key(0)
LINE = Box(-np.inf, np.inf)
TAILS = np.array([1e-8, 1e-5, 1e-3, 0.02, 0.2, 0.45])


def at_points(make_target):
    """Given points as the draws of `make_target(theta)`, so that tests can reach far tails."""

    def draws(theta, x):
        zeros = jnp.zeros(x.shape, np.int32)
        given = jaxmc.Draws(x, jnp.zeros_like(x), zeros, zeros)
        moved = pathwise.with_pathwise_derivative(given, Problem.of(make_target(theta), ""))
        return moved.value, moved.gumbel

    return draws


def quantiles(law):
    return np.r_[law.ppf(TAILS), law.isf(TAILS)]


def mixture(x, theta):
    """Normal, Laplace and Cauchy parts with one location and scale, and a second mode."""
    loc, scale, *log_weights, apart = theta
    z = (x - loc) / scale
    parts = -(z**2) / 2, -jnp.abs(z), -jnp.log1p(z**2), -((z - apart) ** 2) / 2
    return jax.nn.logsumexp(jnp.stack(parts) + jnp.stack(log_weights))


OFF = -np.inf
FAMILIES = {
    "normal": ((0.5, 2.0, 0, OFF, OFF, OFF, 0), quantiles(stats.norm)),
    "sharp": ((3.0, 0.01, 0, OFF, OFF, OFF, 0), quantiles(stats.norm)),
    "wide and remote": ((-1e5, 1e3, 0, OFF, OFF, OFF, 0), quantiles(stats.norm)),
    "laplace": ((0.3, 1.0, OFF, 0, OFF, OFF, 0), quantiles(stats.laplace)),
    "cauchy": ((0.3, 1.0, OFF, OFF, 0, OFF, 0), quantiles(stats.cauchy)),
    "two modes": (
        (-10, 0.5, 0, OFF, OFF, 0.8, 40),
        np.add.outer([0, 40], [-3, -1, -0.1, 0.5, 2, 3]),
    ),
}


@pytest.fixture(scope="module")
def family_jacobian():
    def draws(place, rest, x):
        return at_points(lambda p: Target(mixture, LINE, ((*p, *rest),)))(place, x)

    return jax.jit(jax.jacrev(draws))


@pytest.mark.parametrize("name", FAMILIES)
def test_location_and_scale_families(family_jacobian, name):
    theta, z = (np.asarray(a, np.float32).ravel() for a in FAMILIES[name])
    by_value, by_gumbel = family_jacobian(theta[:2], theta[2:], theta[0] + theta[1] * z)
    np.testing.assert_allclose(by_value[:, 0], 1.0, atol=1e-3 * (1 + np.abs(z).max() / 1e4))
    np.testing.assert_allclose(by_value[:, 1], z, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(by_gumbel * theta[1], [[0, 1]] * len(z), atol=1e-3)


def truncated(theta):
    loc, scale, low, high = theta
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


def test_all_four_parameters_of_truncated_normals():
    thetas = np.array(
        [
            (0.2, 1, -1, 2),
            (3, 0.07, 0, 1),
            (0, 1, 9, np.inf),
            (0, 2, 0, np.inf),
            (1, 3, -np.inf, np.inf),
        ]
    )
    levels = np.array([1e-3, 0.1, 0.4, 0.6, 0.9, 0.999])
    x = np.array([truncated(theta).ppf(levels) for theta in thetas], np.float32)
    draws = at_points(lambda theta: Target(lambda x: 0.0, Normal(*theta)))
    found, log_z = jax.jit(jax.vmap(jax.jacfwd(draws)))(thetas.astype(np.float32), x)
    for theta, jacobian in zip(thetas, found, strict=True):
        steps = 1e-6 * np.eye(4)
        right = [
            (truncated(theta + h).ppf(levels) - truncated(theta - h).ppf(levels)) / 2e-6
            for h in steps
        ]
        np.testing.assert_allclose(jacobian.T, right, rtol=2e-3, atol=2e-5)
    np.testing.assert_allclose(log_z, 0.0, atol=1e-2)


def test_a_shape_parameter_with_a_bound_of_the_users():
    def target(shape):
        def bound(low, high):
            return densities.gamma.logpdf(jnp.clip(shape - 1, low, high), shape)

        return Target(lambda x: densities.gamma.logpdf(x, shape), Box(0.0, np.inf), bound=bound)

    x = quantiles(stats.gamma(2.5))
    found = jax.jvp(lambda a: at_points(target)(a, jnp.asarray(x))[0], (2.5,), (1.0,))[1]
    change = (special.gammaincc(2.5 + 1e-4, x) - special.gammaincc(2.5 - 1e-4, x)) / 2e-4
    np.testing.assert_allclose(found, change / stats.gamma.pdf(x, 2.5), rtol=2e-3)


def test_the_reciprocal_of_a_huge_scale():
    def target(scale):
        return Target(lambda x: -x * (1 / scale), Box(0.0, 1e27))

    z = np.float32([0.1, 1.0, 4.0])
    found = jax.jacfwd(lambda scale: at_points(target)(scale, jnp.asarray(1e25 * z))[0])(1e25)
    np.testing.assert_allclose(found, z, rtol=2e-3)


def test_a_pole_at_an_end():
    def target(shape):
        return Target(lambda x: (shape - 1) * jnp.log(x) - x, Box(0.0, np.inf))

    x = stats.gamma(0.5).ppf([0.02, 0.3, 0.9])
    found = jax.jvp(lambda a: at_points(target)(a, jnp.asarray(x))[0], (0.5,), (1.0,))[1]
    change = (special.gammaincc(0.5 + 1e-5, x) - special.gammaincc(0.5 - 1e-5, x)) / 2e-5
    np.testing.assert_allclose(found, change / stats.gamma.pdf(x, 0.5), rtol=2e-3)


def test_a_needle_and_a_rough_score_that_no_node_of_a_flat_density_would_see():
    def log_density(x, weight, ripple):
        needle = jnp.log(weight * 1e4) - (1e4 * (x - 0.3217)) ** 2 * np.pi
        return jnp.logaddexp(0.0, needle) + ripple * jnp.abs(jnp.sin(20 * x))

    x = np.array([0.1, 0.6, 0.97], np.float32)
    draws = at_points(lambda theta: Target(log_density, Box(0.0, 1.0), tuple(theta)))
    found = jax.jit(jax.jacfwd(draws))(jnp.array([0.5, 0.0]), x)[0]
    # Z = 1.5, and away from the needle p = 1 / Z.
    past = x > 0.3217
    np.testing.assert_allclose(found[:, 0], (x + 0.5 * past) / 1.5 - past, rtol=2e-3)

    def swept(x):
        return (2 * (20 * x // np.pi) + 1 - np.cos(20 * x % np.pi)) / 20 + 0.5 * (x > 0.3217) * abs(
            np.sin(6.434)
        )

    np.testing.assert_allclose(found[:, 1], swept(1) * (x + 0.5 * past) / 1.5 - swept(x), atol=2e-4)


def bump(x, centre, width):
    return jnp.exp(-np.pi * ((x - centre) / width) ** 2)


def of_a_feature(x, centre, mass):
    """dx on U(0, 1), if the score is 0 but for a narrow feature whose integral is `mass`."""
    return mass * (x - (x > centre))


PLACES = np.float32([0.05, 0.45, 0.97])


def test_features_that_only_a_parameter_would_switch_on():
    def log_density(x, weights, centre, width):
        ledge = jnp.abs(x - centre) < width / 2
        tent = jnp.maximum(1 - jnp.abs(x - centre) / width, 0)
        peak = jnp.stack([1 - jnp.abs(x - centre) / width, 0 * x]).max()
        # Under a maximum, a score has no useful bound as JAX writes it.
        kinks = jnp.maximum(weights[2] * tent, -1.0) + jnp.stack([weights[3] * peak, x - 2]).max()
        return weights[0] * bump(x, centre, width) - weights[1] * ledge.astype(float) + kinks

    def draws(weights, *shape):
        target = at_points(lambda own: Target(log_density, Box(0.0, 1.0), (own, *shape)))
        return target(weights, PLACES)

    centres, widths = np.float32([[0.3217, 0.77, 0.5, 0.1234], [4e-3, 1e-4, 1e-3, 2e-2]])
    each = jax.jit(jax.vmap(jax.jacrev(draws), (None, 0, 0)))
    by_value, by_gumbel = each(jnp.zeros(4), centres, widths)
    masses = widths[:, None, None] * np.array([1, -1, 1, 1])
    right = of_a_feature(PLACES[:, None], centres[:, None, None], masses)
    np.testing.assert_allclose(by_value, right, rtol=3e-3)
    np.testing.assert_allclose(by_gumbel, masses.repeat(3, 1), rtol=3e-3)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_narrow_units_under_a_last_layer_of_zeros(mode):
    centres = np.float32(np.linspace(0.11, 0.91, 9))

    def log_density(x, weights):
        return weights @ jax.nn.relu(1 - 500 * jnp.abs(x - centres))

    draws = at_points(lambda weights: Target(log_density, Box(0.0, 1.0), (weights,)))
    found = jax.jit(mode(draws))(jnp.zeros(9), PLACES)[0]
    np.testing.assert_allclose(found, of_a_feature(PLACES[:, None], centres, 2e-3), atol=4e-6)


def test_a_notch_and_two_ledges_of_which_a_node_meets_one():
    def log_density(x, tilt, centres, height):
        return tilt * x + jnp.where((jnp.abs(x - centres) < 3e-3).any(), height, 0.0)

    def draws(tilt, *shape):
        return at_points(lambda t: Target(log_density, Box(0.0, 1.0), (t, *shape)))(tilt, PLACES)[0]

    # 17/32 is the middle node of one of the first panels.
    centres, heights = np.float32([[0.227, 0.602], [17 / 32, 0.5535]]), np.float32([-9, 2])
    found = jax.jit(jax.vmap(jax.jacfwd(draws), (None, 0, 0)))(0.0, centres, heights)
    grid = (np.arange(1_000_000) + 0.5) / 1e6
    for own, height, slopes in zip(centres, heights, found, strict=True):
        f = np.exp(height * (np.abs(grid[:, None] - own) < 3e-3).any(1), dtype=float)
        swept = np.cumsum(f * (grid - np.average(grid, weights=f))) / 1e6
        np.testing.assert_allclose(slopes, -np.interp(PLACES, grid, swept), rtol=1e-3)


ONES = {
    "no rule": lambda x: jnp.linalg.qr(jnp.diag(jnp.stack([x + 1, x + 2])))[0][0, 0] ** 2,
    "a test that no interval decides": lambda x: (x + 2 == 2 + x).astype(float),
}


@pytest.mark.parametrize("name", ONES)
def test_a_score_without_a_useful_bound_is_sampled_finely(name):
    def log_density(x, weight):
        return weight * (bump(x, 0.3217, 4e-3) + ONES[name](x) - 1)

    def target(weight):
        return Target(log_density, Box(0.0, 1.0), (weight,), bound=lambda *ends: abs(ends[2]))

    found = jax.jit(jax.jacfwd(at_points(target)))(0.0, PLACES)[0]
    np.testing.assert_allclose(found, of_a_feature(PLACES, 0.3217, 4e-3), rtol=3e-3)


def test_many_parameters_a_custom_rule_a_gap_and_a_bad_row():
    @jax.custom_vjp
    def total(parts):
        return parts.sum()

    total.defvjp(lambda parts: (parts.sum(), None), lambda _, g: (jnp.full(12, g),))

    def mean(parts, gap):
        def log_density(x):
            z = jnp.abs(x["only"][0] - total(parts))
            return jnp.where(jnp.abs(x["only"][0]) < gap, -jnp.inf, -(z**2) / 2)

        target = Target(log_density, {"only": Box(jnp.full(1, -np.inf), np.inf)})
        return jaxmc.astar_fixed_depth(KEY, target, (3,), depth=30).value["only"].mean()

    parts = jnp.full((3, 12), 0.1).at[2, 0].set(np.nan)
    found = jax.jit(jax.vmap(jax.grad(mean)))(parts, jnp.array([0.0, 0.5, 0.0]))
    np.testing.assert_allclose(found[0], 1.0, atol=1e-3)
    assert np.isnan(found[1:]).all()


@pytest.mark.parametrize(("brink", "is_gap"), [(-10.0, True), (-80.0, False)])
def test_a_valley_that_underflows_is_no_gap(brink, is_gap):
    heights = jnp.array([[OFF, OFF], [0.0, brink], [OFF, OFF], [brink, -1.0], [OFF, OFF]])
    assert pathwise._has_a_gap(heights) == is_gap
    assert not pathwise._has_a_gap(heights[:3])


def quadratic(x, loc):
    return -0.5 * ((x - loc) / 0.07) ** 2


def test_the_mean_of_a_far_tail_through_sample():
    def draws(loc):
        return jaxmc.sample(KEY, Target(quadratic, Box(0.0, 1.0), (loc,)), (20_000,)).value

    laws.assert_mean(jax.jit(jax.jacfwd(draws))(3.0), 0.001216, atol=1e-6)


def draw(loc, sampler=jaxmc.astar, log_density=quadratic):
    return sampler(KEY, Target(log_density, Box(-5.0, 5.0), (loc,))).value


SAMPLERS = {
    "astar": jaxmc.astar,
    "os_star": jaxmc.os_star,
    "rejection": jaxmc.rejection,
    "envelope": lambda key, target: jaxmc.envelope(target).sample(key),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_has_the_derivative(name):
    jaxpr = jax.make_jaxpr(jax.grad(lambda loc: draw(loc, SAMPLERS[name])))(1.0)
    assert "jaxmc_derivative" in str(jaxpr)


def test_eager_gradients_compile_once(compiles):
    assert jax.grad(draw)(1.0) == pytest.approx(1, abs=1e-3)
    compiles.clear()
    assert jax.grad(draw)(-2.0) == pytest.approx(1, abs=1e-3)
    assert not compiles


def test_an_uncertified_guess_has_no_derivative():
    def guesses(loc):
        target = Target(quadratic, Box(-5.0, 5.0), (loc,))
        draws = jaxmc.astar_fixed_depth(KEY, target, (40,), depth=8)
        return draws.value, draws.exact

    found, exact = jax.jit(jax.jacrev(guesses, has_aux=True))(1.0)
    assert 0 < exact.sum() < 40
    np.testing.assert_allclose(found, np.where(exact, 1.0, np.nan), atol=1e-3)


def ledge(x, loc):
    return jnp.where(x > loc, -x, -jnp.inf)


def test_a_moving_jump_is_an_error():
    with pytest.raises(TypeError, match="move a jump"):
        jax.make_jaxpr(jax.grad(lambda loc: draw(loc, log_density=ledge)))(1.0)


def test_a_complex_parameter_gets_the_same_errors():
    def at_ledge(z):
        return draw(z, log_density=lambda x, z: ledge(x, z.imag))

    def of_counts(z):
        target = Target(lambda k, z: k.astype(np.float32) * z.real, jaxmc.Integers(0, 4), (z,))
        return jaxmc.astar(KEY, target).gumbel

    for fn, message in (at_ledge, "move a jump"), (of_counts, "cannot be differentiated"):
        with pytest.raises(TypeError, match=message):
            jax.make_jaxpr(jax.grad(fn))(jnp.complex64(1 + 1j))


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_a_second_derivative_is_an_error(outer, inner):
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.jit(outer(inner(draw))).lower(1.0)


@pytest.mark.parametrize("log_density", [quadratic, ledge])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
def test_a_stopped_draw_costs_no_quadrature(derivative, log_density):
    def loss(loc):
        return loc**2 * jax.lax.stop_gradient(draw(loc, log_density=log_density))

    assert "jaxmc_derivative" not in jax.jit(derivative(loss)).lower(1.0).as_text(debug_info=True)
