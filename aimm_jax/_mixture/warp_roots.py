"""Choosing the warp's roots: coordinates that explain the others' curvature or their size."""

import numpy as np
from jaxtyping import Float

from .._base.numerics import matmul
from .._base.portable import Values, arrays, choose, ratio
from .._base.staging import repeat, replace
from .warp import Coupling
from .warp_features import INTERACTING, MOST_ROOTS
from .warp_fit import improve, normal_fit
from .warp_residuals import (
    LOG_SIZE_SLOPE,
    Design,
    Residuals,
    Sample,
    log_size,
    predict,
    solve,
    typical_size,
)

# A root must raise the mean log density by this much, beyond so many sds of what noise would give.
_LEAST_GAIN, _NOISE_SDS = 0.02, 5.0
# Less will do for one that can multiply an earlier root. A group's mean is of little account in the
# bulk, and must be followed exactly down the neck.
_LEAST_PARTNER_GAIN = 0.0015
# A square that explains this share of a coordinate's variance is no accident of the sample.
_PLAIN_BEND = 0.25
# Candidates are clipped to this many sds, so that no one point decides.
_CLIP = 3.5
# The fit has settled once a pass moves the residuals by less than this mean square...
_SETTLED = 2e-3
# ...or after this many passes with the same roots.
_MOST_PASSES = 3
# A direction is tried as the first root if no coordinate gives over this share of its sd. It must
# then raise the mean log density by this much more than coordinates do, and by as much less for
# each root that it spares: several coordinates can mimic it in the bulk, but not in the neck.
_MOST_LOADING, _TILT_ADVANTAGE = 0.8, 0.25


def fit_coupling(sample: Sample, direction: Float[Values, " d"]) -> Coupling:
    """The better of two fits: with coordinates for roots, and with `direction`·x as the first.

    A `direction` of zeros is not tried. No earlier fit's roots are kept: one that was chosen by
    chance, while the walkers lagged, would spoil every later warp.
    """
    xp, masses = arrays(), sample.masses[:, None]
    centre = (masses * sample.position).sum(axis=0)
    unit = xp.sqrt((masses * (sample.position - centre[None]) ** 2).sum(axis=0))
    plain = Coupling.standardising(centre, xp.where(unit > 0, unit, 1))
    tilted, loading = _tilted(plain, sample, direction)
    tries = xp.where((loading > 0) & (loading < _MOST_LOADING), np.int32(2), np.int32(1))

    def attempt(carry: tuple[Values, Coupling, Values]) -> tuple[Values, Coupling, Values]:
        turn, best, bar = carry
        coupling = add_roots(choose(turn == 0, plain, tilted), sample)
        u, log_jacobian = coupling.inverse(sample.position)
        log_density = (
            normal_fit(xp.clip(u, -2 * _CLIP, 2 * _CLIP))[0] - (sample.masses * log_jacobian).sum()
        )
        log_density -= _TILT_ADVANTAGE * coupling.num_roots.astype(u.dtype)
        better = (turn == 0) | (log_density > bar)
        return turn + 1, choose(better, coupling, best), log_density + _TILT_ADVANTAGE

    return repeat(lambda carry: carry[0] < tries, attempt, (np.int32(0), plain, xp.zeros(())))[1]


def add_roots(coupling: Coupling, sample: Sample) -> Coupling:
    """Refit, and add the most promising root, until none is left."""
    xp = arrays()

    def add(carry: tuple[Coupling, Values]) -> tuple[Coupling, Values]:
        coupling = refine(carry[0], sample, scales_first=False)
        gains = xp.where(coupling.is_root, 0, _gains(coupling, sample))
        is_next = np.arange(MOST_ROOTS, dtype=np.int32) == coupling.num_roots
        is_partner = (coupling.num_roots > 0) & (coupling.num_roots < INTERACTING)
        is_next = is_next & (gains.max() > xp.where(is_partner, _LEAST_PARTNER_GAIN, _LEAST_GAIN))
        roots = xp.where(is_next, gains.argmax().astype(np.int32), coupling.roots)
        return replace(coupling, roots=roots), is_next.any()

    return repeat(lambda carry: carry[1], add, (coupling, np.True_))[0]


def refine(coupling: Coupling, sample: Sample, scales_first: bool = True) -> Coupling:
    """Improve the fit until it settles."""
    xp, design = arrays(), Design.of(coupling, sample)

    def again(carry: tuple) -> tuple:
        coupling = improve(carry[0], design, scales_first)
        shift, log_scale = coupling.given(design.columns)
        u = xp.clip((design.y - shift) * xp.exp(-log_scale), -_CLIP, _CLIP)
        change = (sample.shares[:, None] * (u - carry[1]) ** 2).sum(axis=0).max()
        return coupling, u, carry[2] + 1, change > _SETTLED

    first = coupling, xp.zeros_like(sample.position), np.int32(0), coupling.num_roots > 0
    return repeat(lambda carry: carry[3] & (carry[2] < _MOST_PASSES), again, first)[0]


