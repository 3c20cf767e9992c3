"""Where a long chain of bounds is stored.

XLA copies a chain into each of its users. Every step of a bound has several, so without a break the
time to compile a deep function, such as an unrolled recurrence, grows to many minutes.
"""

from collections.abc import Sequence

from jaxmc.bounds.intervals import Form, Interval
from jaxmc.symbolic.node import Node
from jaxmc.xla.fusion import barrier

# Common likelihoods are shallower, and are fastest as one loop.
_LONGEST_CHAIN = 12


def breaks(order: Sequence[Node]) -> set[Node]:
    """The nodes to store, so that no chain of operations on the point is too long."""
    chosen: set[Node] = set()
    lengths: dict[Node, int] = {}
    for node in order:
        length = node.varies + max((lengths[x] for x in node.inputs), default=0)
        if length >= _LONGEST_CHAIN and node.is_float:
            chosen.add(node)
        lengths[node] = 0 if node in chosen else length
    return chosen


def stored(x: Interval) -> Interval:
    """The same interval. Its basis stays the same object: that is how forms know they share it."""
    ends, form, undefined = barrier((x.ends, x.form and x.form[1:], x.undefined))
    form = x.form and Form(x.form.basis, *form)
    return x.with_ends(*ends).but(form=form, undefined=undefined)
