"""The law of a truncated draw by sorting, in float64, and rows that cover every combination."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import special


def log_probs(logits, temperature=1.0, top_k=0, top_p=1.0, min_p=0.0):
    """For one row. Returns the law, and how far top-p's nearest partial sum is from `top_p`."""
    logits = np.minimum(np.asarray(logits, np.float64), np.finfo("f4").max)
    order = np.argsort(-logits, kind="stable")[: 1 if temperature == 0 else top_k or None]
    scaled = (logits[order] - logits.max()) / (float(temperature) or 1)
    probs = special.softmax(scaled)
    before = np.cumsum(probs) - probs
    kept = ((before < top_p) | (top_p == 1)) & (probs >= min_p * probs[0])
    kept[0] = True
    result = np.full(len(logits), -np.inf)
    result[order[kept]] = special.log_softmax(scaled[kept])
    return result, np.inf if top_p in (0, 1) else np.abs(before - top_p).min()


def combinations(classes, dtype):
    """Logits, a dict of settings for each row, and the rows' log probabilities."""
    rng = np.random.default_rng(0)
    plain = rng.normal(0, 2, classes)
    tied = rng.normal(0, 1, classes).round()  # it holds both 0 and -0
    masked = np.where(np.arange(classes) % max(2, classes // 20) == 0, plain - 30, -np.inf)
    infinite = np.where(np.arange(classes) % max(3, classes // 3) == 0, np.inf, plain)
    filters = list(itertools.product((0, 3, 200, classes - 2), (1, 0.83, 0.0713), (0, 0.11)))
    cases = [(row, 0.8, *f) for row in (plain, tied, masked) for f in filters]
    cases += [
        (tied, 0, 5, 0.5, 0.1),
        (tied, 1, 1, 1, 0),
        (tied, 1, 64, 1, 0),
        (tied, 1, 65, 1, 0),
        (tied, 1, 0, 0, 0),
        (tied, 1, 0, 1, 1),
        (tied, 1, classes + 1, 0.613, 0),
        (np.zeros(classes), 1, 0, 0.3131, 0),
        (plain, np.inf, 5, 0.7, 1),
        (infinite, 1, 2, 1, 0.5),
    ]
    logits, *columns = zip(*cases, strict=True)
    logits = np.array(logits).astype(jnp.dtype(dtype))
    kinds = {"temperature": "f4", "top_k": "i4", "top_p": "f4", "min_p": "f4"}
    settings = {n: np.array(c, kind) for (n, kind), c in zip(kinds.items(), columns, strict=True)}
    with np.errstate(invalid="ignore"):
        laws, margins = zip(*map(log_probs, logits, *settings.values()), strict=True)
    assert min(margins) > 3e-7, "a case is too close to call in float32"
    return logits, settings, np.array(laws)
