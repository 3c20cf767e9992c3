"""Searches and interpolation in tables: sound on all boxes, and as tight as the table allows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.interpolate import RegularGridInterpolator
from scipy import interpolate

from jaxmc import bounds
from tests.bounds import checks

pytestmark = pytest.mark.usefixtures("lenient")

RNG = np.random.default_rng(0)
KNOTS = np.sort(RNG.uniform(-3, 3, 77)).astype(np.float32)
COARSE = np.linspace(-2, 2, 9, dtype=np.float32)
VALUES = RNG.normal(size=77).astype(np.float32)
SHEET = RNG.normal(size=(77, 9)).astype(np.float32)
STEPS = np.array([-1, -1, 0, 0, 0, 1, 2, 2], np.float32)


def by_hand(x, knots=KNOTS):
    knots, values = jnp.asarray(knots), jnp.asarray(VALUES)
    i = jnp.clip(jnp.searchsorted(knots, x), 1, len(knots) - 1)
    slope = (values[i] - values[i - 1]) / (knots[i] - knots[i - 1])
    return values[i - 1] + slope * (x - knots[i - 1])


def sheet(x, **options):
    return RegularGridInterpolator((KNOTS, COARSE), SHEET, **options)(x)


GROUPS = {
    "searches": (
        lambda x: jnp.searchsorted(KNOTS, x),
        lambda x: jnp.searchsorted(VALUES, x, side="right"),  # not in order
        lambda x: jnp.searchsorted(STEPS, jnp.sqrt(x), method="compare_all"),
        lambda x: jnp.searchsorted(COARSE * x[0], x[1]),
        lambda x: jnp.digitize(x, COARSE[::-1]),
    ),
    "lines": (
        lambda x: jnp.interp(x, KNOTS, VALUES),
        lambda x: jnp.interp(x[0], STEPS, VALUES[:8], left=5.0, right="extrapolate"),
        lambda x: jnp.interp(x[0], COARSE, VALUES[:9] * jnp.tanh(x[1])),
        lambda x: jnp.interp(0.3, COARSE + jnp.tanh(x[0]), VALUES[:9]),
    ),
    "sheets": (lambda x: sheet(x, fill_value=None), lambda x: sheet(x, method="nearest")),
}


@pytest.mark.parametrize("name", GROUPS)
def test_sound(name):
    boxes = checks.float_boxes((2,), count=1000, reach=3)
    fn = checks.stacked(*GROUPS[name])
    checks.assert_sound(fn, boxes, run=checks.run_compiled)


def test_a_line_has_its_exact_range_however_it_is_written():
    def spellings(x):
        return jnp.stack(
            [
                jnp.interp(x, KNOTS, VALUES),
                jax.vmap(lambda x: jnp.interp(x, KNOTS, VALUES))(jnp.full(3, x))[1],
                RegularGridInterpolator((KNOTS,), VALUES)(x[None, None])[0],
                by_hand(x),
            ]
        )

    low, high = np.sort(RNG.uniform(KNOTS[0], KNOTS[-1], (2, 200)).astype(np.float32), 0)
    high = np.where(np.arange(200) < 100, high, low + (high - low) / 50)
    heights = np.interp(np.clip(KNOTS, low[:, None], high[:, None]), KNOTS, VALUES)
    lower, upper = checks.run_compiled(lambda *box: bounds.enclose(spellings, *box), low, high)
    np.testing.assert_allclose(lower.T, [heights.min(1)] * 4, atol=1e-5)
    np.testing.assert_allclose(upper.T, [heights.max(1)] * 4, atol=1e-5)


def test_a_sheet_is_tight_across_its_grid_lines():
    corner = np.stack([RNG.choice(KNOTS[9:-9], 100), RNG.choice(COARSE[1:-1], 100)], 1)
    low, high = (corner + s * RNG.uniform(0, 1e-4, (100, 2)).astype(np.float32) for s in (-1, 1))
    reference = interpolate.RegularGridInterpolator((KNOTS, COARSE), SHEET)
    stops = np.stack([low, corner, high])
    heights = [reference(np.stack([u[:, 0], v[:, 1]], 1)) for u in stops for v in stops]
    found = checks.run_compiled(lambda *box: bounds.enclose(lambda x: sheet(x)[0], *box), low, high)
    np.testing.assert_allclose(found, (np.min(heights, 0), np.max(heights, 0)), atol=1e-5)


def test_a_smooth_table_gives_a_plane_of_second_order():
    knots = np.linspace(-4, 4, 2001, dtype=np.float32)

    def around(radius):
        form = bounds.enclose_sloped(
            lambda x: jnp.interp(x, knots, knots**2), 1 - radius, 1 + radius
        )
        return form.slope[0], form.above - form.below

    radii = np.array([0.03, 0.3], np.float32)
    slope, width = checks.run_compiled(around, radii)
    np.testing.assert_allclose(slope, 2, atol=0.01)
    assert (width < 5 * radii**2).all()
