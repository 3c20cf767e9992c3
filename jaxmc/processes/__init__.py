"""Poisson processes, exponential races and Gumbel chains."""

from jaxmc.processes.gumbel import exponential_race, gumbel_chain, truncated_gumbel

__all__ = ["exponential_race", "gumbel_chain", "truncated_gumbel"]
