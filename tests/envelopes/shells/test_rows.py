"""What the proof needs of each row: the links, the reading, the remainders and the race."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy import integrate
from scipy import special as reference

from jaxmc.bounds.rules.gumbel import log_gumbel_cdf
from jaxmc.envelopes.shells import links, reading
from jaxmc.envelopes.shells.race import Race
from jaxmc.envelopes.shells.reading import Part, UnreadError
from jaxmc.envelopes.shells.rows import Rows
from tests import laws

FUNCTIONS = {
    "softplus": lambda u: np.logaddexp(0, u),
    "exp": np.exp,
    "square": np.square,
    "probit": lambda u: -reference.log_ndtr(u),
    "log_log": lambda u: -np.log(-np.expm1(-np.exp(u))),
}


def test_the_mean_decay_is_its_integral():
    spreads = np.array([-9, -0.26, -0.24, 0, 1e-4, 0.24, 0.26, 3, 400], np.float32)
    means = [integrate.quad(lambda u, h=h: 2 * (1 - u) * np.exp(-h * u), 0, 1)[0] for h in spreads]
    np.testing.assert_allclose(links.mean_decay(jnp.asarray(spreads)), means, rtol=3e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_link_has_its_derivatives_and_bounds_their_change(name, x64):
    link, h, step = links.LINKS[name], FUNCTIONS[name], 1e-3
    u = np.linspace(-12, 2.5 if name == "log_log" else 12, 2001)

    @jax.jit
    def table(u):
        return link.value(u), link.slope(u), link.curvature(u), link.change(u[:-1], u[1:])

    value, slope, curvature, change = found = jax.device_get(table(u))
    np.testing.assert_allclose(value, h(u), rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(slope, (h(u + step) - h(u - step)) / (2 * step), 1e-4, 1e-11)
    np.testing.assert_allclose(
        curvature, (h(u + step) - 2 * h(u) + h(u - step)) / step**2, 1e-4, 2e-7
    )
    assert np.all(np.abs(np.diff(np.log(curvature))) <= change * np.diff(u) + 1e-10)
    assert np.all(link.change(u[:-1] - 0.5, u[1:] + 0.5) >= change)
    for single, double in zip(table(np.float32(u))[1:3], found[1:3], strict=True):
        np.testing.assert_allclose(single, double, rtol=1e-4, atol=1e-30)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_remainder_lies_between_its_quadratics(name, x64):
    rng, h = np.random.default_rng(0), FUNCTIONS[name]
    u, gain, radius = rng.uniform(-6, 2, 4000), rng.normal(size=4000), 2.0
    lengths = np.exp(rng.uniform(-4, 1, 4000))
    t, mark = lengths * radius * np.clip(rng.normal(size=4000), -1, 1), rng.random(4000)

    @jax.jit
    def of(rows):
        bounds = rows.least_curvature(radius), rows.most_curvature(radius), rows.ceilings(radius)
        return *bounds, *rows.marked_gap(t, mark, radius), rows.parts[0].link.slope(u)

    least, most, ceiling, gap, size, slope = of(Rows([Part(name, np.ones(4000), gain, u)], lengths))
    excess = h(u + gain * t) - h(u) - slope * gain * t
    assert np.all(least * t**2 / 2 <= excess * (1 + 1e-9) + 1e-13)
    assert not np.any(most * t**2 / 2 < excess * (1 - 1e-9) - 1e-13)
    assert np.all((gap >= -1e-12 * size) & (gap <= ceiling * (t / lengths) ** 2 + 1e-12 * size))


Y, N = np.array([0.0, 1, 1, 0, 1], np.float32), np.array([3.0, 1, 7, 2, 9], np.float32)
SPELLINGS = {
    "logit": lambda t: Y * t - jnp.logaddexp(0, t),
    "stable logit": lambda t: Y * t - N * (jnp.maximum(t, 0) + jnp.log1p(jnp.exp(-jnp.abs(t)))),
    "either side": lambda t: jnp.where(Y > 0, jax.nn.log_sigmoid(t), jax.nn.log_sigmoid(-t)),
    "probability": lambda t: stats.bernoulli.logpmf(Y, jax.nn.sigmoid(t)),
    "probit": lambda t: stats.bernoulli.logpmf(Y, special.ndtr(t)),
    "signed probit": lambda t: N * stats.norm.logcdf((2 * Y - 1) * t / 2 + 0.3),
    "exposure": lambda t: stats.poisson.logpmf(N, jnp.exp(t + jnp.log(N))),
    "negative binomial": lambda t: N * t - (N + 3) * jnp.logaddexp(t, jnp.log(N)),
    "log log": lambda t: jnp.where(Y > 0, log_gumbel_cdf(t), -jnp.exp(t)),
    "censored": lambda t: jnp.where(Y > 0, stats.norm.logpdf(N, t, 2), stats.norm.logcdf(0, t, 2)),
}


@pytest.mark.portable
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_reading_is_its_terms(name):
    t = np.random.default_rng(0).uniform(-2, 1, (6, 5)).astype(np.float32)
    found = jax.device_get(jax.jit(functools.partial(reading.read, SPELLINGS[name]))(t[0]))
    curves = (p.weight * FUNCTIONS[p.name](p.gain * t + p.shift) for p in found.parts)
    constants = np.asarray(jax.jit(jax.vmap(SPELLINGS[name]))(t)) - (found.linear * t - sum(curves))
    np.testing.assert_allclose(constants - constants[0], 0, atol=2e-5)
    assert found.concave.all()


@pytest.mark.portable
@pytest.mark.parametrize(
    "terms",
    [
        lambda t: -jnp.exp(t) + jnp.where(t > 0, 0.1, 0),
        lambda t: -jnp.exp(t) - jnp.abs(t),
        lambda t: -jax.nn.softplus(jnp.clip(t, -5, 5)),
        lambda t: -jnp.exp(jnp.exp(t)),
        lambda t: -jnp.exp(t.astype(jnp.bfloat16)).astype(t.dtype),
        lambda t: -jnp.exp(t[::-1]),
        lambda t: stats.t.logpdf(t, 4),
    ],
)
def test_jumps_kinks_and_other_curves_are_not_read(terms):
    with pytest.raises(UnreadError):
        jax.eval_shape(functools.partial(reading.read, terms), Y)


def test_data_decide_whether_a_row_is_smooth_and_concave():
    def terms(t):
        return (2 - N) * jnp.exp(t) - Y * jnp.maximum(t, 0)

    assert reading.read(terms, Y).concave.tolist() == [True, False, False, True, False]
    assert not reading.read(lambda t: jnp.exp(t), Y).concave.any()


def test_the_race_and_the_whole_rows_reject_for_the_gap():
    rng, count, radii = np.random.default_rng(0), 1 << 15, np.array([2.0, 3.0], np.float32)
    directions = rng.normal(size=(500, 2)) * np.r_[np.full(495, 0.1), np.full(5, 1.5)][:, None]
    u, z = rng.normal(-1, 1, 500), np.array([1.2, -1.5])
    arrays = jnp.asarray(np.stack([np.ones(500), np.ones(500), u, np.hypot(*directions.T)]), "f4")
    rows = Rows([Part("softplus", *arrays[:3])], arrays[3])

    @jax.jit
    def run(directions, steps):
        race, _ = Race.of(directions, rows, jnp.asarray(radii))
        seeds = jnp.arange(count, dtype=np.uint32), jnp.zeros(count, np.uint32)
        shell = jnp.zeros(count, np.int32)
        alive, broken = race.run(seeds, steps, (steps**2).sum(0), shell, shell == 0)
        return alive, broken, race.whole_gaps(steps[:, :1], shell[:1])[0], race.whole_count

    alive, broken, gap, whole = run(np.float32(directions), np.tile(np.float32(z)[:, None], count))
    t = directions @ z
    remainders = np.logaddexp(0, u) + reference.expit(u) * t - np.logaddexp(0, u + t)
    exact = -(remainders + np.asarray(rows.least_curvature(radii[0])) * t**2 / 2).sum()
    assert 0 < whole < 20
    assert not broken.any()
    assert exact - float(gap[0]) > 0.05
    laws.assert_mean(alive, np.exp(float(gap[0]) - exact))
