import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc
from jaxmc import Normal
from tests import laws

INF = np.inf


def random_intervals(count):
    """Starts from the centre to 10,000 scales out, and widths from 1e-6 to 100."""
    rng = np.random.default_rng(0)
    start = np.where(
        rng.random(count) < 0.5, rng.uniform(-3, 8, count), 10 ** rng.uniform(-3, 4, count)
    )
    end = start + np.maximum(10 ** rng.uniform(-6, 2, count), np.abs(start) * 1e-6)
    flip = rng.random(count) < 0.5
    return np.where(flip, -end, start).astype("f"), np.where(flip, -start, end).astype("f")


def mass_by_quadrature(low, high, mode):
    """The integral of exp(-z²/2) over its value at `mode`."""
    reach = 40 / max(1, abs(mode))
    ends = max(low - mode, -reach), min(high - mode, reach)
    return integrate.quad(lambda t: np.exp(-t * (mode + t / 2)), *ends, epsrel=1e-13, epsabs=0)[0]


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-5), ("float64", 1e-9)])
def test_mass_and_quantile_on_any_interval(x64, dtype, tolerance):
    low, high = (end.astype(dtype) for end in random_intervals(400))
    u = np.random.default_rng(1).uniform(size=400).astype(dtype)
    base = Normal(0.0, 1.0, low, high)
    x = np.asarray(jax.jit(Normal.quantile)(base, u, low, high))
    cut = np.clip(x, np.nextafter(low, high), high)
    share = np.exp(jax.jit(Normal.log_mass)(base, low, cut))
    for i, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        mode = np.clip(0, a, b)
        whole = mass_by_quadrature(a, b, mode)
        right = mass_by_quadrature(a, float(cut[i]), mode) / whole
        assert share[i] == pytest.approx(right, abs=tolerance), (a, b)
        rounding = 2 * abs(float(np.spacing(x[i]))) / whole
        assert right == pytest.approx(u[i], abs=tolerance + rounding), (a, b)


TAILS = [
    (0.0, 1.0, 5.5, 1e6, 5.671410),
    (0.0, 1.0, 9.0, INF, 9.108523),
    (1.1, 0.005, -1.0, 1.0, 0.999751),
    (0.0, 1.0, -INF, -9.0, -9.108523),
    (1000.0, 1.0, -INF, 0.0, -0.000999998),
    (0.0, 1000.0, 0.001, 0.002, 0.0015),
    (1.0, 2.0, -INF, INF, 1.0),
]


@pytest.mark.parametrize(("loc", "scale", "low", "high", "mean"), TAILS)
def test_draws_in_tails(loc, scale, low, high, mean):
    _, points = jaxmc.exponential_race(jax.random.key(0), Normal(loc, scale, low, high), 200_000)
    assert np.isfinite(points).all() and (points > low).all() and (points < high).all()
    laws.assert_mean(points, mean, atol=1e-6)
    laws.assert_cdf(
        points, stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale).cdf
    )


def test_extreme_uniforms_stay_finite():
    low, high = (jnp.array([row[i] for row in TAILS]).clip(-(2.0**60), 2.0**60) for i in (2, 3))
    base = Normal(*(jnp.array([row[i] for row in TAILS]) for i in range(4)))
    for u in (2.0**-65, 1 - 2.0**-24):
        assert np.isfinite(jax.jit(Normal.quantile)(base, jnp.full(len(TAILS), u), low, high)).all()


@pytest.mark.parametrize(("loc", "scale", "low", "high", "x"), TAILS[:4] + TAILS[-1:])
def test_log_density_and_its_gradient(loc, scale, low, high, x):
    def reference(loc, scale):
        return stats.truncnorm.logpdf(
            x + 0.0, (low - loc) / scale, (high - loc) / scale, loc, scale
        )

    value, gradient = _density_and_gradient(loc, scale, low, high, jnp.asarray(x))
    assert value == pytest.approx(reference(loc, scale), abs=1e-3)
    h = 1e-5 * scale
    by_loc = (reference(loc + h, scale) - reference(loc - h, scale)) / (2 * h)
    by_scale = (reference(loc, scale + h) - reference(loc, scale - h)) / (2 * h)
    np.testing.assert_allclose(gradient, [by_loc, by_scale], atol=1e-3 / scale)


_density_and_gradient = jax.jit(
    jax.value_and_grad(lambda *a: Normal(*a[:4]).log_density(a[4]), argnums=(0, 1))
)


def test_infinite_end_gives_no_nan_gradient():
    assert _density_and_gradient(0.0, 2.0, 0.0, INF, jnp.asarray(1.0))[1][1] == pytest.approx(
        -0.375, abs=1e-5
    )


def test_a_normal_beyond_the_searched_range_is_refused():
    with pytest.raises(jaxmc.SamplingError, match="rescale"):
        jaxmc.exponential_race(jax.random.key(0), Normal(5e18, 1e37), 1)
