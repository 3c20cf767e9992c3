"""Rewrites of the graph into equivalent forms that bound more tightly.

They match structure and never a name, and are tried in the order of the imports below.
"""

from jaxmc.bounds.rewrites import algebra, expansions, logarithms  # noqa: F401
