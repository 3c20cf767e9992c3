"""Searches for the fewest outer coordinates that leave a ridge sum in all the others."""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import bounds
from jaxmc.draws import is_concrete
from jaxmc.measures import Box, Normal
from jaxmc.measures.base import Base, is_discrete
from jaxmc.structure import nans, ordinal, power_laws, softmax, steps
from jaxmc.structure.centring import Model, centred
from jaxmc.structure.dependence import Coordinates, Dependences, Reach
from jaxmc.structure.expansion import Atom
from jaxmc.structure.formulas import Formula
from jaxmc.structure.graph import Graph
from jaxmc.structure.softmax import Sums
from jaxmc.structure.terms import Dispersion, Obstacle, Place, Terms
from jaxmc.symbolic import monomials, operations, powers
from jaxmc.symbolic.node import Node, ancestry
from jaxmc.symbolic.values import Values
from jaxmc.tracing.closure import abstract
from jaxmc.tracing.problem import Problem
from jaxmc.xla import compat

# A curve with more amplitudes than this gives way to a straight structure of any size.
_FEW_AMPLITUDES = 24
# More outer coordinates than this, or than there are inner ones, give way to one dispersion.
_FEW_OUTER = 3
# The search goes this far. How many outer coordinates are too many is for the methods to say.
_FURTHEST, _MOST_TRIES = 12, 200
# A scale may multiply effects that another has scaled already.
_NESTED_SCALES = 3


