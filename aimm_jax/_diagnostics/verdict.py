"""Whether a finished run can be trusted. Runs in NumPy on concrete values, else in JAX."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.trees import namespace
from .convergence import Convergence, Values
from .evidence import Evidence, batch_means
from .status import Status, flag

# The limits that Vehtari et al. (2021, 2024) recommend.
MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_PARETO_K = 0.7
# Pareto k sees only the shape of the tail, and is often large when the weights are nearly equal.
# A weight w times the mean holds a chain for about w transitions, and counts from this many.
HEAVY_WEIGHT = 30
# Any run meets heavier weights as it goes on. Past this many transitions that limit grows as their
# square root, which keeps a weight's effect on the ESS fixed; a tail with k over 0.7 grows faster.
LONG_RUN = 20_000
# A chain is stuck if one weight holds it for this share of all transitions.
STUCK_SHARE = 0.01
# Local moves explore the heavy weights too slowly if their share of the draws is this uncertain,
# and a visit lasts for this many draws. If they lie 4 sds out, that moves an sd by 3%.
MOST_UNCERTAIN_SHARE, LINGERING = 0.004, 10
# Two errors of this size move a Bayes factor by a tenth.
MOST_EVIDENCE_ERROR = 0.05
# Below this acceptance of independent proposals, the draws rest on Hamiltonian moves alone.
LEAST_ACCEPTANCE = 0.05
# They are then flagged if this share of the trajectories diverge.
MOST_DIVERGENT = 0.01
# The bridge then rests on about 1 / error² points. With fewer, its error cannot be trusted either.
MOST_BRIDGE_ERROR = 0.2
# The most that rounding may move the log density, and a position in units of its sd.
MOST_ROUNDING = 0.1
# Chains are still climbing if their log densities span this share of a huge size. That is over
# 8,000 nats even in float32, far more than draws from the mass span.
_CLIMBING_SPAN = 0.01

# At the limits of the arithmetic, values are not trusted within this many octaves of the last one.
_MARGIN = 4
# The two bands that are compared each span this share of a float's digits, and so many times that
# at the end of its range, where there is room.
_BAND, _WIDER = 1 / 6, 4
# The range ends where a square would overflow or vanish, give or take this factor.
_SLACK = 2.0**8
# The ratio of the bands is taken for no more than the first of these. Above the second, at the end
# of the range, the mass does not fall off at all.
_MOST_RATIO, _LEVEL_RATIO = 0.95, 0.8
# A run is flagged if it lacks this share of the mass.
_MOST_MISSING = 0.005


def judge_chains(convergence: Convergence) -> Int[Array, ""]:
    """Coordinates with no diagnostics, such as constants, are passed over unless all are."""
    xp = namespace(convergence)
    ess = xp.fmin(convergence.ess_bulk, convergence.ess_tail)
    scarce = xp.any(ess < LEAST_ESS) | xp.all(xp.isnan(ess))
    return flag(Status.HIGH_RHAT, xp.any(convergence.rhat > MOST_RHAT)) | flag(
        Status.LOW_ESS, scarce
    )


def judge_weights(
    evidence: Evidence, pareto_k: Float[Values, ""], held: Float[Values, " draws"]
) -> Int[Array, ""]:
    """What the weights say of the draws. `held` is log W at each, and finite with local moves.

    Local moves make up for heavy weights if the draws hold the mass that the heaviest stands for,
    and do not linger there.
    """
    xp = namespace((evidence, held))
    length = xp.maximum(evidence.num.astype(held.dtype) / LONG_RUN, 1)
    heavy = evidence.heaviest > HEAVY_WEIGHT * xp.sqrt(length)
    in_tail = held > evidence.log_value + math.log(HEAVY_WEIGHT)
    represented = 2 * in_tail.astype(held.dtype).mean() * evidence.total > 1
    heavy &= ~represented
    return (
        flag(Status.HEAVY_WEIGHTS, heavy & (pareto_k > MOST_PARETO_K))
        | flag(Status.TAILS_UNREACHED, _lingers(in_tail.astype(held.dtype)))
        | flag(Status.STUCK, heavy & (evidence.total < 1 / STUCK_SHARE))
    )


def _lingers(visits: Float[Values, " n"]) -> Bool[Values, ""]:
    """Whether the draws' visits, marked by ones, are so long that their share is uncertain."""
    shares = batch_means(visits)
    variance = shares.var() / len(shares)
    return (variance > MOST_UNCERTAIN_SHARE**2) & (
        variance * len(visits) > LINGERING * visits.var()
    )


