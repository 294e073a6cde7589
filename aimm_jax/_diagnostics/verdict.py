"""Whether a finished run can be trusted. Runs in NumPy on concrete values, else in JAX."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.trees import namespace
from .convergence import Convergence, Values
from .evidence import Evidence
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
# That is measured between so many stretches of the draws.
_STRETCHES = 64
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
    stretches = min(_STRETCHES, len(visits))
    shares = visits[: len(visits) // stretches * stretches].reshape(stretches, -1).mean(axis=1)
    variance = shares.var() / stretches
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


def judge_rounding(
    log_size: Float[Array, ""], means: Float[Array, " d"], sds: Float[Array, " d"]
) -> Int[Array, ""]:
    """`log_size` is the typical size of the log density; `means` and `sds` are the positions'."""
    xp, limit = namespace(means), MOST_ROUNDING / float(np.finfo(means.dtype).eps)
    coarse = xp.any((xp.abs(means) > limit * sds) & (sds > 0))
    return flag(Status.ROUNDING, (log_size > limit) | coarse)
