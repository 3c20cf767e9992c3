"""Bounds on a JAX function over a box, derived from its jaxpr.

A function is traced into a `graph`, whose `rewrites` turn compound expressions into single
operations. The `interpreter` then applies one of the `rules` at each node, to `intervals` that may
carry affine `forms`. `rewrites.poles` and `opposition` bound opposing infinities together, `nans`
follows NaNs, and `errors` explains a refusal.
"""

from jaxmc.bounds import rewrites, rules  # noqa: F401  (importing them fills the tables)
from jaxmc.bounds.api import enclose, enclose_sloped, propagate
from jaxmc.bounds.cost import slopes_pay
from jaxmc.bounds.custom import register
from jaxmc.bounds.enclosure import Enclosure
from jaxmc.bounds.errors import NoRuleError
from jaxmc.bounds.tables import rules_version

__all__ = [
    "Enclosure",
    "NoRuleError",
    "enclose",
    "enclose_sloped",
    "propagate",
    "register",
    "rules_version",
    "slopes_pay",
]
