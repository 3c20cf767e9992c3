"""Truncated Gumbels, and the two views of a tractable race: in time, and in log time."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc import noise
from jaxmc.arguments import as_count, as_key, as_shape
from jaxmc.draws import PyTree, SamplingError, Status, blank_unless, is_concrete
from jaxmc.measures.base import broadcast_floats
from jaxmc.measures.product import Product, Region
from jaxmc.xla.compat import vary_like
from jaxmc.xla.programs import bounded_jit


@jax.custom_jvp
def truncate(gumbel: Array, upper: Array) -> Array:
    """Turn a Gumbel into one with the same location that is conditioned to lie below `upper`.

    In the race this adds the waiting time `exp(-gumbel)` to the time `exp(-upper)`.
    """
    gap = jnp.where(gumbel == upper, 0.0, jnp.abs(gumbel - upper))
    return jnp.minimum(gumbel, upper) - jnp.log1p(jnp.exp(-gap))


@truncate.defjvp
def _truncate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    gumbel, upper = primals
    # Between equal infinities, an infinite limit is no limit and an impossible Gumbel stays so.
    gap = jnp.where((gumbel == upper) & jnp.isinf(upper), jnp.inf, upper - gumbel)
    slope = jax.nn.sigmoid(gap) * tangents[0] + jax.nn.sigmoid(-gap) * tangents[1]
    return truncate(gumbel, upper), slope


def truncated_gumbel(
    key: Array, loc: ArrayLike, upper: ArrayLike, shape: Sequence[int] | None = None
) -> Array:
    """Gumbel(`loc`) given that it is below `upper`; differentiable in both.

    Either may be infinite. `shape` defaults to their broadcast shape.

    >>> draws = jaxmc.truncated_gumbel(jax.random.key(0), 1000.0, jnp.array([0.0, jnp.inf]))
    >>> (draws > 1).tolist()
    [False, True]
    """
    key = as_key(key, "truncated_gumbel(key, loc, upper)")
    loc, upper = broadcast_floats(loc, upper)
    shape = loc.shape if shape is None else as_shape(shape)
    return _truncated_gumbel(key, jnp.broadcast_to(loc, shape), jnp.broadcast_to(upper, shape))


@bounded_jit
def _truncated_gumbel(key: Array, loc: Array, upper: Array) -> Array:
    words = noise.words_of_shape(noise.seed_words(key), loc.shape)
    return truncate(loc + noise.gumbel(words, loc.dtype), upper)


def gumbel_chain(key: Array, base: PyTree, n: int) -> tuple[Array, PyTree]:
    """The `n` highest values of the Gumbel process of `base`, decreasing, and where they are.

    Returns `gumbels` of shape `[n]` and `points` of shape `[n, *x.shape]`. On a discrete base the
    points are distinct; once it has run out of them, the Gumbels are -inf and the points hold the
    integer sentinel. The base must have finite mass.

    >>> gumbels, points = jaxmc.gumbel_chain(jax.random.key(0), jaxmc.Integers(0, 4), 4)
    >>> bool((jnp.diff(gumbels) < 0).all()), sorted(points.tolist())
    (True, [0, 1, 2, 3])
    """
    key, product, n = _checked(key, base, n, "gumbel_chain")
    return (_distinct_chain if product.discrete else _chain)(key, product, n)


def exponential_race(key: Array, base: PyTree, n: int) -> tuple[Array, PyTree]:
    """The first `n` arrivals of the exponential race of `base`.

    Returns `times` of shape `[n]`, increasing, and `points` of shape `[n, *x.shape]`, which are
    independent draws from the base. The base must have finite mass.

    >>> times, points = jaxmc.exponential_race(jax.random.key(0), jaxmc.Box(0.0, 2.0), 1000)
    >>> round(float(1000 / times[-1]))
    2
    """
    gumbels, points = _chain(*_checked(key, base, n, "exponential_race"))
    return jnp.exp(-gumbels), points


def _checked(key: Array, base: PyTree, n: int, name: str) -> tuple[Array, Product, int]:
    key, product = as_key(key, f"{name}(key, base, n)"), Product.of(base)
    n = as_count(n, "n")
    status, complaint = product.complaint()
    if complaint:
        raise SamplingError(complaint, status)
    infinite = _has_infinite_mass(product)
    if is_concrete(infinite) and infinite:
        message = f"{name} needs a base of finite mass. Give the Box finite ends, or use a Normal."
        raise SamplingError(message, Status.UNBOUNDED)
    return key, product, n


def _has_infinite_mass(base: Product) -> Array:
    return base.shell(base.root())[1]


def _unless_invalid(base: Product, result: PyTree, n: int) -> PyTree:
    valid = (base.status() == 0) & ~_has_infinite_mass(base)
    return blank_unless(jnp.broadcast_to(valid, n), result)


@functools.partial(bounded_jit, static_argnums=(2,))
def _chain(key: Array, base: Product, n: int) -> tuple[Array, PyTree]:
    root = base.root()
    seeds = noise.words_of_shape(noise.seed_words(key), (n,))
    points = jax.vmap(lambda seed: base.draw(seed, root))(seeds)
    # The chain of truncated Gumbels, as the partial sums of exponentials that it stands for.
    gumbels = base.log_mass(root) - jnp.log(jnp.cumsum(noise.exponential(seeds, base.float_dtype)))
    return _unless_invalid(base, (gumbels, points), n)


@functools.partial(bounded_jit, static_argnums=(2,))
def _distinct_chain(key: Array, base: Product, n: int) -> tuple[Array, PyTree]:
    """Halve the `n` regions with the highest maxima until each is a point.

    One half inherits its parent's maximum and the other is truncated at it, so the top `n` points
    always lie in the top `n` regions.
    """

    def halve(seed: noise.Words, region: Region, maximum: Array) -> tuple:
        halves, atom = base.split(region)
        masses = jax.vmap(base.log_mass)(halves)
        noises = noise.gumbel(noise.words_of_shape(seed, (2, 2)), base.float_dtype)
        inherits = np.arange(2, dtype=np.int32) == jnp.argmax(masses + noises[0]).astype(np.int32)
        other = jnp.where(atom, -jnp.inf, truncate(masses + noises[1], maximum))
        return halves, jnp.where(inherits, maximum, other), atom

    def refine(state: tuple) -> tuple:
        level, regions, maxima, _ = state
        seeds = noise.threefry(seed, jnp.arange(n, dtype=np.uint32), level)
        halves, halves_maxima, atom = jax.vmap(halve)(seeds, regions, maxima)
        top, kept = jax.lax.top_k(halves_maxima.ravel(), n)
        regions = jax.tree.map(lambda end: end.reshape(2 * n, *end.shape[2:])[kept], halves)
        return level + 1, regions, top, (~atom & (maxima > -jnp.inf)).any()

    root, seed = base.root(), noise.seed_words(key)
    first = base.log_mass(root) + noise.gumbel(seed, base.float_dtype)
    regions = jax.tree.map(lambda end: jnp.broadcast_to(end, (n, *end.shape)), root)
    maxima = jnp.where(np.arange(n) == 0, first, -jnp.inf)
    state = vary_like((jnp.uint32(0), regions, maxima, jnp.bool(True)), (key, base))
    _, regions, maxima, _ = jax.lax.while_loop(lambda state: state[3], refine, state)
    return _unless_invalid(base, (maxima, blank_unless(maxima > -jnp.inf, regions.low)), n)
