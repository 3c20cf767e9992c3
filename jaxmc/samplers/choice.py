"""The one choice of method, for `sample`, `envelope` and the estimators.

Each method bids, from the program and the shapes: it declines, or it states its risk of failing and
the costs of its set-up and of a draw. A* searches bid only for the few draws on which they beat
any envelope, and are then taken. Envelopes go in the order of their risk, and at equal risk the
cheaper set-up goes first, or from 100,000 draws on the cheaper draw. A traced call is likely to run
often, so its draws count tenfold. It uses the first method. An eager call has a second try, so
there a risk below `HIGH` counts as none, and it goes on to the next method if one cannot be built,
fails its audit, or is too slow in a pilot. A `HOPELESS` method is tried only if no other applies.
"""

import contextlib
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds, noise
from jaxmc.arguments import as_count
from jaxmc.batching.rows import runs_eagerly
from jaxmc.draws import Draws, Status, blank_failures
from jaxmc.envelopes import compressed, running
from jaxmc.envelopes.bids import MOST_DENSE, Bid, Request, Risk
from jaxmc.envelopes.boxes import partition
from jaxmc.envelopes.causes import Cause
from jaxmc.envelopes.latent import refine as latent
from jaxmc.envelopes.latent.effects import method as mixed
from jaxmc.envelopes.progress import Progress
from jaxmc.envelopes.protocol import Envelope, Method, Report
from jaxmc.envelopes.running import Candidate, Outcome
from jaxmc.envelopes.shells import method as shells
from jaxmc.envelopes.shells import softmax
from jaxmc.envelopes.transport import envelope as transport
from jaxmc.samplers import searches
from jaxmc.samplers.entry import MAX_STEPS, search
from jaxmc.search.staged import MOST_WORK
from jaxmc.tracing.problem import Problem

#: The envelopes' bids. A new kind of envelope needs only an entry here.
METHODS = {
    "Boxes": partition.bid,
    "Transport": compressed.where_tall(transport.bid, compressed.Compressed),
    "Boxes in the scales": compressed.where_tall(latent.bid, compressed.CompressedScales),
    "Mixed models": mixed.bid,
    "Shells": shells.bid,
    "Shells for a softmax": softmax.bid,
}

_MOST_REGIONS = 1 << 22
_MANY_DRAWS, _TRACED_RUNS = 100_000, 10
# With a smaller budget of proposals there is no second method, and the default is never smaller.
_FEWEST_STEPS = 2000
# A run that fits its budget with this many mean waits to spare fails once in e to that power.
_SPARE_WAITS = 8
_LAST_TRY = 1000  # folded into the key, as no pilot's or earlier run's number is


def ranked(request: Request) -> list[Bid]:
    """The methods that apply, in the order of the rule above."""
    regions = request.max_regions
    if regions is not None and as_count(regions, "max_regions", least=2) > _MOST_REGIONS:
        raise ValueError(f"max_regions must be at most {_MOST_REGIONS}, not {regions}.")
    if (few := searches.bid(request)).method is not None:
        return [few]
    many = request.draws * (1 if request.eager else _TRACED_RUNS) >= _MANY_DRAWS

    def rank(bid: Bid) -> tuple[Risk, float]:
        harmless = request.eager and bid.risk < Risk.HIGH
        return Risk.NONE if harmless else bid.risk, bid.each if many else bid.setup

    bids = [bid(request) for bid in METHODS.values()]
    order = sorted((bid for bid in bids if bid.method is not None), key=rank)
    if not order and request.size > MOST_DENSE:
        raise ValueError(
            f"The base has {request.size:,} coordinates, and the limit is {MOST_DENSE:,}. "
            + "".join(f"{bid.obstacle} " for bid in bids if bid.obstacle)
            + "If parts of it are independent, vmap a sampler over them. Otherwise use NUTS."
        )
    if order and order[0].alone:
        return order[:1]
    return order[:1] + [bid for bid in order[1:] if bid.risk < Risk.HOPELESS]


def _refusals(problem: Problem, _: int) -> str:
    request = Request(problem, _MANY_DRAWS, MAX_STEPS)
    return " ".join(f"{name}: {bid(request).account}." for name, bid in METHODS.items())


NO_METHOD = Cause(
    Status.OUT_OF_STEPS,
    "No method applies. {place} Bring the model within a limit, or use an MCMC method such as "
    "NUTS.",
    _refusals,
)


def _gives_way(status: Array) -> bool:
    """Whether a failure may be the method's own. Any other is a fact about the target."""
    return int(status) in (Status.OUT_OF_STEPS, Status.BOUND_VIOLATED)


