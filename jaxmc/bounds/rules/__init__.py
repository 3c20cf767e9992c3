"""The rules, one family a file. Each is entered in `tables.RULES` when its file is imported."""

from jaxmc.bounds.rules import (  # noqa: F401
    arithmetic,
    elementary,
    linear,
    logic,
    maxima,
    powers,
    reductions,
    selection,
    structure,
)
