"""Fitting the warp's shifts and scales, by alternating weighted least squares.

Where a coordinate is nearly normal given the roots, its score (the gradient of log π) says how far
a point lies from the centre, with almost no noise. The fit then matches each residual to what the
scores predict. That needs few points, and they need not be draws of the target. Any other
coordinate is fitted to the positions alone.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._base.numerics import matmul
from .._base.portable import Values, arrays, choose, times
from .._base.staging import replace, when
from .regression import regress
from .warp import Coupling
from .warp_features import HAS_CURVE, HAS_STEP, IS_LINEAR, IS_SQUARE
from .warp_residuals import (
    LOG_SIZE_SLOPE,
    OUTLIER,
    RIDGE,
    Design,
    Residuals,
    Sample,
    log_size,
    predict,
    typical_size,
)

# A term must lower χ² by the first of these, and the mean squared misfit by the second.
_PRICE, _LEAST_GAIN = 14.0, 1e-4
# A term must bear on this many points.
_LEAST_SUPPORT = 12
# A scale collapses if its log falls by this much for each sd of a root.
_COLLAPSE = 0.1
# A root that reaches this many times as far on one side as on the other is taken for a log scale.
_LONG_SIDE = 1.5
# The sample ends where its points have under this fraction of a full share.
_LEAST_SHARE = 0.3
# A root may have any tails, so its score is taken for a normal's only within this many sds.
_NORMAL_RANGE = 2.5
# In the bulk, a steady shift may have this many times the squared misfit of a free one, plus this.
_STEADY_LOSS, _LEAST_LOSS = 2.0, 0.01
# The second and third turns of `improve`.
_STEADY_SHIFTS, _SCALES = 1, 2


def normal_fit(points: Float[Values, "n d"]) -> tuple[Values, Values, Values]:
    """The normal that fits these points: its mean log density at them less a constant, its mean,
    and the Cholesky factor of its covariance."""
    xp, mean = arrays(), points.mean(axis=0)
    factor = lower_root((points - mean[None]) / len(points) ** 0.5)
    return -xp.log(xp.diagonal(factor)).sum(), mean, factor


def lower_root(rows: Float[Values, "n d"]) -> Float[Values, "d d"]:
    """The Cholesky factor of rowsᵀ rows, by a way that cannot fail."""
    xp = arrays()
    upper = xp.linalg.qr(xp.nan_to_num(rows), mode="r")
    return (upper * xp.sign(xp.diagonal(upper))[:, None]).T


def misfits(coupling: Coupling, sample: Sample) -> Float[Values, " n"]:
    """About how far the log density at each point falls short of what the coupling expects."""
    residuals = Residuals.of(coupling, Design.of(coupling, sample))
    predicted, scored = residuals.from_scores()
    counted = scored & ~coupling.is_root[None]
    return (arrays().where(counted, residuals.u - predicted, 0) ** 2).sum(axis=1) / 2


def improve(coupling: Coupling, design: Design, scales_first: bool) -> Coupling:
    """Refit the shifts, freely and with `_steady` features, and refit the scales.

    With a new root, the scales would take a bend for their own. With new points down a neck, a
    scale that is too wide would make the shifts overshoot.
    """
    xp, masses, width = arrays(), design.masses, design.columns.shape[1]
    usable, steady = coupling.usable[:, :width], _steady(coupling, design)

    def fit(turn: Values, coupling: Coupling) -> Coupling:
        residuals = Residuals.of(coupling, design)
        predicted, scored = residuals.from_scores()
        now, unit = choose(
            turn == _SCALES,
            (residuals.log_scale, xp.ones_like(residuals.u)),
            (residuals.shift, xp.exp(residuals.log_scale)),
        )
        misfit = when(
            turn == _SCALES,
            lambda _: _growth(residuals, scored & ~residuals.is_root, masses),
            residuals.u - predicted,
        )
        # A root's score is too noisy for its scale, and says little in its tails.
        unscored = residuals.is_root & ((turn == _SCALES) | (xp.abs(residuals.u) > _NORMAL_RANGE))
        weights = xp.where(scored & ~unscored, design.shares, masses)
        weights = weights / xp.maximum(xp.abs(misfit) / OUTLIER, 1) ** 2
        centred = misfit - (weights * misfit).sum(axis=0, keepdims=True)
        price = xp.maximum(_PRICE * ((weights * centred) ** 2).sum(axis=0), _LEAST_GAIN)
        # A log scale that falls with a square would collapse just beyond the last point.
        allowed = usable & ~(IS_SQUARE[None, :width] & (turn == _SCALES))
        allowed &= steady | (turn != _STEADY_SHIFTS)
        wanted = now + unit * misfit
        new = regress(design.columns, wanted, weights / unit**2, allowed, price, _LEAST_SUPPORT)
        misses = (wanted - matmul(design.columns, new)) / unit
        is_poor = (xp.minimum(weights, masses) * (misses**2 - _STEADY_LOSS * misfit**2)).sum(
            axis=0
        ) > _LEAST_LOSS
        new = xp.concatenate([new, xp.zeros_like(coupling.shifts[width:])])
        # An exact law, such as a parabola, takes fewer terms than a steady imitation of it.
        is_law = 2 * (coupling.shifts != 0).sum(axis=0) <= (new != 0).sum(axis=0)
        shifts = xp.where((is_law | is_poor)[None] & (turn == _STEADY_SHIFTS), coupling.shifts, new)
        refitted = replace(coupling, log_scales=new), replace(coupling, shifts=shifts)
        return choose(turn == _SCALES, *refitted)

    return times(3, lambda i, coupling: fit((i - int(scales_first)) % 3, coupling), coupling)


def _growth(
    residuals: Residuals, scored: Bool[Values, "1 d"], masses: Float[Values, "n 1"]
) -> Float[Values, "n d"]:
    """What each point says of how far each log scale should rise.

    A scale that is too small makes the score too small, and what u predicts for it too large. The
    reverse prediction would not do: other coordinates' scores keep it up while a scale collapses.
    """
    own, scores = log_size(residuals.u), residuals.scores
    expected = predict(scores, residuals.u, residuals.weights)
    expected, scores = (log_size(x / typical_size(x, masses)) for x in (expected, scores))
    alone = own - (masses * own).sum(axis=0, keepdims=True)
    return arrays().where(scored, (expected - scores) / 2, alone) / LOG_SIZE_SLOPE


def _steady(coupling: Coupling, design: Design) -> Bool[Values, "d features"]:
    """The features that level off by the last point, where a coordinate's scale collapses.

    Down a neck, any error of the shift soon dwarfs the scale. The true shift levels off there,
    to a linear function of the other roots, such as the mean of a group. So does every shift down
    the long side of a root, as it must if that root is the log of a vanishing scale.
    """
    roots, shares, width = design.y[:, coupling.roots], design.shares[:, 0], design.columns.shape[1]
    xp, pushed = arrays(), np.tile(np.eye(roots.shape[1], dtype=bool), (2, 1))
    outward = np.repeat([-1.0, 1.0], roots.shape[1])[:, None]
    counted = (shares > _LEAST_SHARE * shares.max())[None]
    depths = xp.sort(xp.where(counted, xp.concatenate([-roots.T, roots.T]), 0), axis=1)
    last = outward * depths[:, -_LEAST_SUPPORT, None]
    both = xp.concatenate([xp.where(pushed, x, 0.1) for x in (last, last + outward)])
    at_last, beyond = xp.split(coupling.features(both), 2)
    is_long = xp.abs(last) > _LONG_SIDE * xp.abs(xp.roll(last, roots.shape[1], axis=0))
    collapses = is_long | (matmul(beyond - at_last, coupling.log_scales[:width]) < -_COLLAPSE)
    has_curve, has_step = (np.tile(x[:, :width], (2, 1)) for x in (HAS_CURVE, HAS_STEP))
    restless = xp.where(has_curve, beyond != at_last, ~(has_step | IS_LINEAR[None, :width]))
    return ~(collapses[:, :, None] & restless[:, None]).any(axis=0)


def spread(coupling: Coupling, sample: Sample) -> Float[Values, "d d"]:
    """A square root of the covariance of u, with the roots taken as independent and standard.

    With C the covariance of u and G that of its scores, it is the Σ of ΣGΣ = C, which is exact
    for a normal target from d + 1 points.
    """
    xp, residuals = arrays(), Residuals.of(coupling, Design.of(coupling, sample))
    is_root, eye = coupling.is_root, xp.eye(len(coupling.unit))
    u = xp.where(is_root[None], 0, coupling.inverse(sample.position)[0])
    size = typical_size(u, sample.masses[:, None])
    rows = xp.sqrt(residuals.weights) * u
    variances, axes = xp.linalg.eigh(
        xp.nan_to_num(matmul(rows.T, rows)) + eye * is_root[None].astype(u.dtype)
    )
    sds = xp.sqrt(xp.maximum(variances, RIDGE))[None]
    # Where the scores are of no use, those of a normal with covariance C stand in.
    plain = -matmul(matmul(rows, axes / sds**2), axes.T)
    scores = xp.where(is_root[None], 0, xp.sqrt(residuals.weights) * residuals.scores / size)
    whitened = matmul(xp.where(residuals.from_scores()[1], scores, plain), axes * sds)
    own = matmul(axes.T * is_root[None].astype(u.dtype), axes)
    excess, turn = xp.linalg.eigh(xp.nan_to_num(matmul(whitened.T, whitened)) + own)
    return matmul(axes * sds, turn * xp.clip(excess, 0.1, 10)[None] ** -0.25)
