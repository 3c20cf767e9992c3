"""Exact, independent draws from a JAX log density, and Gumbel-max transforms for models."""

from jaxmc import bounds, gradients, problems, processes, solvers, tuning
from jaxmc.discrete import (
    Beams,
    TopK,
    categorical,
    conditional_gumbels,
    coupled_noise,
    filter_logits,
    stochastic_beam_search,
    top_k,
)
from jaxmc.draws import Draws, SamplingError, Status
from jaxmc.estimators import Estimate, entropy, expectation, log_normalizer
from jaxmc.interop import from_numpyro, to_arviz
from jaxmc.measures import Base, Box, Integers, Normal, Requirement, Spins
from jaxmc.processes import Points, exponential_race, gumbel_chain, truncated_gumbel
from jaxmc.samplers import (
    Envelope,
    arrivals,
    astar,
    astar_fixed_depth,
    envelope,
    explain,
    os_star,
    perturbation,
    poisson_process,
    rejection,
    sample,
)
from jaxmc.target import Target
from jaxmc.transforms import perturb, relaxed_log_density, relaxed_log_sample

__all__ = [
    "Base",
    "Beams",
    "Box",
    "Draws",
    "Envelope",
    "Estimate",
    "Integers",
    "Normal",
    "Points",
    "Requirement",
    "SamplingError",
    "Spins",
    "Status",
    "Target",
    "TopK",
    "arrivals",
    "astar",
    "astar_fixed_depth",
    "bounds",
    "categorical",
    "conditional_gumbels",
    "coupled_noise",
    "entropy",
    "envelope",
    "expectation",
    "explain",
    "exponential_race",
    "filter_logits",
    "from_numpyro",
    "gradients",
    "gumbel_chain",
    "log_normalizer",
    "os_star",
    "perturb",
    "perturbation",
    "poisson_process",
    "problems",
    "processes",
    "rejection",
    "relaxed_log_density",
    "relaxed_log_sample",
    "sample",
    "solvers",
    "stochastic_beam_search",
    "to_arviz",
    "top_k",
    "truncated_gumbel",
    "tuning",
]
