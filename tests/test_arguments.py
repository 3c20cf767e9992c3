"""Host arrays that JAX would change in silence are honoured or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc

KEY, LOGITS = jax.random.key(0), np.log(np.array([0.2, 0.3, 0.5], np.float32))
WIDE, HIDDEN = np.array([1, 2**32 + 1]), np.ma.masked_less([1.0, -9.0], 0)


def target(data):
    return jaxmc.Target(
        lambda x, data: x * data["used"].sum().astype(float), jaxmc.Box(0.0, 1.0), (data,)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmc.astar(KEY, target({"used": WIDE})), r"args\[0\]\['used'\] .* 4294967297"),
        (lambda: jaxmc.astar(KEY, target({"used": HIDDEN})), r"args\[0\].* masked entry at \[1\]"),
        (lambda: jaxmc.categorical(KEY, HIDDEN), "logits has a masked"),
        (lambda: jaxmc.categorical(KEY, WIDE), "logits has the integer"),
        (lambda: jaxmc.filter_logits([LOGITS] * 2, top_p=HIDDEN), "top_p has a masked"),
        (lambda: jaxmc.filter_logits(LOGITS, top_k=np.int64(1 - 2**32)), "top_k has the integer"),
        (lambda: jaxmc.coupled_noise(KEY, WIDE), "classes has the integer"),
        (lambda: jaxmc.Normal(HIDDEN, 1.0), "Normal has a masked"),
        (lambda: jaxmc.top_k(KEY, LOGITS, 2 * 10**9), "k must be between 1 and 16777216"),
        (lambda: jaxmc.Integers(HIDDEN, 5), "Integers has a masked"),
    ],
)
def test_refusals_name_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_wide_integers_that_can_be_honoured():
    kept = jnp.isfinite(jaxmc.filter_logits([LOGITS] * 2, top_k=WIDE))
    assert kept.tolist() == [[False, False, True], [True] * 3]
    np.testing.assert_allclose(jaxmc.Box(0, WIDE).support()[1], WIDE, 1e-6)
    jaxmc.explain(target({"used": LOGITS, "identifiers": WIDE}))
