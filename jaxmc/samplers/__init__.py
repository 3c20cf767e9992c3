"""The exact samplers."""

from jaxmc.samplers.arrivals import arrivals
from jaxmc.samplers.astar import astar, astar_fixed_depth
from jaxmc.samplers.envelope import Envelope, envelope
from jaxmc.samplers.explain import explain
from jaxmc.samplers.os_star import os_star
from jaxmc.samplers.poisson import poisson_process
from jaxmc.samplers.rejection import perturbation, rejection
from jaxmc.samplers.sample import sample

__all__ = [
    "Envelope",
    "arrivals",
    "astar",
    "astar_fixed_depth",
    "envelope",
    "explain",
    "os_star",
    "perturbation",
    "poisson_process",
    "rejection",
    "sample",
]
