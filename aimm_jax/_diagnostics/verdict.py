"""Whether a finished run can be trusted. Runs in NumPy on concrete values, else in JAX."""

import numpy as np
from jaxtyping import Array, Float, Int

from .._base.trees import namespace
from .convergence import Convergence, Values
from .evidence import Evidence
from .status import Status, flag

# The limits that Vehtari et al. (2021, 2024) recommend.
MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_PARETO_K = 0.7
# Pareto k sees only the shape of the tail, and is often large when the weights are nearly equal.
# It counts once the largest weight is this many times the mean.
HEAVY_WEIGHT = 30
# Any run meets heavier weights as it goes on. Past this many draws that limit grows as their square
# root, which keeps a weight's effect on the ESS fixed; a tail with k over 0.7 grows faster still.
LONG_RUN = 20_000
# A weight w times the mean holds a chain for about w steps: too long if over this share of all.
STUCK_SHARE = 0.01
# Local moves alone explore a tail slowly. If it lies 4 sds out, this share of the mass moves a
# variance by 8%.
MOST_UNREACHED = 0.005
# Tempering's evidence may exceed importance sampling's by this, plus a share for each dimension:
# its walkers also fit their own proposal, which biases it upward as the dimension grows.
EVIDENCE_SLACK = 1.0
EVIDENCE_SLACK_A_DIMENSION = 0.1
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
    evidence: Evidence,
    pareto_k: Float[Values, ""],
    tempering: Float[Array, ""],
    dimension: int,
    num_draws: int,
) -> Int[Array, ""]:
    """`tempering` is the tempering's log evidence, or NaN.

    Only its excess is an alarm. It falls short whenever walkers lag behind a distant target.
    """
    heavy = evidence.heaviest > HEAVY_WEIGHT * max(num_draws / LONG_RUN, 1) ** 0.5
    slack = EVIDENCE_SLACK + EVIDENCE_SLACK_A_DIMENSION * dimension
    return (
        flag(Status.HEAVY_WEIGHTS, heavy & (pareto_k > MOST_PARETO_K))
        | flag(Status.TAILS_UNREACHED, evidence.unreached > MOST_UNREACHED)
        | flag(Status.STUCK, heavy & (evidence.total < 1 / STUCK_SHARE))
        | flag(Status.EVIDENCE_MISMATCH, tempering - evidence.log_value > slack)
    )


def judge_rounding(
    log_size: Float[Array, ""], means: Float[Array, " d"], sds: Float[Array, " d"]
) -> Int[Array, ""]:
    """`log_size` is the typical size of the log density; `means` and `sds` are the positions'."""
    xp, limit = namespace(means), MOST_ROUNDING / float(np.finfo(means.dtype).eps)
    coarse = xp.any((xp.abs(means) > limit * sds) & (sds > 0))
    return flag(Status.ROUNDING, (log_size > limit) | coarse)
