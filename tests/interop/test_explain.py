"""`explain` names the structure by site or leaf, and the method that `sample` takes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample

import jaxmc

X = np.random.default_rng(0).normal(size=(40, 30)).astype(np.float32)
Y = X[:, 0]


def regression(noise):
    def model():
        weights = sample("weights", dist.Normal().expand([30]))
        sample("y", noise(X @ weights), obs=np.float32(Y > 0))

    return jaxmc.from_numpyro(model)


def hierarchy(scales, centred):
    def model():
        mean = sample("mean", dist.Normal())
        for level in range(scales):
            scale = sample(f"scale{level}", dist.HalfNormal(1.0))
            with plate("groups", 40):
                effect = sample(f"effect{level}", dist.Normal(0.0, scale if centred else 1.0))
            mean += effect if centred else scale * effect
        sample("y", dist.Normal(mean), obs=Y)

    return jaxmc.from_numpyro(model)


def packed():
    def log_density(x):
        return jax.scipy.stats.norm.logpdf(Y, X[:, :7] @ x[1:], jnp.exp(x[0])).sum()

    return jaxmc.Target(log_density, jaxmc.Normal(np.zeros(8, np.float32), 1.0))


def on_a_box(log_density, size):
    return jaxmc.Target(log_density, {"w": jaxmc.Box(np.zeros(size, np.float32), 1.0)})


def opaque(p):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), np.float32), p["w"])


CASES = {
    "logistic": (
        lambda: regression(lambda eta: dist.Bernoulli(logits=eta)),
        ["linear forms in weights (30)", "a transport envelope"],
    ),
    "gaussian": (lambda: regression(dist.Normal), ["a normal envelope"]),
    "heavy tails": (
        lambda: regression(lambda eta: dist.StudentT(3.0, eta)),
        ["Obstacles: A term may not be concave"],
    ),
    "non-centred": (
        lambda: hierarchy(1, centred=False),
        ["Given scale0", "their scale: effect0 (40)", "boxes in scale0, and a linear solve"],
    ),
    "too many scales": (
        lambda: hierarchy(5, centred=True),
        ["will refuse", "5 scales", "the limit is", "scale4"],
    ),
    "one vector": (packed, ["Given x[0]", "in x (7 of 8)"]),
    "no structure": (
        lambda: on_a_box(lambda p: jnp.sin(p["w"].prod()), 20),
        ["boxes in every coordinate", "reduce_prod", "consider NUTS"],
    ),
    "no rule": (lambda: on_a_box(opaque, 2), ["will refuse", "pure_callback"]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_account_and_that_nothing_is_compiled(case, compiles):
    make, phrases = CASES[case]
    text = " ".join(jaxmc.explain(make()).split())
    assert [phrase for phrase in phrases if phrase not in text] == [], text
    assert not compiles
    assert ("Obstacles" in text) == (case in ("heavy tails", "too many scales") or "no " in case)


def test_the_method_depends_on_the_number_of_draws():
    target = jaxmc.Target(jnp.sin, jaxmc.Box(0.0, 3.0))
    assert "For 1 draw, an A* search" in jaxmc.explain(target, 1)
    assert "boxes" in jaxmc.explain(target, 10_000)
    with pytest.raises(TypeError, match=r"explain\(target\)"):
        jaxmc.explain(jnp.sin)
