"""The protocol of a base measure."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import noise
from jaxmc.arguments import as_array, require_unmasked, wraps
from jaxmc.draws import Status

#: A side longer than this is searched from the origin outwards, like an infinite one.
LONG_SIDE = 1e4
#: The outermost shell at an infinite end starts at this fraction of the way to the edge.
SHELL = 1 / 16
#: In scales, a side is wide if it is this many times 1 + its distance from the centre.
WIDE_SIDE = 4
# After a shell at n scales from the centre, the next is at 1 + 1.5 n + n² / 8.
_SHELL_GROWTH, _SHELL_ACCELERATION = 1.5, 1 / 8
# A base has its mass within this many scales of its centre.
_BULK = 10.0
# If that is too close to the usual edge, the edge lies this many times further out than the mass.
_HEADROOM = 2.0**20


def edge(dtype: Any) -> float:
    """What usually stands for an infinite end: as far out as sums of squares stay finite."""
    return 2.0**500 if dtype == np.float64 else 2.0**60


def farthest_edge(dtype: Any) -> float:
    """The largest power of two for which the width of `[-edge, edge]` is finite."""
    return 2.0 ** (jnp.finfo(dtype).maxexp - 2)


class Requirement(NamedTuple):
    """A condition on a base's parameters, and what a sampler reports where it does not hold."""

    holds: Array
    status: Status
    message: str


class Base(abc.ABC):
    """A measure with independent coordinates, which can be weighed, sampled and split on boxes.

    A subclass is a pytree of its attributes, apart from those named in `static`. It defines
    `support`, `log_mass` and `quantile`; the other methods have defaults. Every method works
    elementwise on arrays with the shape of `x`. Both ends of a box are inclusive, and a base whose
    support has an integer dtype is discrete.

    >>> class Exponential(jaxmc.Base):
    ...     def __init__(self, rate):
    ...         self.rate = rate
    ...     def support(self):
    ...         return jnp.zeros(()), jnp.full((), jnp.inf)
    ...     def log_mass(self, low, high):
    ...         return -self.rate * low + jnp.log(-jnp.expm1(-self.rate * (high - low)))
    ...     def quantile(self, u, low, high):
    ...         return low - jnp.log1p(u * jnp.expm1(-self.rate * (high - low))) / self.rate
    >>> times, points = jaxmc.exponential_race(jax.random.key(0), Exponential(2.0), 3)
    >>> bool((points > 0).all())
    True
    """

    static: ClassVar[tuple[str, ...]] = ()
    #: Whether the base has infinite mass towards an infinite end, so that a target may too.
    improper: bool = False

    def __init_subclass__(cls) -> None:
        def flatten(base: Base) -> tuple[list, tuple]:
            names = tuple(name for name in vars(base) if name not in cls.static)
            fixed = tuple(getattr(base, name) for name in cls.static)
            return [getattr(base, name) for name in names], (names, fixed)

        def unflatten(structure: tuple, leaves: Any) -> Base:
            base = object.__new__(cls)
            vars(base).update(zip(structure[0] + cls.static, (*leaves, *structure[1]), strict=True))
            return base

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    @abc.abstractmethod
    def support(self) -> tuple[Array, Array]:
        """The ends of the whole space, with the shape and dtype of `x`."""

    @abc.abstractmethod
    def log_mass(self, low: Array, high: Array) -> Array:
        """The log mass of each coordinate's interval."""

    def log_total(self) -> Array:
        """`log_mass` of the finite support. A base that knows it spares that computation."""
        return self.log_mass(*self.finite_support())

    def quantile(self, u: Array, low: Array, high: Array) -> Array:
        """The point of each interval that has the fraction `u` of its mass below it."""
        raise NotImplementedError(f"{type(self).__name__} must define quantile or draw.")

    def draw(self, words: noise.Words, low: Array, high: Array) -> Array:
        """A draw in the box from 64 random bits per coordinate, given as two uint32 arrays."""
        dtype = float if is_discrete(low) else low.dtype
        return self.quantile(noise.uniform(words, jnp.result_type(dtype)), low, high)

    def split(self, low: Array, high: Array) -> tuple[Array, Array]:
        """For each coordinate, a branching score and the position of a cut. The top score wins."""
        if is_discrete(low):
            whole = count_between(*self.support())
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            return 4 * count_between(low, high) / whole, middle
        return cut_outwards(low, high, *self.landmarks())

    def landmarks(self) -> tuple[Array, Array]:
        """For each coordinate, a central point and a typical distance, which guide the cuts."""
        low, high = broadcast_floats(*self.support())
        long = high - low > LONG_SIDE
        center = jnp.where(long, jnp.clip(0.0, low, high), low / 2 + high / 2)
        return center, jnp.where(long, 1.0, (high - low) / 3)

    def extent(self) -> Array:
        """How far from zero the landmarks expect mass."""
        center, scale = jax.lax.stop_gradient(self.landmarks())
        return jnp.abs(center) + _BULK * scale

    def finite_support(self) -> tuple[Array, Array]:
        """The box that is searched: the support, with an edge in place of each infinite end."""
        low, high = self.support()
        if is_discrete(low):
            return low, high
        extent, usual = self.extent().astype(low.dtype), edge(low.dtype)
        distant = jnp.minimum(extent * _HEADROOM, farthest_edge(low.dtype))
        far = jnp.where(extent >= usual * SHELL, distant, usual)
        low, high = (jnp.where(jnp.isinf(end), jnp.sign(end) * far, end) for end in (low, high))
        return low, high

    def inside_shells(self) -> tuple[Array, Array]:
        """That box without the outermost shell at each infinite end."""
        pairs = zip(self.support(), self.finite_support(), strict=True)
        low, high = (
            end if is_discrete(end) else jnp.where(jnp.isinf(end), far * SHELL, end)
            for end, far in pairs
        )
        return low, high

    def around(self, position: Array) -> tuple[Array, Array]:
        """For a cut at `position`, the end of the lower part and the start of the upper."""
        return position, (position + 1 if is_discrete(position) else position)

    def log_density(self, x: Array) -> Array:
        """The log density of each coordinate inside the support, for envelopes and entropies."""
        raise NotImplementedError(f"This needs {type(self).__name__} to define log_density(x).")

    def requirements(self) -> list[Requirement]:
        """The conditions on the parameters. The first that fails is reported."""
        low, high = self.support()
        name = type(self).__name__
        if is_discrete(low):
            return [Requirement(low <= high, Status.ZERO_MASS, f"{name} needs low < high.")]
        known = ~(jnp.isnan(low) | jnp.isnan(high))
        return [
            Requirement(known, Status.INVALID_DENSITY, f"An end of the {name} is NaN."),
            Requirement(low < high, Status.ZERO_MASS, f"The {name} is empty or reversed."),
        ]


