"""The target of a numpyro model, held against numpyro's own log density. Nothing is sampled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints, transforms
from numpyro.infer.reparam import CircularReparam, LocScaleReparam
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxmc
from jaxmc.tracing.problem import Problem

Y = np.array([0.3, 1.2, 0.7, 2.1], np.float32)
GROUP = np.array([0, 2, 1, 2])


def ranges(y):
    low = sample("low", dist.Uniform(-1.0, y.min()))
    share = sample("share", dist.Beta(2.0, 3.0))
    slope = sample("slope", dist.TruncatedNormal(0.0, 1.0, low=jnp.array([0.0, 0.1])))
    below = sample("below", dist.ImproperUniform(constraints.less_than(2.0), (), (2,)))
    noise = sample("noise", dist.FoldedDistribution(dist.StudentT(3.0)))
    rate = sample("rate", dist.Gamma(2.0, 1.0), sample_shape=(2,))
    factor("pull", -(below**2) * rate)
    sample("y", dist.Normal(low + share * slope.sum(), noise), obs=y)


def poles(y):
    with plate("pair", 2):
        p = sample("p", dist.Beta(0.5, y[:2]))
        a = sample("a", dist.Gamma(0.1, 2.0))
        b = sample("b", dist.Weibull(1.5, 0.7))
    c = sample("c", dist.Chi2(1.0).expand([2]).to_event(1))
    sample("y", dist.Exponential((p * a * b * c).sum()), obs=y)


def transformed(y):
    a = sample("a", dist.LogNormal(y[:2], 0.5).to_event(1))
    with plate("three", 3):
        b = sample("b", dist.InverseGamma(3.0, 2.0))
    c = sample("c", dist.Pareto(a[0], 2.0))
    d = sample("d", dist.LogUniform(0.5, 4.0))
    stretched = dist.TransformedDistribution(dist.Beta(0.5, 2.0), transforms.AffineTransform(1, 3))
    rising = dist.TransformedDistribution(dist.Normal(y, 1.0), transforms.OrderedTransform())
    mean = sample("e", stretched) + sample("f", rising)
    sample("y", dist.Normal(mean, b.sum() + c + d), obs=y)


def dependent(y):
    top = sample("top", dist.Exponential(1.0))
    with plate("pair", 2):
        inside = sample("inside", dist.Uniform(-top, top))
    above = sample("above", dist.TruncatedNormal(0.0, 1.0, low=inside.sum()))
    cuts = sample("cuts", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    rising = sample("rising", dist.ImproperUniform(constraints.positive_ordered_vector, (2,), (3,)))
    below = sample("below", dist.TruncatedNormal(0.0, 1.0, high=rising[0]))
    sample("between", dist.TruncatedCauchy(0.0, 1.0, low=below, high=rising[0]))
    deterministic("width", cuts[1] - cuts[0])
    sample("y", dist.OrderedLogistic(above * y, cuts), obs=GROUP)


def weighted(y):
    with plate("rows", 4), handlers.mask(mask=y > 0.5), handlers.scale(scale=y):
        rate = sample("rate", dist.Gamma(0.5, 1.0))
        sample("y", dist.Exponential(rate), obs=jnp.where(y > 0.5, y, -1.0))
    flat = sample("flat", dist.LogNormal().mask(False))
    factor("tilt", -numpyro.param("strength", 2.0) * flat)


@handlers.reparam(config={"effect": LocScaleReparam(0.0)})
def nested_plates(y):
    scale = sample("scale", dist.HalfCauchy(1.0))
    with plate("columns", 2), plate("rows", 2):
        effect = sample("effect", dist.Normal(1.0, scale))
        sample("y", dist.Normal(effect), obs=y.reshape(2, 2))


def discrete(y):
    which = sample("which", dist.Categorical(jnp.array([0.2, 0.3, 0.5])))
    with plate("rows", 4):
        on = sample("on", dist.Bernoulli(0.3))
    count = sample("count", dist.Binomial(GROUP.sum(), 0.4))
    sample(
        "y", dist.Normal(jnp.take(y, which) * on + count + sample("shift", dist.Normal())), obs=y
    )


def series(y, reverse=False):
    def step(level, observed):
        jump = sample("jump", dist.Gamma(0.5, 1.0 + observed).expand([2]).to_event(1))
        level = sample("level", dist.Normal(level + jump.sum(), sample("spread", dist.LogNormal())))
        sample("y", dist.Normal(deterministic("mean", 2 * level)), obs=observed)
        return level, None

    scan(step, sample("start", dist.Normal()), y, reverse=reverse)


def a_point(target):
    rng = np.random.default_rng(0)

    def inside(base):
        if isinstance(base, jaxmc.Integers):
            return rng.integers(base.low, base.high).astype(np.int32)
        low, high = np.clip(base.low, -1, None), np.clip(base.high, None, 1.5)
        return np.float32(low + (high - low) * rng.uniform(0.2, 0.8, np.shape(low)))

    return {name: inside(base) for name, base in target.base.items()}


def read(target, x):
    """The sites' values and the model's log joint, according to the target."""
    if target.readout is None:
        return x, target.evaluate(x)
    return target.readout(x), target.evaluate(x) - target.log_jacobian(x)


def assert_agrees_with_numpyro(model, *args, square=True):
    target = jaxmc.from_numpyro(model, *args)
    x = a_point(target)

    @jax.jit
    def both(x):
        values, ours = read(target, x)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            theirs, trace = log_density(model, args, {}, {name: values[name] for name in x})
        kept = {n: s["value"] for n, s in trace.items() if n in x or s["type"] == "deterministic"}
        if not square or target.readout is None:
            return (ours, values), (theirs, kept)
        flat, unravel = ravel_pytree(x)
        jacobian = jax.jacfwd(lambda u: ravel_pytree([target.readout(unravel(u))[n] for n in x])[0])
        volume = jnp.linalg.slogdet(jacobian(flat))[1]
        return (ours, values, target.log_jacobian(x)), (theirs, kept, volume)

    ours, theirs = both(x)
    assert np.isfinite(ours[0])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), ours, theirs)
    return target


@pytest.mark.parametrize(
    "model", [ranges, poles, transformed, dependent, weighted, nested_plates, discrete, series]
)
@pytest.mark.portable
def test_density_readout_and_jacobian(model):
    assert_agrees_with_numpyro(model, Y)


def test_a_reversed_scan_pairs_each_value_with_its_own_prior():
    def by_hand(x):
        levels, jumps = np.append(x["level"], x["start"]), np.exp(x["jump"])
        terms = [
            stats.norm.logpdf([x["start"], *x["spread"], *(Y - 2 * x["level"])]),
            stats.gamma.logpdf(jumps, 0.5, scale=1 / (1 + Y[:, None])) + x["jump"],
            stats.norm.logpdf(levels[:-1], levels[1:] + jumps.sum(1), np.exp(x["spread"])),
        ]
        return sum(term.sum() for term in terms)

    target = jaxmc.from_numpyro(series, Y, reverse=True)
    x = a_point(target)
    np.testing.assert_allclose(jax.jit(target.evaluate)(x), by_hand(x), 1e-5)


def test_supports_of_fewer_dimensions_than_their_values():
    def model():
        with plate("pair", 2):
            shares = sample("shares", dist.Dirichlet(Y[:3]))
        flat = sample("flat", dist.ImproperUniform(constraints.simplex, (), (3,)))
        root = sample("root", dist.LKJCholesky(2, 2.0))
        factor(
            "tilt", shares[0] @ flat + root[1, 0] + sample("sums", dist.ZeroSumNormal(1.0, (3,)))
        )

    target = assert_agrees_with_numpyro(model, square=False)
    shapes = {name: base.low.shape for name, base in target.base.items()}
    assert shapes == {"shares": (2, 2), "flat": (2,), "root": (1,), "sums": (2,)}


def test_plain_ranges_keep_their_own_coordinates():
    target = jaxmc.from_numpyro(ranges, Y)
    ends = {name: (np.min(b.low), np.max(b.high)) for name, b in target.base.items()}
    assert target.readout is None
    assert ends == {"low": (-1, Y.min()), "share": (0, 1), "below": (-np.inf, 2)} | dict.fromkeys(
        ["slope", "noise", "rate"], (0, np.inf)
    )


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.Beta(0.01, 0.02),
        lambda: dist.Gamma(0.01, 0.01),
        lambda: dist.InverseGamma(0.01, 0.01),
        lambda: dist.Weibull(2.0, 0.02),
        lambda: dist.LogNormal(0.0, 100.0),
        lambda: dist.Dirichlet(np.array([0.02, 0.03, 0.05])),
    ],
)
def test_no_mass_is_lost_where_values_round_to_an_end(prior):
    target = jaxmc.from_numpyro(lambda: sample("v", prior()))
    shape = target.base["v"].low.shape
    t, step = np.linspace(-8.5, 8.5, 801 if shape else 8001, retstep=True)
    axes = np.stack(np.meshgrid(*[t] * max(shape, default=1)), -1).reshape(-1, *shape)
    heights = jax.jit(jax.vmap(target.evaluate))({"v": np.sinh(axes)})
    base = target.base["v"]
    kept = (
        ((base.low <= np.sinh(axes)) & (np.sinh(axes) <= base.high)).reshape(len(axes), -1).all(1)
    )
    widths = np.log(step * np.cosh(axes)).reshape(len(axes), -1).sum(1)
    assert abs(special.logsumexp((np.asarray(heights) + widths)[kept])) < 1e-3


@pytest.mark.parametrize(
    "observe",
    [
        lambda top: sample("y", dist.Uniform(0.0, top), obs=Y),
        lambda top: sample("y", dist.Uniform(0.0, top).expand([4]).to_event(1), obs=Y),
        lambda top: sample("y", dist.Uniform(0.0, top).mask(np.arange(5) < 4), obs=np.r_[Y, 9]),
        lambda top: factor("y", dist.Uniform(0.0, top).log_prob(jnp.asarray(Y))),
        lambda top: sample(
            "y",
            dist.TransformedDistribution(dist.Uniform(), transforms.AffineTransform(0.0, top)),
            obs=Y,
        ),
    ],
)
def test_data_outside_a_moving_support_are_impossible(observe):
    def model():
        observe(sample("top", dist.ImproperUniform(constraints.positive, (), ())))

    with numpyro.validation_enabled(True):
        target = jaxmc.from_numpyro(model)
        assert dist.Distribution._validate_args is True
    heights = jax.jit(jax.vmap(target.evaluate))({"top": np.array([2.0, 3.0])})
    np.testing.assert_allclose(heights, [-np.inf, -4 * np.log(3)], 1e-5)


@pytest.mark.parametrize("family", [dist.Bernoulli, lambda p: dist.Binomial(1, p)])
def test_only_the_models_own_clip_bounds_a_probability(family):
    def model(floor):
        p = jnp.exp(sample("u", dist.ImproperUniform(constraints.less_than(0.0), (), ())))
        sample("miss", family(p), obs=0)
        sample("hit", family(p if floor is None else jnp.clip(p, floor)), obs=1)

    at = {"u": np.array([-30.0, 0.0], np.float32)}
    for floor, expected in (None, -30), (1e-3, np.log(1e-3)):
        heights = jax.jit(jax.vmap(jaxmc.from_numpyro(model, floor).evaluate))(at)
        np.testing.assert_allclose(heights, [expected, -np.inf], 1e-5)
    assert dist.discrete.clamp_probs is dist.util.clamp_probs


def test_a_logarithm_stops_short_of_overflow_only_where_its_prior_has_no_mass():
    def model(centres):
        top = sample("mass", dist.LogNormal(centres, 1.0))
        sample("rate", dist.Gamma(0.5, 0.5))
        sample("child", dist.Gamma(0.5, top))
        sample("flat", dist.Gamma(0.5, 0.5).mask(False))

    base = jaxmc.from_numpyro(model, np.array([0.0, 40.0])).base
    closed = {name: np.isfinite([own.low, own.high]).tolist() for name, own in base.items()}
    assert closed == {
        "mass": [[True, True], [True, False]],
        "rate": [False, True],
        "child": [[False, False], [False, False]],
        "flat": [False, False],
    }


def test_a_count_whose_range_is_set_by_another():
    def model():
        sample("part", dist.DiscreteUniform(0, sample("whole", dist.Poisson(3.0))))

    target = jaxmc.from_numpyro(model)
    assert all(base.low == 0 and base.high == np.inf for base in target.base.values())
    heights = jax.jit(jax.vmap(target.evaluate))({"whole": np.r_[4, 4], "part": np.r_[4, 5]})
    np.testing.assert_allclose(heights, [stats.poisson.logpmf(4, 3) - np.log(5), -np.inf], 1e-5)


def height(target, **x):
    return jax.jit(jaxmc.Target.evaluate)(target, jax.tree.map(np.asarray, x))


def gaps(y, seen):
    spread = sample("spread", dist.Uniform(0.5, 3.0))
    with plate("rows", 4), handlers.scale(scale=2.0):
        sample("y", dist.LogNormal(0.0, spread), obs=y, obs_mask=seen)


def test_only_the_missing_rows_are_unknown():
    seen, u = np.array([True, False, False, True]), np.array([-0.4, 0.9], np.float32)
    target = jaxmc.from_numpyro(gaps, np.where(seen, Y, np.nan), seen)
    filled = np.r_[Y[0], np.exp(u), Y[3]]
    expected = 2 * stats.lognorm.logpdf(filled, 1.5).sum() + u.sum() - np.log(2.5)
    np.testing.assert_allclose(height(target, spread=1.5, y_unobserved=u), expected, 1e-5)
    values = jax.jit(target.readout)({"spread": 1.5, "y_unobserved": u})
    np.testing.assert_allclose([values["y"], values["y_unobserved"]], [filled, filled], 1e-5)
    assert list(jaxmc.from_numpyro(gaps, Y, Y > 0).base) == ["spread"]


def test_with_a_traced_mask_the_spare_rows_keep_their_prior_at_weight_one():
    x = {"spread": 1.5, "y_unobserved": -Y}
    found = jax.jit(lambda seen: jaxmc.from_numpyro(gaps, Y, seen).evaluate(x))(Y > 0)
    expected = 2 * stats.lognorm.logpdf(Y, 1.5) + stats.norm.logpdf(Y, 0, 1.5)
    np.testing.assert_allclose(found, expected.sum() - np.log(2.5), 1e-5)


def test_a_jacobian_counts_once_whatever_the_shape_of_the_weights():
    def model(weights):
        with handlers.scale(scale=weights):
            sample("v", dist.LogNormal().expand([2]))

    weights, u = np.array([[0.5], [1.0], [2.0]]), Y[:2]
    expected = (3.5 * stats.lognorm.logpdf(np.exp(u), 1) + u).sum()
    np.testing.assert_allclose(height(jaxmc.from_numpyro(model, weights), v=u), expected, 1e-5)


def mixed(t):
    parts = [dist.Normal(), dist.Pareto(1.0, t)]
    return dist.MixtureGeneral(dist.Categorical(jnp.ones(2) / 2), parts, support=constraints.real)


@pytest.mark.parametrize(
    ("family", "y", "expected"),
    [
        (mixed, Y, lambda t: np.log(stats.norm.pdf(Y) / 2 + stats.pareto.pdf(Y, t) / 2)),
        (
            lambda t: dist.FoldedDistribution(dist.Uniform(-t, 3.0)),
            Y,
            lambda t: np.log((1 + (t >= Y)) / (3 + t)),
        ),
        (
            lambda t: dist.IntervalCensoredDistribution(dist.HalfNormal(t), True, False),
            np.array([-np.inf, 0.8]),
            lambda t: stats.halfnorm.logcdf(0.8, scale=t),
        ),
        (
            lambda t: dist.Multinomial(t.astype(int), jnp.ones(3) / 3, total_count_max=9),
            np.array([1, 0, 1]),
            lambda t: stats.multinomial.logpmf([1, 0, 1], int(t), np.ones(3) / 3),
        ),
        (
            lambda t: dist.TransformedDistribution(
                dist.Gamma(2.0), transforms.AffineTransform(t - 0.9, 1.0)
            ),
            Y,
            lambda t: stats.gamma.logpdf(Y, 2, t - 0.9),
        ),
        (
            lambda t: dist.TruncatedNormal(-8 * t, 1.0, low=0.0),
            Y,
            lambda t: stats.truncnorm.logpdf(Y, 8 * t, np.inf, -8 * t),
        ),
        (
            lambda t: dist.TruncatedNormal(8 * t, 1.0, high=3.0),
            Y,
            lambda t: stats.truncnorm.logpdf(Y, -np.inf, 3 - 8 * t, 8 * t),
        ),
    ],
)
def test_each_support_bounds_its_own_density(family, y, expected):
    target = jaxmc.from_numpyro(lambda: sample("y", family(sample("t", dist.Uniform(0, 4))), obs=y))
    for t in 1.0, 2.0, 3.0:
        np.testing.assert_allclose(height(target, t=t), np.sum(expected(t)) - np.log(4), 1e-4)


def test_a_reparameterised_angle_goes_round_once():
    @handlers.reparam(config={"heading": CircularReparam()})
    def model():
        sample("heading", dist.VonMises(-2.5, 4.0))

    target = jaxmc.from_numpyro(model)
    (base,) = target.base.values()
    np.testing.assert_allclose([base.low, base.high], [-np.pi, np.pi], 1e-6)
    expected = stats.vonmises.logpdf(3.0, 4.0, -2.5)
    np.testing.assert_allclose(height(target, heading_unwrapped=3.0), expected, 1e-5)
    assert target.readout({"heading_unwrapped": 3.0})["heading"] == 3.0


def grouped(size):
    def model(y, group, scale, rows):
        with plate("groups", size(group)):
            effect = sample("effect", dist.Normal(0.0, scale))
        with plate("rows", rows):
            sample("y", dist.Normal(effect[group]), obs=y)

    return model


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    "size",
    [lambda _: 3, lambda g: len(np.unique(g)), lambda g: g.max() + 1, lambda g: len(jnp.unique(g))],
)
def test_sizes_from_arguments_and_one_program_for_new_data(size, convert):
    first = jaxmc.from_numpyro(grouped(size), convert(Y), convert(GROUP), 2.0, rows=4)
    second = jaxmc.from_numpyro(grouped(size), convert(-Y), convert(GROUP[::-1]), 2.0, rows=4)
    assert jax.tree.structure(Problem.of(first, "")) == jax.tree.structure(Problem.of(second, ""))
    effect = Y[:3]
    expected = (
        stats.norm.logpdf(effect, 0, 2).sum() + stats.norm.logpdf(Y + effect[GROUP[::-1]]).sum()
    )
    np.testing.assert_allclose(
        jax.jit(jaxmc.Target.evaluate)(second, {"effect": effect}), expected, 1e-5
    )


def test_python_numbers_are_data_and_dicts_keep_their_order():
    def model(heads, **weights):
        odds = sample("w", dist.Normal(jnp.zeros(2))) @ jnp.stack(list(weights.values()))
        sample("heads", dist.Binomial(9, logits=odds), obs=heads)

    first, second = (
        jaxmc.from_numpyro(model, 3, z=1.0, a=0.0),
        jaxmc.from_numpyro(model, 4, z=2.0, a=0.5),
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)
    expected = stats.binom.logpmf(3, 9, special.expit(Y[0])) + stats.norm.logpdf(Y[:2]).sum()
    np.testing.assert_allclose(jax.jit(first.evaluate)({"w": Y[:2]}), expected, 1e-5)


def test_building_a_target_compiles_nothing(compiles):
    for model in (poles, dependent, weighted, nested_plates, discrete, series):
        Problem.of(jaxmc.from_numpyro(model, Y + 1), "")
    assert not compiles


def subsampled():
    with plate("rows", 100, subsample_size=10):
        sample("x", dist.Normal())


def ragged():
    with plate("rows", sample("count", dist.DiscreteUniform(1, 3))):
        sample("x", dist.Normal())


def branching():
    cond(True, lambda _: sample("x", dist.Normal()), lambda _: sample("x", dist.Normal()), None)


def moving_in_scan():
    scan(lambda top, _: (sample("x", dist.Uniform(0.0, top)), None), 1.0, None, length=3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (subsampled, "'rows' subsamples"),
        (lambda: scan(lambda *_: (subsampled(), None), None, Y), "'rows' subsamples"),
        (ragged, "site 'count'.* a shape"),
        (branching, "'x' is inside cond"),
        (moving_in_scan, "'x' is inside scan"),
        (lambda: sample("n", dist.Multinomial(3, Y / Y.sum())), "'n' needs a range"),
        (lambda: sample("x", dist.ProjectedNormal(Y)), "no bijector .* 'x'"),
        (lambda: sample("x", dist.Delta(1.0)), "'x' is a point mass"),
        (lambda: sample("y", dist.Normal(), obs=1.0), "no latent site"),
    ],
)
def test_what_cannot_work_names_its_site(model, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.from_numpyro(model)


def test_a_fault_in_the_model_is_raised_as_it_is():
    with pytest.raises(TypeError, match="missing 1 required"):
        jaxmc.from_numpyro(ranges)
    with pytest.raises(TypeError, match="without calling the model"):
        jaxmc.from_numpyro(None)
