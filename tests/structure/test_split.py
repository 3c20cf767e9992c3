"""The structure that is found does not depend on the spelling, and adds up to the density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import special, stats
from numpyro.infer.reparam import LocScaleReparam

from experiments import demo
from jaxmc import Box, Normal, Target, from_numpyro
from jaxmc.envelopes.ridges import log_joint
from jaxmc.structure import concavity, ridge_sum, split
from jaxmc.structure.evaluation import Outer
from jaxmc.tracing.problem import Problem

pytestmark = [pytest.mark.portable, pytest.mark.usefixtures("lenient")]

RNG = np.random.default_rng(0)
X = RNG.standard_normal((12, 4), np.float32)
REAL = RNG.standard_normal(12, np.float32)
BINARY, COUNTS = (REAL > 0).astype(np.float32), RNG.poisson(2.0, 12).astype(np.float32)
GROUP = np.arange(12) % 3
COVARIANCE = np.float32(0.5 + np.eye(4))
log_sigmoid = jax.nn.log_sigmoid


@jax.jit
def ndtr(x, w):
    return log_sigmoid(x @ w).sum()


CONCAVE = {
    "matmul": lambda w, x: log_sigmoid(x @ w).sum(),
    "einsum, masked": lambda w, x: jnp.where(
        REAL > 0, log_sigmoid(jnp.einsum("nd,d", x, w)), 0
    ).sum(),
    "by hand": lambda w, x: -jnp.exp(w[0] + w[1] * x[:, 1] - w[3]).sum() / 2 + (w[2] * x).sum(),
    "groups": lambda w, x: special.log_ndtr(w[GROUP] + w[3] * x[:, 0]).mean(),
    "vmap": lambda w, x: jax.vmap(lambda row: -jnp.abs(row @ w - 1))(x).sum(),
    "censored": lambda w, x: jnp.where(
        REAL > 0, stats.norm.logpdf(REAL, x @ w), stats.norm.logcdf(-x @ w)
    ).sum(),
    "multivariate normal": lambda w, x: stats.multivariate_normal.logpdf(w, x[0], COVARIANCE),
    "quadratic form": lambda w, x: -w @ (x.T @ x) @ w / 2 + x[0] @ w,
    "constraints": lambda w, x: jnp.where((x @ w > -50).all(), 0.0, -jnp.inf),
    "binomial": lambda w, x: dist.Binomial(9, logits=x @ w).log_prob(COUNTS).sum(),
    "bernoulli": lambda w, x: stats.bernoulli.logpmf(BINARY, jax.nn.sigmoid(x @ w)).sum(),
    "another function's name": lambda w, x: ndtr(x, w),
    "an index that is clipped": lambda w, x: (w[GROUP + 2] * x[:, 0] - w[GROUP] ** 2).sum(),
    "a row of zeros": lambda w, x: log_sigmoid(x.at[3].set(0) @ w + 1).sum(),
    "poisson": lambda w, x: stats.poisson.logpmf(COUNTS, jnp.exp(x @ w)).sum(),
    "negative binomial": lambda w, x: (
        dist.NegativeBinomial2(jnp.exp(x @ w), 3.0, validate_args=False).log_prob(COUNTS).sum()
    ),
}
NOT_CONCAVE = {
    "clipped": lambda w, x: jnp.log(jnp.clip(jax.nn.sigmoid(9 * x @ w), 1e-7, 1)).sum(),
    "cauchy": lambda w, x: -jnp.log1p((x @ w - REAL) ** 2).sum(),
    "two modes": lambda w, x: jnp.logaddexp(x @ w, -(x @ w)).sum(),
    "outliers": lambda w, x: jnp.log(0.1 + 0.8 * jax.nn.sigmoid(x @ w)).sum(),
}
# In each, w[3] is the one outer coordinate.
SCALED = {
    "deviation": lambda w, x: stats.norm.logpdf(REAL, x[:, :3] @ w[:3], w[3]).sum(),
    "precision": lambda w, x: 6 * jnp.log(w[3]) - w[3] * ((w[GROUP] - REAL) ** 2).sum() / 2,
    "log variance": lambda w, x: stats.norm.logpdf(REAL, w[GROUP], jnp.exp(w[3] / 2)).sum(),
    "centred": lambda w, x: (
        stats.norm.logpdf(w[:2], w[2], w[3]).sum() + log_sigmoid(x[:, :2] @ w[:2]).sum()
    ),
    "non-centred": lambda w, x: -jnp.exp(w[2] + w[3] * w[:2]).sum(),
}


def problem_of(fn, size=4):
    return Problem.of(Target(fn, Normal(jnp.zeros(size), 2.0), args=(X,)), "")


def assert_adds_up(problem, structure):
    @jax.jit
    def both(problem, inner, theta):
        ridges, outer = ridge_sum.of(structure, problem), Outer(list(theta), list(jnp.log(theta)))
        rows = ridges.gaussians(outer)
        squares = jnp.exp(rows.log_weights) * (ridges.gaussian_rows @ inner - rows.targets) ** 2
        total = ridges.rest(outer) + ridges.terms(ridges.rows @ inner + ridges.offsets).sum()
        total += 0 if ridges.linear is None else ridges.linear @ inner
        x, log_jacobian = ridges.point(problem, outer, inner)
        return total - squares.sum() / 2, log_joint(problem, x) + log_jacobian

    rng = np.random.default_rng(1)
    for _ in range(5):
        inner = 0.7 * rng.standard_normal(len(structure.inner), np.float32)
        theta = np.float32(rng.uniform(0.3, 3.0, len(structure.outer)))
        np.testing.assert_allclose(*both(problem, inner, theta), rtol=1e-4)


@pytest.mark.parametrize("name", CONCAVE | NOT_CONCAVE)
def test_ridge_sums(name):
    problem = problem_of((CONCAVE | NOT_CONCAVE)[name])
    structure = split.find(problem).structure
    assert structure.outer == []
    assert concavity.is_concave(structure) == (name in CONCAVE)
    assert_adds_up(problem, structure)


@pytest.mark.parametrize("name", SCALED)
def test_a_scale_in_the_vector_of_coefficients(name):
    problem = problem_of(SCALED[name])
    structure = split.find(problem).structure
    assert structure.outer == [3]
    assert (structure.scales, structure.log_scales) == (
        (name != "log variance",),
        (name == "log variance",),
    )
    assert_adds_up(problem, structure)


def crossed_effects(scales):
    def log_density(p):
        effects = sum(p["scales"][k] * p["effects"][k][GROUP] for k in range(scales))
        return log_sigmoid(p["mean"] + effects).sum()

    base = {"mean": Normal(0.0, 1.0), "scales": Box(jnp.zeros(scales), 5.0)}
    return Problem.of(
        Target(log_density, base | {"effects": [Normal(jnp.zeros(3), 1.0)] * scales}), ""
    )


def test_three_non_centred_scales():
    problem = crossed_effects(3)
    structure = split.find(problem).structure
    assert [problem.coordinate_names()[i] for i in structure.outer] == [
        f"scales[{k}]" for k in range(3)
    ]
    assert_adds_up(problem, structure)


@pytest.mark.parametrize("centred", [0, 0.0, 1.0])
def test_numpyros_reparameterisation(centred):
    model = numpyro.handlers.reparam(demo.eight_schools, {"theta": LocScaleReparam(centred)})
    problem = Problem.of(from_numpyro(model, demo.EFFECTS, demo.ERRORS), "")
    structure = split.find(problem).structure
    assert [problem.coordinate_names()[i] for i in structure.outer] == ["tau"]
    assert_adds_up(problem, structure)


def test_a_fourth_scale_is_found_too():
    assert len(split.find(crossed_effects(4)).structure.outer) == 4


def test_a_softmax_is_no_ridge_sum():
    problem = problem_of(lambda w, x: jax.nn.log_softmax(x @ w.reshape(4, 5))[:, 0].sum(), 20)
    assert split.find(problem).structure is None


@pytest.mark.parametrize(
    ("fn", "broken"),
    [
        (lambda w, x: jnp.log(jnp.exp(x @ w) + x[:, 0]).sum(), "nonnegative"),
        (lambda w, x: -(jnp.nan_to_num(x @ w + jnp.log(x[:, 0])).sum() ** 2), "finite"),
        (lambda w, x: w[3] * (w[1] - w[0] * w[2] - w[0] ** 2 - w[2] ** 2), "curved"),
    ],
)
def test_conditions_that_only_values_decide(fn, broken):
    problem = problem_of(fn)
    conditions = jax.jit(ridge_sum.of, static_argnums=0)(
        split.find(problem).structure, problem
    ).conditions
    assert next(name for name, holds in conditions._asdict().items() if not holds) == broken


def test_a_fault_in_the_reader_is_not_taken_for_no_structure(monkeypatch):
    monkeypatch.setattr(split, "_search", lambda *_: [][1])
    with pytest.warns(RuntimeWarning, match="raised IndexError.*fault in jaxmc"):
        assert split.find(problem_of(lambda w, x: -(w**6).sum(), 7)).is_fault


def test_weights_that_are_spread_over_one_square_make_it_outer():
    problem = problem_of(lambda w, x: -(w[:2] ** 2 * w[2] ** 2).sum())
    assert_adds_up(problem, split.find(problem).structure)


def test_effects_beside_a_known_noise_are_centred():
    y = np.float32([0.3, -1.0, 2.0])
    base = {"s": Box(0.0, 5.0), "z": Normal(jnp.zeros(3), 1.0)}
    target = Target(lambda p: -((y - p["s"] * p["z"]) ** 2).sum() / 2, base)
    assert split.find(Problem.of(target, "")).structure.model.rescaled == {1, 2, 3}
