"""The public result of bounding one array."""

from typing import Any, NamedTuple


class Enclosure(NamedTuple):
    """Bounds on one array of shape `S` over a box. `Enclosure(lower, upper)` is a plain interval.

    At every point of the box where the value is not NaN, it lies in `[lower, upper]`. If there is a
    `slope`, it also lies in `slope · offset + [below, above]`, where `offset` is the point minus
    the anchor, a flat vector of `D` coordinates.

    Attributes:
      lower, upper: shape `S`.
      slope: shape `(D, *S)`, or None.
      below, above: shape `S`, or None.
      center: shape `S`, or None. The value at the anchor: a hint for where to take tangents.
      undefined: shape `S`, true where a domain error or a NaN branch may make the value NaN
        somewhere on the box. None when the function has no such operation.

    >>> jaxmc.bounds.Enclosure(0.0, 1.0).slope is None
    True
    """

    lower: Any
    upper: Any
    slope: Any = None
    below: Any = None
    above: Any = None
    center: Any = None
    undefined: Any = None
