"""Seeded random programs, which compose the rules in ways that nobody planned."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn

from tests.bounds import checks

# Each keeps moderate values moderate, so that rounding stays within the checks' tolerance.
UNARY = (
    *(jnp.negative, jnp.abs, jnp.tanh, jnp.sin, jnp.arctan, nn.sigmoid, nn.softplus, nn.relu),
    *(nn.silu, nn.log_softmax, jnp.cumsum, jnp.sort, jnp.flip, jnp.sqrt, jnp.log1p),
    lambda a: a * a / 4,
    lambda a: jnp.exp(-jnp.abs(a)),
    lambda a: jnp.log1p(a**2),
    lambda a: a - a.mean(),
    lambda a: a * a.max() / 4,
    lambda a: jnp.where(a > 0.5, jnp.log(a), a - 1),
)
BINARY = (
    *(jnp.add, jnp.subtract, jnp.maximum, jnp.minimum, jnp.logaddexp),
    lambda a, b: a * b / 4,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.where(a < b, a, -b),
    lambda a, b: a * (a @ b) / 8,
)


def random_program(seed, dtype, length=10):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(4, length, p=[0.4, 0.4, 0.1, 0.1])
    choices = rng.integers(10_000, size=(length, 3))
    constants = rng.normal(size=(length, 3, 3)).astype(dtype)

    def program(x):
        values = [x]
        for kind, (op, i, j), c in zip(kinds, choices, constants, strict=True):
            a, b = values[-1 - i % min(len(values), 2)], values[j % len(values)]
            if kind == 0:
                values.append(UNARY[op % len(UNARY)](a))
            elif kind == 1:
                values.append(BINARY[op % len(BINARY)](a, b))
            else:
                values.append(c @ a if kind == 2 else c[0] * a + c[1])
        return jnp.stack(values[1:])

    return program


@pytest.mark.parametrize("seed", range(16))
def test_single_precision(seed):
    boxes = checks.float_boxes((3,), seed=seed, count=1000, reach=1)
    checks.assert_sound(random_program(seed, np.float32), boxes)


@pytest.mark.parametrize("seed", range(100, 104))
def test_double_precision(seed, x64):
    boxes = checks.float_boxes((3,), np.float64, seed=seed, count=1000, reach=2)
    checks.assert_sound(random_program(seed, np.float64), boxes)


def random_tree(rng, depth):
    """No value is used twice, so each rule knows which end of its result matters."""
    if depth == 0:
        axis, c = rng.integers(3), rng.normal(size=3).astype(np.float32)
        return (lambda x: x[axis]) if rng.random() < 0.5 else (lambda x: x[axis] - c)
    ops = (
        *(jnp.multiply, jnp.subtract, jnp.add),
        lambda a, b: a / (0.1 + jnp.abs(b)),
        lambda a, b: (a * jnp.tanh(b)) ** 2,
        lambda a, b: -((a / (0.1 + nn.softplus(b))) ** 2),
    )
    op, a, b = ops[rng.integers(len(ops))], random_tree(rng, depth - 1), random_tree(rng, depth - 1)
    return lambda x: op(a(x), b(x))


@pytest.mark.parametrize("seed", range(300, 306))
@pytest.mark.optimised
def test_products_bounded_on_one_side(seed):
    tree = random_tree(np.random.default_rng(seed), 2)
    checks.assert_sound(tree, checks.float_boxes((3,), seed=seed, count=1000, reach=2))


@pytest.mark.parametrize("seed", range(200, 208))
def test_huge_and_infinite_boxes(seed):
    low, high, points = checks.float_boxes((3,), seed=seed, count=1000, reach=1)
    rng = np.random.default_rng(seed)
    stretch = rng.choice(np.array([0, 0, 1e6, 1e18, np.inf], np.float32), (2, *low.shape))
    checks.assert_sound(
        random_program(seed, np.float32), (low - stretch[0], high + stretch[1], points)
    )
