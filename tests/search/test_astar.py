import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Box, Normal, Status, Target
from jaxmc.search.staged import budget
from jaxmc.tracing.problem import Problem
from tests import cases, laws

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", cases.POSTERIORS)
def test_posterior(name, optimised):
    cases.assert_posterior(jaxmc.astar(KEY, cases.POSTERIORS[name][0](), (10_000,)), name)


@pytest.mark.portable
def test_tails_of_a_base():
    def draw(loc, scale, low, high):
        return jaxmc.astar(KEY, Target(jnp.zeros_like, Normal(loc, scale, low, high)), (50_000,))

    rows = jnp.array([[0, 1, 5.5, 1e6], [0, 1, 9, np.inf], [1.1, 0.005, -1, 1]])
    draws = jax.vmap(draw)(*rows.T)
    laws.assert_mean(draws.value.T, [5.671410, 9.108523, 0.999751], atol=1e-6)
    laws.assert_gumbel(draws.gumbel, 0.0)


def test_data_that_pull_the_posterior_far_into_the_prior_s_tail():
    target = Target(cases.normal_log_density, Normal(0.0, 1.0), (40.0, 0.1))
    draws = jaxmc.astar(KEY, target, (10_000,))
    laws.assert_cdf(draws.value, stats.norm(40 / 1.01, 0.1 / np.sqrt(1.01)).cdf)
    laws.assert_gumbel(draws.gumbel, stats.norm.logpdf(40, 0, np.sqrt(1.01)))


def widest_side(low, high, x, data):
    axis = jnp.argmax(high - low)
    return axis, x[axis]


def nearest_points(low, high, data):
    nearest = jnp.clip(data, low[None], high[None])
    return jax.vmap(cases.clutter_likelihood)(nearest, data[:, None]).sum()


@pytest.mark.parametrize(("dim", "steps"), [(1, 7.44), (2, 32.8), (3, 113)])
@pytest.mark.optimised
def test_steps_with_the_paper_s_bound_and_split(dim, steps):
    target = cases.clutter(dim, bound=nearest_points, split=widest_side)
    draws = jaxmc.astar(KEY, target, (10_000,), width=1)
    assert draws.steps.mean() == pytest.approx(steps, rel=0.03)
    cases.assert_posterior(draws, f"clutter-{dim}")


@pytest.fixture(scope="module")
def reference():
    return jaxmc.astar(KEY, cases.clutter(2), (300,))


def assert_same(draws, reference, where=slice(None)):
    np.testing.assert_allclose(draws.value[where], reference.value[where], atol=1e-5)
    np.testing.assert_allclose(draws.gumbel[where], reference.gumbel[where], rtol=1e-6)


@pytest.mark.parametrize("options", [{"width": 5}, {"width": 64, "max_steps": 2000}])
def test_the_draw_does_not_depend_on_width(reference, options):
    assert_same(jaxmc.astar(KEY, cases.clutter(2), (300,), **options), reference)


def test_a_larger_budget_finishes_the_same_draws(reference):
    draws = jaxmc.astar(KEY, cases.clutter(2), (300,), max_steps=20, throw=False)
    np.testing.assert_array_equal(draws.exact, reference.steps <= 20)
    assert_same(draws, reference, draws.exact)
    assert (draws.status[~draws.exact] == Status.OUT_OF_STEPS.value).all()
    assert np.isnan(draws.value[~draws.exact]).all() and np.isnan(draws.gumbel[~draws.exact]).all()
    with pytest.raises(jaxmc.SamplingError, match="larger max_steps") as error:
        jaxmc.astar(KEY, cases.clutter(2), (300,), max_steps=20)
    np.testing.assert_array_equal(error.value.result.status, draws.status)


def test_a_search_that_fills_its_fringe_finds_the_same_draw():
    loose = Target(lambda x: -(x**2), Box(-3.0, 3.0), bound=lambda low, high: 6.0)
    draws = jaxmc.astar(KEY, loose, (100,))
    assert draws.steps.max() > 1000
    assert_same(draws, jaxmc.astar(KEY, Target(loose.log_density, loose.base), (100,)))


