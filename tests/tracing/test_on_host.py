"""Programs evaluated in NumPy, against the same programs compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxmc.tracing.closure import Closure
from jaxmc.tracing.on_host import Evaluator

A = np.random.default_rng(0).normal(size=(3, 4)).astype(np.float32)
AT = np.array([[2, 0], [-1, 1], [1, 1]], np.int32)


def many(x, at):
    a = x["a"]
    root = jnp.linalg.cholesky(a @ a.T + jnp.eye(3))
    return [
        (a[at], a[:, at], a[at[:, 0], at[:, 1]], a[1:, at[0, 0]], a[::-1, ::2]),
        jnp.take_along_axis(a, at, 1),
        jax.vmap(lambda row, i: lax.dynamic_slice(row, (i,), (2,)))(a, at[:, 1]),
        (a.at[3 * at].get(mode="fill", fill_value=9.0), jnp.take(a, 3 * at, 1, mode="clip")),
        (jnp.einsum("ij,ik->ikj", a, a), a.T @ a, lax.reshape(a, (2, 6), (1, 0))),
        (lax.pad(a, 7.0, ((1, -1, 0), (-1, 2, 1))), lax.cumsum(a, 1, reverse=True), a.cumprod(0)),
        (solve_triangular(root, a, lower=True), solve_triangular(root, a, 1, True, True)),
        lax.linalg.triangular_solve(root.T, a.T),
        (at // 2, at % 2, -7 // (at + 2), a.astype(int), jnp.sort(a), a.at[0].add(1.0)),
        lax.scan(lambda total, row: (total * row[0] + 1, total), 1.0, a, reverse=True),
        lax.cond(a[0, 0] > 0, jnp.sin, jnp.exp, a),
        (jax.nn.logsumexp(a, 0), jax.scipy.special.log_ndtr(a), jnp.stack([a, -a], 1)),
    ]


@pytest.mark.portable
def test_every_result_is_jaxs(lenient):
    program, _ = Closure.trace(many, ({"a": A},), (AT,))
    evaluate = Evaluator()
    found, expected = evaluate(program, {"a": A.astype(float)}), jax.jit(many)({"a": A}, AT)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-5), found, expected)
    assert list(evaluate.hazards) == ["label"]  # AT has a -1


def test_only_what_needs_an_unknown_is_unknown():
    program, _ = Closure.trace(lambda x, at: (x["a"][at], at.sum()), ({"a": A},), (AT,))
    assert Evaluator()(program, {"a": None}) == (None, 4)


def test_evaluators_with_one_memory_see_their_own_point_and_the_hazards_of_the_data():
    def fn(x, a, at):
        return x["a"] * jnp.exp(a).sum() + a.ravel()[at + 100].sum()

    program, _ = Closure.trace(fn, ({"a": np.float32(0)},), (A, AT))
    memory = {}
    for x in {"a": np.array(1.0)}, {"a": np.array(2.0)}:
        shared, alone = Evaluator(memory=memory), Evaluator()
        assert shared(program, x) == alone(program, x)
        assert shared.hazards == alone.hazards and "index" in shared.hazards
    assert shared.work < alone.work
