"""Posteriors whose moments and normalisers are known by quadrature or importance sampling."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxmc
from tests import laws

CLUTTER_DATA = np.array([-5, -4, -3, 2, 3, 4], np.float32)
#: log Z, the mean of x[0], and P(x[0] > 0), by dimension.
CLUTTER = {
    1: (-26.374228, 0.764704, 0.690291),
    2: (-49.280514, 1.695069, 0.833814),
    3: (-72.031367, 2.241515, 0.918332),
}
#: log Z and the mean, by the features that join the intercept. Good to 0.005.
CANCER = {
    (0, 1, 4): (-105.865, (0.976, -4.673, -1.565, -1.941)),
    (0, 1, 4, 7, 8): (-92.659, (0.769, -3.165, -1.563, -0.619, -2.774, -0.463)),
    (0, 1, 4, 7, 8, 9, 11): (-92.446, (0.875, -2.535, -1.924, -0.723, -3.383, -0.554, 0.43, 0.75)),
}


def clutter_likelihood(x, data):
    dim = x.size
    inlier = -0.5 * ((x[None] - data) ** 2).sum(1)
    outlier = -0.5 * (data**2).sum(1) / 100**2 - dim * math.log(100)
    return (jnp.logaddexp(inlier, outlier) + math.log(0.5) - dim * math.log(2 * math.pi) / 2).sum()


def clutter(dim, **options):
    data = np.repeat(CLUTTER_DATA[:, None], dim, 1)
    return jaxmc.Target(clutter_likelihood, jaxmc.Normal(jnp.zeros(dim), 2.0), (data,), **options)


def logistic_likelihood(w, x, y):
    logits = jnp.dot(x, w)
    return (y * logits - jnp.logaddexp(0.0, logits)).sum()


@functools.cache
def cancer_data(standardised=True):
    from sklearn.datasets import load_breast_cancer

    x, y = load_breast_cancer(return_X_y=True)
    x = (x - x.mean(0)) / x.std(0) if standardised else x
    return x.astype(np.float32), y.astype(np.float32)


def cancer_one_feature(feature):
    x, y = cancer_data()
    return jaxmc.Target(logistic_likelihood, jaxmc.Normal(0.0, 2.0), (x[:, feature], y))


def cancer(features, standardised=True):
    x, y = cancer_data(standardised)
    x = np.column_stack([np.ones(len(x), np.float32), x[:, features]])
    return jaxmc.Target(logistic_likelihood, jaxmc.Normal(jnp.zeros(x.shape[1]), 2.0), (x, y))


def stack_loss_likelihood(w, flow, loss):
    return stats.t.logpdf(loss, 3.0, w[0] + w[1] * (flow - 60), 2.0).sum()


def stack_loss():
    from statsmodels.datasets import stackloss

    data = stackloss.load().data
    args = tuple(data[name].to_numpy(np.float32) for name in ("AIRFLOW", "STACKLOSS"))
    return jaxmc.Target(stack_loss_likelihood, jaxmc.Normal(0.0, jnp.array([20.0, 2.0])), args)


def two_modes(x):
    left, right = stats.norm.logpdf(x, -10.0, 0.5), stats.norm.logpdf(x, 10.0, 0.5)
    return jnp.logaddexp(math.log(0.3) + left, math.log(0.7) + right)


def himmelblau(x):
    return jnp.log((x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2)


def normal_log_density(x, loc, scale):
    return stats.norm.logpdf(x, loc, scale).sum()


def moments(mean, sd):
    """The first two moments of each coordinate, and their right values."""
    mean, sd = np.atleast_1d(mean), np.atleast_1d(sd)
    return lambda x: np.hstack([(x - mean) / sd, ((x - mean) / sd) ** 2]), np.repeat(
        [0, 1], len(mean)
    )


def _clutter_case(dim):
    log_z, mean, positive = CLUTTER[dim]
    return lambda: clutter(dim), log_z, lambda x: np.c_[x[:, 0], x[:, 0] > 0], (mean, positive)


#: How to make the target, its log Z, a statistic of the `[draws, size]` values, and its mean.
POSTERIORS = {
    **{f"clutter-{dim}": _clutter_case(dim) for dim in CLUTTER},
    "cancer-0": (lambda: cancer_one_feature(0), -179.5094, *moments(-3.79686, 0.32119)),
    "cancer-9": (lambda: cancer_one_feature(9), -397.5268, *moments(0.025045, 0.084235)),
    "stack-loss": (stack_loss, -62.4526, *moments([17.1811, 1.0309], [0.5788, 0.0751])),
    "two-modes": (
        lambda: jaxmc.Target(two_modes, jaxmc.Box(-np.inf, np.inf)),
        0.0,
        lambda x: x > 0,
        0.7,
    ),
    "spike": (
        lambda: jaxmc.Target(normal_log_density, jaxmc.Box(0.0, 10.0), (3.0, 0.01)),
        0.0,
        *moments(3.0, 0.01),
    ),
    "himmelblau": (
        lambda: jaxmc.Target(himmelblau, jaxmc.Box(jnp.full(2, -5.0), 5.0)),
        math.log(41000 / 3),
        lambda x: x,
        (20 / 123, -40 / 123),
    ),
}


def assert_posterior(draws, name):
    """The law of the value, the law of the Gumbel, and their independence."""
    _, log_z, statistic, mean = POSTERIORS[name]
    assert draws.exact.all()
    values = np.asarray(draws.value, np.float64).reshape(len(draws.status), -1)
    laws.assert_mean(statistic(values), mean, atol=1e-3)
    laws.assert_gumbel(draws.gumbel, log_z)
    laws.assert_independent(values[:, 0], draws.gumbel)
