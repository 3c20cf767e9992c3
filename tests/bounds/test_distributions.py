"""Densities of jax.scipy.stats and numpyro, as functions of the value and of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import stats
from numpyro.infer.util import log_density, potential_energy

from jaxmc import bounds
from tests.bounds import checks, quick

pytestmark = pytest.mark.usefixtures("lenient")

COV = np.array([[2.0, 0.6], [0.6, 1.0]], np.float32)
DATA = np.array([0.3, 0.55, 0.8], np.float32)
PAIRS = np.array([[0.3, -1.0], [1.2, 0.4], [-0.7, 0.1]], np.float32)

# Each takes a value and two positive parameters.
SCIPY = {
    "beta": lambda x, a, b: stats.beta.logpdf(x, a, b),
    "cauchy": lambda x, a, b: stats.cauchy.logpdf(x, a, b),
    "chi2": lambda x, a, b: stats.chi2.logpdf(x, 2 * a, scale=b),
    "expon": lambda x, a, b: stats.expon.logpdf(x, -a, b),
    "gamma": lambda x, a, b: stats.gamma.logpdf(x, a, scale=b),
    "gennorm": lambda x, a, b: stats.gennorm.logpdf(x / b, a),
    "gumbel_l": lambda x, a, b: stats.gumbel_l.logpdf(x, a, b),
    "gumbel_r": lambda x, a, b: stats.gumbel_r.logpdf(x, a, b),
    "laplace": lambda x, a, b: stats.laplace.logpdf(x, a, b),
    "logistic": lambda x, a, b: stats.logistic.logpdf(x, a, b),
    "norm": lambda x, a, b: stats.norm.logpdf(x, a, b),
    "pareto": lambda x, a, b: stats.pareto.logpdf(x + 2, a, scale=b),
    "t": lambda x, a, b: stats.t.logpdf(x, a, scale=b),
    "truncnorm": lambda x, a, b: stats.truncnorm.logpdf(x, -a, 3.0, scale=b),
    "uniform": lambda x, a, b: stats.uniform.logpdf(x, -a, a + b),
    "vonmises": lambda x, a, b: stats.vonmises.logpdf(x - b, a),
    "wrapcauchy": lambda x, a, b: stats.wrapcauchy.logpdf(x, a / 4),
}


def _mixture(a, b):
    components = dist.Normal(jnp.stack([-a, a]), b)
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), components)


NUMPYRO = {
    "Beta": dist.Beta,
    "Cauchy": dist.Cauchy,
    "Chi2": lambda a, b: dist.Chi2(a + b),
    "Exponential": lambda a, b: dist.Exponential(a),
    "Gamma": dist.Gamma,
    "Gumbel": dist.Gumbel,
    "HalfCauchy": lambda a, b: dist.HalfCauchy(b),
    "HalfNormal": lambda a, b: dist.HalfNormal(b),
    "InverseGamma": dist.InverseGamma,
    "Kumaraswamy": dist.Kumaraswamy,
    "Laplace": dist.Laplace,
    "Logistic": dist.Logistic,
    "LogNormal": dist.LogNormal,
    "Normal": dist.Normal,
    "Pareto": lambda a, b: dist.Pareto(b / 8, a),
    "StudentT": lambda a, b: dist.StudentT(a, 0.0, b),
    "TruncatedNormal": lambda a, b: dist.TruncatedNormal(a, b, low=0.0),
    "TwoSidedNormal": lambda a, b: dist.TruncatedNormal(a, b, low=0.0, high=4.0),
    "Uniform": lambda a, b: dist.Uniform(-a, b),
    "VonMises": dist.VonMises,
    "Weibull": dist.Weibull,
    "MixtureSameFamily": _mixture,
    "MixtureGeneral": lambda a, b: dist.MixtureGeneral(
        dist.Categorical(logits=jnp.stack([a, b])), [dist.Normal(a, 1.0), dist.Cauchy(0.0, b)]
    ),
    "Transformed": lambda a, b: dist.TransformedDistribution(
        dist.Normal(a, b), dist.transforms.SigmoidTransform()
    ),
}
DENSITIES = SCIPY | {
    name: lambda x, a, b, make=make: make(a, b).log_prob(x) for name, make in NUMPYRO.items()
}


def _model():
    slope = numpyro.sample("slope", dist.Normal(0.0, 2.0))
    scale = numpyro.sample("scale", dist.HalfCauchy(1.0))
    numpyro.sample("y", dist.Normal(slope * PAIRS[:, 0], scale), obs=DATA)


COUNTS = np.array([0, 3, 1])
OF_A_PAIR = {
    "multivariate_normal": lambda x: stats.multivariate_normal.logpdf(x, PAIRS[0], COV),
    "its covariance": lambda x: stats.multivariate_normal.logpdf(PAIRS, x, COV + jnp.diag(x)).sum(),
    "dirichlet": lambda x: stats.dirichlet.logpdf(x / 4, np.array([2.0, 3.0, 1.5], np.float32)),
    "its concentration": lambda x: stats.dirichlet.logpdf(np.array([0.3, 0.7], np.float32), x),
    "gaussian_kde": lambda x: stats.gaussian_kde(PAIRS.T).logpdf(x[:, None]),
    "poisson": lambda x: (
        stats.poisson.logpmf(COUNTS, x[0]) + stats.nbinom.logpmf(COUNTS, x[1], 0.4)
    ),
    "betabinom": lambda x: stats.betabinom.logpmf(COUNTS, 5, x[0], x[1]),
    "t": lambda x: stats.t.logpdf(DATA, x[0], 0.1, x[1]).sum(),
    "binom": lambda x: stats.binom.logpmf(COUNTS, 5, x[0] / 4),
    "MultivariateNormal": lambda x: dist.MultivariateNormal(x, COV).log_prob(PAIRS),
    "its factor": lambda x: dist.MultivariateNormal(0.0, COV * x[0]).log_prob(PAIRS),
    "Dirichlet": lambda x: dist.Dirichlet(x).log_prob(np.array([0.3, 0.7], np.float32)),
    "Categorical": lambda x: dist.Categorical(logits=x).log_prob(COUNTS % 2),
    "Binomial": lambda x: dist.Binomial(5, logits=x[0]).log_prob(COUNTS),
    "Poisson": lambda x: dist.Poisson(x[0]).log_prob(COUNTS),
    "NegativeBinomial2": lambda x: dist.NegativeBinomial2(x[0], x[1]).log_prob(COUNTS),
    "log_density": lambda x: log_density(_model, (), {}, {"slope": x[0], "scale": x[1]})[0],
    "potential_energy": lambda x: -potential_energy(_model, (), {}, {"slope": x[0], "scale": x[1]}),
}


def test_every_scipy_density_is_listed():
    names = {name for name in dir(stats) if hasattr(getattr(stats, name), "logpdf")}
    assert names <= {*SCIPY, *OF_A_PAIR}


@pytest.mark.parametrize("name", DENSITIES)
def test_in_the_value_and_the_parameters(name):
    boxes = checks.float_boxes((3,), reach=1, positive=True)
    fn = DENSITIES[name]
    values, plain, _ = checks.assert_sound(
        lambda v: fn(v[0] - 0.125, v[1], v[2]), boxes, overflows=True
    )
    checks.assert_converges(boxes, values, plain)


@pytest.mark.parametrize("name", OF_A_PAIR)
def test_joint_and_discrete_densities(name):
    boxes = checks.float_boxes((2,), reach=1, positive=True)
    values, plain, _ = checks.assert_sound(OF_A_PAIR[name], boxes, overflows=True)
    checks.assert_converges(boxes, values, plain)


@pytest.mark.parametrize("name", DENSITIES)
def test_tails_fall_and_edges_are_finite(name):
    def fn(x):
        return DENSITIES[name](x, 2.5, 1.5)

    far = 2.0 ** np.arange(4, 60, 5)
    edges = np.array([-2.5, -0.5, 0, 1, 4])
    low = np.concatenate([far, -2 * far, edges - 0.01, edges]).astype(np.float32)
    high = np.concatenate([2 * far, -far, edges + 0.01, edges + 0.01]).astype(np.float32)

    def upper_and_best(low, high):
        values = jax.vmap(fn)(jnp.linspace(low, high, 65))
        return bounds.enclose(fn, low, high)[1], jnp.where(values < np.inf, values, -np.inf).max()

    upper, best = quick.run(upper_and_best, low, high)
    assert (upper >= best - 1e-5 * (1 + abs(np.nan_to_num(best)))).all()
    inside = best > -np.inf
    allowed = np.maximum(best / 4 + 3, best + 3)
    # Where a logarithm meets a pole at the edge, the bound starts higher, and falls with splits.
    if name in ("InverseGamma", "LogNormal", "Transformed"):
        allowed[2 * len(far) :] = 100
    loose = inside & (upper > allowed)
    assert not loose.any(), (low[loose], upper[loose], best[loose])
    if name in SCIPY:
        assert (upper[~inside] < -100).all(), (low[~inside], upper[~inside])
