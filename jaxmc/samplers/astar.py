"""A* sampling: until certified, or for a fixed number of rounds."""

import dataclasses

import jax
from jax import Array

from jaxmc import tuning
from jaxmc.arguments import as_count
from jaxmc.batching.rows import Rows, Solver
from jaxmc.batching.stages import solve_in_stages
from jaxmc.draws import Draws
from jaxmc.samplers.entry import MAX_STEPS, Shape, finish, prepare, solve_each
from jaxmc.search import astar as search
from jaxmc.search.astar import Search
from jaxmc.search.incumbents import first_only
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem

_LARGEST_FRINGE = 1 << 24
# The default width of a search that has outgrown its first fringe.
_WIDE = 32


@dataclasses.dataclass(frozen=True)
class _Stage:
    """The search with a fringe of one capacity, for rows of `(problem, seed)`."""

    k: int
    max_steps: int
    width: int
    capacity: int
    rounds: int

    def lanes(self, inputs: tuple) -> int:
        return tuning.current().lanes(inputs[0].elements, self.width, self.capacity)

    def start(self, inputs: tuple, used: Search | None = None, now: Array | None = None) -> Search:
        problem, seed = inputs
        return search.start(problem, seed, self.k, self.capacity, used, now)

    def step(self, inputs: tuple, state: Search) -> Search:
        return search.step(inputs[0], state, self.width, self.max_steps)

    def running(self, state: Search) -> Array:
        return search.running(state, self.width, self.max_steps)

    def outgrown(self, state: Search) -> Array:
        return search.unfinished(state) & (state.steps < self.max_steps)

    def result(self, state: Search) -> Draws:
        return search.result(state)


@dataclasses.dataclass(frozen=True)
class _UntilCertified:
    k: int | None
    max_steps: int
    width: int | None

    def stages(self, problem: Problem) -> list[_Stage]:
        """They depend on the target alone, so `steps` and `status` do not depend on the batch."""
        k, size = self.k or 1, min(problem.base.size, 4)
        # A round scans the fringe, which costs little beside a costly density.
        capacity = 512 if problem.costly else 16 << size
        first = _Stage(k, self.max_steps, self.width or 1, capacity, min(1 << size, 8))
        if first.capacity >= self.max_steps + first.width:
            return [first]
        # Each step adds one region at the most, so the last fringe holds the whole budget.
        wide = self.width or _WIDE
        last = _Stage(k, self.max_steps, wide, min(self.max_steps, _LARGEST_FRINGE) + wide, 4)
        return [first, last] if first.capacity >= 4 * max(first.width, k) else [last]

    def __call__(self, rows: Rows) -> Draws:
        draws = solve_in_stages(rows, self.stages(rows.first()[0]))
        return draws if self.k else first_only(draws)


def astar_solver(k: int | None, max_steps: int, width: int | None) -> Solver:
    """The solver for one draw (`k=None`), or for the first `k` arrivals on a trailing axis."""
    max_steps = as_count(max_steps, "max_steps")
    width = None if width is None else min(as_count(width, "width"), max_steps)
    return _UntilCertified(k, max_steps, width)


def astar(
    key: Array,
    target: Target,
    shape: Shape = (),
    *,
    max_steps: int = MAX_STEPS,
    width: int | None = None,
    throw: bool = True,
) -> Draws:
    """Exact draws by A* sampling, with one search for each.

    A draw depends on the key and the target alone: `width`, `max_steps` and the batch around it
    change only the work.

    Args:
        key: a random key.
        target: what to sample.
        shape: the shape of the independent draws.
        max_steps: the most density evaluations for one draw.
        width: regions expanded per round. 1 is the paper's algorithm. The default starts at 1, and
            widens for a search that grows large.
        throw: whether a failure raises `SamplingError`. Under a trace there is only the status.

    Returns:
        `Draws` whose `value` has shape `[*shape, *x.shape]`.

    >>> def draw(key, data):
    ...     target = jaxmc.Target(lambda x: -50.0 * (x - data) ** 2, jaxmc.Normal(0.0, 10.0))
    ...     return jaxmc.astar(key, target)
    >>> draws = jax.vmap(draw)(jax.random.split(jax.random.key(0), 3), jnp.array([1.0, 2.0, 3.0]))
    >>> draws.value.round().tolist(), draws.exact.tolist()
    ([1.0, 2.0, 3.0], [True, True, True])
    """
    key, problem, shape = prepare("astar", key, target, shape)
    draws = solve_each(astar_solver(None, max_steps, width), key, problem, shape)
    return finish(draws, problem, throw)


@dataclasses.dataclass(frozen=True)
class _FixedDepth:
    depth: int
    width: int

    @property
    def capacity(self) -> int:
        """The fringe doubles each round until it reaches the width; then it grows by that."""
        doublings = min(self.depth, self.width.bit_length())
        return (1 << doublings) + (self.depth - doublings + 1) * self.width

    def __call__(self, rows: Rows) -> Draws:
        def draw(inputs: tuple) -> Draws:
            problem, seed = inputs
            state, _ = jax.lax.scan(
                lambda state, _: (search.step(problem, state, self.width, self.capacity), None),
                search.start(problem, seed, 1, self.capacity),
                length=self.depth,
            )
            return jax.tree.map(lambda leaf: leaf[0], search.result(state))

        return rows.map(
            draw, tuning.current().lanes(rows.first()[0].elements, self.width, self.capacity)
        )


def astar_fixed_depth(
    key: Array, target: Target, shape: Shape = (), *, depth: int, width: int = 1
) -> Draws:
    """Exactly `depth` rounds of A* sampling in a `lax.scan`, so that the cost is static.

    Returns the best point so far. Where `exact` is true it is the draw that `astar` gives for the
    same key; elsewhere it is a biased guess, and the law of all draws is off by at most the
    probability of that in total variation. A `width` that covers the fringe expands the tree level
    by level. Until a point of positive density has been seen, the guess is NaN. Shapes are as for
    `astar`.

    >>> target = jaxmc.Target(lambda x: -(x**2), jaxmc.Box(-3.0, 3.0))
    >>> draws = jaxmc.astar_fixed_depth(jax.random.key(0), target, (100,), depth=30)
    >>> bool(draws.exact.all())
    True
    """
    key, problem, shape = prepare("astar_fixed_depth", key, target, shape)
    depth = as_count(depth, "depth")
    solver = _FixedDepth(depth, min(as_count(width, "width"), 1 << min(depth - 1, 31)))
    if solver.capacity > _LARGEST_FRINGE:
        raise ValueError(f"depth * width must be below {_LARGEST_FRINGE}. Lower one, or use astar.")
    return finish(solve_each(solver, key, problem, shape), problem, throw=False, guess=True)
