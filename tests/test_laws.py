"""Each kind of check passes a right sampler and fails one that is slightly wrong."""

import numpy as np
import pytest
from scipy import stats

from tests import laws

N = 100_000


def mean(rng, error):
    laws.assert_mean(rng.normal(error, 1, N), 0.0)


def cdf(rng, error):
    laws.assert_cdf(rng.normal(0, 1 + 2 * error, N), stats.norm.cdf)


def frequencies(rng, error):
    drawn = rng.choice(3, N, p=[0.2 + error / 2, 0.3, 0.5 - error / 2])
    laws.assert_frequencies(drawn, [0.2, 0.3, 0.5])


def independence(rng, error):
    first = rng.normal(size=N)
    laws.assert_independent(first, rng.normal(size=N) + error * first)


def gumbel(rng, error):
    laws.assert_gumbel(rng.gumbel(2 + error, size=N), 2.0)


@pytest.mark.parametrize("check", [mean, cdf, frequencies, independence, gumbel])
def test_check_tells_right_from_slightly_wrong(check):
    check(np.random.default_rng(0), 0.0)
    with pytest.raises(AssertionError):
        check(np.random.default_rng(0), 0.03)
