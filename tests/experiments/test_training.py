"""Small runs of the examples that draw inside a step."""

import json

import numpy as np
import pytest

from experiments import energy_policy, particle_filter
from tests import laws

pytestmark = pytest.mark.usefixtures("lenient")


def test_both_policies_learn(tmp_path):
    found = energy_policy.run(tmp_path, steps=200, batch=8, hidden=[16], held_out=50)
    result = json.loads(json.dumps(found))
    assert (tmp_path / "energy_policy.png").exists()
    # A uniform policy scores log 4.
    assert all(result["best_possible"] < result[way]["loss"] < 0.7 for way in ("exact", "SIR"))


def test_the_filters_likelihood_is_unbiased(tmp_path):
    result = particle_filter.run(tmp_path, steps=6, particles=16, runs=200, weights=("mass",))
    laws.assert_mean(np.exp(np.array(result["mass"]["runs"]) - result["grid"]), 1.0)
    assert result["mass"]["largest_error_of_mean_size"] < 0.08  # six deviations, or more