def judge_evidence(
    error: Float[Values, ""], status: Int[Array, ""], rounding: Float[Values, ""] | float = 0.0
) -> Int[Array, ""]:
    """Raised alone, if `status` finds nothing wrong with the draws. More draws would not shrink the
    part of the error that is `rounding`."""
    doubtful = namespace((error, status)).logical_and(error > MOST_EVIDENCE_ERROR, status == 0)
    is_rounding = 2 * rounding**2 > error**2
    return flag(Status.ROUNDING, doubtful & is_rounding) | flag(
        Status.EVIDENCE_UNCERTAIN, doubtful & ~is_rounding
    )


def judge_size(
    size: Float[Values, ""], span: Float[Values, ""], is_cut_short: Bool[Values, ""]
) -> Int[Array, ""]:
    """Whether one rounding of log π is too much, at its least `size` |log π| among the draws.

    A budget may cut a run short before its chains have reached the mass. Their log densities are
    then huge as well, but also have a wide `span`, which those under a huge constant do not.
    """
    is_climbing = is_cut_short & (span > _CLIMBING_SPAN * size)
    is_huge = size > MOST_ROUNDING / float(np.finfo(size.dtype).eps)
    return flag(Status.ROUNDING, is_huge & ~is_climbing)


def judge_positions(means: Float[Array, " d"], sds: Float[Array, " d"]) -> Int[Array, ""]:
    """Whether the floats' spacing at a coordinate's mean, ε |mean|, is too much of its sd."""
    xp, limit = namespace(means), MOST_ROUNDING / float(np.finfo(means.dtype).eps)
    coarse = xp.any((xp.abs(means) > limit * sds) & (sds > 0))
    return flag(Status.ROUNDING, coarse)


def judge_limits(
    columns: Float[Values, "draws n"], counts: Bool[np.ndarray, " n"] | bool = True
) -> tuple[Float[Values, ""], Int[Values, ""], Int[Values, ""]]:
    """Of the columns that count: the greatest share of the mass that one lacks where the arithmetic
    ends, within rounding of a bound or past an overflow; the status; and that column.

    The density is wrong there, so the draws are too few. The last two bands of octaves that can be
    trusted show how the mass falls off: if the outer holds m, and r times as much as the inner,
    then m r / (1 − r) should lie beyond them.
    """
    xp, limits = namespace(columns), np.finfo(columns.dtype)
    low, high = columns.min(axis=0), columns.max(axis=0)
    ends, inward = xp.stack([low, high]), np.array([[1], [-1]], columns.dtype)
    sizes, has_one_sign = xp.abs(ends), ((low > 0) | (high < 0))[None]
    is_tiny = has_one_sign & (sizes < float(np.sqrt(limits.tiny)) * _SLACK)
    is_huge = sizes > float(np.sqrt(limits.max)) / _SLACK

    def share_within(bands: int) -> Values:
        near, far = (2.0 ** (_MARGIN + bands * x * int(limits.nmant * _BAND)) for x in (1, _WIDER))
        edge = ends + inward * sizes * (near * float(limits.eps))
        edge = xp.where(is_tiny, ends * far, xp.where(is_huge, ends / far, edge))
        flags = xp.stack([columns <= edge[:1], columns >= edge[1:]])
        return flags.mean(axis=1, dtype=columns.dtype)

    beyond, outer, inner, bulk = map(share_within, range(4))
    outer, inner = outer - beyond, inner - outer
    ratio = xp.minimum(outer / xp.maximum(inner, 1 / len(columns)), _MOST_RATIO)
    # A column whose bulk lies this near its end is merely narrow, or discrete.
    is_judged = (bulk < 1) & np.broadcast_to(counts, bulk.shape)
    missing = xp.where(is_judged, xp.maximum(outer * ratio / (1 - ratio) - beyond, 0), 0).ravel()
    worst = xp.argmax(missing)
    is_short = missing[worst] > _MOST_MISSING
    is_level = ((is_tiny | is_huge) & (ratio > _LEVEL_RATIO)).ravel()[worst]
    status = flag(Status.IMPROPER, is_short & is_level) | flag(
        Status.ROUNDING, is_short & ~is_level
    )
    return missing[worst], status, (worst % columns.shape[1]).astype(np.int32)
