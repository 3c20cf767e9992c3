"""The exact samplers."""

from jaxmc.samplers.astar import astar, astar_fixed_depth
from jaxmc.samplers.sample import sample

__all__ = ["astar", "astar_fixed_depth", "sample"]
