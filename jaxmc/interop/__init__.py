"""numpyro models in, ArviZ data out. Each library is imported only when it is called for."""

from jaxmc.interop.api import from_numpyro, to_arviz

__all__ = ["from_numpyro", "to_arviz"]
