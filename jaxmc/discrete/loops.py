"""Control flow over a batch of rows that keeps its cost under `vmap`, and its types in `shard_map`.

All rows take each step together, so a step must leave a finished row as it is.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxmc.draws import PyTree
from jaxmc.xla.compat import vary_like
from jaxmc.xla.vmap_rules import greatest

State = TypeVar("State")


def while_any(
    pending: Callable[[State], Array], step: Callable[[State], State], start: State, reads: PyTree
) -> State:
    """Step until nothing is pending. `reads` holds whatever `step` reads that differs by device."""
    return lax.while_loop(
        lambda state: greatest(pending(state).any()), step, vary_like(start, reads)
    )


def if_any(needed: Array, compute: Callable[[], State], otherwise: State, reads: PyTree) -> State:
    """`compute()` if any entry is `needed`.

    Inside a loop, every pass over the logits belongs in here. XLA would otherwise hoist the part
    that does not change, such as the weights, and store it: that costs 30 passes.
    """
    return lax.cond(
        greatest(needed.any()),
        lambda: vary_like(compute(), reads),
        lambda: vary_like(otherwise, reads),
    )
