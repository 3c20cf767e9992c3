"""Solvers for `perturb`. This is the short name of `jaxmc.transforms.solvers`."""

from jaxmc.transforms.solvers import *  # noqa: F403
from jaxmc.transforms.solvers import __all__ as __all__
