"""Any change in a target is noticed, and stored draws are checked where no digest vouches."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc import Base, Box, Integers, Normal, Target
from jaxmc.runner import digests, replay
from jaxmc.runner.config import Problem
from jaxmc.runner.plan import Case

BOX = Box(-9.0, 9.0)


def with_rule(a):
    fn = jax.custom_jvp(lambda x: x * a)
    fn.defjvp(lambda xs, ts: (fn(*xs), ts[0]))
    return fn


def exponential(rate):
    class Exponential(Base):
        def support(self):
            return jnp.zeros(()), jnp.full((), jnp.inf)

        def log_mass(self, low, high):
            return jnp.log(jnp.exp(-rate * low) - jnp.exp(-rate * high))

        def quantile(self, u, low, high):
            return low - jnp.log1p(u * jnp.expm1(-rate * (high - low))) / rate

    return Exponential()


def long(a):
    return np.where(np.arange(5000) == 2500, a, 0).astype(np.float32)


# Each is made from (2, 3) and from (3, 2).
TARGETS = {
    "literals": lambda a, b: Target(lambda x: (x - a) / b, BOX),
    "args": lambda a, b: Target(lambda x, m, s: (x - m) / s, BOX, (float(a), float(b))),
    "shape": lambda a, b: Target(lambda x: (x * np.ones((a, b), np.float32)).sum(1).max(), BOX),
    "jit": lambda a, b: Target(jax.jit(lambda x: x * a), BOX),
    "array in jit": lambda a, b: Target(jax.jit(lambda x: (x * long(a)).sum()), BOX),
    "scan": lambda a, b: Target(lambda x: lax.scan(lambda c, _: (c * a, c), x, length=2)[0], BOX),
    "cond": lambda a, b: Target(lambda x: lax.cond(x > 0, lambda: x * a, lambda: x * b), BOX),
    "custom_jvp": lambda a, b: Target(with_rule(a), BOX),
    "power": lambda a, b: Target(lambda x: x**a, BOX),
    "operation": lambda a, b: Target({2: jnp.sin, 3: jnp.cos}[a], BOX),
    "key": lambda a, b: Target(lambda x, k: x * jax.random.normal(k), BOX, (jax.random.key(a),)),
    "base": lambda a, b: Target(jnp.sin, Normal(float(a), float(b))),
    "kind of base": lambda a, b: Target(jnp.sin, {2: Normal, 3: Box}[a](0.0, 1.0)),
    "integers": lambda a, b: Target(lambda x: x / 2, Integers(0, a)),
    "own base": lambda a, b: Target(jnp.sin, exponential(a)),
    "bound": lambda a, b: Target(jnp.sin, BOX, bound=lambda low, high: float(a)),
    "split": lambda a, b: Target(jnp.sin, BOX, split=lambda low, high, x: (0, x / a)),
    "readout": lambda a, b: Target(jnp.sin, BOX, readout=lambda x: x * a),
    "names": lambda a, b: Target(jnp.sin, BOX, readout=lambda x: {str(a): x}),
}


def digest(make, instances=1):
    return Case(0, 0, Problem("", "", {}, instances, 1, None), {}, {}, make, "").digest()


@pytest.mark.portable
@pytest.mark.parametrize("instances", [1, 2])
@pytest.mark.parametrize("make", TARGETS.values(), ids=TARGETS)
def test_a_digest_changes_with_the_target_and_only_then(make, instances):
    first, again, swapped = (
        digest(lambda key, data=data: make(*data), instances) for data in ((2, 3), (2, 3), (3, 2))
    )
    assert first and first == again != swapped


def test_a_later_instance_counts():
    def reading(*files):
        rows = iter(files)
        return lambda: Target(lambda x, a: x * a, BOX, (next(rows),))

    assert digest(reading(1.0, 2.0), 2) != digest(reading(1.0, 3.0), 2)


@pytest.mark.portable
def test_a_callback_has_no_digest():
    hidden = jax.jit(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x))
    assert digest(lambda: Target(hidden, BOX)) is None


def block(seed, shift=0.0, status=0):
    rng = np.random.default_rng(seed)
    value, gumbel = rng.normal(shift, 1, (1, 1000, 2)), rng.gumbel(size=(1, 1000))
    return {"value": value, "gumbel": gumbel, "status": np.full((1, 1000), status)}


@pytest.mark.parametrize(
    ("fresh", "repeats", "expected"),
    [
        (block(0, 1e-7), True, True),
        (block(0, 0.01), True, False),
        (block(1), True, False),
        (block(1), False, None),
        (block(1, 1.0), False, False),
        (block(0, status=1), True, None),
        (block(0) | {"value": np.zeros((1, 1000, 3))}, False, False),
    ],
)
def test_what_a_block_made_again_tells(fresh, repeats, expected):
    assert replay.same_target(block(0), fresh, repeats) is expected


MODEL = """
import json, pathlib, jaxmc

def make():
    m, s = json.loads(pathlib.Path(__file__).with_name("data.json").read_text())
    return jaxmc.Target(lambda x: -((x - m) / s) ** 2, jaxmc.Box(-9.0, 9.0), bound=lambda *_: 0.0)
"""
RUN = "run", "a.toml", "--out", "out"


def test_swapped_data_are_refused_whoever_wrote_the_folder(project, command, monkeypatch):
    project.write("model.py", MODEL)
    project.write("a.toml", 'plots = []\nmethods = "rejection"\nproblems = "model.py:make"')
    project.write("data.json", "[1.0, 5.0]")
    assert command(*RUN).code == 0
    summary, draws = project.summary(), project.draws()
    project.write("data.json", "[5.0, 1.0]")
    command(*RUN).assert_refused("the data of a target differ")

    project.write(
        "out/summary.json", json.dumps({k: summary[k] for k in summary if k != "targets"})
    )
    files = project.files()
    command(*RUN).assert_refused("the stored draws of make are not of today's data")
    assert project.files() == files

    # The same data, and draws in another order, as from a sampler that has changed since.
    project.write("data.json", "[1.0, 5.0]")
    np.savez("out/draws/001-make-rejection.npz", **{k: v[:, ::-1] for k, v in draws[0].items()})
    for software in "this", "a later one":
        monkeypatch.setattr(digests, "software", lambda software=software: software)
        outcome = command(*RUN)
        assert (outcome.code, project.summary()["unverified"]) == (0, ["make"])
        assert "warning: make" in outcome.err and "0 of 1 results to go" in outcome.err
    assert project.summary()["targets"]["digests"] == summary["targets"]["digests"]


def test_a_numpyro_model_that_an_older_release_traced_otherwise_still_opens(project, command):
    project.write(
        "model.py",
        """
        import jaxmc, numpyro, numpyro.distributions as dist
        def make():
            return jaxmc.from_numpyro(lambda: numpyro.sample("x", dist.Uniform(0.0, 2.0)))
        """,
    )
    project.write("a.toml", 'plots = []\nmethods = "rejection"\nproblems = "model.py:make"')
    assert command(*RUN).code == 0
    older = {k: v for k, v in project.summary().items() if k != "targets"} | {"data": ["0" * 64]}
    project.write("out/summary.json", json.dumps(older))
    assert command(*RUN).code == 0 and "unverified" not in project.summary()
