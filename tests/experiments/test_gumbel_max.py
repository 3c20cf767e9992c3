"""Small runs of the Gumbel-max examples, and of their benchmark."""

import json
import shutil

import jax
import numpy as np
import pytest
from scipy import special

from experiments import (
    discrete_vae,
    expert_routing,
    gpt2,
    gradient_bias,
    language_beams,
    speculative_decoding,
)
from experiments.benchmarks import categorical, tokens

pytestmark = pytest.mark.usefixtures("lenient")


def test_the_vae_learns_the_digits(tmp_path):
    result = discrete_vae.run(tmp_path, steps=300, runs=1, estimators=["ReinMax(1)"])
    # Independent pixels cost 25.1 nats.
    assert json.loads(json.dumps(result))["negative_elbo"]["ReinMax(1)"]["held-out"][0] < 24.5
    assert (tmp_path / "discrete_vae.png").exists()


def test_enumeration_finds_no_bias_in_the_unbiased_estimator(tmp_path):
    names = ["Smoothed(10) of the loss", "ReinMax"]
    result = gradient_bias.run(tmp_path, problems=2, solvers=["top_k(3)"], estimators=names)
    (row,) = json.loads(json.dumps(result))["rows"]
    assert row["bias"] < 0.05 < row["noise"] and (tmp_path / "gradient_bias.png").exists()


def test_the_benchmark_times_both_sides():
    rows = json.loads(json.dumps(categorical.measure(quick=True)))
    assert len(rows) == 2 and all(row["jaxmc_ms"] > 0 and row["jax_ms"] > 0 for row in rows)


def test_the_token_benchmark_s_peer_keeps_the_same_classes():
    (row,) = json.loads(json.dumps(tokens.measure(quick=True)))
    assert row["speedup"] == row["peer_ms"] / row["jaxmc_ms"] > 0
    logits = np.log([[0.05, 0.5, 0.03, 0.32, 0.1]])
    assert np.isfinite(tokens.mask_by_sorting(logits)).tolist() == [[0, 1, 0, 1, 1]]


@pytest.fixture
def tiny_gpt2(tmp_path):
    """A folder with a random model of one layer, width 4 and five words."""
    pytest.importorskip("huggingface_hub")
    files, tokenizers = map(pytest.importorskip, ("safetensors.numpy", "tokenizers"))
    shapes = {"wte.weight": (5, 4), "wpe.weight": (32, 4)}
    layers = {"ln_1": (4,), "ln_2": (4,), "attn.c_attn": (4, 12), "attn.c_proj": (4, 4)}
    layers |= {"mlp.c_fc": (4, 16), "mlp.c_proj": (16, 4)}
    for name, shape in ({f"h.0.{name}": s for name, s in layers.items()} | {"ln_f": (4,)}).items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[-1:]}
    rng = np.random.default_rng(0)
    weights = {f"transformer.{n}": rng.normal(0, 0.7, s).astype("f4") for n, s in shapes.items()}
    files.save_file(weights, tmp_path / "model.safetensors")
    config = {"n_layer": 1, "n_head": 2, "n_embd": 4, "n_positions": 32, "eos_token_id": 4}
    (tmp_path / "config.json").write_text(json.dumps(config | {"model_type": "gpt2"}))
    words = tokenizers.models.WordLevel({word: i for i, word in enumerate("abcd.")}, ".")
    tokenizer = tokenizers.Tokenizer(words)
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    return str(tmp_path)


def test_the_cache_gives_the_logits_of_a_whole_pass(tiny_gpt2):
    weights, config, _ = gpt2.load(tiny_gpt2)
    text, w = [2, 0, 3], jax.tree.map(np.asarray, weights)

    def layer(name, x):
        if "ln" in name:
            x = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)
            return x * w[f"{name}.weight"] + w[f"{name}.bias"]
        return x @ w[f"{name}.weight"] + w[f"{name}.bias"]

    x = w["wte.weight"][text] + w["wpe.weight"][:3]
    q, k, v = layer("h.0.attn.c_attn", layer("h.0.ln_1", x)).reshape(3, 3, 2, 2).swapaxes(0, 1)
    scores = np.where(np.tri(3), np.einsum("thw,shw->hts", q, k) / np.sqrt(2), -np.inf)
    mixed = np.einsum("hts,shw->thw", special.softmax(scores, -1), v)
    x = x + layer("h.0.attn.c_proj", mixed.reshape(3, 4))
    h = layer("h.0.mlp.c_fc", layer("h.0.ln_2", x))
    x = x + layer("h.0.mlp.c_proj", h * (1 + np.tanh(0.7978846 * (h + 0.044715 * h**3))) / 2)

    cache = gpt2.empty_cache(config, 4)
    for token, expected in zip(text, layer("ln_f", x) @ w["wte.weight"].T, strict=True):
        cache, logits = jax.jit(gpt2.step)(weights, cache, token)
        np.testing.assert_allclose(logits, expected, atol=1e-4)


def test_beams_and_draws_estimate_the_same_entropy(tiny_gpt2, tmp_path):
    options = {"prompt": "c a", "beam_size": 4, "length": 3, "repeats": 400, "temperatures": [1.0]}
    result = language_beams.run(tmp_path, model=tiny_gpt2, **options)
    (row,) = json.loads(json.dumps(result))["rows"]
    assert row["distinct"]["independent"] < row["distinct"]["beams"] == 4
    stderr = np.sqrt((row["variance"]["beams"] + row["variance"]["independent"]) / 400)
    assert abs(row["entropy"]["beams"] - row["entropy"]["independent"]) < 4.4 * stderr
    assert (tmp_path / "language_beams.png").exists()


def test_a_drafter_saves_calls_and_leaves_the_text(tiny_gpt2, tmp_path_factory):
    from safetensors.numpy import load_file, save_file

    drafter = shutil.copytree(tiny_gpt2, tmp_path_factory.mktemp("drafter"), dirs_exist_ok=True)
    rng, path = np.random.default_rng(1), drafter / "model.safetensors"
    weights = sorted(load_file(path).items())
    save_file({name: w + rng.normal(0, 0.2, w.shape).astype("f4") for name, w in weights}, path)
    options = {"prompt": "c a", "length": 24, "lookahead": 3, "repeats": 8, "temperature": 2.0}
    result = speculative_decoding.run(drafter, model=tiny_gpt2, drafter=str(drafter), **options)
    gains = json.loads(json.dumps(result))["tokens_per_call"]
    assert result["same_text"] and len(set(result["texts"])) == 8
    assert 1 < gains["independent"] < gains["coupled"] < 4


def test_a_balanced_load_keeps_every_expert_busy():
    gradient = expert_routing.ESTIMATORS["ReinMax(1)"]
    error, busy = jax.jit(lambda key: expert_routing.train(gradient, 600, key, 0.3))(
        jax.random.key(0)
    )
    assert busy == 4 and error < 0.02  # twice the noise
