"""The table of cells, with masses that are written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxmc.envelopes import refinement
from jaxmc.envelopes.causes import OPEN_TAIL
from jaxmc.envelopes.refinement import Masses

CELLS, CAPACITY = 100, 103


@jax.jit
def filled(waste, shell, hazard):
    """Tight cells whose masses add up to 1."""

    def entry(number, waste, shell, hazard):
        mass, none = jnp.float32(-np.log(CELLS)), jnp.float32(-np.inf)
        masses = Masses(mass, none, waste, mass, shell, none, hazard)
        return refinement.entry(number, masses, number == 0, jnp.bool(False), jnp.int32(0))

    numbers = jnp.arange(CELLS, dtype=np.int32)
    table = refinement.start(jnp.zeros(CAPACITY, np.int32), jnp.ones(1, bool), CAPACITY, np.float32)
    new = jax.vmap(entry)(numbers, waste, shell, hazard)
    return refinement.summed(refinement.put(table, numbers, new))


def table(waste=-9.0, shell=-np.inf, hazard=-np.inf):
    return filled(*(np.full(CELLS, own, np.float32) for own in (waste, shell, hazard)))


@pytest.mark.parametrize(
    ("tail", "covers"),
    [
        ({"shell": -19}, True),
        ({"shell": -18}, False),
        ({"hazard": -15}, True),
        ({"hazard": -13}, False),
    ],
)
def test_the_shell_counts_in_all_and_a_hazard_cell_by_cell(tail, covers):
    found = table(**tail)
    assert found.total.covers == covers
    assert refinement.unfinished(found, jnp.float32(-np.inf), 1000, 1000) != covers
    assert OPEN_TAIL.matches(refinement.cause(found.total, jnp.int32(0))) != covers


def test_a_round_cuts_the_most_wasteful_cells_that_fit_but_no_atom():
    waste = -9 - np.arange(CELLS) / 100
    found = table(waste)
    np.testing.assert_allclose(found.total.waste, special.logsumexp(waste), rtol=1e-6)
    slots, count = refinement.choose(found, 4)
    ranks = jnp.arange(4, dtype=np.int32)
    into = refinement.places(found, slots, ranks < count, ranks)
    assert into.tolist() == [1, 100, 2, 101, 3, 102, CAPACITY, CAPACITY]


@pytest.mark.parametrize(("shell", "first"), [(-13, 7), (-17, 1)])
def test_a_tail_goes_first_only_while_it_is_heavy(shell, first):
    found = table(shell=np.where(np.arange(CELLS) == 7, shell, -np.inf))
    assert refinement.choose(found, 1)[0].tolist() == [first]


def test_a_tail_that_is_just_light_enough_goes_first_only_in_a_table_that_is_nearly_full():
    found = table(shell=np.where(np.arange(CELLS) == 7, -15, -np.inf))
    assert refinement.choose(found, 1)[0].tolist() == [7]
    assert refinement.choose(found._replace(used=jnp.int32(10)), 1)[0].tolist() == [1]
