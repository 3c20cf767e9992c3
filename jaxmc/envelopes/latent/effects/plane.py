"""A plane above the marginal of θ on a box, from one factorisation at an *anchor* σ₀, λ₀.

The symbols are those of `model` and `elimination`; docs/mixed.md has the proofs. For each factor,
S = λ λᵀ + M is its covariance over σ², with its share of the noise. Let s = log σ². For every θ,

    E ≥ E₀ + e (s - s₀) + Σ_factors (c₂ log det(S / S₀) - (c₂ - c₁) log(vᵀ S v)),             (1)
    Q ≥ Q₀² / (a σ² / σ₀² + b + Σ_factors tr(G Λ Λᵀ) / σ₀²).                                  (2)

In (1), e = ∂E/∂s at a fixed λ. With F Fᵀ = S₀, c₁ ≤ c₂ are the eigenvalues of Fᵀ (∂E/∂S) F, and v
is F⁻ᵀ times the eigenvector of c₁. It holds as E is convex along the geodesics of positive matrices
(Sra and Hosseini 2015). (2) is Cauchy-Schwarz with the residuals at the anchor's least S: a is the
data's share of Q₀, b that of the prior of β, and G = λ₀⁻ᵀ (Σ_j z_j z_jᵀ) λ₀⁻¹.

`_log_det` puts a linear function of the variances below log det S, and `_above` puts one above the
log of vᵀ S v and of the denominator in (2). What remains is concave, and lies under its tangent.
The result is linear in the features, which the derived bounds enclose. Here the variances are
measured from σ₀² and in the factor's units, and a *line* is their coefficients, then a constant.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, nn

from jaxmc import bounds
from jaxmc.bounds import Enclosure
from jaxmc.envelopes.latent import axes
from jaxmc.envelopes.latent.effects import elimination
from jaxmc.envelopes.latent.effects.model import MixedModel, symbols, weighted
from jaxmc.envelopes.planes import Plane
from jaxmc.symbolic.polynomials import Polynomial
from jaxmc.xla.fusion import matmul

# Any anchor gives a bound. So that floats can factorise it, s₀ is within this of the mode's, the
# log of each λ² is at most this, and λ λᵀ has this much of M added.
_WINDOW, _MOST_LOG_RATIO, _FLOOR = 24.0, 23.0, 1e-3
# A variance that falls further than this within the box is taken at its least in `_log_det`.
_LONG_TAIL = 3.0
# The anchor's ρ shrinks as its mean over the box would: by this times the squared widths of log τ².
_BLUR = 1 / 96
# A tangent to -exp(-t) is taken no lower than this, which keeps its slope within the floats.
_STEEPEST = 1e12
# Roundings that are allowed for: in the sums behind a plane's height, and in each level's slope.
_SUM_ULPS, _SLOPE_ULPS = 4, 16
# Beyond this distance from the anchor, a log variance no longer moves E.
_FARTHEST = 200.0


class _Range(NamedTuple):
    """Of the variances in a box, and a last entry of 1."""

    low: Array
    high: Array
    anchor: Array

    def unit(self, index: int) -> np.ndarray:
        """The line of one variance, or for -1 of the constant 1."""
        return np.eye(len(self.low), dtype=self.low.dtype)[index]


class _Anchor(NamedTuple):
    """Of one factor."""

    root: Array  # λ₀
    frame: Array  # F


def _lower(a: Array, b: Array, c: Array) -> Array:
    return jnp.stack([jnp.stack([a, jnp.zeros_like(a)]), jnp.stack([b, c])])


def _inverse(root: Array) -> Array:
    if len(root) == 1:
        return 1 / root
    return _lower(1 / root[0, 0], -root[1, 0] / root[0, 0] / root[1, 1], 1 / root[1, 1])


def _anchor(box: _Range, at: int, width: int, kappa: Array) -> _Anchor:
    """Near the mean of λ λᵀ in the box, which is less singular than any one of its values."""
    squares = jnp.exp(jnp.minimum(box.anchor[at : at + width] - box.anchor[0], _MOST_LOG_RATIO))
    if width == 1:
        return _Anchor(*(jnp.sqrt(squares + share)[None] for share in (_FLOOR, 1 + _FLOOR)))
    spread = jnp.fmin(((box.high - box.low)[at : at + 2] ** 2).sum() * _BLUR, 20)
    rho = jnp.clip(box.anchor[at + 2], -1, 1)
    rest = jnp.exp(box.anchor[at + 3]) - rho**2 * jnp.expm1(-2 * spread)
    cross = rho * jnp.exp(-spread) * jnp.sqrt(squares[0] * squares[1])

    def root(share: float) -> Array:
        middle = jnp.maximum(squares.sum() - 2 * kappa * cross, 0)
        det = squares[0] * squares[1] * rest + share * middle + share**2 * (1 - kappa**2)
        first = jnp.sqrt(squares[0] + share)
        return _lower(first, (cross + share * kappa) / first, jnp.sqrt(det) / first)

    return _Anchor(root(_FLOOR), root(1 + _FLOOR))


def _cross_term(box: _Range, at: int, kappa: Array) -> Array:
    """A line below log(1 - y), for y = κ ρ sech(t) and t half the difference of two log variances.

    A chord of that concave function falls with y. As |sech′| and |sech″| are at most sech, y is
    within `error` of its tangent plane at the middle of the box.
    """
    one, (low, high, _) = box.unit(-1), box
    t = jnp.stack([low[at] - high[at + 1], high[at] - low[at + 1]]) / 2
    t = jnp.where(jnp.isnan(t), np.array([-np.inf, np.inf], t.dtype), t)
    rho = jnp.clip(jnp.stack([low[at + 2], high[at + 2]]), -1, 1)
    sech = 1 / jnp.cosh(jnp.stack([jnp.abs(t).max(), jnp.clip(0, *t)]))
    corners = kappa * rho[:, None] * sech[None]
    least, most = corners.min(), corners.max()
    (mid_t, half_t), (mid, half) = ((v.mean(), (v[1] - v[0]) / 2) for v in (t, rho))
    error = jnp.abs(kappa) * sech[1] * half_t * (jnp.abs(mid) * half_t / 2 + half)
    shift = (box.unit(at) - box.unit(at + 1)) / 2 - mid_t * one
    y = kappa / jnp.cosh(mid_t) * (box.unit(at + 2) - mid * jnp.tanh(mid_t) * shift) + error * one
    width = jnp.maximum(most - least, 1e-6)
    chord = jnp.log1p(width / (1 - most)) / width * (most * one - y)
    return jnp.log1p(-most) * one + jnp.where(error < (most - least) / 2, chord, 0)


def _log_det(box: _Range, at: int, width: int, kappa: Array) -> Array:
    """A line below log det S, by log Σ exp(t_i) ≥ Σ w_i (t_i - log w_i) for any weights w.

    With κ the correlation in M, det S is λ₀² λ₁² (1 - ρ²) + (λ₀² + λ₁²) (1 - y) + 1 - κ². For one
    variance it is λ² + 1.
    """
    ratios = [box.unit(at + i) - box.unit(0) for i in range(width)]
    terms = [jnp.asarray(ratios[0]), jnp.zeros_like(box.low)]
    if width == 2:
        cross, both = _cross_term(box, at, kappa), sum(ratios) + box.unit(at + 3)
        terms = [both, ratios[0] + cross, ratios[1] + cross, jnp.log1p(-(kappa**2)) * box.unit(-1)]
    lines = jnp.stack(terms)
    long = (box.anchor - box.low > _LONG_TAIL) & (box.unit(0) == 0)
    heights = weighted(lines, jnp.where(long, box.low, box.anchor))
    weights = nn.softmax(jnp.nan_to_num(heights, nan=-np.inf))
    return matmul(weights, lines) - weighted(weights, jnp.log(weights)) * box.unit(-1)


def _above(box: _Range, constant: Array, noise: Array, parts: list[tuple[int, Array]]) -> Array:
    """A line above log N², for N² = constant + noise · σ² + Σ tr(G Λ Λᵀ). A part is a place and G.

    N is convex in each deviation τ, and N² is linear in each ρ. Divided by a positive concave
    function of each, it is highest at a corner. Those functions are τ^p for 0 ≤ p ≤ 1, and
    otherwise the tangents that lie below τ^p and below exp(p ρ).
    """
    logs = [0, *(at + i for at, g in parts for i in range(len(g)))]
    places = np.array(logs + [at + 2 for at, g in parts if len(g) == 2])
    is_log, limits = np.arange(len(places)) < len(logs), jnp.finfo(box.low.dtype)
    low, high = (jnp.where(is_log, end[places], jnp.clip(end[places], -1, 1)) for end in box[:2])
    sides = np.array(list(itertools.product((-1, 1), repeat=len(places))), low.dtype).T
    corners = jnp.where(sides > 0, high[:, None], low[:, None])
    sizes = jnp.concatenate([noise[None], *(jnp.diagonal(g) for _, g in parts)])
    sizes = jnp.maximum(sizes, limits.tiny)
    terms = corners[: len(logs)] + jnp.log(sizes)[:, None]
    top = jnp.maximum(terms.max(0), jnp.log(constant))
    shares = jnp.exp((terms - top[None]) / 2)
    total = (shares**2).sum(0) * (1 + 16 * limits.eps) + jnp.exp(jnp.log(constant) - top)
    for at, g in (part for part in parts if len(part[1]) == 2):
        i, rho = logs.index(at), corners[places.tolist().index(at + 2)]
        lean = jnp.clip(g[0, 1] / jnp.sqrt(sizes[i]) / jnp.sqrt(sizes[i + 1]), -1, 1)
        total += 2 * lean * rho * shares[i] * shares[i + 1]
    heights = top + jnp.log(total)

    usable = (high - low < jnp.inf) & (low < high)
    middle, half = (jnp.where(usable, v / 2, e) for v, e in ((low + high, 0), (high - low, 1)))
    # Within `room` the tangents stay positive throughout the box.
    room = jnp.where(is_log, jnp.where(half < 4, 0.5 / jnp.expm1(half / 2), 0), 0.9 / half)
    p = jnp.clip(
        matmul(sides, heights) / (sides.shape[1] * half), -room, room + is_log.astype(room.dtype)
    )
    p, offsets = jnp.where(usable, p, 0)[:, None], sides * half[:, None]
    tangents = 2 * jnp.log1p(p * jnp.expm1(offsets / 2))
    of_logs = jnp.where((p >= 0) & (p <= 1), p * offsets, tangents)
    under = jnp.where(is_log[:, None], of_logs, jnp.log1p(p * offsets)).sum(0)
    level = (heights - under).max() - (p[:, 0] * middle).sum()
    return matmul(p[:, 0], np.stack(list(map(box.unit, places)))) + level * box.unit(-1)


def _tangent(box: _Range, log_size: Array, line: Array, at: Array) -> Array:
    """A line above -exp(log_size - t) / 2 for t ≤ `line`, which touches near t = `at`."""
    at = jnp.maximum(at, log_size - np.log(_STEEPEST).astype(at.dtype))
    size = jnp.exp(log_size - at)
    return jnp.where(size > 0, size / 2 * (line - (1 + at) * box.unit(-1)), 0)


def _eigen(matrix: Array) -> tuple[Array, Array, Array]:
    """c₁, c₂ and the eigenvector of c₁, for a symmetric 2 × 2 matrix."""
    mean, x, y = jnp.trace(matrix) / 2, (matrix[0, 0] - matrix[1, 1]) / 2, matrix[0, 1]
    radius, angle = jnp.hypot(x, y), jnp.arctan2(y, x) / 2
    return mean - radius, mean + radius, jnp.stack([-jnp.sin(angle), jnp.cos(angle)])


class _Bounds(NamedTuple):
    log_det: Array  # a line below E
    quadratic: Array  # Q₀
    spread: Array  # a line above the log of the denominator in (2)
    margin: Array  # in nats, for the rounding of the factorisation


def _bounds(model: MixedModel, box: _Range, noise: Array) -> _Bounds:
    layout, one, s = model.layout, box.unit(-1), box.unit(0)
    places = np.cumsum([1] + [k * k for k, _ in layout.shapes]).tolist()
    factors = [(places[f], k, model.correlations[f]) for f, (k, _) in enumerate(layout.shapes)]
    anchors = [_anchor(box, *factor) for factor in factors]
    roots, eps = [anchor.root for anchor in anchors], float(jnp.finfo(noise.dtype).eps)
    solved, by_noise, by_roots = elimination.with_slopes(layout, model.summary, noise, roots)
    origin = jnp.zeros(len(model.structure.inner), noise.dtype)
    normals, fixed = solved.draw(layout, model.summary.parents, origin)

    least = solved.log_det * one + noise * by_noise / 2 * s  # (1)
    for factor, (root, frame), slope in zip(factors, anchors, by_roots, strict=True):
        whitened = matmul(matmul(frame.T, slope / 2), matmul(_inverse(root), frame))
        log_det = _log_det(box, *factor) - 2 * jnp.log(jnp.diagonal(frame)).sum() * one
        if len(root) == 1:
            least += jnp.maximum(whitened[0, 0], 0) * log_det
            continue
        small, large, vector = _eigen((whitened + whitened.T) / 2)
        v = matmul(vector, _inverse(frame))
        share = (v**2).sum() + 2 * factor[2] * v[0] * v[1]
        thin = _above(box, jnp.zeros_like(share), share, [(factor[0], jnp.outer(v, v))]) - s
        least += jnp.maximum(large, 0) * log_det - (large - small) * thin

    q = solved.quadratic  # (2)
    b = (matmul(jnp.append(fixed, jnp.ones(1, q.dtype)), model.summary.prior) ** 2).sum()
    a = jnp.maximum(q - b - sum((z**2).sum() for z in normals), 0) + _SLOPE_ULPS * eps * q
    pulls = [matmul(_inverse(root).T, z) for root, z in zip(roots, normals, strict=True)]
    spread = _above(box, b, a, [(at, matmul(g, g.T)) for at, g in zip(places, pulls, strict=False)])

    reach = jnp.fmin(jnp.maximum(-box.low, box.high), _FARTHEST)
    counts = [
        n * (1 + reach[0] + reach[at : at + k].sum())
        for at, (k, n) in zip(places, layout.shapes, strict=False)
    ]
    targets = jnp.sqrt(q * (solved.triangle[:, -1] ** 2).sum())
    return _Bounds(least, q, spread, eps * (_SLOPE_ULPS * (sum(counts) + q) + _SUM_ULPS * targets))


class _Features(NamedTuple):
    """Their enclosures on a box in u, and how the variances follow from them."""

    found: Enclosure
    matrix: Array  # [variances + 1, features]
    box: _Range
    log_noise: Array  # s₀


def _features(
    model: MixedModel, signs: Array, ends: Array, anchor: Array, mode: Array
) -> _Features:
    def features(u: list[Array]) -> list[Array]:
        return model.features_at(axes.outer_at(model.structure, u, signs))

    each = bounds.enclose_sloped(features, list(ends[0]), list(ends[1]), list(anchor))
    found = Enclosure(*(jnp.stack([x[i] for x in each]) for i in range(5)))
    central = jnp.stack(features(list(anchor)))
    matrix = jnp.asarray(model.coefficients(*symbols(model.grouping).variances, Polynomial.of(1)))
    log_noise = jnp.clip(
        jnp.nan_to_num(weighted(matrix[0], central)), mode - _WINDOW, mode + _WINDOW
    )
    shifts, zero = [log_noise[None]], jnp.zeros(1, ends.dtype)
    for unit in model.units:
        shifts += [log_noise + 2 * jnp.log(unit), *[zero] * (2 * len(unit) - 2)]
    matrix -= jnp.concatenate([*shifts, zero])[:, None] * matrix[-1:]
    sides = found.lower[None], found.upper[None]
    low, high = (weighted(matrix, jnp.where(matrix > 0, *pair)) for pair in (sides, sides[::-1]))
    return _Features(
        found, matrix, _Range(low, high, jnp.nan_to_num(weighted(matrix, central))), log_noise
    )


def _residual(model: MixedModel, features: _Features, weights: Array) -> Array:
    """A line above -W / 2σ². It touches where it would level the plane of these weights along σ."""
    box, slopes = features.box, features.found.slope
    along = matmul(features.matrix[0], slopes)
    others = matmul(jnp.where(features.matrix[0] == 0, 0, weights), slopes)
    pull = jnp.fmax(-2 * matmul(others, along) / matmul(along, along), 8)
    log_size = jnp.log(model.summary.within) - features.log_noise
    inset = jnp.fmin((box.high[0] - box.low[0]) / 2, jnp.sqrt(2 / pull))
    at = jnp.clip(log_size - jnp.log(pull), box.low[0] + inset, box.high[0] - inset)
    return _tangent(box, log_size, jnp.asarray(box.unit(0)), at)


def over(model: MixedModel, signs: Array, ends: Array, anchor: Array, mode_noise: Array) -> Plane:
    """On a `[2, D]` box in u, with the Jacobian. It is tightest near the point `anchor`."""
    found, matrix, box, log_noise = features = _features(model, signs, ends, anchor, mode_noise)
    known, (low, high) = _bounds(model, box, jnp.exp(log_noise / 2)), ends
    constant = model.constant + model.log_volume + axes.log_jacobian(model.structure, list(anchor))
    of_jacobian = np.array(model.structure.scales, ends.dtype)

    def plane(at: Array) -> Plane:
        line = _tangent(box, 2 * jnp.log(known.quadratic), known.spread, at) - known.log_det / 2
        residual = _residual(model, features, model.in_marginal + matmul(line, matrix))
        weights = model.in_marginal + matmul(line + residual, matrix)
        sloped = jnp.where(weights > 0, found.above, found.below)
        flat = jnp.where(weights > 0, found.upper, found.lower)
        is_sloped = (weights * sloped <= weights * flat) & jnp.isfinite(sloped)
        heights = jnp.where(is_sloped, sloped, flat)
        slope = matmul(jnp.where(is_sloped, weights, 0), found.slope) + of_jacobian
        total = weighted(weights, heights)
        rise = (slope * (jnp.where(slope > 0, high, low) - anchor)).sum()
        sizes = jnp.abs(model.in_marginal) + matmul(
            jnp.abs(line) + jnp.abs(residual), jnp.abs(matrix)
        )
        size = (
            weighted(jnp.where(weights == 0, 0, sizes), jnp.abs(heights)) + jnp.abs(constant) + rise
        )
        top = (
            total + constant + rise + (known.margin + _SUM_ULPS * jnp.finfo(size.dtype).eps * size)
        )
        top = jnp.where(total == -jnp.inf, total, jnp.where(jnp.isnan(top), jnp.inf, top))
        return Plane(
            low, high, jnp.where(jnp.isfinite(top), slope, 0), top, jnp.full_like(top, jnp.inf)
        )

    # The tangent to (2) is tried at several places. At the last it is nowhere above 0.
    start = weighted(known.spread, box.anchor)
    most = weighted(known.spread, jnp.where(known.spread > 0, box.high, box.low))
    steps = jnp.minimum(most - start, 4) * np.array([-1 / 3, 0, 1 / 8, 1 / 3], ends.dtype)
    rivals = jax.vmap(plane)(jnp.append(start + steps, most))
    lightest = jnp.argmin(jax.vmap(Plane.log_mass)(rivals))
    return jax.tree.map(lambda leaf: leaf[lightest], rivals)
