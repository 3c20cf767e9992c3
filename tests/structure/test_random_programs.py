"""Random programs against NumPy: the reading, the envelope's height and the bracket.

For a longer run: `python -m tests.structure.test_random_programs reading 0 3000`, or
`envelope` in place of `reading`.
"""

import sys

import jax
import numpy as np
import pytest

from jaxmc import Normal, Status, Target
from jaxmc.envelopes import audit, running
from jaxmc.envelopes.latent.refine import MOST_OUTER, Scales
from jaxmc.envelopes.logarithms import InLogarithms
from jaxmc.envelopes.shells.softmax import Softmax
from jaxmc.envelopes.transport.envelope import Transport
from jaxmc.measures.product import flatten
from jaxmc.structure import ridge_sum, split
from jaxmc.structure.evaluation import Outer
from jaxmc.tracing.problem import Problem
from tests.bounds import quick
from tests.structure import categories, programs

pytestmark = pytest.mark.usefixtures("lenient")


def points_of(program, count):
    points = program.points(np.random.default_rng(0).random((count, 3)))[0]
    return np.float32(points[np.abs(points).max(1) < 8])


def reading(choices):
    """Wherever the density is positive, the reading equals it."""
    program = programs.Program(choices)
    data = programs.data(program.choices)
    problem = Problem.of(program.target(data), "")
    finding, points = split.find(problem), points_of(program, 200)
    assert not finding.is_fault, finding.obstacle
    if (structure := finding.structure) is None and finding.softmax is None:
        return "no structure"

    def read(x, problem=problem):
        if finding.softmax is not None:
            found, conditions = categories.read_softmax(problem, x)
            return found, True, conditions
        stretch = 0
        if structure.logged:
            problem = structure.logged(problem)
            u = problem.density.inverse(split.unflatten(problem, x))
            x, stretch = flatten(u), problem.density.log_jacobian(u)
        ridges, theta = ridge_sum.of(structure, problem), [x[i] for i in structure.outer]
        outer = Outer(theta, [jax.numpy.log(abs(own)) for own in theta])
        inner, log_jacobian = ridges.inner_of(problem, outer, x)
        # Where a scale vanishes or a weight is negative, `envelope` shows that there is no bound.
        regular = jax.numpy.isfinite(log_jacobian) & ~ridges.log_weights(outer)[1]
        return ridges.log_density(outer, inner) - log_jacobian - stretch, regular, ridges.conditions

    found, regular, conditions = quick.run(read, points)
    if not np.all(conditions):
        return "a condition fails"
    truth = program.log_joint(points, data)
    # Further down, an exponential may have overflowed in float32.
    counts = (truth > -80) & (truth < np.inf) & regular
    np.testing.assert_allclose(found[counts], truth[counts], rtol=2e-3, atol=2e-3)
    return "right"


def envelope(seed, datasets=3):
    """The bracket holds log Z, and the height is above the density, with no help from the audit."""
    program, outcomes = programs.Program(seed), []
    finding = split.find(Problem.of(program.target(programs.data(0)), ""))
    structure, sums = finding.softmax or (finding.structure, None)
    if structure is None or len(structure.outer) > MOST_OUTER:
        return ["no structure"]
    method, points = (Scales if structure.outer else Transport), points_of(program, 2000)
    method = (
        Softmax(structure, sums, 100_000, True) if sums else method(structure, 1000, 100_000, True)
    )
    method = InLogarithms(method, structure.logged) if structure.logged else method

    @jax.jit
    def build(problem):
        built = running.build_row(method, problem)
        claims = built.claims(problem, split.unflatten(problem, points))
        return built.report, audit.for_keeps(problem, built).report, claims.height

    for data in map(programs.data, range(datasets)):
        report, audited, height = jax.device_get(build(Problem.of(program.target(data), "")))
        outcomes.append(Status(report.status).name)
        if not report.log_bounds[1] < np.inf:
            continue
        truth, (log_z, error) = program.log_joint(points, data), program.log_z(data)
        truth, height = truth[truth > -200], height[truth > -200]
        assert not (truth > height + 2e-3 * (1 + np.abs(truth))).any()
        assert not audit.MISSED.matches(audited.cause), audited.witness
        # Without the audit, a floor knows nothing of where the density is NaN.
        assert (
            not audited.log_bounds[0] > log_z + error and not log_z - error > report.log_bounds[1]
        )
    return outcomes


@pytest.mark.parametrize("scale", range(len(programs.SCALES)))
def test_every_scale(scale):
    """As a noise scale, or times a non-centred effect."""
    assert reading([scale, 7 * (scale % 2), 1, 0, 0, 0, 0]) != "no structure"


@pytest.mark.parametrize("term", programs.DISPERSED)
@pytest.mark.parametrize(("scale", "mean", "base"), [(0, 0, 1), (11, 4, 0), (3, 5, 2)])
def test_every_dispersion(term, scale, mean, base):
    assert reading([scale, mean, programs.TERMS.index(term), 0, 0, 0, base]) == "right"


@pytest.mark.parametrize("term", range(len(programs.TERMS) - len(programs.DISPERSED)))
def test_every_term(term):
    scales = dict.fromkeys(programs.ORDINAL, 11) | dict.fromkeys(programs.SOFTMAX, 0)
    scale = scales.get(programs.TERMS[term], 2)
    assert reading([scale, (0, 2, 3, 4, 5)[term % 5], term, 0, 0, 0, 0]) != "no structure"


def test_a_rescaled_effect_with_a_term_of_its_own_keeps_no_ends():
    assert reading([14, 6, 18, 3, 2, 4, 0]) == "right"


def test_an_effect_is_not_centred_where_a_test_hides_the_nan_of_its_scale():
    assert reading([8, 8, 9, 8, 4, 1, 3]) == "no structure"
    assert reading([8, 8, 12, 0, 0, 4, 3]) == "right"


def test_an_infinity_that_stands_for_a_nan_must_reach_the_result():
    def structure(term):
        def log_density(x):
            effects = jax.numpy.sqrt(x[0]) * x[1:]
            return term(jax.numpy.where(effects > 0, -effects, -np.inf)).sum()

        target = Target(log_density, Normal(np.zeros(3, "f4"), 1.0))
        return split.find(Problem.of(target, "")).structure

    assert structure(lambda log: 2 * log).model.rescaled == {1, 2}
    assert structure(lambda log: -jax.numpy.exp(log)) is None


def test_a_logarithm_keeps_the_nan_of_a_root_that_a_test_sees():
    assert reading([8, 10, 6, 0, 3, 3, 3]) == "right"


def test_random_readings():
    assert [reading(seed) for seed in range(20)].count("right") >= 8


@pytest.mark.parametrize("seed", range(1, 3))
def test_envelopes(seed):
    assert envelope(seed) != ["no structure"]


if __name__ == "__main__":
    check = {"reading": reading, "envelope": lambda seed: envelope(seed, 12)}[sys.argv[1]]
    for seed in range(*map(int, sys.argv[2:])):
        try:
            print(seed, programs.Program(seed).choices, check(seed), flush=True)
        except AssertionError as error:
            print(seed, programs.Program(seed).choices, "WRONG", repr(str(error)[:400]), flush=True)
        if seed % 20 == 0:
            jax.clear_caches()
