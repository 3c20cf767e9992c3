"""Compare bounds with the function itself, at many points of many boxes."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import bounds
from jaxmc.xla.lanes_last import lanes_last
from tests.bounds import quick


def run_compiled(fn, *args):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(fn))(*args))


# Compiling takes far longer than the check, so it is left to the run with XLA's optimisations on.
RUN = run_compiled if os.environ.get("OPTIMISED") else quick.run


def float_boxes(shape, dtype=np.float32, seed=0, count=400, points=24, reach=18, positive=False):
    """Boxes of every size, from single points to infinite ones, each with points in it."""
    rng = np.random.default_rng(seed)
    size = (count, *shape)
    per_box = (count,) + (1,) * len(shape)
    scale = 10.0 ** rng.choice([-3, -0.5, 0, 0, 0.5, 0.5, 1, min(2, reach), reach], per_box)
    middle = rng.normal(size=size) * scale
    width = 10.0 ** rng.choice([-np.inf, -6, -3, -2, -1, -1, 0, 0, 1], per_box) * scale
    low, high = (middle + sign * width * rng.random(size) for sign in (-1, 1))
    whole = rng.random(per_box) < 0.15
    low, high = np.where(whole, np.floor(low), low), np.where(whole, np.ceil(high), high)
    if positive:
        low, high = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
    low, high = low.astype(dtype) + 0, high.astype(dtype) + 0  # no -0.0
    share = np.clip(rng.uniform(-0.3, 1.3, (points, *size)), 0, 1)
    inside = low + share * (high.astype(float) - low)
    inside[-4:] = rng.normal(size=(4, *size)) * 2
    inside = np.clip(inside.astype(dtype), low, high)
    if reach >= 18:
        low = np.where(rng.random(size) < 0.05, 0 if positive else -np.inf, low).astype(dtype)
        high = np.where(rng.random(size) < 0.05, np.inf, high).astype(dtype)
    return low, high, np.moveaxis(inside, 0, 1)


def integer_boxes(shape, dtype=np.int32, seed=0, count=400, points=24, reach=12):
    rng = np.random.default_rng(seed)
    limits = np.iinfo(dtype)
    size, per_box = (count, *shape), (count,) + (1,) * len(shape)
    scale = rng.choice([3, reach, reach, limits.max], per_box)
    low = np.clip(rng.integers(-scale, scale + 1, size), limits.min, limits.max)
    width = rng.integers(0, rng.choice([1, 2, 4, reach, limits.max], per_box), size)
    high = np.minimum(low + width, limits.max)
    inside = rng.integers(low, high + 1, (points, *size))
    inside[0], inside[1] = low, high
    return low.astype(dtype), high.astype(dtype), np.moveaxis(inside, 0, 1).astype(dtype)


def _assert_within(what, values, lower, upper, tolerance, boxes):
    with np.errstate(invalid="ignore"):
        slack = np.nan_to_num(tolerance, posinf=0)
        wrong = (values < lower - slack) | (values > upper + slack)
    assert not np.isnan(lower).any() and not np.isnan(upper).any(), f"{what} is NaN"
    if wrong.any():
        at = tuple(np.argwhere(wrong)[0])
        lower, upper = (np.broadcast_to(end, values.shape)[at] for end in (lower, upper))
        raise AssertionError(
            f"{what}: {values[at]} at {boxes[2][at[:2]]} is outside [{lower}, {upper}] on the box "
            f"{boxes[0][at[0]]}, {boxes[1][at[0]]}, anchored at {boxes[2][at[0], 0]} "
            f"(element {at[2:]}, {wrong.sum()} faults)"
        )


def assert_sound(fn, boxes, sloped=True, overflows=False, run=RUN):
    """Check the intervals and the linear forms of `fn`, anchored at each box's first point.

    With `overflows`, infinite values are left out, as `fn` overflows where the real function does
    not. Returns the values, the plain enclosure and the sloped one.
    """
    sloped = sloped and boxes[0].dtype.kind == "f"
    results = run(functools.partial(_values_and_bounds, fn, sloped), *boxes)
    return _compare(boxes, *results, overflows)


@functools.cache
def _as_samplers_run(fn):
    def one_box(data, *box):
        return _values_and_bounds(lambda x: fn(x, data), True, *box)

    return jax.jit(jax.vmap(lanes_last(one_box), (None, 0, 0, 0)))


def assert_sound_compiled(fn, boxes, data):
    """The same for `fn(x, data)`, compiled once for all data, with the batch on the last axis."""
    return _compare(boxes, *jax.tree.map(np.asarray, _as_samplers_run(fn)(data, *boxes)))


def _values_and_bounds(fn, sloped, low, high, points):
    plain = bounds.propagate(fn, bounds.Enclosure(low, high))
    form = bounds.enclose_sloped(fn, low, high, points[0]) if sloped else None
    return jax.vmap(fn)(points), plain, form


def _compare(boxes, values, plain, form, overflows=False):
    points, sloped = boxes[2], form is not None
    precision = {"float32": 1e-5, "float64": 1e-11}.get(values.dtype.name, 0)
    values = values.astype(float)
    if overflows:
        values = np.where(np.isinf(values), np.nan, values)
    tolerance = precision * (1 + np.abs(np.nan_to_num(values, posinf=0, neginf=0)))
    for name, bound in [("interval", plain)] + [("sloped interval", form)] * sloped:
        lower, upper = (end[:, None].astype(float) for end in bound[:2])
        _assert_within(name, values, lower, upper, tolerance, boxes)
    if sloped:
        assert np.isfinite(form.slope).all()
        offsets = (points.astype(float) - points[:, :1]).reshape(*points.shape[:2], -1)
        slope = form.slope.astype(float)
        plane = np.einsum("bpd,bd...->bp...", offsets, slope)
        tolerance += precision / 10 * np.einsum("bpd,bd...->bp...", abs(offsets), abs(slope))
        below, above = plane + form.below[:, None], plane + form.above[:, None]
        finite = np.where(np.isinf(values), np.nan, values)
        _assert_within("linear form", finite, below, above, tolerance, boxes)
    return values, plain, form


def assert_converges(boxes, values, plain):
    """On a box that is one moderate point, the interval must be that point's value."""
    low, high, _ = (array.reshape(len(array), -1) for array in boxes)
    single = (low == high).all(1) & (abs(low.astype(float)) < 4).all(1)
    value = values[single, 0]
    defined = np.isfinite(value)
    assert defined.any()
    for end in plain[:2]:
        np.testing.assert_allclose(end[single][defined], value[defined], rtol=2e-3, atol=2e-3)


def stacked(*fns):
    """One function for many, so that they share a compilation."""
    return lambda x: jnp.concatenate([jnp.ravel(fn(x)) for fn in fns])
