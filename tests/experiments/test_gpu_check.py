"""What jaxmc promises of a GPU and can show without one, and the tools that show it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from experiments.gpu_check import __main__ as command
from experiments.gpu_check import inspection, laws
from jaxmc import tuning
from jaxmc.autodiff import pathwise
from jaxmc.bounds.tables import CUSTOM
from jaxmc.xla.compaction import add_by_owner
from tests.autodiff.test_pathwise import at_points

KEY = jax.random.key(0)
A = np.float32(np.arange(6).reshape(3, 2))


def for_cuda(fn, *args):
    with tuning.use(tuning.ACCELERATOR):
        return jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.portable
def test_products_and_sums_that_a_gpu_would_spoil_are_found():
    def fn(a, at):
        fine = jnp.matmul(a, a.T, precision="highest"), at.at[at].add(1), a.at[at].max(1.0)
        return fine, a @ a.T, a.at[at].add(1.0)

    module = for_cuda(fn, A, np.zeros(2, np.int32))
    assert (inspection.rounded_products(module), inspection.atomic_sums(module)) == (1, 1)


def test_no_product_of_a_bound_is_in_tf32(monkeypatch):
    @jax.jit
    def image(x):
        return A @ x

    def fn(x, a):
        return image(x).sum() + (a.T @ a @ x).sum() + abs((A * 1j) @ lax.complex(x, x)).sum()

    monkeypatch.setitem(CUSTOM, "image", [(image, lambda x: (A @ x[0], A @ x[1]))])
    module = for_cuda(lambda a: jaxmc.bounds.enclose(lambda x: fn(x, a), a[0], a[1]), A)
    assert "dot_general" in module and not inspection.rounded_products(module)


def test_an_estimate_and_a_users_derivative_have_no_tf32_and_no_atomic_sum():
    product = jax.custom_vjp(lambda a, w: a @ w)
    product.defvjp(lambda a, w: (a @ w, (a, w)), lambda k, g: (g[:, None] @ k[1][None], g @ k[0]))

    def log_z(a):
        target = jaxmc.Target(lambda w: -(product(a, w) ** 2).sum(), jaxmc.Normal(np.zeros(2), 1.0))
        return jaxmc.log_normalizer(KEY, target, 5000).value

    module = for_cuda(jax.value_and_grad(log_z), A)
    assert (inspection.rounded_products(module), inspection.atomic_sums(module)) == (0, 0)


def test_the_gradient_of_draws_in_many_parameters_has_no_atomic_sum():
    draws = at_points(lambda w: jaxmc.Target(lambda x: x * w.sum(), jaxmc.Box(0.0, 1.0)))
    module = for_cuda(jax.grad(lambda w, x: draws(w, x)[0].sum()), np.ones(9), np.full(5, 0.5))
    assert (inspection.rounded_products(module), inspection.atomic_sums(module)) == (0, 0)
    table, places = np.float32(np.arange(1282) ** 2), np.int32([0, 35, 36, 700, 1281])
    with tuning.use(tuning.ACCELERATOR):
        np.testing.assert_array_equal(jax.jit(pathwise._take)(table, places), table[places])


@pytest.mark.parametrize("size", [1, 64, 100])
def test_sums_by_owner_in_a_fixed_order(size):
    rng = np.random.default_rng(0)
    owners = np.int32([np.zeros(size), np.arange(size), np.sort(rng.integers(9, size=size))])
    values, totals = np.float32(rng.exponential(size=size)), np.ones(size + 9, np.float32)
    with tuning.use(tuning.ACCELERATOR):
        found = jax.jit(jax.vmap(lambda own: add_by_owner(jnp.asarray(totals), own, values)))(
            owners
        )
    np.testing.assert_allclose(found, [1 + np.bincount(o, values, size + 9) for o in owners], 1e-6)


# The most ulps on NVIDIA's GPUs, in float32 and float64, by JAX's page "Numerical accuracy".
ERRORS = {
    lax.logistic: (4, 4.5),
    lax.erf: (6.5, 2.5),
    lax.erfc: (66.5, 350),
    lax.erf_inv: (65, 500_000),
    lax.exp2: (69, 719),
    lax.exp: (2, 1.5),
    lax.tanh: (5.5, 3.5),
    lax.atanh: (3.5, 3.5),
    lax.rsqrt: (2, 1.5),
    lax.tan: (3.5, 2.5),
}


@pytest.mark.parametrize("wide", [False, True])
def test_a_tangent_allows_for_a_gpus_error(wide):
    def slack(low, high):
        """On the side where the tangent touches the curve, all the room is for rounding."""
        found = (jaxmc.bounds.enclose_sloped(fn, low, high) for fn in ERRORS)
        return [jnp.minimum(f.above - f.center, f.center - f.below) / f.center for f in found]

    with jax.enable_x64(wide):
        eps = float(jnp.finfo(jnp.result_type(float)).eps)
        rooms = jax.jit(slack)(jnp.asarray(0.25), jnp.asarray(0.75))
        for (fn, ulps), room in zip(ERRORS.items(), rooms, strict=True):
            assert ulps[wide] * eps <= float(room) < (2 * ulps[wide] + 16) * eps, fn.__name__


def test_quotients_and_roots_allow_for_two_ulps_in_the_bound_and_two_in_the_value():
    def fn(x, divisor):
        return jnp.stack([1 / x, x / divisor, x / 3, jnp.sqrt(x)])

    def on_a_point(x, divisor):
        return jaxmc.bounds.enclose_sloped(lambda x: fn(x, divisor), x, x)

    x = np.float32(np.random.default_rng(0).lognormal(0, 5, 200))
    with tuning.use(tuning.ACCELERATOR):
        found = jax.jit(jax.vmap(on_a_point, (0, None)))(x, np.float32(7))
    exact = np.stack(
        [1 / np.float64(x), np.float64(x) / 7, np.float64(x) / 3, np.float64(x) ** 0.5], 1
    )
    # This CPU rounds to nearest, so up to half an ulp of the room is its own.
    room = 3.5 * np.finfo(np.float32).eps * exact
    assert (np.maximum(found.lower, found.below) <= exact - room).all()
    assert (np.minimum(found.upper, found.above) >= exact + room).all()


@pytest.mark.parametrize("power", [1, 2])
def test_a_logarithm_beside_a_pole_allows_for_a_subnormal_scale(power):
    def fn(point):
        residual, scale = point
        return -jnp.log(scale) - (residual / scale) ** power

    def uppers(*box):
        return jaxmc.bounds.enclose(fn, *box)[1], jaxmc.bounds.enclose_sloped(fn, *box).upper

    with tuning.use(tuning.ACCELERATOR):
        found = np.array(jax.jit(uppers)((0.0, 0.0), (1.0, 1.0)))
    at_the_least = -math.log(np.finfo(np.float32).smallest_subnormal)
    assert (found >= at_the_least - 1e-4).all() and np.isfinite(found).all()


@pytest.mark.portable
def test_round_trips_are_the_tests_of_loops_and_the_choices_of_branches():
    def count_to(end):
        return lax.while_loop(lambda n: n < end, lambda n: n + 1, 0)

    def fn(ends):
        def step(total, end):
            return lax.cond(end > 2, lambda: total + jax.jit(count_to)(end), lambda: total), end

        return lax.scan(step, 0, ends)[0], jax.vmap(count_to)(ends)

    trips, (total, counts) = inspection.round_trips(fn, np.int32([1, 3, 5]))
    assert (total, counts.tolist()) == (8, [1, 3, 5])
    assert trips == 3 + (4 + 6) + 6


def test_the_report_passes_a_right_law_and_fails_a_wrong_one(tmp_path, monkeypatch, lenient):
    right = laws.catalogue()["top_k"]
    cases = {
        "right": right,
        "wrong": right._replace(p_value=laws.has_shares([0.25] * 4)),
        "blank": laws.Law(lambda key: jnp.full(9, math.nan), laws.NORMAL),
        "broken": laws.Law(lambda key: 1 / 0, laws.NORMAL),
    }
    monkeypatch.setattr(laws, "catalogue", lambda: cases)
    out = tmp_path / "report.md"
    assert command.main(["--run", "--out", str(out), "--only", "right"]) == 0
    assert command.main(["--run", "--out", str(out), "--only", *cases]) == 1
    lines = out.read_text().splitlines()[-4:]
    assert ["FAILED" in line for line in lines] == [False, True, True, True]
