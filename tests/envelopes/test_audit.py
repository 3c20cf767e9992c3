"""The audit by itself finds an envelope that is wrong where it makes no proposal."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc import Box, Normal, SamplingError, Status, Target
from jaxmc.envelopes import audit, running
from jaxmc.envelopes.boxes.partition import Boxes
from jaxmc.envelopes.latent.refine import Scales
from jaxmc.envelopes.ridges import log_joint
from jaxmc.envelopes.transport.envelope import Transport
from jaxmc.samplers import choice
from jaxmc.structure import graph, split
from jaxmc.symbolic.matching import match
from jaxmc.tracing.problem import Problem
from tests import laws

KEY = jax.random.key(0)
Y = np.float32([1.5, 0.7, 2.2])


def skewed(x):
    return (Y * (x[0] + x[1]) - jnp.exp(x[0] + x[1])).sum() - (x**2).sum() / 2


def noisy(x):
    return norm.logpdf(Y, x[0], x[1]).sum()


HONEST = {
    "boxes": (skewed, Box(jnp.full(2, -50.0), 50.0), lambda _: Boxes(512, 1000, 100_000)),
    "transport": (skewed, Box(jnp.full(2, -50.0), 50.0), lambda s: Transport(s, 1, 100_000, True)),
    "scales": (
        noisy,
        Box(np.float32([-np.inf, 0]), np.float32([np.inf, 50])),
        lambda s: Scales(s, 1000, 100_000, True),
    ),
}


@pytest.mark.parametrize("kind", HONEST)
def test_what_the_envelope_was_not_told_of(kind):
    """Each envelope is built for one function, and audited against others that hide something."""
    fn, base, method = HONEST[kind]
    problem = Problem.of(Target(fn, base), "")
    built = running.build(method(split.find(problem).structure), problem)

    def hiding(x, what):
        far = jnp.where(x[1] > 25, jnp.maximum(fn(x), -3.0), fn(x))
        clipped, mirrored = jnp.maximum(fn(x), -40.0), fn(jnp.abs(x) * 1.0)
        walled = jnp.where(x[0] < 0, -jnp.inf, fn(x))
        return jnp.stack([fn(x), far, clipped, jnp.maximum(fn(x), mirrored), walled])[what]

    def examine(what):
        other = Problem.of(Target(hiding, base, (what,)), "")
        return audit.examine(other, built, audit.size(other, 1), jnp.zeros((0, 2)))[0]

    reports = jax.jit(jax.vmap(examine))(jnp.arange(5))
    assert reports.status[0] == 0 and reports.log_bounds[0][0] > -np.inf
    assert (reports.status[1:4] == Status.BOUND_VIOLATED).all()
    assert (
        audit.MISSED.matches(reports.cause[1:4]).all()
        and np.isnan(reports.log_bounds[1][1:4]).all()
    )
    # A wall voids a squeeze, and with it the draws. Elsewhere it voids only the bracket's floor.
    assert not reports.log_bounds[0][4] > -np.inf
    assert reports.status[4] == (Status.BOUND_VIOLATED if kind == "boxes" else 0)

    @jax.jit
    def at_proposals(problem, built):
        seed, numbers = (jnp.uint32(0),) * 2, jnp.arange(64, dtype=np.uint32)
        state = built.propose(problem, seed, numbers).state
        log_ratios, _, new = built.log_ratio(problem, state)
        x = built.points(problem, state if new is None else new)
        values = jax.vmap(log_joint, (None, 0))(problem, x)
        return values - built.claims(problem, x).height, log_ratios

    # The height is the one that the proposals have, but for the lookup's thinning and log det J.
    claimed, true = at_proposals(problem, built)
    assert claimed.max() < 1e-3 and 0 <= np.median(claimed - true) < 0.1


@pytest.fixture
def misreading(monkeypatch):
    """The reader takes max(x, -1) for x."""
    fold = graph.Graph._fold

    def misfold(self, node):
        return node.inputs[0] if match(node, ("max", "x", -1)) else fold(self, node)

    monkeypatch.setattr(graph.Graph, "_fold", misfold)
    yield Target(lambda x: -(jnp.maximum(x, -1) ** 2).sum() * 8, Normal(jnp.zeros(2), 1.0))
    split._find.cache_clear()


def test_a_misreading_gives_a_status_under_a_trace_and_another_method_outside(misreading):
    assert jax.jit(lambda key: jaxmc.sample(key, misreading, (200,)))(KEY).status.min() == 2
    grid = np.linspace(-7, 7, 14001)
    total = np.cumsum(stats.norm.pdf(grid) * np.exp(-8 * np.maximum(grid, -1) ** 2))
    draws = jaxmc.sample(KEY, misreading, (2000,))
    laws.assert_cdf(draws.value, lambda x: np.interp(x, grid, total / total[-1]))


def test_a_bound_that_hides_a_mode_is_found_with_its_place():
    def bound(low, high):
        return jnp.where(low >= 4, -jnp.inf, 1.0)

    target = Target(
        lambda x: jnp.where((x < 4) | (x > 7), 0.0, -jnp.inf), Box(0.0, 8.0), bound=bound
    )
    with pytest.raises(SamplingError, match=r"BOUND_VIOLATED.*At x = 7.*Correct `bound`"):
        jaxmc.envelope(target)


def test_a_ratio_that_is_nan_hides_no_excess():
    envelope = types.SimpleNamespace(points=lambda _, state: state)
    worst = audit.Excess.of(None, envelope, jnp.array([-1.0, jnp.nan, 0.5]), jnp.arange(3.0))
    assert worst.violates(types.SimpleNamespace(allowance=jnp.ones(1)))


class Geometric:
    """Stands for an envelope of mass 1 that accepts at this rate."""

    def __init__(self, rate, rng):
        self.rate, self.rng, self.keys = rate, rng, set()
        self.solver = types.SimpleNamespace(max_steps=100_000, count=10)
        self.envelope = types.SimpleNamespace(report=types.SimpleNamespace(status=0))

    def pilot(self, key, patience):
        self.keys.add(tuple(jax.random.key_data(key).tolist()))
        return self.rng.geometric(self.rate, 12).mean()

    def draw(self, key, bar):
        assert tuple(jax.random.key_data(key).tolist()) not in self.keys
        steps = self.rng.geometric(self.rate, 10)
        status = np.int32(steps > self.solver.max_steps)
        return types.SimpleNamespace(
            draws=types.SimpleNamespace(status=status), inverse=steps.mean() * self.rate
        )


def test_the_choice_of_method_leaves_log_z_unbiased():
    """The mean count of proposals is B / Z, also where the choice is on a knife edge."""
    rng = np.random.default_rng(0)
    pairs = ([(Geometric(1 / 250, rng), 250), (Geometric(0.5, rng), np.inf)] for _ in range(1000))
    laws.assert_mean([choice._by_pilots(KEY, pair, None).inverse for pair in pairs], 1.0)
    # To keep a run by its own counts, at the same edge, fails this test.
    own = rng.geometric(1 / 250, (1000, 10)).mean(1) / 250
    with pytest.raises(AssertionError):
        laws.assert_mean(np.where(own < 1, own, rng.geometric(0.5, (1000, 10)).mean(1) / 2), 1.0)
