"""Fitting the warp's shifts and scales, by alternating weighted least squares.

Where a coordinate is nearly normal given the roots, its score (the gradient of log π) says how far
a point lies from the centre, with almost no noise. The fit then matches each residual to what the
scores predict. That needs few points, and they need not be draws of the target. Any other
coordinate is fitted to the positions alone.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._base.portable import Values, arrays, choose, product, ratio, times
from .._base.staging import replace
from .regression import regress
from .warp import INVOLVED, IS_LINEAR, Coupling, features

# The scores must predict this share of a coordinate's variance to be used for it.
_LEAST_EXPLAINED = 0.5
# A term must lower χ² by the first of these, and the mean squared misfit by the second.
_PRICE, _LEAST_GAIN = 14.0, 1e-4
# A term must bear on this many points.
_LEAST_SUPPORT = 12
# A misfit of over this many sds counts as an outlier (Huber).
_OUTLIER = 3.0
# `log_size` has this floor, so that residuals near zero do not swamp it. For a normal residual it
# then rises by this much with the log of the scale.
_FLOOR, LOG_SIZE_SLOPE = 0.05, 0.76
# A scale collapses if its log falls by this much for each sd of a root.
_COLLAPSE = 0.1
# A root that reaches this many times as far on one side as on the other is taken for a log scale.
_LONG_SIDE = 1.5
# The sample ends where its points have under this fraction of a full share.
_LEAST_SHARE = 0.3
# Added to the diagonal of a correlation matrix before it is inverted; float32 resolves it.
_RIDGE = 1e-5


class Sample(eqx.Module):
    """Points with the scores there, which are zero if the target has no gradient.

    Weighted by `masses` the points stand for the target. `shares` also count those that were
    placed beyond it. Both sum to one.
    """

    position: Float[Values, "n d"]
    scores: Float[Values, "n d"]
    masses: Float[Values, " n"]
    shares: Float[Values, " n"]


class Residuals(eqx.Module):
    """A sample under a coupling: u = (y − m) / s, with its scores, which are zero for the roots.

    `log_scale` is adjusted so that u has the size of a standard normal. `weights` are the masses,
    less for a point so far out that it would rule a covariance.
    """

    shift: Float[Values, "n d"]
    log_scale: Float[Values, "n d"]
    u: Float[Values, "n d"]
    scores: Float[Values, "n d"]
    weights: Float[Values, "n 1"]

    @classmethod
    def of(cls, coupling: Coupling, sample: Sample) -> "Residuals":
        xp, y, masses = arrays(), coupling.standardise(sample.position), sample.masses[:, None]
        shift, log_scale = coupling.given(y[:, coupling.roots])
        u = (y - shift) * xp.exp(-log_scale)
        size = typical_size(u, masses)
        scores = sample.scores * coupling.unit[None]
        along = xp.where(coupling.places[:1], scores, 0).sum(axis=1, keepdims=True)
        scores = (scores - along * coupling.tilt[None]) * xp.exp(log_scale) * size
        scores = xp.where(coupling.places.any(axis=0)[None], 0, scores)
        u = u / size
        reach = xp.abs(xp.concatenate([u, scores / typical_size(scores, masses)], axis=1))
        weights = masses / xp.maximum(reach.max(axis=1, keepdims=True) / (2 * _OUTLIER), 1) ** 2
        return cls(shift, log_scale + xp.log(size), u, scores, weights / weights.sum())


def typical_size(values: Float[Values, "n d"], weights: Float[Values, "n 1"]) -> Values:
    """The sd of a centred normal with the same mean absolute value; one if that is zero."""
    xp = arrays()
    size = (weights * xp.abs(values)).sum(axis=0, keepdims=True) * float(np.sqrt(np.pi / 2))
    return xp.where(size > 0, size, 1)


def log_size(values: Values) -> Values:
    return arrays().log(values**2 + _FLOOR) / 2


def solve(gram: Float[Values, "d d"], right: Float[Values, "d k"]) -> Float[Values, "d k"]:
    """gram⁻¹ right, for a covariance that may be singular."""
    xp = arrays()
    inverse = ratio(1.0, xp.sqrt(xp.diagonal(gram)))[:, None]
    scaled = xp.nan_to_num(gram * inverse * inverse.T) + _RIDGE * xp.eye(len(gram))
    return inverse * xp.linalg.solve(scaled, inverse * right)


def predict(
    responses: Float[Values, "n k"], predictors: Float[Values, "n d"], weights: Float[Values, "n 1"]
) -> Float[Values, "n k"]:
    """The least-squares fit of each response, with no constant."""
    weighted = (weights * predictors).T
    return product(predictors, solve(product(weighted, predictors), product(weighted, responses)))


def normal_fit(points: Float[Values, "n d"]) -> tuple[Values, Values, Values]:
    """The normal that fits these points: its mean log density at them less a constant, its mean,
    and the Cholesky factor of its covariance."""
    xp, mean = arrays(), points.mean(axis=0)
    upper = xp.linalg.qr(xp.nan_to_num(points - mean[None]) / len(points) ** 0.5, mode="r")
    diagonal = xp.diagonal(upper)
    return -xp.log(xp.abs(diagonal)).sum(), mean, (upper * xp.sign(diagonal)[:, None]).T


def _from_scores(residuals: Residuals) -> tuple[Float[Values, "n d"], Bool[Values, "1 d"]]:
    """u as the scores predict it, and the coordinates for which that is worth having."""
    xp, u, weights = arrays(), residuals.u, residuals.weights
    predicted = predict(u, residuals.scores, weights)
    explained = (weights * (predicted**2 - _LEAST_EXPLAINED * u**2)).sum(axis=0, keepdims=True) > 0
    scored = explained & (residuals.scores != 0).any(axis=0, keepdims=True)
    return xp.where(scored, predicted, 0), scored


def misfits(coupling: Coupling, sample: Sample) -> Float[Values, " n"]:
    """About how far the log density at each point falls short of what the coupling expects."""
    residuals = Residuals.of(coupling, sample)
    predicted, scored = _from_scores(residuals)
    return (arrays().where(scored, residuals.u - predicted, 0) ** 2).sum(axis=1) / 2


def improve(coupling: Coupling, sample: Sample) -> Coupling:
    """Refit the shifts given the scales, freely and with `_steady` features; then the scales."""
    xp, masses = arrays(), sample.masses[:, None]
    roots = coupling.standardise(sample.position)[:, coupling.roots]
    columns, steady = features(roots, coupling.num_roots), _steady(coupling, roots, sample.shares)

    def fit(turn: Values, coupling: Coupling) -> Coupling:
        residuals = Residuals.of(coupling, sample)
        predicted, scored = _from_scores(residuals)
        # A scale that is too small makes u too large, and the prediction too small by as much.
        own, other = log_size(residuals.u), log_size(predicted / typical_size(predicted, masses))
        alone = own - (masses * own).sum(axis=0, keepdims=True)
        growth = xp.where(scored, (own - other) / 2, alone) / LOG_SIZE_SLOPE
        now, misfit, unit = choose(
            turn < 2,
            (residuals.shift, residuals.u - predicted, xp.exp(residuals.log_scale)),
            (residuals.log_scale, growth, xp.ones_like(growth)),
        )
        weights = xp.where(scored, sample.shares[:, None], masses)
        weights = weights / xp.maximum(xp.abs(misfit) / _OUTLIER, 1) ** 2
        centred = misfit - (weights * misfit).sum(axis=0, keepdims=True)
        price = xp.maximum(_PRICE * ((weights * centred) ** 2).sum(axis=0), _LEAST_GAIN)
        wanted, usable = now + unit * misfit, coupling.usable & (steady | (turn != 1))
        new = regress(columns, wanted, weights / unit**2, usable, price, _LEAST_SUPPORT)
        # An exact law, such as a parabola, takes fewer terms than a steady imitation of it.
        is_law = (turn == 1) & (2 * (coupling.shifts != 0).sum(axis=0) <= (new != 0).sum(axis=0))
        shifts = xp.where(is_law[None], coupling.shifts, new)
        return choose(turn < 2, replace(coupling, shifts=shifts), replace(coupling, log_scales=new))

    return times(3, fit, coupling)


def _steady(
    coupling: Coupling, roots: Float[Values, "n roots"], shares: Float[Values, " n"]
) -> Bool[Values, "d features"]:
    """The features that do not change beyond the last point, where a coordinate's scale collapses.

    Down a neck, any error of the shift soon dwarfs the scale. The true shift levels off there,
    to a linear function of the other roots, such as the mean of a group. So do those roots,
    which have no scores to correct them, there and down the long side of any scale.
    """
    xp, pushed = arrays(), np.tile(np.eye(roots.shape[1], dtype=bool), (2, 1))
    outward = np.repeat([-1.0, 1.0], roots.shape[1])[:, None]
    counted = (shares > _LEAST_SHARE * shares.max())[None]
    depths = xp.sort(xp.where(counted, xp.concatenate([-roots.T, roots.T]), 0), axis=1)
    last = outward * depths[:, -_LEAST_SUPPORT, None]
    both = xp.concatenate([xp.where(pushed, x, 0.1) for x in (last, last + outward)])
    at_last, beyond = xp.split(features(both, coupling.num_roots), 2)
    collapses = product(beyond - at_last, coupling.log_scales) < -_COLLAPSE
    is_long = xp.abs(last) > _LONG_SIDE * xp.abs(xp.roll(last, roots.shape[1], axis=0))
    is_neck = is_long | collapses.any(axis=1, keepdims=True)
    collapses |= is_neck & coupling.places.any(axis=0)[None]
    restless = (beyond != at_last) | ~(np.tile(INVOLVED, (2, 1)) | IS_LINEAR[None])
    return ~(collapses[:, :, None] & restless[:, None]).any(axis=0)


def spread(coupling: Coupling, sample: Sample) -> Float[Values, "d d"]:
    """A square root of the covariance of u, with the roots taken as independent and standard.

    With C the covariance of u and G that of its scores, it is the Σ of ΣGΣ = C, which is exact
    for a normal target from d + 1 points.
    """
    xp, residuals = arrays(), Residuals.of(coupling, sample)
    is_root, eye = coupling.places.any(axis=0), xp.eye(len(coupling.unit))
    u = xp.where(is_root[None], 0, coupling.inverse(sample.position)[0])
    size = typical_size(u, sample.masses[:, None])
    rows = xp.sqrt(residuals.weights) * u
    variances, axes = xp.linalg.eigh(
        xp.nan_to_num(product(rows.T, rows)) + eye * is_root[None].astype(u.dtype)
    )
    sds = xp.sqrt(xp.maximum(variances, _RIDGE))[None]
    # Where the scores are of no use, those of a normal with covariance C stand in.
    plain = -product(product(rows, axes / sds**2), axes.T)
    scores = xp.sqrt(residuals.weights) * residuals.scores / size
    whitened = product(xp.where(_from_scores(residuals)[1], scores, plain), axes * sds)
    own = product(axes.T * is_root[None].astype(u.dtype), axes)
    excess, turn = xp.linalg.eigh(xp.nan_to_num(product(whitened.T, whitened)) + own)
    return product(axes * sds, turn * xp.clip(excess, 0.1, 10)[None] ** -0.25)
