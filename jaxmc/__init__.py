"""Exact, independent draws from a JAX log density."""

# ruff: noqa: F401, F403
from jaxmc import bounds, problems, processes
from jaxmc.discrete import *
from jaxmc.draws import Draws, SamplingError, Status
from jaxmc.estimators import *
from jaxmc.measures import *
from jaxmc.samplers import *
from jaxmc.transforms import *
