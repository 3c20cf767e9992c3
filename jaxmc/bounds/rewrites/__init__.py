"""Rewrites of the graph into equivalent forms that bound more tightly.

They match structure, never a name. Equivalent means equal as real functions: where the floats of
the original overflow or underflow on the way, the bounds are those of the real function.
"""

from jaxmc.bounds.rewrites import (  # noqa: F401
    activations,
    algebra,
    complexes,
    expansions,
    guards,
    interpolation,
    logarithms,
    matrices,
    poles,
    softmax,
)
