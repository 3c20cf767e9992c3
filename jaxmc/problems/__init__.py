"""The three problems of the paper's Table 1, as targets.

Each comes with the paper's own bound and split (`bounds="paper"`) or with automatic ones
(`bounds="auto"`). `data="table"` reproduces the table; `data="appendix"` is as printed.
"""

from jaxmc.problems.clutter_posterior import (
    clutter,
    clutter_bound,
    clutter_log_likelihood,
    clutter_points,
    clutter_target,
)
from jaxmc.problems.ising_model import ising, ising_bound, ising_log_density, ising_target
from jaxmc.problems.regression import (
    regression_bound,
    regression_data,
    regression_log_likelihood,
    regression_target,
    robust_regression,
)
from jaxmc.problems.table import TABLE_1

__all__ = [
    "TABLE_1",
    "clutter",
    "clutter_bound",
    "clutter_log_likelihood",
    "clutter_points",
    "clutter_target",
    "ising",
    "ising_bound",
    "ising_log_density",
    "ising_target",
    "regression_bound",
    "regression_data",
    "regression_log_likelihood",
    "regression_target",
    "robust_regression",
]
