import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.discrete import sorting

INF, NAN = np.inf, np.nan


@pytest.mark.parametrize(
    ("classes", "dtype"), [(7, "float16"), (99, "float64"), (4099, "bfloat16"), (16_512, "float32")]
)
def test_every_combination_agrees_with_sorting(classes, dtype):
    logits, settings, expected = sorting.combinations(classes, dtype)
    with jax.enable_x64(dtype == "float64"):
        found = jaxmc.filter_logits(logits, **settings)
    assert found.dtype == ("float64" if dtype == "float64" else "float32")
    np.testing.assert_allclose(found, expected, atol=1e-12 if dtype == "float64" else 1e-5)


def test_a_prefix_that_reaches_p_exactly_is_enough():
    found = jaxmc.filter_logits(np.zeros((9, 10), "f4"), top_p=np.arange(1, 10) / 10)
    np.testing.assert_array_equal(np.isfinite(found), np.tri(9, 10))


def test_min_p_beside_a_large_maximum():
    logits = np.array([0, -1, -2, -3], "f4") + 1e7
    assert np.isfinite(jaxmc.filter_logits(logits, min_p=np.exp(-1.7))).tolist() == [1, 1, 0, 0]


def test_gradients_agree_with_finite_differences():
    logits = np.array([[0.3, -INF, 2, 1, -4, 0.5], [1, 2, np.finfo("f4").min, 0, 0, 0]], "f4")
    filters = {"top_k": 4, "top_p": 0.9, "min_p": 0.01}

    def expected(row, temperature):
        return sorting.log_probs(row, temperature, **filters)[0][3]

    def total(logits, temperature):
        found = jaxmc.filter_logits(logits, temperature=temperature, **filters)
        return found[0, 3] + found[1, 1]

    slopes = jax.jit(jax.grad(total, (0, 1)))
    by_logit, by_temperature = slopes(logits, np.array([0.7, 0], "f4"))
    row, step = logits[0].astype(float), 1e-6
    moved = [expected(row + step * axis, 0.7) - expected(row, 0.7) for axis in np.eye(6)]
    np.testing.assert_allclose(by_logit, [np.array(moved) / step, np.zeros(6)], atol=1e-5)
    warmer = (expected(row, 0.7 + step) - expected(row, 0.7)) / step
    np.testing.assert_allclose(by_temperature, [warmer, 0], atol=1e-4)

    logits[1, 0] = NAN
    np.testing.assert_array_equal(slopes(logits, np.array([0.7, 1], "f4"))[0], by_logit)


def test_bad_rows_are_nan_and_harm_no_others():
    logits, settings, expected = sorting.combinations(16_512, "float32")
    logits[0, 77], logits[1] = NAN, -INF
    settings["top_k"][2], settings["top_p"][3:5], settings["min_p"][5:7] = -2, (1.1, NAN), (-1, 2)
    with pytest.raises(jaxmc.SamplingError, match=r"6 of .*top_k must be 1 or more") as caught:
        jaxmc.filter_logits(logits, **settings)
    expected[:7] = NAN
    np.testing.assert_allclose(caught.value.result, expected, atol=1e-5)


@pytest.mark.parametrize("off", [-1, np.int8(-1), np.uint8(0)])
def test_top_k_is_off_at_minus_one_and_at_zero(off):
    logits = jnp.log(jnp.array([0.1, 0.6, 0.3]))
    np.testing.assert_allclose(jaxmc.filter_logits(logits, top_k=off), logits, atol=1e-6)


def test_a_fractional_top_k_is_refused():
    with pytest.raises(TypeError, match="must be an integer"):
        jaxmc.filter_logits(jnp.zeros(3), top_k=0.9)
