"""What cannot be bounded is refused, with the user's own call and the cause."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.experimental.ode import odeint
from jax.scipy.sparse import linalg

import jaxmc
from jaxmc import bounds
from jaxmc.bounds import tables

pytestmark = [pytest.mark.portable, pytest.mark.usefixtures("lenient")]

A = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 1]], np.float32)
TIMES = np.array([0, 1], np.float32)
SCALAR = jax.ShapeDtypeStruct((), np.float32)

# Each function is on one line, and comes with the call to blame and the cause.
REFUSED = {
    "inv": (lambda x: jnp.linalg.inv(A * x).sum(), "cholesky"),
    "cholesky": (lambda x: jnp.linalg.cholesky(x * jnp.eye(9)), "up to 8 rows.*has 9"),
    "odeint": (lambda x: odeint(lambda y, t, k: -k * y, 1.0, TIMES, x), "while_loop"),
    # Newer JAX rescales by `frexp` before the loop, and that has no rule either.
    "cg": (lambda x: linalg.cg(A, x * A[0], maxiter=1)[0], "(while_loop|no rule)"),
    "bicgstab": (lambda x: linalg.bicgstab(A, x * A[0], maxiter=1)[0], "while_loop"),
    "fft": (lambda x: abs(jnp.fft.fft(x * A[0])), "complex"),
    "io_callback": (lambda x: x + io_callback(lambda: np.float32(1), SCALAR), "side effect"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_message_has_the_call_its_line_and_the_cause(name):
    fn, cause = REFUSED[name]
    place = f"test_refusals.py, line {fn.__code__.co_firstlineno}"
    with pytest.raises(bounds.NoRuleError, match=f"`[^`]*{name}[^`]*` .*{place}.*{cause}"):
        bounds.enclose(fn, 1.0, 2.0)


def test_the_line_is_found_inside_loops_and_jit_and_through_a_sampler():
    def step(total, y):
        return total + jnp.linalg.slogdet(A * total)[1] * y, None

    target = jaxmc.Target(jax.jit(lambda x: lax.scan(step, x, TIMES)[0]), jaxmc.Box(1.0, 2.0))
    line = step.__code__.co_firstlineno + 1
    with pytest.raises(bounds.NoRuleError, match=f"slogdet.*line {line}"):
        jaxmc.astar(jax.random.key(0), target)


@pytest.mark.parametrize("table", [tables.RULES, tables.REWRITES])
def test_a_failure_of_the_interpreter_is_a_refusal(table, monkeypatch):
    def broken(*_):
        raise StopIteration

    entry = [broken] if table is tables.REWRITES else table["tanh"]._replace(apply=broken)
    monkeypatch.setitem(table, "tanh", entry)
    with pytest.raises(bounds.NoRuleError, match=r"tanh.*line.*StopIteration, a fault of jaxmc"):
        bounds.enclose(lambda x: jnp.tanh(x) + 1, 0.0, 1.0)


def _add(ref, x):
    ref[...] += x


@pytest.mark.parametrize(
    "write",
    [
        _add,
        lambda ref, x: _add(ref, 1.0),
        jax.jit(_add),
        lambda ref, x: lax.fori_loop(0, 3, lambda i, _: _add(ref, x), None),
        lambda ref, x: lax.cond(x > 0, lambda: _add(ref, x), lambda: None),
    ],
)
def test_a_write_to_a_ref_is_refused(write):
    def fn(x):
        total = jax.new_ref(jnp.zeros(()))
        write(total, x)
        return x + total[...]

    with pytest.raises(bounds.NoRuleError, match="writes to a `Ref`"):
        bounds.enclose(fn, 1.0, 2.0)


@pytest.mark.parametrize("name", ["what", "reason"])
def test_the_error_takes_either_name_for_its_reason(name):
    error = bounds.NoRuleError(**{name: "a sort"})
    for copy in error, pickle.loads(pickle.dumps(error)):
        assert (copy.what, copy.reason) == ("a sort", "a sort")
        assert str(copy) == str(bounds.NoRuleError("a sort"))


def test_printing_changes_no_bound():
    def step(i, x):
        jax.debug.print("{}", x)
        return 2 * x

    assert bounds.enclose(lambda x: lax.fori_loop(0, 2, step, x), 1.0, 2.0) == (4, 8)


def test_a_solver_with_a_fixed_number_of_steps_is_bounded_as_it_computes():
    def one_descent_step(matvec, b):
        return b * (b @ b) / (b @ (A @ b))

    def fn(b):
        return lax.custom_linear_solve(lambda v: A @ v, b, one_descent_step)

    b = np.array([1, 2, 3], np.float32)
    np.testing.assert_allclose(bounds.enclose(fn, b, b), [fn(b)] * 2, rtol=1e-5)
