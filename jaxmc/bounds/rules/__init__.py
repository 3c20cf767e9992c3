"""The rules, one family a file. Each is entered in `tables.RULES` when its file is imported."""

from jaxmc.bounds.rules import (  # noqa: F401
    activations,
    arithmetic,
    elementary,
    gumbel,
    indexing,
    interpolation,
    linear,
    location_scale,
    logic,
    loops,
    maxima,
    ordering,
    powers,
    reductions,
    selection,
    softmax,
    special,
    structure,
    trigonometric,
)
