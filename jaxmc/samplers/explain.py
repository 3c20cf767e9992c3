"""What `sample` will do with a target, and why, in words."""

import textwrap
from collections.abc import Iterable, Iterator

import jax

from jaxmc import bounds
from jaxmc.arguments import as_count
from jaxmc.draws import is_concrete
from jaxmc.envelopes.latent.envelope import Scales
from jaxmc.envelopes.latent.inner import Mixed
from jaxmc.envelopes.protocol import Method
from jaxmc.envelopes.transport.envelope import Transport
from jaxmc.samplers import choice
from jaxmc.structure import concavity, split
from jaxmc.target import Target
from jaxmc.tracing.problem import Problem, leaf_names
from jaxmc.xla.compat import varying_unchecked

_WIDTH, _INDENT = 100, 13
# More entries of one leaf than this are counted, not listed.
_MOST_LISTED = 4


class Explanation(str):
    """Text that also reads well as the value of a prompt or a notebook cell."""

    def __repr__(self) -> str:
        return str(self)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _names(problem: Problem, coordinates: Iterable[int]) -> str:
    """These flattened coordinates, by leaf: `tau, effects (8), w[0]`."""
    x, each, chosen = problem.base.example(), problem.coordinate_names(), sorted(coordinates)
    names, start = [], 0
    for name, leaf in zip(leaf_names(x), jax.tree.leaves(x), strict=True):
        own = [i for i in chosen if start <= i < start + leaf.size]
        start += leaf.size
        if own and len(own) == leaf.size:
            names.append(f"{name} ({leaf.size})" if leaf.shape else name)
        elif len(own) > _MOST_LISTED:
            names.append(f"{name} ({len(own)} of {leaf.size})")
        else:
            names += [each[i] for i in own]
    return ", ".join(names)


def _structure(problem: Problem, structure: split.Structure) -> str:
    inner, parts = _names(problem, structure.inner), []
    if structure.terms.leaves("square", "product"):
        parts.append("Gaussian terms")
    if structure.general:
        parts.append(
            "functions of single coordinates"
            if structure.only_priors
            else "functions of linear forms"
        )
    terms = " and ".join(parts) or "linear terms"
    if not structure.outer:
        return f"A sum of {terms} in {inner}."
    text = f"Given {_names(problem, structure.outer)}, a sum of {terms} in {inner}."
    if structure.model.rescaled:
        effects = _names(problem, structure.model.rescaled)
        text += f" Non-centred, and sampled times their scale: {effects}."
    return text


def _method(problem: Problem, method: Method) -> str:
    if isinstance(method, Transport):
        gaussian = not method.structure.general
        return "a normal envelope, by a linear solve" if gaussian else "a transport envelope"
    if isinstance(method, Scales):
        inner = "transport" if isinstance(method.inner, Mixed) else "a linear solve"
        return f"boxes in {_names(problem, method.structure.outer)}, and {inner} in the rest"
    return "boxes in every coordinate"


def _obstacles(problem: Problem, finding: split.Finding, methods: list[Method]) -> Iterator[str]:
    structure = finding.structure
    if structure is None:
        where = f" (see {_names(problem, finding.coordinates)})" if finding.coordinates else ""
        yield f"{finding.obstacle[0].upper()}{finding.obstacle[1:]}{where}."
    elif structure.bent and not structure.is_held:
        yield "An amplitude needs a normal prior or two ends wherever the data leave it open."
    elif not concavity.is_concave(structure, priors=False):
        yield "A term may not be concave, and transport fails if the term has heavy tails."
    boxes_only = methods and not any(isinstance(m, Transport | Scales) for m in methods)
    if boxes_only and problem.base.size > choice.REACH_OF_BOXES and not problem.base.discrete:
        yield f"Boxes seldom reach beyond {choice.REACH_OF_BOXES} coordinates: consider NUTS."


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
    size = problem.base.size
    rows = {"Coordinates": f"{_names(problem, range(size))}; {size:,} in all."}
    fault = _unbounded_operation(problem) if problem.given_bound is None else ""
    searches = not fault and count <= choice.most_searches(problem)
    methods = choice.methods(problem, count, eager=is_concrete(problem))
    structured = bool(methods) and isinstance(methods[0], Transport | Scales)
    obstacles = ["Boxes cannot serve it: " * structured + fault] * bool(fault)
    if size > 1:  # One coordinate needs no structure.
        finding = split.find(problem)
        found = finding.structure and _structure(problem, finding.structure)
        rows["Structure"] = found or "None that an envelope can use."
        obstacles += _obstacles(problem, finding, methods)
    names = ["an A* search for each"] if searches else [_method(problem, m) for m in methods]
    if not names or (fault and not structured):
        rows["Method"] = "None: `sample` will refuse this target."
    else:
        rows["Method"] = f"For {_count(count, 'draw')}, {names[0]}."
        if len(names) > 1 and is_concrete(problem):
            rows["Method"] += f" If that fails, outside `jit`: {names[1]}."
    if obstacles:
        rows["Obstacles"] = " ".join(obstacles)
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * _INDENT, break_on_hyphens=False)
    lines = (wrapper.fill(f"{head}:".ljust(_INDENT) + text) for head, text in rows.items())
    return Explanation("\n".join(lines))
