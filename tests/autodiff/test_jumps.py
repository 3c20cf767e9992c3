"""Which functions of `x` and a parameter `a` have a jump that `a` moves."""

import jax
import jax.numpy as jnp
import numpy as np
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
}
JUMPS = {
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
