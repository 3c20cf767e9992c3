"""Checks stored draws that no digest vouches for, by making their first block again.

The keys are the same, so the same target gives the same draws, unless the sampler has changed.
"""

import math

import numpy as np

from jaxmc.runner import report
from jaxmc.runner.methods import Arrays

_FALSE_ALARM = 1e-9
# Other hardware rounds differently, which now and then decides a draw.
_SAME, _NEAR, _LEAST_SAME = 1e-5, 1e-3, 0.99


def _columns(block: Arrays) -> Arrays:
    """`[draws, coordinates]` of each leaf of `x`, and of the Gumbels, which tell of log Z."""
    named = report.values(block) | {"gumbel": block["gumbel"]}
    return {k: v.reshape(block["status"].size, -1).astype(float) for k, v in named.items()}


def _laws_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """By Dvoretzky, Kiefer and Wolfowitz, P(sup |Fₙ - F| > ε) ≤ 2 exp(-2nε²) in each column."""
    count, width = first.shape
    epsilon = math.sqrt(math.log(4 * max(width, 1) / _FALSE_ALARM) / (2 * count))
    pairs = zip(first.T, second.T, strict=True)
    return any(report.kolmogorov(a, b) > 2 * epsilon for a, b in pairs)


def same_target(stored: Arrays, fresh: Arrays, repeats: bool) -> bool | None:
    """Whether two blocks `[group, piece, ...]` have one target, or None if they do not tell.

    `repeats` says that the sampler is known not to have changed.
    """
    old, new = _columns(stored), _columns(fresh)
    if {k: v.shape for k, v in old.items()} != {k: v.shape for k, v in new.items()}:
        return False
    first, second = (np.hstack([columns[name] for name in old]) for columns in (old, new))
    certified = ((stored["status"] == 0) & (fresh["status"] == 0)).ravel()
    if not certified.any():
        return None
    first, second = first[certified], second[certified]

    def share_within(tolerance: float) -> float:
        close = np.isclose(first, second, tolerance, tolerance * first.std(0), equal_nan=True)
        return close.all(1).mean()

    if share_within(_SAME) >= _LEAST_SAME:
        return True
    return False if (repeats and share_within(_NEAR) < 0.5) or _laws_differ(first, second) else None
