import json

import pytest

from experiments import oracle_bounds


def test_both_samplers_follow_their_closed_forms(tmp_path):
    result = oracle_bounds.run(tmp_path, draws=5000)
    rejection, perturbation = json.loads(json.dumps(result))["rows"]
    for row in rejection, perturbation:
        assert row["mean_steps"] == pytest.approx(row["expected_steps"], abs=4.5 * row["stderr"])
        assert row["survival"] == pytest.approx(row["expected_survival"], abs=0.035)
    assert perturbation["mean_steps"] < 0.8 * rejection["mean_steps"]
    assert (tmp_path / "oracle_bounds.png").stat().st_size > 0


def test_a_bound_below_the_density_is_refused(tmp_path):
    with pytest.raises(ValueError, match="first_bound"):
        oracle_bounds.run(tmp_path, first_bound=0.5)
