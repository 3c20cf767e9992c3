"""What a call asks of the methods, and what each answers, from the program and the shapes alone."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmc.structure import split
from jaxmc.tracing.problem import Problem

#: Boxes in every coordinate reach about this many. Up to there `max_regions` selects them.
REACH_OF_BOXES = 12
#: A square matrix of this size takes a gigabyte.
MOST_DENSE = 1 << 14


@dataclasses.dataclass(frozen=True)
class Request:
    problem: Problem
    count: int | None  # of draws; None for an envelope that is kept, with its bracket
    max_steps: int
    max_regions: int | None = None
    eager: bool = True  # whether the values are known, so that there is a second try

    @property
    def draws(self) -> float:
        return self.count or math.inf

    @functools.cached_property
    def size(self) -> int:
        return self.problem.base.size

    @functools.cached_property
    def finding(self) -> split.Finding:
        """One coordinate needs no structure."""
        return split.find(self.problem) if self.size > 1 else split.Finding(None)

    @property
    def selects_boxes(self) -> bool:
        return self.max_regions is not None and self.size <= REACH_OF_BOXES


class Risk(enum.IntEnum):
    """That a method gives no draws in good time."""

    NONE = 0
    SLIGHT = 1
    MODERATE = 2
    HIGH = 3
    HOPELESS = 4


class Bid(NamedTuple):
    method: Any  # a `Method`, or the solver of a search; None if it does not apply
    account: str  # how it would sample, or why it does not apply
    risk: Risk = Risk.NONE
    #: The cost of the set-up and of each draw, very roughly, in evaluations of the density. The
    #: figures only put the methods in the order that measurements gave.
    setup: float = 0.0
    each: float = 0.0
    obstacle: str = ""  # what the user could change for its sake, as a sentence
    patience: float = math.inf  # with more proposals for a draw, it gives way to another method
    bounds_whole: bool = False  # whether it needs a derived bound on the whole log density
    alone: bool = False  # whether any other method would take too long to be worth a second try


Bidder = Callable[[Request], Bid]


def dense(bid: Bidder) -> Bidder:
    """For a method that holds a square matrix: it declines a larger target without reading it."""

    @functools.wraps(bid)
    def own(request: Request) -> Bid:
        if request.size > MOST_DENSE:
            return Bid(None, f"it has more than {MOST_DENSE:,} coordinates")
        return bid(request)

    return own