@pytest.mark.parametrize(("depth", "width"), [(22, 1), (9, 256)])
def test_fixed_depth_equals_astar_where_it_is_exact(reference, depth, width):
    def draw(key):
        return jaxmc.astar_fixed_depth(key, cases.clutter(2), (300,), depth=depth, width=width)

    draws = draw(KEY)
    assert 0 < draws.exact.sum() < 300
    assert_same(draws, reference, draws.exact)
    assert np.isfinite(draws.value).all() and (draws.gumbel <= reference.gumbel + 1e-4).all()
    program = str(jax.make_jaxpr(draw)(KEY))
    assert "scan" in program and "while" not in program


def test_fixed_depth_makes_no_guess_before_it_has_seen_a_point():
    assert np.isnan(
        jaxmc.astar_fixed_depth(KEY, Target(jnp.negative, Box(1.0, np.inf)), depth=1).value
    )


@pytest.mark.optimised
def test_a_wide_fixed_depth_search_expands_whole_levels():
    loose = Target(jnp.sin, Box(0.0, 1.0), bound=lambda low, high: 100.0)
    assert jaxmc.astar_fixed_depth(KEY, loose, depth=6, width=10**6).steps == 2**6 - 1


def test_matrices_and_products_of_bases(optimised):
    def log_density(x):
        return (x["matrix"] * jnp.array([[1.0, -1.0], [0.0, 2.0]])).sum() + x["count"] * x["z"]

    base = {"matrix": Box(jnp.zeros((2, 2)), 1.0), "count": jaxmc.Integers(0, 3), "z": Normal(0, 1)}
    draws = jaxmc.astar(KEY, Target(log_density, base), (2, 500))
    assert draws.value["matrix"].shape == (2, 500, 2, 2)
    laws.assert_cdf(draws.value["matrix"][..., 1, 1], lambda x: np.expm1(2 * x) / np.expm1(2))
    laws.assert_frequencies(draws.value["count"], np.exp(np.arange(3) ** 2 / 2))
    laws.assert_cdf(np.asarray(draws.value["z"]) - np.asarray(draws.value["count"]), stats.norm.cdf)


def test_spins_against_enumeration():
    couplings = np.triu(np.random.default_rng(0).normal(0, 0.5, (5, 5))).astype(np.float32)
    states = np.array(list(itertools.product([-1, 1], repeat=5)))
    energies = np.einsum("si,ij,sj->s", states, couplings, states) + states[:, 0]
    target = Target(lambda x: x @ couplings @ x + x[0], jaxmc.Spins(5))
    draws = jaxmc.astar(KEY, target, (20_000,))
    laws.assert_frequencies(
        (np.asarray(draws.value) > 0) @ 2 ** np.arange(5)[::-1], np.exp(energies)
    )
    laws.assert_gumbel(draws.gumbel, special.logsumexp(energies))


def test_float64_resolves_what_float32_cannot(x64):
    target = Target(cases.normal_log_density, Normal(0.0, 5.0), (1.0, 1e-9))
    draws = jaxmc.astar(jax.random.PRNGKey(0), target, (5000,))
    assert draws.value.dtype == draws.gumbel.dtype == np.float64
    laws.assert_cdf(draws.value, stats.norm(1, 1e-9).cdf)


def test_released_draws_are_kept(reference):
    np.testing.assert_allclose(
        reference.value[:2], [[2.024665, 3.135057], [-4.536281, -4.352747]], atol=1e-5
    )


def test_ctrl_c_ends_an_eager_search(monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    # The host hears from the search long before it could end.
    endless = Target(lambda x: -(x**2), Box(-3.0, 3.0), bound=lambda low, high: 60.0)
    monkeypatch.setattr(jax, "device_get", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxmc.astar(KEY, endless, (100,))


def test_a_hopeless_call_ends_with_its_first_spent_budget():
    endless = Target(lambda x: -(x**2), Box(-3.0, 3.0), bound=lambda low, high: 60.0)
    with pytest.raises(jaxmc.SamplingError, match=r"100 of 100.*acceptance rate is low") as error:
        jaxmc.astar(KEY, endless, (100,))
    assert 0 < (error.value.result.steps == 100_000).sum() < 100


def test_the_default_budget_counts_the_rounds_of_a_scan():
    def steps(length):
        def log_density(x):
            return jax.lax.scan(lambda s, _: (s - jnp.sin(x * s), None), x, length=length)[0]

        return budget(None, Problem.of(Target(log_density, Box(0.0, 1.0)), "astar"))

    assert steps(10) == 100_000 > steps(2000) > steps(10**6) > 0