def build(problem: Problem, max_regions: int | None, progress: bool) -> Envelope:
    """The envelope for any number of draws."""
    eager = runs_eagerly(jax.lax.stop_gradient(problem))
    first, *others = ranked(Request(problem, None, MAX_STEPS, max_regions, eager))
    built = running.build(first.method, problem, progress)
    if eager and others and _gives_way(built.report.status):
        rival = running.build(others[0].method, problem, progress)
        # Even an envelope that is too loose for draws has a bracket, and a wrong one has none.
        wrong = built.report.status == Status.BOUND_VIOLATED.value
        return rival if wrong or rival.report.status == 0 else built
    return built


def _refusal(problem: Problem, shape: tuple[int, ...]) -> Outcome:
    zero = jnp.zeros((), problem.base.float_dtype)
    value = jax.tree.map(lambda x: jnp.zeros(shape + x.shape, x.dtype), problem.base.example())
    status = jnp.full(shape, Status.OUT_OF_STEPS.value, np.int32)
    draws = Draws(value, jnp.zeros(shape, zero.dtype), status, jnp.zeros(shape, np.int32))
    failed, ends = jnp.int32(Status.OUT_OF_STEPS.value), (zero - jnp.inf, zero + jnp.inf)
    report = Report(failed, zero - jnp.inf, jnp.int32(0), ends, NO_METHOD.where(True))
    return Outcome(blank_failures(draws), zero, report, zero)


def draw(
    key: Array,
    problem: Problem,
    shape: tuple[int, ...],
    max_steps: int,
    max_regions: int | None,
    progress: bool = False,
) -> Outcome:
    """Certified draws by the fastest method. They are constants to autodiff."""
    count, max_steps = math.prod(shape), as_count(max_steps, "max_steps")
    eager = runs_eagerly((key, jax.lax.stop_gradient(problem)))
    request = Request(problem, count, max_steps, max_regions, eager)
    if (solver := searches.bid(request).method) is not None:
        return search(solver, key, problem, shape)
    found = ranked(request)
    if not found:
        return _refusal(problem, shape)

    def steps(method: Method) -> int:
        affordable = max(_FEWEST_STEPS, MOST_WORK / method.pace(problem).each)
        return int(min(max_steps, affordable)) if max_steps == MAX_STEPS else max_steps

    if not eager or len(found) == 1 or max_steps < _FEWEST_STEPS:
        return running.draw(found[0].method, key, problem, shape, steps(found[0].method), progress)

    def candidates(bar: Progress) -> Iterator[tuple[Candidate, float]]:
        first, *others = (bid.method for bid in found)
        yield Candidate.of(first, key, problem, shape, steps(first), bar), found[0].patience
        for method in others:
            # Boxes need a bound on the whole density, and structure does not.
            with contextlib.suppress(bounds.NoRuleError):
                yield Candidate.of(method, key, problem, shape, steps(method), bar), math.inf

    with Progress(progress) as bar:
        return _by_pilots(key, candidates(bar), bar)


def _by_pilots(key: Array, candidates: Iterator[tuple[Candidate, float]], bar: Progress) -> Outcome:
    """Draws from the first envelope that is all but sure to finish, or else from the faster one.

    log Z is made of a run's counts of proposals. To keep a run or drop it by those counts would
    bias it, so pilots with keys of their own decide. Only a wrong envelope is dropped afterwards.
    """
    slow: list[tuple[float, Candidate]] = []
    outcome = None
    for number, (candidate, most) in enumerate(candidates):
        status, solver = int(candidate.envelope.report.status), candidate.solver
        # The longest of n waits is about log n times their mean.
        patience = int(min(most, solver.max_steps / (math.log(solver.count) + _SPARE_WAITS)))
        if status in (Status.EXACT, Status.OUT_OF_STEPS):
            proposals = candidate.pilot(noise.fold_in(key, 2 * number + 1), patience)
            if proposals > patience:
                slow.append((proposals, candidate))
                continue
        elif any(proposals < math.inf for proposals, _ in slow):
            continue  # An envelope that works outweighs the failure of another.
        outcome = candidate.draw(noise.fold_in(key, 2 * number) if number else key, bar)
        if np.asarray(outcome.draws.status).max() != Status.BOUND_VIOLATED:
            return outcome
    proposals, best = min(slow, key=lambda pair: pair[0], default=(math.inf, None))
    if best is None or (outcome is not None and proposals == math.inf):
        assert outcome is not None
        return outcome
    return best.draw(noise.fold_in(key, _LAST_TRY), bar)
