"""An enclosure of integers keeps its slope until they are cast to floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

from jaxmc import bounds
from tests.bounds import checks, quick

pytestmark = [pytest.mark.portable, pytest.mark.usefixtures("lenient")]

COUNTS = np.array([3, 40, 2**25 + 1], np.int32)


def _sloped(fn, low, high, anchor):
    center = anchor.astype(jnp.float32)
    k = bounds.Enclosure(low, high, jnp.eye(2), center, center, center)
    return bounds.propagate(fn, k, (low - center, high - center))


def _arithmetic(k):
    first, second = k
    parts = [first - COUNTS, -(3 * k + 1), k * k[::-1], jnp.abs(k), jnp.maximum(k, 2), k // 3]
    parts += [k.sum(), k @ COUNTS[:2], k[np.array([1, 1, 0])], jnp.where(k > 1, k - 1, -k)]
    parts += [second * 2**24, first.astype(jnp.int8), k.astype(jnp.uint32) - 4]
    parts += [lax.scan(lambda total, c: (total + c * (first + 1), None), 0.0, jnp.ones(3))[0]]
    return jnp.concatenate([part.ravel().astype(jnp.float32) for part in parts])


def test_the_form_holds_even_where_integers_wrap():
    low, high, points = checks.integer_boxes((2,), reach=300)
    low, high, points = (np.clip(v, -(2**22), 2**22) for v in (low, high, points))
    form, values = quick.run(
        lambda a, b, ks: (_sloped(_arithmetic, a, b, ks[2]), jax.vmap(_arithmetic)(ks)),
        *(low, high, points),
    )
    offsets = points.astype(float) - points[:, 2:3]
    rest = values - offsets @ form.slope
    slack = 1e-6 * (abs(values) + abs(offsets) @ abs(form.slope))
    assert (form.below[:, None] - slack <= rest).all()
    assert (rest <= form.above[:, None] + slack).all()


@pytest.mark.parametrize(
    "fn",
    [
        lambda k: stats.poisson.logpmf(k, 900.0).sum(),
        lambda k: -lax.lgamma((2 * k[0] - k[1] + 1).astype(float)) + 7.0 * (k - 5).sum(),
    ],
)
def test_large_counts_have_a_remainder_of_second_order(fn):
    anchor = np.array([[1000, 950]], np.int32)
    form = quick.run(lambda *box: _sloped(fn, *box), anchor - 10, anchor + 10, anchor)
    assert form.above - form.below < 0.6
