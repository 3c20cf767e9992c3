"""Which functions of `x` and a parameter `a` have a jump that `a` moves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from jaxmc.autodiff.jumps import moving_jumps
from jaxmc.tracing.closure import Closure

pytestmark = [pytest.mark.usefixtures("lenient"), pytest.mark.portable]

DATA = np.linspace(-1, 1, 5, dtype=np.float32)


def network(activation):
    return lambda x, a: activation(activation(a * x + DATA) @ jnp.outer(DATA, DATA) + a) @ DATA


def summed(term):
    return lambda x, a: lax.scan(lambda total, y: (total + term(x + y, a), None), 0.0, DATA)[0]


@jax.custom_jvp
def step(x):
    return jnp.where(x > 0, 1.0, 0.0)


step.defjvp(lambda primals, tangents: (step(*primals), 0 * tangents[0]))


def huber(r, width):
    return jnp.where(r > width, width * (r - width / 2), huber_below(r, width))


def huber_below(r, width):
    return jnp.where(r < -width, -width * r - 0.5 * width**2, 0.5 * r * r)


def crystal_ball(z, alpha, n):
    tail = n * jnp.log(n / alpha) - alpha**2 / 2 - n * jnp.log(n / alpha - alpha - z)
    return jnp.where(z > -alpha, -z * z / 2, tail)


def recurrent(x, a):
    for y in np.linspace(-1, 1, 30):
        x = nn.elu(a * x + y) + x**2
    return x


ACTIVATIONS = "relu relu6 softplus gelu elu selu celu leaky_relu silu hard_tanh squareplus mish"
ACTIVATIONS += " hard_swish log_sigmoid softmax log_softmax sparse_plus standardize"
SAFE = {
    **{name: network(getattr(nn, name)) for name in ACTIVATIONS.split()},
    **{
        name: lambda x, a, name=name: getattr(stats, name).logpdf(x, a, a * a)
        for name in ("norm", "laplace", "logistic", "cauchy")
    },
    "t": lambda x, a: stats.t.logpdf(x, 3 + a, a, a * a),
    "gamma shape and scale": lambda x, a: stats.gamma.logpdf(x, a, scale=2 * a),
    "beta shape": lambda x, a: stats.beta.logpdf(x, a, 2 * a),
    "expon scale": lambda x, a: stats.expon.logpdf(x, scale=a),
    "poisson": lambda x, a: stats.poisson.logpmf(3, jnp.exp(a * x)),
    "bernoulli": lambda x, a: stats.bernoulli.logpmf(1, nn.sigmoid(a * x)),
    "probit": lambda x, a: stats.norm.logcdf(a * x) + special.ndtr(x - a),
    "betaln": lambda x, a: special.betaln(jnp.exp(x), a),
    "mixture": lambda x, a: special.logsumexp(-((x - a * DATA) ** 2), b=DATA**2),
    "multivariate": lambda x, a: stats.multivariate_normal.logpdf(x * DATA, DATA, a * jnp.eye(5)),
    "solve": lambda x, a: jnp.linalg.solve(x * jnp.eye(5) + a, DATA)[0],
    "slogdet": lambda x, a: jnp.linalg.slogdet(x * jnp.eye(5) + a)[1],
    "huber": lambda x, a: jnp.where(
        abs(x - a) < 1.345, (x - a) ** 2 / 2, 1.345 * abs(x - a) - 1.345**2 / 2
    ),
    "huber width": lambda x, a: jnp.where(
        abs(x - DATA) < a, (x - DATA) ** 2 / 2, a * (abs(x - DATA) - a / 2)
    ).sum(),
    "optax huber": lambda x, a: optax.huber_loss(x * DATA, a * DATA).sum(),
    "pinball": lambda x, a: ((x - a * DATA) * (0.3 - (x < a * DATA))).sum(),
    "soft threshold": lambda x, a: jnp.sign(x - a) * jnp.maximum(abs(x - a) - 1, 0),
    "signed root": lambda x, a: jnp.sign(x - a) * jnp.sqrt(abs(x - a)),
    "cond that meets": lambda x, a: lax.cond(x > a, lambda: x - a, lambda: (x - a) ** 2),
    "clip and sort": lambda x, a: jnp.sort(jnp.clip(x * DATA, -a, a))[1] + jnp.hypot(x, a),
    "guards": lambda x, a: jnp.nan_to_num(nn.relu(x - a)),
    "fixed jump": lambda x, a: jnp.where(x > 0, a * x, a + jnp.floor(x)),
    "jump in the parameter": lambda x, a: jnp.where(a > 0, x, -x) + (x > jnp.floor(a)),
    "stopped": lambda x, a: a * (x > lax.stop_gradient(a)),
    "unused": lambda x, a: (x > a, x * a)[1],
    "loop": summed(lambda x, a: nn.elu(x - a) + (x > 0)),
    "deep": recurrent,
    "huber in three parts": lambda x, a: huber(x - a * DATA, 1.345).sum(),
    "huber of positive width": lambda x, a: huber(x - DATA, jnp.exp(a)) + huber(x, nn.softplus(a)),
    "huber with a scale": lambda x, a: huber((x - DATA) / (a + DATA), 0.7),
    "huber with a wide middle": lambda x, a: huber(x - a, 250.7),
    "broken power law": lambda x, a: jnp.where(x < a, (x / a) ** -1.3, (x / a) ** -(a * a)),
    "matched power law": lambda x, a: jnp.where(
        x < a, x ** -(k := jnp.asarray(DATA)), a ** (2.7 - k) * x**-2.7
    ),
    "in logs": lambda x, a: jnp.where(x < a, -jnp.log(x), 1.3 * jnp.log(a) - 2.3 * jnp.log(x)),
    "crystal ball": lambda x, a: crystal_ball((x - a) / 0.3, 1.2, 3.0) + crystal_ball(x, a, a * a),
    "split normal": lambda x, a: -(((x - a) / jnp.where(x < a, DATA, 2 * a)) ** 2),
    "triangle": lambda x, a: jnp.log(jnp.where(x < a, x / a, (1 - x) / (1 - a))),
    "two masks": lambda x, a: (x < a) * x**2 + (x >= a) * a * x,
    "strict masks": lambda x, a: (x < a) * jnp.sin(x) + (a < x) * jnp.sin(a),
    "window that closes": lambda x, a: jnp.where((x > a) & (x < a + 2), (x - a) * (a + 2 - x), 0),
    "product as a window": lambda x, a: jnp.where((x - a) * (1 - x) > 0, (a - x) * (x - 1), 0),
    "hinge": lambda x, a: jnp.where(DATA * (x - a) < 1, 1 - DATA * x + DATA * a, 0.0),
    "large terms": lambda x, a: jnp.where(x > a, (x - 5000.3) ** 2, (a - 5000.3) * (x - 5000.3)),
    "wrapped": lambda x, a: ((x - a + np.pi) % (2 * np.pi) - np.pi) ** 2,
    "nearest integer": lambda x, a: abs(x * a - jnp.round(x * a)),
    "periodic": lambda x, a: jnp.cos(jnp.arctan2(x - a, DATA) - 1) + jnp.cos((x - a) % (2 * np.pi)),
    "angle in a half plane": lambda x, a: jnp.arctan2(x - a, 2.0),
    "surface that stays": lambda x, a: jnp.where(x / a > 0, 1.0, 0.0),
    "always true": lambda x, a: jnp.where((p := jnp.exp(-a * x)) > 0, jnp.log(p), -jnp.inf),
    "widths by column": lambda x, a: jnp.where(
        abs(r := x - DATA[:, None]) <= (w := a + DATA), r**2 / 2, w * abs(r) - w**2 / 2
    ),
    "huber of a norm": lambda x, a: jnp.where(
        (n := jnp.sqrt(s := ((x - a * DATA) ** 2).sum())) < a, s / 2, a * (n - a / 2)
    ),
    "stopped width": lambda x, a: jnp.where(x < lax.stop_gradient(a) + a, x, 2 * a),
}
# Continuous functions of a residual.
KINKS = {
    "relu by mask": lambda r: r * (r > 0),
    "relu by step": lambda r: r * jnp.heaviside(r, 0.5),
    "abs by sign": lambda r: r * jnp.sign(r),
    "abs by where": lambda r: jnp.where(r >= 0, r, -r),
    "elu by hand": lambda r: jnp.where(r > 0, r, 1.67 * (jnp.exp(r) - 1)),
    "elu by masks": lambda r: (r > 0) * r + (r <= 0) * jnp.expm1(jnp.minimum(r, 0)),
    "softplus with a cut": lambda r: jnp.where(r > 20, r, jnp.log1p(jnp.exp(r))),
    "stable sigmoid": lambda r: jnp.where(r > 0, 1 / (1 + jnp.exp(-r)), 1 - nn.sigmoid(-r)),
    "pinball by where": lambda r: jnp.where(r < 0, (0.9 - 1) * r, 0.9 * r),
    "expectile": lambda r: abs(0.3 - (r < 0).astype(float)) * r**2,
    "huber by squares": lambda r: jnp.where(r**2 < 0.3**2, r**2, 0.6 * jnp.sqrt(r**2) - 0.09),
    "huber by squares and abs": lambda r: jnp.where(r * r <= 1.7**2, r * r, 3.4 * abs(r) - 1.7**2),
    "huber by sign": lambda r: jnp.where(abs(r) > 2, 2 * (r * jnp.sign(r) - 1), r**2 / 2),
    "huber by masks": lambda r: (m := abs(r) < 1) * r**2 / 2 + (1 - m) * (abs(r) - 0.5),
    "huber by or": lambda r: jnp.where((r < -1) | (r > 1), abs(r) - 0.5, 0.5 * jnp.square(r)),
    "huber by weights": lambda r: jnp.where(1.5 / abs(r) < 1, 1.5 / abs(r), 1.0) * r**2,
    "huber by select": lambda r: jnp.select([r < -1, r < 1], [-r - 0.5, r**2 / 2], r - 0.5),
    "huber by piecewise": lambda r: jnp.piecewise(
        r, [abs(r) < 1, abs(r) >= 1], [lambda r: r**2 / 2, lambda r: abs(r) - 0.5]
    ),
    "huber by cond": jax.vmap(lambda r: lax.cond(abs(r) < 1, lambda: r**2, lambda: 2 * abs(r) - 1)),
    "smooth l1": lambda r: jnp.where(abs(r) < 1 / 9, 0.5 * r**2 * 9, abs(r) - 0.5 / 9),
    "biweight": lambda r: jnp.where(abs(r) <= 4.685, 1 - (1 - (r / 4.685) ** 2) ** 3, 1.0),
    "cosine bump": lambda r: jnp.where(abs(r) < 1, 1 + jnp.cos(np.pi * r), 0.0),
    "shrinkage": lambda r: jnp.where(abs(r) > 0.1, r - 0.1 * jnp.sign(r), 0.0),
    "signed log": lambda r: jnp.sign(r) * jnp.log1p(abs(r)),
    "entropy term": lambda r: jnp.where(r > 0, r * jnp.log(jnp.where(r > 0, r, 1.0)), 0.0),
    "power of a relu": lambda r: jnp.where(r > 0, r**1.5, 0.0),
    "series near zero": lambda r: jnp.where(abs(r) < 1e-3, 1 + r / 2, jnp.expm1(r) / r),
    "quotient that closes": lambda r: r**2 / abs(r),
    "real power that closes": lambda r: abs(r) ** 2.5 / r,
    "reciprocal that closes": lambda r: r**2 * (1 / abs(r)) + abs(r) ** -1 * r**3,
    "softsign": lambda r: r / (1 + abs(r)),
}
SAFE |= {name: lambda x, a, kink=kink: kink(x - a * DATA).sum() for name, kink in KINKS.items()}
# `a` is a hyperparameter, a datum or both. A validated distribution masks what is off its support.
NUMPYRO = {
    "bernoulli logits": lambda x, a, **v: dist.Bernoulli(logits=x * a + DATA, **v).log_prob(a),
    "bernoulli probs": lambda x, a, **v: dist.Bernoulli(nn.sigmoid(x * a), **v).log_prob(DATA > 0),
    "binomial logits": lambda x, a, **v: dist.Binomial(9, logits=x * a * DATA, **v).log_prob(a),
    "binomial probs": lambda x, a, **v: dist.Binomial(9, nn.sigmoid(x + a), **v).log_prob(a),
    "poisson": lambda x, a, **v: dist.Poisson(jnp.exp(x * a + DATA), **v).log_prob(a),
    "poisson exposure": lambda x, a, **v: dist.Poisson(x * a, **v).log_prob(np.arange(3)),
    "normal": lambda x, a, **v: dist.Normal(x * a, jnp.exp(x) * a, **v).log_prob(a * DATA + x),
    "half cauchy": lambda x, a, **v: dist.HalfCauchy(a, **v).log_prob(x),
    "half cauchy, scaled": lambda x, a, **v: dist.HalfCauchy(a, **v).log_prob(a * x),
    "half cauchy in logs": lambda x, a, **v: dist.HalfCauchy(a, **v).log_prob(jnp.exp(a * x + a)),
    "gamma prior": lambda x, a, **v: dist.Gamma(a, 2 * a, **v).log_prob(x),
    "gamma data": lambda x, a, **v: dist.Gamma(a * x, a / jnp.exp(x), **v).log_prob(a + DATA),
    "gamma of a softplus": lambda x, a, **v: dist.Gamma(a, a, **v).log_prob(nn.softplus(x + a)),
    "beta": lambda x, a, **v: dist.Beta(a, 2 * a, **v).log_prob(x),
    "log normal": lambda x, a, **v: dist.LogNormal(a, a, **v).log_prob(jnp.exp(a * x)),
    "student": lambda x, a, **v: dist.StudentT(a, x, a * x, **v).log_prob(a * DATA),
    "negative binomial": lambda x, a, **v: dist.NegativeBinomial2(a * x, a, **v).log_prob(3),
    "categorical": lambda x, a, **v: dist.Categorical(logits=a * x * DATA, **v).log_prob(1),
}
SAFE |= {
    f"numpyro {name}": lambda x, a, fn=fn: fn(x, a, validate_args=True).sum()
    for name, fn in NUMPYRO.items()
}
JUMPS = {
    "numpyro uniform": lambda x, a: dist.Uniform(0, a, validate_args=True).log_prob(x),
    "numpyro shifted": lambda x, a: dist.HalfCauchy(1.0, validate_args=True).log_prob(x - a),
    "where data are missing": lambda x, a: jnp.where(jnp.isfinite(x - DATA), x, x > a),
    "deep": lambda x, a: recurrent(x, a) > 0,
    "indicator": lambda x, a: x > a,
    "where": lambda x, a: jnp.where(x < a, 0.0, -1.0),
    "small step": lambda x, a: 100 - x**2 + 1e-2 * (x < a),
    "remote": lambda x, a: jnp.where(x - a < 1e9, 0.0, -1.0),
    "window": lambda x, a: jnp.where(abs(x - a) < 1e-7, 1.0, 0.0),
    "gated by data": lambda x, a: ((x > a) * jnp.maximum(DATA - 1e5, 0) * (DATA == 7)).sum(),
    "wrong huber": lambda x, a: jnp.where(abs(x - a) < 1, (x - a) ** 2 / 2, abs(x - a)),
    "one side meets": lambda x, a: jnp.where(abs(x - a) < 1, x - a, 1.0),
    "other element": lambda x, a: jnp.where((r := x - a * DATA)[:, None] > 0, r[None], 0.0).sum(),
    "uniform": lambda x, a: stats.uniform.logpdf(x, 0.0, a),
    "expon": lambda x, a: stats.expon.logpdf(x, a),
    "pareto": lambda x, a: stats.pareto.logpdf(x, 2.0, scale=a),
    "floor": lambda x, a: jnp.floor(a * x),
    "sign": lambda x, a: jnp.sign(x - a),
    "mod": lambda x, a: x % a,
    "heaviside": lambda x, a: jnp.heaviside(x - a, 0.5),
    "angle": lambda x, a: jnp.arctan2(x - a, -1.0),
    "cast": lambda x, a: jnp.asarray(DATA)[(x * a).astype(int)],
    "argmax": lambda x, a: jnp.argmax(x * DATA + a * DATA**2),
    "argsort": lambda x, a: jnp.argsort(abs(x - a * DATA))[0],
    "tie with the maximum": lambda x, a: ((z := x * DATA + a * DATA**2) == z.max()) @ DATA,
    "dead unit": lambda x, a: nn.relu(x - a) == 0,
    "searchsorted": lambda x, a: jnp.searchsorted(a * DATA, x),
    "cond": lambda x, a: lax.cond(x > a, lambda: x, lambda: -x),
    "scan": summed(lambda x, a: x > a),
    "carry": lambda x, a: lax.scan(lambda c, _: (c + a, c > 0), x, length=3)[1].sum(),
    "while": lambda x, a: lax.while_loop(lambda c: c < a, lambda c: c + 1, x),
    "custom rule": lambda x, a: step(x - a),
    "inside a window": lambda x, a: jnp.where((x > 71) & (x < 71.5) & (x > a), 0.0, -jnp.inf),
    "far out": lambda x, a: (x > a) * nn.relu(x - 1e12),
    "in a narrow bump": lambda x, a: (x > a) * jnp.exp(-1e6 * (x - 40) ** 2),
    "beside a large term": lambda x, a: jnp.where(x > a, (b := (x - 7000.3) ** 2), b - 1e-4),
    "between large constants": lambda x, a: jnp.where(x > a, 1e7, 1e7 + 1),
    "tiny": lambda x, a: jnp.where(x > a, 1e-30, 0.0),
    "huber a little off": lambda x, a: jnp.where(abs(x - a) < 1, (x - a) ** 2, 1.0001),
    "huber of any width": lambda x, a: huber(x, a),
    "meets at one value": lambda x, a: jnp.where(x < a, x, 2 * a - 1),
    "meets for positive a": lambda x, a: jnp.where(x < a, jnp.sqrt(x**2), a),
    "meets at one root": lambda x, a: jnp.where(x**2 < a**2, x, a),
    "meets at one factor": lambda x, a: jnp.where((x - a) * (x + 2 * a) > 0, x - a, 0.0),
    "odd power": lambda x, a: jnp.where(x < a, x**DATA, (-x) ** DATA),
    "through a pole": lambda x, a: jnp.where(1 / (x - a) > 0, 1.0, 0.0),
    "zero over zero": lambda x, a: jnp.where(x > a, (x - a) / jnp.sin(x - a), 0.0),
    "sign as a quotient": lambda x, a: (x - a) / abs(a - x),
    "sign by an inverse root": lambda x, a: (x - a) * lax.rsqrt((x - a) ** 2),
    "sign by a reciprocal": lambda x, a: 1 / abs(x - a) * (3 * (x - a)),
    "sign by a negative power": lambda x, a: abs(x - a) * (x - a) ** -1,
    "sign by a real power": lambda x, a: (x - a) / ((x - a) ** 2) ** 0.5,
    "sign by a root": lambda x, a: (x - a) / jnp.sqrt((x - a) ** 2),
    "step as a quotient": lambda x, a: nn.relu(x - a) / (x - a),
    "sign of a relu": lambda x, a: jnp.sign(nn.relu(x - a)) ** 2,
    "masked to zero": lambda x, a: (x - a) * (x > a) != 0,
    "gated by a tie": lambda x, a: (x * DATA == (x * DATA).max()) * (x > a),
    "gated by a zero": lambda x, a: (1 - abs(jnp.sign(x * DATA))) * (x > a),
    "straight through": lambda x, a: x > a - lax.stop_gradient(a),
    "edge of a root": lambda x, a: jnp.where(jnp.sqrt(a - x) >= 0, 0.0, -jnp.inf),
    "hard threshold": lambda x, a: jnp.where(abs(x) > a, x, 0.0),
    "floor of a square": lambda x, a: jnp.floor((r := x * x - a) * r),
    "sawtooth": lambda x, a: (x - a) % 1.0,
    "fraction": lambda x, a: x * a - jnp.floor(x * a),
    "square wave": lambda x, a: jnp.sin(a * x) > 0,
    "select": lambda x, a: jnp.select([x < a, x < a + 1], [0.0, x - a], 2.0),
    "transposed": lambda x, a: jnp.where((r := x - a * jnp.outer(DATA, DATA + 1)) > 0, r.T, 0.0),
    "neighbour": lambda x, a: jnp.where((r := x - a * DATA)[1:] > 0, r[:-1], 0.0),
    "two carries": lambda x, a: lax.scan(
        lambda c, _: ((c[0] + a, c[1] - a), jnp.where(c[0] > 0, c[1], 0.0)), (x, x), length=3
    )[1],
    "exponent": lambda x, a: jnp.frexp(x * a)[0],
    "top_k": lambda x, a: lax.top_k(x * DATA + a * DATA**2, 2)[1],
}


def jumps_of(fn, moving=True):
    scalar = jax.ShapeDtypeStruct((), np.float32)
    closure, _ = Closure.trace(fn, (scalar, scalar), ())
    return moving_jumps(closure, scalar, scalar, moving)


@pytest.mark.parametrize("name", SAFE)
def test_kinks_guards_and_fixed_jumps_pass(name):
    assert jumps_of(SAFE[name]) == [""]


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_found_only_if_its_parameter_moves(name):
    assert all(jumps_of(JUMPS[name]))
    assert jumps_of(JUMPS[name], moving=False) == [""]


def test_each_result_is_judged_alone():
    assert jumps_of(lambda x, a: (x * a, x > a, jnp.floor(x + a))) == [
        "",
        "a comparison",
        "`floor`",
    ]