class Ends(NamedTuple):
    """What is known of each coordinate's ends before the base's values are. `[size]` tuples."""

    open: tuple[bool, ...]  # both are infinite
    positive: tuple[bool, ...]  # the lower one is not negative
    closed: tuple[bool, ...]  # both are finite
    from_zero: tuple[bool, ...]  # the lower one is 0, and the upper one is known

    def is_positive(self, reach: Reach, node: Node) -> bool:
        """Whether it only copies coordinates that are never negative."""
        return all(self.positive[i] for i in reach(node)) and node in reach.selections

    def in_logs(self, logged: np.ndarray) -> "Ends":
        """With the logarithms of some coordinates that are `from_zero`."""
        opened = np.array(self.open) | (logged & ~np.array(self.closed))
        others = (np.array(column) & ~logged for column in self[1:])
        return Ends(*(tuple(column.tolist()) for column in (opened, *others)))

    def in_steps(self, changed: np.ndarray) -> "Ends":
        """With positive functions of some coordinates in their place."""
        cleared = Ends(*(tuple((np.array(column) & ~changed).tolist()) for column in self))
        return cleared._replace(positive=tuple((np.array(self.positive) | changed).tolist()))


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A log density as a ridge sum in its inner coordinates."""

    arguments: list[Node]  # for the leaves of the problem
    model: Model
    terms: Terms
    ends: Ends
    #: The inner coordinates that are general terms by themselves: priors, and the base's ends.
    own_terms: tuple[int, ...]
    #: If it is the structure of `logged(problem)`, and not of the problem.
    logged: power_laws.Change | None = None

    @property
    def dependence(self) -> Dependences:
        return self.terms.dependence

    @property
    def vector(self) -> Node:
        return self.dependence.reach.vector

    @property
    def outer(self) -> list[int]:
        return sorted(self.dependence.outer)

    @property
    def inner(self) -> list[int]:
        return sorted(self.dependence.inner(self.vector))

    def values(self, problem: Problem | Sequence) -> Values:
        """Of the nodes of data, for a problem or its leaves."""
        leaves = map(jnp.asarray, jax.tree.leaves(problem))
        return Values(dict(zip(self.arguments, leaves, strict=True)))

    def joined(self, inner: jax.Array, outer: list[jax.Array]) -> jax.Array:
        """The vector of all coordinates."""
        order = np.argsort([*self.inner, *self.outer])
        return jnp.concatenate([inner, jnp.stack(outer)])[order] if outer else inner

    def turns(self, square: Place) -> bool:
        """Whether the direction of the linear form under a square depends on θ."""
        return self.dependence(square.node.inputs[0]).gain is None

    @functools.cached_property
    def bent(self) -> bool:
        """Whether some form turns with θ, as in a curve with unknown amplitudes."""
        return any(map(self.turns, self.terms.leaves("square")))

    @property
    def is_held(self) -> bool:
        """Whether each inner coordinate has two ends, or a Gaussian term that does not turn."""
        fixed = [leaf.node for leaf in self.terms.leaves("square") if not self.turns(leaf)]
        held = frozenset[int]().union(*map(self.dependence.reach, fixed))
        closed = {i for i in self.inner if self.ends.closed[i]} - self.model.rescaled
        return held | closed >= set(self.inner)

    @property
    def moves_rows(self) -> np.ndarray:
        """For each outer coordinate, whether a form that turns depends on it."""
        forms = [leaf.node for leaf in self.terms.leaves("square") if self.turns(leaf)]
        return np.array([any(i in self.dependence.reach(x) for x in forms) for i in self.outer])

    @functools.cached_property
    def general(self) -> dict[Node, list[Place]]:
        """The general leaves by their basis. The vector comes first, if it has any terms."""
        found: dict[Any, list[Place]] = {self.vector: []} if self.own_terms else {}
        for leaf in self.terms.leaves("general"):
            found.setdefault(self.dependence(leaf.node).basis, []).append(leaf)
        for leaf in self.dispersed:
            found.setdefault(self.dependence(leaf.node).basis, [])
        return found

    @functools.cached_property
    def dispersed(self) -> dict[Place, Formula]:
        """The leaves that add a function of θ and t to the general terms on their basis."""
        return {place: step.formula for place, step in self.terms.steps.items() if step.formula}

    @property
    def dispersed_parts(self) -> list[Formula]:
        """Those formulas, and all the formulas within them."""
        return [own for whole in self.dispersed.values() for own in whole.within]

    def _logs_in(self, *ops: str) -> list[tuple[Atom, float]]:
        return list(dict.fromkeys(x for own in self.dispersed.values() for x in own.logs_in(*ops)))

    @property
    def log_factors(self) -> list[tuple[Atom, float]]:
        """The logarithm of each factor in θ of a dispersed leaf, as an atom and its multiple."""
        power = 2 if any(own.op in ("square", "log_ndtr") for own in self.dispersed_parts) else 1
        return [(atom, power * c) for atom, c in self._logs_in("exp", "scaled_softplus")]

    @property
    def log_shapes(self) -> list[tuple[Atom, float]]:
        """The same for the arguments of their log-gamma functions, which cancel when large."""
        return self._logs_in("multiset", "remainder")

    @property
    def general_count(self) -> int:
        """n, the number of general terms."""
        return len(self.own_terms) + sum(x.size for x in self.general if x is not self.vector)

    @functools.cached_property
    def data(self) -> list[Node]:
        """The arrays that the terms read and that do not depend on the coordinates."""
        roots = [self.model.output, self.model.point, *(x for x, _ in self.terms.steps)]
        read = [x for node in ancestry(roots, lambda x: x.varies) for x in node.inputs]
        positions = (
            self.dependence(x).positions for x in ancestry(roots, self.dependence.on_inner)
        )
        read += itertools.chain(*self.dependence.graph.conditions.values())
        read += [self.model.output, *(p for p in positions if isinstance(p, Node))]
        return [x for x in dict.fromkeys(read) if not x.varies and x.literal is None]

    @functools.cached_property
    def _compared(self) -> set[Node]:
        """The nodes behind a comparison or a cast to integers, either of which can hide a NaN."""
        order = ancestry([self.model.output], lambda x: x.varies)
        return set(ancestry([x for x in order if not x.is_float], lambda x: x.varies))

    def splits(self, log: Node) -> bool:
        """Whether log k may be taken as log |k|: k is not negative, or its NaN would stay a NaN."""
        positive = functools.partial(self.ends.is_positive, self.dependence.reach)
        return log not in self._compared or nans.is_total(log, positive)

    @property
    def only_priors(self) -> bool:
        """Whether each general term is a function of one coordinate, with no data of its own."""
        reach = self.dependence.reach
        leaves = self.terms.leaves("general", "dispersed")
        return all(x in reach.positions and x.size == len(reach(x)) for x, _ in leaves)

    @functools.cached_property
    def _factors(self) -> list[Node]:
        """The nodes whose elements the weights have powers of, behind any copying."""
        leaves, found = self.terms.leaves("square", "product", "linear"), []
        pending = [atom for leaf in leaves for atom, _ in self.weight(leaf)]
        while pending:
            node = pending.pop()
            copies = node.op in operations.READS | operations.JOINS | {"abs", "min", "max"}
            if copies and node not in self.dependence.reach.selections:
                pending += [atom for x in node.inputs for atom, _ in monomials.of(x)]
            else:
                found.append(node)
        return found

    @functools.cached_property
    def scales(self) -> tuple[bool, ...]:
        """For each outer coordinate, whether a weight has a power of it, or it is positive.

        In a curve, one with two ends is more likely a phase or a position than a scale.
        """
        reach = self.dependence.reach
        copies = [reach(x) for x in self._factors if reach(x) and x in reach.selections]
        positive = np.array(self.ends.positive) & ~(self.bent & np.array(self.ends.closed))
        return tuple(bool(positive[i]) or any(i in own for own in copies) for i in self.outer)

    @functools.cached_property
    def log_scales(self) -> tuple[bool, ...]:
        """For each outer coordinate, whether a weight has a power of its exponential."""
        reach = self.dependence.reach
        found = [reach(x) for x in self._factors if x.op == "exp" and x.size == len(reach(x))]
        return tuple(any(i in own for own in found) for i in self.outer)

    def weight(self, leaf: Place) -> powers.Monomial:
        """The factor in θ of a quadratic leaf."""
        gain = self.dependence(leaf.node.inputs[0]).gain if leaf.node.op == "square" else None
        return powers.times(leaf.factor, gain or powers.ONE, 2)


class Finding(NamedTuple):
    structure: Structure | None
    obstacle: str = ""
    coordinates: tuple[int, ...] = ()  # that the obstacle concerns
    is_fault: bool = False  # of the reader itself, which then says nothing about the target
    #: If the log density subtracts some logsumexps from a ridge sum: that sum, and those.
    softmax: "tuple[Structure, Sums] | None" = None


def _terms(dependence: Dependences, model: Model, dispersion: Dispersion | None) -> Terms:
    terms = Terms(dependence, model.output, dispersion=dispersion)
    quadratic = {leaf.factor for leaf in terms.leaves("square", "product")}
    for leaf in terms.leaves("linear"):
        if leaf.factor and (leaf.factor not in quadratic or not monomials.is_scalar(leaf.factor)):
            users = [p for p, step in terms.steps.items() if step.kind == "sum" and p.factor]
            culprit = next(p.node for p in users if p.factor == leaf.factor)
            reason = "a term that is linear in some coordinates is multiplied by others"
            raise Obstacle(culprit, reason, (dependence.inner(culprit),))
    return terms


def _structure(
    arguments: list[Node],
    dependence: Dependences,
    model: Model,
    ends: Ends,
    dispersion: Dispersion | None = None,
) -> Structure:
    terms, vector = _terms(dependence, model, dispersion), dependence.reach.vector
    general = [node for node, _ in terms.leaves("general", "dispersed")]
    bases = {dependence(node).basis for node in general}
    own = {i for i, is_open in enumerate(ends.open) if not is_open} - model.rescaled
    own = own.union(*(dependence.reach(x) for x in general if dependence(x).basis is vector))
    structure = Structure(arguments, model, terms, ends, tuple(sorted(own - dependence.outer)))
    if dependence.outer and structure.only_priors:
        return structure

    def absorbs(node: Node) -> bool:
        """Terms on one direction are cheaper and tighter together."""
        basis = dependence(node).basis
        return dependence.inner(node) <= own if basis is vector else basis in bases

    joined = Terms(dependence, model.output, absorbs, dispersion)
    return dataclasses.replace(structure, terms=joined)


def _with_dispersion(
    arguments: list[Node], reach: Reach, model: Model, ends: Ends
) -> Structure | None:
    """The structure in which one scalar enters the general terms, and no Gaussian one.

    That scalar is positive, or the program takes its exponential.
    """
    scalars = [x for x in ancestry([model.output], lambda x: x.varies) if x.size == 1]
    own = [x for x in scalars if len(reach(x)) == 1]
    positive = [i for x in own for i in reach(x) if ends.positive[i]]
    logs = [i for x in own for i in reach(x) if x.op == "exp"]
    for i in list(dict.fromkeys(positive + logs))[:_FURTHEST]:
        dependence = Dependences(reach, frozenset({i}))
        with contextlib.suppress(Obstacle):
            kind: Dispersion = "positive" if ends.positive[i] else "real"
            found = _structure(arguments, dependence, model, ends, kind)
            others = found.terms.leaves("square", "product", "linear")
            if (
                found.dispersed
                and not found.only_priors
                and not any(
                    factor or (x is not reach.vector and i in reach(x)) for x, factor in others
                )
            ):
                return found
    return None


def _with_fixed_targets(found: Structure, positive: Callable[[Node], bool]) -> Structure:
    """Centres effects that a scale multiplies and noise blurs.

    (τ q · x - y)² / σ² is straight as it stands, with the weight τ² / σ² and the target y / τ. But
    where that weight is low a cell forgets the residual, and as τ nears 0 the target overflows.
    """
    dependence = found.dependence
    if found.outer and (model := centred(dependence, found.model, positive, fitted=True)):
        with contextlib.suppress(Obstacle):
            other = _structure(found.arguments, dependence, model, found.ends)
            return found if other.bent else other
    return found


def _attempt(
    arguments: list[Node], dependence: Dependences, model: Model, ends: Ends
) -> Structure | Obstacle:
    """The structure for these outer coordinates, centred if that straightens it."""
    best: Structure | Obstacle | None = None
    current: Model | None = model
    positive = functools.partial(ends.is_positive, dependence.reach)
    for _ in range(_NESTED_SCALES + 1):
        assert current is not None
        try:
            found = _structure(arguments, dependence, current, ends)
            if not found.bent:
                return _with_fixed_targets(found, positive) if current is model else found
            best = best if isinstance(best, Structure) else found
        except Obstacle as obstacle:
            if isinstance(best, Obstacle):
                obstacle.culprits += best.culprits
            best = best if isinstance(best, Structure) else obstacle
        if not dependence.outer or (current := centred(dependence, current, positive)) is None:
            break
    assert best is not None
    return best


def _search(arguments: list[Node], reach: Reach, model: Model, ends: Ends) -> Finding:
    """Each obstacle names the sets of coordinates that could remove it. The smallest go first."""
    pending: set[Coordinates] = {frozenset()}
    tried: set[Coordinates] = set()
    obstacles: list[Obstacle] = []
    turning: Structure | None = None  # The first whose forms turn with θ.
    curve: Structure | None = None  # It gives way to a straight structure of its size.
    while pending and len(tried) < _MOST_TRIES:
        outer = min(pending, key=lambda own: (len(own), sorted(own)))
        if curve and len(outer) > len(curve.outer) and len(curve.inner) <= _FEW_AMPLITUDES:
            break
        pending.remove(outer)
        tried.add(outer)
        result = _attempt(arguments, Dependences(reach, outer), model, ends)
        if isinstance(result, Structure):
            if not result.bent:
                return Finding(result)
            turning, curve = turning or result, curve or (result if result.only_priors else None)
            continue
        obstacles.append(result)
        larger = {outer | culprit for culprit in result.culprits} - tried
        pending |= {own for own in larger if len(own) <= min(_FURTHEST, reach.vector.size - 1)}
    if curve is not None:
        return Finding(curve)
    if turning is not None:
        reason = "the coefficients of its linear forms depend on other coordinates"
        return Finding(None, reason, tuple(turning.outer))
    return Finding(None, obstacles[-1].reason, tuple(sorted(reach(obstacles[-1].node))))


def _known_ends(base: Base) -> tuple[Any, Any]:
    """The ends as NumPy values, with NaN for one that is not known."""
    if type(base) not in (Box, Normal):
        return np.nan, np.nan
    low, high = (
        np.nan if isinstance(end, jax.core.Tracer) else np.asarray(end, float)
        for end in (base.low, base.high)  # type: ignore[attr-defined]
    )
    return low, high


def _ends(problem: Problem) -> Ends:
    columns: list[list[bool]] = [[], [], [], []]
    for base, leaf in zip(
        problem.base.factors, jax.tree.leaves(problem.base.example()), strict=True
    ):
        low, high = (np.broadcast_to(end, leaf.shape).ravel() for end in _known_ends(base))
        columns[0] += ((low == -np.inf) & (high == np.inf)).tolist()
        columns[1] += (low >= 0).tolist()
        columns[2] += np.isfinite(high - low).tolist()
        columns[3] += ((low == 0) & (high > 0)).tolist()
    return Ends(*map(tuple, columns))


def _has_gaps(leaf: Any) -> bool:
    """Whether an array is known to hold a NaN or an infinity."""
    is_float = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
    return is_float and is_concrete(leaf) and not np.isfinite(np.asarray(leaf)).all()


def unflatten(problem: Problem, vector: Any) -> Any:
    """A point from its flattened coordinates, which are on the last axis."""
    leaves, start = [], 0
    for leaf in jax.tree.leaves(problem.base.example()):
        own = vector[..., start : start + leaf.size]
        leaves.append(own.reshape(vector.shape[:-1] + leaf.shape).astype(leaf.dtype))
        start += leaf.size
    return problem.base.unflatten(leaves)


def _read(graph: Graph, problem: Problem, gappy: tuple[bool, ...]) -> tuple[list[Node], Model]:
    """The nodes of the problem's leaves, and its log density. `gappy` is for the last leaves."""
    types, tree = jax.tree.flatten(problem)

    def log_joint(leaves: list, vector: Any) -> Any:
        problem = jax.tree.unflatten(tree, leaves)
        x = unflatten(problem, vector)
        return problem.log_density(x) + problem.base.log_density(x)

    base = problem.base
    jaxpr = jax.make_jaxpr(log_joint)(types, jax.ShapeDtypeStruct((base.size,), base.float_dtype))
    arguments = [graph.argument(aval, varies=False) for aval in jaxpr.in_avals[:-1]]
    graph.gappy.update(itertools.compress(reversed(arguments), reversed(gappy)))
    vector = graph.argument(jaxpr.in_avals[-1])
    (output,) = graph.inline(jaxpr, [*arguments, vector])
    return arguments, Model(output, vector)


