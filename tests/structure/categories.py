"""Categorical outcomes, in the ways that people spell their log likelihoods."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log_softmax, logsumexp, one_hot, sigmoid, softmax
from scipy import integrate, interpolate

from jaxmc.structure import ridge_sum, split
from tests import laws


def read_softmax(problem, x):
    """The log density as it is read, and the conditions of that reading."""
    structure, sums = split.find(problem).softmax
    ridges, values = ridge_sum.of(structure, problem), structure.values(problem)
    total = ridges.log_density(None, x)
    for weights, offsets, directions in (map(values, block) for block in sums.blocks):
        total -= jnp.where(weights == 0, 0, weights * logsumexp(directions @ x + offsets, -1)).sum()
    return total, ridges.conditions


def assert_marginals(columns, log_density, ends, nodes=49):
    """Holds each coordinate of some draws against a grid between these ends. Returns log Z."""
    axes = [np.linspace(low, high, nodes) for low, high in ends]
    heights = log_density(*np.meshgrid(*axes, indexing="ij"))
    density = np.exp(heights - heights.max())
    for at, (column, axis) in enumerate(zip(columns, axes, strict=True)):
        masses = np.moveaxis(density, at, 0).reshape(nodes, -1).sum(1)
        assert max(masses[0], masses[-1]) < 1e-3 * masses.max(), "the grid cuts off some mass"
        below = integrate.cumulative_simpson(masses, x=axis, initial=0)
        cdf = interpolate.CubicSpline(axis, below / below[-1])
        laws.assert_cdf(np.clip(column, axis[0], axis[-1]), cdf)
    return heights.max() + np.log(density.sum() * np.prod([axis[1] - axis[0] for axis in axes]))


def own(table, y):
    return table[jnp.arange(len(y)), y]


def padded(cdf):
    return jnp.concatenate([jnp.zeros((len(cdf), 1)), cdf, jnp.ones((len(cdf), 1))], 1)


def between(ends, eta, y):
    return jnp.log(sigmoid(ends[y + 1] - eta) - sigmoid(ends[y] - eta))


def by_masks(cuts, eta, y):
    upper = jnp.where(y == len(cuts), 1.0, sigmoid(cuts[y] - eta))
    return jnp.log(upper - jnp.where(y == 0, 0.0, sigmoid(cuts[y - 1] - eta)))


def by_survival(cuts, eta, y):
    above = 1 / (1 + jnp.exp(-(eta[:, None] - cuts[None])))
    chances = jnp.concatenate([1 - above[:, :1], above[:, :-1] - above[:, 1:], above[:, -1:]], 1)
    return jnp.log(own(chances, y))


def by_columns(cuts, eta, y):
    cdf = [0.0, *(sigmoid(cut - eta) for cut in cuts), 1.0]
    chances = jnp.stack([cdf[1], *(b - a for a, b in itertools.pairwise(cdf[1:]))], 1)
    return (one_hot(y, len(cuts) + 1) * jnp.log(chances)).sum(1)


def table(cuts, eta):
    return sigmoid(cuts[None] - eta[:, None])


# Of the cut points, the linear predictors and the outcomes.
ORDERED = {
    "numpyro": lambda c, eta, y: dist.OrderedLogistic(eta, c, validate_args=False).log_prob(y),
    "categorical": lambda c, eta, y: dist.Categorical(
        probs=jnp.diff(padded(table(c, eta))), validate_args=False
    ).log_prob(y),
    "pad": lambda c, eta, y: jnp.log(
        own(jnp.diff(jnp.pad(table(c, eta), ((0, 0), (1, 1)), constant_values=(0, 1))), y)
    ),
    "two gathers": lambda c, eta, y: jnp.log(
        own(padded(table(c, eta)), y + 1) - own(padded(table(c, eta)), y)
    ),
    "infinite ends": lambda c, eta, y: between(
        jnp.concatenate([jnp.array([-np.inf]), c, jnp.array([np.inf])]), eta, y
    ),
    "a table with infinite ends": lambda c, eta, y: jnp.log(
        own(jnp.diff(table(jnp.pad(c, 1, constant_values=(-np.inf, np.inf)), eta)), y)
    ),
    "far ends": lambda c, eta, y: between(jnp.r_[-1e4, c, 1e4], eta, y),
    "masks": by_masks,
    "survival": by_survival,
    "columns": by_columns,
}


def shifted_by_hand(t, y):
    t = t - jax.lax.stop_gradient(t.max(1, keepdims=True))
    return own(t, y) - jnp.log(jnp.exp(t).sum(1))


def with_reference(total):
    return lambda t, y: own(t, y) - t[:, 0] - total(t[:, 1:] - t[:, :1])


def counts(y):
    return one_hot(y, 3)


# Of three logits in each row, and the outcomes.
UNORDERED = {
    "numpyro": lambda t, y: dist.Categorical(logits=t).log_prob(y),
    "probs": lambda t, y: dist.Categorical(probs=softmax(t), validate_args=False).log_prob(y),
    "multinomial": lambda t, y: dist.Multinomial(1, logits=t, validate_args=False).log_prob(
        counts(y)
    ),
    "multinomial probs": lambda t, y: dist.Multinomial(
        1, probs=softmax(t), validate_args=False
    ).log_prob(counts(y)),
    "log_softmax": lambda t, y: (counts(y) * log_softmax(t)).sum(1),
    "logsumexp": lambda t, y: own(t, y) - logsumexp(t, 1),
    "classes first": lambda t, y: own(log_softmax(t.T, 0).T, y),
    "log of softmax": lambda t, y: jnp.log(own(softmax(t), y)),
    "quotient": lambda t, y: jnp.log(own(jnp.exp(t), y) / jnp.exp(t).sum(1)),
    "shifted by hand": shifted_by_hand,
    "one plus": with_reference(lambda t: jnp.log(1 + jnp.exp(t).sum(1))),
    "softplus": with_reference(lambda t: jax.nn.softplus(logsumexp(t, 1))),
    "columns": with_reference(lambda t: jnp.log(1 + jnp.exp(t[:, 0]) + jnp.exp(t[:, 1]))),
}
