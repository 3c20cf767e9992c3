"""Why an envelope gives no draws. A method defines each cause beside the code that finds it.

A compiled program holds a cause as one int32: its number, and the place where it was found. The
code 0 means that there is none.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.draws import Status
from jaxmc.tracing.problem import Problem
from jaxmc.xla.compaction import take

_MOST_CAUSES = 64
_defined: dict[int, "Cause"] = {}


def coordinate(problem: Problem, index: int) -> str:
    return problem.coordinate_names()[index]


class Cause:
    """A finding, the status that it gives, and its remedy.

    `text` may hold `{place}`, which `name` puts in words, and from the report `{regions}`,
    `{rate}`, and the witness's `{point}` and `{miss}`. It lists no guesses.
    """

    def __init__(
        self, status: Status, text: str, name: Callable[[Problem, int], str] = coordinate
    ) -> None:
        self.status, self.text, self.name, self.number = status, text, name, len(_defined) + 1
        assert self.number < _MOST_CAUSES
        _defined[self.number] = self

    def where(self, found: Any, place: Any = 0) -> Array:
        """Its code if it was `found`, and otherwise 0."""
        code = self.number + _MOST_CAUSES * place
        return jnp.asarray(found, np.int32) * jnp.asarray(code, np.int32)

    def matches(self, code: Any) -> Any:
        return code % _MOST_CAUSES == self.number


def first(*codes: Array) -> Array:
    """The first code that is not 0."""
    head, *others = codes
    return lax.select(head != 0, head, first(*others)) if others else head


def status_of(code: Array) -> Array:
    table = np.array([0, *(cause.status for cause in _defined.values())], np.int32)
    return take(jnp.asarray(table), code & (_MOST_CAUSES - 1))


def read(code: int) -> tuple[Cause | None, int]:
    """The cause and its place."""
    place, number = divmod(code, _MOST_CAUSES)
    return _defined.get(number), place


_EASIER = (
    "Try a larger max_regions, a base that leaves out absurd values, or a reparameterisation that "
    "makes the target closer to normal; jaxmc.explain(target) says what stands in the way of a "
    "better method. Failing that, use an MCMC method such as NUTS."
)
OPEN_TAIL = Cause(
    Status.OUT_OF_STEPS,
    "With {regions} boxes the envelope could not exclude mass far out along {place}, so no "
    "proposal was made. Give that coordinate finite ends or a prior with light tails. " + _EASIER,
)
LOW_ACCEPTANCE = Cause(
    Status.OUT_OF_STEPS,
    "With {regions} boxes the envelope reached an acceptance rate {rate}. " + _EASIER,
)
