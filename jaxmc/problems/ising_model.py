"""The fully connected attractive Ising model (Kim, Sabharwal and Ermon 2016)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.arguments import as_count, as_key
from jaxmc.measures import Spins
from jaxmc.measures.base import broadcast_floats
from jaxmc.problems.max_flow import max_flow
from jaxmc.problems.options import bound_and_split
from jaxmc.target import Target

_STRONGEST_COUPLING = 0.2


def ising_log_density(x: Array, couplings: Array, fields: Array) -> Array:
    """`Σ fields[i] x[i] + Σ couplings[i, j] x[i] x[j]` over `i < j`, for spins `x` of shape `[n]`.

    >>> float(jaxmc.problems.ising_log_density(jnp.array([1, -1]), jnp.ones((2, 2)), jnp.ones(2)))
    -1.0
    """
    spins = x.astype(fields.dtype)
    # Sums, not matrix products, which accelerators round to fewer bits by default.
    return (spins * (fields + (jnp.triu(couplings, 1) * spins[None]).sum(1))).sum()


def ising_bound(
    low: Array, high: Array, couplings: Array, fields: Array, *, max_rounds: int | None = None
) -> Array:
    """The paper's linear-programming bound, given the spins with `low == high` (each `[n]`).

    For any `|m| <= w`, `w x y <= w - m (x - y)`. So every feasible flow `m` between the free spins
    gives a bound, and a maximum flow gives the dual optimum of the program, which for attractive
    couplings is the true maximum. The bound stays valid, though looser, with repulsive couplings or
    if `max_rounds` cuts the flow short.

    >>> free = jnp.ones(2, int)
    >>> float(jaxmc.problems.ising_bound(-free, free, jnp.ones((2, 2)), jnp.array([0.5, -0.25])))
    1.25
    """
    free = low < high
    fixed = jnp.where(free, 0, low).astype(fields.dtype)
    upper = jnp.triu(couplings, 1)
    symmetric = upper + upper.T
    pull = jnp.where(free, fields + (symmetric * fixed[None]).sum(1), 0.0)
    among_free = jnp.where(free[:, None] & free[None], symmetric, 0.0)
    flow = max_flow(jnp.maximum(among_free, 0.0), pull, max_rounds)
    of_free = jnp.abs(among_free).sum() / 2 + jnp.abs(pull - flow.sum(1)).sum()
    return ising_log_density(fixed, couplings, fields) + of_free


def _split_first_free_spin(low: Array, high: Array, *_: Array) -> tuple[Array, int]:
    # The paper takes the spin whose relaxed value is nearest 1/2. They are all 0 or 1, so all tie.
    return jnp.argmax(low < high), 0


def ising_target(couplings: ArrayLike, fields: ArrayLike, *, bounds: str = "paper") -> Target:
    """The Ising model with `fields` `[n]` and `couplings` `[n, n]`, read above the diagonal.

    >>> jaxmc.problems.ising_target(jnp.ones((3, 3)), jnp.zeros(3)).base
    Spins(n=3)
    """
    couplings, fields = jnp.asarray(couplings), jnp.asarray(fields)
    if fields.ndim != 1 or couplings.shape != fields.shape * 2:
        raise ValueError(
            "couplings and fields must have shapes [n, n] and [n], "
            f"not {couplings.shape} and {fields.shape}."
        )
    couplings, _ = broadcast_floats(couplings, fields)
    args = couplings, fields.astype(couplings.dtype)
    options = bound_and_split(bounds, ising_bound, _split_first_free_spin)
    return Target(ising_log_density, Spins(len(fields)), args, **options)


def ising(key: Array, n: int = 5, *, bounds: str = "paper") -> Target:
    """A random instance of the paper's model, on spins `x` of shape `[n]`.

    Args:
        key: draws the couplings from U[0, 0.2] and the fields from U[-1, 1].
        n: the number of spins.
        bounds: "paper" for its bound and split, or "auto".

    >>> couplings, fields = jaxmc.problems.ising(jax.random.key(0), 10).args
    >>> couplings.shape, fields.shape
    ((10, 10), (10,))
    """
    n = as_count(n, "n")
    uniform = jax.random.uniform(as_key(key, "ising(key, n)"), (n + 1, n))
    couplings = jnp.triu(_STRONGEST_COUPLING * uniform[:n], 1)
    return ising_target(couplings, 2 * uniform[n] - 1, bounds=bounds)
