"""An envelope that is built for the logarithms u of some leaves, as an envelope of x.

Masses and ratios are the same in both. Heights differ by the log Jacobian. See
`structure/power_laws.py` for the change itself. It also serves that of `structure/steps.py`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.draws import PyTree, Status
from jaxmc.envelopes.protocol import Claims, Envelope, Proposals, Report, Wrapper
from jaxmc.structure.power_laws import Change
from jaxmc.tracing.problem import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exponentiated:
    envelope: Envelope  # of u
    typical: PyTree
    report: Report
    logged: Change = dataclasses.field(metadata={"static": True})
    touches = True

    @property
    def log_mass(self) -> Array:
        return self.envelope.log_mass

    def pass_size(self, problem: Problem, draws: int) -> tuple[int, int]:
        return self.envelope.pass_size(self.logged(problem), draws)

    def propose(self, problem: Problem, seed: noise.Words, numbers: Array) -> Proposals:
        """No squeeze may reject a proposal beyond the floats of x before `log_ratio` sees it."""
        of_u: Any = self.logged(problem)
        found = self.envelope.propose(of_u, seed, numbers)
        if found.squeeze is None:
            return found
        judged = jax.vmap(of_u.density.in_floats)(self.envelope.points(of_u, found.state))
        least, most = found.squeeze
        return found._replace(squeeze=(jnp.where(judged, least, 0), jnp.where(judged, most, 1)))

    def log_ratio(self, problem: Problem, state: PyTree) -> tuple[Array, Array, PyTree | None]:
        """A proposal beyond the floats of x cannot be judged, and to drop it would cut the tail."""
        of_u: Any = self.logged(problem)
        ratio, status, new = self.envelope.log_ratio(of_u, state)
        u = self.envelope.points(of_u, state if new is None else new)
        judged = jax.vmap(of_u.density.in_floats)(u)
        return ratio, jnp.where(judged, status, np.int32(Status.UNBOUNDED)), new

    def points(self, problem: Problem, state: PyTree) -> PyTree:
        of_u: Any = self.logged(problem)
        return jax.vmap(of_u.density.point)(self.envelope.points(of_u, state))

    def claims(self, problem: Problem, points: PyTree) -> Claims:
        change: Any = self.logged(problem).density
        u = jax.vmap(change.inverse)(points)
        found = self.envelope.claims(self.logged(problem), u)
        shift = jax.vmap(change.log_jacobian)(u)
        blind = ~jax.vmap(change.in_floats)(u) | jnp.isinf(shift)
        blind = blind if found.blind is None else blind | found.blind
        squeeze, reading = jax.tree.map(lambda a: a - shift, (found.squeeze, found.reading))
        return Claims(found.height - shift, squeeze, reading, blind, found.slack)


@dataclasses.dataclass(frozen=True)
class InLogarithms(Wrapper):
    """Runs a method on the target in u."""

    logged: Change

    def inner(self, problem: Problem) -> Problem:
        return self.logged(problem)

    def finish(self, problem: Problem, state: Any) -> Exponentiated:
        of_u: Any = self.logged(problem)
        built = self.method.finish(of_u, state)
        typical = of_u.density.point(built.typical)
        return Exponentiated(built, typical, built.report, self.logged)
