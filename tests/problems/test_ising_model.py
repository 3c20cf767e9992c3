import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

from jaxmc import problems


def instances(count, n, weakest=0.0, strongest=0.2):
    """Boxes and parameters. The share of fixed spins grows from none to all."""
    rng = np.random.default_rng(n)
    fixed = rng.random((count, n)) < np.linspace(0, 1, count)[:, None] ** 2
    spins = rng.choice([-1, 1], (count, n))
    low, high = (np.where(fixed, spins, end).astype(np.int32) for end in (-1, 1))
    couplings = np.triu(rng.uniform(weakest, strongest, (count, n, n)), 1).astype(np.float32)
    return low, high, couplings, rng.uniform(-1, 1, (count, n)).astype(np.float32)


def by_enumeration(low, high, couplings, fields):
    states = np.array(list(itertools.product(*map(set, zip(low, high, strict=True)))))
    return (states @ fields + np.einsum("si,ij,sj->s", states, couplings, states)).max()


def by_linear_program(low, high, couplings, fields):
    """The appendix's program: a marginal for each spin, and four for each pair."""
    n = len(fields)
    first, second = np.triu_indices(n, 1)
    pairs, pick = sparse.eye(len(first)), sparse.eye(n, format="csr")
    constraints = sparse.bmat(
        [
            [pick[first], sparse.kron(pairs, [[1, 1, 0, 0]])],
            [pick[second], sparse.kron(pairs, [[1, 0, 1, 0]])],
            [-pick[first], sparse.kron(pairs, [[0, 0, 1, 1]])],
            [-pick[second], sparse.kron(pairs, [[0, 1, 0, 1]])],
        ]
    )
    energy = np.r_[-2 * fields, np.kron(couplings[first, second], [-1, 1, 1, -1])]
    ranges = [*zip((low + 1) / 2, (high + 1) / 2, strict=True), *[(0, 1)] * (4 * len(first))]
    totals = np.repeat([1, 1, 0, 0], len(first))
    return -(
        optimize.linprog(energy, A_eq=constraints, b_eq=totals, bounds=ranges).fun + fields.sum()
    )


def bounds_of(rows, **options):
    return jax.jit(jax.vmap(lambda *row: problems.ising_bound(*row, **options)))(*rows)


def test_the_bound_is_the_maximum():
    rows = instances(200, 9)
    # Sparse graphs have long paths, which a complete one never needs.
    rows[2][::2] *= 8 * (np.random.default_rng(0).random((100, 9, 9)) < 0.25)
    np.testing.assert_allclose(bounds_of(rows), list(map(by_enumeration, *rows)), atol=2e-5)


@pytest.mark.parametrize("strongest", [0.2, 0.04])
def test_the_bound_is_the_linear_program_s_for_thirty_spins(strongest):
    rows = instances(12, 30, strongest=strongest)
    np.testing.assert_allclose(bounds_of(rows), list(map(by_linear_program, *rows)), atol=1e-4)


@pytest.mark.parametrize(("weakest", "max_rounds"), [(0.0, 0), (0.0, 1), (-0.2, None)])
def test_the_bound_holds_when_cut_short_or_repulsive(weakest, max_rounds):
    rows = instances(100, 9, weakest)
    slack = bounds_of(rows, max_rounds=max_rounds) - np.float32(list(map(by_enumeration, *rows)))
    assert slack.min() > -2e-5 and slack.max() > 0.01


def test_instances_follow_the_appendix():
    couplings, fields = jax.vmap(problems.ising)(jax.random.split(jax.random.key(0), 500)).args
    above = np.asarray(couplings)[:, *np.triu_indices(5, 1)]
    np.testing.assert_allclose([above.min(), above.mean(), above.max()], [0, 0.1, 0.2], atol=0.005)
    np.testing.assert_allclose([fields.min(), fields.mean(), fields.max()], [-1, 0, 1], atol=0.05)
    assert not jnp.tril(couplings).any()