def _as_power_law(
    problem: Problem, factors: Coordinates, ends: Ends, gappy: tuple[bool, ...]
) -> Structure | None:
    """The structure with the leaves of these coordinates in logarithms, if it is straight."""
    sizes = [leaf.size for leaf in jax.tree.leaves(problem.base.example())]
    leaves = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    logged = tuple(bool(factors & {*own}) and all(ends.from_zero[i] for i in own) for own in leaves)
    change = power_laws.Logarithms(logged) if any(logged) else None
    problem = jax.eval_shape(change, problem) if change else problem
    graph, ends = power_laws.Exponentials(), ends.in_logs(np.repeat(logged, sizes))
    arguments, model = _read(graph, problem, gappy)
    found = _search(arguments, Reach(graph, model.point), model, ends).structure
    if found is None or found.bent:
        return None
    return dataclasses.replace(found, logged=change)


def _as_ordinal(
    problem: Problem, arguments: list[Node], reach: Reach, model: Model, ends: Ends
) -> Finding | None:
    """With the chances of ordered categories rewritten, if it has any."""
    graph, output = reach.graph, model.output
    change = steps.find(reach, ordinal.Categories(graph, output).gaps)
    if change is not None:
        bases = jax.tree.leaves(jax.eval_shape(change, problem).base)
        arguments = [*(graph.argument(leaf, varies=False) for leaf in bases), *arguments]
        output, ends = steps.straightened(reach, output, change), ends.in_steps(change.changed)
    output = ordinal.Categories(graph, output).factored(reach, ends.positive)
    if output is model.output:
        return None
    finding = _search(arguments, reach, model._replace(output=output), ends)
    if finding.structure is None:
        return finding
    return Finding(dataclasses.replace(finding.structure, logged=change))


