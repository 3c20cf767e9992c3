"""Pytrees, transformations, errors, NaN flags and users' rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.sharding import Mesh, PartitionSpec

from jaxmc import bounds
from jaxmc.bounds import Enclosure, tables
from jaxmc.xla import compat
from tests import lowering
from tests.bounds import checks

pytestmark = pytest.mark.portable


@pytest.fixture(autouse=True)
def _forget_rules():
    before = {name: list(rules) for name, rules in tables.CUSTOM.items()}
    yield
    tables.CUSTOM.clear()
    tables.CUSTOM.update(before)


def test_pytrees_in_and_out():
    def fn(x):
        return {"sum": x["a"] + x["b"].sum(), "rest": (x["k"] * 2, 7.0)}

    low = {"a": 0, "b": jnp.zeros((2, 2)), "k": -1}
    high = {"a": 1.0, "b": 2.0, "k": 3}
    assert bounds.enclose(fn, low, high) == (
        {"sum": 0, "rest": (-2, 7)},
        {"sum": 9, "rest": (6, 7)},
    )
    form = bounds.enclose_sloped(fn, low, high)
    np.testing.assert_array_equal(form["sum"].slope, np.ones(5))
    np.testing.assert_array_equal(form["rest"][1].slope, np.zeros(5))


def test_forms_built_by_the_caller_may_be_anchored_outside_their_interval():
    one, zero = jnp.ones(1), jnp.zeros(())
    x = Enclosure(zero + 1, zero + 4, 2 * one, zero - 1, zero - 1, zero - 1)
    result = bounds.propagate(jnp.log, x, (0 * one, 5 * one))
    np.testing.assert_allclose([result.slope[0], result.above], [2, -2], rtol=1e-5)


def _uses_everything(x, data):
    level = lax.scan(lambda c, d: (c + jnp.sin(x[0] * d), None), jnp.zeros_like(x[0]), data)[0]
    return (
        level + jax.nn.logsumexp(jnp.concatenate([x, data])) - x @ jnp.eye(2) @ x + jnp.ones(2)[0]
    )


def _both(low, data):
    def fn(x):
        return _uses_everything(x, data)

    return bounds.enclose(fn, low, low + 1)[1], bounds.enclose_sloped(fn, low, low + 1).above


def test_shard_map_agrees_with_vmap():
    lows, data = jnp.arange(4.0).reshape(2, 2), jnp.arange(6.0).reshape(2, 3)
    mesh, rows = Mesh(np.array(jax.devices()[:1]), ("rows",)), PartitionSpec("rows")
    sharded = jax.shard_map(jax.vmap(_both), mesh=mesh, in_specs=rows, out_specs=rows)
    quickly = {"xla_backend_optimization_level": 0}
    found, expected = jax.jit(
        lambda *args: (sharded(*args), jax.vmap(_both)(*args)), compiler_options=quickly
    )(lows, data)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_lowers_for_accelerators():
    lowering.for_accelerators(_both, jnp.ones(2), jnp.ones(3))


def test_a_deep_function_is_bounded_in_stretches():
    def growth(x, size=0.1):
        for _ in range(8):
            size += 0.1 * x * size * (1 - size)
        return size

    def breaks(fn):
        program = str(jax.make_jaxpr(lambda: bounds.enclose_sloped(fn, 0.0, 1.0))())
        return program.count("optimization_barrier" if compat.HEEDS_BARRIERS else "cond[")

    assert breaks(growth) >= 2 and breaks(jnp.sin) == 0
    checks.assert_sound(growth, checks.float_boxes((), reach=1))


def test_the_normal_quantile_is_bounded_as_a_whole():
    def quantiles(p):
        return jax.vmap(jax.scipy.stats.norm.ppf)(p), jax.scipy.special.ndtri(p)

    low, high = jnp.array([0.01, 0.5]), jnp.array([0.99, 0.6])
    found = bounds.enclose(jax.jit(quantiles), low, high)
    np.testing.assert_allclose(found, (quantiles(low), quantiles(high)), atol=1e-5)


def test_intervals_trace_no_slopes():
    jaxpr = jax.make_jaxpr(lambda a, b: bounds.enclose(lambda x: jnp.exp(-x) * 2, a, b))(0.0, 1.0)
    assert str(jaxpr).count(" exp ") == 2


@pytest.mark.parametrize(
    ("fn", "low", "high", "expected"),
    [
        (lambda x: jnp.log1p(x * x) + jnp.log(jnp.exp(x) + 2), -1.0, 1.0, None),
        (lambda x: jnp.where(x > 0, jnp.log(x), -jnp.inf), -1.0, 1.0, None),
        (jnp.log, 0.0, 1.0, False),
        (lambda x: (jnp.sqrt(x) * jnp.ones(3)).sum(), -1.0, 1.0, True),
        (jnp.arcsin, 0.0, 1.5, True),
        (lambda x: x**1.5, -1.0, 1.0, True),
        (lambda x: jnp.where(x > 2, jnp.nan, x), 0.0, 1.0, False),
        (lambda x: jnp.where(x > 2, jnp.nan, x), 0.0, 3.0, True),
        (lambda x: jnp.where(x * x > 4, jnp.log(x), x), -1.0, 1.0, False),
        (lambda x: lax.fori_loop(0, 3, lambda i, v: jnp.log(v), x), 1.0, 2.0, True),
        (lambda x: lax.fori_loop(0, 3, lambda i, v: v + x, x), 1.0, 2.0, None),
    ],
)
def test_undefined(fn, low, high, expected):
    result = bounds.propagate(fn, Enclosure(low, high))
    assert (result.undefined if expected is None else bool(result.undefined)) is expected
    assert not np.isnan([result.lower, result.upper]).any()


def test_data_that_are_nan_prune_nothing():
    assert (
        bounds.enclose(lambda x: -((x - jnp.array([1, jnp.nan])) ** 2).sum(), 0.0, 1.0)[1] == np.inf
    )


@pytest.mark.parametrize(
    ("fn", "name"),
    [
        (lambda x: jnp.fft.rfft(x * jnp.ones(4)).real.sum(), "fft"),
        (lambda x: lax.while_loop(lambda v: v < 5, lambda v: v + 1, x), "while_loop"),
    ],
)
def test_no_rule_is_an_error_that_names_the_ways_out(fn, name):
    with pytest.raises(NotImplementedError, match=f"{name}.*bound=.*register.*rewrite"):
        bounds.enclose(fn, 0.0, 1.0)


def test_constants_need_no_rule():
    assert bounds.enclose(lambda x: x * jnp.fft.rfft(jnp.ones(4)).real[0], 0.0, 1.0) == (0, 4)


def test_bad_arguments():
    with pytest.raises(ValueError, match="same structure"):
        bounds.enclose(jnp.sum, (0.0, 0.0), {"a": 1.0})
    with pytest.raises(TypeError, match="must be an Enclosure"):
        bounds.propagate(jnp.sum, 1.0)
    with pytest.raises(TypeError, match=r"jax\.jit"):
        bounds.register(lambda x: x, lambda x: x)


@pytest.mark.parametrize("name", ["softplus", "logaddexp", "log_ndtr", "xlogy", "silu"])
@pytest.mark.parametrize("wrap", [jax.jit, jax.custom_jvp])
def test_a_familiar_name_is_not_trusted(name, wrap):
    def impostor(x):
        return 100 - x

    impostor.__name__ = name
    fn = wrap(impostor)
    if wrap is jax.custom_jvp:
        fn.defjvps(lambda dx, _, x: -dx)
    assert bounds.enclose(fn, 0.0, 1.0) == (99, 100)


def test_a_rule_for_a_primitive_gets_its_parameters():
    primitive = Primitive("shifted")
    primitive.def_abstract_eval(lambda x, **_: x)
    version = bounds.rules_version()
    bounds.register(primitive, lambda x, by: (x[0] + by, x[1] + by))
    assert bounds.rules_version() > version
    assert bounds.enclose(lambda x: primitive.bind(x, by=2.0, unused=1), 0.0, 1.0) == (2, 3)


@pytest.mark.parametrize("wrap", [jax.jit, jax.custom_jvp, jax.custom_vjp])
@pytest.mark.parametrize("by_name", [True, False])
def test_a_rule_for_a_function(wrap, by_name):
    def climb(x):
        return lax.while_loop(lambda v: v < 5, lambda v: v + 1, x)

    fn = wrap(climb)
    if wrap is jax.custom_jvp:
        fn.defjvps(lambda dx, _, x: dx)
    if wrap is jax.custom_vjp:
        fn.defvjp(lambda x: (climb(x), None), lambda _, g: (g,))
    bounds.register("climb" if by_name else fn)(lambda x: (5.0, jnp.maximum(x[1], 6)))
    assert bounds.enclose(lambda x: -fn(x), 0.0, 1.0) == (-6, -5)


def test_a_rule_for_a_function_spares_its_namesakes():
    bounds.register(jax.jit(lambda x: x + 1), lambda x: (-50.0, 50.0))
    assert bounds.enclose(jax.jit(lambda x: x + 100), 0.0, 1.0) == (100, 101)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_slopes_pay_for_many_terms(dimension):
    def clutter(count):
        centers = jnp.ones((count, dimension))
        return lambda x: jnp.logaddexp(-((x[None] - centers) ** 2).sum(-1), -3.0).sum()

    assert not bounds.slopes_pay(clutter(6), jnp.zeros(dimension))
    assert bounds.slopes_pay(clutter(20), jnp.zeros(dimension))


def test_slopes_pay_in_loops_and_never_for_integers():
    assert bounds.slopes_pay(lambda x: lax.fori_loop(0, 50, lambda i, v: v + x * x, x), 0.0)
    assert not bounds.slopes_pay(lambda k: (k.astype(float) ** 2).sum(), jnp.zeros(50, int))


def test_a_rule_for_a_function_with_a_product_serves_at_a_samplers_precision():
    @jax.jit
    def row_sum(x):
        return jnp.ones(2) @ x

    def precisely(x):
        with jax.default_matmul_precision("highest"):
            return row_sum(x)

    bounds.register(row_sum, lambda x: (-7.0, 7.0))
    assert bounds.enclose(precisely, jnp.zeros(2), jnp.ones(2)) == (-7, 7)