def is_discrete(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.integer)


def count_between(low: Array, high: Array) -> Array:
    """How many integers lie in `[low, high]`, as a float. The difference may wrap around."""
    unsigned = jnp.dtype(f"uint{8 * low.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(high - low, unsigned).astype(float) + 1


def _refuse_overflow(value: Any, owner: str) -> None:
    """JAX would turn a host number that is too large into infinity before any sampler saw it."""
    dtype = jnp.result_type(float)
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, int | float | np.ndarray | np.floating):
            sizes = np.abs(np.asarray(leaf, np.float64))
            too_large = sizes[(sizes > float(jnp.finfo(dtype).max)) & (sizes < np.inf)]
            if too_large.size:
                raise ValueError(
                    f"{owner} was given a number of size {too_large[0]:.3g}, which overflows "
                    f"{dtype}. Write jnp.inf for no end, rescale x, or enable jax_enable_x64."
                )


def as_parameter(value: Any, owner: str) -> Any:
    """One leaf for a number, a list or an array; Python numbers stay weakly typed."""
    require_unmasked(value, f"A parameter of {owner}")
    _refuse_overflow(value, owner)
    if isinstance(value, int):
        return float(value)
    if isinstance(value, list | tuple):
        return as_array(value, f"A parameter of {owner}")
    if isinstance(value, float | jax.Array):
        return value
    if hasattr(value, "__array__"):
        return np.asarray(value, float if wraps(value) else None)
    raise TypeError(f"{owner} takes numbers or arrays, not {type(value).__name__}.")


def broadcast_floats(*parameters: Any) -> list[Array]:
    """The parameters at one shape and one float dtype, float32 at the least."""
    arrays = [jnp.asarray(parameter) for parameter in parameters]
    stated = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating) and not a.weak_type]
    wide = any(dtype == np.float64 for dtype in stated) or not stated
    dtype = jnp.result_type(float) if wide else np.float32
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [jnp.broadcast_to(array.astype(dtype), shape) for array in arrays]


@jax.jit
def cut_outwards(low: Array, high: Array, center: Any, scale: Any) -> tuple[Array, Array]:
    """Score and position of a cut: the midpoint, but near `center` if the interval is wide.

    Shells that grow faster and faster away from the centre prune a light tail in a few cuts, and
    still cross the whole range of floats in about ten.
    """
    start, end = (low - center) / scale, (high - center) / scale
    width = (high - low) / scale
    near = jnp.maximum(jnp.maximum(start, -end), 0.0)
    wide = width > WIDE_SIDE * (1 + near)
    # The next shell is never beyond the geometric mean of the ends.
    grown = 1 + near * (_SHELL_GROWTH + near * _SHELL_ACCELERATION)
    shell = jnp.minimum(grown, jnp.sqrt(1 + near) * jnp.sqrt(near + width))
    outwards = jnp.where(start >= 0, shell, jnp.where(end <= 0, -shell, 0.0))
    return width, jnp.where(wide, center + scale * outwards, low / 2 + high / 2)