def _as_softmax(problem: Problem, ends: Ends, gappy: tuple[bool, ...]) -> Finding:
    """With two classes it is an ordinary structure. Its conditions need a graph of their own."""
    graph = Graph()
    arguments, model = _read(graph, problem, gappy)
    if (found := softmax.read(graph, model.output, model.point)) is None:
        return Finding(None)
    (output, sums), reach = found, Reach(graph, model.point)
    rest = _search(arguments, reach, model._replace(output=output), ends).structure
    if not sums.blocks:
        return Finding(rest)
    if rest is None or rest.outer:
        return Finding(None)
    # The linear terms balance the logsumexps. A prior that absorbed them would have no peak.
    apart = Terms(rest.dependence, rest.model.output)
    return Finding(None, softmax=(dataclasses.replace(rest, terms=apart), sums))


@functools.lru_cache(maxsize=64)
def _find(tree: Any, types: tuple, ends: Ends, gappy: tuple[bool, ...], rules: int) -> Finding:
    problem, graph = jax.tree.unflatten(tree, types), Graph()
    with compat.varying_unchecked(), jax.numpy_rank_promotion("allow"):
        try:
            arguments, model = _read(graph, problem, gappy)
            reach = Reach(graph, model.point)
            finding = _search(arguments, reach, model, ends)
            plain = finding.structure
            outer = math.inf if plain is None or plain.bent else len(plain.outer)
            conditions = {kind: list(tests) for kind, tests in graph.conditions.items()}
            if outer and (other := _as_ordinal(problem, arguments, reach, model, ends)):
                if other.structure is not None and len(other.structure.outer) < outer:
                    return other
                finding = finding if plain or other.structure else other
            graph.conditions = conditions
            if outer and softmax.may_have_sums(graph, model.output):
                other = _as_softmax(problem, ends, gappy)
                if other.structure is not None and len(other.structure.outer) < outer:
                    return other
                if other.softmax is not None:
                    return finding._replace(softmax=other.softmax)
            from_zero = frozenset(np.flatnonzero(ends.from_zero).tolist())
            factors = power_laws.factors(reach, model.output, from_zero) if outer else None
            law = None if factors is None else _as_power_law(problem, factors, ends, gappy)
            if law is not None and len(law.outer) < outer:
                return Finding(law)
            usable = plain is not None and len(plain.outer) <= min(_FEW_OUTER, len(plain.inner))
            dispersed = None if usable else _with_dispersion(arguments, reach, model, ends)
            return Finding(dispersed) if dispersed else finding
        except Exception as error:
            fault = f"reading its program raised {error!r}, which is a fault in jaxmc"
            return Finding(None, fault, is_fault=True)


def find(problem: Problem) -> Finding:
    """The structure of a target, or what stands in the way. It compiles nothing."""
    examples = jax.tree.leaves(problem.base.example())
    if problem.given_bound is not None:
        return Finding(None, "it has a `bound` of its own, which only boxes can use")
    if any(map(is_discrete, examples)):
        return Finding(None, "it has discrete coordinates")
    if any(type(base).log_density is Base.log_density for base in problem.base.factors):
        return Finding(None, "one of its bases defines no `log_density`")
    if len({leaf.dtype for leaf in examples}) > 1:
        return Finding(None, "its coordinates have different dtypes")
    leaves, tree = jax.tree.flatten(problem)
    types = tuple(map(abstract, map(jax.typeof, leaves)))
    of_base = len(jax.tree.leaves(problem.base))  # Its ends may well be infinite.
    gappy = tuple(map(_has_gaps, leaves[of_base:]))
    finding = _find(tree, types, _ends(problem), gappy, bounds.rules_version())
    if finding.is_fault:  # Boxes need no reading, so a small target still gets its draws.
        message = f"Only boxes can serve this target: {finding.obstacle}. Please report it."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return finding
