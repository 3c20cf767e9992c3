"""Perturbed solvers with gradients, for models that make discrete choices."""

from jaxmc.transforms import gradients, solvers
from jaxmc.transforms.concrete import relaxed_log_density, relaxed_log_sample
from jaxmc.transforms.transform import perturb

__all__ = ["gradients", "perturb", "relaxed_log_density", "relaxed_log_sample", "solvers"]
