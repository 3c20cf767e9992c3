"""Data with the blemishes of real ones are honoured, refused or warned of. Nothing is sampled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, plate, sample
from scipy import stats

import jaxmc
from jaxmc.interop import coordinates

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.array([0.5, -1.0, 2.0, 0.0])
COUNTS = np.array([2, 0, 3, 1])
HOLED = np.array([0.5, 1.0, np.nan, 2.0])
LOGS, LABELS = np.array([-np.inf, -np.inf, 1.0, 2.0]), np.array([0, 1, -1, 2])


def build(family, y, *data):
    """Observations whose distribution is `family(b, *data)`, for a standard normal b."""

    def model(y, *data):
        sample("seen", family(sample("b", dist.Normal()), *data), obs=y)

    return jaxmc.from_numpyro(model, y, *data)


def log_likelihood(target, b=0.7):
    return jax.jit(target.evaluate)({"b": b}) - stats.norm.logpdf(b)


def by_group(b, group):
    return dist.Normal((b * jnp.arange(3.0))[group])


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (lambda b: dist.Poisson(jnp.exp(b)), [COUNTS / 2], r"is 1.5 in row 2 \(and 1 more\)"),
        (lambda b: dist.Bernoulli(logits=b), [np.array([1, -1])], "is -1 in row 1,"),
        (lambda b: dist.Categorical(logits=b * jnp.arange(3)), [COUNTS], "is 3 in row 2,"),
        (lambda b: dist.LogNormal(b), [1.0 * COUNTS], "is 0 in row 1,.* LogNormal"),
        (lambda b: dist.Normal(b), [HOLED], "is nan in row 2,"),
        (lambda b: dist.Dirichlet(jnp.exp(b) + jnp.ones(2)), [np.array([40.0, 60.0])], "Dirichlet"),
        (lambda b, s: dist.Normal(b, s), [X, X], "scale is -1 in row 1 "),
        (lambda b, g: dist.ZeroInflatedPoisson(g, jnp.exp(b)), [COUNTS, 12.0], "gate is 12"),
        (lambda b, x: dist.Bernoulli(logits=b * x), [X > 0, HOLED], "logits is nan in row 2,"),
        (lambda b, x: dist.Bernoulli(logits=b * x), [X > 0, LOGS], "no finite .* logarithm of 0"),
        (by_group, [X, COUNTS], "in row 2 depends on the index 3 into an axis of size 3"),
        (lambda b: by_group(b, 5), [X], "index 5"),
        (lambda b: dist.Normal(b * jnp.arange(10**5, 10**5 + 4) ** 2), [X], "10000000000"),
    ],
)
def test_unfit_data_are_refused_by_site_row_and_value(family, arguments, message):
    with pytest.raises(ValueError, match=f"'seen'.*{message}"):
        build(family, *arguments)


def test_masked_arrays_are_refused_wherever_they_come_from():
    hidden = np.ma.masked_invalid(HOLED)
    with pytest.raises(ValueError, match=r"argument \[0\] has a masked entry at \[2\]"):
        build(dist.Normal, hidden)
    with pytest.raises(ValueError, match="'seen' has a masked entry"):
        jaxmc.from_numpyro(lambda: sample("seen", dist.Normal(), obs=hidden))


def test_weights_may_be_zero_but_not_negative():
    def model(weights):
        b = sample("b", dist.Normal())
        with handlers.scale(scale=weights):
            sample("seen", dist.Normal(b), obs=X)

    expected = COUNTS @ stats.norm.logpdf(X, 0.7)
    np.testing.assert_allclose(log_likelihood(jaxmc.from_numpyro(model, COUNTS)), expected, 1e-5)
    with pytest.raises(ValueError, match="weight is -1 in row 1"):
        jaxmc.from_numpyro(model, X)


def in_a_plate():
    b = sample("b", dist.Normal())
    with plate("rows", 4):
        sample("seen", dist.Normal(b), obs=X[:, None])


def enumerated():
    sample("seen", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})


def calls_log_prob(p):
    factor("seen", sample("b", dist.Normal()) + dist.Bernoulli(p).log_prob(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmc.from_numpyro(in_a_plate), "plate .* 'seen'"),
        (lambda: jaxmc.from_numpyro(enumerated), "'seen' is marked for enumeration"),
        (lambda: jaxmc.from_numpyro(calls_log_prob, 30.0), "invalid probs"),
        (lambda: build(lambda b: dist.Normal(b * X), X[:, None]), "'seen'.* every pair"),
        (lambda: build(lambda b: by_group(b, b.astype(int)), X), "'seen'.* index.* some values"),
        (lambda: build(by_group, X, LABELS), "'seen' in row 2 depends on the index -1"),
        (lambda: build(by_group, X, LABELS.astype(np.int8)), "missing label"),
        (lambda: build(lambda b: dist.Bernoulli(1 + b**2), 1), "'seen'.* probs is"),
        (lambda: build(lambda b: dist.Exponential(jnp.exp(b)), X**2), "'seen'.* 0 in row 3"),
    ],
)
def test_doubtful_models_are_warned_of(call, message):
    with pytest.warns(UserWarning, match=message):
        call()


SECONDS = 1.7e9 + 10.0 * COUNTS  # float32 has steps of 128 there


@pytest.mark.parametrize(
    ("mean", "data", "expected"),
    [
        (lambda b, t: b * (t - t[1]), [SECONDS], 7.0 * COUNTS),
        (lambda b, t: b * t / 1e12, [10**12 * COUNTS], 0.7 * COUNTS),
        (lambda b, n: b * n**3 / 1e12, [10**4 * COUNTS], 0.7 * COUNTS**3),
        (lambda b, n, at: (b * n**2)[at] / 1e10, [np.arange(4) * 10**5, COUNTS], 0.7 * COUNTS**2),
        (lambda b, n: b * (n * n / 1e10), [10**5], 0.7),
    ],
)
def test_arithmetic_on_the_data_keeps_its_64_bits(mean, data, expected):
    target = build(lambda b, *data: dist.Normal(mean(b, *data)), X, *data)
    np.testing.assert_allclose(log_likelihood(target), stats.norm.logpdf(X, expected).sum(), 1e-5)


def test_padding_that_a_mask_hides_may_hold_anything():
    def family(b, group, scale, real):
        return dist.Normal(by_group(b, group).loc, scale).mask(real)

    real = COUNTS < 3
    target = build(family, HOLED, COUNTS, 2.0 * real, real)
    expected = stats.norm.logpdf(HOLED, 0.7 * COUNTS, 2)[real].sum()
    np.testing.assert_allclose(log_likelihood(target), expected, 1e-5)


def test_a_minus_one_is_no_missing_label_under_a_mask_or_as_a_number():
    masked = build(lambda b, group: by_group(b, group).mask(group != -1), X, LABELS)
    expected = stats.norm.logpdf(X, 0.7 * LABELS)
    np.testing.assert_allclose(log_likelihood(masked), expected[LABELS >= 0].sum(), 1e-5)
    signed = build(lambda b, sign: by_group(b, (sign + 1) // 2), X, np.array([1, -1, -1, 1]))
    assert np.isfinite(log_likelihood(signed))


def test_counts_may_be_fractional_without_validation():
    target = build(lambda b: dist.Bernoulli(logits=b, validate_args=False), 0.25)
    np.testing.assert_allclose(log_likelihood(target), 0.25 * 0.7 - np.log1p(np.exp(0.7)), 1e-5)


def test_traced_data_outside_their_support_have_no_mass():
    def one(y):
        return build(lambda b: dist.Poisson(jnp.exp(b)), y).evaluate({"b": 0.0})

    expected = [stats.poisson.logpmf(2, 1) + stats.norm.logpdf(0), -np.inf]
    np.testing.assert_allclose(jax.jit(jax.vmap(one))(np.array([2.0, 2.5])), expected, 1e-5)


def test_a_density_that_is_not_numpyros_is_refused(monkeypatch):
    def without_its_constant(fn, u):
        return coordinates.Point(jnp.exp(u), fn.concentration * u - jnp.exp(u), u)

    monkeypatch.setitem(coordinates._PLACE, coordinates.Kind.LOG, without_its_constant)
    with pytest.raises(ValueError, match=r"site 'rate' is .* in numpyro and"):
        jaxmc.from_numpyro(lambda: sample("rate", dist.Gamma(0.5, 1.0)))


def test_pandas_columns_and_frames():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"x": X, "n": COUNTS}, index=[9, 2, 4, 0])
    dummies = frame.assign(n=X > 0)
    ways = [
        (lambda b, x: dist.Normal(x * b), frame.x, X),
        (lambda b, rows: dist.Normal(b * rows.x + b * rows["n"]), frame, X + COUNTS),
        (lambda b, rows: dist.Normal(rows @ jnp.full(2, b)), frame, X + COUNTS),
        (lambda b, rows: dist.Normal(rows @ jnp.full(2, b)), dummies.to_numpy(), X + (X > 0)),
        (lambda b, x: dist.Normal(b * x.std()), frame.x, X.std(ddof=1)),
    ]
    for family, data, slope in ways:
        expected = stats.norm.logpdf(COUNTS, 0.7 * slope).sum()
        np.testing.assert_allclose(log_likelihood(build(family, frame.n, data)), expected, 1e-5)
