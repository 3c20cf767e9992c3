"""Every public function of the Gumbel-max family is traced in each setting that JAX has."""

import jax
import jax.numpy as jnp
import pytest
from jax.sharding import PartitionSpec

import jaxmc
from jaxmc import gradients, solvers
from tests import lowering

pytestmark = pytest.mark.portable

KEY = jax.random.key(0)


def discrete(key, logits):
    def step(state, token):
        return (state[0] + logits[0, token], state[1] + 1), logits[state[1]] + state[0]

    state = jnp.zeros((), logits.dtype), 0
    vocabulary, filters = jnp.tile(logits, (1, 5)), {"top_k": 40, "top_p": 0.9, "min_p": 0.01}
    return (
        jaxmc.categorical(key, logits, temperature=0.5),
        jaxmc.categorical(key, logits, shape=(100, len(logits))),
        jaxmc.categorical(key, vocabulary, **filters),
        jaxmc.categorical(key, vocabulary, coupled=True, **filters),
        jaxmc.categorical(key, vocabulary, shape=(3, len(logits)), coupled=True),
        jaxmc.filter_logits(vocabulary, **filters),
        jaxmc.coupled_noise(key, jnp.arange(3), dtype=jnp.result_type(float)).astype(logits.dtype),
        jaxmc.top_k(key, logits, 2),
        jaxmc.conditional_gumbels(key, logits, 1),
        jaxmc.stochastic_beam_search(key, step, state, 0, beam_size=2, length=3, eos=1),
    )


def perturbed(key, logits):
    pairs = [
        (solvers.argmax, gradients.GumbelRao(0.5, 2)),
        (solvers.argmax, gradients.ReinMax()),
        (solvers.top_k(2), gradients.StraightThrough(0.5)),
        (solvers.ranking, gradients.Relaxed(0.5)),
        (solvers.matching, gradients.Relaxed(0.5)),
        (solvers.matching, gradients.IMLE(1.0)),
        (jnp.sign, gradients.Smoothed(2)),
    ]

    def total(x):
        draws = [jaxmc.perturb(solver, gradient=gradient)(key, x) for solver, gradient in pairs]
        density = jaxmc.relaxed_log_density(jaxmc.relaxed_log_sample(key, x, 0.5), x, 0.5)
        return sum((leaf**2).sum() for leaf in [*draws, density.astype(x.dtype)])

    return jax.value_and_grad(total)(logits)


def everything(key, logits):
    return [leaf[None] for leaf in jax.tree.leaves((discrete(key, logits), perturbed(key, logits)))]


def test_lowers_for_accelerators_without_callbacks():
    lowering.for_accelerators(everything, jax.random.PRNGKey(0), jnp.zeros((4, 1001), jnp.bfloat16))


@pytest.mark.parametrize(("varying", "dtype"), [("keys", "float32"), ("logits", "float64")])
def test_traces_under_shard_map_with_x64(x64, varying, dtype):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("devices",))
    split, shared = PartitionSpec("devices"), PartitionSpec()

    def shard(keys, logits):
        return everything(keys[0], logits)

    specs = (split, shared) if varying == "keys" else (shared, split)
    mapped = jax.shard_map(shard, mesh=mesh, in_specs=specs, out_specs=split)
    outputs = jax.eval_shape(mapped, KEY[None], jnp.zeros((4, 1001), dtype))
    assert {str(leaf.dtype) for leaf in outputs} == {"int64", dtype}


def test_rows_stay_sharded_over_explicit_axes():
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    by_row = jax.NamedSharding(mesh, PartitionSpec("rows"))

    def run(logits):
        draw = jaxmc.perturb(solvers.top_k(2), gradient=gradients.StraightThrough(1.0))
        return (
            jaxmc.categorical(KEY, logits),
            *jaxmc.top_k(KEY, logits, 2),
            jaxmc.conditional_gumbels(KEY, logits, 0),
            jaxmc.relaxed_log_density(jaxmc.relaxed_log_sample(KEY, logits, 1.0), logits, 1.0),
            jax.grad(lambda x: (draw(KEY, x) ** 2).sum())(logits),
        )

    with jax.set_mesh(mesh):
        outputs = jax.jit(run).trace(jax.ShapeDtypeStruct((4, 1001), "f4", sharding=by_row))
    assert all(output.sharding.spec[0] == "rows" for output in outputs.out_info)
