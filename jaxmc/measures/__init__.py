"""The bases: measures whose boxes can be weighed, sampled and split."""

from jaxmc.measures.base import Base, Requirement
from jaxmc.measures.box import Box
from jaxmc.measures.counting import Integers, Spins
from jaxmc.measures.normal import Normal

__all__ = ["Base", "Box", "Integers", "Normal", "Requirement", "Spins"]
