"""`log(v) + r² / v` is bounded as a whole, however it is spelled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

from jaxmc import bounds
from tests.bounds import checks, quick


def in_a_loop(r, v):
    def step(total, pair):
        return total - (jnp.log(pair[1]) + pair[0] ** 2 / pair[1]) / 2, None

    return jax.lax.scan(step, 0 * r[0], (r, v))[0]


OF_VARIANCES = {
    "by hand": lambda r, v: -0.5 * jnp.sum(jnp.log(v) + r**2 / v),
    "in two sums": lambda r, v: -jnp.log(2 * np.pi * v).sum() / 2 - (r * r / (2 * v)).sum(),
    "numpyro": lambda r, v: dist.Normal(0.0, jnp.sqrt(v), validate_args=False).log_prob(r).sum(),
    "scipy": lambda r, v: norm.logpdf(r, 0, jnp.sqrt(v)).sum(),
    "in a loop": in_a_loop,
}
OTHERS = {
    "deviations": lambda r, s: (-jnp.log(s) - 0.5 * (r / s) ** 2).sum(),
    "either sign": lambda r, s: (-3 * jnp.log(s**2) - (r / s) ** 2).sum(),
    "fixed residuals": lambda _, v: (-jnp.log(v) - np.float32([0.5, 2]) ** 2 / v).sum(),
    "opposite weights": lambda r, v: (jnp.log(v) - r**2 / v).sum(),
    "a mixture": lambda r, s: jax.nn.logsumexp(norm.logpdf(r[:, None], 0, s[None]), 1).sum(),
}


@pytest.mark.parametrize("name", OF_VARIANCES | OTHERS)
def test_sound(name):
    fn = (OF_VARIANCES | OTHERS)[name]
    residuals = checks.float_boxes((2,), seed=1, reach=6)
    scales = checks.float_boxes((2,), seed=2, reach=6, positive=name != "either sign")
    boxes = tuple(np.stack(pair, -2) for pair in zip(residuals, scales, strict=True))
    values, plain, _ = checks.assert_sound(lambda x: fn(x[0], x[1]), boxes)
    assert np.isfinite(plain.upper).mean() > 0.8 and np.isfinite(values).any()


@pytest.mark.parametrize("name", OF_VARIANCES)
def test_the_plane_touches_where_the_density_is_concave(name):
    """For r² > v / 2 it is. Term by term, the plane would be 0.016 higher for each of the two."""
    middle = np.float32([[1.5, -2.0], [1.0, 1.0]])
    reach = np.float32([[0.05], [0.25]])

    def fn(x):
        return OF_VARIANCES[name](x[0], x[1])

    ends = (middle - reach)[None], (middle + reach)[None]
    plane = quick.run(lambda low, high: bounds.enclose_sloped(fn, low, high), *ends)
    np.testing.assert_allclose(plane.slope[0], jax.grad(fn)(middle).ravel(), 1e-4)
    assert 0 <= plane.above[0] - fn(middle) < 0.005


@pytest.mark.parametrize(
    ("residuals", "highest"), [((0.5, 3.0), -2 * np.log(0.5) - 1), ((0.0, 0.0), np.inf)]
)
def test_the_peak_over_a_variance_that_reaches_zero(residuals, highest):
    low, high = (np.float32([[r, r], [v, v]]) for r, v in zip(residuals, (0, 9), strict=True))
    _, upper = bounds.enclose(lambda x: OF_VARIANCES["by hand"](x[0], x[1]), low, high)
    np.testing.assert_allclose(upper, highest, 1e-4)
