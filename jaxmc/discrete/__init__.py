"""Gumbel-max over classes and sequences: draws with and without replacement."""

from jaxmc.discrete.beam_search import Beams, stochastic_beam_search
from jaxmc.discrete.conditional import conditional_gumbels
from jaxmc.discrete.coupling import coupled_noise
from jaxmc.discrete.filtering import filter_logits
from jaxmc.discrete.with_replacement import categorical
from jaxmc.discrete.without_replacement import TopK, top_k

__all__ = [
    "Beams",
    "TopK",
    "categorical",
    "conditional_gumbels",
    "coupled_noise",
    "filter_logits",
    "stochastic_beam_search",
    "top_k",
]
