"""Seeded random regressions and hierarchies, in spellings that a reader could get wrong.

A program has two coefficients `w` and one more coordinate `s`. It takes its array module as an
argument, so NumPy can evaluate it in float64 and at many points, with no part of JAX or jaxmc.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from scipy import special, stats

from jaxmc import Box, Normal, Target

ROWS = 5


class Data(NamedTuple):
    x: np.ndarray  # signed, with a zero
    y: np.ndarray
    size: np.ndarray  # positive
    code: np.ndarray  # 0 to 3
    seen: np.ndarray
    gappy: np.ndarray  # NaN where it is not seen


def data(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, ROWS)).astype(np.float32)
    x[rng.integers(ROWS)] = 0
    seen, code = rng.random(ROWS) < 0.7, rng.integers(4, size=ROWS, dtype=np.int32)
    size = rng.uniform(0.5, 2, ROWS).astype(np.float32)
    return Data(x, y, size, code, seen, np.where(seen, y, np.float32("nan")))


def pick(np, w, index):
    return np.where(index == 0, w[0], w[1]) if np is not jnp else jnp.stack(w)[index]


def fill(np, w, index):
    if np is jnp:
        return jnp.stack(w).at[index].get(mode="fill", fill_value=0.7)
    return np.where(index > 1, 0.7, pick(np, w, index))


SCALES = (
    lambda np, s, d: s,
    lambda np, s, d: -s,
    lambda np, s, d: abs(s),
    lambda np, s, d: s * s,
    lambda np, s, d: np.sqrt(s**2),
    lambda np, s, d: np.sqrt(d.size * s * s),
    lambda np, s, d: (s**2) ** 0.25,
    lambda np, s, d: np.sqrt(s),
    lambda np, s, d: np.sqrt(-2 * s),
    lambda np, s, d: 1 / np.sqrt(s * d.size),
    lambda np, s, d: s**3 / s,
    lambda np, s, d: np.exp(s),
    lambda np, s, d: np.exp(s * d.x / 2),
    lambda np, s, d: np.minimum(np.exp(s), 1.0),
    lambda np, s, d: np.clip(s, 0.5, 1.5),
    lambda np, s, d: np.maximum(s, 0.0),
    lambda np, s, d: np.sqrt(s**2 + d.size),
    lambda np, s, d: np.sqrt(1 + s * d.x / 4),
    lambda np, s, d: np.where(d.seen, s, 2 * s),
    lambda np, s, d: np.where(d.seen, abs(s), 1.0),
    lambda np, s, d: np.where(s > 0.7, s, 1.0),
    lambda np, s, d: d.size**s,
    lambda np, s, d: 1.0**s + s * s,
    lambda np, s, d: np.log(np.exp(s) + 1.5),
    lambda np, s, d: np.log(2 * np.exp(s) + d.x + 1),
)
MEANS = (
    lambda np, w, s, k, d: w[0] + w[1] * d.x,
    lambda np, w, s, k, d: w[0] * d.x - w[1] * d.size + s,
    lambda np, w, s, k, d: pick(np, w, d.code & 1),
    lambda np, w, s, k, d: w[0] + w[1] * (d.code & 1) - (d.code | 0) / 4,
    lambda np, w, s, k, d: fill(np, w, d.code),
    lambda np, w, s, k, d: np.where(d.seen, w[0] * d.gappy, w[1]),
    lambda np, w, s, k, d: k * pick(np, w, d.code % 2),
    lambda np, w, s, k, d: w[0] + k * w[1] * d.x,
    lambda np, w, s, k, d: (w[0] + w[1] * d.x) * k,
    lambda np, w, s, k, d: w[0] + w[1] * d.size**s,
    lambda np, w, s, k, d: d.x * (w[0] - w[1]),
)


def sigmoid(np, t):
    return 1 / (1 + np.exp(-t))


def cloglog(np, t, d):
    return -np.expm1(-d.size * np.exp(t))


def rating(np, t, gap, d):
    """The log chance of the lowest, the middle or the highest of three categories."""
    upper = np.where(d.code > 1, 1.0, sigmoid(np, np.where(d.code > 0, gap, 0.0) - t))
    return np.log(
        upper - np.where(d.code > 0, sigmoid(np, np.where(d.code > 1, gap, 0.0) - t), 0.0)
    )


def gammaln(np, v):
    return (jax_special if np is jnp else special).gammaln(v)


def negative_binomial(np, t, k, d):
    ways, share = gammaln(np, d.code + k) - gammaln(np, k), k / (k + d.size * np.exp(t))
    return ways + k * np.log(share) + d.code * np.log(1 - share)


def beta_binomial(np, t, k, d):
    a, b = k * sigmoid(np, t), k * sigmoid(np, -t)
    above = gammaln(np, a + d.code) + gammaln(np, b + (3 - d.code)) - gammaln(np, k + 3)
    return above - gammaln(np, a) - gammaln(np, b) + gammaln(np, k)


def censored_weibull(np, t, k, d):
    hazard = (d.size / np.exp(t)) ** k
    return np.where(d.seen, np.log(k * hazard), 0.0) - hazard


DISPERSED = (
    negative_binomial,
    beta_binomial,
    censored_weibull,
    lambda np, t, k, d: k * (np.log(k * d.size) - t - d.size * np.exp(-t)) - gammaln(np, k),
    lambda np, t, k, d: np.where(d.seen, -abs(d.gappy - t) / k - np.log(k), 0.0),
)


def unless_nan(np, v):
    return np.where(np.isnan(v), 0.0, v)


# Of the mean t and the scale k, which in these is the gap between two cut points.
ORDINAL = (
    lambda np, t, k, d: rating(np, t, k, d) - t**2,
    lambda np, t, k, d: d.size * np.log(sigmoid(np, k - t) - sigmoid(np, -t)) - t**2,
)
# In these k is a logit.
SOFTMAX = (
    lambda np, t, k, d: d.code * (t - np.log(np.exp(t) + np.exp(k * d.x) + d.size)),
    lambda np, t, k, d: np.where(d.seen, np.log(np.exp(k) / (1 + np.exp(k) + np.exp(t))), -t / 3),
)
TERMS = (
    lambda np, t, k, d: -(((d.y - t) / k) ** 2) / 2 - np.log(k),
    lambda np, t, k, d: -((d.y - t) ** 2 / k**2 + np.log(k**2)) / 2,
    lambda np, t, k, d: -k * (d.y - t) ** 2,
    lambda np, t, k, d: -(t - d.y) * (t + d.x) * abs(k) / 4,
    lambda np, t, k, d: abs(k) * (d.y * t - t * t) / 4,
    lambda np, t, k, d: -(np.sqrt(abs(k) * (d.y - t) ** 2) ** 2),
    lambda np, t, k, d: -((d.y - t) ** 2) + unless_nan(np, np.log(k)) / 4,
    lambda np, t, k, d: np.where(d.seen, -((d.gappy - t) ** 2) / 2, 0.0),
    lambda np, t, k, d: np.where(d.seen, d.gappy * t, 0.0) - t**2,
    lambda np, t, k, d: -(unless_nan(np, d.gappy - t) ** 2),
    lambda np, t, k, d: d.code * t - np.exp(t),
    lambda np, t, k, d: d.code * np.log(d.size * np.exp(t)) - np.exp(t),
    lambda np, t, k, d: -np.log1p(np.exp(d.y * t)) * d.seen,
    lambda np, t, k, d: t - 2 * np.log(abs(np.exp(t) + d.x) + 1),
    lambda np, t, k, d: -np.log(np.exp(t) + d.x + 1.5) * 0.2 - t**2,
    lambda np, t, k, d: np.log(np.clip(sigmoid(np, 8 * t), 1e-7, 1 - 1e-7)) / 8,
    lambda np, t, k, d: -(abs(d.y - t) ** 1.5),
    lambda np, t, k, d: -np.sqrt((d.y - t) ** 2),
    lambda np, t, k, d: np.minimum(t, 0.5) - np.maximum(t, 0.0) ** 2,
    lambda np, t, k, d: -t / 3,
    lambda np, t, k, d: np.where(d.seen, np.log(cloglog(np, t, d)), -np.exp(t)),
    lambda np, t, k, d: d.code * np.log1p(-cloglog(np, np.minimum(t, 2.0), d)) - t**2,
    *ORDINAL,
    *SOFTMAX,
    *DISPERSED,
)
WALLS = (
    *[lambda np, f, w, t, k: f] * 4,
    lambda np, f, w, t, k: np.where(k > 0, f, -np.inf),
    lambda np, f, w, t, k: np.where(k > 0.3, f, -np.inf),
    lambda np, f, w, t, k: np.where((w[0] < w[1]) & (w[1] < 1), f, -np.inf),
    lambda np, f, w, t, k: -np.where(~(t < 2.5), np.inf, -f),
    lambda np, f, w, t, k: f + np.where((w[0] > 1) | (w[1] < -1), -np.inf, 0.0),
)
PRIORS = (
    *[lambda np, w, s: 0.0] * 3,
    lambda np, w, s: -(w[0] ** 2 + w[1] ** 2) / (2 * s**2) - 2 * np.log(abs(s)),
    lambda np, w, s: -abs(w[0]) - np.log1p(s**2),
    lambda np, w, s: -w[0] - w[1],
    lambda np, w, s: s * w[1] / 2 - s * s * w[0] ** 2,
)
# The deviation of a normal or None for a flat base, and the two ends.
BASES_OF_W = ((1.0, -np.inf, np.inf),) * 3 + ((1.5, 0.0, np.inf), (None, -1.0, 2.0))
BASES_OF_S = ((1.0, -np.inf, np.inf), (1.0, 0.0, np.inf), (None, 0.4, 2.0), (None, -1.5, 1.0))
TABLES = SCALES, MEANS, TERMS, WALLS, PRIORS, BASES_OF_W, BASES_OF_S


class Program:
    def __init__(self, choices):
        """An entry of each of the `TABLES`, or a seed to pick them with."""
        if isinstance(choices, int):
            rng = np.random.default_rng(choices)
            choices = [int(rng.integers(len(table))) for table in TABLES]
        self.choices = choices
        *self.parts, w, s = (table[at] for table, at in zip(TABLES, choices, strict=True))
        self.bases = s, w, w  # in the order of the flattened coordinates

    def _log_density(self, np, s, w, d):
        scale, mean, term, wall, prior = self.parts
        k = scale(np, s, d)
        t = mean(np, w, s, k, d)
        return (wall(np, term(np, t, k, d), w, t, k) + prior(np, w, s) / ROWS).sum(-1)

    def target(self, d):
        def base(shape, deviation, low, high):
            low = np.full(shape, low, np.float32)
            return Normal(0.0, deviation, low, high) if deviation else Box(low, high)

        bases = {"s": base((), *self.bases[0]), "w": base(2, *self.bases[1])}
        return Target(lambda p, d: self._log_density(jnp, p["s"], list(p["w"]), d), bases, (d,))

    def log_joint(self, points, d):
        """At `[count, 3]` points, with the base's density. NaN counts as no mass."""
        s, *w = np.float64(points).T[:, :, None]
        with np.errstate(all="ignore"):
            total = self._log_density(np, s, w, d)
        for v, (deviation, low, high) in zip(np.float64(points).T, self.bases, strict=True):
            if deviation:
                total = total + stats.norm.logpdf(v, 0, deviation) + np.log(2) * (low == 0)
            total = np.where((low < v) & (v < high), total, -np.inf)
        return np.where(np.isnan(total), -np.inf, total)

    def points(self, uniforms):
        """Points inside the base with heavy tails, and their log density."""
        columns, log_density = [], 0
        for u, (_, low, high) in zip(uniforms.T, self.bases, strict=True):
            start, stop = stats.cauchy.cdf([low, high])
            columns.append(stats.cauchy.ppf(start + u * (stop - start)))
            log_density += stats.cauchy.logpdf(columns[-1]) - np.log(stop - start)
        return np.stack(columns, 1), log_density

    def log_z(self, d):
        """By Sobol's quadrature, and a generous bound on its error from eight scramblings."""
        estimates = []
        for seed in range(8):
            points, log_density = self.points(stats.qmc.Sobol(3, seed=seed).random_base2(13))
            estimates.append(special.logsumexp(self.log_joint(points, d) - log_density))
        estimates = np.array(estimates) - 13 * np.log(2)
        with np.errstate(invalid="ignore"):
            return special.logsumexp(estimates) - np.log(8), 0.01 + 2 * np.ptp(estimates)
