"""The cells of a hierarchy of three groups, whose tails are as heavy as a proper model's get."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from jaxmc import Box, Status, Target, tuning
from jaxmc.envelopes import running
from jaxmc.envelopes.bids import Request
from jaxmc.envelopes.latent import refine
from jaxmc.tracing.problem import Problem

GROUP, RNG = np.arange(12) % 3, np.random.default_rng(0)
Y = np.float32(RNG.normal(size=3)[GROUP] + RNG.normal(size=12))
CAPACITY = 191


def problem(y):
    def log_density(p, y):
        prior = norm.logpdf(p["u"], p["m"], p["t"]).sum() - jnp.log(p["t"]) / 2 - jnp.log(p["s"])
        return prior + norm.logpdf(y, p["u"][GROUP], p["s"]).sum()

    scale, real = Box(0.0, jnp.inf), Box(-jnp.inf, jnp.inf)
    base = {"m": real, "s": scale, "t": scale, "u": Box(jnp.full(3, -jnp.inf), jnp.inf)}
    return Problem.of(Target(log_density, base, (y,)), "")


def assert_tiling(low, high):
    """On the grid of all their ends, each square is in just one box."""
    grids = [np.unique([low[:, axis], high[:, axis]]) for axis in (0, 1)]
    counts = np.zeros([len(grid) - 1 for grid in grids], int)
    for ends in np.stack([low, high], 2):
        counts[tuple(slice(*own) for own in map(np.searchsorted, grids, ends))] += 1
    assert (counts == 1).all()
    assert all(grid[0] < -87 and grid[-1] > 88 for grid in grids)


@pytest.mark.parametrize("tune", [tuning.CPU, tuning.ACCELERATOR], ids=["one cut", "many cuts"])
def test_under_vmap_the_cells_tile_the_scales_and_cover_whether_or_not_they_fill_the_table(tune):
    """Data without any spread make the last row improper, so it ends long before the others."""
    ys = np.stack([Y, Y[::-1] % 1, 1e3 * Y, 0 * Y])
    with tuning.use(tune):
        structure = Request(problem(Y), 1, 1).finding.structure
        method = refine.Scales(structure, 1e9, 100_000, max_cells=CAPACITY)
        built = jax.jit(jax.vmap(lambda y: running.build_row(method, problem(y))))(ys)
    used, planes = np.asarray(built.report.regions), jax.device_get(built.planes)
    assert built.report.status[:3].tolist() == [Status.EXACT] * 3
    assert used.min() < used.max() == CAPACITY
    for count, low, high in zip(used, planes.low, planes.high, strict=True):
        assert_tiling(low[:count], high[:count])
