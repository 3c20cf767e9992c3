"""Bilinear bounds and the log-gamma curves, against float64 at seeded random points."""

import numpy as np
import pytest
from scipy import special

from jaxmc.bounds import log_gamma, sheets
from jaxmc.bounds.sheets import Sheet
from tests.bounds import quick

COUNT = 4000


def remainder(a):
    x = np.exp(a)
    direct = special.gammaln(x + 1) - (x + 0.5) * a + x - np.log(2 * np.pi) / 2
    return np.where(x < 100, direct, (1 - 1 / (30 * x * x)) / (12 * x))


def multiset(a, c):
    x = np.exp(a)
    rise = c * a + (x + c - 0.5) * np.log1p(c / x) - c + remainder(np.log(x + c)) - remainder(a)
    return rise - special.gammaln(c + 1)


REFERENCES = {
    "exp": np.exp,
    "abs": np.abs,
    "square": np.square,
    "softplus": lambda z: np.logaddexp(z, 0),
    "log_softplus": lambda z: np.log(np.logaddexp(z, 0)),
    "log_ndtr": special.log_ndtr,
    "log_shifted": lambda a, c: np.log(np.exp(a) + c),
    "remainder": remainder,
    "multiset": multiset,
}


def test_the_log_gamma_curves_keep_their_digits():
    rng = np.random.default_rng(0)
    a, c = np.float32([rng.uniform(-60, 60, COUNT), rng.choice([0, 0.3, 1, 7, 5000], COUNT)])
    found = quick.run(lambda a, c: (log_gamma.remainder(a), log_gamma.multiset(a, c)), a, c)
    a, c = np.float64([a, c])
    np.testing.assert_allclose(found[0], remainder(a), rtol=1e-6, atol=2e-6)
    np.testing.assert_allclose(found[1], multiset(a, c), rtol=2e-6, atol=3e-5)
    a, c = a[np.abs(a) < 8], c[np.abs(a) < 8]
    by_scipy = special.gammaln(np.exp(a) + c) - special.gammaln(np.exp(a)) - special.gammaln(c + 1)
    np.testing.assert_allclose(multiset(a, c), by_scipy, atol=1e-8)


def at(level, slope, alpha, delta):
    """A sheet whose two ends are on the second axis."""
    line = np.float64(level) + np.float64(slope) * delta[:, None]
    return (1 - alpha) * line[:, 0] + alpha * line[:, -1]


def assert_encloses(operation, reference):
    """Both take a bilinear function, a positive one of α alone, and a count."""
    rng = np.random.default_rng(1)
    width, spread = np.float32(10 ** rng.uniform(-3, 1, (2, COUNT)))
    level = rng.normal(0, 6, (COUNT, 1)) + spread[:, None] * rng.normal(size=(COUNT, 2))
    level, slope, w = np.float32([level, rng.normal(size=(COUNT, 2)), rng.gamma(1, 2, (COUNT, 2))])
    count = np.float32(rng.choice([0, 0.3, 1, 7, 400], COUNT))

    def sides(level, slope, w, count, width):
        centre = (level + slope * width / 2).mean().reshape(1, 1)
        x = sheets.exact(level[:, None], slope[:, None], centre)
        factor = sheets.exact(w[:, None], None, w.mean().reshape(1, 1))
        found = operation(x, factor, count.reshape(1, 1), width.reshape(1, 1))
        return [Sheet(*(a[:, 0] for a in found.side(side))) for side in (-1, 1)]

    below, above = quick.run(sides, level, slope, w, count, width)
    for alpha, share in [(0, 0), (0, 1), (1, 0), (1, 1), *rng.random((12, 2))]:
        point = alpha, share * np.float64(width)
        truth = reference(at(level, slope, *point), at(w, 0, *point), np.float64(count))
        room = 1e-9 * (1 + np.abs(truth))
        assert not (at(*below, *point) > truth + room).any()
        assert not (at(*above, *point) < truth - room).any()
        assert np.median(at(*above, *point) - at(*below, *point)) < 0.3


@pytest.mark.parametrize("cautious", [False, True])
@pytest.mark.parametrize("name", sheets.CURVES)
def test_a_curve_is_between_its_sheets(name, cautious):
    data = int(name in ("log_shifted", "multiset"))
    assert_encloses(
        lambda x, _, c, width: sheets.apply(name, x, width, *[c] * data, cautious=cautious),
        lambda x, _, c: REFERENCES[name](x, *[c] * data),
    )


@pytest.mark.parametrize("shift", [0.0, -2.0])
def test_a_product_is_between_its_sheets(shift):
    def product(x, w, count, width):
        w = sheets.add(w, sheets.exact(0 * count + shift), width)
        return sheets.weighted(w, x, width, nonnegative=shift == 0)

    assert_encloses(product, lambda x, w, _: (w + shift) * x)
