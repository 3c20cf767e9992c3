"""Each reading of a seeded random graph has that graph's value, in float64 and at signed points."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc.structure.evaluation import Outer
from jaxmc.structure.mixed.formulas import Formulas, Point
from jaxmc.symbolic import identities, linear, logarithms, monomials, orders, powers
from jaxmc.symbolic.algebra import ARITHMETIC
from jaxmc.symbolic.graph import Graph
from jaxmc.symbolic.matching import match, spread
from jaxmc.symbolic.node import ancestry
from jaxmc.symbolic.numpy_rules import RULES
from jaxmc.symbolic.polynomials import Polynomial
from jaxmc.symbolic.values import Values

pytestmark = [pytest.mark.portable, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

#: Two arrays that vary, and one of data.
POINTS = np.random.default_rng(0).uniform(0.3, 2, (3, 64)) * np.where(
    np.random.default_rng(1).random((3, 64)) < 0.5, -1, 1
)
WHOLE = (lambda a, b: a * b, lambda a, b: a / b, lambda a, b: a**3, lambda a, b: 1.5 * a)
PRODUCTS = (
    *WHOLE,
    *(lambda a, b: lax.square(a), lambda a, b: a**-2, lambda a, b: -2.0 * a),
    *(lambda a, b: jnp.sqrt(a), lambda a, b: lax.rsqrt(a), lambda a, b: a**1.5),
)
SUMS = (
    *(lambda a, b: a + b, lambda a, b: a - b, lambda a, b: -a),
    *(lambda a, b: -3.0 * a, lambda a, b: a / 4.0),
)


def built(fn, graph=None, points=POINTS):
    """The graph, the node for `fn` of the points, and the value of each argument."""
    graph = graph or Graph()
    avals = [jax.ShapeDtypeStruct(np.shape(x), np.float32) for x in points]
    arguments = [graph.argument(aval, varies=i < 2) for i, aval in enumerate(avals)]
    return graph, graph.trace(fn, *arguments), dict(zip(arguments, points, strict=True))


def value(root, given):
    known = dict(given)
    for node in ancestry([root], lambda x: x not in known):
        if node.op == "constant":
            known[node] = np.asarray(node.params["value"])
        else:
            known[node] = RULES[node.op](
                *(np.asarray(known[x]) for x in node.inputs), **node.params
            )
    return known[root]


def random_formulas(operations, leaves=lambda *values: values, count=60, depth=3):
    def formula(rng, values, depth):
        if not depth or rng.random() < 0.1:
            return values[rng.integers(len(values))]
        operation = operations[rng.integers(len(operations))]
        return operation(formula(rng, values, depth - 1), formula(rng, values, depth - 1))

    for seed in range(count):
        yield lambda *x, seed=seed: formula(np.random.default_rng(seed), leaves(*x), depth)


def of_monomial(monomial, given):
    return np.prod([np.ones(64), *(np.ones(64) * value(x, given) ** e for x, e in monomial)], 0)


def test_a_product_equals_its_factors_wherever_it_is_real():
    for fn in random_formulas(PRODUCTS):
        _, k, given = built(fn)
        found = powers.factors(k, powers.exponents, lambda atom: atom.nonnegative)
        real = np.isfinite(truth := value(k, given))
        np.testing.assert_allclose(of_monomial(found, given)[real], truth[real], 1e-6)
        sizes = powers.factors(k, powers.exponents_in_magnitude, lambda _: True)
        assert all(not atom.inputs for atom, _ in sizes)
        magnitudes = {atom: np.abs(value(atom, given)) for atom, _ in sizes}
        np.testing.assert_allclose(of_monomial(sizes, magnitudes)[real], abs(truth[real]), 1e-6)


def test_a_root_stays_whole_until_its_factors_are_known_to_be_positive():
    _, k, given = built(lambda s, *_: jnp.sqrt(s**2))
    assert powers.factors(k, powers.exponents, lambda _: False) == ((k, 1),)
    assert powers.factors(k, powers.exponents, lambda _: True) == ((next(iter(given)), 1),)
    ((atom, power),) = monomials.of(k)
    assert (atom.op, power) == ("abs", 1)


def test_a_factor_that_is_implied_to_be_positive_is():
    claims = 0
    for fn in random_formulas(PRODUCTS, count=200):
        _, k, given = built(fn)
        positive = value(k, given) > 0
        for atom in powers.implied_positive(k, powers.exponents):
            claims += positive.any()
            assert (np.broadcast_to(value(atom, given), 64)[positive] > 0).all()
    assert claims > 30


def test_a_monomial_times_its_coefficient_is_the_product():
    for fn in random_formulas((*PRODUCTS, lambda a, b: -a)):
        _, k, given = built(fn)
        coefficient = monomials.coefficient(k, Values({x: np.float32(v) for x, v in given.items()}))
        real = np.isfinite(truth := value(k, given))
        found = np.asarray(coefficient) * of_monomial(monomials.of(k), given)
        np.testing.assert_allclose(found[real], truth[real], 1e-4)


def normal_form(algebra, root, given):
    """The first argument is known to be positive, and nothing is known of the others."""
    found = {x: algebra.atom("coordinate", at=i, positive=not i) for i, x in enumerate(given)}
    for node in ancestry([root], lambda x: x not in given):
        operands = [found[x] for x in node.inputs]
        if node.literal is not None:
            found[node] = Polynomial.of(node.literal)
        elif len(exponents := powers.exponents(node)) == 1:
            found[node] = algebra.power(operands[0], *exponents)
        else:
            found[node] = algebra.reduce(ARITHMETIC[node.op](algebra, *operands))
    return found[root]


def test_a_polynomial_equals_its_formula_wherever_that_is_real(x64):
    operations = (*PRODUCTS, *SUMS[:2] * 2, lambda a, b: jnp.log(a), lambda a, b: jnp.exp(a / 4))
    points, checked = [np.abs(POINTS[0]), *POINTS[1:]], 0
    outer = Outer(points, list(np.log(np.abs(points))))
    for fn in random_formulas(operations, count=150, depth=4):
        _, k, given = built(fn, points=points)
        algebra = Formulas(types.SimpleNamespace(dependence=None))
        found = np.broadcast_to(Point(algebra, {}, outer)(normal_form(algebra, k, given)), 64)
        real = np.all([np.abs(value(x, given)) * np.ones(64) < 1e6 for x in ancestry([k])], 0)
        np.testing.assert_allclose(found[real], value(k, given)[real], 1e-6, 1e-7)
        checked += real.sum()
    assert checked > 3000


@pytest.mark.parametrize(
    ("fn", "is_zero"),
    [
        (lambda s, r, c: jnp.sqrt(s**2) - s, True),
        (lambda s, r, c: jnp.sqrt(r**2) - r, False),
        (lambda s, r, c: jnp.sqrt(r**2) ** 2 - r**2, True),
        (lambda s, r, c: r / jnp.sqrt(r) - jnp.sqrt(r), True),
        (lambda s, r, c: jnp.sqrt(s**2 - (s * r) ** 2) ** 2 + (s * r) ** 2 - s**2, True),
        (lambda s, r, c: jnp.log(jnp.sqrt(r) * jnp.exp(c)) - jnp.log(r**2) / 4 - c, True),
        (lambda s, r, c: jnp.exp(c + 2 * jnp.log(s)) - s**2 * jnp.exp(c), True),
    ],
)
def test_what_cancels_in_a_polynomial(fn, is_zero):
    algebra = Formulas(types.SimpleNamespace(dependence=None))
    assert bool(normal_form(algebra, *built(fn)[1:])) != is_zero


def test_signed_terms_add_up_again():
    for fn in random_formulas(SUMS):
        graph, total, given = built(fn)
        again = linear.add_up(graph, [(1, None), *linear.signed_terms(total)])
        np.testing.assert_allclose(value(again, given), value(total, given), atol=1e-12)


def test_weighted_terms_miss_only_a_constant():
    def summed(a, b):
        return a + b.sum() if b.ndim else a

    other = np.concatenate([np.flip(POINTS[:2]), POINTS[2:]])
    for fn in random_formulas((*SUMS, summed), lambda a, b, c: (a, jnp.sin(a * b), b * c, c)):
        _, total, given = built(fn)

        def rest(points, total=total, given=given):
            at = dict(zip(given, points, strict=True))
            left = value(total, at)
            for term, routes in linear.weighted_terms(total).items():
                for route, weight in routes.items():
                    part = value(term, at)
                    for shape, axes in reversed(route):
                        part = np.broadcast_to(part, shape).sum(axes)
                    left = left - weight * part
            return left

        np.testing.assert_allclose(rest(POINTS), rest(other), atol=1e-8)


def test_a_logarithm_splits_where_the_data_that_it_lists_are_positive():
    operations = (*WHOLE, lambda a, b: a + b)
    for fn in random_formulas(operations, lambda a, b, c: (jnp.exp(a), jnp.exp(a - b), c)):
        graph, k, given = built(fn)
        log = logarithms.of_exponentials(graph, k, lambda _: True, data := [])
        holds = np.all([np.ones(64), *(np.ones(64) * value(x, given) > 0 for x in data)], 0)
        assert holds.any()
        np.testing.assert_allclose(
            value(log, given)[holds], np.log(value(k, given))[holds], atol=1e-6
        )


def test_data_of_unknown_sign_keep_a_logarithm_whole():
    assert logarithms.is_exponential(built(lambda a, b, c: jnp.exp(a) + abs(c))[1])
    assert not logarithms.is_exponential(built(lambda a, b, c: jnp.exp(a) + c)[1])


class Simplifying(Graph):
    def _rewrite(self, node):
        found = (f(self, node) for f in (identities.neutral, identities.square, identities.even))
        return next(
            (x for x in found if x and (x.shape, x.dtype) == (node.shape, node.dtype)), node
        )


def test_identities_keep_the_value_and_shorten_the_graph():
    operations = (
        *(lambda a, b: a * b, lambda a, b: a * a, lambda a, b: a**2.0, lambda a, b: a - b),
        *(lambda a, b: -a, lambda a, b: abs(a), lambda a, b: 1 * a - 0, lambda a, b: 0 - 1 / a),
        *(lambda a, b: jnp.maximum(a, -np.inf), lambda a, b: jnp.minimum(a, 0)),
        lambda a, b: jnp.where((a > b) & True, a, b),
        lambda a, b: ((a > 0).astype(np.int32) * 2 & 1).astype(a.dtype),
    )
    saved = 0
    for fn in random_formulas(operations, count=100):
        (_, plain, given), (_, simple, same) = built(fn), built(fn, Simplifying())
        np.testing.assert_allclose(value(simple, same), value(plain, given), 1e-12)
        saved += len(ancestry([plain])) - len(ancestry([simple]))
    assert saved > 100


@pytest.mark.parametrize("spec", ["i,i->", "ij,ij->j", "ij,jk->ik", "ijk,kli->ijl", "i,j->ij"])
def test_a_dot_product_written_out(spec):
    rng, sizes = np.random.default_rng(0), {"i": 2, "j": 3, "k": 4, "l": 5}
    arrays = [rng.normal(size=[sizes[i] for i in own]) for own in spec.split("->")[0].split(",")]
    graph, root, given = built(lambda a, b: jnp.einsum(spec, a, b), points=arrays)
    dots = [x for x in ancestry([root]) if x.op == "dot_general"]
    changes = {dot: identities.products_and_sum(graph, dot) for dot in dots}
    found = graph.substitute(root, changes, lambda _: True)
    assert dots and all(x.op != "dot_general" for x in ancestry([found]))
    np.testing.assert_allclose(value(found, given), np.einsum(spec, *arrays), 1e-12)


def test_log_weights_are_the_slope_in_log_t():
    operations = (
        *SUMS,
        lambda a, b: a * np.float32(POINTS[0]),
        lambda a, b: jnp.where(POINTS[1] > 0, a, b),
        lambda a, b: jnp.concatenate([a.reshape(8, 8).sum(0), b.sum() * np.ones(56, np.float32)]),
    )

    def leaves(t, _, c):
        return jnp.log(t**2 * abs(c)), jnp.log(abs(c) / jnp.sqrt(t))

    for fn in random_formulas(operations, leaves):
        graph, total, given = built(fn, points=(0.5, 1.0, POINTS[2]))
        t, order = next(iter(given)), ancestry([total], lambda x: x.varies)
        logs = [x for x in order if x.op == "log"]
        own = [dict(powers.factors(*x.inputs, powers.exponents, lambda _: True))[t] for x in logs]
        weights = orders.log_weights(graph, order, dict(zip(logs, own, strict=True)))
        rising, falling = (value(x, given) for x in weights)
        assert (rising >= 0).all() and (falling >= 0).all()
        slope = value(total, given | {t: 0.5 * np.e}) - value(total, given)
        np.testing.assert_allclose(rising - falling, slope, atol=1e-3)  # its data are float32


def test_a_product_is_a_pole_where_its_power_is_negative():
    signs = []
    for fn in random_formulas(PRODUCTS, lambda t, _, c: (t, abs(c)), count=100):
        graph, k, given = built(fn, points=np.abs(POINTS))
        t = next(iter(given))
        growth = np.abs(value(k, given | {t: given[t] / 2}) / value(k, given))
        if np.isnan(growth).any() or (sign := orders.exponent_sign(graph, k, t, False)) is None:
            continue
        signs.append(float(value(sign, given)) < 0)
        assert ((growth > 1) == signs[-1]).all()
        if signs[-1] and all(x.op != "sqrt" for x in ancestry([k])):
            assert id(t) in orders.singular(k).poles
    assert 10 < sum(signs) < len(signs) - 10


def test_a_view_keeps_each_axis_where_spread_says():
    array = np.arange(6.0).reshape(2, 1, 3)
    _, view, given = built(
        lambda x: lax.broadcast_in_dim(x.squeeze(1), (4, 2, 5, 3), (1, 3))[None], points=[array]
    )
    assert spread(view) == (*given, (2, 4))
    assert (value(view, given)[0, 3, :, 2, :] == array[:, 0]).all()
    _, mixed, _ = built(lambda x: x.reshape(3, 2), points=[array])
    assert spread(mixed) == (mixed, (0, 1))


def test_a_pattern_commutes_only_where_its_operation_does():
    _, node, given = built(lambda a, b, c: (a - 1) * a)
    assert match(node, ("mul", "x", ("sub", "x", 1))) == {"x": next(iter(given))}
    assert not match(node, ("mul", "x", ("sub", 1, "x")), ("mul", "x", "x"))
