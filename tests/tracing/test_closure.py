import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.tracing.closure import Closure
from jaxmc.xla.lanes_last import lanes_last

X = jax.ShapeDtypeStruct((), np.float32)


def program(fn):
    return Closure.trace(fn, (X,), ())[0].program


def test_programs_compare_by_content():
    assert program(lambda x: jnp.logaddexp(x, 1.0)) == program(lambda x: jnp.logaddexp(x, 1.0))
    assert program(lambda x: jnp.logaddexp(x, 1.0)) != program(lambda x: jnp.logaddexp(x, 2.0))


def test_programs_that_differ_in_a_derivative_rule_are_told_apart():
    def with_slope(slope):
        fn = jax.custom_jvp(lambda x: x)
        fn.defjvps(lambda tangent, *_: slope * tangent)
        return lambda x: fn(x)

    assert program(with_slope(1.0)) != program(with_slope(-1.0))


def test_lanes_last_is_vmap(capsys):
    def fn(x, table):
        jax.debug.print("seen {}", x[0])
        mixed = jnp.concatenate([x, jnp.sin(x[::-1])]).reshape(2, 3)
        return jnp.logaddexp(mixed @ table, x.max()).sum(0), table[jnp.argmax(x)], table.sum()

    xs, table = np.random.default_rng(0).normal(size=(2, 20, 3)).astype(np.float32)
    ours, plain = (jax.jit(jax.vmap(f, (0, None)))(xs, table[:3]) for f in (lanes_last(fn), fn))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, plain)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("seen") == 40
