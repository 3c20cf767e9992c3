"""What `sample` will do with a target, and why, in words."""

import textwrap

import jax

from jaxmc import bounds
from jaxmc.arguments import as_count
from jaxmc.draws import is_concrete
from jaxmc.envelopes.bids import Request
from jaxmc.samplers import choice
from jaxmc.samplers.entry import MAX_STEPS
from jaxmc.structure import split
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compat import varying_unchecked

_WIDTH, _INDENT = 100, 13


class Explanation(str):
    """Text that also reads well as the value of a prompt or a notebook cell."""

    def __repr__(self) -> str:
        return str(self)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _structure(problem: Problem, structure: split.Structure) -> str:
    inner, parts = problem.names(structure.inner), []
    if structure.terms.leaves("square", "product"):
        parts.append("Gaussian terms")
    if structure.general:
        parts.append(
            "functions of single coordinates"
            if structure.only_priors
            else "functions of linear forms"
        )
    terms = " and ".join(parts) or "linear terms"
    given = f"Given {problem.names(structure.outer)}, a" if structure.outer else "A"
    text = f"{given} sum of {terms} in {inner}."
    if structure.logged:
        text += f" {structure.logged.account(problem)}"
    if structure.model.rescaled:
        effects = problem.names(structure.model.rescaled)
        text += f" Non-centred, and sampled times their scale: {effects}."
    return text


def _unbounded_operation(problem: Problem) -> str:
    """The error that bounding the log density will raise, if there is one."""
    x = problem.base.example()
    try:
        with varying_unchecked():
            jax.eval_shape(lambda density, x: bounds.enclose(density, x, x), problem.density, x)
    except bounds.NoRuleError as error:
        return str(error)
    return ""


def explain(target: Target, num_draws: int = 1000) -> str:
    """A printable account of how `sample` will take `num_draws` draws from the target.

    It names the structure that was found, the method, and what stands in the way of a better one.
    It reads the program and its shapes, and compiles nothing. So it cannot foresee a failure that
    depends on values, such as an improper posterior.

    >>> def log_density(p, y):
    ...     return jax.scipy.stats.norm.logpdf(y, p["means"][:, None], p["noise"]).sum()
    >>> base = {"means": jaxmc.Normal(jnp.zeros(30), 1.0), "noise": jaxmc.Box(0.0, 10.0)}
    >>> jaxmc.explain(jaxmc.Target(log_density, base, args=(jnp.eye(30),)))
    Coordinates: means (30), noise; 31 in all.
    Structure:   Given noise, a sum of Gaussian terms in means (30).
    Method:      For 1,000 draws, boxes in noise, and a linear solve in the rest.
    """
    problem, count = Problem.of(target, "explain(target)"), as_count(num_draws, "num_draws")
    request = Request(problem, count, MAX_STEPS, eager=is_concrete(problem))
    order = choice.ranked(request)
    rows = {"Coordinates": f"{problem.names(range(request.size))}; {request.size:,} in all."}
    structure, obstacle, coordinates, *_ = request.finding
    if structure is None and request.finding.softmax is not None:
        obstacle, softmax = "", _count(request.finding.softmax[1].rows, "row")
        rows["Structure"] = f"A softmax of linear forms with {softmax}, beside a ridge sum."
    elif structure or obstacle:
        found = structure and _structure(problem, structure)
        rows["Structure"] = found or "None that an envelope can use."
    fault = _unbounded_operation(problem) if problem.given_bound is None else ""
    refused = not order or bool(fault and order[0].bounds_whole)
    obstacles = [fault if refused else f"Boxes cannot serve it: {fault}"] * bool(fault)
    if obstacle:
        where = f" (see {problem.names(coordinates)})" if coordinates else ""
        obstacles.append(f"{obstacle[0].upper()}{obstacle[1:]}{where}.")
    bids = order if order and order[0].alone else [bid(request) for bid in choice.METHODS.values()]
    obstacles += filter(None, (bid.obstacle for bid in bids))
    if refused:
        rows["Method"] = "None: `sample` will refuse this target."
    else:
        rows["Method"] = f"For {_count(count, 'draw')}, {order[0].account}."
        if len(order) > 1 and request.eager:
            rows["Method"] += f" If that fails, outside `jit`: {order[1].account}."
    if obstacles:
        rows["Obstacles"] = " ".join(obstacles)
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * _INDENT, break_on_hyphens=False)
    lines = (wrapper.fill(f"{head}:".ljust(_INDENT) + text) for head, text in rows.items())
    return Explanation("\n".join(lines))