def _tilted(
    plain: Coupling, sample: Sample, direction: Float[Values, " d"]
) -> tuple[Coupling, Values]:
    """With `direction`·x as the first root, in place of the coordinate that gives most of its sd;
    and the share that this gives."""
    xp, loadings = arrays(), direction * plain.unit
    pivot = xp.abs(loadings).argmax().astype(np.int32)
    along = (plain.standardise(sample.position) * loadings[None]).sum(axis=1)
    loadings = ratio(loadings * xp.sign(loadings[pivot]), xp.sqrt((sample.masses * along**2).sum()))
    is_pivot = np.arange(len(loadings), dtype=np.int32) == pivot
    tilted = replace(
        plain,
        unit=xp.where(is_pivot & (loadings > 0), ratio(plain.unit, loadings), plain.unit),
        tilt=xp.where(is_pivot, 0, loadings),
        roots=xp.where(np.arange(MOST_ROOTS) == 0, pivot, plain.roots),
    )
    return tilted, loadings[pivot]


def _gains(coupling: Coupling, sample: Sample) -> Float[Values, " d"]:
    """About how far each coordinate, as the next root, would raise the mean log density."""
    xp, design = arrays(), Design.of(coupling, sample)
    residuals, masses, y = Residuals.of(coupling, design), design.shares, design.y
    shifts, log_scales = _misfits(residuals, masses)
    line = _standard(xp.clip(y, -_CLIP, _CLIP), masses)
    square = _standard(_without(line**2, _standard(y, masses), masses), masses)
    gate = _standard(y[:, coupling.roots[:1]], masses)
    gated = _standard(xp.clip(residuals.u * gate, -_CLIP, _CLIP), masses)
    gated = xp.where(coupling.shifts.any(), gated, 0)
    others = ~xp.eye(y.shape[1], dtype=bool) & ~coupling.is_root[None]

    def explained(candidates: Values, misfits: Values) -> tuple[Values, Values]:
        """Squared covariances, by candidate and coordinate, and what noise would make them."""
        weighted = (masses * candidates).T
        squares, noise = matmul(weighted, misfits) ** 2, matmul(weighted**2, misfits**2)
        return xp.where(others, squares, 0), xp.where(others, noise, 0)

    bends = [explained(x, shifts) for x in (square, gated)]
    # A bend that many coordinates share leaves no trace in one's residual given the others.
    shared = explained(square, _standard(residuals.u, masses))[0]
    bends[0] = xp.maximum(bends[0][0], xp.where(shared > _PLAIN_BEND, shared, 0)), bends[0][1]
    sizes = [explained(x, log_scales) for x in (line, square)]
    gains = sum(-xp.log1p(-xp.minimum(x, 0.99)) / 2 for x, _ in bends) + sum(x for x, _ in sizes)
    noise = xp.concatenate([x / 2 for _, x in bends] + [x for _, x in sizes], axis=1)
    doubt = noise.sum(axis=1) + _NOISE_SDS * xp.sqrt(2 * (noise**2).sum(axis=1))
    return xp.nan_to_num(xp.sum(gains, axis=1) - doubt)


def _misfits(residuals: Residuals, masses: Float[Values, "n 1"]) -> tuple[Values, Values]:
    """What each coordinate's residual, given all the others, says of its centre and log scale.

    Its score has mean zero given the others, and so cancels noise without bias.
    """
    xp, weights = arrays(), residuals.weights
    u = residuals.u - (weights * residuals.u).sum(axis=0, keepdims=True)
    scores = residuals.scores / typical_size(residuals.scores, masses)
    plain = _standard(solve(matmul((weights * u).T, u), u.T).T, masses)
    fitted = _standard(predict(scores, u, weights), masses)
    agreement = (masses * fitted * _standard(scores, masses)).sum(axis=0, keepdims=True)
    scored = agreement > 0.8
    shifts = xp.where(scored, fitted - agreement * _standard(scores, masses), plain)
    own = xp.where(scored, fitted, plain)
    own = log_size(own / typical_size(own, masses))
    log_scales = xp.where(scored, (own - log_size(scores)) / 2, own) / LOG_SIZE_SLOPE
    return shifts, log_scales - (masses * log_scales).sum(axis=0, keepdims=True)


def _standard(values: Float[Values, "n d"], masses: Float[Values, "n 1"]) -> Values:
    values = values - (masses * values).sum(axis=0, keepdims=True)
    return ratio(values, arrays().sqrt((masses * values**2).sum(axis=0, keepdims=True)))


def _without(values: Values, standard: Values, masses: Values) -> Values:
    """Each column, less its fit on the same column of `standard`."""
    return values - standard * (masses * values * standard).sum(axis=0, keepdims=True)
