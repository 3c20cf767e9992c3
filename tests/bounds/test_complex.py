"""Complex arithmetic with a real result."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import bounds
from tests.bounds import checks

pytestmark = [pytest.mark.portable, pytest.mark.usefixtures("lenient")]

Z = np.array([1 + 2j, -0.5j, 0.25], np.complex64)
MIXING = np.outer(Z, Z[::-1] + 1)

AMPLITUDES = {
    "resonances": lambda x: abs((Z / (Z.real - x[0] ** 2 - 0.3j)).sum()) ** 2,
    "phases": lambda x: abs(jnp.exp(1j * x[0]) * x[1] + Z),
    "conjugate": lambda x: ((x[0] + Z) * jnp.conj(x[0] + Z)).real,
    "powers": lambda x: jnp.stack([((x[0] + 1j * x[1]) ** 3).imag, ((x[0] + 2j) ** -2).real]),
    "root": lambda x: (jnp.sqrt(x[0] + 1j * x[1]) * Z).real,
    "logarithm": lambda x: (jnp.log(x[0] + Z[:2]) * Z[:2]).imag + ((x[1] + 1j) ** 0.7).real,
    "matrix": lambda x: abs(MIXING @ jnp.stack([x[0], 1j * x[1], 1.0])),
    "branches": lambda x: jnp.where(x[0] > 0, x[1] * Z, Z).at[0].set(x[0])[::-1].imag,
    "waves": lambda x: (jnp.cos(x[0] + 0.5j) + jnp.sinh(0.5 + 1j * x[1])).imag,
}


@pytest.mark.parametrize("name", AMPLITUDES)
def test_sound_and_exact_on_a_point(name):
    boxes = checks.float_boxes((2,), reach=1)
    values, plain, _ = checks.assert_sound(AMPLITUDES[name], boxes)
    checks.assert_converges(boxes, values, plain)


def test_a_phase_does_not_widen_a_modulus():
    found = bounds.enclose(lambda x: abs(2 * jnp.exp(1j * x) / (x + 1j)), 0.0, 7.0)
    np.testing.assert_allclose(found, (2 / np.hypot(7, 1), 2), rtol=1e-5)
