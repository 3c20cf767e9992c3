"""Poisson processes, exponential races and Gumbel chains."""

from jaxmc.processes.gumbel import exponential_race, gumbel_chain, truncated_gumbel
from jaxmc.processes.points import Points, map, superpose, thin
from jaxmc.processes.races import accept_reject, merge, perturb

__all__ = [
    "Points",
    "accept_reject",
    "exponential_race",
    "gumbel_chain",
    "map",
    "merge",
    "perturb",
    "superpose",
    "thin",
    "truncated_gumbel",
]
