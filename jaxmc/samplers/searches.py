"""The bid of the A* searches: when a search for each draw is faster than any envelope."""

from jaxmc.envelopes.bids import Bid, Request
from jaxmc.measures.box import Box
from jaxmc.samplers.astar import astar_solver
from jaxmc.search.staged import MAX_STEPS, budget
from jaxmc.tracing.problem import Problem


def _most_searches(problem: Problem) -> int:
    size = problem.base.size
    if size <= 3 and not problem.costly:
        return 128
    # Elsewhere only an envelope has the coordinates and the slopes that the target needs.
    # A network has neither a narrow ridge to whiten nor, until its boxes are small, a useful slope.
    small = size == 1 or (size <= 3 and problem.given_bound is not None)
    # But against a `Normal` its slope may balance the base's far out, where flat bounds are poor.
    flat = all(isinstance(factor, Box) for factor in problem.base.factors)
    small = small or (size <= 3 and flat and problem.is_network)
    return 16 if small or problem.base.discrete else 0


def bid(request: Request) -> Bid:
    problem, count, max_steps = request.problem, request.count, request.max_steps
    if count is None or (count and request.max_regions is not None):
        return Bid(None, "an envelope was asked for")
    if count and count > (most := _most_searches(problem)):
        return Bid(None, f"beyond {most} draws an envelope is faster")
    steps = budget(None if max_steps == MAX_STEPS else max_steps, problem, count)
    return Bid(astar_solver(None, steps, None), "an A* search for each", bounds_whole=True)
