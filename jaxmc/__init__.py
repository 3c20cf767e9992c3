"""Exact, independent draws from a JAX log density."""

# ruff: noqa: F401, F403
from jaxmc import bounds, problems, processes, tuning
from jaxmc.discrete import *
from jaxmc.draws import Draws, SamplingError, Status
from jaxmc.estimators import *
from jaxmc.measures import *
from jaxmc.processes import exponential_race, gumbel_chain, truncated_gumbel
from jaxmc.samplers import *
from jaxmc.samplers.envelope import Envelope, envelope
from jaxmc.target import Target
from jaxmc.transforms import *
