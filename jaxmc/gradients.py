"""Gradient estimators for `perturb`. This is the short name of `jaxmc.transforms.gradients`."""

from jaxmc.transforms.gradients import *  # noqa: F403
from jaxmc.transforms.gradients import __all__ as __all__
