"""Small runs of the examples that train through a target."""

import json

import pytest

from experiments import empirical_bayes, energy_model, gradient_variance, learned_prior

pytestmark = pytest.mark.usefixtures("lenient")


def run(example, folder, **parameters):
    result = json.loads(json.dumps(example.run(folder, **parameters)))
    assert len(list(folder.glob("*.png"))) == 1
    return result


def test_the_energy_model_beats_a_normal(tmp_path):
    result = run(energy_model, tmp_path, steps=300, hidden=[16])
    fit = result["negative_log_likelihood"]["training"]
    assert fit["model"] < fit["normal"]
    assert result["log_z"]["draws"] == pytest.approx(result["log_z"]["grid"], abs=0.09)


def test_empirical_bayes_reaches_the_maximum(tmp_path):
    result = run(empirical_bayes, tmp_path, groups=200, starts=[0.5], steps=40)
    assert result["fitted"] == pytest.approx([result["quadrature"]], rel=0.05)


def test_a_prior_learns_faster_through_the_draws(tmp_path):
    result = run(learned_prior, tmp_path, coefficients=8, tasks=4, steps=40)
    assert result["through the draws"] < result["score function"] < result["start"]


def test_both_gradients_are_unbiased(tmp_path):
    for row in run(gradient_variance, tmp_path, draws=[2])["rows"]:
        assert abs(row["mean"] - row["exact"]) < 4.9 * (row["variance"] / 2000) ** 0.5
