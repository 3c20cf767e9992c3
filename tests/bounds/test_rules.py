"""Every rule is sound on boxes of all sizes, and exact on a single point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import linalg, special

from tests.bounds import checks

pytestmark = pytest.mark.portable

C = np.array([1.5, 0.0, -0.25], np.float32)
W = np.array([[1, -2, 0], [0.5, 0.25, 3], [0, -1, 1]], np.float32)
P = W @ W.T
TABLE = np.random.default_rng(0).normal(size=(200, 5)).astype(np.float32)

UNARY = {
    fn.__name__: fn
    for fn in (
        *(jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log2, jnp.log1p, jnp.sqrt, lax.rsqrt),
        *(jnp.cbrt, nn.sigmoid, jnp.tanh, jnp.sinh, jnp.cosh, jnp.arcsinh, jnp.arccosh),
        *(jnp.arctanh, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sin, jnp.cos, jnp.tan, jnp.abs),
        *(jnp.square, jnp.reciprocal, jnp.floor, jnp.ceil, jnp.round, jnp.sign, jnp.signbit),
        *(special.erf, special.erfc, special.erfinv, special.ndtr, special.log_ndtr),
        *(special.gammaln, special.digamma, special.i0e, special.i1e, special.entr, special.ndtri),
        *(nn.softplus, nn.silu, nn.gelu, nn.relu, nn.elu, jnp.isfinite, special.logit),
    )
} | {
    "exact gelu": lambda x: nn.gelu(x, approximate=False),
    "integer powers": lambda x: jnp.stack([x**3, x**4, x**-2, x**-3, x**0]),
    "real powers": lambda x: lax.pow(jnp.full(6, x), np.array([0.5, 1.5, -0.5, 2, 3, -1], x.dtype)),
    "log1p of a square": lambda x: jnp.log1p(x * x * np.array([1, 0.3, 0, -0.1], x.dtype)),
    "log(1 + square)": lambda x: jnp.log(1 + x**2),
    "log(1 - sigmoid)": lambda x: jnp.log1p(-nn.sigmoid(x)),
    "log(1 - ndtr)": lambda x: jnp.log(1 - special.ndtr(x)),
    "tiny derivative": lambda x: x * lax.rsqrt(1 + jnp.minimum(x * x, 1e37)),
    "trigamma": lambda x: special.polygamma(1, jnp.abs(x)),
    "guarded log": lambda x: jnp.where(x > 0, jnp.log(x) - x, -jnp.inf),
    "guarded sqrt": lambda x: jnp.where(jnp.abs(x) < 1, jnp.sqrt(1 - x * x), x),
    "test of a NaN": lambda x: jnp.where(jnp.log(x) > -1, x, 7.0) + jnp.nan_to_num(jnp.sqrt(x)),
    "log beside a pole": lambda x: -2 * jnp.log(x) - 1 / x,
    "casts": lambda x: x.astype(jnp.int32).astype(x.dtype) + x.astype(bool).astype(x.dtype),
}


def _scan(x):
    def step(carry, pair):
        count, level = carry
        level = 0.5 * level + jnp.sin(pair[0]) * pair[1] + count.astype(x.dtype)
        return (count + 1, level), level * x[0]

    (_, last), levels = lax.scan(step, (0, 0.0), (x, C), reverse=True)
    return last + levels


def _covariance(x):
    return P + jnp.diag(x * x)


VECTOR = {
    "add": lambda x: x + x[::-1] - x[0] - C,
    "mul": lambda x: x * x[::-1] * C,
    "div": lambda x: jnp.stack([x / x[0], x / (C + 1), x / -3]),
    "product from above": lambda x: x[0] * x[1] + x[1] / x[2],
    "product from below": lambda x: -(x[0] * x[1]) - x[1] / x[2],
    "squared product": lambda x: ((x[0] - C) * x[1]) ** 2,
    "squared residual": lambda x: -(((x[0] - C) / x[1]) ** 2),
    "pow": lambda x: jnp.stack([x[0] ** x[1], 2.0 ** x[2]]),
    "rem": lambda x: jnp.stack([x[0] % 1.5, lax.rem(x[1], x[2])]),
    "atan2": lambda x: jnp.arctan2(x[0], x[1]),
    "max and min": lambda x: jnp.stack([jnp.maximum(x, x[0]), jnp.minimum(x, C)]),
    "clamp": lambda x: lax.clamp(-1.0, x, x[0]),
    "nextafter": lambda x: jnp.nextafter(x, C),
    "logaddexp": lambda x: jnp.logaddexp(x[0], jnp.array([x[1], 2 * x[0], -jnp.inf, 1.0])),
    "logsumexp": nn.logsumexp,
    "masked logsumexp": lambda x: nn.logsumexp(jnp.where(C == 0, -jnp.inf, x)),
    "weighted logsumexp": lambda x: nn.logsumexp(x, b=np.abs(C)),
    "signed logsumexp": lambda x: nn.logsumexp(jnp.tanh(x), b=C + 0.2),
    "log_softmax": lambda x: nn.log_softmax(x[:, None] * C[None], axis=0),
    "long softmax": lambda x: nn.softmax(jnp.tanh(TABLE[:20, :3] @ x)),
    "xlogy": lambda x: special.xlogy(C, x) + special.xlog1py(x[0], x),
    "comparisons": lambda x: jnp.stack([x < x[0], x <= C, x == C, (x != 1) ^ (x > 0) | ~(x >= 2)]),
    "all and any": lambda x: jnp.stack([(x > 0).all(), (x > 0).any()]),
    "where": lambda x: jnp.where(x[0] > x[1], x * x, -x[::-1]),
    "where on all": lambda x: jnp.where(
        (x > 0).all() & ~(x > 9).any(), jnp.cumsum(jnp.where(x > 0, jnp.sqrt(x), 5.0)), -x
    ),
    "where twice": lambda x: jnp.where(x > 0, (v := jnp.where(x > 0, x, 1.0)) - v[::-1], v),
    "where on data": lambda x: jnp.where(C > 0, x * x, jnp.where(C < 0, x[0], jnp.sin(x))),
    "missing data": lambda x: jnp.nansum((x - np.array([1, np.nan, 2], np.float32)) ** 2),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0]) + x, lambda: -x),
    "switch": lambda x: lax.switch(x[0].astype(jnp.int32), [jnp.sin, jnp.abs, jnp.negative], x),
    "sums": lambda x: jnp.concatenate(
        [(x[:, None] * W).sum(0), jnp.cumsum(x), jnp.sin(x[0] * C).sum()[None]]
    ),
    "products": lambda x: jnp.append(jnp.cumprod(x), x.prod()),
    "extremes": lambda x: jnp.stack([(x * C).max(), (W @ x).min()]),
    "running extremes": lambda x: jnp.stack([lax.cummax(x), lax.cummin(x), lax.cumlogsumexp(x)]),
    "windows": lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "VALID"),
    "sort": lambda x: jnp.append(jnp.sort(x), lax.top_k(x, 2)[0]),
    "positions": lambda x: jnp.concatenate(
        [jnp.argsort(x), x.argmax()[None], x.argmin()[None], lax.top_k(x, 2)[1]]
    ),
    "matrix product": lambda x: W @ x,
    "batched product": lambda x: jnp.einsum("ij,ik->jk", x[:, None] * W, jnp.tanh(x)[:, None] * P),
    "convolution": lambda x: jnp.convolve(x, C[:2]),
    "definite form": lambda x: -0.5 * x @ P @ x,
    "indefinite form": lambda x: (x * (W @ x)).sum(),
    "layout": lambda x: jnp.pad(jnp.tile(x, (2, 1)).T, 1, constant_values=x[1]).reshape(-1)[::-2],
    "split": lambda x: jnp.split(x, 3)[1] - jnp.unstack(x)[0],
    "gather": lambda x: x.at[np.array([2, 0, 5])].get(mode="fill", fill_value=3.0),
    "scatter": lambda x: (
        x.at[0].set(x[1]).at[np.array([1, 1])].add(x[:2]).at[2].mul(3).at[0].max(1)
    ),
    "update": lambda x: lax.dynamic_update_slice(x, x[:1] * 2, (1,)),
    "constant solves": lambda x: jnp.linalg.solve(W, x) + linalg.solve_triangular(W, x),
    "cholesky": lambda x: jnp.linalg.cholesky(_covariance(jnp.tanh(x))),
    "triangular solves": lambda x: jnp.stack(
        [
            lax.linalg.triangular_solve(
                _covariance(jnp.tanh(x)), W, left_side=left, lower=True, transpose_a=flip
            )
            for left, flip in ((True, False), (True, True), (False, False))
        ]
    ),
    "incomplete gamma": lambda x: (
        special.gammainc(*jnp.tanh(x[:2]) + 1.5) - special.gammaincc(2.0, jnp.tanh(x[2]))
    ),
    "incomplete beta": lambda x: special.betainc(*(nn.sigmoid(jnp.tanh(x)))),
    "betaln": lambda x: special.betaln(jnp.exp(3 * jnp.tanh(x[0])), jnp.exp(3 * jnp.tanh(x[1]))),
    "zeta": lambda x: special.zeta(*jnp.tanh(x[:2]) + 2.5),
    "scan": _scan,
    "while": lambda x: lax.fori_loop(0, jnp.int32(2) + 1, lambda i, v: v - 0.5 * x[i], x),
    "wrappers": lambda x: jax.checkpoint(jnp.sin)(lax.stop_gradient(x)) + jnp.array(x, copy=True),
}

INTEGER = {
    "arithmetic": lambda k: jnp.stack([k[0] + k[1], k[0] - k[1], k[0] * k[1], -k[0], abs(k[1])]),
    "powers": lambda k: jnp.stack([k * k, k**3]),
    "sums": lambda k: jnp.stack(
        [k.sum(dtype=k.dtype), k @ k, jnp.cumsum(k)[1], k.prod(dtype=k.dtype)]
    ),
    "division": lambda k: jnp.stack(
        [k[0] // 3, k[0] % 3, lax.div(k[0], k[1]), lax.rem(k[0], k[1])]
    ),
    "bits": lambda k: jnp.stack(
        [k[0] & k[1], k[0] | k[1], k[0] ^ k[1], ~k[0], k[0] >> k[1], k[0] << k[1], lax.clz(k[0])]
    ),
    "casts": lambda k: k.astype(jnp.uint8).astype(jnp.float32) + (k > 2).astype(jnp.float32),
}

LOOKUPS = {
    "short table": lambda k: jnp.asarray(C)[k[0]],
    "long table": lambda k: jnp.asarray(TABLE)[k],
    "long slice": lambda k: lax.dynamic_slice(TABLE, (k[0], k[1]), (3, 2)),
    "two axes": lambda k: jnp.asarray(TABLE)[k, k[::-1]],
    "one per row": lambda k: jnp.asarray(TABLE)[np.arange(2), k],
    "filled": lambda k: jnp.take(TABLE[:9, 0], k, fill_value=9.0) + jnp.take(TABLE[:20, 1], k),
    "written": lambda k: jnp.asarray(C).at[k].add(C[:2]).at[k[0]].set(4.0),
}


@pytest.mark.parametrize("name", UNARY)
@pytest.mark.optimised
def test_functions_of_one_float(name):
    boxes = checks.float_boxes((), count=3000)
    values, plain, _ = checks.assert_sound(UNARY[name], boxes)
    checks.assert_converges(boxes, values, plain)


# Unrolled factorisations and series take up to a minute each to compile.
LONG = "cholesky", "triangular solves", "incomplete gamma", "incomplete beta", "betaln", "zeta"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in LONG else pytest.mark.optimised) for n in VECTOR]
)
def test_functions_of_a_vector(name):
    boxes = checks.float_boxes((3,), count=1000)
    values, plain, _ = checks.assert_sound(VECTOR[name], boxes)
    checks.assert_converges(boxes, values, plain)


@pytest.mark.parametrize("dtype", [np.int32, np.int8, np.uint32])
def test_integer_arithmetic_wraps(dtype):
    fn = checks.stacked(*(lambda k, f=f: f(k).astype(jnp.float32) for f in INTEGER.values()))
    checks.assert_sound(fn, checks.integer_boxes((2,), dtype, count=3000))


@pytest.mark.parametrize("name", LOOKUPS)
@pytest.mark.optimised
def test_indices_that_vary(name):
    boxes = checks.integer_boxes((2,), reach=150)
    values, plain, _ = checks.assert_sound(LOOKUPS[name], boxes)
    checks.assert_converges(boxes, values, plain)


def test_curves_in_double_precision(x64):
    curves = [f for name, f in UNARY.items() if name not in ("ndtri", "trigamma")]  # slow to run
    fn = checks.stacked(*(lambda x, f=f: f(x).astype(x.dtype) for f in curves))
    checks.assert_sound(fn, checks.float_boxes((), np.float64, count=1000))
