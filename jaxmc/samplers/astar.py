"""A* sampling: until certified, or for a fixed number of rounds."""

import dataclasses
import functools

import jax
from jax import Array

from jaxmc.arguments import as_count
from jaxmc.batching.rows import Rows
from jaxmc.batching.stages import Stage
from jaxmc.draws import Draws
from jaxmc.samplers.entry import Shape, deliver, prepare, search
from jaxmc.search.astar import root, visit
from jaxmc.search.best_first import BestFirst
from jaxmc.search.staged import WIDE, Staged, budget
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem

_LARGEST_FRINGE = 1 << 24
# A round scans the first fringe, which costs little beside a costly density. For a cheap one the
# fringe starts small, and doubles with each of the first few coordinates.
_COSTLY_FRINGE, _SMALLEST_FRINGE, _DOUBLINGS = 512, 16, 4
_MOST_ROUNDS = 8


@dataclasses.dataclass(frozen=True)
class _UntilCertified(Staged):
    width: int | None

    def stages(self, problem: Problem) -> list[Stage]:
        k, size = self.k or 1, min(problem.base.size, _DOUBLINGS)
        capacity = _COSTLY_FRINGE if problem.costly else _SMALLEST_FRINGE << size
        stage = functools.partial(BestFirst, root, visit, k, self.max_steps)
        first = stage(self.width or 1, capacity, min(1 << size, _MOST_ROUNDS))
        if first.capacity >= self.max_steps + first.width:
            return [first]
        # Each step adds one region at the most, so the last fringe holds the whole budget.
        wide = self.width or WIDE
        last = stage(wide, min(self.max_steps, _LARGEST_FRINGE) + wide)
        return [first, last] if first.capacity >= 4 * max(first.width, k) else [last]


def astar_solver(k: int | None, max_steps: int, width: int | None) -> Staged:
    """The solver for one draw (`k=None`), or for the first `k` arrivals on a trailing axis."""
    width = None if width is None else min(as_count(width, "width"), max_steps)
    return _UntilCertified(k, max_steps, width)


def astar(
    key: Array,
    target: Target,
    shape: Shape = (),
    *,
    max_steps: int | None = None,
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
        max_steps: the most density evaluations for one draw. The default is 100,000, and
            fewer for a costly density. With the default, an error ends the other searches early.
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
    solver = astar_solver(None, budget(max_steps, problem), width)
    outcome = search(solver, key, problem, shape, gives_up=throw and max_steps is None)
    return deliver(outcome, key, problem, throw)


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
        stage = BestFirst(root, visit, 1, self.capacity, self.width, self.capacity)

        def draw(inputs: tuple) -> Draws:
            state, _ = jax.lax.scan(
                lambda state, _: (stage.step(inputs, state), None),
                stage.start(inputs),
                length=self.depth,
            )
            return jax.tree.map(lambda leaf: leaf[0], stage.result(state))

        return rows.in_passes(
            lambda own: rows.vmap(draw, rows.take(own)), stage.lanes(rows.first())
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
    return deliver(search(solver, key, problem, shape, guess=True), key, problem, throw=False)
